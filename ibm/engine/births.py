"""Make new fish, and find mates."""

import math

import numpy as np

from ibm.compiler.jit import inlined, inner
from ibm.compiler.primitives import AGE, BORN, FIRST_TRAIT, STREAM, TIME, Floats, float_of, op_floor, shift
from ibm.compiler.program import NONE
from ibm.compiler.sampling import GOLDEN, below, next_word, scramble, uniform

from .blueprint import Event, Origin
from .reading import anchor, round_age, view
from .state import (
    BAD_VALUE,
    NEEDS_ROOM,
    RUNNING,
    TOO_MANY,
    UNSET,
    Lane,
    accumulate,
    fail,
    is_hole,
    life_at,
    row_of,
    value,
)
from .structs import Ints, call

NO_PARENT = np.uint64(2**64 - 1)
_MATE_TRIES = 30


@inlined
def size_brood(lane: Lane, origin: Origin, count: float, seen: Floats, spare: int) -> None:
    """Round a count at random into ``lane.brood``, and see that there is room for them and ``spare`` more."""
    if origin.table_rows and not origin.resampled:
        count = origin.table_fish[origin.table_rows - 1]
    if not 0 <= count < math.inf:
        fail(lane, BAD_VALUE, origin.count_formula, count, seen)
        return
    whole = op_floor(count)
    if whole < count:
        whole += uniform(lane.world) < count - whole
    if whole > lane.model.max_fish or lane.count + whole > lane.ceiling:
        fail(lane, TOO_MANY, origin.count_formula, lane.count + whole, seen)
        return
    lane.brood, lane.importing = int(whole), origin.imported
    if lane.top + (lane.brood // lane.shards + 1 if origin.imported else lane.brood) + spare > lane.capacity:
        lane.status = NEEDS_ROOM


@inner
def _table_row(lane: Lane, origin: Origin, index: int) -> Floats:
    if origin.resampled:
        index = below(lane.world, origin.table_fish[origin.table_rows - 1])
    low, high = 0, origin.table_rows - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if origin.table_fish[middle] <= index else (low, middle)
    return shift(origin.table, low * origin.table_width)


@inlined
def _check(lane: Lane, row: Floats, formulas: Ints) -> None:
    for j in range(FIRST_TRAIT, lane.model.view_width):
        if not math.isfinite(row[j]):
            fail(lane, BAD_VALUE, formulas[j], row[j], row)


@inner
def _bring_to_age(lane: Lane, origin: Origin, row: Floats, age: float, time: float, source: Floats) -> None:
    model, seen = lane.model, lane.fresh
    view(lane, row, age, time, seen)
    if origin.carried:
        anchor(lane, row, seen)
        if origin.grown != NONE:
            call(model.fill, origin.grown, seen, seen, source, row, lane.world)
            view(lane, row, age, time, seen)
        _check(lane, row, origin.grown_formulas)
    if model.weight != NONE:
        accumulate(lane.balance, 0, -value(lane, model.weight, seen, seen))


@inlined
def make_fish(lane: Lane, origin: Origin, row: Floats, index: int, time: float, name: float, parent: float) -> None:
    """The parent is ``lane.me``, and any mate ``lane.other``. The two ids are bits."""
    model = lane.model
    source = _table_row(lane, origin, index) if origin.table_rows else lane.me
    lane.fresh[TIME] = time
    age = call(model.fill, origin.newborn, lane.fresh, lane.other, source, row, lane.world)
    row[BORN], row[AGE] = time - age, 0.0
    if not 0 <= age < math.inf:
        fail(lane, BAD_VALUE, origin.age_formula, age, row)
    if origin.checked:
        _check(lane, row, origin.birth_formulas)
    if origin.imported and (origin.carried or model.weight != NONE):
        _bring_to_age(lane, origin, row, age, time, source)
    if model.id_column:
        row[model.id_column], row[model.id_column + 1] = name, parent
    if model.conditions_column:
        row[model.conditions_column] = 0.0


@inlined
def id_of(lane: Lane, row: Floats) -> float:
    return row[lane.model.id_column]


@inlined
def next_id(lane: Lane) -> float:
    lane.next_id += 1
    return float_of(np.uint64(lane.next_id - 1))


@inlined
def append_brood(lane: Lane, origin: Origin, time: float, parent: float) -> int:
    """Put ``lane.brood`` fish after the last slot; return how many of them belong to this lane.

    Where lives are independent, each gets a stream of its own, which depends on its ancestry alone.
    """
    model, world, before = lane.model, lane.world, lane.top
    key = next_word(world)
    resume = world[STREAM]
    stride = lane.shards if origin.imported else 1
    index = (np.int64(key >> np.uint64(1)) + lane.shard) % stride if stride > 1 else 0
    while index < lane.brood and lane.status == RUNNING:
        row = row_of(lane, lane.top)
        if model.coupled:
            name = next_id(lane)
        else:
            seed = scramble(key + np.uint64(index) * GOLDEN)
            world[STREAM], name = float_of(seed), float_of(seed >> np.uint64(1))
        make_fish(lane, origin, row, index, time, name, parent)
        if not model.coupled:
            life = life_at(shift(row, model.life_column))
            life.stream, life.window = world[STREAM], model.duration / 8
            life.due, life.happening, life.standard = time - row[BORN], UNSET, origin.standard
        lane.top += 1
        index += stride
    if not model.coupled:
        world[STREAM] = resume
    lane.count += lane.top - before
    return lane.top - before


@inlined
def suits(lane: Lane, event: Event, slot: int, time: float) -> bool:
    """Whether a fish meets the condition for a mate. It is left in ``lane.other``."""
    row = row_of(lane, slot)
    if is_hole(row):
        return False
    view(lane, row, round_age(row, time), time, lane.other)
    return value(lane, event.mate, lane.me, lane.other) != 0


@inner
def pick_mate(lane: Lane, event: Event, parent: int, slots: int, time: float) -> int:
    """A slot, uniform among the other fish that suit, or -1. A few blind tries nearly always spare the full search."""
    for _ in range(min(_MATE_TRIES, slots)):
        slot = below(lane.world, slots)
        if slot != parent and suits(lane, event, slot, time):
            return slot
    chosen, found = -1, 0
    for slot in range(slots):
        if slot != parent and suits(lane, event, slot, time):
            found += 1
            if below(lane.world, found) == 0:
                chosen = slot
    lane.budget -= slots
    if chosen >= 0:
        suits(lane, event, chosen, time)
    return chosen


@inlined
def no_parent() -> float:
    return float_of(NO_PARENT)
