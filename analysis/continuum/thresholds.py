"""Rules with a threshold on a total. Near it, chance picks the branch, and no Gaussian law describes what follows.

The limit for large populations takes one branch. To see how much the other would change, the scenario is solved again
with each rule's total shifted by a few of its standard deviations. Kinks and steep logistics count as thresholds.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from ibm.formula.tree import Expr

from .means import Means
from .model.adjoint import Array
from .model.demographic_noise import DemographicNoise
from .model.errors import Unsolvable
from .model.realisations import Realisations
from .model.structure import Structure, inside
from .outcomes import Moments
from .plan import COARSEST
from .solution import Solution
from .step.instant import Reading

SHIFTS = (5.0, 3.0, 1.5)  # in standard deviations; each stands for all down to the next
SLIGHT = 0.01  # the shift that gives the slope
STEEP = 0.5  # a logistic counts as a threshold if its exponent has a larger standard deviation
LOGISTIC_REACH = 3.0  # the exponent within which it turns


class Branches(NamedTuple):
    """What the other branches may add, as (census time, column or bin)."""

    mean_error: Array
    variance_error: Array
    keys: list[str]  # of the events that hold the rules


class _Approach(NamedTuple):
    reading: Reading
    offsets: Array  # from the reading to each threshold, in standard deviations and in rising order
    distance: float  # to the nearest
    sd: float


def other_branches(means: Means) -> Branches | None:
    """None if no total comes near a threshold."""
    structure = means.plan.structure
    near = _approaches(means) if structure.rules(structure.formulas, structure.driven, bends=True) else []
    if not near:
        return None
    bends, jumps = ([x for x in near if (x.reading.switch.op == "bend") == bent] for bent in (True, False))
    found = [*_shifted(means, jumps, jump=True), *_shifted(means, bends, jump=False), *_within_bands(means, jumps)]
    errors = np.max([np.minimum(chance, 1.0)[:, None] * np.array([x, x**2]) for chance, x in found], axis=0)
    return Branches(errors[0], errors[1], _keys(structure, {x.reading.switch for x in near}))


def _change(means: Means, shifts: dict[Expr, float], size: float) -> Array:
    """If the other branch cannot be solved, it may change each value by as much as that is."""
    limit, shifts = means.moments[COARSEST].means, {x: size * shift for x, shift in shifts.items()}
    try:
        return np.nan_to_num(Moments.of(means.plan.solve(COARSEST, means.few, shifts=shifts)).means - limit)
    except Unsolvable:
        return np.nan_to_num(np.abs(limit))


def _shifted(means: Means, near: list[_Approach], *, jump: bool) -> Iterator[tuple[Array, Array]]:
    """For each shift: its chance by each census, and the change that the covariance does not hold."""
    deviations: dict[Expr, float] = {}
    for approach in near:
        deviations[approach.reading.switch] = max(deviations.get(approach.reading.switch, 0.0), approach.sd)
    times, dated = np.array(means.plan.structure.system.run.census), [x for x in near if x.reading.dated]
    # Any two switches are moved both with and against each other, since a rule may need one up and the other down.
    patterns = [0, *(2**bit for bit in range((len(deviations) - 1).bit_length()))] if near else []
    for pattern in patterns:
        shifts = {x: -sd if i & pattern else sd for i, (x, sd) in enumerate(deviations.items())}
        slope = 0.0 if jump else _change(means, shifts, SLIGHT) / SLIGHT  # the covariance holds this much of a bend
        for size, nearer in pairwise((*SHIFTS, 0.0)):
            down, up = (_change(means, shifts, x) - x * slope for x in (-size, size))
            change = np.maximum(np.abs(down), np.abs(up))
            if jump:  # a rule that is read all the time only acts sooner or later, which the covariance holds too
                change = np.maximum.accumulate(change) if dated else np.abs(down + up) / 2
            chance = np.full(len(times), 2 * special.ndtr(-nearer) * (len(dated) < len(near)))
            for approach in dated:
                own = 2 * special.ndtr(-max(approach.distance, nearer)) * (times >= approach.reading.time)
                chance = chance + own if jump else np.maximum(chance, own)  # at a bend, each date has its part only
            yield chance, change


def _within_bands(means: Means, near: list[_Approach]) -> Iterator[tuple[Array, Array]]:
    """The same for each band between two thresholds that is so narrow that the shifts may step over it."""
    times, bands = np.array(means.plan.structure.system.run.census), dict[tuple[Expr, int], list[_Approach]]()
    for approach in (x for x in near if x.reading.dated):
        for i, (low, high) in enumerate(pairwise(approach.offsets)):
            if high - low < 2 and min(abs(low), abs(high)) < SHIFTS[0]:
                bands.setdefault((approach.reading.switch, i), []).append(approach)
    for (switch, i), approaches in bands.items():
        chances = [np.ptp(special.ndtr(x.offsets[i : i + 2])) for x in approaches]
        likeliest = approaches[np.argmax(chances)]
        change = _change(means, {switch: likeliest.sd}, likeliest.offsets[i : i + 2].mean())
        yield (times[:, None] >= [x.reading.time for x in approaches]) @ chances, np.maximum.accumulate(np.abs(change))


def _thresholds(structure: Structure, switch: Expr) -> Array:
    """In rising order. Those of ``floor`` and of stepped curves are not listed."""
    if switch.op != "bend":
        return np.unique([number for number, _ in structure.switches.get(switch, ())])
    node = switch.args[0]
    return structure.system.curves[node.value].x if node.op == "curve" else np.zeros(1)


def _approaches(means: Means) -> list[_Approach]:
    """The readings that demographic noise may put on the other side, and that shared chance does not blur anyway."""
    from .fluctuations import variances_of_readings

    plan, structure = means.plan, means.plan.structure
    solution = means.solutions[COARSEST]
    solution = solution if solution.states else plan.solve(COARSEST, Realisations(), keep=True)
    if solution.states is None:
        return []
    readings, counts = _readings(solution)
    deviations, spreads = np.sqrt(np.maximum(variances_of_readings(solution, counts), 0)), np.zeros(len(readings))
    if structure.random:
        readings, mean = _readings(plan.solve(COARSEST, means.few, keep=True))[0] or readings, means.few.mean
        spreads = np.sqrt(
            [mean((x.value[:, 0] - mean(x.value[:, 0])) ** 2) if len(x.value) > 1 else 0 for x in readings]
        )
    near = []
    for reading, sd, spread in zip(readings, deviations, spreads, strict=True):
        if not sd > max(spread / 2, 1e-7 * np.abs(reading.value).max()):
            continue
        offsets = (_thresholds(structure, reading.switch) - reading.value) / sd  # (realisation, threshold)
        distance = np.abs(offsets).min() if offsets.size else 0.0
        if reading.switch.op == "bend" and reading.switch.args[0].op == "exp":
            distance = max(distance - LOGISTIC_REACH / sd, 0.0) if sd > STEEP else np.inf
        if distance < SHIFTS[0]:
            near.append(_Approach(reading, offsets[np.abs(offsets).min(axis=1, initial=np.inf).argmin()], distance, sd))
    return near


def _readings(solution: Solution) -> tuple[list[Reading], list[int]]:
    """All readings, and how many of them the start and each step take."""
    stepper, noise, ends = solution.stepper, DemographicNoise(None), [0]
    readings = stepper.readings = []
    for index, state in enumerate(states := solution.states or []):
        stepper.read_census(stepper.advance(states[index - 1], state.time, noise) if index else stepper.start(noise))
        ends.append(len(readings))
    stepper.readings = None
    return readings, np.diff(ends).tolist()


def _keys(structure: Structure, switches: set[Expr]) -> list[str]:
    parts = [(x.key, [x.trigger, *x.effects()]) for x in structure.channels]
    parts += [(f"the column {name}", [tree]) for name, tree in structure.columns.items()]
    rules = [(key, structure.rules(inside(trees), structure.driven, bends=True)) for key, trees in parts]
    keys = [key for key, found in rules if switches.intersection(found)]
    return list(dict.fromkeys(keys)) or ["a drift"]
