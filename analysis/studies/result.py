"""The result of a study, and its folder."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from ibm.errors import InputError, suggestion
from ibm.spec.scenario import Scenario, portable_files
from ibm.spec.warnings.log import are_records
from ibm.store.files import visible_files

from ..export.saving import save
from ..report.page import Page
from .journal import JOURNAL

FORMAT, RECORD = 1, "study.json"


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What ``converge``, ``viability`` and ``sensitivity`` return. Each table is also an attribute of its name.

    findings  the answer, in sentences
    notes     what to know before relying on it
    info      the options, seed and versions that repeat the study, and its warnings
    """

    kind: str
    scenario: Scenario
    tables: dict[str, pd.DataFrame]
    findings: list[str]
    notes: list[str]
    info: dict[str, Any] = field(default_factory=dict)
    folder: Path | None = None

    def __getattr__(self, name: str) -> pd.DataFrame:
        tables = self.__dict__.get("tables", {})
        if name not in tables:
            raise AttributeError(f"no table '{name}'{suggestion(name, tables)}; this study has {', '.join(tables)}")
        return tables[name]

    def __repr__(self) -> str:
        lines = [*self.findings, *(f"Note: {note}" for note in self.notes), f"Tables: {', '.join(self.tables)}"]
        return "\n".join(lines)


def is_study(source: object) -> bool:
    return isinstance(source, str | os.PathLike) and os.path.isfile(Path(source, RECORD))


def check_folder(folder: Path, *, resume: bool) -> None:
    """Called before the work starts, so that none is lost to a folder that cannot be used."""
    try:
        if (folder / JOURNAL).exists() or (resume and is_study(folder)):
            if not resume:
                raise InputError(
                    f"{folder}: an unfinished study is here; go on with --resume, or name another folder with --out"
                )
        elif folder.exists() and (not folder.is_dir() or visible_files(folder)):
            raise InputError(f"{folder}: this already exists, and a study overwrites nothing; name another with --out")
        parent = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{folder}: cannot use this folder: {getattr(error, 'strerror', error)}") from None
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(f"{folder}: cannot write in {parent}; name another place with --out")


def write_study(study: Study, page: Page, folder: Path) -> None:
    """The record comes last, so a folder that has one is whole. A file is there already if an earlier try wrote it."""
    files = portable_files(study.scenario)
    files |= {f"{name}/part-0.parquet": table.to_parquet(index=False) for name, table in study.tables.items()}
    for name, content in files.items():
        if (file := folder / name).is_file() and file.read_bytes() != content:
            raise InputError(f"{file}: the study needs this name, and overwrites nothing; move the file")
        save(file, content)
    page.write(folder / "report.html")
    record = {"format": FORMAT, "kind": study.kind, "name": study.scenario.name, "tables": list(study.tables)}
    record |= {"findings": study.findings, "notes": study.notes, "info": study.info}
    save(folder / RECORD, json.dumps(record, indent=2, default=lambda value: value.item()).encode())


def read_study(folder: Path) -> Study:
    try:
        record = json.loads((folder / RECORD).read_bytes())
        if record["format"] != FORMAT:
            raise ValueError(f"its format is {record['format']!r}, and this version reads {FORMAT}")
        if not isinstance(record["info"], dict) or not are_records(record["info"].get("warnings", [])):
            raise ValueError("its info is damaged")
        tables = {name: pd.read_parquet(folder / Path(name).name) for name in record["tables"]}
        text = (folder / "scenario.toml").read_text("utf-8")
        scenario = Scenario.from_toml(text, name=record["name"], folder=folder)
        return Study(record["kind"], scenario, tables, record["findings"], record["notes"], record["info"], folder)
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise InputError(f"{folder}: cannot read the study: {error}") from None
