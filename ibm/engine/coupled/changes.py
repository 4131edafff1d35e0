"""Carry out an event in the coupled loop, keeping the classes, the clocks and the totals in step."""

import math

from ibm.compiler.layout import ARRIVALS, UPDATES
from ibm.compiler.program import NONE
from ibm.engine.events.accounts import Accounts, count_event, count_plain_death
from ibm.engine.events.births import Births, id_of, make_fish, next_id, no_parent, pick_mate
from ibm.engine.events.current import CurrentEvent
from ibm.engine.events.effects import Effects, change_fish, decide, watch_progress
from ibm.engine.events.environment import Environment, change_environment, move_environment, store_environment
from ibm.engine.events.totals import Totals, hold_undefined, publish_tracked, refresh_totals, track
from ibm.engine.growth.reading import Growth, anchor_all
from ibm.engine.state.context import RUNNING, TOO_MANY, Context, fail
from ibm.engine.state.model import (
    ARRIVAL_CLOCK,
    BANDED,
    CHANGED,
    DIES,
    OF_OTHER,
    OF_SELF,
    REBOUND,
    REGROUP,
    RESCHEDULE,
    STAYS,
    UPDATE_CLOCK,
    Event,
)
from ibm.engine.state.store import Store, row_of
from ibm.engine.timing.thinning import Search
from ibm.native.jit import inlined, inner
from ibm.native.primitives import AGE, BORN, STREAM, TIME, Floats, bits_of
from ibm.native.structs import Slots, as_int

from .classes import Classes, admit, join, leave
from .clocks import Clocks, cancel, has_clocks, schedule, schedule_population
from .members import Members
from .window import Window


class Changes(Context):
    """``free`` lists every hole in the store."""

    accounts: Accounts
    births: Births
    classes: Classes
    clocks: Clocks
    current: CurrentEvent
    effects: Effects
    environment: Environment
    growth: Growth
    members: Members
    search: Search
    store: Store
    totals: Totals
    window: Window

    free: Slots
    last_shared: Floats  # the shared values that the bounds and clocks were last made for


@inner
def react(changes: Changes) -> None:
    """After an event, bring the shared values up to date, and mark what read the old ones."""
    model, affected = changes.model, 0
    publish_tracked(changes.totals)
    for k in range(model.shared.count):
        if model.shared.listeners[k] and bits_of(changes.now[k]) != bits_of(changes.last_shared[k]):
            changes.last_shared[k] = changes.now[k]
            affected |= model.shared.listeners[k]
            if (
                model.shared.listeners[k] & BANDED
                and not changes.band[2 * k] <= changes.now[k] <= changes.band[2 * k + 1]
            ):
                affected |= REBOUND
    changes.window.stale |= affected & (REBOUND | RESCHEDULE)
    if affected & ARRIVAL_CLOCK:
        schedule_population(changes.clocks, ARRIVALS, changes.time)
    if affected & UPDATE_CLOCK:
        schedule_population(changes.clocks, UPDATES, changes.time)


@inlined
def _new_slot(changes: Changes) -> int:
    store = changes.store
    holes = store.top - store.count
    slot = as_int(changes.free[holes - 1]) if holes else store.top
    store.top, store.count = store.top + (holes == 0), store.count + 1
    return slot


@inlined
def _vacate(changes: Changes, slot: int) -> None:
    """For a fish that is no longer counted."""
    store = changes.store
    row_of(store, slot)[BORN] = math.nan
    changes.free[store.top - store.count - 1] = slot


@inlined
def _enter(changes: Changes, slot: int, age: float, alike: bool) -> None:
    """Of newborn that are alike, the first in a window goes furthest, so its box holds all the later ones."""
    window, classes = changes.window, changes.classes
    if changes.model.tracked.pass_count:
        track(changes.totals, row_of(changes.store, slot), 1.0)
    if window.unpaired:
        window.stale, window.unbounded, window.unpaired = (window.stale | REGROUP, True, False)
    if alike and classes.newborn_class >= 0:
        admit(classes, classes.newborn_class, slot)
    else:
        c = join(classes, slot)
        classes.newborn_class = c if alike else classes.newborn_class
    if has_clocks(changes.search):
        schedule(changes.clocks, slot, age)


@inlined
def _exit(changes: Changes, slot: int, c: int, index: int) -> None:
    if changes.model.tracked.pass_count:
        track(changes.totals, row_of(changes.store, slot), -1.0)
    leave(changes.classes, c, index)
    if has_clocks(changes.search):
        cancel(changes.clocks, slot)


@inner
def _change(changes: Changes, event: Event, whose: int, slot: int) -> None:
    current = changes.current
    seen = current.fish if whose == OF_SELF else current.other
    _exit(changes, slot, int(changes.members.label[slot]), int(changes.members.place[slot]))
    change_fish(current, event, whose, row_of(changes.store, slot), seen)
    _enter(changes, slot, seen[AGE], False)


@inner
def _prepare(changes: Changes, event: Event) -> None:
    if event.reads_environment:
        move_environment(changes.environment, changes.time, changes.now)
    if event.reads_totals:
        refresh_totals(changes.totals, changes.time)


@inner
def _alter_environment(changes: Changes, event: Event) -> None:
    if event.redirects:
        anchor_all(changes.growth, changes.time)
        changes.window.stale |= REGROUP
    change_environment(changes.environment, event)
    changes.totals.recount |= event.owner == UPDATES and changes.model.shared.sums_read_environment
    store_environment(changes.environment, changes.time)


@inner
def apply_event(changes: Changes, number: int, slot: int, c: int, index: int, second: int) -> int:
    """Carry out an event; return the fate of its fish. That is in ``current.fish`` already, if the event reads it."""
    store, current, window = changes.store, changes.current, changes.window
    model, event = changes.model, changes.model.events[number]
    current.fish[TIME], stream = changes.time, changes.world[STREAM]
    if event.reads_environment | event.reads_totals:
        _prepare(changes, event)
    if event.mate != NONE:
        second = pick_mate(changes.births, event, slot, store.top, changes.time)
        if second < 0:
            return STAYS
    fate = decide(changes.effects, event)
    if changes.status != RUNNING:
        changes.world[STREAM] = stream  # the event is drawn again once there is room
        return STAYS
    name = partner = no_parent()
    if model.id_column and slot >= 0:
        name, partner = (
            id_of(changes, row_of(store, slot)),
            id_of(changes, row_of(store, second)) if second >= 0 else partner,
        )
    for i in range(current.brood):
        child = _new_slot(changes)
        make_fish(changes.births, event.origin, row_of(store, child), i, changes.time, next_id(store), name)
        if changes.status != RUNNING:
            return STAYS
        _enter(changes, child, changes.time - row_of(store, child)[BORN], event.origin.alike != 0)
    if model.stepped and 0 < current.brood == store.count and hold_undefined(changes.totals):
        window.stale, window.unbounded = window.stale | REGROUP, True
    count_event(changes.accounts, number, fate, current.brood, name, partner)
    watch_progress(changes.effects, event, changes.time)
    if fate == DIES:
        _exit(changes, slot, c, index)
        _vacate(changes, slot)
    elif fate == CHANGED:
        _change(changes, event, OF_SELF, slot)
    if event.changes_other:
        _change(changes, event, OF_OTHER, second)
    if event.changes_environment:
        _alter_environment(changes, event)
    if model.shared.reactive and slot >= 0:
        react(changes)
    if store.count > model.max_fish:
        fail(changes, TOO_MANY, event.origin.count_formula, float(store.count), current.fish)
    return fate


@inlined
def plain_death(changes: Changes, number: int, slot: int, c: int, index: int) -> None:
    count_plain_death(changes.accounts, number)
    _exit(changes, slot, c, index)
    _vacate(changes, slot)


@inlined
def plain_birth(changes: Changes, number: int, slot: int) -> None:
    store = changes.store
    origin, child = changes.model.events[number].origin, _new_slot(changes)
    parent = id_of(changes, row_of(store, slot)) if changes.model.id_column else 0.0
    make_fish(changes.births, origin, row_of(store, child), 0, changes.time, next_id(store), parent)
    count_event(changes.accounts, number, STAYS, 1, 0.0, 0.0)
    if changes.status == RUNNING:
        _enter(changes, child, 0.0, origin.alike != 0)
