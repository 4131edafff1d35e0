"""Read a stored fish: as it is at an age, or as a box that holds it between two ages. Reading changes nothing."""

import math

from ibm.compiler.layout import DRIFTS
from ibm.engine.state.context import CLOSE, RUNNING, TOO_STIFF, Context, bound, copy, fail, fill
from ibm.engine.state.store import Store, is_hole, row_of
from ibm.native.jit import inlined, inner
from ibm.native.primitives import AGE, BORN, FIRST_TRAIT, TIME, Floats, op_floor, op_max, op_min, shift
from ibm.native.structs import call

from .integrator import LIFT, MOST_STEPS, Integrator, integrate

_PAD = 1e-7  # relative; well above the integrator's error


class Growth(Context):
    """Scratch space for enclosing a path. After ``enclose``, the first two hold the fish at the ends of the path."""

    integrator: Integrator
    store: Store

    at_first: Floats
    at_last: Floats
    point: Floats  # this and the rest serve Picard's test
    trial: Floats
    reach: Floats
    slopes: Floats
    limits: Floats


@inlined
def view(integrator: Integrator, row: Floats, age: float, time: float, out: Floats) -> None:
    model = integrator.model
    out[TIME], out[AGE] = time, age
    call(model.flow, 0, row, row, row, out, integrator.world)
    if model.traits.count:
        integrate(integrator, model.traits, row, row[AGE], age, out)


@inlined
def round_age(row: Floats, time: float) -> float:
    """The age at a time on the calendar. A fish born at 0.35 is exactly 2 at 2.35, whatever the subtraction gives."""
    age = time - row[BORN]
    rounded = op_floor(age * 1e9 + 0.5) / 1e9
    return rounded if abs(rounded - age) <= CLOSE * time else max(age, 0.0)


@inlined
def anchor(context: Context, row: Floats, seen: Floats) -> None:
    """Store a fish as it has been seen."""
    copy(shift(seen, AGE), shift(row, AGE), context.model.view_width - AGE)


@inner
def anchor_all(growth: Growth, time: float) -> None:
    """Needed before anything that a drift reads is changed."""
    store = growth.store
    for slot in range(store.top):
        row = row_of(store, slot)
        if not is_hole(row):
            view(growth.integrator, row, round_age(row, time), time, growth.at_last)
            anchor(growth, row, growth.at_last)
    growth.budget -= store.top


@inlined
def point_box(context: Context, row: Floats, first: float, last: float, box: Floats) -> None:
    """The box, as far as age, time and the traits that do not move go."""
    box[2 * TIME], box[2 * TIME + 1] = row[BORN] + first, row[BORN] + last
    box[2 * AGE], box[2 * AGE + 1] = first, last
    for j in range(FIRST_TRAIT, context.model.view_width):
        box[2 * j] = box[2 * j + 1] = row[j]


@inner
def enclose(growth: Growth, row: Floats, first: float, last: float, box: Floats) -> None:
    """A monotone flow stays between its ends. ``growth.at_first`` is left with the fish at the first age."""
    model, start, end = growth.model, growth.at_first, growth.at_last
    view(growth.integrator, row, first, row[BORN] + first, start)
    view(growth.integrator, row, last, row[BORN] + last, end)
    for j in range(model.view_width):
        box[2 * j], box[2 * j + 1] = op_min(start[j], end[j]), op_max(start[j], end[j])
    if model.traits.count:
        if model.non_monotone:
            _enclose_non_monotone(growth, row, first, last, box)
        limits = growth.limits
        fill(growth, model.traits.limits, row, limits)
        for i in range(model.traits.count):
            j = model.traits.integrated[i]
            low, high = box[2 * j], box[2 * j + 1]
            pad = _PAD * max(abs(low), abs(high))
            box[2 * j] = max(low - pad, limits[2 * j], 0.0 if low >= 0 else -math.inf)
            box[2 * j + 1] = min(high + pad, limits[2 * j + 1])


@inner
def _enclose_non_monotone(growth: Growth, row: Floats, age: float, last: float, box: Floats) -> None:
    """Picard's test, piece by piece: if start + [0, step] x drift(trial) lies within a trial box, so does the path."""
    motion, width = growth.model.traits, growth.model.view_width
    point, reach = growth.point, growth.reach
    trial = growth.trial
    copy(growth.at_first, point, width)
    step = last - age
    for _ in range(MOST_STEPS):
        if not age < last or growth.status != RUNNING:
            return
        end = min(age + step, last)
        copy(box, trial, 2 * width)
        trial[2 * TIME], trial[2 * TIME + 1] = row[BORN] + age, row[BORN] + end
        trial[2 * AGE], trial[2 * AGE + 1] = age, end
        if not _traps(growth, row, point, end - age, trial, reach):
            step /= 4
            continue
        for i in range(motion.count):
            j = motion.integrated[i]
            box[2 * j], box[2 * j + 1] = min(box[2 * j], reach[2 * j]), max(box[2 * j + 1], reach[2 * j + 1])
        if end < last:
            integrate(growth.integrator, motion, row, age, end, point)
        age, step = end, 2 * step
    fail(growth, TOO_STIFF, 1, row[BORN] + age, growth.at_first)


@inner
def _traps(growth: Growth, row: Floats, point: Floats, step: float, trial: Floats, reach: Floats) -> bool:
    motion, slopes, limits = growth.model.traits, growth.slopes, growth.limits
    fill(growth, motion.limits, row, limits)
    for i in range(motion.count):
        j = motion.integrated[i]
        trial[2 * j] = point[j]
        trial[2 * j + 1] = LIFT if motion.lifted[i] and point[j] == 0 else point[j]
    for _ in range(4 + motion.count):
        bound(growth, DRIFTS, trial, trial, slopes)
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
