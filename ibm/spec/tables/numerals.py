"""Turn the cells of a column into numbers, settling the decimal mark from evidence or not at all."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from .grid import SAMPLE, Cell, Grid, TableError, quoted, text_of

_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})
_TYPOGRAPHY |= {ord(narrow) + 0xFEE0: narrow for narrow in "0123456789+-.,"}  # full-width forms
_TRUTH = {"true": 1.0, "false": 0.0}
_DATE = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{1,4}\b")


def _numeral(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}([{group} '])[0-9]{{3}}(?:\1[0-9]{{3}})*"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?")


_NUMERALS = {".": _numeral(".", ","), ",": _numeral(",", ".")}


def readings(cell: Cell) -> dict[str, float]:
    """The cell's value under each decimal mark that makes it a number."""
    if isinstance(cell, float):
        return dict.fromkeys(_NUMERALS, cell) if math.isfinite(cell) else {}
    text, found = text_of(cell), {}
    text = text if text.isascii() else text.translate(_TYPOGRAPHY)
    for mark, pattern in _NUMERALS.items():
        if match := pattern.fullmatch(text):
            value = float((text.replace(match[1], "") if match[1] else text).replace(",", "."))
            if math.isfinite(value):
                found[mark] = value
    return found


def number_of(cell: Cell) -> float | None:
    """Under either decimal mark, which is good enough to tell what a column holds."""
    return next(iter(readings(cell).values()), None)


def numbers_of(cells: Sequence[Cell]) -> np.ndarray:
    known = {cell: number_of(cell) for cell in set(cells)}
    return np.array([known[cell] for cell in cells], dtype=float)


def is_text(cell: Cell) -> bool:
    return bool(text_of(cell)) and number_of(cell) is None


def read_numbers(
    grid: Grid, name: str, first_row: Mapping[Cell, int], mark: str | None, *, thousands: str = ""
) -> dict[Cell, float]:
    """The value of each distinct cell of a column. ``first_row`` says where each first stands.

    Any of the marks in ``thousands`` is taken to group digits, if nothing in the table says otherwise.
    """
    if all(text_of(cell).lower() in _TRUTH for cell in first_row):
        return {cell: _TRUTH[text_of(cell).lower()] for cell in first_row}
    values: dict[str, dict[Cell, float]] = {".": {}, ",": {}}
    proof: dict[str, Cell] = {}
    doubtful = None
    for cell, row in first_row.items():
        options = readings(cell)
        if not options or (mark and mark not in options):
            raise TableError(f"{quoted(cell)} {_why_not(cell, mark if options else None)}", row, name)
        for option, value in options.items():
            values[option][cell] = value
        if len(options) == 1:
            proof.setdefault(next(iter(options)), cell)
        elif doubtful is None and options["."] != options[","]:
            doubtful = cell
    if mark:
        return values[mark]
    if len(proof) == 2:
        first, second = proof.values()
        cause = f"{quoted(second)} has another decimal mark than {quoted(first)} in row {first_row[first]}"
        raise TableError(f"{cause}; use one throughout", first_row[second], name)
    marks = set(proof)
    if doubtful is not None and not marks:
        marks = _marks(cell for _, cells in grid.rows[:SAMPLE] for cell in cells)
        marks |= {"."} if grid.comma_separated and "." in str(doubtful) else set()
        if len(marks) != 1 and set(thousands) & set(str(doubtful)):  # one without decimals shows that all are whole
            whole = {mark for mark, known in values.items() if all(x % 1 == 0 for x in known.values())}
            bare = grid.comma_separated or any(values["."][cell] == values[","][cell] for cell in first_row)
            marks = (
                {max(whole, key=lambda mark: values[mark][doubtful])} if whole and (bare or len(whole) == 1) else marks
            )
        if len(marks) != 1:
            either = " or ".join(f"{value:g}" for value in sorted(readings(doubtful).values()))
            cause = f"""{quoted(doubtful)} could mean {either}; set decimal = "." or decimal = ",\""""
            raise TableError(cause, first_row[doubtful], name)
    mark = marks.pop() if marks else "."
    example = proof.get(",") if doubtful is None else doubtful
    if example is not None and (mark == "," or "," in str(example) or not (proof or grid.comma_separated)):
        grid.notes.append(f"in column {quoted(name)}, read {quoted(example)} as {values[mark][example]:.15g}")
    return values[mark]


def _marks(cells: Iterable[Cell]) -> set[str]:
    return {mark for options in map(readings, set(cells)) if len(options) == 1 for mark in options}


def _why_not(cell: Cell, mark: str | None) -> str:
    text = text_of(cell)
    if mark:
        return f"is not a number with decimal = {mark!r}"
    if text.startswith("="):
        return "is a formula with no saved value; open the file in a spreadsheet and save it"
    if _DATE.match(text):
        return "looks like a date; give a number, or count time from a date with 'since'"
    return "is not a number; correct it, list it in 'na' if it means no value, or list the row in 'ignore_rows'"
