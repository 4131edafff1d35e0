"""Read the one sheet of a workbook that holds the table: xlsx with openpyxl, and other kinds with calamine."""

import datetime
import io
import re
import warnings
import zipfile
from bisect import bisect_right
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import islice
from typing import Any

from .grid import (
    HEADER_WITHIN,
    Cell,
    Grid,
    Row,
    TableError,
    check_size,
    check_unpacked,
    collect,
    label,
    listed,
    matches,
    quoted,
    under_header,
)

MAX_SHEETS = 100
MAX_WORKBOOK_CELLS = 1_000_000

_TAGS_IN_A_ROW = 500_000
_LAST_ROW = 1_048_576
_UNSAVED_FORMULA = re.compile(rb"(?:</f>|<f [^<>]*/>)(?:<v ?/>|<v></v>|</c>)")
_NEVER_CALCULATED = re.compile(rb'fullCalcOnLoad="(?:1|true)"')
_SAVED_FORMULA = re.compile(rb"(?:</f>|<f [^<>]*/>)<v>([^<>]+)</v>")
_MERGED = re.compile(rb'mergeCell ref="([A-Z]{1,3})([0-9]{1,7}):[A-Z]{1,3}([0-9]{1,7})"')
_REPEATED = re.compile(rb"""[^>]*-repeated=["']([0-9]{1,18})""")
_HIDDEN_ROW = re.compile(rb'<row [^<>]*hidden="(?:1|true)"')


Merge = tuple[int, int, int]  # the position of a merged cell, and its first and last row


def read_workbook(content: bytes, wanted: Collection[str] | None, sheet: str | None) -> Grid:
    kind = "xlsx" if content.startswith(b"PK") else "xls"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            if kind == "xlsx":
                with zipfile.ZipFile(io.BytesIO(content)) as archive:
                    check_unpacked(sum(member.file_size for member in archive.infolist()))
                    kind = _kind(archive.namelist())
                    if kind == "xlsx":
                        return _read_xlsx(content, archive, wanted, sheet)
                    if kind == "ods":
                        _check_repeats(archive.read("content.xml"))
            return _read_other(content, wanted, sheet)
    except (TableError, KeyboardInterrupt):
        raise
    except BaseException as error:  # openpyxl lets the errors of zip, zlib and XML through, and calamine may panic
        cause = f"not a readable {kind} workbook ({type(error).__name__})"
        raise TableError(f"{cause}; save it as xlsx or CSV, with no password") from None


def _kind(members: Collection[str]) -> str:
    if any(member.startswith("Index/") for member in members):
        raise TableError("this is an Apple Numbers file; export it as xlsx or CSV")
    if "content.xml" in members:
        return "ods"
    if "[Content_Types].xml" not in members and not any("worksheets/" in member for member in members):
        raise TableError("this is a zip archive, not a workbook; unpack it first")
    return "xlsb" if "xl/workbook.bin" in members else "xlsx"


def _check_repeats(xml: bytes) -> None:
    """An ods file may repeat a row or a cell any number of times, and calamine would make them all."""

    def extent(pieces: list[bytes]) -> int:
        used = max((i + 1 for i, piece in enumerate(pieces) if b"value-type" in piece), default=0)
        return sum(int(x[1]) if (x := _REPEATED.match(piece)) else 1 for piece in pieces[:used])

    for table in xml.split(b"<table:table "):
        rows = re.split(rb"<table:table-row(?=[\s>/])", table)[1:]
        height = extent(rows)
        width = max((extent(re.split(rb"<table:(?:covered-)?table-cell", row)[1:]) for row in rows), default=0)
        check_size(height, width, height * width)


def _read_other(content: bytes, wanted: Collection[str] | None, name: str | None) -> Grid:
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(io.BytesIO(content))

    def rows(number: int, most: int | None = None) -> Iterator[Row]:
        sheet = book.get_sheet_by_index(number)
        height, width = (end + 1 for end in sheet.end or (0, 0))
        check_size(height, width, height * width)
        for row, values in enumerate(sheet.to_python(skip_empty_area=False, nrows=most), 1):
            yield row, [cell_of(value) for value in values]

    titles = book.sheet_names
    chosen = _choose(titles, lambda number: rows(number, HEADER_WITHIN), wanted, name)
    ranges = book.get_sheet_by_index(chosen).merged_cell_ranges or ()
    merges = [(position, top + 1, bottom + 1) for (top, position), (bottom, _) in ranges]
    return _with_sheet_named(_under_header(collect(rows(chosen)), merges, wanted), titles, chosen, name)


def _read_xlsx(content: bytes, archive: zipfile.ZipFile, wanted: Collection[str] | None, name: str | None) -> Grid:
    from openpyxl import load_workbook
    from openpyxl.utils import column_index_from_string

    xml = {member: archive.read(member) for member in archive.namelist() if member.endswith((".xml", ".rels"))}
    parts = [part for member, part in xml.items() if "worksheets/" in member]
    # openpyxl builds a whole row before we can count its cells, so count tags first: a cell has about four.
    crowded = (row.count(b"<") > _TAGS_IN_A_ROW for part in parts for row in part.split(b"row>"))
    if sum(part.count(b"<") for part in xml.values()) > 4 * MAX_WORKBOOK_CELLS or any(crowded):
        raise TableError(f"the workbook is past the limit of about {MAX_WORKBOOK_CELLS:,} cells; save it as CSV")
    sheets = load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False).worksheets
    titles = [sheet.title for sheet in sheets]
    chosen = _choose(titles, lambda number: _rows(sheets[number], None, []), wanted, name)
    source = xml.get(sheets[chosen]._worksheet_path, b"")
    # XlsxWriter saves 0 with each formula, and asks for all to be calculated on opening.
    placeholders = any(map(_NEVER_CALCULATED.search, xml.values())) and set(_SAVED_FORMULA.findall(source)) == {b"0"}
    formulas, zeros = None, list[tuple[int, int]]()
    if placeholders or _UNSAVED_FORMULA.search(source):
        formulas = load_workbook(io.BytesIO(content), read_only=True, keep_links=False)[titles[chosen]]
    merges = [(column_index_from_string(x.decode()) - 1, int(a), int(b)) for x, a, b in _MERGED.findall(source)]
    grid = _under_header(collect(_rows(sheets[chosen], formulas, zeros)), merges, wanted)
    grid.uncalculated.update(zeros if placeholders else ())
    _with_sheet_named(grid, titles, chosen, name)
    if any(map(_HIDDEN_ROW.search, parts)):
        grid.notes.append("the workbook has hidden or filtered rows, which are read like any other")
    return grid


def _with_sheet_named(grid: Grid, titles: Sequence[str], chosen: int, name: str | None) -> Grid:
    if name is None and len(titles) > 1:
        grid.notes.insert(0, f"read the sheet {quoted(titles[chosen])}, the only one with these columns")
    return grid


def _under_header(rows: list[Row], merges: list[Merge], wanted: Collection[str] | None) -> Grid:
    """A header that is merged over two rows belongs to the lower one. Other merged cells hold for all their rows."""
    cells, numbers = dict(rows), [number for number, _ in rows]
    values = {(x, top, end): cells[top][x] for x, top, end in merges if top < end and x < len(cells.get(top, ()))}
    spans = {merge[1:] for merge, value in values.items() if isinstance(value, str) and matches([value], wanted or ())}
    span, merged, size = min(spans, default=None), dict[tuple[int, int], Cell](), 0
    for (position, top, end), value in values.items():
        below = numbers[bisect_right(numbers, top) : bisect_right(numbers, end)]
        check_size(0, 0, size := size + len(below))
        if (top, end) == span and below:
            for number, cell in ((top, ""), (below[-1], value)):
                row = [*cells[number], *[""] * (position + 1 - len(cells[number]))]
                cells[number] = [*row[:position], cell, *row[position + 1 :]]
        else:
            merged |= {(number, position): value for number in below}
    grid = under_header(collect(cells.items()) if span else rows, wanted)
    grid.merged = merged
    return grid


def _choose(
    titles: Sequence[str], rows: Callable[[int], Iterator[Row]], wanted: Collection[str] | None, name: str | None
) -> int:
    if name is not None:
        if label(name) not in map(label, titles):
            raise TableError(f"no sheet {quoted(name)}; the sheets are {listed(map(quoted, titles))}")
        return list(map(label, titles)).index(label(name))
    if len(titles) > MAX_SHEETS:
        raise TableError(f"the workbook has more than {MAX_SHEETS} sheets; choose one with 'sheet'")
    wanted = wanted or ()
    tops = (collect(islice(rows(number), HEADER_WITHIN)) for number in range(len(titles)))
    scores = [max((matches(cells, wanted) for _, cells in top), default=-1) for top in tops]
    found = [number for number, score in enumerate(scores) if score == max(scores)]
    if len(found) > 1 and max(scores) == matches(list(wanted), wanted):
        raise TableError(f"the sheets {listed(quoted(titles[x]) for x in found)} all fit; choose one with 'sheet'")
    return found[0]


def _rows(sheet: Any, formulas: Any, zeros: list[tuple[int, int]]) -> Iterator[Row]:
    """``formulas`` is the same sheet as it was typed. A formula that was never calculated must not pass as empty.

    The places of the formulas that give 0 are added to ``zeros``.
    """
    for view in filter(None, (sheet, formulas)):
        view.reset_dimensions()  # some programs state them wrongly, and the rest would be cut off
    typed = formulas.iter_rows(values_only=True) if formulas else None
    for number, row in enumerate(sheet.iter_rows(), 1):
        if number > _LAST_ROW:
            check_size(number, 0, 0)
        cells = [cell_of(cell.value) for cell in row]
        for i, value in enumerate(next(typed) if typed else ()):
            if value is not None and row[i].value is None and row[i].data_type != "str":
                cells[i] = value if isinstance(value, str) else "=..."
            elif row[i].value == 0 and value != 0:
                zeros.append((number, i))
        yield number, cells


def cell_of(value: Any) -> Cell:
    if value is None:
        return ""
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    exact = isinstance(value, float) or (type(value) is int and abs(value) < 10**15)
    return float(value) if exact else str(value)
