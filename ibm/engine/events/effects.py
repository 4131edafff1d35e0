"""What an event does to its fish, whichever loop or calendar it comes from.

The fish is ``current.fish`` and any second fish ``current.other``, both as they were just before.
"""

import math

from ibm.compiler.layout import ANGLERS, COUNT, KEEP, RELEASE_MORTALITY
from ibm.compiler.routines import NONE
from ibm.engine.growth.integrator import catch_up
from ibm.engine.growth.reading import anchor
from ibm.engine.state.context import BAD_VALUE, NO_PROGRESS, Context, fail
from ibm.engine.state.model import ARRIVAL, BIRTH, CHANGED, DEATH, DIES, GEAR, STAYS, Event
from ibm.engine.state.store import Store
from ibm.native.jit import inlined, inner
from ibm.native.primitives import AGE, TIME, Floats, op_floor, shift
from ibm.native.sampling import uniform
from ibm.native.structs import call

from .births import Births, size_brood
from .current import KEPT, RELEASE_DEATH, RELEASED, CurrentEvent

# A gear's part of ``bags``: the day, the anglers out that day, then how many of them hold 0, 1, 2 ... fish.
BAG_DAY, BAG_ANGLERS, BAG_HOLDING = range(3)


class Effects(Context):
    """The anglers' bags, and the guard against events that set one another off for ever."""

    births: Births
    current: CurrentEvent
    store: Store

    bags: Floats
    last_instant: float
    repeats: int  # events since time last moved
    most_fish: int


@inlined
def happens(current: CurrentEvent, probability: float, formula: int) -> bool:
    if not -1e-12 <= probability <= 1 + 1e-12:
        fail(current, BAD_VALUE, formula, probability, current.fish)
    return probability >= 1 or (probability > 0 and uniform(current.world) < probability)


@inner
def _fits_in_bag(effects: Effects, event: Event) -> bool:
    current = effects.current
    bag, day = shift(effects.bags, event.bag_offset), op_floor(current.fish[TIME] / event.day) + 1
    if bag[BAG_DAY] != day:
        anglers = current.results[ANGLERS]
        if not 0 <= anglers < math.inf:
            fail(effects, BAD_VALUE, event.anglers_formula, anglers, current.fish)
        bag[BAG_DAY], bag[BAG_ANGLERS] = day, max(op_floor(anglers + uniform(effects.world)), 1.0)
        for held in range(event.bag_limit + 1):
            bag[BAG_HOLDING + held] = 0.0 if held else bag[BAG_ANGLERS]
    angler = uniform(effects.world) * bag[BAG_ANGLERS]
    for held in range(event.bag_limit):
        angler -= bag[BAG_HOLDING + held]
        if angler < 0:
            bag[BAG_HOLDING + held] -= 1
            bag[BAG_HOLDING + held + 1] += 1
            return True
    return False


@inner
def _land(effects: Effects, event: Event) -> int:
    current = effects.current
    if happens(current, current.results[KEEP], event.keep_formula) and (
        event.bag_limit < 0 or _fits_in_bag(effects, event)
    ):
        return KEPT
    dies = happens(current, current.results[RELEASE_MORTALITY], event.mortality_formula)
    return RELEASE_DEATH if dies else RELEASED


@inlined
def decide(effects: Effects, event: Event) -> int:
    """Draw the event's effects and return the fish's fate. If the status stays RUNNING, the event must be completed;
    if it needs room, nothing but the stream has changed."""
    current = effects.current
    plain = event.effects == NONE
    if not plain:
        call(
            effects.model.fill, event.effects, current.fish, current.other, current.fish, current.results, effects.world
        )
    current.brood, current.outcome = 0, RELEASED
    if event.kind == DEATH:
        return DIES
    if event.kind == GEAR:
        current.outcome = KEPT if plain else _land(effects, event)
        if current.outcome != RELEASED:
            return DIES
    elif event.kind in (BIRTH, ARRIVAL):
        size_brood(effects.births, event.origin, 1.0 if plain else current.results[COUNT], current.fish, 1)
        if event.dies:
            return DIES
    return CHANGED if event.changes_self else STAYS


@inlined
def watch_progress(effects: Effects, event: Event, time: float) -> None:
    """Stop events that set one another off for ever without time passing."""
    if time != effects.last_instant:
        effects.last_instant, effects.repeats = time, 0
        return
    effects.repeats += 1
    effects.most_fish = max(effects.most_fish, effects.store.count)
    if effects.repeats > 100_000 + 100 * effects.most_fish:
        fail(effects, NO_PROGRESS, event.timing_formula, time, effects.current.fish)


@inner
def change_fish(current: CurrentEvent, event: Event, whose: int, row: Floats, seen: Floats) -> None:
    """A path is left as it is if it can be, so that fish that are alike stay alike to the last digit."""
    if event.restarts_growth:
        anchor(current, row, seen)
    elif current.model.traits.count:
        catch_up(current.integrator, row, seen[AGE])
    for i in range(event.setting_count):
        setting = event.settings[i]
        if setting.whose == whose:
            row[setting.position] = current.results[setting.result]
            if not math.isfinite(row[setting.position]):
                fail(current, BAD_VALUE, setting.formula, row[setting.position], seen)
