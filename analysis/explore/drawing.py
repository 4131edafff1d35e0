"""The explorer's two pictures."""

import io
import threading
from collections.abc import Callable

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ibm.spec.system import System

from ..continuum import Prediction
from ..report.sizes import set_bins
from ..report.style import PAGE_STYLE, SIMULATED, THEORY, label_axes, legend_below, with_unit
from .playback import Frame

_DRAWING = threading.Lock()  # each tab draws from a thread of its own, which matplotlib does not allow


def picture(draw: Callable[[Axes], None]) -> bytes:
    """A PNG image. Its margins are fixed, so that the axes stand still while the run plays."""
    with _DRAWING, matplotlib.rc_context(PAGE_STYLE):
        figure, image = Figure(figsize=(5.4, 4.2), dpi=130), io.BytesIO()
        draw(figure.add_axes((0.16, 0.19, 0.8, 0.73)))
        figure.savefig(image, format="png")
    return image.getvalue()


def draw_series(ax: Axes, system: System, frame: Frame, prediction: Prediction | None, column: str) -> None:
    times, values = frame.census["time"], frame.census[column].astype(float)
    ax.plot(times, values, color=SIMULATED, lw=1.6, marker="o", ms=4, markevery=[-1], label="simulated", zorder=3)
    if prediction is not None and column in prediction.columns:
        ax.plot(prediction.census["time"], prediction.census[column], color=THEORY, lw=1.4, ls="--", label="PDE")
    ax.update_datalim([(0, 0)])
    ax.autoscale_view()
    ax.set_xlim(0, system.run.duration)
    if ax.dataLim.ymin >= 0:
        ax.set_ylim(bottom=0)
    label_axes(ax, with_unit("time", system.run.time_unit), with_unit(column, system.units.get(column)), column)
    legend_below(ax)


def draw_sizes(ax: Axes, system: System, frame: Frame, prediction: Prediction | None, trait: str, log: bool) -> None:
    edges, counts = system.histograms[trait].edges, frame.bins["count"][frame.bins["trait"] == trait].to_numpy()
    centres, top = set_bins(ax, edges), max(counts[1:-1].max(), 1)
    ax.stairs(counts[1:-1], edges, fill=True, color=SIMULATED, alpha=0.55, label="simulated")
    if prediction is not None:
        bins = prediction.histograms
        expected = bins["count"][(bins["trait"] == trait) & (bins["time"] == frame.time)].to_numpy()[1:-1]
        if np.isfinite(expected).any():
            ax.plot(centres, expected, "o--", color=THEORY, lw=1.2, ms=3.2 if len(edges) <= 60 else 0, label="PDE")
            top = max(top, np.nanmax(expected))
    ax.set_yscale("log" if log else "linear")
    ax.set_ylim((0.1, 2 * top) if log else (0, 1.1 * top))
    if outside := [f"{x:,} {side}" for x, side in zip(counts[[0, -1]], ("below", "above"), strict=True) if x]:
        remark = f"fish off the axis: {', '.join(outside)}"
        ax.text(0.99, 0.98, remark, ha="right", va="top", fontsize="small", transform=ax.transAxes)
    label_axes(ax, with_unit(trait, system.units.get(trait)), "fish per bin", f"{trait} at time {frame.time:g}")
    legend_below(ax)
