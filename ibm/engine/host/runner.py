"""Call a kernel for a block of replicates, see why it stopped, and act on that."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ibm.engine.state.context import FAULT, LOG_FULL, NEEDS_ROOM, RUNNING

from . import faults
from .description import Description
from .storage import Storage
from .tasks import kernel


class Cancelled(Exception):
    """The caller's flag was set."""


class Runner:
    """``count`` falls when a replicate meets a fault (it and those after it are dropped) or memory runs short."""

    def __init__(self, description: Description, replicates: Sequence[int], cancel: threading.Event | None) -> None:
        self.replicates, self._cancel = replicates, cancel
        self.storage = Storage(description, len(replicates))
        self.time = 0.0
        self.fault: str | None = None  # of the replicate just after the last one
        self.on_turn: Callable[[int], None] | None = None  # hears which replicate a kernel has stopped at
        self._faulty = -1
        self._logs: list[tuple[int, NDArray[np.float64]]] = []

    @property
    def description(self) -> Description:
        return self.storage.description

    @property
    def count(self) -> int:
        return self.storage.count

    @property
    def states(self) -> NDArray[Any]:
        return self.storage.states[: self.count]

    def array(self, name: str) -> NDArray[Any]:
        return self.storage.arrays[name][: self.count]

    def drop(self, index: int, fault: str) -> None:
        self.storage.count, self.fault, self._faulty = index, fault, index

    @property
    def final_fault(self) -> str | None:
        """The fault, unless replicates before it have since been shed."""
        return self.fault if self.fault and self._faulty == self.count else None

    def call(self, task: Any, first: int, last: int, argument: int, time: float = 0.0) -> int:
        return kernel(task)(self.storage.states.ctypes.data, first, last, argument, time)

    def do(self, task: Any, argument: int = 0, time: float | None = None) -> None:
        time = self.time if time is None else time
        index = 0
        while index < self.count:
            if self._cancel is not None and self._cancel.is_set():
                raise Cancelled
            index = self.call(task, index, self.count, argument, time)
            if self.on_turn:
                self.on_turn(index)
            status = self.states["context.status"][index] if index < self.count else RUNNING
            if status == NEEDS_ROOM:
                self._make_room(index)
            elif status == LOG_FULL:
                self._drain(index)
            elif status == FAULT:
                state, seen = self.states[index], self.array("context.fault_view")[index]
                self.drop(index, faults.describe(self.description, state, seen, self.replicates[index], time))

    def _make_room(self, index: int) -> None:
        try:
            self.storage.make_room(index)
        except MemoryError:
            name = self.description.system.name
            self.drop(0, f"{name}, run.max_fish: memory ran out below this limit, in replicate {self.replicates[0]}")

    def _drain(self, index: int) -> None:
        used = self.states["log.count"]
        self._logs.append((index, self.array("log.records")[index, : used[index]].copy()))
        used[index] = 0

    def drained_logs(self) -> list[tuple[int, NDArray[np.float64]]]:
        for index in np.flatnonzero(self.states["log.count"]):
            self._drain(int(index))
        return [(index, records) for index, records in self._logs if index < self.count]
