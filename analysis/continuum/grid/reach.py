"""Find a value that no birth, jump or drift carries a trait beyond, so that the mesh can end there."""

from collections.abc import Sequence

import numpy as np

from ibm.formula.tree import TIME, Expr, trait

from ..model.adjoint import Array
from ..model.frames import Frame, Values
from ..model.quadrature import draws_in, quantile
from ..model.structure import Structure
from ..model.switches import inputs

SAMPLE = 64  # fish of the pilot run, which stand for the other traits
EXTREME_SCORE = 7.0


def furthest_reached(
    structure: Structure, frames: Sequence[Frame], x: Expr, side: int, seen: float, padded: float
) -> float:
    """The nearest bound from the furthest value that the pilot has ``seen`` to the ``padded`` one; else that one.

    It is tried on a sample, not proved. Fish that pass it all the same fall off the mesh, which is then widened.
    """
    if x in structure.volatilities or side * (padded - seen) <= 0:
        return padded
    fish, context = _sample(structure, frames), frames[0].context._replace(random=None)

    def holds(bounds: Array) -> Array:
        given = fish | {trait(x.value[1], whose): bounds[:, None] for whose in ("self", "parent", "other")}
        within = np.ones(len(bounds), bool)
        tests = [(tree, bounds[:, None]) for tree in structure.settings(x)]
        for tree, limit in [*tests, *([(structure.drifts[x], 0.0)] if x in structure.drifts else [])]:
            if not inputs(tree) <= given.keys():
                return within & False
            for score in (-EXTREME_SCORE, EXTREME_SCORE):
                frame = Frame(context, given)
                for draw in draws_in(tree):
                    frame = frame.extended({draw: quantile(draw.value[0], list(map(frame, draw.args)), score)})
                within &= np.all(side * (frame(tree) - limit) + 0 * bounds[:, None] <= 0, axis=1)
        return within

    inner, outer = seen, padded
    for _ in range(6):
        bounds = np.linspace(inner, outer, 65)
        found = np.flatnonzero(holds(bounds))
        if not len(found):
            return float(outer)
        inner, outer = bounds[max(found[0] - 1, 0)], bounds[found[0]]
    tidy = round(outer, 8 - int(np.floor(np.log10(abs(padded - seen)))))
    return float(tidy if side * (tidy - seen) >= 0 and holds(np.array([tidy]))[0] else outer)


def _sample(structure: Structure, frames: Sequence[Frame]) -> Values:
    """Some fish, with the extremes of each trait among them, at times throughout the run."""
    columns = {x: np.concatenate([frame(x)[:, 0] for frame in frames]) for x in structure.traits}
    count = len(next(iter(columns.values())))
    extremes = [pick(column) for column in columns.values() for pick in (np.argmin, np.argmax)]
    chosen = np.r_[np.linspace(0, count - 1, SAMPLE).astype(int), extremes]
    values = {
        trait(x.value[1], y): column[chosen] for x, column in columns.items() for y in ("self", "parent", "other")
    }
    return values | {TIME: np.linspace(0, structure.system.run.duration, len(chosen))}
