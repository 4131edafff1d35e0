"""Which fish are in each class, group by group. Where fish meet all others alike, there is one group."""

from ibm.engine.state.context import Context
from ibm.engine.state.store import GROUP_CELLS, Store, group_of, row_of
from ibm.native.jit import inlined, inner
from ibm.native.structs import Bytes, Ints, Slots
from ibm.native.vectors import MASK_WIDTH

MOST_CLASSES = MASK_WIDTH


class Members(Context):
    """A cell is one class of one group, numbered ``group * GROUP_CELLS + class``.

    It holds ``size`` entries of ``slots``, from ``start``, and has room up to the start of the next cell. Where there
    are groups, the rest of that room holds -1.
    """

    store: Store

    class_count: int
    group_count: int  # in use
    slots: Slots
    start: Ints  # this and the next are per cell
    size: Ints
    sorted: Ints  # per class: its fish in all groups, when they were last sorted
    crowded: int  # the class that last ran out of room
    placed: int  # the next two are kept up, since fish may have to be found by their slot
    label: Bytes  # per slot: its class, and its place in its cell
    place: Slots


@inlined
def first_cell(members: Members, slot: int) -> int:
    """That of a fish's group."""
    if members.group_count == 1:
        return 0
    return GROUP_CELLS * group_of(members, row_of(members.store, slot), members.group_count)


@inner
def lay_out(members: Members, kept: bool) -> None:
    """Give each cell its stretch of ``members.slots``, with room to grow. The order within a cell never changes."""
    slots, start, size, count, end, fish = members.slots, members.start, members.size, members.class_count, 0, 0
    last = members.group_count * GROUP_CELLS
    for first in range(0, last, GROUP_CELLS):
        before = fish
        for cell in range(first, first + count):
            for i in range(size[cell] if kept else 0):
                slots[fish + i] = slots[start[cell] + i]
            fish += size[cell]
        room = (8 if members.group_count == 1 else 3) + (fish - before) // (2 * count)
        for cell in range(first, first + count):
            start[cell] = end
            end += size[cell] + room + ((fish - before) // 2 if cell - first == members.crowded else 0)
        start[first + count] = end
    start[last] = end
    for first in range(last - GROUP_CELLS, -1, -GROUP_CELLS):
        for cell in range(first + count - 1, first - 1, -1):
            fish -= size[cell]
            for i in range(size[cell] - 1 if kept else -1, -1, -1):
                slots[start[cell] + i] = slots[fish + i]
            for i in range(start[cell] + size[cell], start[cell + 1] if members.model.grouping.by_group else 0):
                slots[i] = -1
