"""The page of a sweep."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from ibm.spec.scenario import system_of

from ..fishery.ensemble import running_columns
from ..wording import counted, interval, number
from .heading import MOST_PANELS, left_out, new_page, warn_if_incomplete
from .page import Page, Panel
from .responses import axes_of, draw_response, varied, written
from .style import with_unit

if TYPE_CHECKING:
    from ibm.store.results import Run


def sweep_page(run: Run, show: Sequence[str]) -> Page:
    system, settings, summary = system_of(run.scenario), run.info["sweep"], run.summary(show or None)
    points, baseline, running = varied(run), settings.get("baseline"), running_columns(system)
    page = new_page(run, counted(len(points), "point"), f"{counted(run.info['replicates'], 'replicate')} at each")
    warn_if_incomplete(page, run)
    by_column = dict(list(summary.groupby("column", sort=False)))
    changing = [name for name, rows in by_column.items() if rows["mean"].nunique() > 1]
    # What a manager weighs comes first: the stock and what is taken from it.
    order = sorted(changing, key=lambda name: name in running and not name.endswith(("_caught", "_kept", "_yield")))
    names = list(show) or order or ["abundance"]
    shown = names if show else names[:MOST_PANELS]
    _verdict(page, points, baseline, {name: by_column[name] for name in shown})
    if settings.get("precision_reached") is False:
        page.verdict("The precision asked for was not reached", "The replicates stopped at their cap.", tone="warning")

    totals = [name for name in shown if name in running]
    page.section(
        "Responses",
        "Means over the replicates at the last census, with 95% intervals for the mean.",
        f"Totals over the whole run: {', '.join(totals)}." if totals else "",
    )
    against = axes_of(run)[:4]
    plots = [(name, x) for name in shown[: len(shown) if show else 2 * MOST_PANELS // len(against)] for x in against]

    def panels(*, difference: bool) -> list[Panel]:
        draw = partial(draw_response, run=run, summary=summary, difference=difference)
        less = ", less the baseline" * difference
        return [Panel(f"{name} by {x or 'point'}{less}", partial(draw, column=name, against=x)) for name, x in plots]

    cloud = "The other values vary too from point to point. " * (len(against) > 1)
    page.figures(panels(difference=False), caption=cloud + left_out(names, len(plots) // len(against)))
    if baseline is not None and len(points) > 1:
        page.section(
            "Differences from the baseline",
            "All points share their random numbers, so each replicate is paired with its twin at the baseline. Judge "
            "a difference by these intervals, not by whether the ones above overlap.",
        )
        page.figures(panels(difference=True), caption="Each interval holds alone, with no allowance for their number.")
    page.section("Tables")
    for name in shown:
        table = _table(points, by_column[name], paired=baseline is not None and len(points) > 1)
        page.table(table, fold=with_unit(name, system.units.get(name)))
    page.provenance(run.scenario, run.info | {"sweep": settings | {"points": len(points)}})
    return page


def _described(points: pd.DataFrame, point: int) -> str:
    return ", ".join(f"{name} = {written(points[name][point])}" for name in points) or f"point {point}"


def _verdict(page: Page, points: pd.DataFrame, baseline: int | None, by_column: dict[str, pd.DataFrame]) -> None:
    """The extremes of each response. With many points the highest mean is also the luckiest, hence the intervals."""
    table, differing = [], []
    for name, rows in by_column.items():
        if rows["mean"].notna().any():
            row: dict[str, object] = {"response": name}
            for word, at in (("lowest", rows["mean"].idxmin()), ("highest", rows["mean"].idxmax()))[len(rows) == 1 :]:
                mean, low, high, point = (rows[part][at] for part in ("mean", "low", "high", "point"))
                row[f"{word} mean" if len(rows) > 1 else "mean"] = f"{number(mean)} ({interval(low, high)})"
                if len(rows) > 1:
                    row[f"{word} at"] = ", ".join(written(points[x][point]) for x in points)
            table.append(row)
            if baseline is not None and ((rows["difference_low"] > 0) | (rows["difference_high"] < 0)).any():
                differing.append(name)
    if baseline is None or len(points) == 1:
        page.verdict(f"A sweep of {counted(len(points), 'point')}")
    else:
        page.verdict(
            f"Responses that differ from the baseline: {len(differing)} of {len(by_column)} shown",
            f"The baseline is {_described(points, baseline)}. A response differs where its paired 95% interval leaves "
            "out zero; among many points, some will by chance.",
        )
    if table:
        order = f" Points are given as {', '.join(points)}." * (len(points) > 1)
        page.table(pd.DataFrame(table), caption=f"At the last census, with 95% intervals.{order}")


def _table(points: pd.DataFrame, rows: pd.DataFrame, *, paired: bool) -> pd.DataFrame:
    columns = [("point", rows["point"]), *((name, map(written, points[name][rows["point"]])) for name in points)]
    columns += [("replicates", rows["replicates"]), ("mean", rows["mean"])]
    columns += [("95% interval", map(interval, rows["low"], rows["high"])), ("sd", rows["sd"])]
    if paired:
        columns += [("difference", rows["difference"])]
        columns += [("paired 95% interval", map(interval, rows["difference_low"], rows["difference_high"]))]
    return pd.DataFrame(zip(*(values for _, values in columns), strict=True), columns=[name for name, _ in columns])
