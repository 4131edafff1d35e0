"""What the pages of the studies share. Every band and bar is a 95% interval."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..report.page import Page, Panel
from .result import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def band(ax: Axes, x: pd.Series, table: pd.DataFrame, name: str, colour: str, label: str | None = None) -> None:
    ax.fill_between(x, table[f"{name}_low"], table[f"{name}_high"], color=colour, alpha=0.2, linewidth=0)
    ax.plot(x, table[name], color=colour, label=label)


def bars(ax: Axes, x: pd.Series, table: pd.DataFrame, name: str, colour: str, label: str | None = None) -> None:
    ax.vlines(x, table[f"{name}_low"], table[f"{name}_high"], color=colour, linewidth=1.2)
    ax.plot(x, table[name], "o-", color=colour, markersize=4, linewidth=0.9, label=label)


def figure_legend(ax: Axes) -> None:
    ax.figure.legend(loc="outside lower center", ncols=3, columnspacing=1.2, handlelength=1.5)


def in_decades(ax: Axes) -> None:
    ax.set_yscale("log")
    low, high = np.log10(ax.get_ylim())
    ax.set_ylim(10 ** np.floor(low), 10 ** max(high, np.floor(low) + 1))
    ax.tick_params(axis="y", which="minor", labelleft=False)


def study_panels(study: Study, *plots: tuple[str, Callable[[Study, Any], None]]) -> list[Panel]:
    return [Panel(description, partial(plot, study), (4.6, 3.4)) for description, plot in plots]


def findings_page(title: str, study: Study) -> Page:
    """A page that opens with the study's answer and notes."""
    page = Page(f"{title} of {Path(study.scenario.name).stem}", lead=study.scenario.description)
    page.warnings(study.info)
    page.verdict(*study.findings)
    page.notes(study.notes)
    return page
