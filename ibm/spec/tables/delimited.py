"""Read CSV and its relatives, finding the encoding and the separator."""

import csv
import io
from collections.abc import Collection, Iterator
from itertools import islice

from ..files import marked_encoding, unix_lines
from .grid import (
    HEADER_WITHIN,
    MAX_ROWS,
    Grid,
    Row,
    TableError,
    check_size,
    collect,
    filled,
    find_header,
    matches,
    quoted,
    rows_named,
    under_header,
)

_SINGLE_COLUMN = "\x1f"
_SEPARATORS = (_SINGLE_COLUMN, "\t", ";", ",", "|")
_SAMPLE = 200_000
_MAX_LINE = 1_000_000
# Bytes that are not UTF-8 are mended one by one, so a file pasted together from both kinds reads as well.
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def read_delimited(content: bytes, wanted: Collection[str] | None, encoding: str | None) -> Grid:
    text, notes = _decode(content, encoding)
    text = unix_lines(text).rstrip("\x00\x1a")
    if "\x00" in text:
        raise TableError("this is not a text table, a workbook or Parquet: it holds a zero byte", _line(text, "\x00"))
    check_size(text.count("\n") - MAX_ROWS - 2, 0, 0)  # allows an empty line after each row
    separator = max(_SEPARATORS, key=lambda candidate: _fit(text[:_SAMPLE], candidate, wanted or ()))
    grid = under_header(collect(_rows(text, separator)), wanted)
    if wanted is None or matches(grid.header, wanted) == matches(list(wanted), wanted):
        _check_rows(grid, separator)
    grid.notes[:0], grid.comma_separated = notes, separator == ","
    return grid


def _line(text: str, character: str) -> int:
    return text.count("\n", 0, text.index(character)) + 1


def _decode(content: bytes, encoding: str | None) -> tuple[str, list[str]]:
    chosen = marked_encoding(content) or encoding
    try:
        return content.decode(chosen or "utf-8").removeprefix("\ufeff"), []
    except UnicodeDecodeError as error:
        row = content.count(b"\n", 0, error.start) + 1
        if chosen:
            raise TableError(f"the text is not valid {chosen}", row) from None
    except (LookupError, ValueError):
        raise TableError(f"unknown encoding {quoted(chosen or '')}; examples are 'cp1250' and 'shift_jis'") from None
    note = f"row {row} is not UTF-8, so it was read as Windows-1252; set 'encoding' if labels look wrong"
    return content.decode("utf-8", "surrogateescape").translate(_WINDOWS), [note]


def _lines(text: str) -> Iterator[str]:
    for number, line in enumerate(io.StringIO(text), 1):
        if len(line) > _MAX_LINE:
            raise TableError(f"the row is longer than the limit of {_MAX_LINE:,} characters", number)
        yield line


def _rows(text: str, separator: str) -> Iterator[Row]:
    reader, number = csv.reader(_lines(text), delimiter=separator, skipinitialspace=True), 1
    try:
        for cells in reader:
            yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        raise TableError("a cell is too long; is a quotation mark left open?", number) from None


def _fit(sample: str, separator: str, wanted: Collection[str]) -> tuple[int, bool, int]:
    """How well a separator suits: the names it finds, whether it splits the header, and how many rows agree."""
    try:
        rows = list(islice((row for row in _rows(sample, separator) if filled(row[1])), HEADER_WITHIN))
    except TableError:
        rows = []
    if not rows:
        return 0, False, 0
    start = find_header(rows, wanted)
    header = rows[start][1]
    agreeing = sum(len(cells) == len(header) for _, cells in rows[start:])
    return matches(header, wanted), len(header) > 1 and agreeing > 1, len(header) * agreeing if len(header) > 1 else 0


def _check_rows(grid: Grid, separator: str) -> None:
    """Refuse rows whose cells have slipped sideways, or that an open quotation mark has swallowed."""
    width = len(grid.header)
    lengths = {len(cells) for _, cells in grid.rows}
    padded = len(lengths) == 1
    named = max((i + 1 for i, title in enumerate(grid.header) if title), default=0)
    if short := [number for number, cells in grid.rows if len(cells) < named]:
        grid.notes.append(f"fewer cells than the header in {rows_named(short)}; took the last ones to be empty")
    for number, cells in grid.rows:
        if len(cells) > width and (not padded or filled(cells[width:])):
            cause = f"the row has {len(cells)} cells and the header {width}; quote any cell that holds {separator!r}"
            grid.faults[number] = cause
        for cell in cells:
            if isinstance(cell, str) and "\n" in cell:
                breaks = cell.strip().count("\n")
                if breaks and cell.count(separator) >= breaks * (width - 1):
                    raise TableError("a quotation mark opens here and takes in the next row; close it", number)
