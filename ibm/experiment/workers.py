"""Hand out the blocks of some jobs to workers, and gather the results in order."""

from __future__ import annotations

import logging
import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from ibm.errors import RunError

from .block_sizes import BlockCutter
from .jobs import Block, Job, simulate, simulator

if TYPE_CHECKING:
    from ibm.model.block import BlockResult

log = logging.getLogger("ibm")
ResultQueue = queue.SimpleQueue[tuple[Any, Callable[[], Any]]]  # a key, and a call that returns its result or raises

SLOW_SECONDS, MOST_SILENT_SECONDS = 5.0, 60.0


@dataclass
class Started:
    """A block in hand."""

    cancel: Callable[[], object]
    activity: Callable[[], str | None]  # how far it has come, if it has said
    since: float = field(default_factory=time.monotonic)


class Journal(Protocol):
    """Keeps the finished blocks of the jobs that ``Workers.map`` is given, for the next time that it is given them."""

    def key(self, job: Job) -> str: ...

    def kept(self, key: str) -> dict[range, Callable[[], BlockResult]]:
        """By their positions in the job."""

    def keep(self, key: str, offset: int, result: BlockResult) -> None: ...


class Workers:
    """Local threads; compiled code releases the interpreter. The calling thread only waits, so it answers Ctrl-C."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._next_remark, self._prepared = 0.0, False
        self.worker_versions: list[dict[str, str]] = []  # each set of releases that other processes have used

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

    def _start(self, block: Block, results: ResultQueue) -> Started:
        simulator()
        cancel, latest = threading.Event(), deque[str | None]([None], maxlen=1)
        _in_thread(partial(simulate, block.job, block.threads, cancel, latest.append), block, results)
        return Started(cancel.set, lambda: latest[0])

    def _remark_on(self, oldest: Started) -> None:
        """Ever less often, the longer a block takes."""
        now = time.monotonic()
        if (age := now - oldest.since) >= SLOW_SECONDS and now >= self._next_remark:
            activity = oldest.activity()
            self._next_remark = now + (min(age, MOST_SILENT_SECONDS) if activity else SLOW_SECONDS)
            if activity:
                log.info(f"After {age:,.0f} s, {activity}.")

    def blocks(self, jobs: Iterable[Job]) -> Generator[tuple[Block, BlockResult]]:
        """Each block as it finishes. A fault ends its job: earlier blocks still finish, and later ones are dropped."""
        cutter, running = BlockCutter(jobs), dict[Block, Started]()
        results: ResultQueue = queue.SimpleQueue()

        def fill() -> None:
            count = self.count()
            while len(running) < count and (block := cutter.next_block(count, len(running))):
                running[block] = self._start(block, results)
            if running:
                self._remark_on(next(iter(running.values())))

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
                        running.pop(later).cancel()
                fill()
                yield block, result
        finally:
            for started in running.values():
                started.cancel()

    def map(
        self, jobs: Iterable[Job], progress: Callable[[int], None] | None = None, journal: Journal | None = None
    ) -> Generator[BlockResult]:
        """One result for each job, in order, as ``simulate_block`` would give it. No job may be empty.

        ``progress`` hears how many more replicates have finished. What the ``journal`` holds is not simulated again.
        """
        due: deque[_Gathered] = deque()
        gaps: list[tuple[_Gathered, int]] = []  # the job and offset of each stretch that is simulated

        def missing() -> Iterator[Job]:
            for job in jobs:
                if not (size := len(job.replicates)):
                    raise ValueError("a job needs at least one replicate")
                due.append(whole := _Gathered(size, journal.key(job) if journal else ""))
                kept, reached = journal.kept(whole.key) if journal else {}, 0
                for span in [*sorted(kept, key=lambda x: x.start), range(size, size)]:
                    if span.start > reached:
                        if not self._prepared:
                            self.prepare(job)
                            self._prepared = True
                        gaps.append((whole, reached))
                        yield job.cut(reached, span.start)
                    if span and span.start >= reached:
                        whole.pieces[span.start] = _Piece(len(span), False, kept[span])
                        if progress:
                            progress(len(span))
                    reached = span.stop if span.start >= reached else reached

        def finished() -> Iterator[BlockResult]:
            while due and (result := due[0].take()):
                due.popleft()
                yield result

        with closing(self.blocks(missing())) as blocks:
            for block, result in blocks:
                whole, offset = gaps[block.number][0], gaps[block.number][1] + block.offset
                whole.add(offset, result)
                if journal and not result.fault:
                    journal.keep(whole.key, offset, result)
                if progress:
                    progress(result.finished)
                yield from finished()
        yield from finished()


class _Piece(NamedTuple):
    finished: int
    faulty: bool
    result: Callable[[], BlockResult]


@dataclass
class _Gathered:
    """The blocks of one job, by their offsets."""

    size: int
    key: str
    pieces: dict[int, _Piece] = field(default_factory=dict)

    def add(self, offset: int, result: BlockResult) -> None:
        self.pieces[offset] = _Piece(result.finished, bool(result.fault), lambda: result)

    def take(self) -> BlockResult | None:
        """The blocks as one, or None while some are still to come."""
        chain: list[_Piece] = []
        done = 0
        while done < self.size and not (chain and chain[-1].faulty):
            if done not in self.pieces:
                return None
            chain.append(self.pieces[done])
            done += chain[-1].finished
        self.pieces.clear()
        first, *rest = (piece.result() for piece in chain)
        return first.followed_by(rest)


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
