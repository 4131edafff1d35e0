"""Write tables as CSV files or as the sheets of a workbook. Text stays text: no cell is ever a formula."""

from __future__ import annotations

import io
import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from ibm.errors import InputError
from ibm.store.spreadsheets import as_text

from ..wording import printable

MAX_SHEET_ROWS, MAX_CELL_TEXT = 1_048_575, 32_767


def csv_bytes(table: pd.DataFrame) -> bytes:
    texts = {name: table[name].map(as_text) for name in table if not pd.api.types.is_numeric_dtype(table[name])}
    safe = table.copy()
    for name, column in texts.items():
        safe[name] = column
    text = safe.rename(columns=as_text).to_csv(index=False, lineterminator="\r\n")
    return text.encode("ascii" if text.isascii() else "utf-8-sig", "replace")  # Excel needs the mark to read UTF-8


def workbook_bytes(tables: Mapping[str, pd.DataFrame]) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    def cell(sheet: Any, value: Any, *, bold: bool = False) -> Any:
        if isinstance(value, float) and math.isinf(value):
            value = str(value)
        if pd.isna(value) or value == "":
            return None
        if not isinstance(value, str):
            return value
        text = WriteOnlyCell(sheet, printable(value)[:MAX_CELL_TEXT])
        text.data_type, text.quotePrefix = "s", True
        if bold:
            text.font = Font(bold=True)
        return text

    for name, table in tables.items():
        if len(table) > MAX_SHEET_ROWS:
            raise InputError(f"the table '{name}' has {len(table):,} rows, more than a sheet holds; export it as CSV")
    book = Workbook(write_only=True)
    for name, table in tables.items():
        sheet = book.create_sheet(name)
        sheet.freeze_panes = "A2"
        for position, title in enumerate(table.columns):
            longest = max(len(x) for x in (title, *table[title].head(500), "") if isinstance(x, str))
            sheet.column_dimensions[get_column_letter(position + 1)].width = min(max(longest + 2, 12), 60)
        sheet.append([cell(sheet, title, bold=True) for title in table.columns])
        for row in table.itertuples(index=False, name=None):
            sheet.append([cell(sheet, value) for value in row])
    output = io.BytesIO()
    book.save(output)
    return output.getvalue()
