"""Write the summary tables of a run or sweep to files."""

import os
from collections.abc import Sequence
from pathlib import Path

from ibm.errors import InputError
from ibm.store.results import Run

from ..aggregate.reading import RunLike, as_run
from ..fishery.tables import checked_tables, summary_tables
from .saving import save
from .sheets import csv_bytes, workbook_bytes


def export(
    run: RunLike,
    *,
    out: str | os.PathLike[str] | None = None,
    tables: str | Sequence[str] = (),
    period: float | None = None,
    psd: tuple[float, float] | None = None,
    overwrite: bool = False,
) -> list[Path]:
    """Write the summary tables of a run or sweep, and return the files.

    ``out`` is a workbook (``.xlsx``) with a sheet per table, a ``.csv`` file for one table (by default the census),
    or a folder for a CSV file per table. By default it is ``tables.xlsx`` in the run's folder. Nothing is written if a
    file exists, unless ``overwrite`` is set. ``period`` and ``psd`` are as in ``ibm.report``.
    """
    loaded, asked = as_run(run), checked_tables(tables)
    if out is None and loaded.folder is None:
        raise InputError("this run has no folder; say where its tables go with out=")
    path = Path(loaded.folder or "", "tables.xlsx") if out is None else Path(out)
    kind = "" if os.path.isdir(path) else path.suffix.lower()
    if kind not in ("", ".csv", ".xlsx"):
        raise InputError(f"{path}: expected a name that ends in .xlsx or .csv, or a folder")
    if kind == ".csv" and len(asked := asked or ["census"]) > 1:
        raise InputError(f"{path}: a CSV file holds one table; for several, name a folder or an .xlsx file")
    _check_free([path] if kind else [], loaded, overwrite)
    found = summary_tables(loaded, tables=asked, period=period, psd=psd)
    if kind == ".xlsx":
        return [save(path, workbook_bytes(found))]
    files = {path if kind else path / f"{name}.csv": table for name, table in found.items()}
    _check_free(list(files), loaded, overwrite)
    return [save(file, csv_bytes(table)) for file, table in files.items()]


def _check_free(files: Sequence[Path], run: Run, overwrite: bool) -> None:
    inputs = [run.folder / name for name in run.info.get("inputs", ())] if run.folder else []
    for file in filter(os.path.lexists, files):
        if any(os.path.realpath(file) == os.path.realpath(table) for table in inputs):
            raise InputError(f"{file}: this is an input table of the run, so it is kept; name another file with --out")
        if not overwrite:
            raise InputError(f"{file}: the file exists; pass --overwrite to replace it, or name another with --out")
