"""Signs that a table which can be read does not mean what it is read as."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from difflib import SequenceMatcher

import numpy as np

from ..warnings.finding import Finding
from .grid import LIKE_REMARKS, SAMPLE, Cell, Grid, Row, cell_at, is_count, label, quoted, rows_named, text_of
from .numerals import is_text, number_of, numbers_of
from .selection import Choice, equal_to

_LIKE_NUMBERS = re.compile(
    r".*(weight|mass|age|length|depth|tag|year|temp|effort|otolith|scale|sample"
    r"|\b(id|wt|w|g|kg|mm|cm|tl|fl|sl)\b).*"
)


def slipped_cells(grid: Grid, read: Collection[int]) -> Iterator[Finding]:
    """An unquoted 1,200 or 12,5 pushes a number into a column that holds none. A lost cell pulls the next one in."""
    for position in range(1, max(len(grid.header), *(len(cells) for _, cells in grid.rows[:1]))):
        title = label(cell_at(grid.header, position))
        remarks = not title or bool(LIKE_REMARKS.fullmatch(title))
        if position in read or position < min(read, default=position) or _LIKE_NUMBERS.fullmatch(title):
            continue
        if position - 1 not in read and not remarks:
            continue
        column = grid.column(position)
        digits = {cell for cell in set(column) if re.fullmatch("[0-9]{1,3}", text_of(cell))}
        rows = [row for row, cell in zip(grid.rows, column, strict=True) if cell in digits] if digits else []
        words = {cell for cell in set(column) - digits if text_of(cell)}
        stray = 2 * len(rows) <= len(column) and all(number_of(cell) is None for cell in words)
        if not rows or not (stray or (remarks and title)):
            continue
        # A column may hold codes such as 1, 2 and U. After a slip, its own word has moved on to the next.
        pushed = [row for row in rows if remarks or cell_at(row[1], position + 1) in words]
        split = [(row, x) for row in pushed if (x := _split_number(row, read, position, any_digits=stray))]
        if not split and not remarks:
            most = 100 * np.nanmax(np.r_[0, numbers_of(grid.column(position - 1))])
            split = [(row, x) for row in rows if (x := _split_number(row, read, position, any_digits=False))]
            split *= len(split) == len(rows) and all(int(x.replace(",", "")) <= most for _, x in split)
        if split:
            (number, cells), whole = split[0]
            more = f" (likewise {rows_named([row[0] for row, _ in split[1:]])})" * (len(split) > 1)
            where = f"column {quoted(grid.header[position])}" if title else "a column with no header"
            cause = f", row {number}: {quoted(cells[position])} stands in {where}, which is not one of numbers"
            yield Finding(
                "slipped-cell",
                "",
                f"{cause}, so a number such as {quoted(whole)} may have been split at its comma{more}",
                "write it without the comma, or in quotation marks",
            )
            return
    yield from _lost_cells(grid, read)


def _split_number(row: Row, read: Collection[int], end: int, *, any_digits: bool) -> str | None:
    """Two neighbouring cells that may be one number, and that would have moved a cell which is read."""
    texts = [text_of(cell) for cell in row[1][: end + 1]]
    pairs = [f"{texts[i]},{texts[i + 1]}" for i in range(min(max(read), end - 1), -1, -1)]
    patterns = ("[1-9][0-9]{0,2},[0-9]{3}", *["[0-9]+,[0-9]{1,2}"] * any_digits)
    return next((pair for pattern in patterns for pair in pairs if re.fullmatch(pattern, pair)), None)


def _lost_cells(grid: Grid, read: Collection[int]) -> Iterator[Finding]:
    width = max((i + 1 for i, title in enumerate(grid.header) if title), default=0)
    short = np.array([len(cells) < width for _, cells in grid.rows])
    if not 0 < 2 * short.sum() < len(short):
        return
    for position in (x for x in read if x + 1 < width):
        own, following = (numbers_of(grid.column(x)) for x in (position, position + 1))
        usual, next_usual = (x[~short & np.isfinite(x)] for x in (own, following))
        if len(usual) < 2 or len(next_usual) < short.sum():
            continue
        odd = (own < usual.min() / 2) | (own > 2 * usual.max())
        for i in np.flatnonzero(short & odd & (next_usual.min() / 2 <= own) & (own <= 2 * next_usual.max()))[:1]:
            number, cells = grid.rows[i]
            cause = f", row {number}: the row is short of a cell, and {quoted(cells[position])} in column "
            cause += f"{quoted(grid.header[position])} is more like the values of {quoted(grid.header[position + 1])}"
            yield Finding("slipped-cell", "", cause, "put the missing separator in")
            return


def unread_counts(grid: Grid, read: Collection[int], filters: Collection[int]) -> Iterator[Finding]:
    """Where each row is taken as one fish: a column that is called a count, or that lies beside a list of classes."""
    sample = Grid(grid.header, grid.rows[:SAMPLE])
    tally = len(sample.rows) > 2 and any(_is_scale(sample.column(position)) for position in read)
    for position, title in sorted(enumerate(grid.header), key=lambda x: not is_count(x[1])):
        named = is_count(title)
        if position in (*read, *filters) or not (named or (tally and not _LIKE_NUMBERS.fullmatch(label(title)))):
            continue
        column = numbers_of((grid if named else sample).column(position))
        values = column[np.isfinite(column)]
        if (values < 0).any() or (values == 1).all():
            continue
        sure = named and (tally or re.search("count|freq", label(title)))
        if not sure and (_is_serial(values) or any(_in_step(column, numbers_of(sample.column(x))) for x in read)):
            continue
        if named or (
            len(values) > 3 and len(set(values)) > 2 and not (values % 1).any() and not (abs(values - 2000) < 100).all()
        ):
            cause = f": the column {quoted(title)} looks like the number of fish, but each row is taken as one fish"
            yield Finding("unread-count", "", cause, f"add count = \"{title[:60]}\" to 'columns'")
            return


def _is_serial(values: np.ndarray) -> bool:
    """Whether they number the fish, perhaps afresh in each net, or with gaps where others were filtered out."""
    steps = np.diff(values)
    return len(steps) > 1 and bool((steps == 1).mean() > 0.7 or (len(steps) > 4 and (steps > 0).all()))


def _in_step(values: np.ndarray, sizes: np.ndarray) -> bool:
    """Whether they are another measure of the same fish, as a total length is beside a fork length."""
    both = np.isfinite(values[: len(sizes)]) & (sizes > 0)
    values, sizes = values[: len(sizes)][both], sizes[both]
    if len(set(values)) < 3:
        return False
    with np.errstate(all="ignore"):
        return bool((values / sizes).max() < 1.25 * (values / sizes).min() and np.corrcoef(values, sizes)[0, 1] > 0.95)


def _is_scale(cells: Sequence[Cell]) -> bool:
    """Whether the cells are distinct classes, or rise or fall in even steps, of which some may be left out."""
    if any(map(is_text, cells)):
        return len(set(cells)) == len(cells)
    steps = np.diff(numbers_of(cells))
    if not ((steps > 0).all() or (steps < 0).all()):
        return False
    steps = np.abs(steps) / np.abs(steps).min()
    return bool(np.isclose(steps, 1).mean() > 0.75 or (np.allclose(steps, np.rint(steps)) and np.median(steps) < 1.5))


def similar_labels(grid: Grid, where: Sequence[tuple[str, Sequence[Choice]]]) -> Iterator[Finding]:
    """Rows that a filter leaves out for what may be a slip of the pen."""
    for name, choices in where:
        texts = [_words(choice) for choice in choices if isinstance(choice, str) and is_text(choice)]
        is_meant, cells = equal_to(choices), grid.column(grid.position(name)) if texts else []
        for cell, _ in Counter(cells).most_common(SAMPLE):
            if isinstance(cell, str) and any(_alike(_words(cell), x) for x in texts) and not is_meant(cell):
                rows = [number for (number, _), x in zip(grid.rows, cells, strict=True) if x == cell]
                cause = f", {rows_named(rows)}: the filter on {quoted(name)} leaves out {quoted(cell)}"
                remedy = "correct the spelling, or add it to 'where'"
                yield Finding("similar-label", "", f"{cause}, which is nearly a value that it keeps", remedy)
                return


def _words(text: str) -> list[str]:
    plain = "".join(x for x in unicodedata.normalize("NFKD", label(text[:100])) if not unicodedata.combining(x))
    return re.findall(r"[^\W_]+|[+<>]", plain)


def _alike(first: list[str], second: list[str]) -> bool:
    """But for accents, spaces and punctuation, or for a letter in a long word."""
    if "".join(first) == "".join(second):
        return len("".join(first)) > 2 and [x for x in first if x.isdigit()] == [x for x in second if x.isdigit()]
    pairs = [(a, b) for a, b in zip(first, second, strict=False) if a != b]
    if len(first) != len(second) or len(pairs) != 1:
        return False
    ((a, b),) = pairs
    return (a + b).isalpha() and len(a) > 4 and abs(len(a) - len(b)) < 2 and SequenceMatcher(None, a, b).ratio() > 0.85


def uncalculated(grid: Grid, read: Collection[int]) -> Iterator[Finding]:
    rows = {number for number, _ in grid.rows} if grid.uncalculated else set()
    for number, position in sorted(x for x in grid.uncalculated if x[0] in rows and x[1] in read)[:1]:
        place = f", row {number}, column {quoted(grid.header[position])}"
        cause = "the cell is a formula that has never been calculated, and the 0 saved with it is not its value"
        remedy = "open the file in a spreadsheet, recalculate it and save it"
        yield Finding("uncalculated-formula", "", f"{place}: {cause}", remedy, certain=True)
