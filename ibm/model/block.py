"""The Mesa model that drives a block of replicates, and the function that runs blocks to their end."""

import threading
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import mesa
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ibm.compiler.program import Program
from ibm.engine.host.census import bins_read_totals, can_shard
from ibm.engine.host.description import Description
from ibm.engine.host.population import Population, load_kernels
from ibm.engine.host.runner import Cancelled
from ibm.engine.host.watch import Watch
from ibm.spec.scenario import Scenario, system_of

from .activity import Activity
from .agenda import Agenda
from .calendar import Calendar
from .recorder import Recorder

__all__ = ["BlockModel", "BlockResult", "Cancelled", "Watch", "program_of", "simulate_block", "warm_up"]

_MOST_REPLICATES = {True: 256, False: 4096}  # by whether the fish interact, which takes more memory for each


@lru_cache(maxsize=16)
def program_of(scenario: Scenario, coupled: bool = False) -> Program:
    return Program(system_of(scenario), coupled=coupled)


def warm_up(scenario: Scenario, *, record: Collection[str] = (), coupled: bool = False) -> None:
    """Compile, or load from the cache, all that a run of this scenario will call."""
    load_kernels(program_of(scenario, coupled), listing="fish" in record)


class BlockModel(mesa.Model):
    """Mesa's scheduler holds the next entry of the calendar; between two entries the compiled loop moves the fish.

    One model drives many replicates, since a Python call per pond and census would cost more than the pond.
    """

    def __init__(self, shards: Sequence[Population], seed: int, record: Collection[str]) -> None:
        super().__init__(rng=seed)
        self._shards, self._recorder = shards, Recorder(shards, record)
        self._late_bins = bins_read_totals(shards[0].description.program)
        self._calendar = Calendar(self)
        self._agenda = Agenda(shards, self._on_census)
        self._on_entry()

    def _on_entry(self) -> None:
        self._agenda.reach(self._calendar.time)
        if self._agenda.next_time <= self._shards[0].description.system.run.duration:
            self._calendar.schedule(self._agenda.next_time, self._on_entry)

    def _take_census(self) -> bool:
        self._agenda.each(Population.take_census, late_bins=self._late_bins)
        return self._shards[0].count > 0

    def _on_census(self) -> None:
        if self._take_census():
            self._recorder.add_census(self._agenda.time)

    def _run_to_end(self) -> None:
        self._calendar.stop_stepping()
        try:
            self._calendar.run_until(self._shards[0].description.system.run.duration)
        finally:
            self._agenda.close()


@dataclass(frozen=True)
class BlockResult:
    """The first ``finished`` replicates of a block. If that is not all, ``fault`` says what stopped the next one."""

    finished: int
    tables: dict[str, pa.Table]  # census, histograms, parameters and those recorded; empty if none finished
    events: int
    proposals: int
    fault: str | None
    crossings: NDArray[np.float64] | None  # with a watch: per replicate and level, the time or NaN
    step_bias: float = 0.0  # summed over the finished replicates: roughly, the relative bias that steps give a mean

    def followed_by(self, later: Sequence["BlockResult"]) -> "BlockResult":
        """This block and those that follow it, as one."""
        blocks = [self, *later]
        tables = [x.tables for x in blocks if x.finished]
        crossings = [x.crossings for x in blocks if x.crossings is not None]
        return BlockResult(
            sum(x.finished for x in blocks),
            {name: pa.concat_tables(x[name] for x in tables) for name in (tables[0] if tables else ())},
            sum(x.events for x in blocks),
            sum(x.proposals for x in blocks),
            blocks[-1].fault,
            np.concatenate(crossings) if crossings else None,
            sum(x.step_bias for x in blocks),
        )


def simulate_block(
    scenario: Scenario,
    seed: int,
    replicates: Sequence[int],
    *,
    record: Collection[str] = (),
    threads: int = 1,
    cancel: threading.Event | None = None,
    report: Callable[[str], None] | None = None,
    watch: Watch | None = None,
    environments: Sequence[int] | None = None,
) -> BlockResult:
    """Run some replicates. Compiled code releases the interpreter, so blocks can run side by side in threads.

    ``threads`` shares out a block of one replicate of independent lives. Setting ``cancel`` raises ``Cancelled`` soon
    after. Replicates with the same entry in ``environments`` share their random parameters, environmental noise and
    updates. ``report`` hears every few seconds how far the block has come.
    """
    program = program_of(scenario, watch is not None)
    shards = threads if len(replicates) == 1 and can_shard(program) else 1
    empty = BlockResult(0, {}, 0, 0, None, np.empty((0, len(watch.levels))) if watch else None)
    batches: list[BlockResult] = []
    done = 0
    size, fault = _MOST_REPLICATES[program.coupled] // (1 + program.groups.count // 64), None
    while done < len(replicates) and fault is None:
        batch = slice(done, done + size)
        parts = [
            Population(
                Description(program, ids=bool(record), logged="events" in record),
                seed,
                replicates[batch],
                environments=None if environments is None else environments[batch],
                shard=(shard, shards),
                watch=watch and watch.cut(batch),
                cancel=cancel,
            )
            for shard in range(shards)
        ]
        if report:
            parts[0].on_turn = Activity(parts, report).look
        model = BlockModel(parts, seed, record)
        model._run_to_end()
        size, fault = parts[0].count, parts[0].final_fault
        done += size
        batches.append(_result(model, parts, watched=watch is not None) if size else replace(empty, fault=fault))
        for spent in (model, model._agenda, *parts):  # Mesa's model is a cycle, which would keep its arrays for long
            vars(spent).clear()
    return empty.followed_by(batches)


def _result(model: BlockModel, shards: Sequence[Population], *, watched: bool) -> BlockResult:
    return BlockResult(
        shards[0].count,
        model._recorder.tables(),
        sum(int(shard.states["context.accepted"].sum() + shard.states["weather.fired"].sum()) for shard in shards),
        sum(int(shard.states["context.proposals"].sum() + shard.states["weather.fired"].sum()) for shard in shards),
        shards[0].final_fault,
        shards[0].array("levels.crossings") if watched else None,
        sum(shard.step_bias() for shard in shards),
    )
