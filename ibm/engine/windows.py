"""Start a window of the coupled loop: choose its length, sort the fish into classes, and bound them.

Every choice here rests on the path so far and on nothing else, such as the time of the next census.
"""

import math

from ibm.compiler.jit import inlined, inner
from ibm.compiler.layout import PAIR_RATES
from ibm.compiler.primitives import TIME

from .appointments import book_all, has_clocks
from .classes import (
    bound_pairs,
    bound_solo,
    class_box,
    classify,
    complete_box,
    lay_out,
    pair_index,
    vacate,
    weigh_all,
    widen,
)
from .partition import class_limit, refine, reset_tree, total_gap
from .reading import anchor_all
from .state import (
    BANDED,
    MOST_CLASSES,
    NEEDS_ROOM,
    REBOUND,
    REGROUP,
    RESCHEDULE,
    RUNNING,
    UNBOUNDED,
    Lane,
    copy,
    fail,
    is_hole,
    row_of,
)
from .thinning import just_after

_MOST_STRIKES = 8


@inlined
def _regroup_cost(lane: Lane) -> float:
    """In rejections."""
    model = lane.model
    per_fish = (0.12 if model.by_age else 0.4) + (1.0 if has_clocks(lane) else 0.0) + 10.0 * model.traits.count
    return 4 + per_fish * lane.count + lane.class_count * (1 + 0.2 * lane.class_count * (model.pair_count > 0))


@inner
def _learn(lane: Lane) -> None:
    """Let the next window waste about what a regrouping costs. A rate that classes keep failing goes private."""
    used, accepted = lane.time - lane.window_start, lane.accepted - lane.accepted_before
    target = _regroup_cost(lane)
    waste = lane.rejections + 0.2 * lane.evaluations
    if waste > target or lane.time >= lane.window_start + lane.span:
        lane.span = max(used, lane.span / 16) * min(max(math.sqrt(target / (waste + 1)), 0.5), 2.0)
    lane.strikes = lane.strikes + 1 if lane.rejections > max(target / 2, 6 * accepted) else 0
    for e in range(lane.model.solo_count):
        tally = lane.tallies[e]
        if lane.strikes >= _MOST_STRIKES and 2 * tally.missed > lane.rejections:
            tally.private = lane.any_private = True
            lane.strikes = 0
        tally.missed = 0
    # A wide band spares new bounds, until it straddles a threshold and only brings rejections.
    lane.band_width = 0.0 if lane.strikes else min(max(0.5 / math.sqrt(lane.count + 1), 0.01), 0.1)
    lane.rejections = lane.evaluations = 0
    lane.accepted_before, lane.allowance = lane.accepted, int(3 * target) + 8


@inner
def compact(lane: Lane) -> None:
    """Fill the holes that deaths have left with the last fish."""
    top, width = lane.top, lane.model.width
    for slot in range(lane.count if top > lane.count else 0):
        if is_hole(row_of(lane, slot)):
            top -= 1
            while is_hole(row_of(lane, top)):
                top -= 1
            copy(row_of(lane, top), row_of(lane, slot), width)
    lane.top = lane.count


@inner
def _sort(lane: Lane) -> None:
    for c in range(lane.class_count):
        vacate(lane, c)
    for slot in range(lane.count):
        c = classify(lane, row_of(lane, slot))
        widen(lane, c)
        lane.label[slot], lane.place[slot] = c, lane.size[c]
        lane.size[c] += 1
    for c in range(lane.class_count):
        if lane.size[c]:
            complete_box(lane, class_box(lane, c))
    lane.budget -= lane.count


@inner
def _bound_all(lane: Lane) -> bool:
    """Centre the bands and bound every class; False if a pair rate is left without a finite bound."""
    model, width = lane.model, lane.band_width
    while True:
        for k in range(model.shared_count):
            reach = width * abs(lane.now[k]) if model.listeners[k] & BANDED else 0.0
            if reach < 1 and lane.now[k] == math.floor(lane.now[k]):
                reach = 0.0  # a small count would leave the band with its next step anyway
            lane.band[2 * k], lane.band[2 * k + 1] = lane.now[k] - reach, lane.now[k] + reach
        solo = pairs = True
        for c in range(lane.class_count):
            solo &= bound_solo(lane, c)
            pairs &= bound_pairs(lane, c, c + 1)
        if solo and (pairs or width == 0):
            return pairs
        if width == 0:
            for i in range(lane.class_count * model.solo_count):
                if lane.solo_ends[2 * i + 1] == math.inf:
                    lane.tallies[i % model.solo_count].private = lane.any_private = True
        width = 0.0


@inner
def _report_pair(lane: Lane) -> None:
    model = lane.model
    for channel in range(model.pair_count):
        for c in range(lane.class_count):
            for d in range(lane.class_count):
                if lane.pair_high[pair_index(channel, c, d)] == math.inf:
                    lane.probe[TIME] = lane.time
                    formula = model.events[model.first[PAIR_RATES] + channel].timing_formula
                    fail(lane, UNBOUNDED, formula, math.nan, lane.probe)


@inner
def _regroup(lane: Lane) -> None:
    _learn(lane)
    compact(lane)
    if lane.model.traits.count:
        anchor_all(lane, lane.time)
    limit = class_limit(lane)
    lane.regroups += 1
    if lane.class_count > 3 * limit:
        reset_tree(lane)
    review = lane.class_count < limit or lane.count > 1000 or lane.regroups % 4 == 0 or lane.strikes > 0
    if review:
        refine(lane, limit)
    lane.window_start = lane.time
    for attempt in range(40):
        lane.window_end = min(max(lane.time + lane.span, just_after(lane.time)), lane.horizon)
        _sort(lane)
        if _bound_all(lane):
            loose = review and total_gap(lane) * (lane.window_end - lane.time) > 10 * lane.allowance
            if not (loose and attempt < 6 and refine(lane, limit)):
                break
        elif attempt == 39:
            _report_pair(lane)
        else:
            refine(lane, MOST_CLASSES)
            lane.span = (lane.window_end - lane.time) / 2
    lay_out(lane, False)
    for slot in range(lane.count):
        lane.members[lane.start[lane.label[slot]] + lane.place[slot]] = slot


@inner
def refresh(lane: Lane) -> None:
    """Redo what ``lane.stale`` names. Private clocks need storage, which Python adds when they are first used."""
    if lane.stale & REBOUND and not lane.stale & REGROUP and not _bound_all(lane):
        lane.stale |= REGROUP
    if lane.stale & REGROUP:
        _regroup(lane)
    if lane.stale & (REGROUP | REBOUND):
        weigh_all(lane)
    clocks = lane.stale & (REGROUP | RESCHEDULE) or lane.any_private
    lane.stale, lane.grouped = 0, True
    if clocks and has_clocks(lane) and lane.status == RUNNING:
        if lane.has_heap:
            book_all(lane)
        else:
            lane.stale, lane.grouped, lane.status = RESCHEDULE, False, NEEDS_ROOM
