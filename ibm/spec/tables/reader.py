"""Answer a query for columns from the bytes of a table."""

import datetime
import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ibm.errors import InputError, suggestion

from ..files import MAX_TABLE_BYTES, read_bytes
from ..warnings.finding import Finding
from .classes import is_class, read_classes
from .dates import ORDERS, is_date, read_dates
from .delimited import read_delimited
from .doubts import similar_labels, slipped_cells, uncalculated, unread_counts
from .grid import Cell, Grid, TableError, check_size, filled, is_numeric, label, listed, quoted, rows_named, text_of
from .numerals import read_numbers
from .parquet import read_parquet
from .selection import Choice, check_no_summary, equal_to, filled_down, filtered, missing_test, without_rows
from .summaries import is_summary, summary_rows
from .workbook import read_workbook

_CODES_FOR_MISSING = (-99, -999, -9999, -99.9, -999.9)
_OTHER_FORMATS = {
    b"\x1f\x8b": "a compressed file; unpack it first",
    b"%PDF": "a PDF, not a table",
    b"SQLite format": "an SQLite database; export the table as CSV",
    b"\x00\x01\x00\x00Standard ": "an Access database; export the table as CSV",
    b"RDX": "an R data file; save the table with write.csv",
    b"ARROW1": "a Feather file; save it as Parquet or CSV",
}
_MARKUP = re.compile(rb"(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)", re.IGNORECASE)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


class Wanted(NamedTuple):
    header: str
    levels: tuple[str, ...] = ()  # for labels, each of which gives its position here
    since: datetime.date | None = None  # for dates, each of which gives the days since this one
    also: tuple[str, ...] = ()  # more columns of a wide table: each gives the rows again, but for its empty cells
    through: str | None = None  # likewise, all columns up to this one
    counts: bool = False  # of fish, so a merged cell is not repeated
    thousands: str = ""  # the marks that more likely group digits than start decimals, as in a count of 1,200
    classes: bool = False  # cells such as 120-129 are allowed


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
    header: bool = True  # without one, the columns are called 1, 2 and so on
    date_order: str | None = None
    fill_down: tuple[str, ...] = ()
    one_fish_a_row: bool = False  # so a column that looks like counts is doubted

    @staticmethod
    def filters(where: Mapping[str, Choice | Sequence[Choice]]) -> tuple[tuple[str, tuple[Choice, ...]], ...]:
        return tuple((name, (x,) if isinstance(x, str | int | float) else tuple(x)) for name, x in where.items())


@dataclass(frozen=True, eq=False)
class Columns:
    values: dict[str, NDArray[np.float64]]  # under the names asked for; read-only. For a class, its lower edge
    rows: NDArray[np.int64]  # the number of each row in the file
    headers: tuple[str, ...]
    notes: tuple[str, ...]  # what was assumed or left out, to be shown to the user
    upper: dict[str, NDArray[np.float64]]  # the upper edges, for the columns that hold classes
    doubts: tuple[Finding, ...]  # with no key yet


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
    path: str | os.PathLike[str],
    *,
    likely: Collection[str] | None = (),
    sheet: str | None = None,
    encoding: str | None = None,
) -> dict[str, bool]:
    """The headers of a file, and whether each stands over dates.

    Names that are ``likely`` among them help to tell the header from a title. None means that there is no header.
    """
    try:
        content = read_bytes(Path(path), MAX_TABLE_BYTES)
        if content.startswith(b"PAR1"):
            names = _grid(content, (), sheet, encoding).header
            found = [name for name in names if label(name) in ("date", *map(label, likely or ()))]
            grid = _grid(content, found, sheet, encoding)
            return dict.fromkeys(filter(None, names), False) | _with_dates(grid)
        return _with_dates(_grid(content, likely, sheet, encoding))
    except TableError as error:
        raise InputError(f"{path}{error}") from None


def _with_dates(grid: Grid) -> dict[str, bool]:
    top = replace(grid, rows=grid.rows[:20])
    return {title: any(map(is_date, top.column(i))) for i, title in enumerate(grid.header) if title}


@lru_cache(maxsize=128)
def run_query(content: bytes, file: str, query: Query) -> Columns:
    try:
        return _answer(content, file, query)
    except TableError as error:
        raise InputError(f"{file}{error}") from None


def _grid(content: bytes, wanted: Collection[str] | None, sheet: str | None, encoding: str | None) -> Grid:
    for start, kind in _OTHER_FORMATS.items():
        if content.startswith(start) and (start != b"RDX" or b"\0" in content[:20]):
            raise TableError(f"this is {kind}")
    if _MARKUP.match(content):
        raise TableError("this is an HTML or XML page, whatever its name; open it in a spreadsheet and save it as xlsx")
    if content.startswith(_WORKBOOKS):
        return read_workbook(content, wanted, sheet)
    if sheet is not None:
        raise TableError("'sheet' is given, but the file is not a workbook")
    if content.startswith(b"PAR1\x15") or content[:4] == content[-4:] == b"PAR1":
        if wanted is None:
            raise TableError("the columns of a Parquet file always have names; use those")
        return read_parquet(content, wanted)
    return read_delimited(content, wanted, encoding)


def _open(content: bytes, query: Query) -> tuple[Grid, dict[str, tuple[str, ...]]]:
    """The table, and the headers that each wanted column stands for."""
    columns = (name for _, x in query.columns for name in (x.header, *x.also, x.through) if name is not None)
    names = [*(name for name, _ in query.where), *query.fill_down, *columns]
    between = content.startswith(b"PAR1") and any(x.through for _, x in query.columns)  # only named columns are read
    grid = _grid(content, () if between else names if query.header else None, query.sheet, query.encoding)
    if len(names) == 1 and not names[0].isdigit() and _is_bare_list(grid, names[0]):
        grid = _grid(content, None, query.sheet, query.encoding)
        grid.header = names + grid.header[1:]
        grid.notes.append(f"the file has no header, so its one column is taken as {quoted(names[0])}")
    for name in names:
        if not label(name) or label(name) not in map(label, grid.header):
            titles = [title for title in grid.header if title]
            cause = f"no column {quoted(name)}; the columns are {listed(map(quoted, titles), 40)}"
            hint = suggestion(name, [title[:100] for title in titles])
            if query.header and not hint and any(is_numeric(x) or is_date(x) for x in titles):
                hint = "; if the file has no header, set header = false and give the columns by number"
            raise TableError(cause + hint)
        grid.position(name)
    headers = {name: _headers(grid, wanted) for name, wanted in query.columns}
    if len({len(x) for x in headers.values()} - {1}) > 1:
        raise TableError("where several values each come from several columns, the lists must be of one length")
    if between:
        grid = read_parquet(content, [*names, *(x for found in headers.values() for x in found)])
    return grid, headers


def _is_bare_list(grid: Grid, name: str) -> bool:
    first = grid.header[0]
    single = all(not filled(cells[1:]) for cells in (grid.header, *(cells for _, cells in grid.rows)))
    return is_numeric(first) and label(first) != label(name) and single


def _headers(grid: Grid, wanted: Wanted) -> tuple[str, ...]:
    found = (wanted.header, *wanted.also)
    if wanted.through is not None:
        first, last = grid.position(wanted.header), grid.position(wanted.through)
        if last < first:
            raise TableError(f"the column {quoted(wanted.through)} comes before {quoted(wanted.header)}")
        found = tuple(filter(None, grid.header[first : last + 1]))
        if (totals := [x for x in found[1:-1] if is_summary(x)]) and not is_summary(found[0]):
            raise TableError(f"the pooled column {quoted(totals[0])} looks like a summary; list the others in 'from'")
    if len(set(map(label, found))) < len(found):
        raise TableError(f"a column is named twice among {listed(map(quoted, found))}")
    return found


def _answer(content: bytes, file: str, query: Query) -> Columns:
    if query.decimal not in (None, ".", ","):
        raise TableError("the decimal mark is '.' or ','")
    if query.date_order not in (None, *ORDERS):
        raise TableError(f"the order of a date is one of {', '.join(ORDERS)}")
    whole, headers = _open(content, query)
    if not whole.rows:
        raise TableError("there are no rows under the header")
    places = {name: [whole.position(x) for x in headers[name]] for name, _ in query.columns}
    read = [x for found in places.values() for x in found]
    numeric = [x for name, wanted in query.columns if not wanted.levels for x in places[name]]
    counts = [x for name, wanted in query.columns if wanted.counts for x in places[name]]
    whole = filled_down(without_rows(whole, query.ignore_rows), query.fill_down, read, counts)
    doubts = [*uncalculated(whole, [whole.position(name) for name, _ in query.where])]
    try:
        grid = filtered(whole, query.where, query.na or ())
    except TableError:
        if doubts:  # that is why the filter finds nothing
            raise TableError(f"{doubts[0].cause.removeprefix(', ')}; {doubts[0].remedy}") from None
        raise
    meant = [*(x for _, choices in query.where for x in choices), *(x for _, y in query.columns for x in y.levels)]
    check_no_summary(grid, meant)
    wide = [name for name, found in headers.items() if len(found) > 1]
    for name, choices in [*query.where, *((x.header, x.levels) for name, x in query.columns if name not in wide)]:
        grid = _complete(grid, name, choices, query)
    parts = list(_parts(grid, headers, wide, query))
    if not parts:
        raise TableError("no row is left to read")
    doubts += [*uncalculated(grid, read), *summary_rows(grid, numeric, meant), *slipped_cells(grid, numeric)]
    doubts += similar_labels(whole, query.where)
    if query.one_fish_a_row:
        doubts += unread_counts(grid, read, [grid.position(name) for name, _ in query.where])
    edges = {}
    for name, wanted in query.columns:
        found = [_values(part, wanted._replace(header=titles[name]), query, whole) for part, titles in parts]
        edges[name] = np.concatenate(found).T.copy()
        edges[name].flags.writeable = False
    return Columns(
        {name: low for name, (low, _) in edges.items()},
        np.array([number for part, _ in parts for number, _ in part.rows], dtype=np.int64),
        tuple(grid.header),
        tuple(f"{file}: {note}" for note in dict.fromkeys(grid.notes)),
        {name: high for name, (low, high) in edges.items() if (low != high).any()},
        tuple(doubt._replace(cause=file + doubt.cause) for doubt in doubts),
    )


def _parts(
    grid: Grid, headers: Mapping[str, Sequence[str]], wide: Sequence[str], query: Query
) -> Iterator[tuple[Grid, dict[str, str]]]:
    """The rows to read, with the header of each value: once, or in a wide table once for each column."""
    size = max(map(len, headers.values()), default=1)
    if wide:
        grid.notes.append(f"pooled the columns {listed(map(quoted, headers[wide[0]]), 5)}, but for their empty cells")
    total = 0
    for i in range(size):
        titles, part = {name: found[i % len(found)] for name, found in headers.items()}, grid
        if wide:
            cells = list(zip(*(grid.column(grid.position(titles[name])) for name in wide), strict=True))
            is_missing = missing_test(query.na or ())
            empty = {x for x in set(cells) if all(map(is_missing, x))}
            part = replace(grid, rows=[row for row, x in zip(grid.rows, cells, strict=True) if x not in empty])
            for name in wide[: len(wide) * (len(wide) > 1)]:
                part = _complete(part, titles[name], (), query)
        check_size(total := total + len(part.rows), 0, 0)
        if part.rows:
            yield part, titles


def _complete(grid: Grid, name: str, meant: Sequence[Choice], query: Query) -> Grid:
    cells = grid.column(grid.position(name))
    absent = set(filter(missing_test(query.na or (), meant), set(cells)))
    gaps = [number for (number, _), cell in zip(grid.rows, cells, strict=True) if cell in absent] if absent else []
    if not gaps:
        return grid
    if not query.skip_missing:
        more = f" (nor in {rows_named(gaps[1:])})" if gaps[1:] else ""
        fix = f'fill it in, or leave it out with ignore_rows = [{gaps[0]}] or missing = "skip"'
        if meant and cells[0] not in absent:
            fix += f'. If it means the same as above, set fill_down = ["{name[:60]}"]'
        raise TableError(f"no value{more}; {fix}", gaps[0], name)
    grid.notes.append(f"left out {len(gaps):,} with no value in column {quoted(name)}: {rows_named(gaps)}")
    return replace(grid, rows=[row for row, cell in zip(grid.rows, cells, strict=True) if cell not in absent])


def _values(grid: Grid, wanted: Wanted, query: Query, unfiltered: Grid) -> NDArray[np.float64]:
    """For each row a lower and an upper edge, which are equal but for classes."""
    name, position = wanted.header, grid.position(wanted.header)
    cells = grid.column(position)
    first_row: dict[Cell, int] = {}
    for (number, _), cell in zip(grid.rows, cells, strict=True):
        first_row.setdefault(cell, number)
    if wanted.levels:
        known = _read_levels(name, first_row, wanted.levels)
    elif wanted.since:
        others = dict.fromkeys(unfiltered.column(position))
        known = read_dates(grid, name, first_row, wanted.since, query.date_order, others)
    elif wanted.classes and any(map(is_class, first_row)):
        classes = read_classes(grid, name, first_row, query.decimal)
        if query.na is None:
            _check_no_codes(name, first_row, {cell: high for cell, (_, high) in classes.items()})
        return np.array([classes[cell] for cell in cells], dtype=np.float64)
    else:
        known = read_numbers(grid, name, first_row, query.decimal, thousands=wanted.thousands)
        if query.na is None:
            _check_no_codes(name, first_row, known)
    return np.repeat(np.array([known[cell] for cell in cells], dtype=np.float64)[:, None], 2, axis=1)


def _check_no_codes(name: str, first_row: Mapping[Cell, int], known: Mapping[Cell, float]) -> None:
    lowest = min((value for value in known.values() if value not in _CODES_FOR_MISSING), default=0)
    for cell, value in known.items():
        if value in _CODES_FOR_MISSING and value < 1.5 * lowest:
            fix = f"set na = [{value:g}] if it is, or na = [] if it is a measurement"
            raise TableError(f"{quoted(cell)} looks like a code for no value; {fix}", first_row[cell], name)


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
