"""Gather finished blocks into parts, so that quick blocks do not each cost a set of files."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING

from ibm.spec.scenario import system_of
from ibm.store.parts import Part, Store

from .block_sizes import MOST_BYTES
from .labels import labelled
from .plan import Plan

if TYPE_CHECKING:
    from ibm.model.block import BlockResult

HOLD_SECONDS = 0.5


class Collector:
    def __init__(self, plan: Plan, store: Store) -> None:
        self._plan, self._store = plan, store
        self._held: dict[Part, BlockResult] = {}
        self._bytes, self._flushed = 0, time.monotonic()

    def add(self, part: Part, result: BlockResult) -> None:
        self._held[part] = result
        self._bytes += sum(table.nbytes for table in result.tables.values())
        if self._bytes > MOST_BYTES / 4 or time.monotonic() - self._flushed > HOLD_SECONDS:
            self.flush()

    def flush(self) -> None:
        held, self._held, self._bytes, self._flushed = self._held, {}, 0, time.monotonic()
        chains: list[list[Part]] = []
        for part in sorted(held):
            if chains and (chains[-1][-1].point, chains[-1][-1].stop) == (part.point, part.start):
                chains[-1].append(part)
            else:
                chains.append([part])
        for chain in chains:
            whole = chain[0]._replace(stop=chain[-1].stop)
            result = held[chain[0]].followed_by([held[part] for part in chain[1:]])
            self._store.add(
                whole, labelled(result, system_of(self._plan.at(whole.point)), self._plan.sweep, whole.point)
            )
            self._store.info["events"] += result.events
            self._store.info["proposals"] += result.proposals
