"""A block of replicates in the engine. Python calls a kernel, sees why it stopped, and acts on that."""

import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ibm.compiler.emit import addresses
from ibm.compiler.primitives import BORN, CURVES, STREAM
from ibm.compiler.program import Program

from . import faults, state, tasks
from .coupled import follow_coupled, restart_coupled
from .description import Description, assign
from .envelope import build_envelope
from .independent import follow_lives, restart_lives
from .pulses import add_founders, pulse, set_constants
from .steps import close_step, open_step
from .storage import Storage
from .streams import FISH_STREAM, WEATHER_STREAM, stream_seeds
from .survey import hold_present, take_census


class Cancelled(Exception):
    """The caller's flag was set."""


@dataclass(frozen=True)
class Watch:
    """Time the first fall of abundance to each of some levels. It needs the coupled loop, whose events are in order.

    ``seeds`` has a row per replicate and a column per level. Where it is not 0, the replicate takes new streams on
    reaching that level, so replicates that agree up to there share their past and not their future.
    """

    levels: Sequence[float]  # falling
    halt: bool = False  # stop each replicate at the last level
    seeds: NDArray[np.uint64] | None = None

    def cut(self, replicates: slice) -> "Watch":
        """The watch over some of its replicates."""
        return self if self.seeds is None else replace(self, seeds=self.seeds[replicates])


def load_kernels(program: Program, *, listing: bool) -> None:
    addresses(program.source)
    needed = [set_constants, tasks.bound_cells, add_founders, take_census]
    needed += (
        [restart_coupled, follow_coupled] if program.coupled else [restart_lives, follow_lives, tasks.conclude_census]
    )
    needed += [pulse] if any(event.times for event in program.system.events) else []
    needed += [open_step, close_step, hold_present] if program.needs.method == "stepped" else []
    for task in needed + ([tasks.list_fish] if listing else []):
        tasks.kernel(task)


class Population:
    """``count`` falls when a replicate meets a fault (it and those after it are dropped) or memory runs short."""

    def __init__(
        self,
        description: Description,
        seed: int,
        replicates: Sequence[int],
        *,
        environments: Sequence[int] | None = None,
        shard: tuple[int, int] = (0, 1),
        watch: Watch | None = None,
        cancel: threading.Event | None = None,
    ) -> None:
        self.description, self.replicates, self._cancel = description, replicates, cancel
        self.storage = Storage(description, len(replicates))
        self.fault: str | None = None  # of the replicate just after the last one
        self._faulty = -1
        self.logs: list[tuple[int, NDArray[np.float64]]] = []
        self.time = 0.0
        run, lanes, arrays = description.system.run, self.storage.lanes, self.storage.arrays
        settings = {"shard": shard[0], "shards": shard[1], "ceiling": 2 * run.max_fish + 1024, "originals": -1}
        assign(lanes, settings | {"span": run.duration / 200, "step": 1, "next_level": -1, "last_instant": -1})
        arrays["spans"][:] = run.duration / 8
        arrays["world"][:, STREAM] = stream = stream_seeds(seed, replicates, FISH_STREAM)
        self._weather = stream_seeds(seed, replicates if environments is None else environments, WEATHER_STREAM)
        if not description.program.coupled:
            source = self._lives(arrays["nobody"][:, : description.width])
            source["stream"], source["window"] = stream, run.duration / 8
        if watch is not None:
            self._watch(watch)
        self._set_parameters(starting=True)

    @property
    def count(self) -> int:
        return self.storage.count

    def array(self, name: str) -> NDArray[Any]:
        return self.storage.arrays[name][: self.count]

    @property
    def lanes(self) -> NDArray[Any]:
        return self.storage.lanes[: self.count]

    def _lives(self, rows: NDArray[np.float64]) -> NDArray[Any]:
        return rows[..., int(self.description.record["life_column"][0]) :].view(state.Life.dtype)[..., 0]

    def _watch(self, watch: Watch) -> None:
        levels = self.description.floats(watch.levels)
        assign(self.description.record, {"levels": levels, "level_count": len(levels), "halts": watch.halt})
        self.storage.lanes["next_level"] = levels[0]
        self.storage.add("crossings", (len(levels),), np.float64)[:] = math.nan
        reseeds = self.storage.add("reseeds", (len(levels), 2), np.float64)
        if watch.seeds is not None:
            for side, stream in enumerate((FISH_STREAM, WEATHER_STREAM)):
                reseeds[..., side] = np.where(watch.seeds != 0, stream_seeds(watch.seeds, 0, stream), 0.0)

    def _set_parameters(self, *, starting: bool) -> None:
        description, world = self.description, self.array("world")
        world.view(np.uint64)[:, CURVES] = description.curves.ctypes.data
        for name, value in description.system.values.items():
            world[:, description.layout.parameters[name]] = value
        later = self.lanes["weather"].copy()
        self.lanes["weather"] = self._weather[: self.count]  # a change of parameters leaves their draws as they were
        self.do(set_constants, starting)
        if not starting:
            self.lanes["weather"] = later
        for name, position in (description.layout.parameters | self._starts()).items():
            for index in np.flatnonzero(~np.isfinite(self.array("world")[:, position]))[:1]:
                self._refuse(int(index), name)
        if self.count:
            build_envelope(description, lambda cells: self._call(tasks.bound_cells, 0, 1, cells))

    def _starts(self) -> dict[str, int]:
        layout = self.description.layout
        return {name: layout.now + layout.shared[name] for name in self.description.system.environment}

    def _refuse(self, index: int, name: str) -> None:
        system = self.description.system
        formula = system.parameters.get(name) or system.environment[name].start
        cause = f"the value drawn for replicate {self.replicates[index]} is infinite or not a number"
        self.drop(index, f"{system.name}, {formula.key}: {cause}\n    {formula.text}")

    def drop(self, index: int, fault: str) -> None:
        self.storage.count, self.fault, self._faulty = index, fault, index

    @property
    def final_fault(self) -> str | None:
        """The fault, unless replicates before it have since been shed."""
        return self.fault if self.fault and self._faulty == self.count else None

    def _call(self, task: Any, first: int, last: int, argument: int, time: float = 0.0) -> int:
        return tasks.kernel(task)(self.storage.lanes.ctypes.data, first, last, argument, time)

    def do(self, task: Any, argument: int = 0, time: float | None = None) -> None:
        time = self.time if time is None else time
        index = 0
        while index < self.count:
            if self._cancel is not None and self._cancel.is_set():
                raise Cancelled
            index = self._call(task, index, self.count, argument, time)
            status = self.storage.lanes["status"][index] if index < self.count else state.RUNNING
            if status == state.NEEDS_ROOM:
                self._make_room(index)
            elif status == state.LOG_FULL:
                self._drain(index)
            elif status == state.FAULT:
                lane, seen = self.storage.lanes[index], self.storage.arrays["fault_view"][index]
                self.drop(index, faults.describe(self.description, lane, seen, self.replicates[index], time))

    def _make_room(self, index: int) -> None:
        try:
            self.storage.make_room(index)
        except MemoryError:
            name = self.description.system.name
            self.drop(0, f"{name}, run.max_fish: memory ran out below this limit, in replicate {self.replicates[0]}")

    def _drain(self, index: int) -> None:
        used = self.storage.lanes["log_count"]
        self.logs.append((index, self.storage.arrays["log"][index, : used[index]].copy()))
        used[index] = 0

    def drained_logs(self) -> list[tuple[int, NDArray[np.float64]]]:
        for index in np.flatnonzero(self.lanes["log_count"]):
            self._drain(int(index))
        return [(index, records) for index, records in self.logs if index < self.count]

    def found(self, block: int) -> None:
        self._settle()
        self.do(add_founders, block)

    def _settle(self) -> None:
        """Whatever happens next happens at the present time."""
        self.storage.lanes["time"] = self.time

    def restart(self, horizon: float) -> None:
        """Start afresh from the present state, looking no further ahead than the horizon."""
        self._settle()
        self.storage.lanes["horizon"] = horizon
        self.do(restart_coupled if self.description.program.coupled else restart_lives)

    def advance(self, time: float) -> None:
        self.time = time
        self.do(follow_coupled if self.description.program.coupled else follow_lives)

    @contextmanager
    def unwatched(self) -> Iterator[None]:
        """Abundance is judged only once all that the calendar holds for an instant is over, as a census sees it."""
        levels = self.storage.lanes["next_level"]
        waiting, levels[:] = levels.copy(), -1
        yield
        levels[:] = waiting

    def pulse(self, event: int) -> None:
        self._settle()
        self.do(pulse, event)

    def hold_present(self) -> None:
        self.do(hold_present)

    def close_step(self) -> None:
        self.do(close_step)

    def open_step(self, end: float, *, disturbed: bool) -> None:
        self._settle()
        self.do(open_step, disturbed, end)

    def take_census(self, *, late_bins: bool) -> None:
        self.do(take_census, late_bins)

    def list_fish(self) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """The lane of each living fish, and the fish: time, age, traits, then the bits of its id and its parent's."""
        counts = np.where(self.lanes["status"] == state.HALTED, 0, self.lanes["count"])
        listing = np.empty((counts.sum(), self.description.view_width + 2))
        self.lanes["listing"] = listing.ctypes.data + listing.strides[0] * (np.cumsum(counts) - counts)
        self.do(tasks.list_fish)
        return np.repeat(np.arange(len(counts)), counts), listing

    def adopt(self, description: Description) -> None:
        """Go on under other parameters, or with other founders on offer. The fish keep the traits that they have."""
        self.do(tasks.anchor_fish)
        old, before = self.array("world"), self.description.layout
        self.storage.adopt(description)
        world, layout, self.description = self.array("world"), description.layout, description
        world[:, STREAM] = old[:, STREAM]
        world[:, layout.now : layout.first_constant] = old[:, before.now : before.first_constant]
        self._set_parameters(starting=False)
        if description.program.coupled:  # the classes may be sorted by other traits now
            self.lanes["lasting"], self.array("limits")[:], self.array("size")[:] = False, math.inf, 0
        if not description.program.coupled:
            self._lives(self.array("rows")[:, : self.lanes["top"].max()])["standard"] = False

    def remove(self, chosen: NDArray[np.bool_], weight: float) -> None:
        """Take fish out of the first lane. ``chosen`` is in the order of ``list_fish``."""
        rows = self.array("rows")[0, : self.lanes["top"][0]]
        kept = rows[~np.isnan(rows[:, BORN])][~chosen]
        rows[: len(kept)] = kept
        self.lanes["top"][0] = self.lanes["count"][0] = len(kept)
        self.array("balance")[0, 0] += weight
