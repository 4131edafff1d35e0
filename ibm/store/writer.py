"""Write a run folder: one writer at a time, and each file whole or not at all.

Nothing waits for the disk. Parts carry checksums instead, so what a power cut spoils is found and simulated again.
"""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

import filelock
import pyarrow as pa
import pyarrow.parquet as pq

from ibm.errors import InputError, RunError

from .checksum import with_checksum
from .folder import Folder, is_run_folder
from .parts import OPTIONAL_TABLES, STANDARD_TABLES, Part

SUMMARY = "summary.csv"

_LOCK, _UNFINISHED = ".lock", ".unfinished"  # Parquet readers skip names that start with a dot
_DERIVED = ("report.html", SUMMARY)


def fresh_folder(parent: Path, stem: str) -> Path:
    """Make a folder that did not exist, even if other processes are doing the same."""
    try:
        parent.mkdir(parents=True, exist_ok=True)
        for number in count(1):
            with suppress(FileExistsError):
                (path := parent / (stem if number == 1 else f"{stem}-{number}")).mkdir()
                break
    except OSError as error:
        raise InputError(f"{parent}: cannot make a run folder here: {error.strerror}; choose one with --out") from None
    return path


@contextmanager
def writing(path: Path) -> Iterator["Writer"]:
    """Hold the folder's lock, which the system frees if this process dies. Only a run or an empty folder will do."""
    lock = filelock.FileLock(path / _LOCK, timeout=0)
    try:
        if os.path.lexists(path) and not path.is_dir():
            raise InputError(f"{path}: this is a file; a run needs a folder")
        path.mkdir(parents=True, exist_ok=True)
        if set(os.listdir(path)) - {_LOCK, _UNFINISHED, ".DS_Store"} and not is_run_folder(path):
            raise InputError(f"{path}: this folder holds other files and is not a run; choose a new or empty one")
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"{path}: another process is writing to this run; wait for it to end") from None
    except OSError as error:
        raise InputError(f"{path}: cannot write a run here: {error.strerror}") from None
    except NotImplementedError:
        raise InputError(f"{path}: this file system has no locks; write the run elsewhere") from None
    try:
        yield Writer(path)
    finally:
        lock.release()


class Writer(Folder):
    def start(self, info: dict[str, Any], files: Mapping[str, bytes]) -> None:
        """Begin a run, in place of the one that ``scan`` has found, if any. Files that no run wrote are left alone."""
        ours = {"scenario.toml", *(Path(str(name)).name for name in self.info.get("inputs", ()))}
        for name in files.keys() - ours:
            if os.path.lexists(self._anchor / name):
                raise InputError(f"{self.path / name}: the run needs this name for an input table; move the file")
        self.discard_all_but([])
        self.discard_derived()
        for name in ours:
            self._remove(name)
        self.info = info
        self.save_info()
        self.save_scenario(files)

    def save_scenario(self, files: Mapping[str, bytes]) -> None:
        for name in sorted(files, key="scenario.toml".__eq__):  # last, so that its tables are there if it is
            self.save_file(name, files[name])

    def discard_all_but(self, parts: list[Part]) -> None:
        self.parts, kept = parts, {part.file_name for part in parts}
        for name in (*STANDARD_TABLES, *OPTIONAL_TABLES):
            for file in set(self.files(name)) - kept:
                self._remove(f"{name}/{file}")
            with suppress(OSError):
                (self._anchor / name).rmdir()

    def discard_derived(self) -> None:
        for name in _DERIVED:
            if name not in self.info.get("inputs", ()):
                self._remove(name)

    def add(self, part: Part, tables: Mapping[str, pa.Table]) -> None:
        for name in sorted(tables, key="census".__eq__):
            table, content = tables[name], pa.BufferOutputStream()
            repetitive = [x.name for x in table.schema if x.type == pa.string() or name == "histograms"]
            pq.write_table(
                table, content, use_dictionary=repetitive, write_statistics=["replicate"], write_page_checksum=True
            )
            self.save_file(f"{name}/{part.file_name}", with_checksum(content.getvalue().to_pybytes()))
        self.parts.append(part)

    def save_info(self) -> None:
        self.save_file("run.json", (json.dumps(self.info, indent=2) + "\n").encode())

    def save_file(self, name: str, content: bytes) -> None:
        file, unfinished = self._anchor / name, self._anchor / _UNFINISHED
        try:
            file.parent.mkdir(exist_ok=True)
            unfinished.write_bytes(content)
            os.replace(unfinished, file)
        except OSError as error:
            with suppress(OSError):
                unfinished.unlink()
            raise RunError(f"{self.path / name}: cannot be written: {error.strerror}") from None

    def _remove(self, name: str) -> None:
        try:
            (self._anchor / name).unlink(missing_ok=True)
        except OSError as error:
            raise RunError(f"{self.path / name}: cannot be removed: {error.strerror}") from None
