"""Adapt the classes to the model: split where the bounds are loosest, and merge where they are tight.

The classes are the leaves of a tree of splits on age and traits. Any tree gives the right law; a good one gives few
rejections. A class's gap is the rate of proposals in it, or with it as partner, that the lower bounds cannot accept.
"""

import math

from ibm.compiler.jit import inlined, inner
from ibm.compiler.layout import PAIR_RATES, RATES
from ibm.compiler.primitives import Floats, shift

from .classes import ROOT, class_box, class_keys, complete_box, is_vacant, pair_index
from .state import MOST_CLASSES, Lane, bound, copy
from .thinning import usable

_HUGE = 1e200  # stands for a bound that is infinite


@inlined
def class_limit(lane: Lane) -> int:
    """Bounding every pair of classes should cost no more than sorting the fish."""
    return min(MOST_CLASSES, 2 + int((0.7 if lane.model.pair_count else 1.0) * math.sqrt(lane.count)))


@inner
def reset_tree(lane: Lane) -> None:
    lane.class_count, lane.links[ROOT], lane.size[0], lane.crowded = 1, ~0, 0, 0


@inner
def _gap_of(lane: Lane, a: int, b: int) -> float:
    """The gap that two classes would have as one; with a = b, the gap of that class."""
    model, size = lane.model, lane.size
    fish, gap = size[a] + (size[b] if a != b else 0), 0.0
    if fish == 0:
        return 0.0
    first, second = shift(lane.solo_ends, 2 * a * model.solo_count), shift(lane.solo_ends, 2 * b * model.solo_count)
    for e in range(model.solo_count):
        gap += min(max(first[2 * e + 1], second[2 * e + 1]), _HUGE) - min(first[2 * e], second[2 * e], _HUGE)
    low, high = lane.pair_low, lane.pair_high
    for channel in range(model.pair_count):
        for d in range(lane.class_count):
            i, j, k, m = (
                pair_index(channel, a, d),
                pair_index(channel, b, d),
                pair_index(channel, d, a),
                pair_index(channel, d, b),
            )
            most = min(max(high[i], high[j]), _HUGE) + min(max(high[k], high[m]), _HUGE)
            gap += size[d] * (most - min(low[i], low[j], _HUGE) - min(low[k], low[m], _HUGE))
    return fish * gap


@inner
def _width(lane: Lane, routine: int, box: Floats, other: Floats) -> float:
    bound(lane, routine, box, other, lane.ends)
    total = 0.0
    for e in range(lane.model.first[routine], lane.model.first[routine + 1]):
        low, high = usable(lane.ends[2 * e], lane.ends[2 * e + 1], 0.0)
        total += 0.0 if lane.tallies[e].private else min(high, _HUGE) - min(low, _HUGE / 2)
    return total


@inner
def _gap_if_split(lane: Lane, c: int, column: int) -> float:
    box, keys, half, gap = class_box(lane, c), class_keys(lane, c), lane.second_box, 0.0
    cut = (keys[2 * column + 1] - keys[2 * column]) / 2
    for side in range(2):
        copy(box, half, 2 * lane.model.view_width)
        half[2 * column + side] += -cut if side else cut
        complete_box(lane, half)
        gap += _width(lane, RATES, half, half)
        for d in range(lane.class_count if lane.model.pair_count else 0):
            if lane.size[d]:
                partner = half if d == c else class_box(lane, d)
                gap += lane.size[d] * (
                    _width(lane, PAIR_RATES, half, partner) + _width(lane, PAIR_RATES, partner, half)
                )
    return gap


@inner
def _best_column(lane: Lane, c: int) -> int:
    """Or -1, if the fish of the class are all alike. Ties go round, since a split may pay only after another."""
    model, keys, best, least = lane.model, class_keys(lane, c), -1, math.inf
    for i in range(model.dimension_count):
        column = model.dimensions[(i + lane.regroups) % model.dimension_count]
        if keys[2 * column] < keys[2 * column + 1] < math.inf:
            gap = _gap_if_split(lane, c, column) if model.dimension_count > 1 else 0.0
            if best < 0 or gap < 0.999 * least:
                best, least = column, gap
    return best


@inner
def _link_to(lane: Lane, target: int) -> int:
    for position in range(2 * (lane.class_count - 1)):
        if lane.links[position] == target:
            return position
    return ROOT


@inner
def _cheapest_to_drop(lane: Lane, spared: int) -> tuple[int, float]:
    """The link to an empty class, or to the class that can best join its sibling; and the gap that this adds."""
    best, least = -1, math.inf
    for position in range(2 * (lane.class_count - 1)):
        a, b = ~lane.links[position], ~lane.links[position ^ 1]
        if a < 0 or a == spared or b == spared:
            continue
        cost = 0.0 if is_vacant(lane, a) else math.inf
        if cost > 0 and 0 <= b < a and not is_vacant(lane, b):
            cost = _gap_of(lane, a, b) - _gap_of(lane, a, a) - _gap_of(lane, b, b)
        if cost < least:
            best, least = position, cost
    return best, least


@inner
def _split(lane: Lane, c: int, column: int, node: int, new_class: int) -> None:
    keys = class_keys(lane, c)
    lane.links[_link_to(lane, ~c)] = node
    lane.links[2 * node], lane.links[2 * node + 1] = ~c, ~new_class
    middle = keys[2 * column] + (keys[2 * column + 1] - keys[2 * column]) / 2
    lane.split_column[node], lane.split_value[node] = (
        column,
        middle if middle < keys[2 * column + 1] else keys[2 * column],
    )


@inner
def total_gap(lane: Lane) -> float:
    total = 0.0
    for c in range(lane.class_count):
        lane.gaps[c] = _gap_of(lane, c, c)
        total += lane.gaps[c]
    return total


@inner
def refine(lane: Lane, limit: int) -> bool:
    """Change the tree in the light of the present classes, which are void afterwards. Return whether it changed."""
    old_count, gaps = lane.class_count, lane.gaps
    total_gap(lane)
    worthwhile = (1 + 0.3 * old_count * (lane.model.pair_count > 0)) / (lane.window_end - lane.window_start)
    planned = 0
    while True:
        c = 0
        for each in range(old_count):
            c = each if gaps[each] > gaps[c] else c
        gap, gaps[c] = gaps[c], 0.0
        if not gap > worthwhile or (planned and old_count + planned >= limit):
            break
        column = _best_column(lane, c)
        if column < 0:
            continue
        if old_count >= limit:
            position, cost = _cheapest_to_drop(lane, c)
            if not cost < 0.3 * gap:
                return False
            node, dropped = position >> 1, ~lane.links[position]
            lane.links[_link_to(lane, node)] = lane.links[position ^ 1]
            lane.links[position ^ 1] = ~dropped
            _split(lane, c, column, node, dropped)
            return True
        # The boxes are still needed to plan the other splits, so the new node only waits in its place.
        lane.split_column[old_count - 1 + planned], lane.links[2 * (old_count - 1 + planned)] = column, c
        planned += 1
        worthwhile = max(worthwhile, gap / 3)
    for node in range(old_count - 1, old_count - 1 + planned):
        _split(lane, lane.links[2 * node], lane.split_column[node], node, node + 1)
        lane.class_count += 1
    return planned > 0
