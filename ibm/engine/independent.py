"""The loop for lives that do not depend on one another: follow each fish to the next stop, with no queue.

A fish carries its own stream and its next happening, found ahead up to the horizon. A stop in between only leaves that
happening waiting, so stops change neither the draws nor the path.

The rows are: those done; those waiting, up to ``settled``; and the newborn, which are followed first.
"""

import math

from ibm.compiler.jit import inlined, inner
from ibm.compiler.layout import CONDITIONS, FISH, SOURCE
from ibm.compiler.primitives import BORN, STREAM, TIME, Floats, shift

from .births import append_brood, id_of, no_parent
from .crossing import first_turn, takes_effect, undo
from .effects import change_fish, count_event, count_plain_death, decide, watch_progress
from .reading import round_age, view
from .state import (
    BIRTH,
    CHANGED,
    CLOSE,
    DIES,
    KIND,
    LOG_FULL,
    NEEDS_ROOM,
    NOTHING,
    OF_SELF,
    PAUSED,
    RUNNING,
    STAYS,
    UNSET,
    Lane,
    Life,
    copy,
    life_at,
    row_of,
)
from .thinning import next_event, next_in_life

_LITTER = 64  # a parent waits while this many of its young are followed, which keeps the stack short
_WAITS, _DONE, _DEAD = range(3)


@inlined
def _life(lane: Lane, row: Floats) -> Life:
    return life_at(shift(row, lane.model.life_column))


@inlined
def _plan(lane: Lane, row: Floats, life: Life, owner: int, age: float, again: bool) -> None:
    model = lane.model
    lane.window = life.window
    end = lane.horizon - row[BORN]
    if owner == FISH:
        happening = next_in_life(lane, row, age, end, life.standard != 0, again)
    else:
        happening = next_event(lane, row, owner, age, end, False)
    if model.first[CONDITIONS + owner] < model.first[CONDITIONS + owner + 1]:
        happening = first_turn(lane, row, owner, age, happening)
    life.window, life.happening = lane.window, happening
    life.due = math.inf if happening == NOTHING else lane.found_age


@inlined
def _happen(lane: Lane, row: Floats, life: Life, owner: int) -> int:
    number, age = life.happening & (KIND - 1), life.due
    event, time = lane.model.events[number], min(row[BORN] + age, lane.horizon)
    lane.me[TIME] = time
    if event.reads_fish:
        view(lane, row, age, time, lane.me)
    if event.plain and life.happening < KIND and owner == FISH and not lane.model.id_column:
        if event.kind != BIRTH:
            count_plain_death(lane, number)
            return DIES
        if lane.top + 2 <= lane.capacity and lane.count < lane.ceiling:
            lane.brood = 1
            count_event(lane, number, STAYS, append_brood(lane, event.origin, time, 0.0), 0.0, 0.0)
            return STAYS
    stream = lane.world[STREAM]
    fate = decide(lane, event)
    if lane.status != RUNNING:
        lane.world[STREAM] = stream
        return STAYS
    name = id_of(lane, row) if owner == FISH else no_parent()
    added = append_brood(lane, event.origin, time, name) if lane.brood else 0
    count_event(lane, number, fate, added, name, no_parent())
    lane.proposals += life.happening >= KIND
    watch_progress(lane, event, time)
    if fate == CHANGED:
        change_fish(lane, event, OF_SELF, row, lane.me)
    return fate


@inlined
def _follow(lane: Lane, row: Floats, owner: int, stop: float) -> int:
    life, litter = _life(lane, row), lane.top + _LITTER
    lane.world[STREAM] = life.stream
    age, again, result = life.due, False, _WAITS  # with no plan, this is the age to plan from
    while True:
        if life.happening == UNSET:
            _plan(lane, row, life, owner, age, again)
            again = True
        if row[BORN] + life.due > stop:
            result = _DONE
            break
        if lane.model.logged and lane.log_count == lane.log_capacity:
            lane.status = LOG_FULL
        if lane.status != RUNNING or lane.top >= litter or lane.budget < 0:
            break
        lane.budget -= 1
        age = life.due
        if takes_effect(lane, row, owner, age, life.happening):
            fate = _happen(lane, row, life, owner)
            if fate == DIES:
                return _DEAD
            if lane.status == NEEDS_ROOM:
                undo(lane, row, life.happening)
                break
            again &= fate == STAYS
        life.happening = UNSET
    life.stream = lane.world[STREAM]
    return result


@inner
def _follow_source(lane: Lane, stop: float) -> None:
    _follow(lane, lane.nobody, SOURCE, stop)


@inner
def restart_lives(lane: Lane, _: int, __: float) -> None:
    """Drop every plan: they reached only to the horizon. Hazards have no memory, so nothing is lost."""
    for slot in range(-1, lane.top if lane.time > 0 or lane.grouped else 0):  # founders start without a plan
        row = row_of(lane, slot) if slot >= 0 else lane.nobody
        life = _life(lane, row)
        life.due, life.happening = round_age(row, lane.time), UNSET
    lane.cursor, lane.settled, lane.grouped = 0, 0, True  # taken from the end, the dead leave no hole to fill


@inner
def follow_lives(lane: Lane, _: int, stop: float) -> None:
    width, late = lane.model.width, stop * (1 + CLOSE)
    while lane.status == RUNNING:
        if lane.budget < 0:
            lane.status = PAUSED
            return
        lane.budget -= 1
        slot = lane.top - 1
        if lane.top == lane.settled:
            slot = lane.cursor
            while slot < lane.top and _is_done(lane, row_of(lane, slot), late):
                slot += 1
            lane.cursor = slot
            if slot == lane.top:
                if _is_done(lane, lane.nobody, late):
                    lane.cursor = 0
                    return
                _follow_source(lane, late)
                continue
        row = row_of(lane, slot)
        result = _follow(lane, row, FISH, late)
        if result == _DEAD:
            if slot < lane.settled:
                lane.settled -= 1
                copy(row_of(lane, lane.settled), row, width)
                slot = lane.settled
            lane.top -= 1
            if slot < lane.top:
                copy(row_of(lane, lane.top), row_of(lane, slot), width)
        elif result == _DONE and slot >= lane.settled:
            first = row_of(lane, lane.settled)
            for j in range(width):
                row[j], first[j] = first[j], row[j]
            lane.settled += 1


@inlined
def _is_done(lane: Lane, row: Floats, stop: float) -> bool:
    life = _life(lane, row)
    return life.happening != UNSET and row[BORN] + life.due > stop
