"""The fish of a replicate, a row each."""

import math

import numpy as np

from ibm.native.jit import inlined, inner
from ibm.native.primitives import AGE, BORN, FIRST_TRAIT, TIME, Floats, op_floor, shift
from ibm.native.structs import Short, Single, Struct, as_int

from .context import Context, copy

GROUP_CELLS = 40  # entries per group, in the arrays that have one for each class and a last one
TYPICAL = 2
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # spreads keys that are not numbered from 0 or 1


class Life(Struct):
    """What a fish carries when lives are followed one at a time."""

    stream: float  # its bits
    due: float  # the age of its next event
    window: Single
    next_event: Short
    standard: Short  # 0, 1, or TYPICAL


life_at = Life.at


class Store(Context):
    """``count`` <= ``top`` <= ``capacity``. Of the first ``top`` rows, all but ``count`` are holes."""

    rows: Floats
    clocks: Floats  # per slot, ``clock_width`` more words, which move with the row
    clock_width: int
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
            copy(
                shift(store.clocks, top * store.clock_width),
                shift(store.clocks, slot * store.clock_width),
                store.clock_width,
            )
    store.top = store.count


@inlined
def point_box(row: Floats, width: int, first: float, last: float, box: Floats) -> None:
    """The box of a fish between two ages, as far as age, time and the traits that do not move go."""
    box[2 * TIME], box[2 * TIME + 1] = row[BORN] + first, row[BORN] + last
    box[2 * AGE], box[2 * AGE + 1] = first, last
    for j in range(FIRST_TRAIT, width):
        box[2 * j] = box[2 * j + 1] = row[j]


@inlined
def group_of(context: Context, row: Floats, count: int) -> int:
    """Among a power of two of them. Fish with equal keys share a group, and so may others."""
    key = as_int(op_floor(min(max(row[context.model.grouping.key_column] * 2.0**20 + 0.5, -1e18), 1e18)))
    numbered = key & 0xFFFFF == 0 and 0 <= key >> 20 <= context.model.grouping.group_count
    return (key >> 20 if numbered else as_int(np.uint64(key) * _GOLDEN >> np.uint64(52))) & (count - 1)
