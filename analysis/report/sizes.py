"""Distributions of a trait, and measurements laid over the ensemble."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ibm.spec.system import FloatArray

from ..fishery.ensemble import EnsembleLike, as_ensemble
from ..wording import number
from .style import OBSERVED, SIMULATED, THEORY, axes_or_new, label_axes, legend_below, with_unit
from .time_series import FEWEST_FOR_BANDS, draw_fan, label_series, predicted_bins

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..continuum import Prediction
    from ..observed.comparison import Comparison


def plot_sizes(
    run: EnsembleLike,
    trait: str = "length",
    *,
    time: float | None = None,
    ax: Axes | None = None,
    prediction: Prediction | None = None,
    log: bool | None = None,
    point: int | None = None,
) -> Axes:
    """The fish in each bin of a histogram at a census (the last by default), with the continuum solution on top.

    Counts are on a ``log`` axis by default where the young would otherwise hide the old.
    """
    ensemble, ax = as_ensemble(run, point), axes_or_new(ax)
    spread, at, edges = ensemble.histogram(trait), ensemble.position(time), ensemble.reader.edges(trait)[1:-1]
    mean, (low, *_, high) = spread.mean[at, 1:-1], spread.quantiles[:, at, 1:-1]
    centres = set_bins(ax, edges)
    if spread.replicates >= FEWEST_FOR_BANDS:
        ax.stairs(high, edges, baseline=low, fill=True, color=SIMULATED, alpha=0.2, lw=0, label="95% of replicates")
    ax.stairs(mean, edges, color=SIMULATED, lw=1.6, label="mean" if spread.replicates > 1 else "simulated")
    expected = mean * np.nan if prediction is None else predicted_bins(ensemble, prediction, trait)[at, 1:-1]
    if np.isfinite(expected).any():
        ax.plot(centres, expected, "o", color=THEORY, ms=3.2 if len(mean) <= 60 else 1.5, label="PDE")
    filled = mean[mean > 0]
    if filled.size and (filled.max() > 25 * np.median(filled) if log is None else log):
        ax.set_yscale("log")
        ax.set_ylim(max(filled.min() / 2, min(0.01, filled.max() / 100)), 2 * np.nanmax([high, mean, expected]))
    else:
        ax.set_ylim(0, None if filled.size else 1)
    outside = [
        f"{number(x, 3)} {side}" for x, side in zip(spread.mean[at, [0, -1]], ("below", "above"), strict=True) if x
    ]
    if outside or not filled.size:
        remark = f"fish off the axis: {', '.join(outside)}" if outside else "no fish"
        ax.text(0.99, 0.98, remark, ha="right", va="top", fontsize="small", transform=ax.transAxes)
    title = f"{trait} at time {ensemble.times[at]:g}"
    label_axes(ax, with_unit(trait, ensemble.unit(trait)), "fish per bin", title)
    legend_below(ax)
    return ax


def set_bins(ax: Axes, edges: FloatArray) -> FloatArray:
    """Gives bins of equal ratio a log axis, and returns the middle of each bin on the axis."""
    if edges[0] > 0 and len(edges) > 3 and np.allclose(edges[1:] / edges[:-1], edges[1] / edges[0]):
        ax.set_xscale("log" if edges[-1] > 5 * edges[0] else "linear")
        return np.sqrt(edges[1:] * edges[:-1])
    return (edges[1:] + edges[:-1]) / 2


def plot_observed(
    run: EnsembleLike,
    comparison: Comparison,
    *,
    ax: Axes | None = None,
    cumulative: bool = False,
    period: float | None = None,
    psd: tuple[float, float] | None = None,
    point: int | None = None,
) -> Axes:
    """The result of ``compare``: a measured series on its fan chart, or a sample among simulated ones of its size."""
    ensemble, ax, table = as_ensemble(run, point, period, psd), axes_or_new(ax), comparison.table
    name = comparison.measure
    if comparison.time is None:
        draw_fan(ax, ensemble, name)
        errors = 1.96 * table["observed_se"] if "observed_se" in table else None
        label = "measured" if errors is None else "measured, 95% interval"
        ax.errorbar(table["time"], table["observed"], errors, fmt="o", ms=4, lw=1, color=OBSERVED, label=label)
        label_series(ax, ensemble, name, per_time=False)
        ax.set_ylim(bottom=min(ax.get_ylim()[0], 1.1 * table["observed"].min()))
        return ax
    closed = ensemble.reader.edges(name)[1:-1]
    table = table[(np.isfinite(table["high"] - table["low"])) | (table[["observed", "simulated"]] > 0).any(axis=1)]
    edges = np.r_[table["low"], table["high"].iloc[-1]]
    open_bins = np.isinf(edges).any()
    # An open bin is drawn as wide as its neighbour.
    first = closed[0] ** 2 / closed[1] if 0 < closed[0] < closed[1] / 2 else 2 * closed[0] - closed[1]
    edges = np.nan_to_num(edges, neginf=first, posinf=2 * closed[-1] - closed[-2])
    set_bins(ax, closed if edges[0] > 0 else edges)
    size, centres = table["observed"].sum(), (edges[1:] + edges[:-1]) / 2
    if cumulative:
        for column, colour, label in (
            ("simulated", SIMULATED, "mean of simulated"),
            ("observed", OBSERVED, "measured"),
        ):
            ax.plot(edges, np.r_[0, 100 * table[column].cumsum() / size], color=colour, lw=1.6, label=label)
    else:
        if comparison.surveys:
            low, high = table["simulated_low"], table["simulated_high"]
            ax.stairs(high, edges, baseline=low, fill=True, color=SIMULATED, alpha=0.2, lw=0, label="95% of simulated")
            ax.stairs(table["simulated"], edges, color=SIMULATED, lw=1.6, label="mean")
        ax.plot(centres, table["observed"], "o", color=OBSERVED, ms=3.6, label="measured", clip_on=False)
        ax.set_ylim(bottom=0)
    quantity = with_unit(name, ensemble.unit(name)) + "; an end bin holds all beyond it" * bool(open_bins)
    title = "Cumulative shares" if cumulative else f"Samples of {size:,.0f} fish at time {comparison.time:g}"
    label_axes(ax, quantity, "fish that are smaller (%)" if cumulative else "fish per bin", title)
    legend_below(ax)
    return ax
