"""A job is some replicates of one scenario. It is cut into blocks, and each block runs on one worker."""

from __future__ import annotations

import gc
import multiprocessing
import os
import re
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from types import ModuleType
from typing import TYPE_CHECKING

from ibm.errors import InputError
from ibm.spec.scenario import Scenario

if TYPE_CHECKING:
    from ibm.model.block import BlockResult, Watch


@dataclass(frozen=True, eq=False)
class Job:
    """The arguments of ``simulate_block``."""

    scenario: Scenario
    seed: int
    replicates: Sequence[int]
    record: tuple[str, ...] = ()
    watch: Watch | None = None
    environments: Sequence[int] | None = None

    def cut(self, start: int, stop: int) -> Job:
        return replace(
            self,
            replicates=self.replicates[start:stop],
            watch=self.watch and self.watch.cut(slice(start, stop)),
            environments=None if self.environments is None else self.environments[start:stop],
        )


@dataclass(frozen=True, eq=False)
class Block:
    number: int  # of the job that it was cut from
    offset: int  # within that job
    job: Job
    threads: int = 1


def require_compiler() -> None:
    if re.fullmatch(r"\s*[-+]?0*[1-9]\d*\s*", os.environ.get("NUMBA_DISABLE_JIT", "")):  # numba reads a whole number
        raise InputError("NUMBA_DISABLE_JIT is set, but the simulator runs only as compiled code; unset it")


@cache
def simulator() -> ModuleType:
    """Import the model. Mesa 3.3.1 changes how processes are started, which is the user's choice to make."""
    require_compiler()
    before, collecting = multiprocessing.get_start_method(allow_none=True), gc.isenabled()
    gc.disable()  # the libraries make many objects and no garbage; searching them takes a fifth of the import
    try:
        from ibm.model import block
    finally:
        if collecting:
            gc.enable()
        if multiprocessing.get_start_method(allow_none=True) != before:
            multiprocessing.set_start_method(before, force=True)
    return block


def simulate(
    job: Job, threads: int, cancel: threading.Event, report: Callable[[str], None]
) -> tuple[BlockResult, float]:
    """The result, and the seconds that it took."""
    simulate_block, started = simulator().simulate_block, time.perf_counter()
    result = simulate_block(
        job.scenario,
        job.seed,
        job.replicates,
        record=job.record,
        threads=threads,
        cancel=cancel,
        report=report,
        watch=job.watch,
        environments=job.environments,
    )
    return result, time.perf_counter() - started
