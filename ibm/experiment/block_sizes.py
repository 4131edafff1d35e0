"""Cut jobs into blocks whose size follows what earlier blocks cost. The size never changes a result."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ibm.compiler.dependencies import Dependencies
from ibm.spec.scenario import system_of

from .jobs import Block, Job

if TYPE_CHECKING:
    from ibm.model.block import BlockResult

LONGEST_SECONDS = 1.0  # about what an interruption loses
SHORTEST_SECONDS = 0.03  # below this, sharing out costs more than it saves
ENTRY_SECONDS = 5e-5  # in Python, for a census, step or calendar event
MOST_BYTES = 16_000_000  # of tables
MOST_FISH = 1_000_000  # alive at once
MOST_GROWTH = 64  # a few cheap replicates do not show that all are cheap


@dataclass
class _Open:
    number: int
    job: Job
    given: int = 0
    largest: int = 0  # block size; 0 until a first block is back
    smallest: int = 1
    entries: float = 0

    @property
    def left(self) -> int:
        return len(self.job.replicates) - self.given


class BlockCutter:
    def __init__(self, jobs: Iterable[Job]) -> None:
        self._jobs = (_Open(number, job) for number, job in enumerate(jobs) if len(job.replicates))
        self._upcoming = next(self._jobs, None)
        self._open: dict[int, _Open] = {}

    def next_block(self, workers: int, busy: int) -> Block | None:
        """A job starts with one replicate. Towards the end blocks shrink, so that all workers finish together."""
        chosen = next((x for x in self._open.values() if x.largest), None)
        if chosen is None and self._upcoming:
            chosen = self._open[self._upcoming.number] = self._upcoming
            self._upcoming = next(self._jobs, None)
        chosen = chosen or next(iter(self._open.values()), None)
        if chosen is None:
            return None
        size, threads = min(chosen.largest or 1, chosen.left), 1
        if not self._upcoming and workers > 1:
            left = sum(x.left for x in self._open.values())
            size = min(size, max(math.ceil(left / (1.5 * workers)), chosen.smallest))
            threads = max(workers // (left + busy), 1)
        block = Block(chosen.number, chosen.given, chosen.job.cut(chosen.given, chosen.given + size), threads)
        chosen.given += size
        if not chosen.left:
            del self._open[chosen.number]
        return block

    def learn(self, block: Block, result: BlockResult, seconds: float) -> None:
        if result.fault:
            self._open.pop(block.number, None)
        elif state := self._open.get(block.number):
            size, seconds = result.finished, max(seconds, 1e-6)
            fish = result.tables["census"]["abundance"].to_numpy().reshape(size, -1).max(axis=1).sum()
            table_bytes = sum(table.nbytes for table in result.tables.values())
            # A block of any size pays for each entry of the calendar, and must be long enough to bear that.
            state.entries = state.entries or _entries(block.job)
            fixed = min(state.entries * ENTRY_SECONDS, seconds)
            longest, shortest = max(LONGEST_SECONDS, 10 * fixed), max(SHORTEST_SECONDS, 2 * fixed)
            time_room = longest / max(seconds - fixed, seconds / MOST_GROWTH)
            room = min(time_room, MOST_BYTES / table_bytes, MOST_FISH / max(fish, 1), MOST_GROWTH)
            state.largest = max(int(size * room), 1)
            state.smallest = math.ceil(size * time_room * shortest / longest)


def _entries(job: Job) -> float:
    system = system_of(job.scenario)
    steps = system.run.duration / system.run.step if Dependencies(system).method == "stepped" else 0
    return steps + len(system.run.census) + sum(len(event.times or ()) for event in system.events)
