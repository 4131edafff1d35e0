"""Carry out an event in the coupled loop, keeping the classes, the clocks and the totals in step."""

import math

from ibm.compiler.layout import ARRIVALS, FISH, UPDATES
from ibm.compiler.routines import NONE
from ibm.engine.events.accounts import Accounts, count_event, count_plain_death
from ibm.engine.events.births import Births, id_of, make_fish, next_id, no_parent, pick_mate
from ibm.engine.events.current import CurrentEvent
from ibm.engine.events.effects import Effects, change_fish, decide, watch_progress
from ibm.engine.events.environment import Environment, change_environment, move_environment, store_environment
from ibm.engine.events.holds import Holds, add_growth, note_jumps, note_newcomers
from ibm.engine.events.totals import Totals, refresh_totals
from ibm.engine.growth.reading import Growth, anchor_all
from ibm.engine.state.context import RUNNING, TOO_MANY, Context, copy, fail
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
from .gates import Gates, read_gates
from .interpolation import Interpolation, interpolate_totals
from .members import Members
from .tracking import Tracking, find_sides, has_thresholds, is_tracking, publish, track, track_afresh
from .window import Window

_FEW_FISH = 64  # adding up so many costs no more than a few events


class Changes(Context):
    """``free`` lists every hole in the store."""

    accounts: Accounts
    births: Births
    classes: Classes
    clocks: Clocks
    current: CurrentEvent
    effects: Effects
    environment: Environment
    gates: Gates
    growth: Growth
    holds: Holds
    interpolation: Interpolation
    members: Members
    search: Search
    store: Store
    totals: Totals
    tracking: Tracking
    window: Window

    free: Slots
    last_shared: Floats  # the shared values that the bounds and clocks were last made for


@inner
def start_afresh(changes: Changes) -> None:
    """For totals that are true: have the classes and all clocks made anew."""
    window, clocks = changes.window, changes.clocks
    if changes.model.stepped and not changes.holds.is_open:
        copy(changes.now, changes.held, changes.model.shared.count)
    copy(changes.now, changes.last_shared, changes.model.shared.count)
    read_gates(changes.gates, False)
    window.stale, clocks.heap_size, window.grouped, clocks.scheduled = REGROUP, 0, False, False
    schedule_population(clocks, ARRIVALS, changes.time)
    schedule_population(clocks, UPDATES, changes.time)


@inner
def react(changes: Changes) -> None:
    """After an event, bring the shared values up to date, and mark what read the old ones."""
    shared, now, affected = changes.model.shared, changes.now, 0
    if changes.tracking.recount:
        track_afresh(changes.tracking)
        changes.window.stale |= RESCHEDULE * has_thresholds(changes)
    publish(changes.tracking, changes.world)
    if changes.model.stepped and note_jumps(changes.holds):
        return
    for k in range(shared.count):
        if shared.listeners[k] and bits_of(now[k]) != bits_of(changes.last_shared[k]):
            changes.last_shared[k] = now[k]
            affected |= shared.listeners[k]
            if shared.listeners[k] & BANDED and not changes.band[2 * k] <= now[k] <= changes.band[2 * k + 1]:
                affected |= REBOUND
    changes.window.stale |= affected & REBOUND
    if affected & RESCHEDULE:
        changes.window.stale |= read_gates(changes.gates, True)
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


@inner
def _track_newcomer(changes: Changes, row: Floats, age: float) -> None:
    if has_thresholds(changes):
        find_sides(changes.tracking, row, age)
    if is_tracking(changes):
        track(changes.tracking, row, 1.0)


@inner
def _guard_hold(changes: Changes) -> None:
    """The totals that others see stay as they are until the event is over."""
    world = changes.totals.census_world
    copy(changes.world, world, changes.model.shared.world_size)
    publish(changes.tracking, world)
    if note_newcomers(changes.holds, world):
        changes.window.end = changes.time


@inlined
def _enter(changes: Changes, slot: int, age: float, alike: bool) -> None:
    """Of newborn that are alike, the first in a window goes furthest, so its box holds all the later ones."""
    window, classes = changes.window, changes.classes
    if is_tracking(changes) or has_thresholds(changes):
        _track_newcomer(changes, row_of(changes.store, slot), age)
    if changes.holds.vacant and changes.holds.is_open:
        _guard_hold(changes)
    if window.unpaired:
        window.stale, window.unbounded, window.unpaired = window.stale | REGROUP, True, False
    if alike and classes.newborn_class >= 0:
        admit(classes, classes.newborn_class, slot)
    else:
        c = join(classes, slot)
        classes.newborn_class = c if alike else classes.newborn_class
    if has_clocks(changes.search):
        schedule(changes.clocks, slot, age)


@inlined
def _exit(changes: Changes, slot: int, c: int, index: int) -> None:
    if is_tracking(changes):
        track(changes.tracking, row_of(changes.store, slot), -1.0)
    leave(changes.classes, slot, c, index)
    if has_clocks(changes.search):
        cancel(changes.clocks, slot)


@inner
def add_fish(changes: Changes, slot: int, age: float) -> None:
    """For a row that a pulse has made."""
    _enter(changes, slot, age, False)


@inner
def remove_fish(changes: Changes, slot: int, holes: int) -> None:
    """For a row that a pulse has replaced, when there are this many holes."""
    _exit(changes, slot, int(changes.members.label[slot]), int(changes.members.place[slot]))
    row_of(changes.store, slot)[BORN], changes.free[holes] = math.nan, slot


@inner
def _change(changes: Changes, event: Event, whose: int, slot: int) -> None:
    current = changes.current
    seen = current.fish if whose == OF_SELF else current.other
    _exit(changes, slot, int(changes.members.label[slot]), int(changes.members.place[slot]))
    change_fish(current, event, whose, row_of(changes.store, slot), seen)
    _enter(changes, slot, seen[AGE], False)


@inlined
def prepare(changes: Changes, event: Event) -> None:
    """Bring up to date what only the event's effects read."""
    if event.reads_environment:
        move_environment(changes.environment, changes.time, changes.now)
    if event.reads_thresholds and changes.tracking.tied_at == changes.time:
        refresh_totals(changes.totals, changes.time)
        changes.tracking.recount = True
    elif event.reads_totals and changes.model.interpolated.pass_count:
        interpolate_totals(changes.interpolation)
    elif event.reads_totals and changes.model.stepped and event.owner == FISH and changes.store.top > _FEW_FISH:
        publish(changes.tracking, changes.world)
        add_growth(changes.holds)
    elif event.reads_totals:
        refresh_totals(changes.totals, changes.time)


@inlined
def before_setting(changes: Changes, event: Event) -> None:
    if event.redirects:
        anchor_all(changes.growth, changes.time)
        changes.window.stale, changes.interpolation.fitted = changes.window.stale | REGROUP | RESCHEDULE, False


@inlined
def after_setting(changes: Changes, event: Event) -> None:
    changes.tracking.recount |= event.changes_sums
    if event.changes_environment:
        store_environment(changes.environment, changes.time)


@inlined
def check_size(changes: Changes, event: Event) -> None:
    if changes.store.count > changes.model.max_fish:
        fail(changes, TOO_MANY, event.origin.count_formula, float(changes.store.count), changes.current.fish)


@inner
def apply_event(changes: Changes, number: int, slot: int, c: int, index: int, second: int) -> int:
    """Carry out an event; return the fate of its fish. That is in ``current.fish`` already, if the event reads it.

    The caller prepares for it, and reacts to it.
    """
    store, current = changes.store, changes.current
    model, event = changes.model, changes.model.events[number]
    current.fish[TIME], stream = changes.time, changes.world[STREAM]
    if event.mate != NONE:
        second = pick_mate(changes.births, event, slot, store.top, changes.members.group_count)
        if second < 0:
            return STAYS
    fate = decide(changes.effects, event)
    if changes.status != RUNNING:
        changes.world[STREAM] = stream  # the event is drawn again once there is room
        return STAYS
    name = partner = no_parent()
    if model.id_column and slot >= 0:
        name = id_of(changes, row_of(store, slot))
        partner = id_of(changes, row_of(store, second)) if second >= 0 else partner
    for i in range(current.brood):
        child = _new_slot(changes)
        make_fish(changes.births, event.origin, row_of(store, child), i, changes.time, next_id(store), name)
        if changes.status != RUNNING:
            return STAYS
        _enter(changes, child, changes.time - row_of(store, child)[BORN], event.origin.alike != 0)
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
        before_setting(changes, event)
        change_environment(changes.environment, event)
        after_setting(changes, event)
    check_size(changes, event)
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
