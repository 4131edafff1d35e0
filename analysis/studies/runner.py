"""Run a study's replicates with one seed on its workers, and save the result."""

from __future__ import annotations

import hashlib
import os
import tomllib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ibm.errors import InputError, RunError
from ibm.experiment.changes import differences, refuse_changes
from ibm.experiment.jobs import Job, simulator
from ibm.experiment.plan import as_json, versions
from ibm.experiment.pool import open_workers
from ibm.experiment.running import Progress
from ibm.spec.arguments import fresh_seed
from ibm.spec.scenario import Scenario, portable_files, system_of
from ibm.spec.system import FloatArray, Settings
from ibm.spec.warnings.log import WarningLog, issue
from ibm.spec.warnings.steps import StepBiases
from ibm.spec.warnings.undefined import undefined_in_census

from .journal import JOURNAL, Journal, read_request
from .result import Study, check_folder, is_study, read_study, write_study

if TYPE_CHECKING:
    from ibm.model.block import BlockResult

    from ..report.page import Page

MOST_VALUES = 4_000_000  # in the census of one batch, which bounds the memory

_OUTCOMES = ("seed", "events", "versions", "worker_versions", "warnings")  # the entries of ``info`` that are no options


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


def _request(kind: str, scenario: Scenario, options: dict[str, Any]) -> dict[str, Any]:
    files = portable_files(scenario)
    written = tomllib.loads(files.pop("scenario.toml").decode())
    tables = {name: hashlib.sha256(content).hexdigest()[:16] for name, content in files.items()}
    return as_json({"study": kind, **options, "scenario": written, "tables": tables})


def _changes(earlier: dict[str, Any], now: dict[str, Any]) -> Iterator[str]:
    """Overrides show in the scenario."""
    yield from differences("", earlier["scenario"], now["scenario"])
    yield from differences("replicates", *(x["scenario"]["run"].get("replicates") for x in (earlier, now)))
    yield from differences("", *(x | {"scenario": None, "overrides": None} for x in (earlier, now)))
    if list(earlier.get("vary", ())) != list(now.get("vary", ())) and earlier.get("vary") == now.get("vary"):
        yield "vary: the order has changed"


class Runner:
    """Batches are cut by the scenario alone and come back in order, so no result depends on the workers.

    ``options`` are all that decides the study, beside its scenario. ``finished`` is the study, if it is resumed in a
    folder that holds the whole of it.
    """

    def __init__(
        self,
        kind: str,
        scenario: Scenario,
        options: dict[str, Any],
        workers: int | None,
        scheduler: Any,
        out: str | os.PathLike[str] | None,
        progress: Progress | None,
        resume: bool,
    ) -> None:
        self._kind, self._options, self._folder = kind, options, None if out is None else Path(out)
        if self._folder:
            check_folder(self._folder, resume=resume)
        elif resume:
            raise InputError("resume needs the folder of the study; give it with --out")
        self._warnings, self._step_biases = WarningLog(), StepBiases()
        self._warnings.examine(scenario)
        self.finished = read_study(self._folder) if self._folder and is_study(self._folder) else None
        if self.finished:
            used = {name: x for name, x in self.finished.info.items() if name not in _OUTCOMES}
            earlier: dict[str, Any] | None = _request(self.finished.kind, self.finished.scenario, used)
        else:
            earlier = read_request(self._folder) if self._folder else None
        seeds = (system_of(scenario).run.seed, earlier["scenario"]["run"]["seed"] if earlier else None, fresh_seed())
        self._seed: int = next(x for x in seeds if x is not None)
        self._scenario = scenario.replace({"run.seed": self._seed})
        request = _request(kind, self._scenario, options)
        if earlier and self._folder:
            refuse_changes(self._folder, "study", _changes(earlier, request))
        self._progress, self._done, self._total, self._events = progress, 0, 0, 0
        self._next_number, self._generators = 2**32, np.random.SeedSequence(self._seed)
        self._journal, self._fault_recurs = Journal(self._folder, request) if self._folder else None, False
        with ExitStack() as stack:
            self._pool = stack.enter_context(open_workers(workers, scheduler))
            if self._journal and self._folder and (self._folder / JOURNAL).exists():
                stack.callback(self._journal.close, discard=False)
                self._journal.resume()
            self._stack = stack.pop_all()

    def __enter__(self) -> Runner:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        """The journal goes once the study is whole, or has met a fault that it would meet again."""
        if self._journal:
            kept = error is not None and not self._fault_recurs
            if error and kept and self._journal.is_open:
                error.add_note(f"Finished replicates are kept; repeat the command with --out {self._folder} --resume")
            self._journal.close(discard=not kept)
        if error is None and self.finished:
            issue(self.finished.info.get("warnings", ()))
        self._stack.close()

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
                system = system_of(treatment.scenario)
                width = len(system.run.census) * (len(system.columns) + 8) + len(system.parameters)
                size = max(1, MOST_VALUES // width)
                for start in range(0, len(treatment.replicates), size):
                    owners.append((index, treatment.label, system.run))
                    yield job.cut(start, start + size)

        self._total += replicates
        blocks = self._stack.enter_context(closing(self._pool.map(jobs(), self._advance, self._journal)))
        for number, block in enumerate(blocks):
            index, label, settings = owners[number]
            if block.fault:
                self._fault_recurs = "memory ran out" not in block.fault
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
        page_of: Callable[[Study], Page],
        tables: dict[str, pd.DataFrame],
        findings: list[str],
        notes: list[str],
    ) -> Study:
        info = {"seed": self._seed, **self._options, "events": self._events, "versions": versions()}
        info |= {"worker_versions": self._pool.worker_versions} if self._pool.worker_versions else {}
        self._warnings.add(self._scenario, self._step_biases.findings())
        info["warnings"] = self._warnings.records
        study = Study(self._kind, self._scenario, tables, findings, notes, info, self._folder)
        if self._folder is not None:
            write_study(study, page_of(study), self._folder)
        self._warnings.issue()
        return study
