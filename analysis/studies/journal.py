"""Keep a study's blocks as they finish, so that it can be resumed.

A study is a fixed function of its seed. To resume one is to make it again, reading back each block that was kept.
The journal is one file of frames, each with its length and checksum. The first holds the request; the rest, blocks.
"""

from __future__ import annotations

import hashlib
import json
import struct
import time
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
import pyarrow as pa

from ibm.errors import InputError, RunError
from ibm.experiment.jobs import Job, simulator
from ibm.experiment.plan import versions
from ibm.spec.scenario import portable_files
from ibm.store.files import LOCK, sole_writer, sync, sync_folder

if TYPE_CHECKING:
    from ibm.model.block import BlockResult

JOURNAL = "study.journal"

_HEAD = struct.Struct("<QQI")  # the lengths of a frame's JSON and of its tables, and their checksum
_SECONDS_BETWEEN_SYNCS = 1.0
_CROSSINGS = "crossings"


def _frame(file: BinaryIO) -> tuple[dict[str, Any], bytes] | None:
    """The next one, unless it is cut short or damaged."""
    start, end = file.tell(), file.seek(0, 2)
    file.seek(start)
    with suppress(struct.error, ValueError):
        first, second, checksum = _HEAD.unpack(file.read(_HEAD.size))
        if first + second <= end - start and zlib.crc32(content := file.read(first + second)) == checksum:
            return json.loads(content[:first]), content[first:]
    return None


def read_request(folder: Path) -> dict[str, Any] | None:
    with suppress(OSError), (folder / JOURNAL).open("rb") as file:
        return (_frame(file) or [None])[0]
    return None


class Journal:
    """Nothing is written until the first block has finished."""

    def __init__(self, folder: Path, request: dict[str, Any]) -> None:
        self._folder, self._request = folder, request
        self._stack, self._synced = ExitStack(), time.monotonic()
        self._file: BinaryIO | None = None
        self._places: dict[str, dict[range, int]] = defaultdict(dict)

    def resume(self) -> None:
        """What follows a damaged frame is dropped, and simulated again."""
        with self._reporting():
            file, sound = self._open("r+b"), 0
            while frame := _frame(file):
                if sound:
                    self._places[frame[0]["key"]][range(frame[0]["start"], frame[0]["stop"])] = sound
                sound = file.tell()
            file.truncate(sound)

    def _open(self, mode: str) -> BinaryIO:
        self._folder.mkdir(parents=True, exist_ok=True)
        self._stack.enter_context(sole_writer(self._folder))
        try:
            file: Any = self._stack.enter_context((self._folder / JOURNAL).open(mode))
        except FileExistsError:
            raise InputError(f"{self._folder}: another process has begun a study here; name another folder") from None
        self._file = file
        sync_folder(self._folder)
        return file

    def key(self, job: Job) -> str:
        """Of all that decides the job's result."""
        files = {name: hashlib.sha256(x).hexdigest() for name, x in portable_files(job.scenario).items()}
        watch = job.watch and (np.asarray(job.watch.levels).tolist(), job.watch.halt)
        digest = hashlib.sha256(repr((files, job.seed, job.record, watch, versions())).encode())
        for numbers in (job.replicates, job.environments, job.watch and job.watch.seeds):
            digest.update(b"|" if numbers is None else np.asarray(numbers, np.uint64).tobytes() + b",")
        return digest.hexdigest()[:32]

    def kept(self, key: str) -> dict[range, Callable[[], BlockResult]]:
        return {span: partial(self._read, place) for span, place in self._places.get(key, {}).items()}

    def keep(self, key: str, offset: int, result: BlockResult) -> None:
        extra = {} if result.crossings is None else {_CROSSINGS: pa.table({"time": result.crossings.ravel()})}
        tables = {name: _as_bytes(table) for name, table in (result.tables | extra).items()}
        entry = {"key": key, "start": offset, "stop": offset + result.finished}
        entry |= {name: getattr(result, name) for name in ("events", "proposals", "step_bias")}
        self._append(entry | {"tables": {name: len(x) for name, x in tables.items()}}, b"".join(tables.values()))

    def _append(self, entry: dict[str, Any], tables: bytes) -> None:
        with self._reporting():
            file = self._file or self._open("x+b")
            for each, body in [(entry, tables)] if file.seek(0, 2) else [(self._request, b""), (entry, tables)]:
                text = json.dumps(each).encode()
                file.write(_HEAD.pack(len(text), len(body), zlib.crc32(body, zlib.crc32(text))) + text + body)
            file.flush()
            if time.monotonic() - self._synced > _SECONDS_BETWEEN_SYNCS:
                sync(file.fileno())
                self._synced = time.monotonic()

    def _read(self, place: int) -> BlockResult:
        assert self._file
        with self._reporting():
            self._file.seek(place)
            if not (frame := _frame(self._file)):
                raise RunError(f"{self._folder / JOURNAL}: the file has changed while it was being read")
        entry, content = frame[0], pa.BufferReader(frame[1])
        tables = {name: pa.ipc.open_stream(content.read_buffer(x)).read_all() for name, x in entry["tables"].items()}
        count, crossings = entry["stop"] - entry["start"], tables.pop(_CROSSINGS, None)
        times = None if crossings is None else crossings["time"].to_numpy().reshape(count, -1)
        return simulator().BlockResult(
            count, tables, entry["events"], entry["proposals"], None, times, entry["step_bias"]
        )

    @property
    def is_open(self) -> bool:
        return self._file is not None

    def close(self, *, discard: bool) -> None:
        with suppress(OSError):  # a full disk has been reported already
            self._stack.close()
        for name in (JOURNAL, LOCK) if discard and self._file else ():
            with suppress(OSError):
                (self._folder / name).unlink()
        self._file = None

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RunError(f"{self._folder / JOURNAL}: cannot be written: {error.strerror}") from None


def _as_bytes(table: pa.Table) -> bytes:
    content, options = pa.BufferOutputStream(), pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
    with pa.ipc.new_stream(content, table.schema, options=options) as writer:
        writer.write_table(table)
    return content.getvalue().to_pybytes()
