"""Choose the rows of a table that count, and say which were left out."""

import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

from ibm.errors import suggestion

from .grid import Cell, Grid, Row, TableError, label, listed, quoted, rows_named, text_of
from .numerals import readings

Choice = str | float | bool

_NO_VALUE = ("", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "null", "\\n", "-", "--", "\u2013", "\u2014", ".")
_SUMMARY = re.compile(r"\s*(?:grand |sub-? ?)?(?:totals?|sum|summe|gesamt|mean|average|median)\s*:?\s*", re.IGNORECASE)


def equal_to(choices: Collection[Choice]) -> Callable[[Cell], bool]:
    """A test for cells. 118 and '118' also match '118.0', while the code '007' matches only itself."""
    texts = {label(float(x) if type(x) is int else x if isinstance(x, float) else str(x)) for x in choices}
    numbers = {value for text in texts for value in readings(text).values() if text_of(value) == text}

    def test(cell: Cell) -> bool:
        if isinstance(cell, float) and not numbers:
            return math.isnan(cell) and "nan" in texts
        if label(cell) in texts:
            return True
        values = set(readings(cell).values()) if numbers else set()
        return len(values) == 1 and values <= numbers

    return test


def without_rows(grid: Grid, ignored: Collection[int]) -> Grid:
    unknown = set(ignored) - {number for number, _ in grid.rows} if ignored else ()
    if unknown:
        raise TableError("'ignore_rows' lists this row, but it holds no data", min(unknown))
    if ignored:
        grid.notes.append(f"left out {rows_named(sorted(ignored))}, as 'ignore_rows' asks")
    grid = replace(grid, rows=[row for row in grid.rows if row[0] not in ignored])
    for number, _ in grid.rows:
        if number in grid.faults:
            raise TableError(grid.faults[number], number)
    return grid


def filled_down(grid: Grid, names: Collection[str], values: Collection[int], counts: Collection[int]) -> Grid:
    """With the value from above in merged cells, and in the empty cells of the named columns.

    A merged cell is not repeated where that would count its fish again: in one of the ``counts``, or in a row that
    has none of the ``values`` of its own.
    """
    if not names and not grid.merged:
        return grid
    last: dict[int, Cell] = dict.fromkeys(map(grid.position, names), "")
    rows: list[Row] = []
    for number, given in grid.rows:
        cells = [*given, *[""] * (len(grid.header) - len(given))]
        if grid.merged and any(text_of(cells[i]) for i in values):
            cells = [x if i in counts else grid.merged.get((number, i), x) for i, x in enumerate(cells)]
        for i in last:
            cells[i] = last[i] = cells[i] if text_of(cells[i]) else last[i]
        rows.append((number, cells))
    if grid.merged:
        grid.notes.append("a cell that is merged over several rows holds for each of them")
    return replace(grid, rows=rows)


def missing_test(extra: Collection[Choice], meant: Collection[Choice] = ()) -> Callable[[Cell], bool]:
    """A test for cells with no value. A level or filter value such as 'NA' is ``meant``, so it is a value."""
    marked, is_meant = equal_to([*_NO_VALUE, *extra]), equal_to(meant)
    return lambda cell: marked(cell) and not is_meant(cell)


def filtered(grid: Grid, where: Sequence[tuple[str, Sequence[Choice]]], na: Collection[Choice]) -> Grid:
    """The rows that no filter rules out. One with no value to test stays, to be treated as incomplete."""
    for name, choices in where:
        cells = grid.column(grid.position(name))
        present = Counter(cells)
        found = set(filter(equal_to(choices), present))
        for choice in choices:
            if not any(map(equal_to([choice]), found)):
                values = dict.fromkeys(text_of(cell) for cell, _ in present.most_common())
                cause = f"no row has {quoted(str(choice))}; the values present are {listed(map(quoted, values), 40)}"
                raise TableError(cause + suggestion(str(choice), list(values)[:200]), column=name)
        missing = missing_test(na, choices)
        others = {cell: count for cell, count in present.most_common() if cell not in found and not missing(cell)}
        grid = replace(grid, rows=[row for row, cell in zip(grid.rows, cells, strict=True) if cell not in others])
        if others:
            left = listed((f"{quoted(cell)} ({count:,})" for cell, count in others.items()), 10)
            grid.notes.append(f"the filter on {quoted(name)} left out the rows with {left}")
    return grid


def check_no_summary(grid: Grid, meant: Collection[Choice]) -> None:
    is_meant = equal_to(meant)
    for number, cells in grid.rows:
        first = next((cell for cell in cells if cell != ""), "")
        if isinstance(first, str) and _SUMMARY.fullmatch(first) and not is_meant(first):
            cause = f"{quoted(first)} looks like a summary of other rows; leave it out with ignore_rows = [{number}]"
            raise TableError(cause, number)
