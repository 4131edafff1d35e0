"""Files that are made from a run's tables, and how to tell those that this package wrote from a user's own."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ibm.errors import IbmError
from ibm.spec.scenario import Scenario

from .folder import Folder
from .parts import OPTIONAL_TABLES, STANDARD_TABLES
from .results import Run
from .spreadsheets import as_text

REPORT, SUMMARY = "report.html", "summary.csv"

REPORT_MARK = b'<meta name="generator" content="fish-ibm">'
_EXPORT_SUFFIXES = (".csv", ".xlsx", ".html", ".parquet")


def summary_csv(run: Run) -> bytes:
    return run.summary().map(as_text).to_csv(index=False, lineterminator="\n").encode()


def summary_record(name: str, content: bytes) -> dict[str, str]:
    """The entry ``summary`` of run.json."""
    return {"file": name, "sha256": hashlib.sha256(content).hexdigest()}


def own_summary(folder: Folder) -> dict[str, str] | None:
    """The record of the sweep's summary, if that file is as it was written. Release 0.1.0 kept no such record."""
    record = folder.info.get("summary")
    with suppress(OSError, IbmError, LookupError, TypeError):
        if record:
            name = Path(record["file"]).name
            return record if record == summary_record(name, (folder.path / name).read_bytes()) else None
        if "sweep" in folder.info and "summary" not in folder.info:
            content = (folder.path / SUMMARY).read_bytes()
            if content == summary_csv(Run(folder, Scenario.from_file(folder.path / "scenario.toml"))):
                return summary_record(SUMMARY, content)
    return None


def is_own_report(file: Path) -> bool:
    with suppress(OSError), file.open("rb") as stream:
        return REPORT_MARK in stream.read(1000)
    return False


def possible_exports(folder: Folder) -> Iterator[str]:
    """Tables and pages in the folder, or one level down, that are no part of the run."""
    for place, folders, files in os.walk(folder.path):
        top = Path(place) == folder.path
        folders[:] = sorted(x for x in folders if top and x[0] != "." and x not in STANDARD_TABLES + OPTIONAL_TABLES)
        for name in sorted(files):
            relative = Path(place, name).relative_to(folder.path).as_posix()
            if name.lower().endswith(_EXPORT_SUFFIXES) and relative not in folder.inputs:
                yield relative
