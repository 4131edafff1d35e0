"""Adapt the classes to the model: split where the bounds are loosest, and merge where they are tight.

Any classes give the right law; good ones give few rejections. A class's gap is the rate of proposals in it, or with it
as partner, that the lower bounds cannot accept.
"""

import math

import numpy as np

from ibm.compiler.jit import inlined, inner
from ibm.compiler.layout import PAIR_RATES, RATES
from ibm.compiler.primitives import Floats

from .classes import class_box, class_keys, complete_box, is_vacant, pair_ends, solo_ends
from .state import MOST_CLASSES, Lane, bound, copy
from .thinning import usable

_HUGE = 1e200  # stands for a bound that is infinite


@inlined
def class_limit(lane: Lane) -> int:
    """Bounding every pair of classes should cost no more than sorting the fish."""
    return 8 if lane.count < 150 else 16 if lane.count < 4000 else 24 if lane.count < 8000 else MOST_CLASSES


@inner
def reset_classes(lane: Lane) -> None:
    for i in range(MOST_CLASSES * lane.model.dimension_count):
        lane.limits[i] = math.inf
    for c in range(lane.class_count):
        lane.solo[c] = 0.0
        for d in range(lane.class_count):
            lane.by_victim[c * MOST_CLASSES + d] = lane.by_partner[c * MOST_CLASSES + d] = 0.0
    lane.class_count, lane.size[0], lane.crowded = 1, 0, 0


@inlined
def _spread(first: Floats, second: Floats, count: int) -> float:
    gap = 0.0
    for e in range(count):
        gap += min(max(first[2 * e + 1], second[2 * e + 1]), _HUGE) - min(first[2 * e], second[2 * e], _HUGE / 2)
    return gap


@inner
def _gap_of(lane: Lane, a: int, b: int) -> float:
    """The gap that two classes would have as one; with a = b, the gap of that class."""
    model, size = lane.model, lane.size
    fish = size[a] + (size[b] if a != b else 0)
    if fish == 0:
        return 0.0
    gap = _spread(solo_ends(lane, a), solo_ends(lane, b), model.solo_count)
    for d in range(lane.class_count if model.pair_count else 0):
        as_victim = _spread(pair_ends(lane, a, d), pair_ends(lane, b, d), model.pair_count)
        gap += size[d] * (as_victim + _spread(pair_ends(lane, d, a), pair_ends(lane, d, b), model.pair_count))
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
                both = _width(lane, PAIR_RATES, half, partner) + _width(lane, PAIR_RATES, partner, half)
                gap += lane.size[d] * both
    return gap


@inner
def _best_dimension(lane: Lane, c: int) -> int:
    """Or -1, if the fish of the class are all alike. Ties go round, since a split may pay only after another."""
    model, keys, best, least = lane.model, class_keys(lane, c), -1, math.inf
    for turn in range(model.dimension_count):
        i = (turn + lane.regroups) % model.dimension_count
        column = model.dimensions[i]
        if np.float32(keys[2 * column]) < np.float32(keys[2 * column + 1]) < math.inf:
            gap = _gap_if_split(lane, c, column) if model.dimension_count > 1 else 0.0
            if best < 0 or gap < 0.999 * least:
                best, least = i, gap
    return best


@inner
def _cheapest_to_drop(lane: Lane, spared: int) -> tuple[int, float]:
    """An empty class, or the one that can best fall into the next; and the gap that this adds."""
    best, least = -1, math.inf
    for c in range(lane.class_count - 1):
        nested = c + 1 != spared
        for i in range(lane.model.dimension_count):
            nested &= lane.limits[i * MOST_CLASSES + c] <= lane.limits[i * MOST_CLASSES + c + 1]
        cost = math.inf
        if is_vacant(lane, c) or (nested and is_vacant(lane, c + 1)):
            cost = 0.0
        elif nested:
            cost = _gap_of(lane, c, c + 1) - _gap_of(lane, c, c) - _gap_of(lane, c + 1, c + 1)
        if c != spared and cost < least:
            best, least = c, cost
    return best, least


@inner
def _split(lane: Lane, c: int, keys: Floats, dimension: int) -> None:
    """Put the lower half of a class before it."""
    for i in range(lane.model.dimension_count):
        for each in range(lane.class_count, c, -1):
            lane.limits[i * MOST_CLASSES + each] = lane.limits[i * MOST_CLASSES + each - 1]
    low, high = keys[2 * lane.model.dimensions[dimension]], keys[2 * lane.model.dimensions[dimension] + 1]
    middle = np.float32(low + (high - low) / 2)
    lane.limits[dimension * MOST_CLASSES + c] = middle if middle < np.float32(high) else np.float32(low)
    lane.class_count += 1


@inner
def _drop(lane: Lane, c: int) -> None:
    lane.class_count -= 1
    for i in range(lane.model.dimension_count):
        for each in range(c, lane.class_count):
            lane.limits[i * MOST_CLASSES + each] = lane.limits[i * MOST_CLASSES + each + 1]


@inner
def total_gap(lane: Lane) -> float:
    total = 0.0
    for c in range(lane.class_count):
        lane.gaps[c] = _gap_of(lane, c, c)
        total += lane.gaps[c]
    return total


@inner
def refine(lane: Lane, limit: int, period: float) -> bool:
    """Change the classes, for a period of use. Return whether they changed; if so, they must be filled afresh."""
    count, gaps, planned = lane.class_count, lane.gaps, 0
    total_gap(lane)
    worthwhile = (1 + 0.3 * count * (lane.model.pair_count > 0)) / period
    for c in range(count):
        lane.planned[c] = -1
    while not (planned and count + planned >= limit):
        c = 0
        for each in range(count):
            c = each if gaps[each] > gaps[c] else c
        gap, gaps[c] = gaps[c], 0.0
        if not gap > worthwhile:
            break
        lane.planned[c] = _best_dimension(lane, c)
        if lane.planned[c] >= 0 and count >= limit:
            dropped, cost = _cheapest_to_drop(lane, c)
            if not cost < 0.3 * gap:
                return False
            _drop(lane, dropped)
            _split(lane, c - (dropped < c), class_keys(lane, c), lane.planned[c])
            return True
        if lane.planned[c] >= 0:
            planned, worthwhile = planned + 1, max(worthwhile, gap / 3)
    for c in range(count - 1, -1, -1):
        if lane.planned[c] >= 0:
            _split(lane, c, class_keys(lane, c), lane.planned[c])
    return planned > 0
