"""Classes of fish for the coupled loop: for each, the box that holds them for a window, and its bounds.

Each class has an upper limit on each trait that the rates read, and a fish belongs to the first whose limits it meets.
"""

import math

from ibm.compiler.layout import PAIR_RATES, RATES
from ibm.engine.growth.reading import Growth, enclose, flow
from ibm.engine.state.context import Context, bound
from ibm.engine.state.model import REGROUP
from ibm.engine.state.store import Store, row_of
from ibm.engine.timing.thinning import PROBES, Search, usable
from ibm.native.jit import inlined, inner
from ibm.native.primitives import AGE, BORN, TIME, Floats, op_max, op_min, shift
from ibm.native.structs import Singles
from ibm.native.vectors import lowest_bit, not_exceeded

from .members import MOST_CLASSES, Members, first_cell, lay_out
from .weights import Weights, resize, weigh_all
from .window import Window


class Classes(Context):
    """The last class has no limit, so every fish finds one. A vacant class has an empty box, and bounds of 0."""

    growth: Growth
    members: Members
    search: Search
    store: Store
    weights: Weights
    window: Window

    limits: Singles  # per dimension and class
    keys: Floats
    boxes: Floats
    solo_ends: Floats
    pair_ends: Floats
    newborn_class: int  # of newborn that are all alike, once it is known to hold them for this window; else negative
    path: Floats  # scratch: the box of one fish, and the bounds of one pair of classes
    found_ends: Floats


@inlined
def class_box(classes: Classes, c: int) -> Floats:
    return shift(classes.boxes, 2 * c * classes.model.view_width)


@inlined
def class_keys(classes: Classes, c: int) -> Floats:
    """The range of the values that the class's fish were sorted by."""
    return shift(classes.keys, 2 * c * classes.model.view_width)


@inlined
def solo_ends(classes: Classes, c: int) -> Floats:
    return shift(classes.solo_ends, 2 * c * classes.model.solo_count)


@inlined
def pair_ends(classes: Classes, c: int, d: int) -> Floats:
    return shift(classes.pair_ends, 2 * (c * MOST_CLASSES + d) * classes.model.pair_count)


@inlined
def class_of(classes: Classes, keys: Floats) -> int:
    fits = (1 << MOST_CLASSES) - 1
    for i in range(classes.model.grouping.dimension_count):
        fits &= not_exceeded(classes.limits, i * MOST_CLASSES, keys[classes.model.grouping.dimensions[i]])
    return lowest_bit(fits)


@inlined
def trace(classes: Classes, row: Floats) -> None:
    """Leave a fish's path to the end of the window in ``path``, and the fish as it is now in ``growth.at_first``."""
    model, box, keys = classes.model, classes.path, classes.growth.at_first
    age, last = max(classes.time - row[BORN], 0.0), classes.window.end - row[BORN]
    if model.grouping.by_age:
        for i in range(model.grouping.dimension_count):
            j = model.grouping.dimensions[i]
            keys[j] = box[2 * j] = box[2 * j + 1] = row[j]
        keys[AGE], box[2 * AGE], box[2 * AGE + 1] = age, age, last
    else:
        enclose(classes.growth, row, age, max(age, last), box)


@inlined
def widen(context: Context, box: Floats, other: Floats) -> None:
    for i in range(context.model.grouping.dimension_count):
        j = context.model.grouping.dimensions[i]
        box[2 * j], box[2 * j + 1] = op_min(box[2 * j], other[2 * j]), op_max(box[2 * j + 1], other[2 * j + 1])


@inlined
def note_keys(classes: Classes, c: int, values: Floats) -> None:
    keys = class_keys(classes, c)
    for i in range(classes.model.grouping.dimension_count):
        j = classes.model.grouping.dimensions[i]
        keys[2 * j], keys[2 * j + 1] = min(keys[2 * j], values[j]), max(keys[2 * j + 1], values[j])


@inlined
def is_vacant(classes: Classes, c: int) -> bool:
    """The class has had no fish, so it has no box and its bounds are 0."""
    return class_box(classes, c)[2 * TIME] == math.inf


@inlined
def covers(classes: Classes, c: int, other: Floats) -> bool:
    box, inside = class_box(classes, c), not is_vacant(classes, c)
    for i in range(classes.model.grouping.dimension_count):
        j = classes.model.grouping.dimensions[i]
        inside &= (box[2 * j] <= other[2 * j]) & (other[2 * j + 1] <= box[2 * j + 1])
    return inside


@inlined
def empty(context: Context, box: Floats) -> None:
    for j in range(context.model.view_width):
        box[2 * j], box[2 * j + 1] = math.inf, -math.inf


@inner
def complete_box(classes: Classes, box: Floats) -> None:
    """Add the window's times, and the traits that follow from age."""
    model = classes.model
    box[2 * TIME], box[2 * TIME + 1] = classes.window.start, classes.window.end
    if model.grouping.implied_count:
        young, old = classes.growth.at_first, classes.growth.at_last
        flow(classes, model.prototype, box[2 * AGE], 0.0, young)
        flow(classes, model.prototype, box[2 * AGE + 1], 0.0, old)
        for i in range(model.grouping.implied_count):
            j = model.grouping.implied[i]
            box[2 * j], box[2 * j + 1] = op_min(young[j], old[j]), op_max(young[j], old[j])


@inner
def bound_solo(classes: Classes, c: int) -> bool:
    """False if a rate has no finite bound over the box."""
    model, total, ends, vacant = classes.model, 0.0, solo_ends(classes, c), is_vacant(classes, c)
    if not vacant:
        bound(classes, RATES, class_box(classes, c), class_box(classes, c), ends)
    for e in range(model.solo_count):
        low, high = usable(ends[2 * e], ends[2 * e + 1], PROBES / model.duration)
        if vacant or classes.search.private[e]:
            low = high = 0.0
        ends[2 * e], ends[2 * e + 1] = low, high
        total += high
    classes.weights.solo[c] = total
    classes.window.effort += 0.8
    return total < math.inf


@inlined
def _bound_pair(classes: Classes, c: int, d: int, vacant: bool, floor: float) -> float:
    found, ends, total = shift(classes.found_ends, 2 * classes.model.first[PAIR_RATES]), pair_ends(classes, c, d), 0.0
    if not vacant:
        bound(classes, PAIR_RATES, class_box(classes, c), class_box(classes, d), classes.found_ends)
    for e in range(classes.model.pair_count):
        ends[2 * e], ends[2 * e + 1] = (0.0, 0.0) if vacant else usable(found[2 * e], found[2 * e + 1], floor)
        if classes.store.count < 2 and ends[2 * e + 1] == math.inf:  # as 1 / (abundance - 1) is, with no pair
            ends[2 * e], ends[2 * e + 1], classes.window.unpaired = 0.0, 0.0, True
        total += ends[2 * e + 1]
    classes.weights.by_victim[c * MOST_CLASSES + d] = classes.weights.by_partner[d * MOST_CLASSES + c] = total
    return total


@inner
def bound_pairs(classes: Classes, c: int, partners: int) -> bool:
    """Bound a class against the first ``partners`` classes, in both roles."""
    floor, total, absent = PROBES / classes.model.duration / (classes.store.count + 1), 0.0, is_vacant(classes, c)
    for d in range(partners if classes.model.pair_count else 0):
        vacant = absent or is_vacant(classes, d)
        total += _bound_pair(classes, c, d, vacant, floor)
        if d != c:
            total += _bound_pair(classes, d, c, vacant, floor)
        classes.window.effort += 0.3
    return total < math.inf


@inner
def stretch(classes: Classes, c: int, other: Floats) -> bool:
    """Widen a class's box to hold another, and bound it afresh. A box that is to last gets a margin of age."""
    box = class_box(classes, c)
    low, high = box[2 * AGE], box[2 * AGE + 1]
    widen(classes, box, other)
    if classes.window.lasting and box[2 * AGE] <= box[2 * AGE + 1]:
        margin = (box[2 * AGE + 1] - box[2 * AGE]) / 12
        box[2 * AGE] = max(box[2 * AGE] - (margin if box[2 * AGE] < low else 0.0), 0.0)
        box[2 * AGE + 1] += margin if box[2 * AGE + 1] > high else 0.0
    complete_box(classes, box)
    return bound_solo(classes, c) & bound_pairs(classes, c, classes.members.class_count)


@inlined
def admit(classes: Classes, c: int, slot: int) -> None:
    members, first = classes.members, first_cell(classes.members, slot)
    size = members.size[first + c]
    if members.start[first + c] + size == members.start[first + c + 1]:
        members.crowded = c
        lay_out(members, True)
    members.slots[members.start[first + c] + size] = slot
    if members.placed:
        members.place[slot], members.label[slot] = size, c
    resize(classes.weights, first, c, size + 1)


@inner
def join(classes: Classes, slot: int) -> int:
    window = classes.window
    trace(classes, row_of(classes.store, slot))
    c = class_of(classes, classes.growth.at_first)
    note_keys(classes, c, classes.growth.at_first)
    if not covers(classes, c, classes.path):
        if not stretch(classes, c, classes.path):
            window.stale, window.unbounded = window.stale | REGROUP, True
        weigh_all(classes.weights)
    admit(classes, c, slot)
    return c


@inlined
def leave(classes: Classes, slot: int, c: int, index: int) -> None:
    members, first = classes.members, first_cell(classes.members, slot)
    slots, last = shift(members.slots, members.start[first + c]), members.size[first + c] - 1
    slots[index] = slots[last]
    if members.placed:
        members.place[slots[last]] = index
    slots[last] = -1
    resize(classes.weights, first, c, last)
