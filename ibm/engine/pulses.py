"""The start of a replicate, and events on the calendar, which befall all fish at one instant."""

import math

from ibm.compiler.jit import inlined, inner
from ibm.compiler.layout import FISH, WEATHER
from ibm.compiler.primitives import BORN, STREAM, TIME, Floats, shift
from ibm.compiler.program import NONE
from ibm.compiler.sampling import below

from .births import append_brood, id_of, no_parent, pick_mate, size_brood, suits
from .blueprint import Event
from .effects import change_environment, change_fish, count_event, decide, happens, set_environment, swap_streams
from .partition import reset_classes
from .reading import anchor_all, round_age, view
from .state import (
    BAD_VALUE,
    CHANGED,
    DIES,
    LOG_FULL,
    OF_ENVIRONMENT,
    OF_SELF,
    PAUSED,
    RUNNING,
    Lane,
    accumulate,
    copy,
    fail,
    fill,
    life_at,
    row_of,
    value,
)
from .survey import hold_present, refresh_totals, store_environment
from .windows import compact


@inner
def set_constants(lane: Lane, starting: int, _: float) -> None:
    """Draw the random parameters and work out what follows from the parameters; at the start, the environment too."""
    model = lane.model
    swap_streams(lane)
    fill(lane, model.parameters, lane.me, lane.world)
    fill(lane, model.constants, lane.me, lane.world)
    if starting:
        fill(lane, model.start, lane.me, lane.world)
        store_environment(lane, 0.0)
        if model.coupled:
            reset_classes(lane)
    swap_streams(lane)


@inlined
def _use_own_stream(lane: Lane, row: Floats) -> None:
    if not lane.model.coupled:
        lane.world[STREAM] = life_at(shift(row, lane.model.life_column)).stream


@inlined
def _keep_own_stream(lane: Lane, row: Floats) -> None:
    if not lane.model.coupled:
        life_at(shift(row, lane.model.life_column)).stream = lane.world[STREAM]


@inner
def add_founders(lane: Lane, block: int, time: float) -> None:
    origin = lane.model.origins[block]
    if time == 0:
        hold_present(lane, 0, time)
    else:
        refresh_totals(lane, time)
    _use_own_stream(lane, lane.nobody)
    stream, lane.me[TIME] = lane.world[STREAM], time
    size_brood(lane, origin, 0.0 if origin.count == NONE else value(lane, origin.count, lane.me, lane.me), lane.me, 0)
    if lane.status == RUNNING:
        append_brood(lane, origin, time, no_parent())
        _keep_own_stream(lane, lane.nobody)
    else:
        lane.world[STREAM] = stream


@inner
def _befall_population(lane: Lane, number: int, time: float) -> None:
    event, lane.me[TIME] = lane.model.events[number], time
    _use_own_stream(lane, lane.nobody)
    stream = lane.world[STREAM]
    if event.owner == WEATHER:
        swap_streams(lane)
    if happens(lane, value(lane, number, lane.me, lane.me), event.timing_formula):
        fate = decide(lane, event)
        if lane.status == RUNNING:
            added = append_brood(lane, event.origin, time, no_parent()) if lane.brood else 0
            count_event(lane, number, fate, added, no_parent(), no_parent())
            lane.proposals += 1
            if event.redirects:
                anchor_all(lane, time)
            change_environment(lane, event)
    if event.owner == WEATHER:
        swap_streams(lane)
    if lane.status != RUNNING:
        lane.world[STREAM] = stream
    _keep_own_stream(lane, lane.nobody)


@inner
def _begin(lane: Lane, event: Event, time: float) -> None:
    lane.originals, lane.cursor, lane.hits, lane.candidates = lane.top, 0, 0, 0
    for i in range(2 * event.setting_count):
        lane.changes[i] = 0.0
    if event.mate != NONE and not event.mate_reads_parent:
        for slot in range(lane.top):
            if suits(lane, event, slot, time):
                lane.members[lane.candidates] = slot
                lane.candidates += 1


@inner
def _mate(lane: Lane, event: Event, parent: int, time: float) -> int:
    if event.mate_reads_parent:
        return pick_mate(lane, event, parent, lane.originals, time)
    if lane.candidates == 0 or (lane.candidates == 1 and lane.members[0] == parent):
        return -1
    slot = parent
    while slot == parent:
        slot = int(lane.members[below(lane.world, lane.candidates)])
    suits(lane, event, slot, time)
    return slot


@inlined
def _befall(lane: Lane, number: int, slot: int, time: float) -> None:
    """Where fish read their mates, the rows stay as they were until all have acted: a changed fish gets a new one."""
    model, event, row = lane.model, lane.model.events[number], row_of(lane, slot)
    view(lane, row, round_age(row, time), time, lane.me)
    if not happens(lane, value(lane, number, lane.me, lane.me), event.timing_formula):
        return
    mate = _mate(lane, event, slot, time) if event.mate != NONE else slot
    if mate < 0:
        return
    fate = decide(lane, event)
    if lane.status != RUNNING:
        return
    added = append_brood(lane, event.origin, time, id_of(lane, row)) if lane.brood else 0
    count_event(
        lane, number, fate, added, id_of(lane, row), id_of(lane, row_of(lane, mate)) if mate != slot else no_parent()
    )
    lane.proposals, lane.hits = lane.proposals + 1, lane.hits + 1
    lane.label[slot] = fate == DIES or (fate == CHANGED and mate != slot)
    if fate == CHANGED:
        if mate != slot:
            copy(row, row_of(lane, lane.top), model.width)
            row, lane.top = row_of(lane, lane.top), lane.top + 1
        change_fish(lane, event, OF_SELF, row, lane.me)
    for i in range(event.setting_count if event.changes_environment else 0):
        setting = event.settings[i]
        if setting.additive:
            accumulate(lane.changes, i, lane.results[setting.result])
            if not math.isfinite(lane.changes[2 * i]):
                fail(lane, BAD_VALUE, setting.formula, lane.results[setting.result], lane.me)
        else:
            lane.changes[2 * i] = lane.results[setting.result]


@inner
def _finish(lane: Lane, event: Event, time: float) -> None:
    for slot in range(lane.originals):
        if lane.label[slot]:
            row_of(lane, slot)[BORN] = math.nan
    compact(lane)
    lane.originals = -1
    if event.redirects:
        anchor_all(lane, time)
    for i in range(event.setting_count if lane.hits else 0):
        setting = event.settings[i]
        if setting.whose == OF_ENVIRONMENT:
            new = (
                lane.changes[2 * i] + lane.changes[2 * i + 1] + (lane.now[setting.position] if setting.additive else 0)
            )
            set_environment(lane, setting.position, new, setting.formula)


@inner
def pulse(lane: Lane, number: int, time: float) -> None:
    model, event = lane.model, lane.model.events[number]
    if model.logged and lane.log_count == lane.log_capacity:
        lane.status = LOG_FULL
        return
    if lane.originals < 0:
        compact(lane)
        lane.now[0] = lane.count
        if event.reads_totals:
            refresh_totals(lane, time)
        if model.stepped:
            copy(lane.now, lane.held, model.shared_count)
        if event.owner == FISH:
            _begin(lane, event, time)
    if event.owner != FISH:
        _befall_population(lane, number, time)
    while lane.cursor < lane.originals and lane.status == RUNNING:
        if lane.budget < 0 or (model.logged and lane.log_count == lane.log_capacity):
            lane.status = PAUSED if lane.budget < 0 else LOG_FULL
            return
        row, lane.brood, lane.label[lane.cursor] = row_of(lane, lane.cursor), 0, False
        _use_own_stream(lane, row)
        stream = lane.world[STREAM]
        _befall(lane, number, lane.cursor, time)
        if lane.status != RUNNING:
            lane.world[STREAM] = stream
            return
        _keep_own_stream(lane, row)
        lane.cursor += 1
        lane.budget -= 1 + lane.brood
    if lane.status == RUNNING:
        if event.owner == FISH:
            _finish(lane, event, time)
        store_environment(lane, time)
