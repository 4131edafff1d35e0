"""The memory of a block of replicates. Kernels never allocate: they ask for room, and this gives it."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ibm.compiler.layout import FIRST_NORMAL, FIRST_SETTING, FISH
from ibm.engine.coupled.clocks import HeapEntry, ScheduledEvent
from ibm.engine.coupled.gates import GRADES
from ibm.engine.coupled.interpolation import NODES, SUM_SIZE, WEIGHTS
from ibm.engine.coupled.members import MOST_CLASSES
from ibm.engine.coupled.weights import BATCH, Proposal
from ibm.engine.events.accounts import Tally
from ibm.engine.events.holds import Held
from ibm.engine.events.log import LOG_VIEW
from ibm.engine.events.responses import SAMPLE, Response
from ibm.engine.growth.integrator import KEPT_STEPS
from ibm.engine.growth.runge_kutta import REMEMBERED, STAGES, STEP_HEAD, STEP_VALUE
from ibm.engine.state.store import GROUP_CELLS
from ibm.native.primitives import FIRST_TRAIT
from ibm.native.tables import DEGREE
from ibm.native.vectors import WIDTH

from .description import Description
from .memory import assign
from .replicate import STATE

MOST_BYTES = 200_000_000  # of fish, in a block of several replicates; past this, the block sheds replicates

Shapes = dict[str, tuple[tuple[int, ...], Any]]


class Storage:
    """``states`` has a record per replicate. ``arrays`` holds what their pointers lead to, under the same names."""

    def __init__(self, description: Description, count: int) -> None:
        self.states = np.zeros(count, STATE)
        self.arrays: dict[str, NDArray[Any]] = {}
        self.count, self.capacity, self.has_heap = count, 0, False
        self._scratch: dict[str, NDArray[Any]] = {}
        self._groups = description.program.groups.count
        self.adopt(description)
        log = self.states["log.capacity"] = max(8, 32768 // count) if description.logged else 0
        self.add("log.records", (log, LOG_VIEW + description.view_width), np.float64, np.empty)
        for name, (shape, dtype) in _per_replicate(description).items():
            self.add(name, shape, dtype)
        self.arrays["clocks.of_population"]["time"] = math.inf
        self.states["method.replicate"] = np.arange(count) + 1
        self.grow(16)

    def add(self, name: str, shape: tuple[int, ...], dtype: Any, make: Any = np.zeros) -> NDArray[Any]:
        array = self.arrays[name] = make((self.count, *shape), dtype)
        self._point(name, array)
        return array

    def _point(self, name: str, array: NDArray[Any]) -> None:
        self.states[name][: self.count] = array.ctypes.data + array.strides[0] * np.arange(self.count)

    def adopt(self, description: Description) -> None:
        """Make a world for this description, and the scratch space that the replicates use in turn."""
        self.description = description
        self.states["context.model"] = description.record.ctypes.data
        description.grouping["group_count"] = self._groups  # what there is room for; any number gives the same law
        self.add("totals.census_world", (description.program.world_size,), np.float64)
        world = self.add("context.world", (description.program.world_size,), np.float64)
        for name in ("now", "held", "band"):
            self._point(f"context.{name}", world[:, getattr(description.layout, name) :])
        self._scratch = {name: np.zeros(size + 8) for name, size in _scratch_words(description).items()}
        assign(self.states, self._scratch | {"interpolation.weights": WEIGHTS})

    def _per_slot(self, capacity: int) -> Shapes:
        shapes: Shapes = {
            "store.rows": ((capacity, self.description.width), np.float64),
            "members.label": ((capacity,), np.uint8),
        }
        if self.description.program.coupled:
            shapes |= dict.fromkeys(("changes.free", "members.place"), ((capacity,), np.int32))
            shapes["members.slots"] = (self._member_room(capacity),), np.int32
        if self.has_heap:
            shapes |= {"clocks.heap": ((capacity,), HeapEntry.dtype), "clocks.gathered": ((capacity,), np.int32)}
            shapes["clocks.of_fish"] = (capacity,), ScheduledEvent.dtype
        return shapes

    def make_room(self, index: int) -> None:
        """Give a replicate what it asked for. The highest replicates may be shed, to be run again in another block."""
        state = self.states[index]
        brood = int(state["current.brood"])
        brood = -(-brood // int(state["store.shards"])) if state["current.importing"] else brood
        needed = int(state["store.top"]) + brood + 4
        self.has_heap |= bool(state["search.any_private"] or self.description.program.timings.conditions[FISH].count)
        if needed <= self.capacity:  # only the heap is wanted
            self.grow(self.capacity)
            return
        # Pages that are never written cost nothing, so one large population gets ample room and is seldom copied.
        ample = min((32 if self.count == 1 else 2) * needed, int(state["store.ceiling"]) + 1024)
        tight = needed + needed // 8
        try:
            self.grow(max(ample, tight))
        except MemoryError:  # the system does not promise what it lacks
            self.grow(tight)

    def grow(self, capacity: int) -> None:
        shapes = self._per_slot(capacity)
        size = sum(math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in shapes.values())
        self.count = min(self.count, max(1, MOST_BYTES // size))
        used = int(self.states["store.top"][: self.count].max(initial=0))
        for name, (shape, dtype) in shapes.items():
            old, kept = self.arrays.get(name), self._member_room(used) if name == "members.slots" else used
            new = self.add(name, shape, dtype, np.empty)
            if old is not None:
                new[:, :kept] = old[: self.count, :kept]
        self.states["calendar.removed"] = self.states["members.label"]
        self.states["births.mates"] = self.states["members.slots"]
        self.states["births.mate_starts"] = self.states["members.start"]
        self.states["instants.slots"] = self.states["clocks.gathered"]
        self.capacity = self.states["store.capacity"] = capacity
        self.states["clocks.has_heap"], self.states["store.clocks"] = self.has_heap, self.states["clocks.of_fish"]
        self.states["store.clock_width"] = self.has_heap * ScheduledEvent.dtype.itemsize // 8

    def _member_room(self, capacity: int) -> int:
        return 2 * capacity + (5 + 3 * self._groups) * MOST_CLASSES


def _each(names: str, size: Any) -> dict[str, Any]:
    return dict.fromkeys(names.split(), size)


def _per_replicate(description: Description) -> Shapes:
    """The arrays whose size does not depend on the number of fish."""
    program, layout, system, width = description.program, description.layout, description.system, description.view_width
    floats = {
        "context.fault_view": width,
        "store.population_rows": 2 * description.width,
        "accounts.balance": 2,
        "effects.bags": description.events.bag_size,
        "environment.stored": FIRST_TRAIT + len(system.environment) + 2,
        "clocks.spans": 2,
        "pulse.changes": 2 * max((len(code.sets) for code in program.events), default=0),
        **_each("totals.sums tracking.sums", 2 * len(layout.sums)),
        **_each("changes.last_shared environment.jumps", len(layout.shared)),
        **_each("gates.values gates.jumps", len(program.timings.gates)),
        "gates.bands": 2 * GRADES * program.timings.banded_gates,
    }
    shapes: Shapes = {
        "accounts.tallies": ((len(program.events),), Tally.dtype),
        "totals.histogram": ((sum(len(x.edges) + 1 for x in system.histograms.values()),), np.int64),
        "holds.values": ((len(program.needs.held),), Held.dtype),
        "responses.formulas": ((len(program.responders),), Response.dtype),
        "clocks.graded": ((GRADES,), np.int32),
        "clocks.of_population": ((2,), ScheduledEvent.dtype),
    }
    if program.coupled:
        model, classes, square = description.record[0], MOST_CLASSES, MOST_CLASSES**2
        cells = (program.groups.count + 1) * GROUP_CELLS
        floats |= _each("weights.cap weights.per_fish weights.cumulative", cells)
        floats |= {"weights.solo": classes, "weights.tree": 10 * program.groups.count + 8}
        floats["interpolation.sums"] = SUM_SIZE * len(layout.sums)
        floats |= _each("weights.by_victim weights.by_partner", square)
        floats |= _each("classes.boxes classes.keys", 2 * classes * width)
        floats["classes.solo_ends"] = 2 * classes * int(model["solo_count"])
        floats["classes.pair_ends"] = 2 * square * int(model["pair_count"])
        shapes |= _each("members.size members.start", ((cells,), np.int64)) | {"members.sorted": ((classes,), np.int64)}
        shapes |= _each("search.private regrouping.missed", ((len(program.events),), np.int64))
        shapes |= {"classes.limits": ((width * classes,), np.float32), "weights.queue": ((BATCH,), Proposal.dtype)}
    return shapes | {name: ((size,), np.float64) for name, size in floats.items()}


def _scratch_words(description: Description) -> dict[str, int]:
    """The arrays that hold nothing from one call of a kernel to the next, and their sizes in words of eight bytes."""
    program, layout, system = description.program, description.layout, description.system
    width = max(description.width, FIRST_TRAIT + len(system.environment))
    settings = max((len(code.sets + code.on_keep) for code in program.events), default=0)
    views = """current.fish current.other births.newborn totals.seen search.seen crossing.seen environment.moved
        method.values method.state method.trial growth.at_first growth.at_last growth.extreme growth.other_age
        interpolation.seen noise.before noise.normals tabulation.point"""
    boxes = """search.box crossing.box classes.path partition.half environment.limits method.limits method.box
        method.ends tabulation.box tabulation.flags holds.box holds.flags interpolation.box"""
    ends = "search.ends search.age_ends search.flat_ends classes.found_ends partition.half_ends"
    responses = "responses.parts responses.wholes responses.disturbed responses.further"
    readings = max(code.count + code.gap_count for code in program.timings.conditions)
    integrated = max(len(motion.integrated) for motion in (program.trait_motion, program.environment_motion))
    terms = program.trait_motion.term_count
    return {
        **_each(views, width),
        **_each(boxes, 2 * width),
        **_each(ends, 2 * len(program.events) + 2),
        **_each(
            "crossing.ends crossing.at_first crossing.at_last crossing.between tracking.sides interpolation.sides",
            2 * readings,
        ),
        **_each("partition.gaps partition.split_along", MOST_CLASSES),
        **_each("totals.terms tracking.terms", len(layout.sums) + len(system.histograms)),
        **_each(responses, len(program.responses) + SAMPLE * len(program.responders)),
        "responses.sample": SAMPLE * width,
        "regrouping.reaches": 2 * MOST_CLASSES * width,
        "interpolation.terms": NODES * len(layout.sums),
        **_each("weights.passed interpolation.powers", WIDTH + 1),
        "weights.paired": BATCH,
        "method.slopes": STAGES * width,
        "method.remembered": REMEMBERED * (2 + terms) if terms else 0,
        "integrator.records": KEPT_STEPS * (STEP_HEAD + integrated * STEP_VALUE),
        "integrator.key": 2 * len(layout.shared) + width,
        "tabulation.paces": DEGREE,
        "current.results": FIRST_SETTING + settings,
        **_each("gates.reading gates.padded", 2 * len(program.timings.gates)),
        "noise.inputs": FIRST_NORMAL + width,
    }
