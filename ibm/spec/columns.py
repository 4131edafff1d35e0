"""What the columns of a table mean for the fish and series that a scenario makes of them."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from .system import FishTable, FloatArray
from .tables.grid import MAX_ROWS, quoted, rows_named
from .times import MAX_FISH
from .units import DAYS_IN, time_unit, unit_in

SIZES_IN_A_CLASS = 50


def closed(low: FloatArray, high: FloatArray) -> tuple[FloatArray, FloatArray]:
    """An open class, such as 500+, is taken to be as wide as its neighbour. None reaches below 0."""
    known = np.flatnonzero(np.isfinite(high - low))
    widths = [high[i] - low[i] for i in known[np.argsort(low[known])[[0, -1]]]] if len(known) else [0.0, 0.0]
    low = np.where(np.isinf(low), np.maximum(high - widths[0], 0) if widths[0] else 0, low)
    return low, np.where(np.isinf(high), low + widths[1], high)


def fish_table(
    values: Mapping[str, FloatArray], upper: Mapping[str, FloatArray], counts: FloatArray, *, resampled: bool
) -> FishTable:
    """The fish of a class are spread evenly over it. ``counts`` are whole, unless the fish are resampled."""
    rows = np.flatnonzero(counts > 0)
    most = max(1, min(SIZES_IN_A_CLASS, MAX_ROWS // len(rows))) if upper else 1
    sizes = np.minimum(most if resampled else counts[rows], np.full(len(rows), most)).astype(int)
    place = np.arange(sizes.sum()) - np.repeat(sizes.cumsum() - sizes, sizes)
    rows, sizes = np.repeat(rows, sizes), np.repeat(sizes, sizes)
    weighted = resampled and bool(upper or (counts % 1).any())
    if weighted:
        fish, share = np.maximum(np.rint(counts[rows] / sizes / counts.sum() * MAX_FISH), 1), (place + 0.5) / sizes
    else:
        before, after = (np.rint(counts[rows] * x / sizes) for x in (place, place + 1))
        fish, share = after - before, (before + after) / 2 / counts[rows]
        if upper:
            few = counts * (counts <= most)
            share += _staggered([x for name in upper for x in (values[name], upper[name])], few)[rows] / counts[rows]
    columns = {name: x[rows] for name, x in values.items()}
    columns |= {name: columns[name] + share * (x[rows] - columns[name]) for name, x in upper.items()}
    return FishTable(columns, fish.astype(np.int64), weighted)


def _staggered(edges: Sequence[FloatArray], counts: FloatArray) -> FloatArray:
    """Shifts from -1/2 to 1/2 that add up to 0 in each class, so that its rows do not all give the same sizes.

    They do not follow the order of the rows, which may be that of another column.
    """
    _, group, size = np.unique([*edges, counts > 0], axis=1, return_inverse=True, return_counts=True)
    order = np.lexsort((np.arange(len(counts)) * 0.6180339887 % 1, group.ravel()))
    shifts = np.empty(len(counts))
    shifts[order] = (np.arange(len(counts)) - np.repeat(size.cumsum() - size, size) + 0.5) / np.repeat(size, size) - 0.5
    return shifts * (counts > 0)


def impossible_sizes(name: str, values: FloatArray, rows: np.ndarray) -> Iterator[tuple[str, str]]:
    """The cause and the remedy, if any fish measures 0 or less."""
    if (wrong := values <= 0).any():
        first, more = values[wrong][0], rows[wrong][1:].tolist()
        cause = f"row {rows[wrong][0]}: no fish has a {name} of {first:g}"
        cause += f" (nor that of {rows_named(more)})" if more else ""
        yield cause, "correct it, or if it stands for no value, list the cell in 'na' and set missing = \"skip\""


def other_unit(header: str, cells: FloatArray, unit: str, *, clock: bool) -> Iterator[tuple[str, str]]:
    """The cause and the remedy, if a column that is not converted seems to be in another unit than ``unit``."""
    found = unit_in(header, unit)
    if found and found[1] != 1:
        cause = f"the header {quoted(header)} speaks of another unit, but its values are taken as {unit}"
        yield cause, f"convert them with times = {_factor(found[1])}" + ", or change run.time_unit" * clock
    elif clock and not found and ((cells >= 1850) & (cells <= 2150)).all():
        days = DAYS_IN.get(time_unit(unit), 365.25)
        if days != 365.25:
            cause = f"the column {quoted(header)} seems to hold years, but its values are taken as {unit}"
            yield cause, f"read them with since = {cells.min():.0f}-01-01, or with times = {365.25 / days:.6g}"


def _factor(value: float) -> str:
    """12 months times 0.0833333 would fall short of a year."""
    short = f"{value:.9g}"
    return short if value > 1 or float(short) == value else f'"1/{1 / value:.9g}"'
