"""The coarsest time steps: they end at every census, date and discontinuity, and resolve the formulas between."""

from collections.abc import Iterable, Iterator

import numpy as np

from ibm.formula.tree import AGE, TIME, Expr, walk

from ..model.adjoint import Array
from ..model.frames import Context, Frame
from ..model.instants import check_count
from ..model.structure import Structure
from ..model.switches import inputs, is_discontinuous
from .singular_rates import has_path_average, with_path_averages

LEAST_STEPS = 16
MAX_GRADED = 1000  # steps added before censuses


def coarse_times(structure: Structure, context: Context) -> Array:
    run = structure.system.run
    times = np.array(sorted(structure.instants))
    longest = run.duration / LEAST_STEPS
    ages = sorted(age for age, _ in structure.switches.get(AGE, ()) if 0 < age < run.duration)
    births = [channel for channel in structure.channels if channel.source]
    if any(channel.timing == "rate" for channel in births) and ages:
        longest = min(longest, ages[0] * (1 if run.duration < 250 * ages[0] else 2))  # resolves the youngest class
    rates = [channel.trigger for channel in structure.channels if channel.timing == "rate"]
    rates += structure.drifts.values()
    for part in _parts_of(AGE, rates):
        for _ in range(4):
            edges = np.arange(longest, run.duration + longest, longest)
            longest /= 2 if _unresolved(part, AGE, edges, context).any() else 1
    pieces = np.ceil(np.diff(times) / longest * (1 - 1e-9)).astype(int)
    check_count(pieces.sum())
    times = np.concatenate(
        [*(np.linspace(a, b, n, False) for a, b, n in zip(times, times[1:], pieces, strict=False)), times[-1:]]
    )
    for part in _parts_of(TIME, rates):
        for _ in range(10):
            rough = _unresolved(part, TIME, times, context)
            if not rough.any():
                break
            times = np.union1d(times, ((times[1:] + times[:-1]) / 2)[rough])
            check_count(len(times))
    if any(x.timing == "rate" for x in births) and any(
        has_path_average(with_path_averages(structure, context, x.trigger)) for x in structure.channels if x.dies
    ):
        times = _graded(times, np.array(run.census[1:]))
    return times


def _graded(times: Array, censuses: Array) -> Array:
    """Steps that shrink towards each census. Under a hazard that is unbounded at birth, the youngest are the most."""
    lengths = censuses - times[np.searchsorted(times, censuses) - 1]
    depth = min(MAX_GRADED // max(len(censuses), 1), 7)
    return np.union1d(times, censuses - lengths * 4.0 ** -np.arange(1, depth + 1)[:, None])


def halved(times: Array, level: int) -> Array:
    for _ in range(level):
        times = np.insert(times, np.arange(1, len(times)), (times[1:] + times[:-1]) / 2)
    return times


def _parts_of(leaf: Expr, trees: Iterable[Expr]) -> Iterator[Expr]:
    """The largest parts of the trees that read nothing but the leaf."""
    nodes = walk(*trees, stop=lambda node: inputs(node) == {leaf} and (leaf is TIME or _smooth(node)))
    return (node for node in nodes if node.args and inputs(node) == {leaf} and (leaf is TIME or _smooth(node)))


def _smooth(tree: Expr) -> bool:
    return not any(is_discontinuous(node) for node in walk(tree))


def _unresolved(tree: Expr, leaf: Expr, edges: Array, context: Context) -> Array:
    """The intervals in which a function strays from a straight line by a good part of its range."""
    parts = (np.arange(33)[:, None] + 0.5) / 33
    values = Frame(context, {leaf: edges[:-1] + parts * np.diff(edges)})(tree)
    if not values.size:
        return np.zeros(0, bool)
    line = values[0] + (values[-1] - values[0]) * np.linspace(0, 1, 33)[:, None]
    return np.abs(values - line).max(axis=0) > 0.15 * np.ptp(values) + 1e-9 * np.abs(values).max()
