"""Signs that a table which can be read does not mean what it is read as."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from difflib import SequenceMatcher
from functools import cache

import numpy as np

from ..warnings.finding import Finding
from .dates import is_date
from .grid import LIKE_COUNTS, Cell, Grid, Row, label, quoted, rows_named, text_of
from .numerals import readings
from .selection import Choice, equal_to

_SAMPLE = 2_000
_MOST_SUMMARIES = 100
_PLAIN_SUMMARY = r"(?:sub|grand)?totals?|totaux|sum|summe|gesamt|means?|averages?|avg|median|mittelwert|moyenne|overall"
_OTHER_SUMMARY = r"all|count|n|min|max|minimum|maximum|sd|se|sem|std|stdev|stddev|dev|deviation|error|var|variance|cv"
_SUMMARY = re.compile(rf"(?<![^\W\d_])(?:({_PLAIN_SUMMARY})|{_OTHER_SUMMARY}|s\.[de])(?![^\W\d_])", re.IGNORECASE)
_LIKE_REMARKS = re.compile(r"|.*(note|comment|remark|bemerk|observa|memo|descr).*")
_LIKE_NUMBERS = re.compile(r".*(weight|mass|age|length|depth|tag|year|temp|effort|\b(id|wt|w|g|kg|mm|cm|tl|fl|sl)\b).*")


def _number(cell: Cell) -> float | None:
    return next(iter(readings(cell).values()), None)


def _is_text(cell: Cell) -> bool:
    return bool(text_of(cell)) and _number(cell) is None


def _at(cells: Sequence[Cell], position: int) -> Cell:
    return cells[position] if position < len(cells) else ""


def _leave_out(numbers: Sequence[int]) -> str:
    shown = ", ".join(map(str, numbers[:20]))
    return f"leave {'it' if len(numbers) == 1 else 'them'} out with ignore_rows = [{shown}]"


def summary_rows(grid: Grid, read: Collection[int], meant: Collection[Choice]) -> Iterator[Finding]:
    """Rows that sum up others. A word such as Max is not enough: its place or its numbers must bear it out."""
    is_meant = equal_to(meant)
    texts = {cell for _, cells in grid.rows for cell in cells if isinstance(cell, str) and len(cell) < 50}
    labels = {text: bool(word[1]) for text in texts if (word := _SUMMARY.search(text)) and not is_meant(text)}
    marked = {
        i: x for i, (_, cells) in enumerate(grid.rows if labels else ()) if (x := [c for c in cells if c in labels])
    }
    uses = Counter(text for found in marked.values() for text in found)
    rare = {x for x, n in uses.items() if n == 1 or (2 * n < len(grid.rows) and (labels[x] or n <= _MOST_SUMMARIES))}
    marked = {i: x for i, found in marked.items() if (x := [text for text in found if text in rare])}
    found: dict[int, tuple[Cell, bool]] = {}
    if 0 < len(marked) < len(grid.rows):
        plain = np.setdiff1d(np.arange(len(grid.rows)), list(marked))
        columns = [_numbers(grid.column(position))[plain] for position in read]
        wordy = cache(
            lambda x: any(_is_text(c) and not is_date(c) for c in {_at(grid.rows[j][1], x) for j in plain[:_SAMPLE]})
        )
        for i in sorted({*list(marked)[:_MOST_SUMMARIES], *list(marked)[-10:]}):
            text = marked[i][0]
            cells, stop = grid.rows[i][1], int(np.searchsorted(plain, i))
            start = int(np.searchsorted(plain, max((j for j in marked if stop and j < plain[stop - 1]), default=0)))
            borne_out = any(
                _sums_up(_at(cells, position), column[part])
                for position, column in zip(read, columns, strict=True)
                for part in (slice(start, stop), slice(None))
            )
            place = list(cells).index(text)
            leads = not any(map(_is_text, cells[:place])) and place < max(read, default=0)
            alien = leads and not wordy(place)
            closes = stop == len(plain) and (leads or borne_out)
            if alien or (closes and (labels[str(text)] or borne_out) and (leads or labels[str(text)])):
                found[grid.rows[i][0]] = text, alien and borne_out and labels[str(text)]
            elif borne_out and (labels[str(text)] or (leads and i + 1 in marked)) and place < max(read, default=0):
                found[grid.rows[i][0]] = text, False
    if found:
        number, (title, _) = next(iter(found.items()))
        more = f", as {'does' if len(found) == 2 else 'do'} {rows_named(list(found)[1:])}" * (len(found) > 1)
        cause = f", row {number}: {quoted(title)} looks like a summary of other rows{more}"
        yield Finding("summary-row", "", cause, _leave_out(list(found)), any(sure for _, sure in found.values()))
    elif _ends_in_total(grid, read):
        number = grid.rows[-1][0]
        cause = f", row {number}: the last row has no label, and holds the sum of the rows above it"
        yield Finding("summary-row", "", cause, f"if it is a total, {_leave_out([number])}")


def _numbers(cells: Sequence[Cell]) -> np.ndarray:
    known = {cell: _number(cell) for cell in set(cells)}
    return np.array([known[cell] for cell in cells], dtype=float)


def _sums_up(cell: Cell, values: np.ndarray) -> bool:
    values, stated = values[np.isfinite(values)], _number(cell)
    if stated is None or len(values) < 2:
        return False
    rounding = 0.5001 * 10.0 ** -min(len(re.sub(r"^[^.,]*[.,]?", "", text_of(cell))), 6)
    with np.errstate(all="ignore"):
        spread = values.std(ddof=1)
        usual = [values.sum(), values.mean(), np.median(values), values.min(), values.max(), len(values), values.std()]
        return any(abs(x - stated) <= rounding for x in (*usual, spread, spread**2, spread / len(values) ** 0.5))


def _ends_in_total(grid: Grid, read: Collection[int]) -> bool:
    *body, (_, last) = grid.rows or [(0, ())]
    empty = [i for i in range(len(grid.header)) if not text_of(_at(last, i))]
    if len(body) < 3 or not any(all(text_of(_at(cells, i)) for _, cells in body) for i in empty):
        return False
    with np.errstate(all="ignore"):
        columns = (_numbers(grid.column(position)) for position in read)
        return any(x[-1] > x[:-1].max() and np.isclose(x[-1], x[:-1].sum(), rtol=1e-6) for x in columns)


def slipped_cells(grid: Grid, read: Collection[int]) -> Iterator[Finding]:
    """An unquoted 1,200 or 12,5 pushes a number into a column that holds none. A lost cell pulls the next one in."""
    for position in range(1, max(len(grid.header), *(len(cells) for _, cells in grid.rows[:1]))):
        title = label(_at(grid.header, position))
        if position in read or position < min(read, default=position) or _LIKE_NUMBERS.fullmatch(title):
            continue
        if position - 1 not in read and not _LIKE_REMARKS.fullmatch(title):
            continue
        column = grid.column(position)
        digits = {cell for cell in set(column) if re.fullmatch("[0-9]{1,3}", text_of(cell))}
        rows = [row for row, cell in zip(grid.rows, column, strict=True) if cell in digits] if digits else []
        remarks = bool(_LIKE_REMARKS.fullmatch(title))
        stray = 2 * len(rows) <= len(column) and all(_number(cell) is None for cell in set(column) - digits)
        if not rows or not (stray or (remarks and title)):
            continue
        wordy = remarks or sum(1 for cell in column if cell not in digits and text_of(cell)) > len(rows)
        split = [(row, x) for row in rows if (x := _split_number(row, read, position, any_digits=wordy and stray))]
        if split and (wordy or len(split) == len(rows)):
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
        own, following = (_numbers(grid.column(x)) for x in (position, position + 1))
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


def unread_counts(grid: Grid, read: Collection[int]) -> Iterator[Finding]:
    """Where each row is taken as one fish: a column that is called a count, or that lies beside a list of classes."""
    sample = Grid(grid.header, grid.rows[:_SAMPLE])
    tally = len(sample.rows) > 2 and any(_is_scale(sample.column(position)) for position in read)
    for position, title in sorted(enumerate(grid.header), key=lambda x: not LIKE_COUNTS.fullmatch(label(x[1]))):
        named = bool(LIKE_COUNTS.fullmatch(label(title)))
        if position in read or not (named or (tally and not _LIKE_NUMBERS.fullmatch(label(title)))):
            continue
        values = _numbers((grid if named else sample).column(position))
        values = values[np.isfinite(values)]
        serial = len(values) > 2 and (np.diff(values) > 0).all() and np.median(np.diff(values)) == 1
        if (
            (values < 0).any()
            or (values == 1).all()
            or (serial and not (named and (tally or re.search("count|freq", label(title)))))
        ):
            continue
        if named or (
            len(values) > 3 and len(set(values)) > 2 and not (values % 1).any() and not (abs(values - 2000) < 100).all()
        ):
            cause = f": the column {quoted(title)} looks like the number of fish, but each row is taken as one fish"
            yield Finding("unread-count", "", cause, f"add count = \"{title[:60]}\" to 'columns'")
            return


def _is_scale(cells: Sequence[Cell]) -> bool:
    """Whether the cells are distinct classes, or rise in even steps."""
    if any(map(_is_text, cells)):
        return len(set(cells)) == len(cells)
    steps = np.diff(_numbers(cells))
    return bool((steps > 0).all() and np.isclose(steps, steps.min()).mean() > 0.75)


def similar_labels(grid: Grid, where: Sequence[tuple[str, Sequence[Choice]]]) -> Iterator[Finding]:
    """Rows that a filter leaves out for what may be a slip of the pen."""
    for name, choices in where:
        texts = [_words(choice) for choice in choices if isinstance(choice, str) and _is_text(choice)]
        is_meant, cells = equal_to(choices), grid.column(grid.position(name)) if texts else []
        for cell, _ in Counter(cells).most_common(_SAMPLE):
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
