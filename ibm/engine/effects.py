"""What an event does to its fish and to the environment, whichever loop or calendar it comes from.

The fish is ``lane.me`` and any second fish ``lane.other``, both as they were just before.
"""

import math

from ibm.compiler.jit import inlined, inner
from ibm.compiler.layout import ANGLERS, COUNT, KEEP, RELEASE_MORTALITY
from ibm.compiler.primitives import FIRST_TRAIT, STREAM, TIME, Floats, op_floor, shift
from ibm.compiler.program import NONE
from ibm.compiler.sampling import uniform

from .births import size_brood
from .blueprint import Event
from .reading import anchor
from .state import (
    ARRIVAL,
    BAD_VALUE,
    BIRTH,
    CHANGED,
    DEATH,
    DIES,
    GEAR,
    KEPT,
    LOG_COUNT,
    LOG_EVENT,
    LOG_FISH,
    LOG_OTHER,
    LOG_VIEW,
    NO_PROGRESS,
    OF_ENVIRONMENT,
    RELEASE_DEATH,
    RELEASED,
    RUNNING,
    STAYS,
    Lane,
    accumulate,
    add_exactly,
    copy,
    fail,
    fill,
    value,
)
from .structs import call

# A gear's part of ``lane.bags``: the day, the anglers out that day, then how many of them hold 0, 1, 2 ... fish.
BAG_DAY, BAG_ANGLERS, BAG_HOLDING = range(3)


@inlined
def happens(lane: Lane, probability: float, formula: int) -> bool:
    if not -1e-12 <= probability <= 1 + 1e-12:
        fail(lane, BAD_VALUE, formula, probability, lane.me)
    return probability >= 1 or (probability > 0 and uniform(lane.world) < probability)


@inlined
def swap_streams(lane: Lane) -> None:
    """Parameters, updates and the environment's noise draw from a stream of their own."""
    lane.world[STREAM], lane.weather = lane.weather, lane.world[STREAM]


@inner
def _fits_in_bag(lane: Lane, event: Event) -> bool:
    bag, day = shift(lane.bags, event.bag_offset), op_floor(lane.me[TIME] / event.day) + 1
    if bag[BAG_DAY] != day:
        anglers = lane.results[ANGLERS]
        if not 0 <= anglers < math.inf:
            fail(lane, BAD_VALUE, event.anglers_formula, anglers, lane.me)
        bag[BAG_DAY], bag[BAG_ANGLERS] = day, max(op_floor(anglers + uniform(lane.world)), 1.0)
        for held in range(event.bag_limit + 1):
            bag[BAG_HOLDING + held] = 0.0 if held else bag[BAG_ANGLERS]
    angler = uniform(lane.world) * bag[BAG_ANGLERS]
    for held in range(event.bag_limit):
        angler -= bag[BAG_HOLDING + held]
        if angler < 0:
            bag[BAG_HOLDING + held] -= 1
            bag[BAG_HOLDING + held + 1] += 1
            return True
    return False


@inner
def _land(lane: Lane, event: Event) -> int:
    if happens(lane, lane.results[KEEP], event.keep_formula) and (event.bag_limit < 0 or _fits_in_bag(lane, event)):
        return KEPT
    return RELEASE_DEATH if happens(lane, lane.results[RELEASE_MORTALITY], event.mortality_formula) else RELEASED


@inlined
def decide(lane: Lane, event: Event) -> int:
    """Draw the event's effects and return the fish's fate. If the lane is left running, the event must be completed;
    if it needs room, nothing but the stream has changed."""
    plain = event.effects == NONE
    if not plain:
        call(lane.model.fill, event.effects, lane.me, lane.other, lane.me, lane.results, lane.world)
    lane.brood, lane.outcome = 0, RELEASED
    if event.kind == DEATH:
        return DIES
    if event.kind == GEAR:
        lane.outcome = KEPT if plain else _land(lane, event)
        if lane.outcome != RELEASED:
            return DIES
    elif event.kind in (BIRTH, ARRIVAL):
        size_brood(lane, event.origin, 1.0 if plain else lane.results[COUNT], lane.me, 1)
        if event.dies:
            return DIES
    return CHANGED if event.changes_self else STAYS


@inner
def _log(lane: Lane, number: int, fish: float, other: float) -> None:
    record = shift(lane.log, lane.log_count * (LOG_VIEW + lane.model.view_width))
    record[LOG_EVENT], record[LOG_FISH], record[LOG_OTHER] = number, fish, other
    record[LOG_COUNT] = lane.outcome if lane.model.events[number].kind == GEAR else lane.brood
    copy(lane.me, shift(record, LOG_VIEW), lane.model.view_width)
    lane.log_count += 1


@inlined
def count_event(lane: Lane, number: int, fate: int, added: int, fish: float, other: float) -> None:
    model, event, tally = lane.model, lane.model.events[number], lane.tallies[number]
    counted_here = event.owner == 0 or lane.shard == 0
    tally.count += added if event.kind in (BIRTH, ARRIVAL) else counted_here
    lane.accepted += counted_here
    if fate == DIES:
        lane.count -= 1
        kept = lane.outcome == KEPT
        tally.kept += kept
        tally.deaths += not kept
        if model.weight != NONE:
            weight = value(lane, model.weight, lane.me, lane.me)
            accumulate(lane.balance, 0, weight)
            if kept:
                tally.landed, tally.landed_error = add_exactly(tally.landed, tally.landed_error, weight)
    if model.logged and counted_here:
        _log(lane, number, fish, other)


@inlined
def count_plain_death(lane: Lane, number: int) -> None:
    lane.outcome = KEPT if lane.model.events[number].kind == GEAR else RELEASED
    count_event(lane, number, DIES, 0, 0.0, 0.0)


@inlined
def watch_progress(lane: Lane, event: Event, time: float) -> None:
    """Stop events that set one another off for ever without time passing."""
    if time != lane.last_instant:
        lane.last_instant, lane.repeats = time, 0
        return
    lane.repeats += 1
    lane.most_fish = max(lane.most_fish, lane.count)
    if lane.repeats > 100_000 + 100 * lane.most_fish:
        fail(lane, NO_PROGRESS, event.timing_formula, time, lane.me)


@inner
def change_fish(lane: Lane, event: Event, whose: int, row: Floats, seen: Floats) -> None:
    anchor(lane, row, seen)
    for i in range(event.setting_count):
        setting = event.settings[i]
        if setting.whose == whose:
            row[setting.position] = lane.results[setting.result]
            if not math.isfinite(row[setting.position]):
                fail(lane, BAD_VALUE, setting.formula, row[setting.position], seen)


@inner
def set_environment(lane: Lane, position: int, new: float, formula: int) -> None:
    model = lane.model
    fill(lane, model.environment.limits, lane.pond, lane.terms)
    j = position - model.first_environment + FIRST_TRAIT
    if not math.isnan(new):
        new = min(max(new, lane.terms[2 * j]), lane.terms[2 * j + 1])
    if not math.isfinite(new):
        fail(lane, BAD_VALUE, formula, new, lane.me)
    lane.now[position] = new


@inner
def change_environment(lane: Lane, event: Event) -> None:
    first, count = 0, event.setting_count if lane.outcome == RELEASED else 0
    if lane.outcome == KEPT:
        first, count = event.setting_count, event.keep_setting_count
    for i in range(first, first + count):
        setting = event.settings[i]
        if setting.whose == OF_ENVIRONMENT and lane.status == RUNNING:
            before = lane.now[setting.position]
            set_environment(lane, setting.position, lane.results[setting.result], setting.formula)
            lane.trend[setting.position] += lane.now[setting.position] - before
