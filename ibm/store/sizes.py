"""Forecast the size of a run's tables, and find how much memory and disk there is for them."""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from ibm.errors import InputError
from ibm.spec.system import System

WORTH_SAYING = 1_000_000_000  # bytes

_SMALL = 100_000_000  # bytes, which are not worth asking the system about
_PEAK = 1.5  # the memory that making and writing a replicate's tables takes, over their size
_BEST_COMPRESSION = 22  # Snappy spends 3 bytes on a repeat of 64


def in_words(size: float) -> str:
    power = next((k for k in (5, 4, 3) if size >= 1000**k), 2)
    amount = size / 1000**power
    return f"{amount:,.{int(amount < 10)}f} {'MGTP'[power - 2]}B"


def memory() -> int:
    """All that this process could get: the machine's, or less within a container or a batch job."""
    import psutil

    limits = [psutil.virtual_memory().total + psutil.swap_memory().total, *_group_limits()]
    if hasattr(psutil, "RLIMIT_AS"):
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    return min(x for x in limits if x > 0)


def _group_limits(groups: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")) -> Iterator[int]:
    """Those of Linux's control groups, in both versions. A limit on any enclosing group binds too."""
    with suppress(OSError, ValueError):
        for _, controller, group in (line.split(":", 2) for line in groups.read_text().splitlines()):
            if name := {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controller):
                for level in (Path(group.lstrip("/")), *Path(group.lstrip("/")).parents):
                    with suppress(OSError, ValueError):
                        yield int((root / controller / level / name).read_text())


def free_disk(folder: Path) -> float:
    """Some network disks do not say."""
    with suppress(OSError, ValueError):
        usage = shutil.disk_usage(next(x for x in (folder, *folder.absolute().parents) if os.path.exists(x)))
        return usage.free if usage.total else float("inf")
    return float("inf")


def room_for_tables(folder: Path | None) -> float:
    return free_disk(folder) if folder else memory()


def _census_bytes(system: System) -> int:
    return 8 * len(system.run.census) * (len(system.columns) + 2)


def _replicate_bytes(system: System) -> int:
    """In memory. Recorded fish and events are left out, as only the run can tell their number."""
    bins = sum((len(x.edges) + 1) * (44 + len(name.encode())) for name, x in system.histograms.items())
    return _census_bytes(system) + len(system.run.census) * bins + 8 * (len(system.parameters) + 1)


def _shape(system: System) -> str:
    bins = sum(len(x.edges) - 1 for x in system.histograms.values())
    shape = f"{len(system.run.census):,} censuses of {len(system.columns):,} columns"
    return f"{shape} and {bins:,} bins" if bins else shape


def replicates_at_once(systems: Sequence[System]) -> int | None:
    """How many have room in memory for their tables, if that is a concern. Refuses a scenario if not even one has."""
    largest = max(systems, key=_replicate_bytes)
    if (size := _replicate_bytes(largest)) < _SMALL:
        return None
    if _PEAK * size > (room := memory()):
        raise InputError(
            f"{largest.name}, run.census: {_shape(largest)} make {in_words(size)} of tables for each replicate. That "
            f"takes {in_words(_PEAK * size)} of memory, and there is {in_words(room)}; take fewer censuses or bins"
        )
    return int(room / (_PEAK * size))


def check_total(systems: Sequence[System], replicates: int, folder: Path | None) -> None:
    """Refuse so many replicates of each as are sure not to fit, in the folder or else in memory."""
    size = replicates * sum(_census_bytes(x) / _BEST_COMPRESSION if folder else _replicate_bytes(x) for x in systems)
    if size >= _SMALL and size > (room := room_for_tables(folder)):
        largest = max(systems, key=_replicate_bytes)
        raise InputError(
            f"{largest.name}, run.replicates: {replicates * len(systems):,} replicates with {_shape(largest)} make at "
            f"least {in_words(size)} of tables, {shortage(folder, room)}"
        )


def size_remarks(system: System) -> Iterator[str]:
    """The size of a run's tables if it is large, and the refusal that it would meet in the working folder."""
    count, each = system.run.replicates, _replicate_bytes(system)
    try:
        replicates_at_once([system])
        check_total([system], count, Path.cwd())
    except InputError as error:
        yield f"Too large to run: {str(error).removeprefix(f'{system.name}, ')}."
        return
    if count * each > WORTH_SAYING:
        yield (
            f"{count:,} replicate{'s' * (count > 1)} with {_shape(system)} take{'s' * (count == 1)} "
            f"{in_words(count * each)} of memory as tables, and less on disk."
        )
        if count * each > (room := memory()):
            yield f"Memory has room for {in_words(room)}, so in Python give out=, and read the tables with run.parts()."


def shortage(folder: Path | None, room: float) -> str:
    place, remedy = (f"the disk of {folder}", "another disk") if folder else ("memory", "a folder, with out=")
    return f"and {place} has room for {in_words(room)}; ask for less, or write to {remedy}"
