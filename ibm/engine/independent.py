"""The loop for lives that do not depend on one another: follow each fish to the next stop, with no queue.

A fish carries its own stream and its next event, found ahead up to the horizon. A stop in between only leaves that
event waiting, so stops change neither the draws nor the path.

The rows are: those done; those waiting, up to ``settled``; and the newborn, which are followed first.
"""

import math

from ibm.compiler.layout import ARRIVALS, FISH
from ibm.engine.events.accounts import Accounts, count_event, count_plain_death
from ibm.engine.events.births import Births, append_brood, id_of, no_parent
from ibm.engine.events.current import CurrentEvent
from ibm.engine.events.effects import Effects, change_fish, decide, watch_progress
from ibm.engine.events.log import Log, is_full
from ibm.engine.growth.integrator import Integrator, catch_up
from ibm.engine.growth.reading import age_at, rounded, view
from ibm.engine.state.context import INSTANT, LOG_FULL, NEEDS_ROOM, PAUSED, RUNNING, Context, copy
from ibm.engine.state.model import BIRTH, CHANGED, DIES, KIND, NOTHING, OF_SELF, RESUMES, STAYS, UNSET
from ibm.engine.state.store import TYPICAL, Life, Store, life_at, row_of
from ibm.engine.timing.crossing import Crossing, first_turn, takes_effect, undo
from ibm.engine.timing.thinning import Search, next_event, next_in_life
from ibm.native.jit import inlined, inner
from ibm.native.primitives import BORN, STREAM, TIME, Floats, op_where, shift

_LITTER = 64  # a parent waits while this many of its young are followed, which keeps the stack short
_STRETCH = 1 / 16  # of the duration
_WAITS, _DONE, _DEAD = range(3)


class Lives(Context):
    """``cursor`` <= ``settled`` <= ``store.top``, and the store has no holes."""

    accounts: Accounts
    births: Births
    crossing: Crossing
    current: CurrentEvent
    effects: Effects
    integrator: Integrator
    log: Log
    search: Search
    store: Store

    cursor: int
    settled: int
    planned: int  # fish may have plans


@inlined
def _life(context: Context, row: Floats) -> Life:
    return life_at(shift(row, context.model.life_column))


@inlined
def _plan(lives: Lives, row: Floats, life: Life, owner: int, age: float, again: bool) -> None:
    """A path that has to be integrated is searched a stretch at a time, so that no stretch is integrated twice."""
    model, search = lives.model, lives.search
    search.span = life.window
    end = until = lives.horizon - row[BORN]
    if owner == FISH:
        if model.traits.count:
            catch_up(lives.integrator, row, age)
            until = min(end, age + _STRETCH * model.duration)
        pending = next_in_life(
            search, row, age, until, life.standard == TYPICAL and model.tabled != 0, again and not model.traits.count
        )
    else:
        pending = next_event(search, row, owner, age, end, False)
    if model.conditions[owner].count:
        pending = first_turn(lives.crossing, row, owner, age, pending, life.standard != 0)
    if pending == NOTHING and until < end:
        pending = KIND * RESUMES
    life.window, life.next_event = search.span, pending
    life.due = math.inf if pending == NOTHING else search.found_age


@inlined
def _apply_event(lives: Lives, row: Floats, life: Life, owner: int) -> int:
    store, current, accounts = lives.store, lives.current, lives.accounts
    number, age = life.next_event & (KIND - 1), life.due
    event, time = lives.model.events[number], min(row[BORN] + age, lives.horizon)
    if life.next_event >= KIND:
        age, time = rounded(age, time), rounded(time, time)
    current.fish[TIME] = time
    if event.reads_fish:
        view(lives.integrator, row, age, time, current.fish)
    if event.plain and life.next_event < KIND and owner == FISH and not lives.model.id_column:
        if event.kind != BIRTH:
            count_plain_death(accounts, number)
            return DIES
        if store.top + 2 <= store.capacity and store.count < store.ceiling:
            current.brood = 1
            count_event(accounts, number, STAYS, append_brood(lives.births, event.origin, time, 0.0), 0.0, 0.0)
            return STAYS
    stream = lives.world[STREAM]
    fate = decide(lives.effects, event)
    if lives.status != RUNNING:
        lives.world[STREAM] = stream
        return STAYS
    name = id_of(lives, row) if owner == FISH else no_parent()
    added = append_brood(lives.births, event.origin, time, name) if current.brood else 0
    count_event(accounts, number, fate, added, name, no_parent())
    lives.proposals += life.next_event >= KIND
    watch_progress(lives.effects, event, time)
    if fate == CHANGED:
        change_fish(current, event, OF_SELF, row, current.fish)
    return fate


@inlined
def _follow(lives: Lives, row: Floats, owner: int, stop: float) -> int:
    life, litter = _life(lives, row), lives.store.top + _LITTER
    lives.world[STREAM] = life.stream
    age, again, result = life.due, False, _WAITS  # with no plan, this is the age to plan from
    while True:
        if life.next_event == UNSET:
            _plan(lives, row, life, owner, age, again)
            again = True
        if _is_done(lives, row, stop):
            result = _DONE
            break
        if is_full(lives.log):
            lives.status = LOG_FULL
        if lives.status != RUNNING or lives.store.top >= litter or lives.budget < 0:
            break
        lives.budget -= 1
        age = life.due
        if takes_effect(lives.crossing, row, owner, age, life.next_event):
            fate = _apply_event(lives, row, life, owner)
            if fate == DIES:
                return _DEAD
            if lives.status == NEEDS_ROOM:
                undo(lives, row, owner, life.next_event)
                break
            again &= fate == STAYS
        life.next_event = UNSET
    life.stream = lives.world[STREAM]
    return result


@inner
def _follow_arrivals(lives: Lives, stop: float) -> None:
    _follow(lives, lives.store.population_rows, ARRIVALS, stop)


@inner
def restart_lives(lives: Lives, _: int, __: float) -> None:
    """Drop every plan: they reached only to the horizon. Hazards have no memory, so nothing is lost."""
    store = lives.store
    for slot in range(-1, store.top if lives.time > 0 or lives.planned else 0):  # founders start without a plan
        row = row_of(store, slot) if slot >= 0 else store.population_rows
        life = _life(lives, row)
        life.due, life.next_event = age_at(row, lives.time), UNSET
    lives.cursor, lives.settled, lives.planned = 0, 0, True  # taken from the end, the dead leave no hole to fill


@inner
def follow_lives(lives: Lives, _: int, stop: float) -> None:
    store = lives.store
    width = lives.model.width
    while lives.status == RUNNING:
        if lives.budget < 0:
            lives.status = PAUSED
            return
        lives.budget -= 1
        slot = store.top - 1
        if store.top == lives.settled:
            slot = lives.cursor
            while slot < store.top and _is_done(lives, row_of(store, slot), stop):
                slot += 1
            lives.cursor = slot
            if slot == store.top:
                if _is_done(lives, store.population_rows, stop):
                    lives.cursor = 0
                    return
                _follow_arrivals(lives, stop)
                continue
        row = row_of(store, slot)
        result = _follow(lives, row, FISH, stop)
        if result == _DEAD:
            if slot < lives.settled:
                lives.settled -= 1
                copy(row_of(store, lives.settled), row, width)
                slot = lives.settled
            store.top -= 1
            if slot < store.top:
                copy(row_of(store, store.top), row_of(store, slot), width)
        elif result == _DONE and slot >= lives.settled:
            first = row_of(store, lives.settled)
            for j in range(width):
                row[j], first[j] = first[j], row[j]
            lives.settled += 1


@inlined
def _is_done(context: Context, row: Floats, stop: float) -> bool:
    """The instant of a stop holds the turns that tie with it, and no risk. A hazard that is infinite at birth can have
    much of its own there, which a restart would otherwise repeat."""
    life = _life(context, row)
    edge = op_where(life.next_event >= KIND, 1 + INSTANT, 1 - INSTANT)
    return life.next_event != UNSET and row[BORN] + life.due > stop * edge
