"""The memory of a set of lanes. Kernels never allocate: they ask for room, and this gives it."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ibm.compiler.layout import FIRST_NORMAL, FIRST_SETTING
from ibm.compiler.primitives import FIRST_TRAIT

from . import state
from .description import Description, assign
from .integrator import STAGE_ROWS
from .state import LOG_VIEW, MOST_CLASSES
from .weights import BATCH

MOST_BYTES = 200_000_000  # of fish, in a block of several replicates; past this, the block sheds replicates


class Storage:
    def __init__(self, description: Description, count: int) -> None:
        self.lanes = np.zeros(count, state.Lane.dtype)
        self.arrays: dict[str, NDArray[Any]] = {}
        self.count, self.capacity, self.has_heap = count, 0, False
        self._scratch: dict[str, NDArray[np.float64]] = {}
        self.adopt(description)
        model, shared, width = description.record[0], len(description.layout.shared), description.view_width
        events, environment = len(description.program.events), FIRST_TRAIT + len(description.system.environment)
        settings = max((len(code.sets) for code in description.program.events), default=0)
        bins = sum(len(histogram.edges) + 1 for histogram in description.system.histograms.values())
        log = max(8, 32768 // count) if model["logged"] else 0
        self.lanes["log_capacity"] = log
        self.add("log", (log, LOG_VIEW + width), np.float64, np.empty)
        self.add("tallies", (events,), state.Tally.dtype)
        self.add("histogram", (bins,), np.int64)
        self.add("clocks", (2,), state.Appointment.dtype)["time"] = math.inf
        sums = 2 * len(description.layout.sums)
        sizes = {"balance": 2, "bags": description.bag_size, "sums": sums, "tracked": sums, "changes": 2 * settings}
        sizes |= {"fault_view": width, "nobody": 2 * description.width, "pond": environment, "spans": 2}
        sizes |= dict.fromkeys(("last_shared", "opened", "trend", "last_trend"), shared)
        if description.program.coupled:
            classes, square = MOST_CLASSES, MOST_CLASSES**2
            sizes |= dict.fromkeys(("cap", "per_fish", "cumulative", "solo", "gaps"), classes)
            sizes |= dict.fromkeys(("boxes", "keys", "reaches"), 2 * classes * width)
            sizes |= {"solo_ends": 2 * classes * int(model["solo_count"]), "by_victim": square, "by_partner": square}
            sizes |= {"pair_ends": 2 * square * int(model["pair_count"])}
            for name in ("size", "start", "planned"):
                self.add(name, (classes + 1,), np.int64)
            self.add("limits", (width * classes,), np.float32)
            self.add("queue", (BATCH,), state.Proposal.dtype)
        for name, size in sizes.items():
            self.add(name, (size,), np.float64)
        self.grow(16)

    def add(self, name: str, shape: tuple[int, ...], dtype: Any, make: Any = np.zeros) -> NDArray[Any]:
        array = self.arrays[name] = make((self.count, *shape), dtype)
        self._point(name, array)
        return array

    def _point(self, name: str, array: NDArray[Any]) -> None:
        self.lanes[name][: self.count] = array.ctypes.data + array.strides[0] * np.arange(self.count)

    def adopt(self, description: Description) -> None:
        """Make a world for this description, and the scratch space that the lanes use in turn."""
        program, layout, system = description.program, description.layout, description.system
        self.description = description
        self.lanes["model"] = description.record.ctypes.data
        self.add("mirror", (program.world_size,), np.float64)
        world = self.add("world", (program.world_size,), np.float64)
        for name in ("now", "held", "band"):
            self._point(name, world[:, getattr(layout, name) :])
        width = max(description.width, FIRST_TRAIT + len(system.environment))
        settings = max((len(code.sets + code.on_keep) for code in program.events), default=0)
        sizes = dict.fromkeys(("me", "other", "probe", "spare", "fresh", "box", "second_box"), 2 * width)
        sizes |= dict.fromkeys(("ends", "second_ends", "flat_ends"), 2 * len(program.events) + 2)
        sizes |= {"results": FIRST_SETTING + settings + FIRST_NORMAL + width, "stages": STAGE_ROWS * width}
        sizes |= {"terms": len(layout.sums) + len(system.histograms) + 2 * width}
        self._scratch = {name: np.zeros(size + 8) for name, size in sizes.items()}
        assign(self.lanes, self._scratch)

    def _per_slot(self, capacity: int) -> dict[str, tuple[tuple[int, ...], Any]]:
        shapes: dict[str, tuple[tuple[int, ...], Any]] = {
            "rows": ((capacity, self.description.width), np.float64),
            "label": ((capacity,), np.uint8),
        }
        if self.description.program.coupled:
            shapes |= dict.fromkeys(("free", "place"), ((capacity,), np.int32))
            shapes["members"] = (_members(capacity),), np.int32
        if self.has_heap:
            shapes |= {"heap": ((capacity,), np.int32), "appointments": ((capacity,), state.Appointment.dtype)}
        return shapes

    def make_room(self, index: int) -> None:
        """Give a lane what it asked for. The highest replicates may be shed, to be run again in another block."""
        lane = self.lanes[index]
        brood = -(-int(lane["brood"]) // int(lane["shards"])) if lane["importing"] else int(lane["brood"])
        needed = int(lane["top"]) + brood + 4
        self.has_heap |= bool(lane["any_private"] or self.description.record["has_conditions"][0])
        if needed <= self.capacity:  # only the heap is wanted
            self.grow(self.capacity)
            return
        # Pages that are never written cost nothing, so one large population gets ample room and is seldom copied.
        ample = min((32 if self.count == 1 else 2) * needed, int(lane["ceiling"]) + 1024)
        tight = needed + needed // 8
        try:
            self.grow(max(ample, tight))
        except MemoryError:  # the system does not promise what it lacks
            self.grow(tight)

    def grow(self, capacity: int) -> None:
        shapes = self._per_slot(capacity)
        size = sum(math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in shapes.values())
        self.count = min(self.count, max(1, MOST_BYTES // size))
        used = int(self.lanes["top"][: self.count].max(initial=0))
        for name, (shape, dtype) in shapes.items():
            old, kept = self.arrays.get(name), _members(used) if name == "members" else used
            new = self.add(name, shape, dtype, np.empty)
            if old is not None:
                new[:, :kept] = old[: self.count, :kept]
        self.capacity = self.lanes["capacity"] = capacity
        self.lanes["has_heap"] = self.has_heap


def _members(capacity: int) -> int:
    return 2 * capacity + 8 * MOST_CLASSES
