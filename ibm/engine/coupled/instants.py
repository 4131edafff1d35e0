"""Carry out what the private clocks have due.

Within an instant, conditions lapse and thresholds turn first. Then each ``when`` event goes in the order of the file,
for all its fish at once, as on the calendar; after it, the conditions are read afresh.
"""

import math

from ibm.compiler.layout import ARRIVALS, FISH, UPDATES
from ibm.engine.events.current import CurrentEvent
from ibm.engine.events.effects import Effects, watch_progress
from ibm.engine.events.log import Log, is_full
from ibm.engine.events.pulse import Pulse, apply_to_fish, begin_pulse, end_pulse
from ibm.engine.growth.integrator import Integrator
from ibm.engine.growth.reading import age_at, view
from ibm.engine.state.context import BAD_RATE, NEEDS_ROOM, RUNNING, Context, fail, swap_streams, value
from ibm.engine.state.model import KIND, STAYS
from ibm.engine.state.store import Store, row_of
from ibm.engine.timing.crossing import Crossing, takes_effect, turn_on, undo
from ibm.engine.timing.thinning import within
from ibm.native.jit import inlined, inner
from ibm.native.primitives import STREAM
from ibm.native.structs import Slots, as_int

from .changes import (
    Changes,
    add_fish,
    after_setting,
    apply_event,
    before_setting,
    check_size,
    prepare,
    react,
    remove_fish,
)
from .clocks import SETTLING, Clocks, cancel, owner_row, schedule, schedule_on, schedule_population
from .members import Members
from .tracking import Tracking, has_thresholds, is_tracking, note_tie, track
from .window import Window


class Instants(Context):
    """``slots`` lists the ``count`` fish that are due together. In a pulse, a row that must go is ``~slot``."""

    changes: Changes
    clocks: Clocks
    crossing: Crossing
    current: CurrentEvent
    effects: Effects
    integrator: Integrator
    log: Log
    members: Members
    pulse: Pulse
    store: Store
    tracking: Tracking
    window: Window

    slots: Slots  # the same memory as ``clocks.gathered``
    count: int
    cursor: int
    order: int
    event: int
    holes: int  # before a pulse


@inlined
def _fire(instants: Instants, slot: int) -> None:
    clocks, tracking, members, fish = instants.clocks, instants.tracking, instants.members, instants.current.fish
    clock, row = clocks.of_fish[slot], row_of(instants.store, slot)
    age, pending, order, number, fate = clock.age, clock.event, clock.order, clock.event & (KIND - 1), STAYS
    moves_sums = order == SETTLING and has_thresholds(instants) and is_tracking(instants)
    if moves_sums:
        track(tracking, row, -1.0)
    if takes_effect(instants.crossing, row, FISH, age, pending):
        view(instants.integrator, row, age_at(row, instants.time) if order else age, instants.time, fish)
        rate = math.inf if order else value(instants, number, fish, fish)
        if not order and not within(rate, 0.0, math.inf if instants.window.stale else clock.bound):
            fail(instants, BAD_RATE, instants.model.events[number].timing_formula, rate, fish)
        elif clock.level < rate:
            if not order:
                prepare(instants.changes, instants.model.events[number])
            fate = apply_event(instants.changes, number, slot, int(members.label[slot]), int(members.place[slot]), -1)
        if instants.status == NEEDS_ROOM:
            undo(instants, row, FISH, pending)
            return
        instants.proposals += 1
    if moves_sums:
        note_tie(tracking)
        track(tracking, row, 1.0)
    if fate == STAYS and instants.status == RUNNING:
        schedule_on(clocks, slot)


@inlined
def _join_pulse(instants: Instants, slot: int) -> None:
    stream = instants.world[STREAM]
    turn_on(instants, row_of(instants.store, slot), FISH, instants.event, True)
    replaced = apply_to_fish(instants.pulse, instants.event, slot, instants.time, True)
    if instants.status == RUNNING:
        watch_progress(instants.effects, instants.model.events[instants.event], instants.time)
        instants.slots[instants.cursor] = ~slot if replaced else slot
    else:
        instants.world[STREAM] = stream


@inlined
def _finish_pulse(instants: Instants) -> None:
    changes, store, event = instants.changes, instants.store, instants.model.events[instants.event]
    for i in range(instants.count):
        slot = as_int(instants.slots[i])
        if slot < 0:
            remove_fish(changes, ~slot, instants.holes)
            instants.holes += 1
        else:
            schedule(instants.clocks, slot, age_at(row_of(store, slot), instants.time))
    for slot in range(instants.pulse.originals, store.top):
        add_fish(changes, slot, age_at(row_of(store, slot), instants.time))
    before_setting(changes, event)
    end_pulse(instants.pulse, event)
    after_setting(changes, event)
    check_size(changes, event)


@inner
def take_due(instants: Instants) -> None:
    """List the first fish of the heap and, for a condition, all others that have the same due."""
    clocks, first = instants.clocks, instants.clocks.of_fish[instants.clocks.heap[0].slot]
    instants.order, instants.event, instants.cursor = first.order, first.event & (KIND - 1), 0
    while clocks.heap_size and (instants.order or instants.count == 0):
        slot = as_int(clocks.heap[0].slot)
        if clocks.of_fish[slot].time > instants.time or clocks.of_fish[slot].order != instants.order:
            break
        instants.slots[instants.count], instants.count = slot, instants.count + 1
        cancel(clocks, slot)
    if instants.order > SETTLING:
        event = instants.model.events[instants.event]
        prepare(instants.changes, event)
        if event.as_pulse and instants.count > 1:
            instants.holes = instants.store.top - instants.store.count
            begin_pulse(instants.pulse, event, instants.members.group_count)


@inner
def fire_due(instants: Instants) -> None:
    """Go on through the list. The totals that others read change only when it is done."""
    while instants.cursor < instants.count:
        if instants.budget < 0 or is_full(instants.log):
            return
        slot = as_int(instants.slots[instants.cursor])
        if instants.pulse.originals >= 0:
            _join_pulse(instants, slot)
        elif instants.clocks.of_fish[slot].order == instants.order:  # unless it has since been changed, as a mate
            _fire(instants, slot)
        if instants.status != RUNNING:
            return
        instants.cursor, instants.budget = instants.cursor + 1, instants.budget - 1
    if instants.pulse.originals >= 0:
        _finish_pulse(instants)
    instants.count = 0
    if instants.model.shared.reactive:
        react(instants.changes)


@inner
def fire_population_clock(instants: Instants, owner: int) -> None:
    clock, row = instants.clocks.of_population[owner - ARRIVALS], owner_row(instants.store, owner)
    age, pending = clock.age, clock.event
    if takes_effect(instants.crossing, row, owner, age, pending):
        prepare(instants.changes, instants.model.events[pending & (KIND - 1)])
        if owner == UPDATES:
            swap_streams(instants)
        apply_event(instants.changes, pending & (KIND - 1), -1, 0, 0, -1)
        if owner == UPDATES:
            swap_streams(instants)
        if instants.status == NEEDS_ROOM:
            undo(instants, row, owner, pending)
            return
        instants.proposals += pending >= KIND
        if instants.model.shared.reactive:
            react(instants.changes)
    schedule_population(instants.clocks, owner, age)
