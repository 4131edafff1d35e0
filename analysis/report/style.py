"""The look of the figures, and how users' words and numbers are written on them."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from matplotlib.ticker import Formatter, FuncFormatter, NullFormatter, ScalarFormatter

from ..wording import number, printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
SIMULATED, THEORY, OBSERVED, FAINT = "#0072b2", "#d55e00", "#111111", "#8a939c"
SERIES = (SIMULATED, THEORY, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")

PAGE_STYLE: dict[Any, Any] = {
    "font.family": "sans-serif",
    "font.sans-serif": ["Arial", "Helvetica", "Liberation Sans", "DejaVu Sans"],
    "font.size": 9.5,
    "axes.titlesize": 10.5,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#5b6570",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e9ec",
    "grid.linewidth": 0.6,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "svg.fonttype": "none",  # the browser sets the text, so every script has its glyphs
    "svg.hashsalt": "fish-ibm",
}


def literal(text: object, *, limit: int = 60) -> str:
    """One line that matplotlib draws as it stands, never as mathematics. Use it on every name and unit."""
    line = " ".join(printable(text).split())
    line = line if len(line) <= limit else f"{line[: limit - 1]}\u2026"
    return line.replace("$", r"\$")


def with_unit(name: str, unit: str | None) -> str:
    return f"{name} ({unit})" if unit else name


def label_axes(ax: Axes, x: str, y: str, title: str = "") -> None:
    """Set the labels as plain text, and write ticks in full, with separators."""
    ax.set_xlabel(literal(x))
    ax.set_ylabel(literal(y, limit=40))
    if title:
        ax.set_title(literal(title, limit=48))
    for axis in (ax.xaxis, ax.yaxis):
        if type(axis.get_major_formatter()) is ScalarFormatter:
            axis.set_major_formatter(_EvenTicks())
        elif axis.get_scale() == "log" and 1e-4 <= 30 * min(ends := axis.get_view_interval()) < max(ends) < 1e7:
            axis.set_major_formatter(FuncFormatter(lambda x, _: number(x)))
            axis.set_minor_formatter(NullFormatter())


class _EvenTicks(Formatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        return number(x, 7)

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        return [_even_tick(value, values) for value in values]


def _even_tick(value: float, ticks: Sequence[float]) -> str:
    """All ticks of an axis get the same decimals."""
    largest, step = max(map(abs, [value, *ticks])), abs(ticks[1] - ticks[0]) if len(ticks) > 1 else 0
    decimals = next((k for k in range(7) if all(abs(round(x, k) - x) <= 1e-4 * step for x in ticks)), None)
    if not step or decimals is None or largest >= 1e9:
        text = f"{value if abs(value) > 1e-4 * step else 0:.7g}"
    else:
        text = f"{round(value, decimals) + 0.0:{',' * bool(largest >= 1e4)}.{decimals}f}"
    return text.replace("-", "\u2212")


def axes_or_new(ax: Axes | None) -> Axes:
    """A notebook shows only figures that pyplot knows. Elsewhere pyplot would hold on to each, so it is not told."""
    if ax is not None:
        return ax
    make: Callable[..., Any]
    if getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)():
        from matplotlib.pyplot import figure as make
    else:
        from matplotlib.figure import Figure as make
    return make(figsize=(6, 4), layout="constrained").add_subplot()


def legend_below(ax: Axes, columns: int = 3) -> None:
    """Under the axis label, where it can hide no data."""
    from matplotlib.transforms import offset_copy

    below = offset_copy(ax.transAxes, ax.get_figure(), y=-31, units="points")  # type: ignore[arg-type]
    place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
    if ax.get_legend_handles_labels()[0]:
        ax.legend(ncols=columns, frameon=False, columnspacing=0.9, handlelength=1.4, handletextpad=0.4, **place)
