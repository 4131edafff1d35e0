"""Which fish are in each class."""

from ibm.engine.state.context import Context
from ibm.native.jit import inner
from ibm.native.structs import Bytes, Ints, Slots
from ibm.native.vectors import MASK_WIDTH

MOST_CLASSES = MASK_WIDTH


class Members(Context):
    """Class ``c`` holds ``size[c]`` entries of ``slots``, from ``start[c]``; it has room up to ``start[c + 1]``."""

    class_count: int
    slots: Slots
    start: Ints
    size: Ints
    crowded: int  # the class that last ran out of room
    placed: int  # the next two are kept up, since fish may have to be found by their slot
    label: Bytes  # per slot: its class, and its place there
    place: Slots


@inner
def lay_out(members: Members, kept: bool) -> None:
    """Give each class its stretch of ``members.slots``, with room to grow. The order within a class never changes."""
    slots, end, fish = members.slots, 0, 0
    for c in range(members.class_count):
        for i in range(members.size[c] if kept else 0):
            slots[fish + i] = slots[members.start[c] + i]
        fish += members.size[c]
    room = 8 + fish // (2 * members.class_count)
    for c in range(members.class_count):
        members.start[c] = end
        end += members.size[c] + room + (fish // 2 if c == members.crowded else 0)
    members.start[members.class_count] = end
    for c in range(members.class_count - 1 if kept else -1, -1, -1):
        fish -= members.size[c]
        for i in range(members.size[c] - 1, -1, -1):
            slots[members.start[c] + i] = slots[fish + i]
