"""Read classes such as 120-129, which hold the fish from 120 to under 130."""

import math
import re
from collections.abc import Mapping

from .grid import Cell, Grid, TableError, label, quoted
from .numerals import read_numbers

_NUMBER = r"([0-9]+(?:[.,][0-9]+)*)"
_CLOSED = re.compile(rf"{_NUMBER} ?(?:[-\u2010-\u2015\u2212]|to) ?(<)? ?{_NUMBER}")
_BRACKETED = re.compile(rf"[\[(]{_NUMBER} ?[,;] ?{_NUMBER}[\])]")
_FROM = re.compile(rf"(?:>=?|\u2265) ?{_NUMBER}|{_NUMBER} ?\+")
_UNDER = re.compile(rf"(<=?|\u2264) ?{_NUMBER}")

Ends = tuple[Cell | None, Cell | None, bool]  # the last: whether the upper end may be a measurement within the class


def is_class(cell: Cell) -> bool:
    return _ends(cell) is not None


def _ends(cell: Cell) -> Ends | None:
    text = label(cell) if isinstance(cell, str) and len(cell) < 60 and not cell.replace(".", "").isdigit() else ""
    if found := _CLOSED.fullmatch(text):
        return found[1], found[3], not found[2]
    if found := _BRACKETED.fullmatch(text):
        return found[1], found[2], False
    if found := _FROM.fullmatch(text):
        return found[1] or found[2], None, False
    if found := _UNDER.fullmatch(text):
        return None, found[2], found[1] != "<"
    return None


def read_classes(
    grid: Grid, name: str, first_row: Mapping[Cell, int], mark: str | None
) -> dict[Cell, tuple[float, float]]:
    """The lower and upper edge of each distinct cell. An open end is infinite, and a plain number has no width."""
    ends = {cell: _ends(cell) or (cell, cell, False) for cell in first_row}
    written = {end: first_row[cell] for cell in reversed(ends) for end in ends[cell][:2] if end is not None}
    number: dict[Cell | None, float] = {**read_numbers(grid, name, dict(reversed(written.items())), mark)}  # type: ignore[dict-item]
    edges = {cell: (number.get(a, -math.inf), number.get(b, math.inf)) for cell, (a, b, _) in ends.items()}
    for cell, (low, high) in edges.items():
        if low > high:
            raise TableError(f"the class {quoted(cell)} ends before it starts", first_row[cell], name)
    if all(str(cell).rstrip().endswith("+") for cell in ends) and len(ends) > 1:  # ages, as in 0+, 1+ and 2+
        grid.notes.append(f"in column {quoted(name)}, every cell ends in '+', so each is read as its number")
        return {cell: (low, low) for cell, (low, _) in edges.items()}
    named = [cell for cell in ends if ends[cell][2]]
    step = min((_last_digit(str(ends[cell][1]), edges[cell][1]) for cell in named), default=0.0)
    starts, stops = {low for low, _ in edges.values()}, {edges[cell][1] for cell in named}
    # 120-130 is followed by 130-140, but 120-129 by 130-139. With no neighbours, the last digit tells.
    within = {x for x in stops - starts if _tidy(x + step) in starts or round(x / step) % 5 == 4}
    within = stops if within and not starts & stops else within
    edges |= {cell: (edges[cell][0], _tidy(edges[cell][1] + step)) for cell in named if edges[cell][1] in within}
    example = (named or [cell for cell in ends if is_class(cell)])[0]
    low, high = edges[example]
    grid.notes.append(f"in column {quoted(name)}, read {quoted(example)} as the class from {low:g} to under {high:g}")
    return edges


def _last_digit(text: str, value: float) -> float:
    digits = float(re.sub("[.,]", "", text))
    return _tidy(value / digits) if digits and value else 1.0


def _tidy(value: float) -> float:
    return float(f"{value:.13g}")
