"""Start a window of the coupled loop: choose its length, sort the fish into classes, and bound them.

Every choice here rests on the path so far and on nothing else, such as the time of the next census.
"""

import math

from ibm.compiler.layout import PAIR_RATES
from ibm.engine.growth.reading import Growth, catch_up_all
from ibm.engine.state.context import INSTANT, NEEDS_ROOM, RUNNING, UNBOUNDED, Context, copy, fail, instant, just_after
from ibm.engine.state.model import BANDED, REBOUND, REGROUP, RESCHEDULE
from ibm.engine.state.store import GROUP_CELLS, Store, compact, row_of
from ibm.engine.timing.thinning import UNTABLED, Search
from ibm.native.jit import inlined, inner
from ibm.native.primitives import AGE, BORN, TIME, Floats, shift
from ibm.native.structs import Ints
from ibm.native.vectors import lowest_bit, not_exceeded

from .classes import (
    Classes,
    bound_pairs,
    bound_solo,
    class_box,
    class_keys,
    class_of,
    complete_box,
    covers,
    empty,
    note_keys,
    pair_ends,
    stretch,
    trace,
    widen,
)
from .clocks import Clocks, clocks_last, enlist_all, has_clocks, schedule_nearby
from .members import MOST_CLASSES, Members, first_cell, lay_out
from .partition import Partition, class_limit, refine, reset_classes, total_gap
from .weights import Weights, weigh_all
from .window import Window

_MOST_WASTEFUL = 8
_LONGEST_FIT = 40  # windows


class Regrouping(Context):
    """What the windows so far have cost. It sets their length and their classes, and never touches the law."""

    classes: Classes
    clocks: Clocks
    growth: Growth
    members: Members
    partition: Partition
    search: Search
    store: Store
    weights: Weights
    window: Window

    span: float  # of the next window
    rejections: int  # this and the next two are counted within a window
    evaluations: int
    missed: Ints  # rejections, per event
    allowance: int  # more rejections end the window
    accepted_before: int
    wasteful_windows: int  # in a row
    usual_effort: float
    band_width: float
    fitted: int  # the window, its length and the time at which the boxes were last fitted
    fitted_span: float
    fitted_time: float
    reaches: Floats  # scratch, per class


@inlined
def _make_private(regrouping: Regrouping, event: int) -> None:
    regrouping.search.private[event], regrouping.search.any_private, regrouping.clocks.scheduled = True, UNTABLED, False
    regrouping.window.unbounded = True  # or the classes would go on proposing it too


@inner
def _learn(regrouping: Regrouping) -> None:
    """Let the next window waste about what a regrouping costs. A rate that classes keep failing goes private."""
    window = regrouping.window
    model, used, accepted = (
        regrouping.model,
        regrouping.time - window.start,
        regrouping.accepted - regrouping.accepted_before,
    )
    per_fish = (
        (0.12 if model.grouping.by_age else 0.6)
        + (0.2 if clocks_last(regrouping.search) else 1.0) * has_clocks(regrouping.search)
        + 10.0 * model.traits.count
    )
    regrouping.usual_effort += 0.2 * (window.effort - regrouping.usual_effort)
    target = 8 + per_fish * regrouping.store.count + regrouping.usual_effort  # all in units of one rejection
    target += 8 * (regrouping.members.group_count - 1)
    target = min(target, max(0.7 * accepted, target / 2))  # most proposals should be accepted, if that costs little
    waste = regrouping.rejections + 0.3 * regrouping.evaluations
    if waste > target or regrouping.time >= window.start + regrouping.span:
        damping = 0.5 if waste > 100 or waste > 3 * target or waste == 0 else 0.15
        regrouping.span = max(used, regrouping.span / 16) * min(max((target / (waste + 1)) ** damping, 0.5), 2.0)
    regrouping.wasteful_windows = (
        regrouping.wasteful_windows + 1 if regrouping.rejections > max(target / 2, 6 * accepted) else 0
    )
    for e in range(model.solo_count):
        if regrouping.wasteful_windows >= _MOST_WASTEFUL and 2 * regrouping.missed[e] > regrouping.rejections:
            _make_private(regrouping, e)
            regrouping.wasteful_windows = 0
        regrouping.missed[e] = 0
    # A wide band spares new bounds, until it straddles a threshold and only brings rejections.
    regrouping.band_width = (
        0.0 if regrouping.wasteful_windows else min(max(1 / math.sqrt(regrouping.store.count + 1), 0.02), 0.15)
    )
    regrouping.rejections = regrouping.evaluations = window.effort = 0
    regrouping.accepted_before, regrouping.allowance = regrouping.accepted, int(3 * target) + 8


@inlined
def _reach(regrouping: Regrouping, c: int) -> Floats:
    """The box that the class's present fish need."""
    return shift(regrouping.reaches, 2 * c * regrouping.model.view_width)


@inlined
def _enrol(members: Members, slot: int, c: int) -> None:
    members.label[slot] = c
    members.sorted[c] += 1


@inner
def _sort(regrouping: Regrouping) -> None:
    store, members, classes = regrouping.store, regrouping.members, regrouping.classes
    model, time = regrouping.model, regrouping.time
    for c in range(members.class_count):
        empty(regrouping, class_keys(classes, c))
        empty(regrouping, _reach(regrouping, c))
        members.sorted[c] = 0
    if model.grouping.by_age and model.grouping.dimension_count == 1 and model.grouping.dimensions[0] == AGE:
        for slot in range(store.top):
            age = max(time - row_of(store, slot)[BORN], 0.0)
            c = lowest_bit(not_exceeded(classes.limits, 0, age))
            keys = class_keys(classes, c)
            keys[2 * AGE], keys[2 * AGE + 1] = min(age, keys[2 * AGE]), max(age, keys[2 * AGE + 1])
            _enrol(members, slot, c)
        for c in range(members.class_count):
            keys, reach = class_keys(classes, c), _reach(regrouping, c)
            reach[2 * AGE] = keys[2 * AGE]
            reach[2 * AGE + 1] = (keys[2 * AGE + 1] + (regrouping.window.end - time)) * (1 + INSTANT) + INSTANT * time
    else:
        for slot in range(store.top):
            trace(classes, row_of(store, slot))
            c = class_of(classes, regrouping.growth.at_first)
            note_keys(classes, c, regrouping.growth.at_first)
            widen(regrouping, _reach(regrouping, c), classes.path)
            _enrol(members, slot, c)
    regrouping.budget -= store.top


@inner
def _fit_boxes(regrouping: Regrouping) -> None:
    classes = regrouping.classes
    for c in range(regrouping.members.class_count):
        copy(_reach(regrouping, c), class_box(classes, c), 2 * regrouping.model.view_width)
        if regrouping.members.sorted[c]:
            complete_box(classes, class_box(classes, c))
    regrouping.fitted, regrouping.fitted_span = regrouping.window.number, regrouping.span


@inner
def _stretch_boxes(regrouping: Regrouping) -> bool:
    finite = True
    for c in range(regrouping.members.class_count):
        if regrouping.members.sorted[c] and not covers(regrouping.classes, c, _reach(regrouping, c)):
            finite &= stretch(regrouping.classes, c, _reach(regrouping, c))
    return finite


@inner
def _bound_all(regrouping: Regrouping) -> bool:
    """Centre the bands and bound every class; False if a pair rate is left without a finite bound."""
    classes = regrouping.classes
    model, width = regrouping.model, regrouping.band_width
    while True:
        for k in range(model.shared.count):
            reach = width * abs(regrouping.now[k]) if model.shared.listeners[k] & BANDED else 0.0
            if reach < 1 and regrouping.now[k] == math.floor(regrouping.now[k]):
                reach = 0.0  # a small count would leave the band with its next step anyway
            regrouping.band[2 * k], regrouping.band[2 * k + 1] = regrouping.now[k] - reach, regrouping.now[k] + reach
        solo, pairs, regrouping.window.unpaired = True, True, False
        for c in range(regrouping.members.class_count):
            solo &= bound_solo(classes, c)
            pairs &= bound_pairs(classes, c, c + 1)
        if solo and (pairs or width == 0):
            return pairs
        if width == 0:
            for i in range(regrouping.members.class_count * model.solo_count):
                if classes.solo_ends[2 * i + 1] == math.inf:
                    _make_private(regrouping, i % model.solo_count)
        width = 0.0


@inner
def _report_pair(regrouping: Regrouping) -> None:
    model = regrouping.model
    for c in range(regrouping.members.class_count):
        for d in range(regrouping.members.class_count):
            for e in range(model.pair_count):
                if pair_ends(regrouping.classes, c, d)[2 * e + 1] == math.inf:
                    regrouping.growth.at_first[TIME] = regrouping.time
                    formula = model.events[model.first[PAIR_RATES] + e].timing_formula
                    fail(regrouping, UNBOUNDED, formula, math.nan, regrouping.growth.at_first)


@inlined
def _open(regrouping: Regrouping) -> None:
    regrouping.window.start = regrouping.time
    end = max(regrouping.time + regrouping.span, just_after(regrouping.time))
    regrouping.window.end = end if end + instant(regrouping, 0.0, end) < regrouping.horizon else regrouping.horizon
    _sort(regrouping)


@inner
def _bound_afresh(regrouping: Regrouping, review: bool) -> None:
    """Fit new boxes. While the classes are plainly too coarse, or a pair rate has no bound, try again with others."""
    partition = regrouping.partition
    limit, period = class_limit(regrouping.store), regrouping.time - regrouping.fitted_time
    if regrouping.members.class_count > 2 * limit:
        reset_classes(partition)
    if review:
        refine(partition, limit, period)
    regrouping.fitted_time = regrouping.time
    for attempt in range(40):
        _open(regrouping)
        _fit_boxes(regrouping)
        period = regrouping.window.end - regrouping.time
        if _bound_all(regrouping):
            loose = (
                review
                and regrouping.members.class_count < limit
                and total_gap(partition) * period > 2 * regrouping.allowance
            )
            if not (loose and attempt < 8 and refine(partition, limit, period)):
                return
        elif attempt < 39:
            refine(partition, MOST_CLASSES, period)
            regrouping.span = period / 2
    _report_pair(regrouping)


@inner
def _place(members: Members, placed: bool) -> None:
    """Put the sorted fish into their cells."""
    top, size, grouped, members.placed = members.store.top, members.size, members.group_count > 1, placed
    for first in range(0, members.group_count * GROUP_CELLS, GROUP_CELLS):
        for c in range(members.class_count):
            size[first + c] = 0 if grouped else members.sorted[c]
    for slot in range(top if grouped else 0):
        size[first_cell(members, slot) + members.label[slot]] += 1
    lay_out(members, False)
    for first in range(0, members.group_count * GROUP_CELLS, GROUP_CELLS):
        for c in range(members.class_count):
            size[first + c] = 0
    for slot in range(top):
        cell = first_cell(members, slot) + members.label[slot]
        members.slots[members.start[cell] + size[cell]] = slot
        if placed:
            members.place[slot] = size[cell]
        size[cell] += 1


@inner
def _regroup(regrouping: Regrouping) -> None:
    """In a small population, bounding costs more than sorting. There, if no rate reads the time, the boxes last for
    many windows, and only those that their fish have outgrown are bounded again."""
    store, window, members, model = regrouping.store, regrouping.window, regrouping.members, regrouping.model
    _learn(regrouping)
    compact(store)
    catch_up_all(regrouping.growth, regrouping.time)
    window.number, members.group_count = window.number + 1, model.grouping.group_count if model.grouping.by_group else 1
    while members.group_count > 1 + store.count // 4:
        members.group_count //= 2
    life = min(window.number // 2, _LONGEST_FIT)
    kept = (
        window.lasting
        and window.grouped
        and not (regrouping.wasteful_windows or window.stale & REBOUND or window.unbounded)
    )
    if kept and window.number - regrouping.fitted <= life and regrouping.span > 0.6 * regrouping.fitted_span:
        _open(regrouping)
        kept = _stretch_boxes(regrouping)
    else:
        kept = False
    if not kept:
        review = window.lasting or store.count > 1000 or window.number % 4 == 1
        _bound_afresh(regrouping, review or regrouping.wasteful_windows > 0)
    window.lasting = model.grouping.timeless and store.count < 2000
    window.unbounded, regrouping.classes.newborn_class = False, -1
    _place(members, model.grouping.moves_fish or has_clocks(regrouping.search))


@inner
def refresh(regrouping: Regrouping) -> None:
    """Redo what ``window.stale`` names. Private clocks need storage, which Python adds when they are first used."""
    search, window = regrouping.search, regrouping.window
    if window.stale & (REBOUND | REGROUP) == REBOUND and (
        not _bound_all(regrouping) or (has_clocks(search) and not regrouping.members.placed)
    ):
        window.stale |= REGROUP
    if window.stale & REGROUP:
        _regroup(regrouping)
    if window.stale & (REGROUP | REBOUND):
        weigh_all(regrouping.weights)
    stale, clocks, window.stale, window.grouped = window.stale, regrouping.clocks, 0, True
    if has_clocks(search) and regrouping.status == RUNNING:
        lapsed = not clocks_last(search) and stale & (REGROUP | REBOUND) != 0
        afresh = lapsed or stale & RESCHEDULE != 0 or not clocks.scheduled
        if clocks.has_heap:
            if afresh or stale & REGROUP:
                enlist_all(clocks, afresh)
            if clocks.gates.left:
                schedule_nearby(clocks)
        else:
            window.stale, window.grouped, regrouping.status = RESCHEDULE, False, NEEDS_ROOM
