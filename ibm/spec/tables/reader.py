"""Answer a query for columns from the bytes of a table."""

import datetime
import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ibm.errors import InputError, suggestion

from ..files import MAX_TABLE_BYTES, read_bytes
from .delimited import read_delimited
from .grid import Cell, Grid, TableError, label, listed, quoted, rows_named, text_of
from .numerals import read_numbers
from .parquet import read_parquet
from .selection import Choice, check_no_summary, equal_to, filtered, missing_test, without_rows
from .workbook import read_workbook

_CODES_FOR_MISSING = (-99, -999, -9999, -99.9, -999.9)
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old xls or a password-protected workbook; save it as xlsx or CSV",
    b"\x1f\x8b": "a compressed file; unpack it first",
    b"%PDF": "a PDF, not a table",
}


class Wanted(NamedTuple):
    header: str
    levels: tuple[str, ...] = ()  # for labels, each of which gives its position here
    since: datetime.date | None = None  # for dates, each of which gives the days since this one


@dataclass(frozen=True)
class Query:
    columns: tuple[tuple[str, Wanted], ...]  # each under the name that it has in the answer
    where: tuple[tuple[str, tuple[Choice, ...]], ...] = ()
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    na: tuple[Choice, ...] | None = None
    skip_missing: bool = False
    ignore_rows: frozenset[int] = frozenset()

    @staticmethod
    def filters(where: Mapping[str, Choice | Sequence[Choice]]) -> tuple[tuple[str, tuple[Choice, ...]], ...]:
        return tuple((name, (x,) if isinstance(x, str | int | float) else tuple(x)) for name, x in where.items())


@dataclass(frozen=True, eq=False)
class Columns:
    values: dict[str, NDArray[np.float64]]  # under the names asked for; read-only
    rows: NDArray[np.int64]  # the number of each row in the file
    headers: tuple[str, ...]
    notes: tuple[str, ...]  # what was assumed or left out, to be shown to the user


def read_columns(
    path: str | os.PathLike[str],
    columns: Iterable[str],
    *,
    where: Mapping[str, Choice | Sequence[Choice]] | None = None,
) -> Columns:
    """Columns of numbers from a file. Letter case and spacing in headers and labels do not count."""
    wanted = tuple((name, Wanted(name)) for name in columns)
    query = Query(wanted, Query.filters(where or {}))
    return run_query(read_bytes(Path(path), MAX_TABLE_BYTES), str(path), query)


def list_headers(
    path: str | os.PathLike[str], *, likely: Collection[str] = (), sheet: str | None = None, encoding: str | None = None
) -> list[str]:
    """The headers of a file. Names that are ``likely`` among them help to tell the header from a title."""
    try:
        content = read_bytes(Path(path), MAX_TABLE_BYTES)
        grid = _grid(content, () if content.startswith(b"PAR1") else likely, sheet, encoding)
    except TableError as error:
        raise InputError(f"{path}{error}") from None
    return [title for title in grid.header if title]


@lru_cache(maxsize=128)
def run_query(content: bytes, file: str, query: Query) -> Columns:
    try:
        return _answer(content, file, query)
    except TableError as error:
        raise InputError(f"{file}{error}") from None


def _grid(content: bytes, wanted: Collection[str], sheet: str | None, encoding: str | None) -> Grid:
    for start, kind in _OTHER_FORMATS.items():
        if content.startswith(start):
            raise TableError(f"this is {kind}")
    if content.startswith(b"PK\x03\x04"):
        return read_workbook(content, wanted, sheet)
    if sheet is not None:
        raise TableError("'sheet' is given, but the file is not an xlsx workbook")
    if content.startswith(b"PAR1\x15") or content[:4] == content[-4:] == b"PAR1":
        return read_parquet(content, wanted)
    return read_delimited(content, wanted, encoding)


def _answer(content: bytes, file: str, query: Query) -> Columns:
    if query.decimal not in (None, ".", ","):
        raise TableError("the decimal mark is '.' or ','")
    needed: list[tuple[str, Sequence[Choice]]] = [*query.where, *((x.header, x.levels) for _, x in query.columns)]
    grid = _grid(content, [name for name, _ in needed], query.sheet, query.encoding)
    for name, _ in needed:
        if not label(name) or label(name) not in map(label, grid.header):
            titles = [title for title in grid.header if title]
            cause = f"no column {quoted(name)}; the columns are {listed(map(quoted, titles), 40)}"
            raise TableError(cause + suggestion(name, [title[:100] for title in titles]))
        grid.position(name)
    if not grid.rows:
        raise TableError("there are no rows under the header")
    grid = filtered(without_rows(grid, query.ignore_rows), query.where, query.na or ())
    check_no_summary(grid, [choice for _, choices in needed for choice in choices])
    for name, meant in needed:
        grid = _complete(grid, name, meant, query)
    if not grid.rows:
        raise TableError("no row is left to read")
    values = {name: _values(grid, wanted, query) for name, wanted in query.columns}
    rows = np.array([number for number, _ in grid.rows], dtype=np.int64)
    return Columns(values, rows, tuple(grid.header), tuple(f"{file}: {note}" for note in grid.notes))


def _complete(grid: Grid, name: str, meant: Sequence[Choice], query: Query) -> Grid:
    cells = grid.column(grid.position(name))
    absent = set(filter(missing_test(query.na or (), meant), set(cells)))
    gaps = [number for (number, _), cell in zip(grid.rows, cells, strict=True) if cell in absent] if absent else []
    if not gaps:
        return grid
    if not query.skip_missing:
        more = f" (nor in {rows_named(gaps[1:])})" if gaps[1:] else ""
        fix = f'fill it in, or leave it out with ignore_rows = [{gaps[0]}] or missing = "skip"'
        raise TableError(f"no value{more}; {fix}", gaps[0], name)
    grid.notes.append(f"left out {len(gaps):,} with no value in column {quoted(name)}: {rows_named(gaps)}")
    return replace(grid, rows=[row for row, cell in zip(grid.rows, cells, strict=True) if cell not in absent])


def _values(grid: Grid, wanted: Wanted, query: Query) -> NDArray[np.float64]:
    name = wanted.header
    cells = grid.column(grid.position(name))
    first_row: dict[Cell, int] = {}
    for (number, _), cell in zip(grid.rows, cells, strict=True):
        first_row.setdefault(cell, number)
    if wanted.levels:
        known = _read_levels(name, first_row, wanted.levels)
    elif wanted.since:
        known = {cell: _days_since(wanted.since, cell, row, name) for cell, row in first_row.items()}
    else:
        known = read_numbers(grid, name, first_row, query.decimal)
        if query.na is None:
            _check_no_codes(name, first_row, known)
    values = np.array([known[cell] for cell in cells], dtype=np.float64)
    values.flags.writeable = False
    return values


def _check_no_codes(name: str, first_row: Mapping[Cell, int], known: Mapping[Cell, float]) -> None:
    lowest = min((value for value in known.values() if value not in _CODES_FOR_MISSING), default=0)
    for cell, value in known.items():
        if value in _CODES_FOR_MISSING and value < 1.5 * lowest:
            fix = f"set na = [{value:g}] if it is, or na = [] if it is a measurement"
            raise TableError(f"{quoted(cell)} looks like a code for no value; {fix}", first_row[cell], name)


def _days_since(start: datetime.date, cell: Cell, row: int, name: str) -> float:
    try:
        moment = datetime.datetime.fromisoformat(text_of(cell))
    except ValueError:
        raise TableError(f"{quoted(cell)} is not a date written as year-month-day", row, name) from None
    zone = moment.tzinfo and datetime.UTC
    return (moment - datetime.datetime.combine(start, datetime.time(), zone)) / datetime.timedelta(days=1)


def _read_levels(name: str, first_row: Mapping[Cell, int], levels: tuple[str, ...]) -> dict[Cell, float]:
    tests, known = [equal_to([level]) for level in levels], dict[Cell, float]()
    for cell, row in first_row.items():
        text = text_of(cell)
        found = [levels.index(text)] if text in levels else [i for i, test in enumerate(tests) if test(cell)]
        if len(found) != 1:
            cause = f"{quoted(cell)} is not one of the levels {listed(map(quoted, levels))}"
            raise TableError(f"{cause}; translate it with 'labels', or leave it out with 'where'", row, name)
        known[cell] = float(found[0])
    return known
