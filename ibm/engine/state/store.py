"""The fish of a replicate, a row each."""

import math

from ibm.native.jit import inlined, inner
from ibm.native.primitives import AGE, BORN, FIRST_TRAIT, TIME, Floats, shift
from ibm.native.structs import Short, Single, Struct

from .context import Context, copy


class Life(Struct):
    """What a fish carries when lives are followed one at a time."""

    stream: float  # its bits
    due: float  # the age of its next event
    window: Single
    next_event: Short
    standard: Short


life_at = Life.at


class Store(Context):
    """``count`` <= ``top`` <= ``capacity``. Of the first ``top`` rows, all but ``count`` are holes."""

    rows: Floats
    count: int
    top: int
    capacity: int
    ceiling: int  # more fish than this are a fault, even between censuses
    shard: int  # one large replicate of independent lives is dealt out among this many shards
    shards: int
    next_id: int
    population_rows: Floats  # a row for each owner of clocks that is not a fish


@inlined
def row_of(store: Store, slot: int) -> Floats:
    return shift(store.rows, slot * store.model.width)


@inlined
def is_hole(row: Floats) -> bool:
    return math.isnan(row[0])


@inner
def compact(store: Store) -> None:
    """Fill the holes that deaths have left with the last fish."""
    top, width = store.top, store.model.width
    for slot in range(store.count if top > store.count else 0):
        if is_hole(row_of(store, slot)):
            top -= 1
            while is_hole(row_of(store, top)):
                top -= 1
            copy(row_of(store, top), row_of(store, slot), width)
    store.top = store.count


@inlined
def point_box(row: Floats, width: int, first: float, last: float, box: Floats) -> None:
    """The box of a fish between two ages, as far as age, time and the traits that do not move go."""
    box[2 * TIME], box[2 * TIME + 1] = row[BORN] + first, row[BORN] + last
    box[2 * AGE], box[2 * AGE + 1] = first, last
    for j in range(FIRST_TRAIT, width):
        box[2 * j] = box[2 * j + 1] = row[j]
