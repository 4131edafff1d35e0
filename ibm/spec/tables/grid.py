"""A table as rows of cells under a header, whatever file it came from."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field

MAX_ROWS = 1_000_000
MAX_COLUMNS = 1_000
MAX_CELLS = 5_000_000
MAX_UNPACKED_BYTES = 100_000_000
HEADER_WITHIN = 100
SAMPLE = 2_000  # rows that are enough to tell what a column holds

Cell = str | float  # a float where the file itself says that the cell is a number
Row = tuple[int, Sequence[Cell]]  # with the number that an editor or a spreadsheet shows beside it

LIKE_REMARKS = re.compile(r".*(note|comment|remark|bemerk|observa|memo|descr).*")

_LIKE_COUNTS = re.compile(  # a number that follows its noun, as in Net No, names something
    r"((total|tot|sum|exp|raised)[ _.]?)?(n|no|nb|nr|num(ber)?s?|#)\.?([ _.].*|(of)?(fish|caught|measured|ind|len).*)?"
    r"|.*(count(?![ry])|freq|noatl).*|total( (catch|fish))?|qty|quantity|catch|tally|abundance|ind(iv(iduals)?)?\.?"
    r"|anzahl|stück(zahl)?|antall?|aantal|nombre|effectifs?|cantidad"
)
_NOT_FISH = re.compile(
    r"(?<![a-z])(lice|eggs?|scales?|(gill)?rakers?|annul[ia]|rings?|rays?|spines?|vertebra[el]|parasites?|wounds?|prey"
    r"|radio|tags?|[km]hz|nets|hauls|hooks|anglers|days|lat(itude)?)(?![a-z])"
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u00ad"))
_NUMERIC = re.compile(r"\s*[-+]?[\d.,]+\s*")


class TableError(Exception):
    """What is wrong with a table, and where. The reader adds the name of the file."""

    def __init__(self, cause: str, row: int | None = None, column: str | None = None) -> None:
        place = ("" if row is None else f", row {row}") + ("" if column is None else f", column {quoted(column)}")
        super().__init__(f"{place}: {cause}")


@dataclass
class Grid:
    header: list[str]
    rows: list[Row]  # none is empty
    notes: list[str] = field(default_factory=list)
    comma_separated: bool = False
    faults: dict[int, str] = field(default_factory=dict)  # rows that cannot be read, unless the user leaves them out
    merged: dict[tuple[int, int], Cell] = field(default_factory=dict)  # by row and position: the value from above
    uncalculated: set[tuple[int, int]] = field(default_factory=set)  # formulas whose saved 0 is a placeholder

    def position(self, name: str) -> int:
        found = [i for i, title in enumerate(self.header) if label(title) == label(name)]
        if len(found) > 1:
            raise TableError(f"columns {found[0] + 1} and {found[1] + 1} are both called {quoted(name)}; rename one")
        return found[0]

    def column(self, position: int) -> list[Cell]:
        return [cells[position] if position < len(cells) else "" for _, cells in self.rows]


def cell_at(cells: Sequence[Cell], position: int) -> Cell:
    return cells[position] if position < len(cells) else ""


def is_count(header: str) -> bool:
    """Whether it speaks of a number of fish, and not of lice or nets."""
    counted = re.sub(r"(\b(per|in|at)\b|/).*", "", label(header))
    return bool(_LIKE_COUNTS.fullmatch(label(header))) and not _NOT_FISH.search(counted)


def text_of(cell: Cell) -> str:
    if isinstance(cell, float):
        return f"{cell:.15g}"
    return (cell if cell.isascii() else cell.translate(_INVISIBLE)).strip()


def label(cell: Cell) -> str:
    """The form in which headers and labels are compared: letter case, spacing and Unicode form do not count."""
    return " ".join(unicodedata.normalize("NFKC", text_of(cell)).casefold().replace("\u2019", "'").split())


def quoted(cell: Cell) -> str:
    text = text_of(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(items: Iterable[object], most: int = 20) -> str:
    texts = [str(item) for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most:,} more" if len(texts) > most else "")


def rows_named(numbers: Sequence[int]) -> str:
    return f"row{'s' * (len(numbers) > 1)} {listed(numbers, 5)}"


def filled(cells: Sequence[Cell]) -> list[Cell]:
    return [cell for cell in cells if text_of(cell)]


def check_size(rows: int, columns: int, cells: int) -> None:
    for size, limit, noun in ((rows, MAX_ROWS, "rows"), (columns, MAX_COLUMNS, "columns"), (cells, MAX_CELLS, "cells")):
        if size > limit:
            raise TableError(f"the table has more than the limit of {limit:,} {noun}")


def check_unpacked(size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise TableError(f"the file unpacks to more than the limit of {MAX_UNPACKED_BYTES:,} bytes")


def collect(rows: Iterable[Row]) -> list[Row]:
    """The rows that hold anything. Reading stops as soon as a limit is passed."""
    kept: list[Row] = []
    size = 0
    for number, cells in rows:
        size += len(cells)
        if any(cell != "" and text_of(cell) for cell in cells):
            kept.append((number, cells))
        too_wide = len(cells) > MAX_COLUMNS and any(cell != "" for cell in cells[MAX_COLUMNS:])
        if too_wide or size > MAX_CELLS or len(kept) > MAX_ROWS:
            check_size(len(kept) - 1, len(cells) * too_wide, size)
    return kept


def matches(cells: Sequence[Cell], wanted: Collection[str]) -> int:
    return len({label(name) for name in wanted} & {label(cell) for cell in cells})


def find_header(rows: Sequence[Row], wanted: Collection[str]) -> int:
    """The first row with the most of the wanted names. A narrower row before the numbers begin is a title."""
    top = [filled(cells) for _, cells in rows[:HEADER_WITHIN]]
    scores = [matches(cells, wanted) for cells in top]
    best = scores.index(max(scores))
    widest = max(map(len, top))
    for i in range(best, len(top)):
        numeric = list(map(is_numeric, top[i]))
        if i > best and any(numeric) and 2 * len(top[i]) > widest:
            break
        if scores[i] == scores[best] and len(top[i]) > len(top[best]) and not any(numeric):
            best = i
    return best


def is_numeric(cell: Cell) -> bool:
    return isinstance(cell, float) or bool(_NUMERIC.fullmatch(cell))


def under_header(rows: list[Row], wanted: Collection[str] | None) -> Grid:
    """With no ``wanted`` names the table has no header, and its columns are called 1, 2 and so on."""
    if not rows:
        raise TableError("the table is empty")
    if wanted is None:
        widths = Counter(len(cells) for _, cells in rows)
        return Grid([str(i + 1) for i in range(widths.most_common(1)[0][0])], rows)
    start = find_header(rows, wanted)
    above = [number for number, _ in rows[:start]]
    notes = [f"took row {rows[start][0]} as the header, and skipped {rows_named(above)} above it"] if above else []
    return Grid([text_of(cell) for cell in rows[start][1]], rows[start + 1 :], notes)
