"""Read the one sheet of an xlsx workbook that holds the table."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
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
_HIDDEN_ROW = re.compile(rb'<row [^<>]*hidden="(?:1|true)"')


def read_workbook(content: bytes, wanted: Collection[str], sheet: str | None) -> Grid:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            return _read(content, wanted, sheet)
    except TableError:
        raise
    except Exception as error:  # openpyxl lets the errors of zip, zlib and XML through, and has no class of its own
        raise TableError(f"not a readable xlsx workbook ({type(error).__name__}); save it as xlsx or CSV") from None


def _read(content: bytes, wanted: Collection[str], name: str | None) -> Grid:
    from openpyxl import load_workbook

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_unpacked(sum(member.file_size for member in archive.infolist()))
        xml = {member: archive.read(member) for member in archive.namelist() if member.endswith((".xml", ".rels"))}
    parts = [part for member, part in xml.items() if "worksheets/" in member]
    # openpyxl builds a whole row before we can count its cells, so count tags first: a cell has about four.
    crowded = (row.count(b"<") > _TAGS_IN_A_ROW for part in parts for row in part.split(b"row>"))
    if sum(part.count(b"<") for part in xml.values()) > 4 * MAX_WORKBOOK_CELLS or any(crowded):
        raise TableError(f"the workbook is past the limit of about {MAX_WORKBOOK_CELLS:,} cells; save it as CSV")
    sheets = load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False).worksheets
    sheet = _choose(sheets, wanted, name)
    formulas = None
    if any(map(_UNSAVED_FORMULA.search, parts)):
        formulas = load_workbook(io.BytesIO(content), read_only=True, keep_links=False)[sheet.title]
    grid = under_header(collect(_rows(sheet, formulas)), wanted)
    if name is None and len(sheets) > 1:
        grid.notes.insert(0, f"read the sheet {quoted(sheet.title)}, the only one with these columns")
    if any(map(_HIDDEN_ROW.search, parts)):
        grid.notes.append("the workbook has hidden or filtered rows, which are read like any other")
    return grid


def _choose(sheets: list[Any], wanted: Collection[str], name: str | None) -> Any:
    if name is not None:
        found = [sheet for sheet in sheets if label(sheet.title) == label(name)]
        if not found:
            raise TableError(f"no sheet {quoted(name)}; the sheets are {listed(quoted(x.title) for x in sheets)}")
        return found[0]
    if len(sheets) > MAX_SHEETS:
        raise TableError(f"the workbook has more than {MAX_SHEETS} sheets; choose one with 'sheet'")
    tops = (collect(islice(_rows(sheet, None), HEADER_WITHIN)) for sheet in sheets)
    scores = [max((matches(cells, wanted) for _, cells in top), default=-1) for top in tops]
    found = [sheet for sheet, score in zip(sheets, scores, strict=True) if score == max(scores)]
    if len(found) > 1 and max(scores) == matches(list(wanted), wanted):
        raise TableError(f"the sheets {listed(quoted(x.title) for x in found)} all fit; choose one with 'sheet'")
    return found[0]


def _rows(sheet: Any, formulas: Any) -> Iterator[Row]:
    """``formulas`` is the same sheet as it was typed. A formula that was never calculated must not pass as empty."""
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
        yield number, cells


def cell_of(value: Any) -> Cell:
    if value is None:
        return ""
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    exact = isinstance(value, float) or (type(value) is int and abs(value) < 10**15)
    return float(value) if exact else str(value)
