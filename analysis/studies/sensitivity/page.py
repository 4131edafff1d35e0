"""The page of a sensitivity study. Every band and bar is a 95% interval."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ...report.page import Page, Panel
from ...report.style import SERIES, THEORY, label_axes, literal
from ..figures import figure_legend, findings_page
from ..result import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def page_of(study: Study) -> Page:
    page = findings_page("Sensitivity", study)
    page.section("Indices", "They describe the mean over replicates, with each parameter uniform over its range.")
    size = (4.6, 1.9 + 0.38 * len(study.indices))
    panel = Panel("The index of each parameter", partial(plot_indices, study), size)
    page.figures([panel], caption="Black lines are 95% intervals.")
    page.table(study.indices)
    page.section("Replicate noise", "How much single runs differ when their parameters are the same.")
    page.table(study.noise)
    page.provenance(study.scenario, study.info)
    return page


def plot_indices(study: Study, ax: Axes) -> None:
    table, sobol = study.indices, study.info["method"] == "sobol"
    names = {"total": "With interactions", "first": "Alone"} if sobol else {"mu_star": "Mean absolute effect"}
    rows, height = np.arange(len(table)), 0.72 / len(names)
    for k, (name, label) in enumerate(names.items()):
        places = rows + (k - (len(names) - 1) / 2) * height
        ax.barh(places, table[name], height, color=(SERIES[5], SERIES[4])[k], label=label)
        ax.hlines(places, table[f"{name}_low"], table[f"{name}_high"], color="#111111", linewidth=1.2)
    if not sobol:
        ax.plot(table["noise"], rows, "|", color=THEORY, markersize=16, markeredgewidth=2, label="Noise alone")
    ax.set_yticks(rows, [literal(name, limit=24) for name in table["parameter"]])
    ax.set(xlim=(0, None), ylim=(len(table) - 0.5, -0.5))
    ax.grid(visible=False, axis="y")
    measure = "Share of the variance of the mean" if sobol else "Change over the parameter's range"
    label_axes(ax, measure, "", f"{'Sobol indices' if sobol else 'Morris effects'}: {study.info['column']}")
    figure_legend(ax)
