"""Write a run folder: one writer at a time, each file whole or not at all, and nothing removed that is not ours."""

import json
import logging
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ibm.errors import InputError, RunError

from .checksum import is_rewritten, with_checksum
from .derived import REPORT, SUMMARY, is_own_report, own_summary, possible_exports, summary_record
from .files import sole_writer, sync_folder, visible_files, write_whole
from .folder import Folder, is_run_folder
from .parts import OPTIONAL_TABLES, STANDARD_TABLES, Part

REPLACED = ".replaced"  # holds the run that was overwritten, until the new one is complete

_MOVING = ".moving"  # is in that folder while that run lies in two places
_TABLES = (*STANDARD_TABLES, *OPTIONAL_TABLES)
_MOST_NAMED = 8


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
    """Only a run or an empty folder will do."""
    try:
        if os.path.lexists(path) and not path.is_dir():
            raise InputError(f"{path}: this is a file; a run needs a folder")
        path.mkdir(parents=True, exist_ok=True)
        if visible_files(path) and not is_run_folder(path):
            raise InputError(f"{path}: this folder holds other files and is not a run; choose a new or empty one")
    except OSError as error:
        raise InputError(f"{path}: cannot write a run here: {error.strerror}") from None
    with sole_writer(path):
        writer = Writer(path)
        writer.put_back()
        yield writer


class Writer(Folder):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._old: Writer | None = None  # the run that holds the folder until this one has a part
        self._scenario_files: Mapping[str, bytes] = {}
        self._outdated = False

    @property
    def is_waiting(self) -> bool:
        """Whether the folder still holds, unchanged, the run that this one is to replace."""
        return self._old is not None

    def start(self, info: dict[str, Any], files: Mapping[str, bytes]) -> None:
        """Begin a run, in place of the one that ``scan`` has found, if any."""
        old = Writer(self.path)
        old.info, old.parts, self.info, self.parts = self.info, self.parts, info, []
        for name in files.keys() - {"scenario.toml", *old.inputs}:
            if os.path.lexists(self._anchor / name):
                raise InputError(f"{self.path / name}: the run needs this name for an input table; move the file")
        self.check_removable([])
        self._old, self._scenario_files = old, files
        if not old.parts:
            self._take_over()

    def check_removable(self, kept: Iterable[Part]) -> None:
        """A user's file among the tables can neither be removed nor stay, as it would be read as part of the run."""
        unchanged = (self.path / x for x in self._part_files(kept))
        if file := self.foreign_file() or next(filter(is_rewritten, unchanged), None):
            raise InputError(f"{file}: the run did not write this file; move it out of the folder, then try again")

    def _take_over(self) -> None:
        """At no moment does the new record stand beside the old parts."""
        if (old := self._old) is None:
            return
        # An unfinished run that has itself replaced one is worth less than that one.
        if old.parts and (old.info.get("complete") or not is_run_folder(self._anchor / REPLACED)):
            old._set_aside()
        else:
            old._discard_run()
        self._old, self._outdated = None, True
        old.discard_derived()
        self.discard_all_but([])
        self.save_info()
        self.save_scenario(self._scenario_files)

    def _set_aside(self) -> None:
        """All or nothing. After a kill, the next writer undoes it."""
        names = [x for x in (*self._part_files([]), *self.inputs, "scenario.toml") if (self._anchor / x).exists()]
        self.discard_replaced()
        try:
            with self._reporting(REPLACED, "written"):
                self.save_file(f"{REPLACED}/{_MOVING}", b"")
                sync_folder(self._anchor / REPLACED)
                self.save_file(f"{REPLACED}/run.json", (self._anchor / "run.json").read_bytes())
                for name in names:
                    (self._anchor / REPLACED / name).parent.mkdir(exist_ok=True)
                    os.replace(self._anchor / name, self._anchor / REPLACED / name)
                self._remove(f"{REPLACED}/{_MOVING}")
        finally:
            self.put_back()
        sync_folder(self._anchor / REPLACED)

    def put_back(self) -> None:
        """Make whole again a run that was being set aside."""
        if os.path.exists(self._anchor / REPLACED / _MOVING):
            moved = Writer(self._anchor / REPLACED)
            with self._reporting(REPLACED, "moved back"):
                for name in (*moved._part_files([]), *visible_files(moved.path) - {"run.json", _MOVING, *_TABLES}):
                    if not os.path.lexists(self._anchor / name):
                        (self._anchor / name).parent.mkdir(exist_ok=True)
                        os.replace(moved.path / name, self._anchor / name)
            self.discard_replaced()
            self._remove(f"{REPLACED}/{_MOVING}")
            with suppress(OSError):
                moved.path.rmdir()

    def _discard_run(self) -> None:
        for name in (*self._part_files([]), "scenario.toml", *self.inputs):
            self._remove(name)

    def discard_replaced(self) -> None:
        if is_run_folder(self._anchor / REPLACED):
            replaced = Writer(self._anchor / REPLACED)
            with suppress(InputError):
                replaced.scan()
            replaced._discard_run()
            replaced.discard_all_but([])
            replaced._remove("run.json")
            with suppress(OSError):
                replaced.path.rmdir()

    def save_scenario(self, files: Mapping[str, bytes]) -> None:
        for name in sorted(files, key="scenario.toml".__eq__):  # last, so that its tables are there if it is
            self.save_file(name, files[name])
        sync_folder(self._anchor)

    def _part_files(self, but: Iterable[Part]) -> list[str]:
        kept = set(but)
        return [f"{name}/{part.file_name}" for name in _TABLES for part in self.listed(name) if part not in kept]

    def discard_all_but(self, parts: list[Part]) -> None:
        self.parts = parts
        for name in self._part_files(parts):
            self._remove(name)
        for name in _TABLES:
            with suppress(OSError):
                (self._anchor / name).rmdir()

    def discard_derived(self) -> None:
        if self.is_waiting or self._outdated:
            return
        self._outdated = True
        self._discard_summary()
        if is_own_report(self._anchor / REPORT):
            self._remove(REPORT)
        if self.parts and (names := list(possible_exports(self))):
            more = f" and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
            logging.getLogger("ibm").warning(
                f"{self.path}: the replicates are changing. These files are kept, but are now out of date if they were "
                f"made from the run: {', '.join(names[:_MOST_NAMED])}{more}"
            )

    def _discard_summary(self) -> None:
        if record := own_summary(self):
            self._remove(record["file"])
        if "sweep" in self.info:
            self.info["summary"] = None

    def save_summary(self, content: bytes) -> None:
        """Under another name, if a user's file has the usual one. The record comes first, as it is the proof."""
        self._discard_summary()
        names = (SUMMARY if number == 1 else f"summary-{number}.csv" for number in count(1))
        name = next(x for x in names if not os.path.lexists(self._anchor / x))
        self.info["summary"] = summary_record(name, content)
        self.save_info()
        self.save_file(name, content)

    def add(self, part: Part, tables: Mapping[str, pa.Table]) -> None:
        files = {name: _parquet(name, tables[name]) for name in sorted(tables, key="census".__eq__)}
        self._take_over()
        for name, content in files.items():
            self.save_file(f"{name}/{part.file_name}", content)
        self.parts.append(part)
        self.bytes_added += sum(map(len, files.values()))

    def save_info(self) -> None:
        """The parts that it counts reach the disk before it does."""
        if self.is_waiting:
            return
        for name in (*_TABLES, "."):
            sync_folder(self._anchor / name)
        self.save_file("run.json", (json.dumps(self.info, indent=2) + "\n").encode())
        sync_folder(self._anchor)
        if self.info["complete"]:
            self.discard_replaced()

    def save_file(self, name: str, content: bytes) -> None:
        with self._reporting(name, "written"):
            (self._anchor / name).parent.mkdir(exist_ok=True)
            write_whole(self._anchor / name, content, through=self._anchor)

    def _remove(self, name: str) -> None:
        with self._reporting(name, "removed"):
            (self._anchor / name).unlink(missing_ok=True)

    @contextmanager
    def _reporting(self, name: str, action: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RunError(f"{self.path / name}: cannot be {action}: {error.strerror}") from None


def _parquet(name: str, table: pa.Table) -> bytes:
    content = pa.BufferOutputStream()
    repetitive = [x.name for x in table.schema if x.type == pa.string() or name == "histograms"]
    pq.write_table(table, content, use_dictionary=repetitive, write_statistics=["replicate"], write_page_checksum=True)
    return with_checksum(content.getvalue().to_pybytes())
