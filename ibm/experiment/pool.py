"""Choose where jobs run: on local threads or on Dask. Shared with the analysis, but not public.

with open_workers(workers, scheduler) as pool:
    for result in pool.map(Job(scenario, seed, range(1000), watch=watch) for scenario in scenarios):
        ...
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ibm.spec.arguments import whole_number

from .cluster import DaskWorkers, connect
from .jobs import require_compiler
from .workers import Workers

MAX_WORKERS = 1024


def available_cores() -> int:
    """The cores that this process may use, which under a batch system are fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def open_workers(workers: int | None = None, scheduler: Any = None, room: int | None = None) -> Iterator[Workers]:
    """``scheduler`` is as in ``ibm.run``. By default all cores are used, but no more than memory has ``room`` for."""
    require_compiler()
    count = None if workers is None else whole_number("workers", workers, 1, MAX_WORKERS)
    if scheduler is None:
        yield Workers(min(count or available_cores(), room or MAX_WORKERS))
    else:
        with connect(scheduler) as client:
            yield DaskWorkers(client, count or MAX_WORKERS**2)
