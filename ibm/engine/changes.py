"""Carry out an event in the coupled loop, keeping the classes, the clocks and the totals in step."""

import math

from ibm.compiler.jit import inlined, inner
from ibm.compiler.layout import SOURCE, WEATHER
from ibm.compiler.primitives import AGE, BORN, STREAM, TIME, bits_of
from ibm.compiler.program import NONE

from .appointments import book, book_population, cancel, has_clocks
from .births import id_of, make_fish, next_id, no_parent, pick_mate
from .blueprint import Event
from .classes import admit, join, leave
from .effects import change_environment, change_fish, count_event, count_plain_death, decide, watch_progress
from .reading import anchor_all
from .state import (
    BANDED,
    CHANGED,
    DIES,
    HALTED,
    OF_OTHER,
    OF_SELF,
    REBOUND,
    REGROUP,
    RESCHEDULE,
    RUNNING,
    SOURCE_CLOCK,
    STAYS,
    TOO_MANY,
    WEATHER_CLOCK,
    Lane,
    fail,
    row_of,
)
from .structs import as_int
from .survey import (
    hold_undefined,
    move_environment,
    publish_tracked,
    refresh_totals,
    store_environment,
    track,
)


@inner
def cross_levels(lane: Lane) -> None:
    """Note when abundance first falls to each level. A new seed there starts a new future from the same past."""
    model = lane.model
    while lane.count <= lane.next_level:
        level = lane.levels_crossed
        lane.crossings[level], lane.levels_crossed = lane.time, level + 1
        lane.next_level = model.levels[level + 1] if level + 1 < model.level_count else -1.0
        if bits_of(lane.reseeds[2 * level]):
            lane.world[STREAM], lane.weather = lane.reseeds[2 * level], lane.reseeds[2 * level + 1]
            lane.stale |= REGROUP
            book_population(lane, SOURCE, lane.time)
            book_population(lane, WEATHER, lane.time)
    if model.halts and lane.levels_crossed == model.level_count and lane.status == RUNNING:
        lane.status = HALTED


@inner
def react(lane: Lane) -> None:
    """After an event, bring the shared values up to date, and mark what read the old ones."""
    model, affected = lane.model, 0
    publish_tracked(lane)
    for k in range(model.shared_count):
        if model.listeners[k] and bits_of(lane.now[k]) != bits_of(lane.last_shared[k]):
            lane.last_shared[k] = lane.now[k]
            affected |= model.listeners[k]
            if model.listeners[k] & BANDED and not lane.band[2 * k] <= lane.now[k] <= lane.band[2 * k + 1]:
                affected |= REBOUND
    lane.stale |= affected & (REBOUND | RESCHEDULE)
    if affected & SOURCE_CLOCK:
        book_population(lane, SOURCE, lane.time)
    if affected & WEATHER_CLOCK:
        book_population(lane, WEATHER, lane.time)


@inlined
def _new_slot(lane: Lane) -> int:
    holes = lane.top - lane.count
    slot = as_int(lane.free[holes - 1]) if holes else lane.top
    lane.top, lane.count = lane.top + (holes == 0), lane.count + 1
    return slot


@inlined
def _vacate(lane: Lane, slot: int) -> None:
    """For a fish that is no longer counted."""
    row_of(lane, slot)[BORN] = math.nan
    lane.free[lane.top - lane.count - 1] = slot


@inlined
def _enter(lane: Lane, slot: int, age: float, alike: bool) -> None:
    """Of newborn that are alike, the first in a window goes furthest, so its box holds all the later ones."""
    if lane.model.tracked.pass_count:
        track(lane, row_of(lane, slot), 1.0)
    if lane.unpaired:
        lane.stale, lane.unbounded, lane.unpaired = lane.stale | REGROUP, True, False
    if alike and lane.nursery >= 0:
        admit(lane, lane.nursery, slot)
    else:
        c = join(lane, slot)
        lane.nursery = c if alike else lane.nursery
    if has_clocks(lane):
        book(lane, slot, age)


@inlined
def _exit(lane: Lane, slot: int, c: int, index: int) -> None:
    if lane.model.tracked.pass_count:
        track(lane, row_of(lane, slot), -1.0)
    leave(lane, c, index)
    if has_clocks(lane):
        cancel(lane, slot)


@inner
def _change(lane: Lane, event: Event, whose: int, slot: int) -> None:
    seen = lane.me if whose == OF_SELF else lane.other
    _exit(lane, slot, int(lane.label[slot]), int(lane.place[slot]))
    change_fish(lane, event, whose, row_of(lane, slot), seen)
    _enter(lane, slot, seen[AGE], False)


@inner
def _prepare(lane: Lane, event: Event) -> None:
    if event.reads_environment:
        move_environment(lane, lane.time, lane.now)
    if event.reads_totals:
        refresh_totals(lane, lane.time)


@inner
def _alter_environment(lane: Lane, event: Event) -> None:
    if event.redirects:
        anchor_all(lane, lane.time)
        lane.stale |= REGROUP
    change_environment(lane, event)
    lane.recount |= event.owner == WEATHER and lane.model.sums_read_environment
    store_environment(lane, lane.time)


@inner
def happen(lane: Lane, number: int, slot: int, c: int, index: int, second: int) -> int:
    """Carry out an event; return the fate of its fish. That is in ``lane.me`` already, if the event reads it."""
    model, event = lane.model, lane.model.events[number]
    lane.me[TIME], stream = lane.time, lane.world[STREAM]
    if event.reads_environment | event.reads_totals:
        _prepare(lane, event)
    if event.mate != NONE:
        second = pick_mate(lane, event, slot, lane.top, lane.time)
        if second < 0:
            return STAYS
    fate = decide(lane, event)
    if lane.status != RUNNING:
        lane.world[STREAM] = stream  # the event is drawn again once there is room
        return STAYS
    name = partner = no_parent()
    if model.id_column and slot >= 0:
        name, partner = id_of(lane, row_of(lane, slot)), id_of(lane, row_of(lane, second)) if second >= 0 else partner
    for i in range(lane.brood):
        child = _new_slot(lane)
        make_fish(lane, event.origin, row_of(lane, child), i, lane.time, next_id(lane), name)
        if lane.status != RUNNING:
            return STAYS
        _enter(lane, child, lane.time - row_of(lane, child)[BORN], event.origin.alike != 0)
    if model.stepped and 0 < lane.brood == lane.count and hold_undefined(lane):
        lane.stale, lane.unbounded = lane.stale | REGROUP, True
    count_event(lane, number, fate, lane.brood, name, partner)
    watch_progress(lane, event, lane.time)
    if fate == DIES:
        _exit(lane, slot, c, index)
        _vacate(lane, slot)
    elif fate == CHANGED:
        _change(lane, event, OF_SELF, slot)
    if event.changes_other:
        _change(lane, event, OF_OTHER, second)
    if event.changes_environment:
        _alter_environment(lane, event)
    if model.reactive and slot >= 0:
        react(lane)
    if lane.count > model.max_fish:
        fail(lane, TOO_MANY, event.origin.count_formula, float(lane.count), lane.me)
    return fate


@inlined
def plain_death(lane: Lane, number: int, slot: int, c: int, index: int) -> None:
    count_plain_death(lane, number)
    _exit(lane, slot, c, index)
    _vacate(lane, slot)


@inlined
def plain_birth(lane: Lane, number: int, slot: int) -> None:
    origin, child = lane.model.events[number].origin, _new_slot(lane)
    make_fish(
        lane,
        origin,
        row_of(lane, child),
        0,
        lane.time,
        next_id(lane),
        id_of(lane, row_of(lane, slot)) if lane.model.id_column else 0.0,
    )
    count_event(lane, number, STAYS, 1, 0.0, 0.0)
    if lane.status == RUNNING:
        _enter(lane, child, 0.0, origin.alike != 0)
