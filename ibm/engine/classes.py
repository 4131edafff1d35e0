"""Classes of fish for the coupled loop: who is in each, the box that holds them for a window, and its bounds.

Proposals are drawn for a class's ``cap`` of places, a little above its size, and an empty place is a rejection. So the
weights of the classes need updating only now and then, and the total rate is constant in between.
"""

import math

from ibm.compiler.jit import inlined, inner
from ibm.compiler.layout import PAIR_RATES, RATES
from ibm.compiler.primitives import AGE, BORN, TIME, Floats, op_max, op_min, shift

from .reading import enclose, view
from .state import MOST_CLASSES, REGROUP, Lane, bound, row_of
from .thinning import PROBES, usable

ROOT = 2 * MOST_CLASSES  # in ``lane.links``. A link is a node of the tree of splits, or ~class
_SLACK_SHIFT = 6


@inlined
def class_box(lane: Lane, c: int) -> Floats:
    return shift(lane.boxes, 2 * c * lane.model.view_width)


@inlined
def class_keys(lane: Lane, c: int) -> Floats:
    """The range of the values that the class's fish were sorted by."""
    return shift(lane.keys, 2 * c * lane.model.view_width)


@inlined
def pair_index(channel: int, c: int, d: int) -> int:
    return (channel * MOST_CLASSES + c) * MOST_CLASSES + d


@inlined
def classify(lane: Lane, row: Floats) -> int:
    """The class of a fish now. Its path to the window's end is left in ``lane.box``, its keys in ``lane.probe``."""
    model, box, keys = lane.model, lane.box, lane.probe
    age, last = max(lane.time - row[BORN], 0.0), lane.window_end - row[BORN]
    if model.by_age:
        for i in range(model.dimension_count):
            j = model.dimensions[i]
            keys[j] = box[2 * j] = box[2 * j + 1] = row[j]
        keys[AGE], box[2 * AGE], box[2 * AGE + 1] = age, age, last
    else:
        enclose(lane, row, age, max(age, last), box)
    link = lane.links[ROOT]
    while link >= 0:
        link = lane.links[2 * link + (keys[lane.split_column[link]] > lane.split_value[link])]
    return ~link


@inlined
def widen(lane: Lane, c: int) -> None:
    """Take the fish just classified into the class's box."""
    model, box, keys = lane.model, class_box(lane, c), class_keys(lane, c)
    for i in range(model.dimension_count):
        j = model.dimensions[i]
        box[2 * j], box[2 * j + 1] = op_min(box[2 * j], lane.box[2 * j]), op_max(box[2 * j + 1], lane.box[2 * j + 1])
        keys[2 * j], keys[2 * j + 1] = min(keys[2 * j], lane.probe[j]), max(keys[2 * j + 1], lane.probe[j])


@inlined
def is_vacant(lane: Lane, c: int) -> bool:
    """No fish has been in the class during this window, so it has no box and its bounds are 0."""
    return class_box(lane, c)[2 * TIME] == math.inf


@inner
def vacate(lane: Lane, c: int) -> None:
    box, keys = class_box(lane, c), class_keys(lane, c)
    for j in range(lane.model.view_width):
        box[2 * j] = keys[2 * j] = math.inf
        box[2 * j + 1] = keys[2 * j + 1] = -math.inf
    lane.size[c] = 0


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
    model, total, finite = lane.model, 0.0, True
    ends, vacant = shift(lane.solo_ends, 2 * c * model.solo_count), is_vacant(lane, c)
    if not vacant:
        bound(lane, RATES, class_box(lane, c), class_box(lane, c), ends)
    for e in range(model.solo_count):
        low, high = usable(ends[2 * e], ends[2 * e + 1], PROBES / model.duration)
        if vacant or lane.tallies[e].private:
            low = high = 0.0
        ends[2 * e], ends[2 * e + 1] = low, high
        total += high
        finite &= high < math.inf
    lane.solo[c] = total
    return finite


@inlined
def _bound_pair(lane: Lane, c: int, d: int, vacant: bool, floor: float) -> float:
    model, ends, total = lane.model, shift(lane.ends, 2 * lane.model.first[PAIR_RATES]), 0.0
    if not vacant:
        bound(lane, PAIR_RATES, class_box(lane, c), class_box(lane, d), lane.ends)
    for channel in range(model.pair_count):
        low, high = (0.0, 0.0) if vacant else usable(ends[2 * channel], ends[2 * channel + 1], floor)
        lane.pair_low[pair_index(channel, c, d)], lane.pair_high[pair_index(channel, c, d)] = low, high
        total += high
    lane.pair_total[d * MOST_CLASSES + c] = total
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
    return total < math.inf


@inlined
def _accumulate_weights(lane: Lane) -> None:
    total = 0.0
    for c in range(lane.class_count):
        total += lane.cap[c] * lane.per_fish[c]
        lane.cumulative[c] = total
    lane.total = total


@inner
def weigh_all(lane: Lane) -> None:
    for c in range(lane.class_count):
        lane.cap[c] = lane.size[c] + (lane.size[c] >> _SLACK_SHIFT)
        lane.per_fish[c] = lane.solo[c]
    for d in range(lane.class_count if lane.model.pair_count else 0):
        for c in range(lane.class_count):
            lane.per_fish[c] += lane.cap[d] * lane.pair_total[d * MOST_CLASSES + c]
    _accumulate_weights(lane)


@inlined
def _resize(lane: Lane, d: int, size: int) -> None:
    lane.size[d] = size
    slack = size >> _SLACK_SHIFT
    if size <= lane.cap[d] <= size + 2 * slack:
        return
    change, column, per_fish = size + slack - lane.cap[d], shift(lane.pair_total, d * MOST_CLASSES), lane.per_fish
    lane.cap[d], total = size + slack, 0.0
    for c in range(lane.class_count):
        per_fish[c] = max(per_fish[c] + change * column[c], lane.solo[c])
        total += lane.cap[c] * per_fish[c]
        lane.cumulative[c] = total
    lane.total = total


@inner
def lay_out(lane: Lane, kept: bool) -> None:
    """Give each class its stretch of ``lane.members``, with room to grow. The order within a class never changes."""
    members, end, fish = lane.members, 0, 0
    for c in range(lane.class_count):
        for i in range(lane.size[c] if kept else 0):
            members[fish + i] = members[lane.start[c] + i]
        fish += lane.size[c]
    for c in range(lane.class_count):
        lane.start[c] = end
        end += lane.size[c] + 8 + fish // (2 * lane.class_count) + (fish // 2 if c == lane.crowded else 0)
    lane.start[lane.class_count] = end
    for c in range(lane.class_count - 1 if kept else -1, -1, -1):
        fish -= lane.size[c]
        for i in range(lane.size[c] - 1, -1, -1):
            members[lane.start[c] + i] = members[fish + i]


@inner
def _stretch(lane: Lane, c: int) -> None:
    widen(lane, c)
    complete_box(lane, class_box(lane, c))
    if not (bound_solo(lane, c) & bound_pairs(lane, c, lane.class_count)):
        lane.stale |= REGROUP
    weigh_all(lane)


@inlined
def join(lane: Lane, slot: int) -> None:
    model = lane.model
    c = classify(lane, row_of(lane, slot))
    box, inside = class_box(lane, c), not is_vacant(lane, c)
    for i in range(model.dimension_count):
        j = model.dimensions[i]
        inside &= (box[2 * j] <= lane.box[2 * j]) & (lane.box[2 * j + 1] <= box[2 * j + 1])
    if not inside:
        _stretch(lane, c)
    size = lane.size[c]
    if lane.start[c] + size == lane.start[c + 1]:
        lane.crowded = c
        lay_out(lane, True)
    lane.members[lane.start[c] + size], lane.place[slot], lane.label[slot] = slot, size, c
    _resize(lane, c, size + 1)


@inlined
def leave(lane: Lane, c: int, index: int) -> None:
    members, last = shift(lane.members, lane.start[c]), lane.size[c] - 1
    members[index] = members[last]
    lane.place[members[last]] = index
    _resize(lane, c, last)
