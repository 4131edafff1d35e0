"""Rows that sum up others, and would be read as fish."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from functools import cache

import numpy as np

from ..warnings.finding import Finding
from .dates import is_date
from .grid import LIKE_REMARKS, SAMPLE, Cell, Grid, cell_at, label, quoted, rows_named, text_of
from .numerals import is_text, number_of, numbers_of
from .selection import Choice, equal_to

_MOST_SUMMARIES = 100
_LAST_ROWS = 10
_WORDS = {  # by the statistics that they may stand for
    "sum": "(?:sub|grand)?totals?|totaux|totaal|totale|sum|summe|suma|gesamt",
    "mean": "means?|averages?|avg|mittelwert|moyenne|promedio",
    "median": "median",
    "sum_mean": "overall",
    "sum_mean_n": "all",
    "sum_n": "count|n",
    "min": "min|minimum",
    "max": "max|maximum",
    "spread": r"sd|se|sem|std|stdev|stddev|dev|deviation|error|var|variance|cv|s\.[de]",
}
_PLAIN = ("sum", "mean", "median", "sum_mean")  # the other words also name people and places
_SUMMARY = re.compile(
    rf"(?<![^\W\d_])(?:{'|'.join(f'(?P<{kind}>{x})' for kind, x in _WORDS.items())})(?![^\W\d_])", re.IGNORECASE
)


def is_summary(text: str) -> bool:
    return any(word.lastgroup in _PLAIN for word in _SUMMARY.finditer(text))


def summary_rows(grid: Grid, read: Collection[int], meant: Collection[Choice]) -> Iterator[Finding]:
    """A word such as Max is not enough: its place or its numbers must bear it out."""
    if found := _labelled(grid, read, meant):
        number, (title, _) = next(iter(found.items()))
        more = f", as {'does' if len(found) == 2 else 'do'} {rows_named(list(found)[1:])}" * (len(found) > 1)
        cause = f", row {number}: {quoted(title)} looks like a summary of other rows{more}"
        yield Finding("summary-row", "", cause, _leave_out(list(found)), any(sure for _, sure in found.values()))
    elif closing := _closing(grid, read):
        what, numbers = closing
        cause = f", row {numbers[0]}: the row is unlike those above it, and holds their {what}"
        yield Finding("summary-row", "", cause, f"if it is a summary, {_leave_out(numbers)}")


def _leave_out(numbers: Sequence[int]) -> str:
    shown = ", ".join(map(str, numbers[:20]))
    return f"leave {'it' if len(numbers) == 1 else 'them'} out with ignore_rows = [{shown}]"


def _marked(grid: Grid, meant: Collection[Choice]) -> dict[int, str]:
    """The label of each row that has a word for a summary, unless that label is too common to be one."""
    is_meant = equal_to(meant)
    texts = {cell for _, cells in grid.rows for cell in cells if isinstance(cell, str) and len(cell) < 50}
    texts = {text for text in texts if _SUMMARY.search(text) and not is_meant(text)}
    found = {i: x for i, (_, cells) in enumerate(grid.rows if texts else ()) if (x := [c for c in cells if c in texts])}
    uses = Counter(str(text) for row in found.values() for text in row)
    rare = {
        x for x, n in uses.items() if n == 1 or (2 * n < len(grid.rows) and (n <= _MOST_SUMMARIES or is_summary(x)))
    }
    return {i: str(x[0]) for i, row in found.items() if (x := [text for text in row if text in rare])}


def _labelled(grid: Grid, read: Collection[int], meant: Collection[Choice]) -> dict[int, tuple[str, bool]]:
    """By the number of each row: its label, and whether it is a summary beyond doubt."""
    marked = _marked(grid, meant)
    if not 0 < len(marked) < len(grid.rows):
        return {}
    plain = np.setdiff1d(np.arange(len(grid.rows)), list(marked))
    columns = {position: numbers_of(grid.column(position))[plain] for position in read}

    def is_borne_out(i: int) -> bool:
        stop = int(np.searchsorted(plain, i))
        start = int(np.searchsorted(plain, max((j for j in marked if stop and j < plain[stop - 1]), default=0)))
        named = {x for word in _SUMMARY.finditer(marked[i]) for x in str(word.lastgroup).split("_")}
        for part in (slice(start, stop), slice(None)):
            held = [_statistics(cell_at(grid.rows[i][1], x), column[part]) for x, column in columns.items()]
            if (all(held) or is_summary(marked[i])) and any(named & x for x in held):
                return True
        return False

    @cache
    def holds_words(position: int) -> bool:
        cells = {cell_at(grid.rows[j][1], position) for j in plain[:SAMPLE]}
        remarks = LIKE_REMARKS.fullmatch(label(cell_at(grid.header, position)))
        return bool(remarks) or any(is_text(cell) and not is_date(cell) for cell in cells)

    borne_out = {i: is_borne_out(i) for i in sorted({*list(marked)[:_MOST_SUMMARIES], *list(marked)[-_LAST_ROWS:]})}
    uses, hits = Counter(marked[i] for i in borne_out), Counter(marked[i] for i, x in borne_out.items() if x)
    groups = {text for i, text in marked.items() if marked.get(i + 1) == text and not is_summary(text)}
    found = {}
    for i in borne_out:
        (number, cells), text = grid.rows[i], marked[i]
        place, last, plainly = list(cells).index(text), i > plain[-1], is_summary(text)
        before = place < max(read, default=0)
        leads = before and not any(map(is_text, cells[:place]))
        alien = leads and not holds_words(place)
        by_place = alien or (last and leads and plainly and uses[text] == 1)
        by_numbers = 2 * hits[text] > uses[text] and (
            (before or last) if plainly else leads and (last or i + 1 in marked or i - 1 in marked)
        )
        if (by_place or by_numbers) and text not in groups:
            found[number] = text, alien and borne_out[i] and plainly
    return found


def _statistics(cell: Cell, values: np.ndarray) -> set[str]:
    """Those of the values that round to the cell. If they hardly vary, any fish would pass for their mean."""
    values, stated = values[np.isfinite(values)], number_of(cell)
    if stated is None or len(values) < 2:
        return set()
    rounding = 0.5001 * 10.0 ** -min(len(re.sub(r"^[^.,]*[.,]?", "", text_of(cell))), 6)
    with np.errstate(all="ignore"):
        spread, mean = values.std(ddof=1), values.mean()
        usual = {"mean": mean, "median": np.median(values), "min": values.min(), "max": values.max()}
        known = [(x if spread > 2 * rounding else "typical", y) for x, y in usual.items()]
        known += [("sum", values.sum()), ("n", len(values))]
        known += [("spread", x) for x in (values.std(), spread, spread**2, spread / len(values) ** 0.5)]
        return {name for name, x in known if abs(x - stated) <= rounding}


def _closing(grid: Grid, read: Collection[int]) -> tuple[str, list[int]] | None:
    """Last rows in any language, or with no label: they have words among numbers, or a gap where there is none."""
    columns = {position: numbers_of(grid.column(position)) for position in read}
    for i in range(max(3, len(grid.rows) - _LAST_ROWS), len(grid.rows)):
        cells = grid.rows[i][1]
        held = {x for position, column in columns.items() for x in _statistics(cell_at(cells, position), column[:i])}
        for position in range(len(grid.header)) if held & {"sum", "mean"} else ():
            above = {cell_at(row, position) for _, row in grid.rows[: min(i, SAMPLE)]}
            below = [cell_at(row, position) for _, row in grid.rows[i:]]
            worded = all(map(is_text, below)) and all(number_of(cell) is not None for cell in above)
            blank = not any(map(text_of, below)) and all(map(text_of, above))
            if worded or (blank and "sum" in held and "max" not in held):
                return "sum" if "sum" in held else "mean", [number for number, _ in grid.rows[i:]]
    return None
