"""Say how far a slow replicate has come, and which event keeps it busy."""

import ctypes
import time
from collections.abc import Callable, Sequence

import numpy as np

from ibm.engine.host.population import Population
from ibm.native.primitives import TIME

SECONDS_BETWEEN_LOOKS = 2.0

_WASTEFUL = 20  # proposals for each event


class Activity:
    """Looks between two calls of a kernel, and only reads. Each report covers the time since the one before."""

    def __init__(self, shards: Sequence[Population], report: Callable[[str], None]) -> None:
        self._shards, self._report, self._looked = shards, report, time.monotonic()
        self._index, self._counts = -1, np.zeros((), np.int64)
        self._reached = self._target = 0.0

    def look(self, index: int) -> None:
        first = self._shards[0]
        if first.time != self._target:
            self._reached, self._target = self._target, first.time
        if time.monotonic() - self._looked >= SECONDS_BETWEEN_LOOKS and first.count:
            self._looked, index = time.monotonic(), min(index, first.count - 1)
            fish = sum(int(shard.storage.states["store.count"][index]) for shard in self._shards)
            self._report(
                f"replicate {first.replicates[index]} is {self._when(index)}, with {fish:,} fish{self._why(index)}"
            )

    def _when(self, index: int) -> str:
        first = self._shards[0]
        run = first.description.system.run
        state, stretch = first.states[index], ""
        if first.description.program.coupled:
            now = state["context.time"]
        else:
            latest = ctypes.cast(int(state["current.fish"]), ctypes.POINTER(ctypes.c_double))[TIME]
            now = min(max(latest, self._reached), self._target)
            if self._reached < self._target:
                stretch = f" in one life, and follows each from {self._reached:g} to {self._target:g}"
        return f"at {run.time_unit} {now:.6g} of {run.duration:g}{stretch}"

    def _why(self, index: int) -> str:
        first = self._shards[0]
        state = first.states[index]
        totals = np.r_[
            first.array("accounts.tallies")["count"][index], state["context.proposals"], state["context.accepted"]
        ]
        *counts, proposed, accepted = totals - self._counts if index == self._index else totals
        self._index, self._counts = index, totals
        text = ""
        if sum(counts):
            key = first.description.program.events[int(np.argmax(counts))].event.key
            text = f"; the busiest event is {key}, at {max(counts) / sum(counts):.0%} of all"
        if proposed > _WASTEFUL * (accepted + 1):
            text += f"; only 1 in {proposed // (accepted + 1):,} proposed events happens"
        return text
