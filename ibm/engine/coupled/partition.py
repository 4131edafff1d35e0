"""Adapt the classes to the model: split where the bounds are loosest, and merge where they are tight.

Any classes give the right law; good ones give few rejections. A class's gap is the rate of proposals in it, or with it
as partner, that the lower bounds cannot accept.
"""

import math

import numpy as np

from ibm.compiler.layout import PAIR_RATES, RATES
from ibm.engine.state.context import Context, bound, copy
from ibm.engine.state.store import Store
from ibm.engine.timing.thinning import Search, usable
from ibm.native.jit import inlined, inner
from ibm.native.primitives import Floats
from ibm.native.structs import Ints

from .classes import Classes, class_box, class_keys, complete_box, is_vacant, pair_ends, solo_ends
from .members import MOST_CLASSES, Members
from .weights import Weights
from .window import Window

_HUGE = 1e200  # stands for a bound that is infinite


class Partition(Context):
    """Scratch space only."""

    classes: Classes
    members: Members
    search: Search
    weights: Weights
    window: Window

    gaps: Floats  # this and the next are per class
    split_along: Ints  # a dimension, or -1
    half: Floats  # half of a class's box, and its bounds
    half_ends: Floats


@inlined
def class_limit(store: Store) -> int:
    """Bounding every pair of classes should cost no more than sorting the fish."""
    return 8 if store.count < 150 else 16 if store.count < 4000 else 24 if store.count < 8000 else MOST_CLASSES


@inner
def reset_classes(partition: Partition) -> None:
    members, weights = partition.members, partition.weights
    for i in range(MOST_CLASSES * partition.model.grouping.dimension_count):
        partition.classes.limits[i] = math.inf
    for c in range(members.class_count):
        weights.solo[c] = 0.0
        for d in range(members.class_count):
            weights.by_victim[c * MOST_CLASSES + d] = weights.by_partner[c * MOST_CLASSES + d] = 0.0
    members.class_count, members.group_count, members.sorted[0], members.crowded = 1, 1, 0, 0


@inlined
def _spread(first: Floats, second: Floats, count: int) -> float:
    gap = 0.0
    for e in range(count):
        gap += min(max(first[2 * e + 1], second[2 * e + 1]), _HUGE) - min(first[2 * e], second[2 * e], _HUGE / 2)
    return gap


@inner
def _gap_of(partition: Partition, a: int, b: int) -> float:
    """The gap that two classes would have as one; with a = b, the gap of that class."""
    classes = partition.classes
    model, size = partition.model, partition.members.sorted
    fish = size[a] + (size[b] if a != b else 0)
    if fish == 0:
        return 0.0
    gap = _spread(solo_ends(classes, a), solo_ends(classes, b), model.solo_count)
    for d in range(partition.members.class_count if model.pair_count else 0):
        as_victim = _spread(pair_ends(classes, a, d), pair_ends(classes, b, d), model.pair_count)
        as_partner = _spread(pair_ends(classes, d, a), pair_ends(classes, d, b), model.pair_count)
        gap += size[d] / partition.members.group_count * (as_victim + as_partner)
    return fish * gap


@inner
def _width(partition: Partition, routine: int, box: Floats, other: Floats) -> float:
    bound(partition, routine, box, other, partition.half_ends)
    total = 0.0
    for e in range(partition.model.first[routine], partition.model.first[routine + 1]):
        low, high = usable(partition.half_ends[2 * e], partition.half_ends[2 * e + 1], 0.0)
        total += 0.0 if partition.search.private[e] else min(high, _HUGE) - min(low, _HUGE / 2)
    return total


@inner
def _gap_if_split(partition: Partition, c: int, column: int) -> float:
    members, classes = partition.members, partition.classes
    box, keys, half, gap = class_box(classes, c), class_keys(classes, c), partition.half, 0.0
    cut = (keys[2 * column + 1] - keys[2 * column]) / 2
    for side in range(2):
        copy(box, half, 2 * partition.model.view_width)
        half[2 * column + side] += -cut if side else cut
        complete_box(classes, half)
        gap += _width(partition, RATES, half, half)
        for d in range(members.class_count if partition.model.pair_count else 0):
            if members.sorted[d]:
                partner = half if d == c else class_box(classes, d)
                both = _width(partition, PAIR_RATES, half, partner) + _width(partition, PAIR_RATES, partner, half)
                gap += members.sorted[d] / members.group_count * both
    return gap


@inner
def _best_dimension(partition: Partition, c: int) -> int:
    """Or -1, if the fish of the class are all alike. Ties go round, since a split may pay only after another."""
    model, keys, best, least = partition.model, class_keys(partition.classes, c), -1, math.inf
    for turn in range(model.grouping.dimension_count):
        i = (turn + partition.window.number) % model.grouping.dimension_count
        column = model.grouping.dimensions[i]
        if np.float32(keys[2 * column]) < np.float32(keys[2 * column + 1]) < math.inf:
            gap = _gap_if_split(partition, c, column) if model.grouping.dimension_count > 1 else 0.0
            if best < 0 or gap < 0.999 * least:
                best, least = i, gap
    return best


@inner
def _cheapest_to_drop(partition: Partition, spared: int) -> tuple[int, float]:
    """An empty class, or the one that can best fall into the next; and the gap that this adds."""
    classes = partition.classes
    best, least = -1, math.inf
    for c in range(partition.members.class_count - 1):
        nested = c + 1 != spared
        for i in range(partition.model.grouping.dimension_count):
            nested &= classes.limits[i * MOST_CLASSES + c] <= classes.limits[i * MOST_CLASSES + c + 1]
        cost = math.inf
        if is_vacant(classes, c) or (nested and is_vacant(classes, c + 1)):
            cost = 0.0
        elif nested:
            cost = _gap_of(partition, c, c + 1) - _gap_of(partition, c, c) - _gap_of(partition, c + 1, c + 1)
        if c != spared and cost < least:
            best, least = c, cost
    return best, least


@inner
def _split(partition: Partition, c: int, keys: Floats, dimension: int) -> None:
    """Put the lower half of a class before it."""
    classes = partition.classes
    for i in range(partition.model.grouping.dimension_count):
        for each in range(partition.members.class_count, c, -1):
            classes.limits[i * MOST_CLASSES + each] = classes.limits[i * MOST_CLASSES + each - 1]
    low, high = (
        keys[2 * partition.model.grouping.dimensions[dimension]],
        keys[2 * partition.model.grouping.dimensions[dimension] + 1],
    )
    middle = np.float32(low + (high - low) / 2)
    classes.limits[dimension * MOST_CLASSES + c] = middle if middle < np.float32(high) else np.float32(low)
    partition.members.class_count += 1


@inner
def _drop(partition: Partition, c: int) -> None:
    partition.members.class_count -= 1
    for i in range(partition.model.grouping.dimension_count):
        for each in range(c, partition.members.class_count):
            partition.classes.limits[i * MOST_CLASSES + each] = partition.classes.limits[i * MOST_CLASSES + each + 1]


@inner
def total_gap(partition: Partition) -> float:
    total = 0.0
    for c in range(partition.members.class_count):
        partition.gaps[c] = _gap_of(partition, c, c)
        total += partition.gaps[c]
    return total


@inner
def refine(partition: Partition, limit: int, period: float) -> bool:
    """Change the classes, for a period of use. Return whether they changed; if so, they must be filled afresh."""
    count, gaps, planned = partition.members.class_count, partition.gaps, 0
    total_gap(partition)
    worthwhile = (1 + 0.3 * count * (partition.model.pair_count > 0)) / period
    for c in range(count):
        partition.split_along[c] = -1
    while not (planned and count + planned >= limit):
        c = 0
        for each in range(count):
            c = each if gaps[each] > gaps[c] else c
        gap, gaps[c] = gaps[c], 0.0
        if not gap > worthwhile:
            break
        partition.split_along[c] = _best_dimension(partition, c)
        if partition.split_along[c] >= 0 and count >= limit:
            dropped, cost = _cheapest_to_drop(partition, c)
            if not cost < 0.3 * gap:
                return False
            _drop(partition, dropped)
            _split(partition, c - (dropped < c), class_keys(partition.classes, c), partition.split_along[c])
            return True
        if partition.split_along[c] >= 0:
            planned, worthwhile = planned + 1, max(worthwhile, gap / 3)
    for c in range(count - 1, -1, -1):
        if partition.split_along[c] >= 0:
            _split(partition, c, class_keys(partition.classes, c), partition.split_along[c])
    return planned > 0
