"""The loop for fish that interact. One clock picks a class, a fish and, for a pair event, a partner; the event is
accepted with the probability of its rate over its bound. The cost of an event does not grow with the population."""

import math

from ibm.compiler.layout import ARRIVALS, FISH, PAIR_RATES, UPDATES
from ibm.engine.events.current import CurrentEvent
from ibm.engine.events.log import Log, is_full
from ibm.engine.events.totals import Totals, add_up
from ibm.engine.growth.integrator import Integrator
from ibm.engine.growth.reading import view
from ibm.engine.state.context import (
    BAD_RATE,
    CLOSE,
    LOG_FULL,
    NEEDS_ROOM,
    PAUSED,
    RUNNING,
    Context,
    copy,
    fail,
    swap_streams,
    value,
)
from ibm.engine.state.model import BIRTH, KIND, REGROUP, STAYS
from ibm.engine.state.store import Store, row_of
from ibm.engine.timing.crossing import takes_effect, undo
from ibm.engine.timing.thinning import Search, pick, within
from ibm.native.jit import inlined, inner
from ibm.native.primitives import BORN, TIME
from ibm.native.sampling import exponential
from ibm.native.structs import as_int

from .changes import Changes, apply_event, plain_birth, plain_death, react
from .classes import Classes, pair_ends, solo_ends
from .clocks import Clocks, cancel, first_scheduled, has_clocks, owner_row, schedule, schedule_population
from .levels import Levels, cross_levels
from .members import Members
from .regrouping import Regrouping, refresh
from .weights import Weights, next_proposal
from .window import Window


class CoupledLoop(Context):
    """``due`` holds as long as the weights do."""

    changes: Changes
    classes: Classes
    clocks: Clocks
    current: CurrentEvent
    integrator: Integrator
    levels: Levels
    log: Log
    members: Members
    regrouping: Regrouping
    search: Search
    store: Store
    totals: Totals
    weights: Weights
    window: Window

    due: float  # the time of the next proposal


@inlined
def _see(loop: CoupledLoop, slot: int, second: int) -> None:
    row = row_of(loop.store, slot)
    view(loop.integrator, row, loop.time - row[BORN], loop.time, loop.current.fish)
    if second >= 0:
        row = row_of(loop.store, second)
        view(loop.integrator, row, loop.time - row[BORN], loop.time, loop.current.other)


@inlined
def _propose(loop: CoupledLoop) -> bool:
    """Whether the next proposal is accepted. The common events that need no more than counting take a short cut."""
    store, current, members, weights = loop.store, loop.current, loop.members, loop.weights
    regrouping, changes = loop.regrouping, loop.changes
    model, proposal = loop.model, next_proposal(weights)
    c, index, d, level, second = proposal.c, proposal.index, proposal.d, proposal.level, -1
    weights.taken += 1
    if index >= members.size[c]:
        return False
    ends, first, count = solo_ends(loop.classes, c), 0, model.solo_count
    if d >= 0:
        if proposal.place >= members.size[d] or (d == c and proposal.place == index) or model.pair_count == 0:
            return False
        ends, first, count = pair_ends(loop.classes, c, d), model.first[PAIR_RATES], model.pair_count
        second = as_int(members.slots[members.start[d] + proposal.place])
    e, level = pick(ends, 0, count, level)
    low, high, number = ends[2 * e], ends[2 * e + 1], first + e
    slot, event = as_int(members.slots[members.start[c] + index]), model.events[number]
    if level >= low or event.reads_fish:
        _see(loop, slot, second if level >= low or not event.plain or event.kind == BIRTH else -1)
    if level >= low:
        if level >= high:
            return False
        regrouping.evaluations += 1
        rate = value(loop, number, current.fish, current.other)
        if not within(rate, low, high):
            fail(loop, BAD_RATE, event.timing_formula, rate, current.fish)
        if not level < rate or loop.status != RUNNING:
            regrouping.missed[number] += 1
            return False
    if event.plain and event.kind != BIRTH:
        plain_death(changes, number, slot, c, index)
    elif event.plain and store.top + 2 <= store.capacity and store.count < model.max_fish:
        plain_birth(changes, number, slot)
    else:
        apply_event(changes, number, slot, c, index, second)
        if loop.status == NEEDS_ROOM:
            weights.taken -= 1
            regrouping.evaluations -= level >= low
        return True
    if model.shared.reactive:
        react(changes)
    return True


@inner
def _fire_fish_clock(loop: CoupledLoop) -> None:
    current, clocks = loop.current, loop.clocks
    slot = int(clocks.heap[0])
    clock, row = clocks.of_fish[slot], row_of(loop.store, slot)
    age, pending, number, fate = clock.age, clock.event, clock.event & (KIND - 1), STAYS
    if takes_effect(loop.search, row, FISH, age, pending):
        view(loop.integrator, row, age, loop.time, current.fish)
        rate = value(loop, number, current.fish, current.fish) if pending < KIND else math.inf
        if pending < KIND and not within(rate, 0.0, math.inf if loop.window.stale else clock.bound):
            fail(loop, BAD_RATE, loop.model.events[number].timing_formula, rate, current.fish)
        elif pending >= KIND or clock.level < rate:
            fate = apply_event(
                loop.changes, number, slot, int(loop.members.label[slot]), int(loop.members.place[slot]), -1
            )
        if loop.status == NEEDS_ROOM:
            undo(loop, row, pending)
            return
        loop.proposals += 1
    if fate == STAYS and loop.status == RUNNING:
        cancel(clocks, slot)
        schedule(clocks, slot, age)


@inner
def _fire_population_clock(loop: CoupledLoop, owner: int) -> None:
    clock, row = loop.clocks.of_population[owner - ARRIVALS], owner_row(loop.store, owner)
    age, pending = clock.age, clock.event
    if takes_effect(loop.search, row, owner, age, pending):
        if owner == UPDATES:
            swap_streams(loop)
        apply_event(loop.changes, pending & (KIND - 1), -1, 0, 0, -1)
        if owner == UPDATES:
            swap_streams(loop)
        if loop.status == NEEDS_ROOM:
            undo(loop, row, pending)
            return
        loop.proposals += pending >= KIND
        if loop.model.shared.reactive:
            react(loop.changes)
    schedule_population(loop.clocks, owner, age)


@inner
def restart_coupled(loop: CoupledLoop, _: int, __: float) -> None:
    clocks = loop.clocks
    model = loop.model
    add_up(loop.totals, model.tracked, loop.totals.tracked, loop.world, loop.time, False)
    copy(loop.now, loop.changes.last_shared, model.shared.count)
    loop.window.stale, clocks.heap_size, loop.window.grouped, clocks.scheduled = REGROUP, 0, False, False
    schedule_population(clocks, ARRIVALS, loop.time)
    schedule_population(clocks, UPDATES, loop.time)
    cross_levels(loop.levels)


@inlined
def _run_proposals(loop: CoupledLoop, stop: float) -> None:
    """Work through the proposals that come before a time, for as long as nothing else needs attention."""
    regrouping = loop.regrouping
    world, quiet = loop.world, not (loop.model.shared.reactive or has_clocks(loop.search) or loop.model.logged)
    while loop.due < stop:
        loop.time = loop.current.fish[TIME] = loop.due
        if not _propose(loop):
            regrouping.rejections += 1
            if regrouping.rejections > regrouping.allowance:
                loop.window.stale |= REGROUP
        if loop.status == NEEDS_ROOM:
            return
        loop.proposals, loop.budget = loop.proposals + 1, loop.budget - 1
        if loop.store.count <= loop.levels.next:
            cross_levels(loop.levels)
            quiet = False
        loop.due = loop.time + exponential(world) / loop.weights.total
        if not quiet or loop.window.stale | loop.status or loop.budget < 0:
            return


@inner
def follow_coupled(loop: CoupledLoop, _: int, stop: float) -> None:
    """The next proposal's time is kept in ``loop.due``, so a stop draws nothing."""
    window = loop.window
    late = stop * (1 + CLOSE)
    while loop.status == RUNNING:
        loop.budget -= 1
        if loop.budget < 0 or is_full(loop.log):
            loop.status = PAUSED if loop.budget < 0 else LOG_FULL
            return
        scheduled, owner = first_scheduled(loop.clocks)
        if window.stale and (scheduled > loop.time or not window.grouped):
            # Not before: all that an instant has set off happens, whatever the first of it changes.
            refresh(loop.regrouping)
        elif loop.due < min(scheduled, window.end) and not window.stale:
            if loop.due >= late:
                return
            _run_proposals(loop, min(scheduled, window.end, late))
            continue
        elif scheduled <= window.end:
            if scheduled > late:
                return
            loop.time = scheduled
            if owner == FISH:
                _fire_fish_clock(loop)
            else:
                _fire_population_clock(loop, owner)
        elif window.end >= min(loop.horizon, stop):
            return
        else:
            loop.time, window.stale = window.end, REGROUP
            continue
        if loop.status == RUNNING:
            if loop.store.count <= loop.levels.next:
                cross_levels(loop.levels)
            loop.due = loop.time + exponential(loop.world) / loop.weights.total
