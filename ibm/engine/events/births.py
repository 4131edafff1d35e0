"""Make new fish, and find mates."""

import math

import numpy as np

from ibm.compiler.routines import NONE
from ibm.engine.growth.integrator import Integrator, restart_path
from ibm.engine.growth.reading import age_at, anchor, view
from ibm.engine.state.context import BAD_VALUE, NEEDS_ROOM, RUNNING, TOO_MANY, Context, fail, value
from ibm.engine.state.model import UNSET, Event, Origin
from ibm.engine.state.store import GROUP_CELLS, Store, group_of, is_hole, life_at, row_of
from ibm.engine.state.sums import accumulate
from ibm.native.jit import inlined, inner
from ibm.native.primitives import AGE, BORN, FIRST_TRAIT, STREAM, TIME, Floats, float_of, op_floor, shift
from ibm.native.sampling import GOLDEN, below, next_word, scramble, uniform
from ibm.native.structs import Bytes, Ints, Slots, as_int, call

from .accounts import Accounts
from .current import CurrentEvent

NO_PARENT = np.uint64(2**64 - 1)
_MATE_TRIES = 100


class Births(Context):
    """New fish go after the last slot, or into one that the caller gives; ``size_brood`` has seen to the room."""

    accounts: Accounts
    current: CurrentEvent
    integrator: Integrator
    store: Store

    newborn: Floats  # the fish being made, as formulas read it
    typical: int  # the last one was born within the envelope's ranges
    mates: Slots  # possible mates by group, among which may be -1. These two share the memory of the classes
    mate_starts: Ints


@inlined
def size_brood(births: Births, origin: Origin, count: float, seen: Floats, extra: int) -> None:
    """Round a count at random into ``current.brood``, and see that there is room for them and ``extra`` more."""
    store = births.store
    if origin.table_rows and not origin.resampled:
        count = origin.table_fish[origin.table_rows - 1]
    if not 0 <= count < math.inf:
        fail(births, BAD_VALUE, origin.count_formula, count, seen)
        return
    whole = op_floor(count)
    if whole < count:
        whole += uniform(births.world) < count - whole
    if whole > births.model.max_fish or store.count + whole > store.ceiling:
        fail(births, TOO_MANY, origin.count_formula, store.count + whole, seen)
        return
    births.current.brood, births.current.importing = int(whole), origin.imported
    share = int(whole) // store.shards + 1 if origin.imported else int(whole)
    if store.top + share + extra > store.capacity:
        births.status = NEEDS_ROOM


@inner
def _table_row(context: Context, origin: Origin, index: int) -> Floats:
    if origin.resampled:
        index = below(context.world, origin.table_fish[origin.table_rows - 1])
    low, high = 0, origin.table_rows - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if origin.table_fish[middle] <= index else (low, middle)
    return shift(origin.table, low * origin.table_width)


@inlined
def _check(context: Context, row: Floats, formulas: Ints) -> None:
    for j in range(FIRST_TRAIT, context.model.view_width):
        if not math.isfinite(row[j]):
            fail(context, BAD_VALUE, formulas[j], row[j], row)


@inner
def _bring_to_age(births: Births, origin: Origin, row: Floats, age: float, time: float, source: Floats) -> None:
    model, seen = births.model, births.newborn
    view(births.integrator, row, age, time, seen)
    if origin.carried:
        anchor(births, row, seen)
        if origin.grown != NONE:
            call(model.fill, origin.grown, seen, seen, source, row, births.world)
            view(births.integrator, row, age, time, seen)
        _check(births, row, origin.grown_formulas)
    if model.weight != NONE:
        accumulate(births.accounts.balance, 0, -value(births, model.weight, seen, seen))


@inlined
def make_fish(births: Births, origin: Origin, row: Floats, index: int, time: float, name: float, parent: float) -> None:
    """The parent is ``current.fish``, and any mate ``current.other``. The two ids are bits."""
    model = births.model
    source = _table_row(births, origin, index) if origin.table_rows else births.current.fish
    births.newborn[TIME] = time
    age = call(model.fill, origin.newborn, births.newborn, births.current.other, source, row, births.world)
    row[BORN], row[AGE] = time - age, 0.0
    if model.traits.count:
        restart_path(row, model.view_width, 0.0)
    if not 0 <= age < math.inf:
        fail(births, BAD_VALUE, origin.age_formula, age, row)
    if origin.checked:
        _check(births, row, origin.birth_formulas)
    table, births.typical = model.envelope, origin.typical
    for i in range(table.checked_count):
        births.typical &= table.ranges[2 * i] <= row[table.checked[i]] <= table.ranges[2 * i + 1]
    if model.coupled & model.tabled:
        row[model.life_column] = births.typical
    if origin.imported and (origin.carried or model.weight != NONE):
        _bring_to_age(births, origin, row, age, time, source)
    if model.id_column:
        row[model.id_column], row[model.id_column + 1] = name, parent
    if model.conditions_column:
        row[model.conditions_column] = 0.0


@inlined
def id_of(context: Context, row: Floats) -> float:
    return row[context.model.id_column]


@inlined
def next_id(store: Store) -> float:
    store.next_id += 1
    return float_of(np.uint64(store.next_id - 1))


@inlined
def append_brood(births: Births, origin: Origin, time: float, parent: float) -> int:
    """Put ``current.brood`` fish after the last slot; return how many of them belong to this shard.

    Where lives are independent, each gets a stream of its own, which depends on its ancestry alone.
    """
    store = births.store
    model, world, before = births.model, births.world, store.top
    key = next_word(world)
    resume = world[STREAM]
    stride = store.shards if origin.imported else 1
    index = (np.int64(key >> np.uint64(1)) + store.shard) % stride if stride > 1 else 0
    while index < births.current.brood and births.status == RUNNING:
        row = row_of(store, store.top)
        if model.coupled:
            name = next_id(store)
        else:
            seed = scramble(key + np.uint64(index) * GOLDEN)
            world[STREAM], name = float_of(seed), float_of(seed >> np.uint64(1))
        make_fish(births, origin, row, index, time, name, parent)
        if not model.coupled:
            life = life_at(shift(row, model.life_column))
            life.stream, life.window = world[STREAM], model.duration / 8
            life.due, life.next_event, life.standard = time - row[BORN], UNSET, origin.standard + births.typical
        store.top += 1
        index += stride
    if not model.coupled:
        world[STREAM] = resume
    store.count += store.top - before
    return store.top - before


@inlined
def _suits(births: Births, routine: int, slot: int) -> bool:
    """Whether a fish meets a condition for a mate. It is left in ``current.other``."""
    if slot < 0 or is_hole(row_of(births.store, slot)):
        return False
    row, current = row_of(births.store, slot), births.current
    view(births.integrator, row, age_at(row, births.time), births.time, current.other)
    return value(births, routine, current.fish, current.other) != 0


@inner
def list_mates(births: Births, event: Event, suited: Bytes) -> int:
    """For a calendar event: list the fish that may suit some parent. Return the number of groups."""
    store, starts = births.store, births.mate_starts
    groups, births.current.fish[TIME] = births.model.grouping.group_count if event.mate_in_group else 1, births.time
    for group in range(groups + 1):
        starts[group * GROUP_CELLS] = 0
    for slot in range(store.top):
        suited[slot] = _suits(births, event.mate_alone, slot)
        starts[group_of(births, row_of(store, slot), groups) * GROUP_CELLS] += suited[slot]
    for group in range(groups):
        starts[(group + 1) * GROUP_CELLS] += starts[group * GROUP_CELLS]
    for slot in range(store.top):
        if suited[slot]:
            first = group_of(births, row_of(store, slot), groups) * GROUP_CELLS
            starts[first] -= 1
            births.mates[starts[first]] = slot
    return groups


@inner
def pick_mate(births: Births, event: Event, parent: int, slots: int, groups: int) -> int:
    """A slot, uniform among the other fish that suit, or -1. A few blind tries nearly always spare the full search."""
    first, count, listed = 0, slots, event.on_calendar or (event.mate_in_group and births.model.grouping.by_group)
    if listed:
        starts = shift(births.mate_starts, group_of(births, row_of(births.store, parent), groups) * GROUP_CELLS)
        first, count = starts[0], starts[GROUP_CELLS] - starts[0]
    chosen, found, tries = -1, 0, min(_MATE_TRIES, count)
    for turn in range(tries + count):
        place = below(births.world, count) if turn < tries else turn - tries
        slot = as_int(births.mates[first + place]) if listed else place
        if slot != parent and _suits(births, event.mate, slot):
            if turn < tries:
                return slot
            found += 1
            chosen = slot if below(births.world, found) == 0 else chosen
    births.budget -= count
    _suits(births, event.mate, chosen)
    return chosen


@inlined
def no_parent() -> float:
    return float_of(NO_PARENT)
