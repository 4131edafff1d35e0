"""Classes of fish for the coupled loop: who is in each, the box that holds them for a window, and its bounds.

Each class has an upper limit on each trait that the rates read, and a fish belongs to the first whose limits it meets.
"""

import math

from ibm.compiler.jit import inlined, inner
from ibm.compiler.layout import PAIR_RATES, RATES
from ibm.compiler.primitives import AGE, BORN, TIME, Floats, op_max, op_min, shift

from .reading import enclose, view
from .state import MOST_CLASSES, REGROUP, Lane, bound, row_of
from .thinning import PROBES, usable
from .vectors import lowest_bit, not_exceeded
from .weights import resize, weigh_all


@inlined
def class_box(lane: Lane, c: int) -> Floats:
    return shift(lane.boxes, 2 * c * lane.model.view_width)


@inlined
def class_keys(lane: Lane, c: int) -> Floats:
    """The range of the values that the class's fish were sorted by."""
    return shift(lane.keys, 2 * c * lane.model.view_width)


@inlined
def solo_ends(lane: Lane, c: int) -> Floats:
    return shift(lane.solo_ends, 2 * c * lane.model.solo_count)


@inlined
def pair_ends(lane: Lane, c: int, d: int) -> Floats:
    return shift(lane.pair_ends, 2 * (c * MOST_CLASSES + d) * lane.model.pair_count)


@inlined
def class_of(lane: Lane, keys: Floats) -> int:
    fits = (1 << MOST_CLASSES) - 1
    for i in range(lane.model.dimension_count):
        fits &= not_exceeded(lane.limits, i * MOST_CLASSES, keys[lane.model.dimensions[i]])
    return lowest_bit(fits)


@inlined
def trace(lane: Lane, row: Floats) -> None:
    """Leave a fish's path to the end of the window in ``lane.box``, and the fish as it is now in ``lane.probe``."""
    model, box, keys = lane.model, lane.box, lane.probe
    age, last = max(lane.time - row[BORN], 0.0), lane.window_end - row[BORN]
    if model.by_age:
        for i in range(model.dimension_count):
            j = model.dimensions[i]
            keys[j] = box[2 * j] = box[2 * j + 1] = row[j]
        keys[AGE], box[2 * AGE], box[2 * AGE + 1] = age, age, last
    else:
        enclose(lane, row, age, max(age, last), box)


@inlined
def widen(lane: Lane, box: Floats, other: Floats) -> None:
    for i in range(lane.model.dimension_count):
        j = lane.model.dimensions[i]
        box[2 * j], box[2 * j + 1] = op_min(box[2 * j], other[2 * j]), op_max(box[2 * j + 1], other[2 * j + 1])


@inlined
def note_keys(lane: Lane, c: int, values: Floats) -> None:
    keys = class_keys(lane, c)
    for i in range(lane.model.dimension_count):
        j = lane.model.dimensions[i]
        keys[2 * j], keys[2 * j + 1] = min(keys[2 * j], values[j]), max(keys[2 * j + 1], values[j])


@inlined
def is_vacant(lane: Lane, c: int) -> bool:
    """The class has had no fish, so it has no box and its bounds are 0."""
    return class_box(lane, c)[2 * TIME] == math.inf


@inlined
def covers(lane: Lane, c: int, other: Floats) -> bool:
    box, inside = class_box(lane, c), not is_vacant(lane, c)
    for i in range(lane.model.dimension_count):
        j = lane.model.dimensions[i]
        inside &= (box[2 * j] <= other[2 * j]) & (other[2 * j + 1] <= box[2 * j + 1])
    return inside


@inlined
def empty(lane: Lane, box: Floats) -> None:
    for j in range(lane.model.view_width):
        box[2 * j], box[2 * j + 1] = math.inf, -math.inf


@inner
def complete_box(lane: Lane, box: Floats) -> None:
    """Add the window's times, and the traits that follow from age."""
    model = lane.model
    box[2 * TIME], box[2 * TIME + 1] = lane.window_start, lane.window_end
    if model.implied_count:
        view(lane, model.prototype, box[2 * AGE], 0.0, lane.probe)
        view(lane, model.prototype, box[2 * AGE + 1], 0.0, lane.spare)
        for i in range(model.implied_count):
            j = model.implied[i]
            box[2 * j], box[2 * j + 1] = op_min(lane.probe[j], lane.spare[j]), op_max(lane.probe[j], lane.spare[j])


@inner
def bound_solo(lane: Lane, c: int) -> bool:
    """False if a rate has no finite bound over the box."""
    model, total, ends, vacant = lane.model, 0.0, solo_ends(lane, c), is_vacant(lane, c)
    if not vacant:
        bound(lane, RATES, class_box(lane, c), class_box(lane, c), ends)
    for e in range(model.solo_count):
        low, high = usable(ends[2 * e], ends[2 * e + 1], PROBES / model.duration)
        if vacant or lane.tallies[e].private:
            low = high = 0.0
        ends[2 * e], ends[2 * e + 1] = low, high
        total += high
    lane.solo[c] = total
    lane.effort += 0.8
    return total < math.inf


@inlined
def _bound_pair(lane: Lane, c: int, d: int, vacant: bool, floor: float) -> float:
    found, ends, total = shift(lane.ends, 2 * lane.model.first[PAIR_RATES]), pair_ends(lane, c, d), 0.0
    if not vacant:
        bound(lane, PAIR_RATES, class_box(lane, c), class_box(lane, d), lane.ends)
    for e in range(lane.model.pair_count):
        ends[2 * e], ends[2 * e + 1] = (0.0, 0.0) if vacant else usable(found[2 * e], found[2 * e + 1], floor)
        if lane.count < 2 and ends[2 * e + 1] == math.inf:  # such as 1 / (abundance - 1), while there is no pair
            ends[2 * e], ends[2 * e + 1], lane.unpaired = 0.0, 0.0, True
        total += ends[2 * e + 1]
    lane.by_victim[c * MOST_CLASSES + d] = lane.by_partner[d * MOST_CLASSES + c] = total
    return total


@inner
def bound_pairs(lane: Lane, c: int, partners: int) -> bool:
    """Bound a class against the first ``partners`` classes, in both roles."""
    floor, total, absent = PROBES / lane.model.duration / (lane.count + 1), 0.0, is_vacant(lane, c)
    for d in range(partners if lane.model.pair_count else 0):
        vacant = absent or is_vacant(lane, d)
        total += _bound_pair(lane, c, d, vacant, floor)
        if d != c:
            total += _bound_pair(lane, d, c, vacant, floor)
        lane.effort += 0.3
    return total < math.inf


@inner
def stretch(lane: Lane, c: int, other: Floats) -> bool:
    """Widen a class's box to hold another, and bound it afresh. A box that is to last gets some age to spare."""
    box = class_box(lane, c)
    low, high = box[2 * AGE], box[2 * AGE + 1]
    widen(lane, box, other)
    if lane.lasting and box[2 * AGE] <= box[2 * AGE + 1]:
        spare = (box[2 * AGE + 1] - box[2 * AGE]) / 12
        box[2 * AGE] = max(box[2 * AGE] - (spare if box[2 * AGE] < low else 0.0), 0.0)
        box[2 * AGE + 1] += spare if box[2 * AGE + 1] > high else 0.0
    complete_box(lane, box)
    return bound_solo(lane, c) & bound_pairs(lane, c, lane.class_count)


@inner
def lay_out(lane: Lane, kept: bool) -> None:
    """Give each class its stretch of ``lane.members``, with room to grow. The order within a class never changes."""
    members, end, fish = lane.members, 0, 0
    for c in range(lane.class_count):
        for i in range(lane.size[c] if kept else 0):
            members[fish + i] = members[lane.start[c] + i]
        fish += lane.size[c]
    spare = 8 + fish // (2 * lane.class_count)
    for c in range(lane.class_count):
        lane.start[c] = end
        end += lane.size[c] + spare + (fish // 2 if c == lane.crowded else 0)
    lane.start[lane.class_count] = end
    for c in range(lane.class_count - 1 if kept else -1, -1, -1):
        fish -= lane.size[c]
        for i in range(lane.size[c] - 1, -1, -1):
            members[lane.start[c] + i] = members[fish + i]


@inlined
def admit(lane: Lane, c: int, slot: int) -> None:
    size = lane.size[c]
    if lane.start[c] + size == lane.start[c + 1]:
        lane.crowded = c
        lay_out(lane, True)
    lane.members[lane.start[c] + size] = slot
    if lane.placed:
        lane.place[slot], lane.label[slot] = size, c
    resize(lane, c, size + 1)


@inner
def join(lane: Lane, slot: int) -> int:
    trace(lane, row_of(lane, slot))
    c = class_of(lane, lane.probe)
    note_keys(lane, c, lane.probe)
    if not covers(lane, c, lane.box):
        if not stretch(lane, c, lane.box):
            lane.stale, lane.unbounded = lane.stale | REGROUP, True
        weigh_all(lane)
    admit(lane, c, slot)
    return c


@inlined
def leave(lane: Lane, c: int, index: int) -> None:
    members, last = shift(lane.members, lane.start[c]), lane.size[c] - 1
    members[index] = members[last]
    if lane.placed:
        lane.place[members[last]] = index
    resize(lane, c, last)
