"""Simulate the replicates that a run lacks, and keep each block as it finishes."""

import os
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing, suppress
from typing import Any

from ibm.errors import RunError
from ibm.spec.arguments import adjusted
from ibm.spec.scenario import ScenarioLike
from ibm.store.folder import is_run_folder
from ibm.store.parts import Part, Store
from ibm.store.results import Run
from ibm.store.sizes import replicates_at_once

from .collector import Collector
from .jobs import Job
from .plan import Plan, recorded_tables
from .pool import open_workers
from .resuming import open_store
from .workers import Workers

Progress = Callable[[int, int], None]
Folder = str | os.PathLike[str] | None


def run(
    scenario: ScenarioLike,
    *,
    replicates: int | None = None,
    seed: int | None = None,
    parameters: Mapping[str, Any] | None = None,
    workers: int | None = None,
    out: Folder = None,
    record: str | Iterable[str] = (),
    resume: bool = False,
    overwrite: bool = False,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> Run:
    """Simulate replicates of a scenario: a path, a shipped name, a dictionary or a ``Scenario``.

    ``parameters`` changes parameters by name, or other entries by a dotted path such as ``run.duration``. The tables
    go to the folder ``out``, or stay in memory without one. ``record`` adds the tables "events" and "fish".
    ``resume`` finishes, repairs or extends the run in ``out``; the scenario may then be that folder itself.
    ``scheduler`` is the address of a Dask scheduler or a ``distributed.Client``; without one, ``workers`` threads run
    here, one per core by default. ``progress`` is called with the replicates finished and their total.

    Raises ``InputError`` before anything runs, or ``RunError``, whose ``run`` holds the replicates that finished.
    """
    scenario, out = resumed_folder(scenario, out, resume)
    chosen = adjusted(scenario, parameters, replicates, seed)
    plan = Plan(chosen, recorded_tables(record), dict(parameters or {}), replicates is not None)
    plan.warnings.examine(chosen)
    with (
        open_workers(workers, scheduler, replicates_at_once(plan.systems)) as pool,
        open_store(plan, out, resume=resume, overwrite=overwrite) as store,
    ):
        return complete(plan, store, pool, progress)


def resumed_folder(scenario: ScenarioLike, out: Folder, resume: bool) -> tuple[ScenarioLike, Folder]:
    """A run folder in place of a scenario stands for the scenario in it, and is the folder to resume."""
    if isinstance(scenario, str | os.PathLike) and is_run_folder(scenario):
        return os.path.join(scenario, "scenario.toml"), scenario if resume and out is None else out
    return scenario, out


def complete(
    plan: Plan, store: Store, pool: Workers, progress: Progress | None, extend: Callable[[], bool] = lambda: False
) -> Run:
    """Fill the store, again for as long as ``extend`` asks for more, and record how that ended."""
    info = store.info
    try:
        _fill(plan, store, pool, progress)
        while extend():
            _fill(plan, store, pool, progress)
        info |= {"complete": True, **_outcome(plan, store)}
        store.save_info()
    except BaseException as error:
        stopped = "interrupted" if isinstance(error, KeyboardInterrupt) else str(error) or type(error).__name__
        info |= {"complete": False, "stopped": stopped, **_outcome(plan, store)}
        with suppress(RunError):  # on a full disk the earlier record stays, and it too says incomplete
            store.save_info()
        if isinstance(error, RunError):
            error.run = Run(store, plan.scenario)
            plan.warnings.issue()
        raise
    plan.warnings.issue()
    return Run(store, plan.scenario)


def _outcome(plan: Plan, store: Store) -> dict[str, Any]:
    """The entries of run.json that depend on which replicates have finished."""
    plan.warnings.add(plan.scenario, plan.step_biases.findings())
    return {
        "finished": sum(part.size for part in store.parts),
        "step_bias": plan.step_biases.largest if store.info.get("method") == "stepped" else None,
        "warnings": plan.warnings.records,
    }


def _fill(plan: Plan, store: Store, pool: Workers, progress: Progress | None) -> None:
    info, gaps = store.info, store.missing()
    jobs = [Job(plan.at(gap.point), info["seed"], range(gap.start, gap.stop), plan.record) for gap in gaps]
    if not jobs:
        return
    store.discard_derived()
    pool.prepare(jobs[0])
    total, done = info["replicates"] * store.point_count, sum(part.size for part in store.parts)
    faults: dict[tuple[int, int], str] = {}
    if progress:
        progress(done, total)
    started, collector = time.perf_counter(), Collector(plan, store)
    try:
        with closing(pool.blocks(jobs)) as blocks:
            for block, result in blocks:
                point, start = gaps[block.number].point, block.job.replicates[0]
                if result.fault:
                    faults[point, start] = result.fault
                if result.finished:
                    collector.add(Part(point, start, start + result.finished), result)
                    done += result.finished
                    collector.forecast(total)
                    if progress:
                        progress(done, total)
    finally:
        collector.flush()
        if found := [*info.get("worker_versions", ()), *pool.worker_versions]:
            info["worker_versions"] = [x for k, x in enumerate(found) if x not in found[:k]]
        info["simulate_seconds"] = round(info.get("simulate_seconds", 0) + time.perf_counter() - started, 6)
    if faults:
        (point, _), fault = min(faults.items())
        raise RunError(f"At {plan.label(point)}: {fault}" if plan.label(point) else fault)
