"""Draw the panels of one exhibit."""

import io
from pathlib import Path

import matplotlib as mpl
import numpy as np
from ibm.analysis.report.style import FAINT, OBSERVED, PAGE_STYLE, SERIES, label_axes
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, StrMethodFormatter
from PIL import Image

from .comparison import Panel


def _draw(ax: Axes, panel: Panel) -> None:
    for series, colour in zip(panel.series, SERIES, strict=False):
        x, theory = series.x, series.theory
        if series.curve:
            x = (np.geomspace if "x" in panel.log else np.linspace)(x[0], x[-1], 80)
            theory = np.array([series.curve(point) for point in x])
        ax.plot(x, theory, color=colour, linewidth=1)
        ax.errorbar(
            series.x,
            series.simulated,
            2 * series.error,
            fmt="o",
            color=colour,
            markersize=2.8,
            linewidth=0.8,
            label=series.label if len(panel.series) + len(panel.guides) > 1 else None,
        )
    for label, values in panel.guides.items():
        ax.plot(panel.series[0].x, values, "--", color=OBSERVED, linewidth=1, label=label)
    for label, place in panel.marks.items():
        ax.axvline(place, linestyle=":", color=FAINT, label=f"{label}, {place:.3g}")
    ax.set(**{f"{axis}scale": "log" for axis in panel.log})
    label_axes(ax, panel.x_label, panel.y_label)
    for name in panel.log:
        axis = getattr(ax, f"{name}axis")
        axis.set_major_formatter(StrMethodFormatter("{x:,g}"))
        axis.set_minor_formatter(NullFormatter())
    if ax.get_legend_handles_labels()[0]:
        ax.legend()


def save_figure(panels: list[Panel], path: Path) -> None:
    with mpl.rc_context(PAGE_STYLE):
        figure = Figure(figsize=(min(4.3 * len(panels), 10), 3), layout="constrained")
        for ax, panel in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
            _draw(ax, panel)
        figure.savefig(buffer := io.BytesIO(), format="png", dpi=100)
    # A palette makes the files a third of the size.
    Image.open(buffer).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)
