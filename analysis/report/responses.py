"""The responses of a sweep, point by point."""

from __future__ import annotations

from textwrap import wrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ibm.errors import InputError
from ibm.spec.scenario import system_of

from ..aggregate.reading import RunLike, as_run, is_sweep
from ..wording import number
from .style import FAINT, SERIES, axes_or_new, label_axes, legend_below, literal, with_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ibm.store.results import Run

MOST_NAMED = 14


def plot_sweep(
    run: RunLike,
    column: str = "abundance",
    *,
    against: str | None = None,
    difference: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """The mean of a column at the last census of each point, or its paired ``difference`` from the baseline point.

    Bars are 95% intervals. ``against`` names the varied value on the x axis; by default the one with most values.
    """
    sweep = as_run(run)
    if not is_sweep(sweep):
        raise InputError(f"{sweep.folder or sweep.scenario.name}: this is not a sweep")
    return draw_response(axes_or_new(ax), sweep, sweep.summary([column]), column, against, difference=difference)


def varied(run: Run) -> pd.DataFrame:
    """A row for each point, and a column for each name that takes more than one value."""
    table = pd.DataFrame([{name: _plain(x) for name, x in point.items()} for point in run.info["sweep"]["points"]])
    return table.loc[:, table.nunique() > 1]


def _plain(value: Any) -> Any:
    return value if type(value) in (int, float) else str(value)


def axes_of(run: Run) -> list[str | None]:
    """What a response is best plotted against: one name for a grid, each for a cloud of points, or the point itself."""
    table = varied(run)
    numeric = [str(name) for name in table if pd.api.types.is_numeric_dtype(table[name])]
    if not numeric:
        return [None]
    best = max(numeric, key=lambda name: table[name].nunique())
    if _lines(table, best) is not None:
        return [best]
    return [None] if len(table) <= MOST_NAMED and run.info["sweep"].get("design") == "grid" else [*numeric]


def _lines(table: pd.DataFrame, against: str) -> dict[str, pd.Index] | None:
    """The points that differ only on the axis, if they form a few lines."""
    groups = table.groupby(_names(table.drop(columns=against)), sort=False).groups
    return dict(groups) if len(groups) <= len(SERIES) and 2 * len(groups) <= len(table) else None


def _names(table: pd.DataFrame) -> pd.Series:
    words = [", ".join(f"{name} = {written(table[name][k])}" for name in table) for k in table.index]
    return pd.Series(words, table.index)


def written(value: Any) -> str:
    return value if isinstance(value, str) else number(value, 6)


def draw_response(
    ax: Axes, run: Run, summary: pd.DataFrame, column: str, against: str | None, *, difference: bool
) -> Axes:
    table, baseline = varied(run), run.info["sweep"].get("baseline")
    against = against or axes_of(run)[0]
    if against is not None and not (against in table and pd.api.types.is_numeric_dtype(table[against])):
        raise InputError(f"'{against}' is not a number that this sweep varies")
    parts = ["difference", "difference_low", "difference_high"] if difference else ["mean", "low", "high"]
    rows = summary[summary["column"] == column].set_index("point").reindex(table.index)
    value, low, high = rows[parts].to_numpy(float).T
    bars = np.maximum([value - low, high - value], 0)
    unit = "share of replicates" if column == "extinct" else system_of(run.scenario).units.get(column)
    quantity = with_unit("difference" if difference else "mean", unit)
    title = f"{column}, less the baseline" if difference else column
    ring: dict[str, Any] = {"ms": 10, "mfc": "none", "mec": "black", "label": "baseline"}
    if against is None:
        ax.errorbar(value, table.index, xerr=bars, fmt="o", ms=4, lw=1, color=SERIES[0])
        if len(table) <= MOST_NAMED:
            lines = 2 if len(table) <= 7 else 1
            names = (f"{k}: {', '.join(written(table[x][k]) for x in table)}".rstrip(": ") for k in table.index)
            ax.set_yticks(table.index, ["\n".join(map(literal, wrap(x, 24, max_lines=lines))) for x in names])
        ax.invert_yaxis()
        ax.locator_params(axis="x", nbins=4)
        label_axes(ax, quantity, "point", title)
    else:
        x, groups = table[against].to_numpy(float), _lines(table, against)
        for colour, (name, points) in zip(SERIES, (groups or {"": table.index}).items(), strict=False):
            at = np.asarray(points)[np.argsort(x[points])]
            label = literal(f" {name}", limit=44).lstrip("_") or None
            ax.errorbar(
                x[at], value[at], bars[:, at], fmt="o-" if groups else "o", ms=4, lw=1, color=colour, label=label
            )
        if x.min() > 0 and x.max() > 50 * x.min() and np.median(x) < x.max() / 5:
            ax.set_xscale("log")
        label_axes(ax, against, quantity, title)
    if baseline is not None:
        ax.plot(*((value[baseline], baseline) if against is None else (x[baseline], value[baseline])), "o", **ring)
    if difference:
        (ax.axvline if against is None else ax.axhline)(0, color=FAINT, lw=1, zorder=1)
    legend_below(ax, 1 if table.shape[1] > 2 else 3 if max(map(len, table), default=0) < 11 else 2)
    return ax
