"""Run jobs on local threads or on Dask. Shared with the analysis, but not part of the public interface.

with open_workers(workers, scheduler) as pool:
    for result in pool.map(Job(scenario, seed, range(1000), watch=watch) for scenario in scenarios):
        ...
"""

from __future__ import annotations

import logging
import os
import queue
import threading
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

from ibm.errors import RunError
from ibm.spec.arguments import whole_number

from .jobs import Block, Job, simulate, simulator
from .planner import Planner

if TYPE_CHECKING:
    from ibm.model.block import BlockResult

MAX_WORKERS = 1024

log = logging.getLogger("ibm")
Cancel = Callable[[], object]
Inbox = queue.SimpleQueue[tuple[Any, Callable[[], Any]]]  # a key, and a call that returns its result or raises


def available_cores() -> int:
    """The cores that this process may use, which under a batch system are fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    """Local threads; compiled code releases the interpreter. The calling thread only waits, so it answers Ctrl-C."""

    def __init__(self, count: int) -> None:
        self._count = count

    def count(self) -> int:
        return self._count

    def prepare(self, job: Job) -> None:
        """Load or compile all that this job needs."""
        inbox: Inbox = queue.SimpleQueue()
        coupled = job.watch is not None
        _in_thread(partial(simulator().warm_up, job.scenario, record=job.record, coupled=coupled), None, inbox)
        try:
            _, outcome = inbox.get(timeout=3)
        except queue.Empty:
            log.info("Compiling: a few seconds for a new model, about half a minute once on a new machine.")
            _, outcome = _wait(inbox)
        outcome()

    def _start(self, block: Block, inbox: Inbox) -> Cancel:
        simulator()
        cancel = threading.Event()
        _in_thread(partial(simulate, block.job, block.threads, cancel), block, inbox)
        return cancel.set

    def blocks(self, jobs: Iterable[Job]) -> Generator[tuple[Block, BlockResult]]:
        """Each block as it finishes. A fault ends its job: earlier blocks still finish, and later ones are dropped."""
        planner, running = Planner(jobs), dict[Block, Cancel]()
        inbox: Inbox = queue.SimpleQueue()

        def fill() -> None:
            count = self.count()
            while len(running) < count and (block := planner.next_block(count, len(running))):
                running[block] = self._start(block, inbox)

        try:
            fill()
            while running:
                block, outcome = _wait(inbox, fill)
                if running.pop(block, None) is None:
                    continue
                try:
                    result, seconds = outcome()
                except MemoryError:
                    raise RunError(f"{block.job.scenario.name}: out of memory; try fewer workers or fish") from None
                planner.learn(block, result, seconds)
                for later in [x for x in running if result.fault and x.number == block.number]:
                    if later.offset > block.offset:
                        running.pop(later)()
                fill()
                yield block, result
        finally:
            for cancel in running.values():
                cancel()

    def map(self, jobs: Iterable[Job], progress: Callable[[int], None] | None = None) -> Iterator[BlockResult]:
        """One result for each job, in order, as ``simulate_block`` would give it. No job may be empty.

        ``progress`` hears how many more replicates have finished.
        """
        sizes: list[int] = []
        pieces: dict[int, dict[int, BlockResult]] = defaultdict(dict)

        def measured() -> Iterator[Job]:
            for job in jobs:
                if not len(job.replicates):
                    raise ValueError("a job needs at least one replicate")
                if not sizes:
                    self.prepare(job)
                sizes.append(len(job.replicates))
                yield job

        due = 0
        with closing(self.blocks(measured())) as blocks:
            for block, result in blocks:
                pieces[block.number][block.offset] = result
                if progress:
                    progress(result.finished)
                while due < len(sizes) and (whole := _whole(pieces[due], sizes[due])):
                    del pieces[due]
                    due += 1
                    yield whole


def _whole(pieces: dict[int, BlockResult], size: int) -> BlockResult | None:
    """The blocks of one job as one, or None while some are still to come."""
    chain: list[BlockResult] = []
    done = 0
    while done < size and not (chain and chain[-1].fault):
        if done not in pieces:
            return None
        chain.append(pieces[done])
        done += chain[-1].finished
    return chain[0].followed_by(chain[1:])


def _in_thread(work: Callable[[], Any], key: Any, inbox: Inbox) -> None:
    def fail(error: BaseException) -> None:
        raise error

    def attempt() -> None:
        try:
            result = work()
            inbox.put((key, lambda: result))
        except BaseException as error:
            inbox.put((key, partial(fail, error)))

    threading.Thread(target=attempt, name="ibm-worker", daemon=True).start()


def _wait(inbox: Inbox, meanwhile: Callable[[], None] = lambda: None) -> tuple[Any, Callable[[], Any]]:
    while True:
        try:
            return inbox.get(timeout=0.2)  # an endless wait is deaf to Ctrl-C on Windows
        except queue.Empty:
            meanwhile()


@contextmanager
def open_workers(workers: int | None = None, scheduler: Any = None) -> Iterator[Workers]:
    """``scheduler`` is the address of a Dask scheduler, or a ``distributed.Client``. By default all cores are used."""
    count = None if workers is None else whole_number("workers", workers, 1, MAX_WORKERS)
    if scheduler is None:
        yield Workers(count or available_cores())
    else:
        from .cluster import DaskWorkers, connect

        with connect(scheduler) as client:
            yield DaskWorkers(client, count or MAX_WORKERS**2)
