"""Follow drifts that have no closed form, by the adaptive Runge-Kutta pair of Dormand and Prince."""

import math

import numpy as np

from ibm.engine.state.context import TOO_STIFF, Context, bound, copy, fail, fill
from ibm.engine.state.model import Motion
from ibm.native.jit import inner
from ibm.native.primitives import AGE, BORN, FIRST_TRAIT, TIME, Floats, shift
from ibm.native.structs import call

TOLERANCE = 1e-9
MOST_STEPS = 200_000
LIFT = 1e-36
STAGES = 7

_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_WEIGHTS = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
).ravel()
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])


class Integrator(Context):
    """Scratch space, a row of values each; nothing in it outlasts a call. Limits and boxes have two ends per value."""

    slopes: Floats  # a row per stage
    state: Floats  # where the drift is being read
    trial: Floats
    limits: Floats
    box: Floats
    ends: Floats


@inner
def _slope(integrator: Integrator, motion: Motion, row: Floats, age: float, values: Floats, slope: Floats) -> None:
    state, limits = integrator.state, integrator.limits
    state[TIME], state[AGE] = row[BORN] + age, age
    if motion.of_fish:
        call(integrator.model.flow, 0, row, row, row, state, integrator.world)
    else:
        copy(shift(row, FIRST_TRAIT), shift(state, FIRST_TRAIT), motion.width - FIRST_TRAIT)
    for i in range(motion.count):
        j = motion.integrated[i]
        state[j] = min(max(values[j], limits[2 * j]), limits[2 * j + 1])
    fill(integrator, motion.drift, state, slope)
    for i in range(motion.count):
        j = motion.integrated[i]
        if (values[j] <= limits[2 * j] and slope[j] < 0) or (values[j] >= limits[2 * j + 1] and slope[j] > 0):
            slope[j] = 0.0


@inner
def _hides_a_season(
    integrator: Integrator, motion: Motion, row: Floats, age: float, step: float, values: Floats
) -> bool:
    """Whether a drift does more between the sampled times than they show, as when a short season falls between."""
    width = motion.width
    state, box = integrator.state, integrator.box
    ends = integrator.ends
    for j in range(width):
        box[2 * j] = box[2 * j + 1] = state[j]
    box[2 * TIME], box[2 * AGE] = row[BORN] + age, age
    bound(integrator, motion.bounds, box, box, ends)
    for i in range(motion.count):
        j = motion.integrated[i]
        least, most = math.inf, -math.inf
        for stage in range(7):
            if _ERROR[stage] != 0:  # a season that only the other stage meets would leave no trace in the step
                least, most = (
                    min(least, integrator.slopes[stage * width + j]),
                    max(most, integrator.slopes[stage * width + j]),
                )
        limits = integrator.limits
        above = ends[2 * j + 1] - most if values[j] < limits[2 * j + 1] else 0.0
        below = least - ends[2 * j] if values[j] > limits[2 * j] else 0.0
        if (max(above, below) - 2 * (most - least)) * step > 1000 * TOLERANCE * abs(values[j]):
            return True
    return False


@inner
def _try_step(
    integrator: Integrator, motion: Motion, row: Floats, age: float, step: float, tiny: bool, values: Floats
) -> float:
    """The error over the tolerance. The first slope is known; the result is left in the trial row."""
    width, slopes = motion.width, integrator.slopes
    trial = integrator.trial
    for stage in range(1, 7):
        for i in range(motion.count):
            j = motion.integrated[i]
            change = 0.0
            for earlier in range(stage):
                change += _WEIGHTS[6 * stage + earlier] * slopes[earlier * width + j]
            trial[j] = values[j] + step * change
        _slope(integrator, motion, row, age + _NODES[stage] * step, trial, shift(slopes, stage * width))
    worst = 0.0
    for i in range(motion.count):
        j = motion.integrated[i]
        error = 0.0
        for stage in range(7):
            error += _ERROR[stage] * slopes[stage * width + j]
        if not math.isfinite(error + trial[j]):
            return math.inf
        if not (tiny and values[j] == 0):  # from zero, the relative error need not fall with the step
            worst = max(worst, abs(step * error) / (TOLERANCE * max(abs(values[j]), abs(trial[j])) + 1e-300))
    return worst


@inner
def integrate(integrator: Integrator, motion: Motion, row: Floats, age: float, end: float, values: Floats) -> None:
    """Move the integrated entries of ``values`` from one age to another. ``row`` gives all the others."""
    if not age < end:
        return
    width, slopes = motion.width, integrator.slopes
    trial, limits = integrator.trial, integrator.limits
    fill(integrator, motion.limits, row, limits)
    for i in range(motion.count):
        if motion.lifted[i] and values[motion.integrated[i]] == 0:
            values[motion.integrated[i]] = LIFT
    _slope(integrator, motion, row, age, values, slopes)
    span = step = end - age
    for _ in range(MOST_STEPS):
        integrator.budget -= 3
        step = min(step, end - age)
        error = _try_step(integrator, motion, row, age, step, step < 1e-9 * span, values)
        if error > 1 and step > 4e-16 * age + 1e-100 * span:
            step *= max(0.1, 0.9 * error**-0.2)
            continue
        if error == math.inf:
            break
        if (
            motion.timed
            and step > 1e-5 * integrator.model.duration
            and _hides_a_season(integrator, motion, row, age, step, values)
        ):
            step /= 2
            continue
        for i in range(motion.count):
            j = motion.integrated[i]
            values[j] = min(max(trial[j], limits[2 * j]), limits[2 * j + 1])
        if step >= end - age:
            return
        age += step
        step = max(step * (5.0 if error < 1e-4 else 0.9 * error**-0.2), 3e-16 * age)
        copy(shift(slopes, 6 * width), slopes, width)
    fail(integrator, TOO_STIFF, motion.of_fish, row[BORN] + age, integrator.state)
