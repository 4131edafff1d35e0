"""Read a run folder. A part counts once its census file is there, as that one is written last."""

import json
import os
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ibm.errors import InputError
from ibm.spec.warnings.log import are_records

from .checksum import checksum_differs
from .files import visible_files
from .parts import FORMAT, OPTIONAL_TABLES, Part, Store

_REQUIRED = {"format": int, "complete": bool, "seed": int, "replicates": int, "record": list}


class DamagedRecord(InputError):
    """run.json is empty or cut short, as after a power cut, in a folder that is otherwise a run."""


def is_run_folder(path: str | os.PathLike[str]) -> bool:
    return os.path.isfile(Path(path) / "run.json")


def read_info(path: Path) -> dict[str, Any]:
    file = path / "run.json"
    if not is_run_folder(path):
        cause = "this is not a run folder, as it has no run.json" if os.path.exists(path) else "no such folder"
        raise InputError(f"{path}: {cause}")
    try:
        info = json.loads(file.read_bytes())
    except OSError as error:
        raise InputError(f"{file}: cannot be read: {error.strerror}") from None
    except (ValueError, RecursionError):
        problem = f"{file}: the file is damaged: it is not valid JSON"
        if visible_files(path) > {"run.json"} and not os.path.isfile(path / "scenario.toml"):
            raise InputError(problem) from None
        remedy = f"repeat the command that made the run, with --out {path} and --resume or --overwrite"
        raise DamagedRecord(f"{problem}; {remedy}") from None
    if isinstance(info, dict) and type(info.get("format")) is int and info["format"] != FORMAT:
        raise InputError(f"{file}, format: this release reads format {FORMAT}, not {info['format']}")
    for key, kind in _REQUIRED.items():
        if not isinstance(info, dict) or type(info.get(key)) is not kind:
            raise InputError(f"{file}, {key}: missing or damaged, so this is not the record of a run")
    if not all(name in OPTIONAL_TABLES for name in info["record"]):
        raise InputError(f"{file}, record: names an unknown table")
    if "sweep" in info and not (isinstance(info["sweep"], dict) and isinstance(info["sweep"].get("points"), list)):
        raise InputError(f"{file}, sweep: the list of points is damaged")
    if not isinstance(info.get("inputs", []), list):
        raise InputError(f"{file}, inputs: the list is damaged")
    if not are_records(info.get("warnings", [])):
        raise InputError(f"{file}, warnings: the list is damaged")
    return info


class Folder(Store):
    path: Path

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        self._anchor = path.absolute()  # tables are read later, perhaps from another working folder

    def scan(self) -> None:
        self.info = read_info(self.path)
        self.parts = self.listed("census")

    @property
    def inputs(self) -> list[str]:
        """The names of the input tables that were copied here."""
        return [Path(str(name)).name for name in self.info.get("inputs", ())]

    def files(self, name: str) -> list[str]:
        """Those of a table that a Parquet reader would take."""
        try:
            files = os.listdir(self._anchor / name)
        except FileNotFoundError:
            return []
        except OSError as error:
            raise InputError(f"{self.path / name}: cannot be read: {error.strerror}") from None
        return sorted(file for file in files if file.endswith(".parquet") and not file.startswith((".", "_")))

    def listed(self, name: str) -> list[Part]:
        return [part for part in map(Part.named, self.files(name)) if part]

    def foreign_file(self) -> Path | None:
        """A file among the tables that a run would not have written."""
        found = (self.path / name / x for name in self.table_names for x in self.files(name) if not Part.named(x))
        return next(found, None)

    def strays(self) -> list[Part]:
        """Parts that overlap another or lie outside the run, as when two folders have been mixed."""
        points, replicates = self.point_count, self.info["replicates"]
        outside = [x for x in self.parts if x.point >= points or not x.start < x.stop <= replicates]
        pairs = [(a, b) for a, b in pairwise(sorted(self.parts)) if a.point == b.point and b.start < a.stop]
        return sorted({*outside, *(part for pair in pairs for part in pair)})

    def damaged(self, what: str | Path, cause: str) -> InputError:
        command = "sweep" if "sweep" in self.info else "run"
        return InputError(f"{what}: {cause}; 'ibm {command} {self.path} --resume' repairs the run")

    def read(self, name: str, part: Part, columns: Sequence[str] | None = None) -> pa.Table:
        file = Path(name, part.file_name)
        try:
            if checksum_differs(content := (self._anchor / file).read_bytes()):
                raise ValueError("the checksum differs")
            reader = pq.ParquetFile(pa.BufferReader(content), page_checksum_verification=True)
            table = reader.read(columns, use_threads=False)
            return table if columns is None else table.select(columns)
        except FileNotFoundError:
            raise self.damaged(self.path / file, "this part is missing") from None
        except PermissionError as error:
            raise InputError(f"{self.path / file}: cannot be read: {error.strerror}") from None
        except (OSError, pa.ArrowException, KeyError, ValueError):
            raise self.damaged(self.path / file, "this part is damaged") from None
