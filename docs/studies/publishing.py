"""Print a worked study's table, and save its figure where the manual shows it."""

from collections.abc import Callable, Sequence
from pathlib import Path

import matplotlib.style
import pandas as pd
from ibm.analysis.report.style import PAGE_STYLE
from matplotlib.axes import Axes
from matplotlib.figure import Figure

IMAGES = Path(__file__).parents[1] / "images"


def publish(name: str, table: pd.DataFrame, panels: Sequence[Callable[[Axes], None]]) -> None:
    print(table.to_string(index=False, float_format="{:.4g}".format))
    IMAGES.mkdir(exist_ok=True)
    with matplotlib.style.context(["default", PAGE_STYLE]):
        figure = Figure(figsize=(min(9.6, 1.4 + 3.8 * len(panels)), 3.4), layout="constrained")
        for draw, part in zip(panels, figure.subfigures(1, len(panels), squeeze=False)[0], strict=True):
            draw(part.add_subplot())
        figure.savefig(IMAGES / f"{name}.png", dpi=110)
    print(f"The figure is {IMAGES / name}.png")
