"""The loop for fish that interact. One clock picks a class, a fish and, for a pair event, a partner; the event is
accepted with the probability of its rate over its bound. The cost of an event does not grow with the population."""

import math

import numpy as np

from ibm.compiler.jit import inlined, inner
from ibm.compiler.layout import FISH, PAIR_RATES, SOURCE, WEATHER
from ibm.compiler.primitives import AGE, BORN, STREAM, TIME, bits_of
from ibm.compiler.program import NONE
from ibm.compiler.sampling import exponential

from .appointments import book, book_population, cancel, first_appointment, has_clocks, owner_row
from .births import id_of, make_fish, next_id, no_parent, pick_mate
from .classes import admit, join, leave, pair_ends, solo_ends
from .crossing import takes_effect, undo
from .effects import change_environment, change_fish, count_event, decide, swap_streams, watch_progress
from .reading import anchor_all, view
from .state import (
    BAD_RATE,
    BANDED,
    BIRTH,
    CHANGED,
    CLOSE,
    DIES,
    GEAR,
    HALTED,
    KEPT,
    KIND,
    LOG_FULL,
    NEEDS_ROOM,
    OF_OTHER,
    OF_SELF,
    PAUSED,
    REBOUND,
    REGROUP,
    RELEASED,
    RESCHEDULE,
    RUNNING,
    SOURCE_CLOCK,
    STAYS,
    TOO_MANY,
    WEATHER_CLOCK,
    Event,
    Lane,
    copy,
    fail,
    row_of,
    value,
)
from .survey import (
    hold_undefined,
    move_environment,
    publish_tracked,
    refresh_totals,
    store_environment,
    take_survey,
    track,
)
from .thinning import pick, within
from .weights import next_proposal
from .windows import refresh


@inner
def _cross_levels(lane: Lane) -> None:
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
def _react(lane: Lane) -> None:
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
    slot = np.int64(lane.free[holes - 1]) if holes else lane.top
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
def _happen(lane: Lane, number: int, slot: int, c: int, index: int, second: int) -> int:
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
        _react(lane)
    if lane.count > model.max_fish:
        fail(lane, TOO_MANY, event.origin.count_formula, float(lane.count), lane.me)
    return fate


@inlined
def _see(lane: Lane, slot: int, second: int) -> None:
    row = row_of(lane, slot)
    view(lane, row, lane.time - row[BORN], lane.time, lane.me)
    if second >= 0:
        row = row_of(lane, second)
        view(lane, row, lane.time - row[BORN], lane.time, lane.other)


@inlined
def _plain_death(lane: Lane, number: int, slot: int, c: int, index: int) -> None:
    lane.outcome = KEPT if lane.model.events[number].kind == GEAR else RELEASED
    count_event(lane, number, DIES, 0, 0.0, 0.0)
    _exit(lane, slot, c, index)
    _vacate(lane, slot)


@inlined
def _plain_birth(lane: Lane, number: int, slot: int) -> None:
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


@inlined
def _propose(lane: Lane) -> bool:
    """Whether the next proposal is accepted. The common events that need no more than counting take a short cut."""
    model, proposal = lane.model, next_proposal(lane)
    c, index, d, level, second = proposal.c, proposal.index, proposal.d, proposal.level, -1
    lane.taken += 1
    if index >= lane.size[c]:
        return False
    ends, first, count = solo_ends(lane, c), 0, model.solo_count
    if d >= 0:
        if proposal.place >= lane.size[d] or (d == c and proposal.place == index) or model.pair_count == 0:
            return False
        ends, first, count = pair_ends(lane, c, d), model.first[PAIR_RATES], model.pair_count
        second = np.int64(lane.members[lane.start[d] + proposal.place])
    e, level = pick(ends, 0, count, level)
    low, high, number = ends[2 * e], ends[2 * e + 1], first + e
    slot, event = np.int64(lane.members[lane.start[c] + index]), model.events[number]
    if level >= low or event.reads_fish:
        _see(lane, slot, second if level >= low or not event.plain or event.kind == BIRTH else -1)
    if level >= low:
        if level >= high:
            return False
        lane.evaluations += 1
        rate = value(lane, number, lane.me, lane.other)
        if not within(rate, low, high):
            fail(lane, BAD_RATE, event.timing_formula, rate, lane.me)
        if not level < rate or lane.status != RUNNING:
            lane.tallies[number].missed += 1
            return False
    if event.plain and event.kind != BIRTH:
        _plain_death(lane, number, slot, c, index)
    elif event.plain and lane.top + 2 <= lane.capacity and lane.count < model.max_fish:
        _plain_birth(lane, number, slot)
    else:
        _happen(lane, number, slot, c, index, second)
        if lane.status == NEEDS_ROOM:
            lane.taken, lane.evaluations = lane.taken - 1, lane.evaluations - (level >= low)
        return True
    if model.reactive:
        _react(lane)
    return True


@inner
def _keep_appointment(lane: Lane) -> None:
    slot = int(lane.heap[0])
    booking, row = lane.appointments[slot], row_of(lane, slot)
    age, happening, number, fate = booking.age, booking.happening, booking.happening & (KIND - 1), STAYS
    if takes_effect(lane, row, FISH, age, happening):
        view(lane, row, age, lane.time, lane.me)
        rate = value(lane, number, lane.me, lane.me) if happening < KIND else math.inf
        if happening < KIND and not within(rate, 0.0, math.inf if lane.stale else booking.bound):
            fail(lane, BAD_RATE, lane.model.events[number].timing_formula, rate, lane.me)
        elif happening >= KIND or booking.level < rate:
            fate = _happen(lane, number, slot, int(lane.label[slot]), int(lane.place[slot]), -1)
        if lane.status == NEEDS_ROOM:
            undo(lane, row, happening)
            return
        lane.proposals += 1
    if fate == STAYS and lane.status == RUNNING:
        cancel(lane, slot)
        book(lane, slot, age)


@inner
def _keep_population_clock(lane: Lane, owner: int) -> None:
    clock, row = lane.clocks[owner - SOURCE], owner_row(lane, owner)
    age, happening = clock.age, clock.happening
    if takes_effect(lane, row, owner, age, happening):
        if owner == WEATHER:
            swap_streams(lane)
        _happen(lane, happening & (KIND - 1), -1, 0, 0, -1)
        if owner == WEATHER:
            swap_streams(lane)
        if lane.status == NEEDS_ROOM:
            undo(lane, row, happening)
            return
        lane.proposals += happening >= KIND
        if lane.model.reactive:
            _react(lane)
    book_population(lane, owner, age)


@inner
def restart_coupled(lane: Lane, _: int, __: float) -> None:
    model = lane.model
    take_survey(lane, model.tracked, lane.tracked, lane.world, lane.time, False)
    copy(lane.now, lane.last_shared, model.shared_count)
    lane.stale, lane.heap_size, lane.grouped, lane.booked = REGROUP, 0, False, False
    book_population(lane, SOURCE, lane.time)
    book_population(lane, WEATHER, lane.time)
    _cross_levels(lane)


@inlined
def _run_proposals(lane: Lane, stop: float) -> None:
    """Work through the proposals that come before a time, for as long as nothing else needs attention."""
    world, quiet = lane.world, not (lane.model.reactive or has_clocks(lane) or lane.model.logged)
    while lane.due < stop:
        lane.time = lane.me[TIME] = lane.due
        if not _propose(lane):
            lane.rejections += 1
            if lane.rejections > lane.allowance:
                lane.stale |= REGROUP
        if lane.status == NEEDS_ROOM:
            return
        lane.proposals, lane.budget = lane.proposals + 1, lane.budget - 1
        if lane.count <= lane.next_level:
            _cross_levels(lane)
            quiet = False
        lane.due = lane.time + exponential(world) / lane.total
        if not quiet or lane.stale | lane.status or lane.budget < 0:
            return


@inner
def follow_coupled(lane: Lane, _: int, stop: float) -> None:
    """The next proposal's time is kept in ``lane.due``, so a stop draws nothing."""
    late = stop * (1 + CLOSE)
    while lane.status == RUNNING:
        lane.budget -= 1
        if lane.budget < 0 or (lane.model.logged and lane.log_count == lane.log_capacity):
            lane.status = PAUSED if lane.budget < 0 else LOG_FULL
            return
        appointed, owner = first_appointment(lane)
        if lane.stale and (appointed > lane.time or not lane.grouped):
            refresh(lane)  # not before: all that an instant has set off happens, whatever the first of it changes
        elif lane.due < min(appointed, lane.window_end) and not lane.stale:
            if lane.due >= late:
                return
            _run_proposals(lane, min(appointed, lane.window_end, late))
            continue
        elif appointed <= lane.window_end:
            if appointed > late:
                return
            lane.time = appointed
            if owner == FISH:
                _keep_appointment(lane)
            else:
                _keep_population_clock(lane, owner)
        elif lane.window_end >= min(lane.horizon, stop):
            return
        else:
            lane.time, lane.stale = lane.window_end, REGROUP
            continue
        if lane.status == RUNNING:
            if lane.count <= lane.next_level:
                _cross_levels(lane)
            lane.due = lane.time + exponential(lane.world) / lane.total
