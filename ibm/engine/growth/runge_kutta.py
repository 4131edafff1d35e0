"""One step of the Runge-Kutta pair of Dormand and Prince, with a polynomial for the path within it.

A step depends on where the last one ended and on nothing else, such as the age that has been asked for.
"""

import math

import numpy as np

from ibm.compiler.routines import NONE
from ibm.engine.state.context import Context, bound, copy, fill, just_after
from ibm.engine.state.model import Motion
from ibm.engine.state.store import point_box
from ibm.native.jit import inlined, inner
from ibm.native.primitives import AGE, BORN, TIME, Floats, bits_of, float_of, shift
from ibm.native.structs import as_int, call

from .breaks import margin_at, smooth_until

TOLERANCE = 1e-9
STAGES = 7
REMEMBERED = 1 << 15
_LIFT, _VANISHING = 1e-150, 1e-10  # a root of 0 is read just above 0, where it grows if it can, and otherwise stays

# A step: its ages, and the lengths suggested for it and for the next. Those are 0 or less if a break may lie there.
START, END, SUGGESTED, NEXT_SUGGESTED, STEP_HEAD = range(5)
# Then for each value: its ends; its polynomial; a range that it is held within; and a bound on the second derivative,
# which is 0 if it is monotone.
FIRST, LAST, LINEAR, SQUARE, CUBIC, QUARTIC, LOW, HIGH, BEND, STEP_VALUE = range(10)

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
_DENSE = np.array([-12715105075, 0, 87487479700, -10690763975, 701980252875, -1453857185, 69997945]) / np.array(
    [11282082432, 1, 32700410799, 1880347072, 199316789632, 822651844, 29380423]
)


class RungeKutta(Context):
    """Scratch space, a row of values each, but for ``values``, which the caller sets to the start of the step."""

    values: Floats
    slopes: Floats  # a row per stage
    state: Floats  # where the drift is being read
    trial: Floats
    limits: Floats  # this and the next two have two ends per value
    box: Floats
    ends: Floats
    replicate: int  # its place in the block, whose replicates share the arrays
    remembered: Floats  # in each of ``REMEMBERED`` places: a time, a replicate, and the time terms then
    smooth: int  # the last step that was tried met no switch or limit on its way
    limited: int  # a value was held at a limit in the last stage


@inlined
def _follow_others(method: RungeKutta, motion: Motion, row: Floats, age: float) -> None:
    state = method.state
    state[TIME], state[AGE] = row[BORN] + age, age
    if motion.reads_flows:
        call(method.model.flow, 0, row, row, row, state, method.world)


@inlined
def _time_terms(method: RungeKutta, motion: Motion, place: int) -> Floats:
    """Fish that step from one point of a series to the next meet the same times, but for the last few bits."""
    state = method.state
    time, rounded = state[TIME], (bits_of(state[TIME]) + np.uint64(32)) >> np.uint64(6)
    kept = shift(method.remembered, (place & (REMEMBERED - 1)) * (2 + motion.term_count))
    state[TIME] = float_of(rounded << np.uint64(6))
    if kept[0] != state[TIME] or kept[1] != method.replicate:
        kept[0], kept[1] = state[TIME], method.replicate
        fill(method, motion.time_terms, state, shift(kept, 2))
    state[TIME] = time
    return shift(kept, 2)


@inlined
def _slope(method: RungeKutta, motion: Motion, row: Floats, age: float, place: int, slope: Floats) -> float:
    """At the trial values. Return a number that tells on which side of each switch and limit they lie."""
    state, limits, trial = method.state, method.limits, method.trial
    _follow_others(method, motion, row, age)
    for i in range(motion.count):
        j = motion.integrated[i]
        state[j] = min(max(trial[j], limits[2 * j]), limits[2 * j + 1])
        state[j] = _LIFT if motion.lifted[i] and state[j] == 0 else state[j]
    terms = _time_terms(method, motion, place) if motion.term_count else state
    sides, method.limited = call(method.model.fill, motion.drift, state, terms, state, slope, method.world), False
    for i in range(motion.count):
        j = motion.integrated[i]
        if (trial[j] <= limits[2 * j] and slope[j] < 0) or (trial[j] >= limits[2 * j + 1] and slope[j] > 0):
            slope[j] = 0.0
        if state[j] == _LIFT and -_VANISHING < slope[j] < 0:
            slope[j] = 0.0
        if not limits[2 * j] < trial[j] < limits[2 * j + 1]:
            sides, method.limited = sides + 0.377 * j, True
    return sides


@inlined
def _range_of_slopes(method: RungeKutta, width: int, j: int) -> tuple[float, float]:
    least, most = math.inf, -math.inf
    for stage in range(STAGES):
        least, most = min(least, method.slopes[stage * width + j]), max(most, method.slopes[stage * width + j])
    return least, most


@inner
def _try(method: RungeKutta, motion: Motion, row: Floats, age: float, step: float, first: float, last: float) -> float:
    """The error over the tolerance. The drift is read between two ages only, and the result is left in ``trial``."""
    width, slopes, values, trial = motion.width, method.slopes, method.values, method.trial
    sides, smooth, young = 0.0, True, age + step < 1e-9 * method.model.duration
    place = STAGES * as_int(min(abs(row[BORN] + age) / step + 0.25, 1e15))
    for stage in range(STAGES):
        for i in range(motion.count):
            j, change = motion.integrated[i], 0.0
            for earlier in range(stage):
                change += _WEIGHTS[6 * stage + earlier] * slopes[earlier * width + j]
            trial[j] = values[j] + step * change
        here = _slope(
            method,
            motion,
            row,
            min(max(age + _NODES[stage] * step, first), last),
            place + stage,
            shift(slopes, stage * width),
        )
        sides, smooth = here, smooth and (stage == 0 or here == sides)
    worst, method.smooth = 0.0, smooth
    for i in range(motion.count):
        j, error = motion.integrated[i], 0.0
        for stage in range(STAGES):
            error += _ERROR[stage] * slopes[stage * width + j]
        if not math.isfinite(error + trial[j]):
            return math.inf
        if not smooth:  # the estimate assumes a smooth drift
            least, most = _range_of_slopes(method, width, j)
            error = most - least
        if (
            values[j] != 0 or step > 1e-9 * method.model.duration
        ):  # from 0, the relative error need not fall with the step
            allowed = TOLERANCE * (1000 if young and motion.lifted[i] else 1) * max(abs(values[j]), abs(trial[j]))
            worst = max(worst, abs(step * error) / (allowed + 1e-300))
    return worst


@inner
def _hides_a_switch(method: RungeKutta, motion: Motion, row: Floats, age: float, step: float) -> bool:
    """Whether a drift may have switched, or left a limit, and come back between two stages."""
    box, ends, state, values, limits = method.box, method.ends, method.state, method.values, method.limits
    copy(state, method.ends, motion.width)
    _follow_others(method, motion, row, age)
    for i in range(motion.count):
        state[motion.integrated[i]] = values[motion.integrated[i]]
    for j in range(motion.width):
        box[2 * j], box[2 * j + 1] = min(state[j], ends[j]), max(state[j], ends[j])
    bound(method, motion.bounds, box, box, ends)
    for i in range(motion.count if ends[0] or method.limited else 0):
        j = motion.integrated[i]
        least, most = _range_of_slopes(method, motion.width, j)
        above = ends[2 * j + 1] - most if values[j] < limits[2 * j + 1] else 0.0
        below = least - ends[2 * j] if values[j] > limits[2 * j] else 0.0
        if (ends[0] or least == most) and max(above, below) * step > TOLERANCE * abs(values[j]):
            return True
    return False


@inlined
def _record(method: RungeKutta, motion: Motion, step: float, record: Floats) -> None:
    """The dense output of Hairer, Norsett and Wanner, in powers of the fraction of the step."""
    width, slopes, limits = motion.width, method.slopes, method.limits
    for i in range(motion.count):
        j, out, quartic = motion.integrated[i], shift(record, STEP_HEAD + i * STEP_VALUE), 0.0
        for stage in range(STAGES):
            quartic += step * _DENSE[stage] * (slopes[stage * width + j] - slopes[j])
        first, change, linear = method.values[j], method.trial[j] - method.values[j], step * slopes[j]
        bow = linear - change
        twist = change - step * slopes[6 * width + j] - bow
        square, cubic = twist + quartic - bow, -twist - 2 * quartic
        last = min(max(method.trial[j], limits[2 * j]), limits[2 * j + 1])
        if not method.smooth:  # the step is short, and a polynomial could cross a threshold twice
            linear, square, cubic, quartic = last - first, 0.0, 0.0, 0.0
        out[FIRST], out[LAST], out[LINEAR] = first, last, linear
        out[SQUARE], out[CUBIC], out[QUARTIC] = square, cubic, quartic
        least, most = _range_of_slopes(method, width, j)
        one_way = least >= 0 or most <= 0
        out[LOW], out[HIGH] = (min(first, last), max(first, last)) if one_way else (limits[2 * j], limits[2 * j + 1])
        steady = abs(linear) >= 2 * abs(square) + 3 * abs(cubic) + 4 * abs(quartic)
        out[BEND] = 0.0 if steady else 2 * abs(square) + 6 * abs(cubic) + 12 * abs(quartic)


@inner
def take_step(method: RungeKutta, motion: Motion, row: Floats, record: Floats) -> bool:
    """Complete a record that has its start and its suggested length. False if the drift cannot be followed."""
    age, values, duration = record[START], method.values, method.model.duration
    wish = abs(record[SUGGESTED]) if record[SUGGESTED] else motion.first_step
    fill(method, motion.limits, row, method.limits)
    copy(row, method.state, motion.width)
    for i in range(motion.count):
        if motion.lifted[i] and values[motion.integrated[i]] == 0:
            copy(values, method.trial, motion.width)
            _slope(method, motion, row, age + margin_at(method, row[BORN], age) * (age > 0), 0, method.slopes)
            values[motion.integrated[i]] = 0.0 if method.slopes[motion.integrated[i]] <= 0 else _LIFT
    end, margin = max(age + wish, just_after(age)), 0.0
    smooth = math.inf
    if motion.breaks != NONE:
        point_box(row, motion.width, age, age, method.box)
        found = smooth_until(method, motion.breaks, method.box, method.ends, row[BORN], age, end)
        smooth, margin = found if found < end else smooth, margin_at(method, row[BORN], found)
    end, factor = min(end, smooth), 5.0
    while True:
        step = end - age
        inset = min(margin, step / 4)
        first, last = age + inset * (record[SUGGESTED] <= 0), end - inset * (end == smooth)
        error = _try(method, motion, row, age, step, first, last)
        if (
            error <= 1
            and motion.bounds != NONE
            and step > 1e-5 * duration
            and _hides_a_switch(method, motion, row, first, step)
        ):
            error = 20.0
        if error <= 1 or step <= 4e-16 * age + 1e-250:
            break
        end, factor = max(age + step * max(0.1, 0.9 * error**-0.2), just_after(age)), 1.0
        if end - age >= step:
            break
    _record(method, motion, step, record)
    suggested = step * (factor if error < 1e-4 or error > 1 else min(factor, 0.9 * error**-0.2))
    record[END], record[NEXT_SUGGESTED] = end, -max(suggested, wish / 2) if end == smooth else suggested
    return error < math.inf
