"""Start a window of the coupled loop: choose its length, sort the fish into classes, and bound them.

Every choice here rests on the path so far and on nothing else, such as the time of the next census.
"""

import math

from ibm.compiler.jit import inlined, inner
from ibm.compiler.layout import PAIR_RATES
from ibm.compiler.primitives import AGE, BORN, TIME, Floats, shift

from .appointments import book_all, has_clocks
from .classes import (
    bound_pairs,
    bound_solo,
    class_box,
    class_keys,
    class_of,
    complete_box,
    covers,
    empty,
    lay_out,
    note_keys,
    pair_ends,
    stretch,
    trace,
    widen,
)
from .partition import class_limit, refine, reset_classes, total_gap
from .reading import anchor_all
from .state import (
    BANDED,
    CLOSE,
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
from .survey import hold_undefined
from .thinning import just_after
from .vectors import lowest_bit, not_exceeded
from .weights import weigh_all

_MOST_STRIKES = 8
_LONGEST_FIT = 40  # windows


@inlined
def _make_private(lane: Lane, event: int) -> None:
    lane.tallies[event].private, lane.any_private, lane.booked = True, True, False
    lane.unbounded = True  # or the classes would go on proposing it too


@inner
def _learn(lane: Lane) -> None:
    """Let the next window waste about what a regrouping costs. A rate that classes keep failing goes private."""
    model, used, accepted = lane.model, lane.time - lane.window_start, lane.accepted - lane.accepted_before
    per_fish = (0.12 if model.by_age else 0.6) + (1.0 if has_clocks(lane) else 0.0) + 10.0 * model.traits.count
    lane.usual_effort += 0.2 * (lane.effort - lane.usual_effort)
    target = 8 + per_fish * lane.count + lane.usual_effort  # all in units of one rejection
    target = min(target, max(0.7 * accepted, target / 2))  # most proposals should be accepted, if that costs little
    waste = lane.rejections + 0.3 * lane.evaluations
    if waste > target or lane.time >= lane.window_start + lane.span:
        damping = 0.5 if waste > 100 or waste > 3 * target or waste == 0 else 0.15
        lane.span = max(used, lane.span / 16) * min(max((target / (waste + 1)) ** damping, 0.5), 2.0)
    lane.strikes = lane.strikes + 1 if lane.rejections > max(target / 2, 6 * accepted) else 0
    for e in range(model.solo_count):
        tally = lane.tallies[e]
        if lane.strikes >= _MOST_STRIKES and 2 * tally.missed > lane.rejections:
            _make_private(lane, e)
            lane.strikes = 0
        tally.missed = 0
    # A wide band spares new bounds, until it straddles a threshold and only brings rejections.
    lane.band_width = 0.0 if lane.strikes else min(max(1 / math.sqrt(lane.count + 1), 0.02), 0.15)
    lane.rejections = lane.evaluations = lane.effort = 0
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


@inlined
def _reach(lane: Lane, c: int) -> Floats:
    """The box that the class's present fish need."""
    return shift(lane.reaches, 2 * c * lane.model.view_width)


@inlined
def _enrol(lane: Lane, slot: int, c: int) -> None:
    lane.label[slot] = c
    lane.size[c] += 1


@inner
def _sort(lane: Lane) -> None:
    model, time = lane.model, lane.time
    for c in range(lane.class_count):
        empty(lane, class_keys(lane, c))
        empty(lane, _reach(lane, c))
        lane.size[c] = 0
    if model.by_age and model.dimension_count == 1 and model.dimensions[0] == AGE:
        for slot in range(lane.top):
            age = max(time - row_of(lane, slot)[BORN], 0.0)
            c = lowest_bit(not_exceeded(lane.limits, 0, age))
            keys = class_keys(lane, c)
            keys[2 * AGE], keys[2 * AGE + 1] = min(age, keys[2 * AGE]), max(age, keys[2 * AGE + 1])
            _enrol(lane, slot, c)
        for c in range(lane.class_count):
            keys, reach = class_keys(lane, c), _reach(lane, c)
            reach[2 * AGE] = keys[2 * AGE]
            reach[2 * AGE + 1] = (keys[2 * AGE + 1] + (lane.window_end - time)) * (1 + CLOSE) + CLOSE * time
    else:
        for slot in range(lane.top):
            trace(lane, row_of(lane, slot))
            c = class_of(lane, lane.probe)
            note_keys(lane, c, lane.probe)
            widen(lane, _reach(lane, c), lane.box)
            _enrol(lane, slot, c)
    lane.budget -= lane.top


@inner
def _fit_boxes(lane: Lane) -> None:
    for c in range(lane.class_count):
        copy(_reach(lane, c), class_box(lane, c), 2 * lane.model.view_width)
        if lane.size[c]:
            complete_box(lane, class_box(lane, c))
    lane.fitted, lane.fitted_span = lane.regroups, lane.span


@inner
def _stretch_boxes(lane: Lane) -> bool:
    finite = True
    for c in range(lane.class_count):
        if lane.size[c] and not covers(lane, c, _reach(lane, c)):
            finite &= stretch(lane, c, _reach(lane, c))
    return finite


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
        solo, pairs, lane.unpaired = True, True, False
        for c in range(lane.class_count):
            solo &= bound_solo(lane, c)
            pairs &= bound_pairs(lane, c, c + 1)
        if not (solo and pairs) and model.stepped and hold_undefined(lane):
            continue
        if solo and (pairs or width == 0):
            return pairs
        if width == 0:
            for i in range(lane.class_count * model.solo_count):
                if lane.solo_ends[2 * i + 1] == math.inf:
                    _make_private(lane, i % model.solo_count)
        width = 0.0


@inner
def _report_pair(lane: Lane) -> None:
    model = lane.model
    for c in range(lane.class_count):
        for d in range(lane.class_count):
            for e in range(model.pair_count):
                if pair_ends(lane, c, d)[2 * e + 1] == math.inf:
                    lane.probe[TIME], formula = lane.time, model.events[model.first[PAIR_RATES] + e].timing_formula
                    fail(lane, UNBOUNDED, formula, math.nan, lane.probe)


@inlined
def _open(lane: Lane) -> None:
    lane.window_start = lane.time
    lane.window_end = min(max(lane.time + lane.span, just_after(lane.time)), lane.horizon)
    _sort(lane)


@inner
def _bound_afresh(lane: Lane, review: bool) -> None:
    """Fit new boxes. While the classes are plainly too coarse, or a pair rate has no bound, try again with others."""
    limit, period = class_limit(lane), lane.time - lane.fitted_time
    if lane.class_count > 2 * limit:
        reset_classes(lane)
    if review:
        refine(lane, limit, period)
    lane.fitted_time = lane.time
    for attempt in range(40):
        _open(lane)
        _fit_boxes(lane)
        period = lane.window_end - lane.time
        if _bound_all(lane):
            loose = review and lane.class_count < limit and total_gap(lane) * period > 2 * lane.allowance
            if not (loose and attempt < 8 and refine(lane, limit, period)):
                return
        elif attempt < 39:
            refine(lane, MOST_CLASSES, period)
            lane.span = period / 2
    _report_pair(lane)


@inner
def _regroup(lane: Lane) -> None:
    """In a small population, bounding costs more than sorting. There, if no rate reads the time, the boxes last for
    many windows, and only those that their fish have outgrown are bounded again."""
    model = lane.model
    _learn(lane)
    compact(lane)
    if model.traits.count:
        anchor_all(lane, lane.time)
    lane.regroups += 1
    life = min(lane.regroups // 2, _LONGEST_FIT)
    kept = lane.lasting and lane.grouped and not (lane.strikes or lane.stale & REBOUND or lane.unbounded)
    if kept and lane.regroups - lane.fitted <= life and lane.span > 0.6 * lane.fitted_span:
        _open(lane)
        kept = _stretch_boxes(lane)
    else:
        kept = False
    if not kept:
        _bound_afresh(lane, lane.lasting or lane.count > 1000 or lane.regroups % 4 == 1 or lane.strikes > 0)
    lane.lasting = model.timeless and lane.count < 2000
    lane.unbounded, lane.nursery = False, -1
    lay_out(lane, False)
    for c in range(lane.class_count):
        lane.planned[c] = lane.start[c]
    lane.placed = model.moves_fish or has_clocks(lane)
    for slot in range(lane.top):
        c = lane.label[slot]
        lane.members[lane.planned[c]] = slot
        if lane.placed:
            lane.place[slot] = lane.planned[c] - lane.start[c]
        lane.planned[c] += 1


@inner
def refresh(lane: Lane) -> None:
    """Redo what ``lane.stale`` names. Private clocks need storage, which Python adds when they are first used."""
    if lane.stale & (REBOUND | REGROUP) == REBOUND and (not _bound_all(lane) or (has_clocks(lane) and not lane.placed)):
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
