"""Run blocks on Dask. Each block carries its scenario and returns its tables, so workers need no shared disk."""

from __future__ import annotations

import logging
import pickle
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any

from ibm.errors import IbmError, InputError, RunError, missing_extra
from ibm.spec.scenario import Scenario

from .jobs import Block, Job, simulate, simulator
from .plan import versions
from .workers import Cancel, ResultQueue, Workers

if TYPE_CHECKING:
    from ibm.model.block import BlockResult

CONNECT_SECONDS = 10

log = logging.getLogger("ibm")


@contextmanager
def connect(scheduler: Any) -> Iterator[Any]:
    """A client that is given stays open; one that is made from an address is closed afterwards."""
    try:
        from distributed import Client
    except ImportError:
        raise missing_extra("scheduler: this", "Dask", "dask") from None
    if isinstance(scheduler, Client):
        if scheduler.status != "running" or scheduler.asynchronous:
            raise InputError("scheduler: the client must be connected, and not asynchronous")
        yield scheduler
        return
    if not isinstance(scheduler, str) or not scheduler.strip():
        raise InputError(f"scheduler: expected an address or a distributed.Client, not {scheduler!r:.40}")
    try:
        client = Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except Exception as error:  # Dask raises many kinds, by how the address is wrong
        cause = str(error).partition("\n")[0]
        raise InputError(f"scheduler: no Dask scheduler answers at {scheduler}: {cause}") from None
    try:
        yield client
    finally:
        with suppress(Exception):  # the scheduler may be gone
            client.close(timeout=1)


class DaskWorkers(Workers):
    """Keeps two blocks in hand for each thread of the cluster, as workers come and go."""

    def __init__(self, client: Any, most: int) -> None:
        super().__init__(most)
        self._client, self._threads, self._asked = client, -1, -float("inf")

    def count(self) -> int:
        if time.monotonic() - self._asked > 2:
            try:
                threads = sum(self._client.nthreads().values())
            except Exception:
                raise RunError("the connection to the Dask scheduler was lost") from None
            if threads == 0 != self._threads:
                log.info("The Dask scheduler has no workers; waiting for one.")
            self._threads, self._asked = threads, time.monotonic()
        return min(max(2 * self._threads, 1), self._count)

    def prepare(self, job: Job) -> None:
        """Each worker compiles for itself, when its first block arrives."""
        simulator()  # the results are of its types

    def _start(self, block: Block, results: ResultQueue) -> Cancel:
        rest = pickle.dumps(replace(block.job, scenario=None))  # type: ignore[arg-type]
        try:
            future = self._client.submit(
                simulate_remotely, versions()["fish-ibm"], pickle.dumps(block.job.scenario), rest, pure=False
            )
        except Exception:
            raise RunError("the connection to the Dask scheduler was lost") from None
        future.add_done_callback(lambda _: results.put((block, partial(_fetch, future))))
        return future.release  # unlike cancel, this does not wait for a scheduler that may be gone


def _fetch(future: Any) -> Any:
    from distributed import KilledWorker

    try:
        return future.result()
    except (IbmError, MemoryError):
        raise
    except KilledWorker:
        raise RunError("several Dask workers died on one block; they may lack memory, or fish-ibm") from None
    except CancelledError:
        raise RunError("the Dask scheduler dropped the work; it may have been stopped or restarted") from None
    except Exception as error:
        raise RunError(f"a Dask worker failed: {type(error).__name__}: {error}") from error
    finally:
        future.release()


@lru_cache(maxsize=8)
def _prepared(pickled: bytes, record: tuple[str, ...], coupled: bool) -> Scenario:
    scenario = pickle.loads(pickled)
    simulator().warm_up(scenario, record=record, coupled=coupled)
    return scenario


def simulate_remotely(version: str, scenario: bytes, rest: bytes) -> tuple[BlockResult, float]:
    if version != (own := versions()["fish-ibm"]):
        raise RunError(f"a Dask worker has fish-ibm {own}, but this is {version}; install the same release on both")
    simulator()
    job: Job = pickle.loads(rest)
    return simulate(replace(job, scenario=_prepared(scenario, job.record, job.watch is not None)))
