"""The loop for fish that interact. One clock picks a class, a fish and, for a pair event, a partner; the event is
accepted with the probability of its rate over its bound. The cost of an event does not grow with the population."""

import math

from ibm.compiler.jit import inlined, inner
from ibm.compiler.layout import FISH, PAIR_RATES, SOURCE, WEATHER
from ibm.compiler.primitives import BORN, TIME
from ibm.compiler.sampling import exponential

from .appointments import book, book_population, cancel, first_appointment, has_clocks, owner_row
from .changes import cross_levels, happen, plain_birth, plain_death, react
from .classes import pair_ends, solo_ends
from .crossing import takes_effect, undo
from .effects import swap_streams
from .reading import view
from .state import (
    BAD_RATE,
    BIRTH,
    CLOSE,
    KIND,
    LOG_FULL,
    NEEDS_ROOM,
    PAUSED,
    REGROUP,
    RUNNING,
    STAYS,
    Lane,
    copy,
    fail,
    row_of,
    value,
)
from .structs import as_int
from .survey import (
    take_survey,
)
from .thinning import pick, within
from .weights import next_proposal
from .windows import refresh


@inlined
def _see(lane: Lane, slot: int, second: int) -> None:
    row = row_of(lane, slot)
    view(lane, row, lane.time - row[BORN], lane.time, lane.me)
    if second >= 0:
        row = row_of(lane, second)
        view(lane, row, lane.time - row[BORN], lane.time, lane.other)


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
        second = as_int(lane.members[lane.start[d] + proposal.place])
    e, level = pick(ends, 0, count, level)
    low, high, number = ends[2 * e], ends[2 * e + 1], first + e
    slot, event = as_int(lane.members[lane.start[c] + index]), model.events[number]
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
        plain_death(lane, number, slot, c, index)
    elif event.plain and lane.top + 2 <= lane.capacity and lane.count < model.max_fish:
        plain_birth(lane, number, slot)
    else:
        happen(lane, number, slot, c, index, second)
        if lane.status == NEEDS_ROOM:
            lane.taken, lane.evaluations = lane.taken - 1, lane.evaluations - (level >= low)
        return True
    if model.reactive:
        react(lane)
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
            fate = happen(lane, number, slot, int(lane.label[slot]), int(lane.place[slot]), -1)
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
        happen(lane, happening & (KIND - 1), -1, 0, 0, -1)
        if owner == WEATHER:
            swap_streams(lane)
        if lane.status == NEEDS_ROOM:
            undo(lane, row, happening)
            return
        lane.proposals += happening >= KIND
        if lane.model.reactive:
            react(lane)
    book_population(lane, owner, age)


@inner
def restart_coupled(lane: Lane, _: int, __: float) -> None:
    model = lane.model
    take_survey(lane, model.tracked, lane.tracked, lane.world, lane.time, False)
    copy(lane.now, lane.last_shared, model.shared_count)
    lane.stale, lane.heap_size, lane.grouped, lane.booked = REGROUP, 0, False, False
    book_population(lane, SOURCE, lane.time)
    book_population(lane, WEATHER, lane.time)
    cross_levels(lane)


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
            cross_levels(lane)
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
                cross_levels(lane)
            lane.due = lane.time + exponential(lane.world) / lane.total
