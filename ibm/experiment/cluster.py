"""Run blocks on Dask. Each block carries its scenario and returns its tables, so workers need no shared disk."""

from __future__ import annotations

import json
import logging
import os
import pickle
import threading
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import lru_cache, partial
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ibm.errors import IbmError, InputError, RunError, missing_extra
from ibm.spec.scenario import Scenario

from .jobs import Block, Job, simulate, simulator
from .plan import versions
from .workers import ResultQueue, Started, Workers

if TYPE_CHECKING:
    from ibm.model.block import BlockResult

CONNECT_SECONDS = 10

_TOPIC = "fish-ibm"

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
    if not isinstance(scheduler, str | os.PathLike) or not str(scheduler).strip():
        raise InputError(f"scheduler: expected an address, a file or a distributed.Client, not {scheduler!r:.40}")
    if not isinstance(scheduler, str) or scheduler.endswith(".json") or os.path.isfile(scheduler):
        scheduler = _address_in(Path(scheduler))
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


def _address_in(file: Path) -> str:
    """Dask itself would wait for ever for a file that is not there."""
    try:
        return str(json.loads(file.read_bytes())["address"])
    except OSError as error:
        raise InputError(f"scheduler: {file} cannot be read: {error.strerror}") from None
    except (ValueError, LookupError, TypeError, RecursionError):
        raise InputError(f"scheduler: {file} is not a file that 'dask scheduler --scheduler-file' wrote") from None


class DaskWorkers(Workers):
    """Keeps two blocks in hand for each thread of the cluster, as workers come and go."""

    def __init__(self, client: Any, most: int) -> None:
        super().__init__(most)
        self._client, self._threads, self._asked = client, -1, -float("inf")
        self._check_release()

    def _check_release(self) -> None:
        """Before anything is written. A worker that joins later checks for itself, at each block."""
        try:
            found = self._client.run(metadata.version, "fish-ibm", on_error="return")
        except Exception:
            raise RunError("the connection to the Dask scheduler was lost") from None
        for address, release in found.items():
            if isinstance(release, str | ImportError) and release != versions()["fish-ibm"]:
                has = f"fish-ibm {release}" if isinstance(release, str) else "no fish-ibm"
                raise InputError(f"scheduler: the worker at {address} {_other_release(has, versions()['fish-ibm'])}")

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

    def _start(self, block: Block, results: ResultQueue) -> Started:
        rest = pickle.dumps(replace(block.job, scenario=None))  # type: ignore[arg-type]
        try:
            future = self._client.submit(
                simulate_remotely, versions()["fish-ibm"], pickle.dumps(block.job.scenario), rest, pure=False
            )
        except Exception:
            raise RunError("the connection to the Dask scheduler was lost") from None
        future.add_done_callback(lambda _: results.put((block, partial(self._outcome, future))))
        # Unlike cancel, release does not wait for a scheduler that may be gone.
        return Started(future.release, partial(self._activity, future.key))

    def _outcome(self, future: Any) -> tuple[BlockResult, float]:
        result, seconds, used = _fetch(future)
        if used not in self.worker_versions:
            self.worker_versions.append(used)
            if other := [f"{x} {used.get(x)} (here {own})" for x, own in versions().items() if used.get(x) != own]:
                log.warning(f"A Dask worker has {', '.join(other)}. Its replicates are valid, but may not repeat here.")
        return result, seconds

    def _activity(self, key: str) -> str | None:
        with suppress(Exception):  # a lost scheduler is noticed elsewhere
            return next(text for _, (task, text) in reversed(self._client.get_events(_TOPIC)) if task == key)
        return None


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


def _other_release(has: str, wanted: str) -> str:
    return f"has {has}, but this is {wanted}; install the same release on both"


class _Unwanted(threading.Event):
    """Set once no client waits for the task, as after Ctrl-C or a kill. Dask marks such a task, but cannot stop it."""

    def __init__(self, worker: Any, key: object) -> None:
        super().__init__()
        self._tasks, self._key = worker.state.tasks, key

    def is_set(self) -> bool:
        return getattr(self._tasks.get(self._key), "state", None) == "cancelled"


def simulate_remotely(version: str, scenario: bytes, rest: bytes) -> tuple[BlockResult, float, dict[str, str]]:
    if version != (own := versions()["fish-ibm"]):
        raise RunError(f"a Dask worker {_other_release(f'fish-ibm {own}', version)}")
    from distributed import Reschedule, get_worker

    cancelled = simulator().Cancelled
    job: Job = pickle.loads(rest)
    job = replace(job, scenario=_prepared(scenario, job.record, job.watch is not None))
    worker = get_worker()
    key = worker.get_current_task()
    try:
        return *simulate(job, 1, _Unwanted(worker, key), lambda text: worker.log_event(_TOPIC, (key, text))), versions()
    except cancelled:
        raise Reschedule from None  # in case the task is wanted again by now
