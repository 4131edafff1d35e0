"""Run a study's replicates with one seed on its workers, and save the result."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ibm.errors import RunError
from ibm.experiment.jobs import Job, simulator
from ibm.experiment.plan import versions
from ibm.experiment.pool import open_workers
from ibm.experiment.running import Progress
from ibm.spec.arguments import fresh_seed
from ibm.spec.scenario import Scenario, system_of
from ibm.spec.system import FloatArray, Settings
from ibm.spec.warnings.log import WarningLog
from ibm.spec.warnings.steps import StepBiases
from ibm.spec.warnings.undefined import undefined_in_census

from .result import Study, check_vacant, write_study

if TYPE_CHECKING:
    from ibm.model.block import BlockResult

    from ..report.page import Page

MOST_VALUES = 4_000_000  # in the census of one batch, which bounds the memory


@dataclass(frozen=True, eq=False)
class Treatment:
    """Replicates of one scenario. ``levels``, ``halt`` and ``seeds`` are those of the engine's watch."""

    scenario: Scenario
    replicates: Sequence[int]
    levels: Sequence[int] = ()
    halt: bool = False
    seeds: NDArray[np.uint64] | None = None
    environments: Sequence[int] | None = None
    label: str = ""  # names the point in messages; the step bias is averaged over the treatments that share it


def without_histograms(scenario: Scenario, *, census: Sequence[float] | None = None) -> Scenario:
    """Without histograms, and with other census times if they are given. Neither changes any path."""
    system = system_of(scenario)
    changes: dict[str, Any] = {f"histograms.{name}": None for name in system.histograms}
    return scenario.replace(changes if census is None else changes | {"run.census": [*census] or [0]})


def by_census(block: BlockResult, column: str) -> FloatArray:
    """A row for each replicate and a column for each census time; NaN where undefined."""
    return np.asarray(block.tables["census"][column].to_numpy(), dtype=float).reshape(block.finished, -1)


class Runner:
    """Batches are cut by the scenario alone and come back in order, so no result depends on the workers."""

    def __init__(
        self,
        scenario: Scenario,
        workers: int | None,
        scheduler: Any,
        out: str | os.PathLike[str] | None,
        progress: Progress | None,
    ) -> None:
        check_vacant(out)
        self._warnings, self._step_biases = WarningLog(), StepBiases()
        self._warnings.examine(scenario)
        seed = system_of(scenario).run.seed
        self._seed = fresh_seed() if seed is None else seed
        self._scenario, self._folder = scenario.replace({"run.seed": self._seed}), None if out is None else Path(out)
        self._progress, self._done, self._total, self._events = progress, 0, 0, 0
        self._next_number, self._generators, self._prepared = 2**32, np.random.SeedSequence(self._seed), False
        self._stack = ExitStack()
        self._pool = self._stack.enter_context(open_workers(workers, scheduler))

    def __enter__(self) -> Runner:
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)

    def new_replicates(self, count: int) -> range:
        """Numbers of replicates that no other part of the study uses."""
        self._next_number += count
        return range(self._next_number - count, self._next_number)

    def generator(self) -> np.random.Generator:
        return np.random.default_rng(self._generators.spawn(1)[0])

    def run(self, treatment: Treatment) -> Iterator[BlockResult]:
        return (block for _, block in self.run_each([treatment], len(treatment.replicates)))

    def run_each(self, treatments: Iterable[Treatment], replicates: int) -> Iterator[tuple[int, BlockResult]]:
        """Batches of the treatments, each with its treatment's position. ``replicates`` is their total."""
        owners: list[tuple[int, str, Settings]] = []

        def jobs() -> Iterator[Job]:
            for index, treatment in enumerate(treatments):
                self._warnings.examine(treatment.scenario)
                watch = (
                    simulator().Watch(treatment.levels, treatment.halt, treatment.seeds) if treatment.levels else None
                )
                job = Job(
                    treatment.scenario,
                    self._seed,
                    treatment.replicates,
                    watch=watch,
                    environments=treatment.environments,
                )
                if not self._prepared:
                    self._pool.prepare(job)
                    self._prepared = True
                system = system_of(treatment.scenario)
                width = len(system.run.census) * (len(system.columns) + 8) + len(system.parameters)
                size = max(1, MOST_VALUES // width)
                for start in range(0, len(treatment.replicates), size):
                    owners.append((index, treatment.label, system.run))
                    yield job.cut(start, start + size)

        self._total += replicates
        blocks = self._stack.enter_context(closing(self._pool.map(jobs(), self._advance)))  # type: ignore[type-var]
        for number, block in enumerate(blocks):
            index, label, settings = owners[number]
            if block.fault:
                raise RunError(f"At {label}: {block.fault}" if label else block.fault)
            self._events += block.events
            self._step_biases.add(label, settings, block.step_bias, block.finished)
            if census := block.tables.get("census"):
                self._warnings.add(self._scenario, undefined_in_census(system_of(self._scenario), census))
            yield index, block

    def _advance(self, finished: int) -> None:
        self._done += finished
        if self._progress:
            self._progress(self._done, self._total)

    def finish(
        self,
        kind: str,
        page_of: Callable[[Study], Page],
        tables: dict[str, pd.DataFrame],
        findings: list[str],
        notes: list[str],
        options: dict[str, Any],
    ) -> Study:
        info = {"seed": self._seed, **options, "events": self._events, "versions": versions()}
        self._warnings.add(self._scenario, self._step_biases.findings())
        info["warnings"] = self._warnings.records
        study = Study(kind, self._scenario, tables, findings, notes, info, self._folder)
        if self._folder is not None:
            write_study(study, self._folder)
            page_of(study).write(self._folder / "report.html")
        self._warnings.issue()
        return study
