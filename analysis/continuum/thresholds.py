"""Rules with a threshold on a total. Near it, chance picks the branch, and no Gaussian law describes what follows.

The limit for large populations takes one branch. To see how much the other would change, the scenario is solved again
with each rule's total shifted by a few of its standard deviations.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from ibm.formula.tree import Expr

from .means import Means
from .model.adjoint import Array
from .model.demographic_noise import DemographicNoise
from .model.realisations import Realisations
from .model.structure import Structure, inside
from .outcomes import Moments
from .plan import COARSEST
from .solution import Solution
from .step.instant import Reading

SHIFTS = (5.0, 3.0, 1.5)  # in standard deviations; each stands for all down to the next


class Branches(NamedTuple):
    """What the other branches may add, as (census time, column or bin)."""

    mean_error: Array
    variance_error: Array
    keys: list[str]  # of the events that hold the rules


class _Approach(NamedTuple):
    reading: Reading
    distance: float  # from the threshold, in standard deviations
    sd: float


def other_branches(means: Means) -> Branches | None:
    """None if no total comes near a threshold."""
    plan, structure = means.plan, means.plan.structure
    near = _approaches(means) if structure.rules(structure.formulas, structure.driven) else []
    if not near:
        return None
    shifts: dict[Expr, float] = {}
    for reading, _, sd in near:
        shifts[reading.switch] = max(shifts.get(reading.switch, 0.0), sd)
    limit, times = means.moments[COARSEST].means, np.array(structure.system.run.census)
    dated, errors = [x for x in near if x.reading.dated], np.zeros((2, *limit.shape))
    for size, nearer in zip(SHIFTS, (*SHIFTS[1:], 0.0), strict=True):
        moved = ({x: side * size * sd for x, sd in shifts.items()} for side in (-1, 1))
        down, up = (np.nan_to_num(Moments.of(plan.solve(COARSEST, means.few, shifts=x)).means - limit) for x in moved)
        # A rule that is read all the time only acts sooner or later, which the covariance holds, unless it bends.
        change = np.maximum.accumulate(np.maximum(np.abs(down), np.abs(up))) if dated else np.abs(down + up) / 2
        chance = np.full(len(times), 2 * special.ndtr(-nearer) * (len(dated) < len(near)))
        for reading, distance, _ in dated:
            chance += 2 * special.ndtr(-max(distance, nearer)) * (times >= reading.time)
        errors = np.maximum(errors, np.minimum(chance, 1.0)[:, None] * np.array([change, change**2]))
    return Branches(errors[0], errors[1], _keys(structure, set(shifts)))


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
        thresholds = np.array([number for number, _ in structure.switches.get(reading.switch, ())])
        distance = np.abs(reading.value - thresholds).min() / sd if len(thresholds) else 0.0
        if distance < SHIFTS[0] and sd > max(spread / 2, 1e-7 * np.abs(reading.value).max()):
            near.append(_Approach(reading, distance, sd))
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
    keys = [key for key, trees in parts if switches.intersection(structure.rules(inside(trees), structure.driven))]
    return list(dict.fromkeys(keys)) or ["a drift"]
