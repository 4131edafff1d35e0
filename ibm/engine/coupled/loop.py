"""The loop for fish that interact. One clock picks a class, a fish and, for a pair event, a partner; the event is
accepted with the probability of its rate over its bound. The cost of an event does not grow with the population."""

from ibm.compiler.layout import FISH, PAIR_RATES
from ibm.engine.events.current import CurrentEvent
from ibm.engine.events.holds import Holds
from ibm.engine.events.log import Log, is_full
from ibm.engine.growth.integrator import Integrator
from ibm.engine.growth.reading import view
from ibm.engine.state.context import BAD_RATE, INSTANT, LOG_FULL, NEEDS_ROOM, PAUSED, RUNNING, Context, fail, value
from ibm.engine.state.model import BIRTH, REGROUP
from ibm.engine.state.store import Store, row_of
from ibm.engine.timing.thinning import Search, pick, within
from ibm.native.jit import inlined, inner
from ibm.native.primitives import BORN, TIME, shift
from ibm.native.sampling import exponential
from ibm.native.structs import as_int
from ibm.spec.ties import TIE

from .changes import Changes, apply_event, plain_birth, plain_death, prepare, react, start_afresh
from .classes import Classes, pair_ends, solo_ends
from .clocks import Clocks, ScheduledEvent, first_scheduled, gather, has_clocks, stand_by
from .instants import Instants, fire_due, fire_population_clock, take_due
from .levels import Levels, cross_levels
from .members import Members
from .regrouping import Regrouping, refresh
from .stepping import Stepping, end_hold, turn_step
from .tracking import Tracking, track_afresh
from .weights import Weights, next_proposal
from .window import Window


class CoupledLoop(Context):
    """``due`` holds as long as the weights do."""

    changes: Changes
    classes: Classes
    clocks: Clocks
    current: CurrentEvent
    holds: Holds
    instants: Instants
    integrator: Integrator
    levels: Levels
    log: Log
    members: Members
    regrouping: Regrouping
    search: Search
    stepping: Stepping
    store: Store
    tracking: Tracking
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
def _have_one_key(store: Store, slot: int, second: int) -> bool:
    column = store.model.grouping.key_column
    key = row_of(store, slot)[column]
    return abs(key - row_of(store, second)[column]) <= TIE * abs(key)


@inlined
def _propose(loop: CoupledLoop) -> bool:
    """Whether the next proposal is accepted. The common events that need no more than counting take a short cut."""
    store, current, members, weights = loop.store, loop.current, loop.members, loop.weights
    regrouping, changes = loop.regrouping, loop.changes
    model, proposal = loop.model, next_proposal(weights)
    c, index, d, level, second = proposal.c, proposal.index, proposal.d, proposal.level, -1
    weights.taken += 1
    size, start = shift(members.size, proposal.first), shift(members.start, proposal.first)
    if index >= size[c]:
        return False
    ends, first, count = solo_ends(loop.classes, c), 0, model.solo_count
    if d >= 0:
        if proposal.place >= size[d] or (d == c and proposal.place == index) or model.pair_count == 0:
            return False
        ends, first, count = pair_ends(loop.classes, c, d), model.first[PAIR_RATES], model.pair_count
        second = as_int(members.slots[start[d] + proposal.place])
    e, level = pick(ends, 0, count, level)
    low, high, number = ends[2 * e], ends[2 * e + 1], first + e
    slot, event = as_int(members.slots[start[c] + index]), model.events[number]
    if d >= 0 and model.grouping.pairs_in_group and not _have_one_key(store, slot, second):
        return False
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
        prepare(changes, event)
        apply_event(changes, number, slot, c, index, second)
        if loop.status == NEEDS_ROOM:
            weights.taken -= 1
            regrouping.evaluations -= level >= low
    if model.shared.reactive and loop.status == RUNNING:
        react(changes)
    return True


@inner
def restart_coupled(loop: CoupledLoop, _: int, __: float) -> None:
    if loop.model.stepped:
        loop.stepping.limit = loop.horizon
        end_hold(loop.stepping, 0, loop.time)
    track_afresh(loop.tracking)
    start_afresh(loop.changes)
    if loop.model.stepped and not loop.model.conditions_column:
        stand_by(loop.clocks)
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


@inlined
def _fire(loop: CoupledLoop, clock: ScheduledEvent, owner: int) -> None:
    holds = loop.holds
    if clock.order and clock.time > loop.time:
        loop.time = clock.time
        gather(loop.clocks)
        return
    loop.time = clock.time
    if clock.order and loop.model.conditions[owner].reads_held and holds.is_open and loop.time > holds.start:
        holds.cut = True  # a condition turns on true values only
    elif owner == FISH:
        take_due(loop.instants)
    else:
        fire_population_clock(loop.instants, owner)


@inner
def follow_coupled(loop: CoupledLoop, _: int, stop: float) -> None:
    """The next proposal's time is kept in ``loop.due``, so a stop draws nothing."""
    window, late = loop.window, stop * (1 + INSTANT)
    while loop.status == RUNNING:
        loop.budget -= 1
        if loop.budget < 0 or is_full(loop.log):
            loop.status = PAUSED if loop.budget < 0 else LOG_FULL
            return
        clock, owner = first_scheduled(loop.clocks)
        # What is due at a rate comes first: a hazard that is infinite at birth can have much of its risk due now.
        waits = window.grouped and clock.time <= loop.time and clock.order == 0
        if loop.instants.count:
            fire_due(loop.instants)
            if loop.instants.count:
                continue
        elif loop.holds.cut and not waits:
            turn_step(loop.stepping, stop)
        elif window.stale and not waits:
            refresh(loop.regrouping)
        elif loop.due < min(clock.time, window.end) and not window.stale:
            if loop.due >= late:
                return
            _run_proposals(loop, min(clock.time, window.end, late))
            continue
        elif clock.time <= window.end:
            if clock.time > (late if clock.order else max(stop, loop.time)):
                return
            _fire(loop, clock, owner)
        elif window.end < min(loop.horizon, stop):
            loop.time, window.stale = window.end, REGROUP
            continue
        elif not loop.model.stepped or window.end < loop.horizon or loop.horizon > late:
            return
        else:
            loop.time = loop.horizon
            if not turn_step(loop.stepping, stop):
                return
        if loop.status == RUNNING:
            if loop.store.count <= loop.levels.next and not loop.instants.count:
                cross_levels(loop.levels)
            loop.due = loop.time + exponential(loop.world) / loop.weights.total
