"""The start of a replicate, and events on the calendar, which apply to all fish at one instant."""

import math

from ibm.compiler.layout import FISH, UPDATES
from ibm.compiler.routines import NONE
from ibm.engine.coupled.partition import Partition, reset_classes
from ibm.engine.events.accounts import Accounts, count_event
from ibm.engine.events.births import Births, append_brood, list_mates, no_parent, size_brood
from ibm.engine.events.current import CurrentEvent
from ibm.engine.events.effects import Effects, decide, happens
from ibm.engine.events.environment import Environment, change_environment, store_environment
from ibm.engine.events.log import Log, is_full
from ibm.engine.events.pulse import Pulse, apply_to_fish, begin_pulse, end_pulse
from ibm.engine.events.totals import Totals, hold_present, refresh_totals
from ibm.engine.growth.reading import Growth, anchor_all
from ibm.engine.state.context import LOG_FULL, PAUSED, RUNNING, Context, copy, fill, swap_streams, value
from ibm.engine.state.model import Event
from ibm.engine.state.store import Store, compact, life_at, row_of
from ibm.native.jit import inlined, inner
from ibm.native.primitives import BORN, CURVES, STREAM, TIME, Floats, bits_of, floats_at, shift
from ibm.native.structs import Bytes, Ints


class Calendar(Context):
    """``removed`` borrows the memory of the classes, which are rebuilt after every calendar event."""

    accounts: Accounts
    births: Births
    current: CurrentEvent
    effects: Effects
    environment: Environment
    growth: Growth
    log: Log
    partition: Partition
    pulse: Pulse
    store: Store
    totals: Totals

    removed: Bytes  # per slot, during a pulse


class Weather(Context):
    """The updates that are drawn ahead, in order. No fish waits for them: they are carried out before a census."""

    calendar: Calendar

    times: Floats  # this and the next two are per update
    events: Ints
    points: Ints  # on the curves
    done: int
    value_count: int
    positions: Ints  # per value: among the shared values, and where its curve starts
    starts: Ints
    ahead: int  # they are only being drawn
    fired: int  # counted apart, since the loops steer by the count of events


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
    if time == 0 or calendar.model.stepped:
        hold_present(calendar.totals, time)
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
def apply_weather(weather: Weather, due: int, _: float) -> None:
    calendar, accepted, proposals = weather.calendar, weather.accepted, weather.proposals
    while weather.done < due and weather.status == RUNNING:
        if is_full(calendar.log):
            weather.status = LOG_FULL
            break
        _apply_to_population(calendar, weather.events[weather.done], weather.times[weather.done])
        if weather.ahead:
            curves, calendar.log.count = floats_at(bits_of(weather.world[CURVES])), 0
            for i in range(weather.value_count):
                curves[weather.starts[i] + weather.points[weather.done]] = weather.now[weather.positions[i]]
        weather.done += 1
    store_environment(calendar.environment, weather.time)
    weather.fired += weather.accepted - accepted
    weather.accepted, weather.proposals = accepted, proposals


@inner
def _finish(calendar: Calendar, event: Event, time: float) -> None:
    for slot in range(calendar.pulse.originals):
        if calendar.removed[slot]:
            row_of(calendar.store, slot)[BORN] = math.nan
    compact(calendar.store)
    if event.redirects:
        anchor_all(calendar.growth, time)
    end_pulse(calendar.pulse, event)


@inner
def apply_calendar_event(calendar: Calendar, number: int, time: float) -> None:
    store, pulse, model, event = calendar.store, calendar.pulse, calendar.model, calendar.model.events[number]
    if is_full(calendar.log):
        calendar.status = LOG_FULL
        return
    if pulse.originals < 0:
        compact(store)
        calendar.now[0] = store.count
        if event.reads_totals:
            refresh_totals(calendar.totals, time)
        if model.stepped:
            copy(calendar.now, calendar.held, model.shared.count)
        if event.owner == FISH:
            begin_pulse(pulse, event, list_mates(calendar.births, event, calendar.removed) if event.mate != NONE else 1)
    if event.owner != FISH:
        _apply_to_population(calendar, number, time)
    while pulse.cursor < pulse.originals and calendar.status == RUNNING:
        if calendar.budget < 0 or is_full(calendar.log):
            calendar.status = PAUSED if calendar.budget < 0 else LOG_FULL
            return
        row = row_of(store, pulse.cursor)
        _use_own_stream(calendar, row)
        stream = calendar.world[STREAM]
        calendar.removed[pulse.cursor] = apply_to_fish(pulse, number, pulse.cursor, time, event.mate != NONE)
        if calendar.status != RUNNING:
            calendar.world[STREAM] = stream
            return
        _keep_own_stream(calendar, row)
        pulse.cursor += 1
        calendar.budget -= 1 + calendar.current.brood
    if calendar.status == RUNNING:
        if event.owner == FISH:
            _finish(calendar, event, time)
        store_environment(calendar.environment, time)
