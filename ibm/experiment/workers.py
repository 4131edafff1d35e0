"""Hand out the blocks of some jobs to workers, and gather the results in order."""

from __future__ import annotations

import logging
import queue
import threading
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING, Any

from ibm.errors import RunError

from .block_sizes import BlockCutter
from .jobs import Block, Job, simulate, simulator

if TYPE_CHECKING:
    from ibm.model.block import BlockResult

log = logging.getLogger("ibm")
Cancel = Callable[[], object]
ResultQueue = queue.SimpleQueue[tuple[Any, Callable[[], Any]]]  # a key, and a call that returns its result or raises


class Workers:
    """Local threads; compiled code releases the interpreter. The calling thread only waits, so it answers Ctrl-C."""

    def __init__(self, count: int) -> None:
        self._count = count

    def count(self) -> int:
        return self._count

    def prepare(self, job: Job) -> None:
        """Load or compile all that this job needs."""
        results: ResultQueue = queue.SimpleQueue()
        coupled = job.watch is not None
        _in_thread(partial(simulator().warm_up, job.scenario, record=job.record, coupled=coupled), None, results)
        try:
            _, outcome = results.get(timeout=3)
        except queue.Empty:
            log.info("Compiling: a few seconds for a new model, about half a minute once on a new machine.")
            _, outcome = _wait(results)
        outcome()

    def _start(self, block: Block, results: ResultQueue) -> Cancel:
        simulator()
        cancel = threading.Event()
        _in_thread(partial(simulate, block.job, block.threads, cancel), block, results)
        return cancel.set

    def blocks(self, jobs: Iterable[Job]) -> Generator[tuple[Block, BlockResult]]:
        """Each block as it finishes. A fault ends its job: earlier blocks still finish, and later ones are dropped."""
        cutter, running = BlockCutter(jobs), dict[Block, Cancel]()
        results: ResultQueue = queue.SimpleQueue()

        def fill() -> None:
            count = self.count()
            while len(running) < count and (block := cutter.next_block(count, len(running))):
                running[block] = self._start(block, results)

        try:
            fill()
            while running:
                block, outcome = _wait(results, fill)
                if running.pop(block, None) is None:
                    continue
                try:
                    result, seconds = outcome()
                except MemoryError:
                    raise RunError(f"{block.job.scenario.name}: out of memory; try fewer workers or fish") from None
                cutter.learn(block, result, seconds)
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


def _in_thread(work: Callable[[], Any], key: Any, results: ResultQueue) -> None:
    def fail(error: BaseException) -> None:
        raise error

    def attempt() -> None:
        try:
            result = work()
            results.put((key, lambda: result))
        except BaseException as error:
            results.put((key, partial(fail, error)))

    threading.Thread(target=attempt, name="ibm-worker", daemon=True).start()


def _wait(results: ResultQueue, meanwhile: Callable[[], None] = lambda: None) -> tuple[Any, Callable[[], Any]]:
    while True:
        try:
            return results.get(timeout=0.2)  # an endless wait is deaf to Ctrl-C on Windows
        except queue.Empty:
            meanwhile()
