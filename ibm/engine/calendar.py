"""The start of a replicate, and events on the calendar, which apply to all fish at one instant."""

import math

from ibm.compiler.layout import FISH, UPDATES
from ibm.compiler.program import NONE
from ibm.engine.coupled.partition import Partition, reset_classes
from ibm.engine.events.accounts import Accounts, count_event
from ibm.engine.events.births import Births, append_brood, id_of, no_parent, pick_mate, size_brood, suits
from ibm.engine.events.current import CurrentEvent
from ibm.engine.events.effects import Effects, change_fish, decide, happens
from ibm.engine.events.environment import Environment, change_environment, set_environment, store_environment
from ibm.engine.events.log import Log, is_full
from ibm.engine.events.totals import Totals, hold_present, refresh_totals
from ibm.engine.growth.integrator import Integrator
from ibm.engine.growth.reading import Growth, anchor_all, round_age, view
from ibm.engine.state.context import (
    BAD_VALUE,
    LOG_FULL,
    PAUSED,
    RUNNING,
    Context,
    copy,
    fail,
    fill,
    swap_streams,
    value,
)
from ibm.engine.state.model import CHANGED, DIES, OF_ENVIRONMENT, OF_SELF, Event
from ibm.engine.state.store import Store, compact, life_at, row_of
from ibm.engine.state.sums import accumulate
from ibm.native.jit import inlined, inner
from ibm.native.primitives import BORN, STREAM, TIME, Floats, shift
from ibm.native.sampling import below
from ibm.native.structs import Bytes, Slots


class Calendar(Context):
    """A calendar event that is under way, which may pause and go on. There is none while ``originals`` is negative.

    The arrays per slot borrow the memory of the classes, which are rebuilt after every calendar event.
    """

    accounts: Accounts
    births: Births
    current: CurrentEvent
    effects: Effects
    environment: Environment
    growth: Growth
    integrator: Integrator
    log: Log
    partition: Partition
    store: Store
    totals: Totals

    originals: int  # the fish that were there before it
    cursor: int
    hits: int
    changes: Floats  # to the environment: a compensated sum per setting
    removed: Bytes  # per slot
    mates: Slots  # the slots of the ``candidates``
    candidates: int


@inner
def set_constants(calendar: Calendar, starting: int, _: float) -> None:
    """Draw the random parameters and work out what follows from the parameters; at the start, the environment too."""
    current = calendar.current
    model = calendar.model
    swap_streams(calendar)
    fill(calendar, model.parameters, current.fish, calendar.world)
    fill(calendar, model.constants, current.fish, calendar.world)
    if starting:
        fill(calendar, model.start, current.fish, calendar.world)
        store_environment(calendar.environment, 0.0)
        if model.coupled:
            reset_classes(calendar.partition)
    swap_streams(calendar)


@inlined
def _use_own_stream(context: Context, row: Floats) -> None:
    if not context.model.coupled:
        context.world[STREAM] = life_at(shift(row, context.model.life_column)).stream


@inlined
def _keep_own_stream(context: Context, row: Floats) -> None:
    if not context.model.coupled:
        life_at(shift(row, context.model.life_column)).stream = context.world[STREAM]


@inner
def add_founders(calendar: Calendar, block: int, time: float) -> None:
    current = calendar.current
    origin = calendar.model.origins[block]
    if time == 0:
        hold_present(calendar.totals, 0, time)
    else:
        refresh_totals(calendar.totals, time)
    _use_own_stream(calendar, calendar.store.population_rows)
    stream, current.fish[TIME] = calendar.world[STREAM], time
    count = 0.0 if origin.count == NONE else value(calendar, origin.count, current.fish, current.fish)
    size_brood(calendar.births, origin, count, current.fish, 0)
    if calendar.status == RUNNING:
        append_brood(calendar.births, origin, time, no_parent())
        _keep_own_stream(calendar, calendar.store.population_rows)
    else:
        calendar.world[STREAM] = stream


@inner
def _apply_to_population(calendar: Calendar, number: int, time: float) -> None:
    current = calendar.current
    event, current.fish[TIME] = calendar.model.events[number], time
    _use_own_stream(calendar, calendar.store.population_rows)
    stream = calendar.world[STREAM]
    if event.owner == UPDATES:
        swap_streams(calendar)
    if happens(current, value(calendar, number, current.fish, current.fish), event.timing_formula):
        fate = decide(calendar.effects, event)
        if calendar.status == RUNNING:
            added = append_brood(calendar.births, event.origin, time, no_parent()) if current.brood else 0
            count_event(calendar.accounts, number, fate, added, no_parent(), no_parent())
            calendar.proposals += 1
            if event.redirects:
                anchor_all(calendar.growth, time)
            change_environment(calendar.environment, event)
    if event.owner == UPDATES:
        swap_streams(calendar)
    if calendar.status != RUNNING:
        calendar.world[STREAM] = stream
    _keep_own_stream(calendar, calendar.store.population_rows)


@inner
def _begin(calendar: Calendar, event: Event, time: float) -> None:
    calendar.originals, calendar.cursor, calendar.hits, calendar.candidates = calendar.store.top, 0, 0, 0
    for i in range(2 * event.setting_count):
        calendar.changes[i] = 0.0
    if event.mate != NONE and not event.mate_reads_parent:
        for slot in range(calendar.store.top):
            if suits(calendar.births, event, slot, time):
                calendar.mates[calendar.candidates] = slot
                calendar.candidates += 1


@inner
def _mate(calendar: Calendar, event: Event, parent: int, time: float) -> int:
    if event.mate_reads_parent:
        return pick_mate(calendar.births, event, parent, calendar.originals, time)
    if calendar.candidates == 0 or (calendar.candidates == 1 and calendar.mates[0] == parent):
        return -1
    slot = parent
    while slot == parent:
        slot = int(calendar.mates[below(calendar.world, calendar.candidates)])
    suits(calendar.births, event, slot, time)
    return slot


@inlined
def _apply_to_fish(calendar: Calendar, number: int, slot: int, time: float) -> None:
    """Where fish read their mates, the rows stay as they were until all have acted: a changed fish gets a new one."""
    store, current = calendar.store, calendar.current
    model, event, row = calendar.model, calendar.model.events[number], row_of(store, slot)
    view(calendar.integrator, row, round_age(row, time), time, current.fish)
    if not happens(current, value(calendar, number, current.fish, current.fish), event.timing_formula):
        return
    mate = _mate(calendar, event, slot, time) if event.mate != NONE else slot
    if mate < 0:
        return
    fate = decide(calendar.effects, event)
    if calendar.status != RUNNING:
        return
    added = append_brood(calendar.births, event.origin, time, id_of(calendar, row)) if current.brood else 0
    partner = id_of(calendar, row_of(store, mate)) if mate != slot else no_parent()
    count_event(calendar.accounts, number, fate, added, id_of(calendar, row), partner)
    calendar.proposals, calendar.hits = calendar.proposals + 1, calendar.hits + 1
    calendar.removed[slot] = fate == DIES or (fate == CHANGED and mate != slot)
    if fate == CHANGED:
        if mate != slot:
            copy(row, row_of(store, store.top), model.width)
            row, store.top = row_of(store, store.top), store.top + 1
        change_fish(current, event, OF_SELF, row, current.fish)
    for i in range(event.setting_count if event.changes_environment else 0):
        setting = event.settings[i]
        if setting.additive:
            accumulate(calendar.changes, i, current.results[setting.result])
            if not math.isfinite(calendar.changes[2 * i]):
                fail(calendar, BAD_VALUE, setting.formula, current.results[setting.result], current.fish)
        else:
            calendar.changes[2 * i] = current.results[setting.result]


@inner
def _finish(calendar: Calendar, event: Event, time: float) -> None:
    for slot in range(calendar.originals):
        if calendar.removed[slot]:
            row_of(calendar.store, slot)[BORN] = math.nan
    compact(calendar.store)
    calendar.originals = -1
    if event.redirects:
        anchor_all(calendar.growth, time)
    for i in range(event.setting_count if calendar.hits else 0):
        setting = event.settings[i]
        if setting.whose == OF_ENVIRONMENT:
            before = calendar.now[setting.position] if setting.additive else 0
            new = calendar.changes[2 * i] + calendar.changes[2 * i + 1] + before
            set_environment(calendar.environment, setting.position, new, setting.formula)


@inner
def pulse(calendar: Calendar, number: int, time: float) -> None:
    store = calendar.store
    model, event = calendar.model, calendar.model.events[number]
    if is_full(calendar.log):
        calendar.status = LOG_FULL
        return
    if calendar.originals < 0:
        compact(store)
        calendar.now[0] = store.count
        if event.reads_totals:
            refresh_totals(calendar.totals, time)
        if model.stepped:
            copy(calendar.now, calendar.held, model.shared.count)
        if event.owner == FISH:
            _begin(calendar, event, time)
    if event.owner != FISH:
        _apply_to_population(calendar, number, time)
    while calendar.cursor < calendar.originals and calendar.status == RUNNING:
        if calendar.budget < 0 or is_full(calendar.log):
            calendar.status = PAUSED if calendar.budget < 0 else LOG_FULL
            return
        row, calendar.current.brood, calendar.removed[calendar.cursor] = (row_of(store, calendar.cursor), 0, False)
        _use_own_stream(calendar, row)
        stream = calendar.world[STREAM]
        _apply_to_fish(calendar, number, calendar.cursor, time)
        if calendar.status != RUNNING:
            calendar.world[STREAM] = stream
            return
        _keep_own_stream(calendar, row)
        calendar.cursor += 1
        calendar.budget -= 1 + calendar.current.brood
    if calendar.status == RUNNING:
        if event.owner == FISH:
            _finish(calendar, event, time)
        store_environment(calendar.environment, time)
