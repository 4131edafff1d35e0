"""Read a stored fish: as it is at an age, or as a box that holds it between two ages. Reading changes nothing."""

import math

from ibm.compiler.jit import inlined, inner
from ibm.compiler.layout import DRIFTS
from ibm.compiler.primitives import AGE, BORN, FIRST_TRAIT, TIME, Floats, op_floor, op_max, op_min, shift

from .integrator import LIFT, LIMITS, MOST_STEPS, NEXT_BOX, POINT, SLOPES, TRIAL_BOX, integrate
from .state import CLOSE, RUNNING, TOO_STIFF, Lane, bound, copy, fail, fill, is_hole, row_of
from .structs import call

_PAD = 1e-7  # relative; well above the integrator's error


@inlined
def view(lane: Lane, row: Floats, age: float, time: float, out: Floats) -> None:
    model = lane.model
    out[TIME], out[AGE] = time, age
    call(model.flow, 0, row, row, row, out, lane.world)
    if model.traits.count:
        integrate(lane, model.traits, row, row[AGE], age, out)


@inlined
def round_age(row: Floats, time: float) -> float:
    """The age at a time on the calendar. A fish born at 0.35 is exactly 2 at 2.35, whatever the subtraction gives."""
    age = time - row[BORN]
    rounded = op_floor(age * 1e9 + 0.5) / 1e9
    return rounded if abs(rounded - age) <= CLOSE * time else max(age, 0.0)


@inlined
def anchor(lane: Lane, row: Floats, seen: Floats) -> None:
    """Store a fish as it has been seen."""
    copy(shift(seen, AGE), shift(row, AGE), lane.model.view_width - AGE)


@inner
def anchor_all(lane: Lane, time: float) -> None:
    """Needed before anything that a drift reads is changed."""
    for slot in range(lane.top):
        row = row_of(lane, slot)
        if not is_hole(row):
            view(lane, row, round_age(row, time), time, lane.spare)
            anchor(lane, row, lane.spare)
    lane.budget -= lane.top


@inlined
def point_box(lane: Lane, row: Floats, first: float, last: float, box: Floats) -> None:
    """The box, as far as age, time and the traits that do not move go."""
    box[2 * TIME], box[2 * TIME + 1] = row[BORN] + first, row[BORN] + last
    box[2 * AGE], box[2 * AGE + 1] = first, last
    for j in range(FIRST_TRAIT, lane.model.view_width):
        box[2 * j] = box[2 * j + 1] = row[j]


@inner
def enclose(lane: Lane, row: Floats, first: float, last: float, box: Floats) -> None:
    """A monotone flow stays between its ends. ``lane.probe`` is left with the fish at the first age."""
    model, start, end = lane.model, lane.probe, lane.spare
    view(lane, row, first, row[BORN] + first, start)
    view(lane, row, last, row[BORN] + last, end)
    for j in range(model.view_width):
        box[2 * j], box[2 * j + 1] = op_min(start[j], end[j]), op_max(start[j], end[j])
    if model.traits.count:
        if model.wandering:
            _enclose_wandering(lane, row, first, last, box)
        limits = shift(lane.stages, LIMITS * model.view_width)
        fill(lane, model.traits.limits, row, limits)
        for i in range(model.traits.count):
            j = model.traits.integrated[i]
            low, high = box[2 * j], box[2 * j + 1]
            pad = _PAD * max(abs(low), abs(high))
            box[2 * j] = max(low - pad, limits[2 * j], 0.0 if low >= 0 else -math.inf)
            box[2 * j + 1] = min(high + pad, limits[2 * j + 1])


@inner
def _enclose_wandering(lane: Lane, row: Floats, age: float, last: float, box: Floats) -> None:
    """Picard's test, piece by piece: if start + [0, step] x drift(trial) lies within a trial box, so does the path."""
    motion, width = lane.model.traits, lane.model.view_width
    point, reach = shift(lane.stages, POINT * width), shift(lane.stages, NEXT_BOX * width)
    trial = shift(lane.stages, TRIAL_BOX * width)
    copy(lane.probe, point, width)
    step = last - age
    for _ in range(MOST_STEPS):
        if not age < last or lane.status != RUNNING:
            return
        end = min(age + step, last)
        copy(box, trial, 2 * width)
        trial[2 * TIME], trial[2 * TIME + 1] = row[BORN] + age, row[BORN] + end
        trial[2 * AGE], trial[2 * AGE + 1] = age, end
        if not _traps(lane, row, point, end - age, trial, reach):
            step /= 4
            continue
        for i in range(motion.count):
            j = motion.integrated[i]
            box[2 * j], box[2 * j + 1] = min(box[2 * j], reach[2 * j]), max(box[2 * j + 1], reach[2 * j + 1])
        if end < last:
            integrate(lane, motion, row, age, end, point)
        age, step = end, 2 * step
    fail(lane, TOO_STIFF, 1, row[BORN] + age, lane.probe)


@inner
def _traps(lane: Lane, row: Floats, point: Floats, step: float, trial: Floats, reach: Floats) -> bool:
    motion, width = lane.model.traits, lane.model.view_width
    slopes, limits = shift(lane.stages, SLOPES * width), shift(lane.stages, LIMITS * width)
    fill(lane, motion.limits, row, limits)
    for i in range(motion.count):
        j = motion.integrated[i]
        trial[2 * j] = point[j]
        trial[2 * j + 1] = LIFT if motion.lifted[i] and point[j] == 0 else point[j]
    for _ in range(4 + motion.count):
        bound(lane, DRIFTS, trial, trial, slopes)
        trapped = True
        for i in range(motion.count):
            j = motion.integrated[i]
            low = op_max(point[j] + step * op_min(slopes[2 * j], 0.0), limits[2 * j])
            high = op_min(point[j] + step * op_max(slopes[2 * j + 1], 0.0), limits[2 * j + 1])
            if not math.isfinite(high - low):
                return False
            reach[2 * j], reach[2 * j + 1] = low, high
            if low < trial[2 * j]:
                trapped, trial[2 * j] = False, max(low - 0.25 * (point[j] - low), limits[2 * j])
            if high > trial[2 * j + 1]:
                trapped, trial[2 * j + 1] = False, min(high + 0.25 * (high - point[j]), limits[2 * j + 1])
        if trapped:
            return True
    return False
