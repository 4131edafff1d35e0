"""The page of a viability study. Every band and bar is a 95% interval."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np

from ibm.spec.scenario import system_of

from ...report.page import Page
from ...report.style import FAINT, SERIES, SIMULATED, THEORY, label_axes, with_unit
from ..figures import band, bars, figure_legend, findings_page, in_decades, study_panels
from ..result import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def page_of(study: Study) -> Page:
    page = findings_page("Viability", study)
    page.section("Risk", "Each replicate is watched continuously, so a dip between two censuses counts.")
    plots = [("Risk against time", plot_risk)]
    plots += [("Chance of reaching each level", plot_levels)] * (len(study.tables.get("levels", [])) > 1)
    plots += [("Risk against size", plot_sizes)] * ("sizes" in study.tables)
    page.figures(study_panels(study, *plots), caption="Bands and bars are 95% intervals.")
    for name, caption in (("rare", "Multilevel splitting."), ("sizes", "Risk by the end, at each size.")):
        if name in study.tables:
            page.table(study.tables[name], caption=caption)
    page.table(study.risk, fold="Risk at each census", caption="'below' is the share that is so low at that time.")
    caption = "A dash lies beyond the end of the run. The restricted mean counts a survivor as lasting to the end."
    page.table(study.persistence, fold="Time to the threshold", caption=caption)
    if len(study.survivors):
        page.section("Survivors", f"The replicates that have always had more than {study.info['thresholds'][0]} fish.")
        plots = [("Abundance of survivors against time", plot_survivors)]
        plots += [("Histogram of final abundance", plot_distribution)] * (len(study.distribution) > 0)
        page.figures(study_panels(study, *plots))
        page.table(study.survivors, fold="Survivors at each census")
    page.section(
        "Demographic and environmental variance",
        "Demographic variance remains among replicates that share their parameters and environment; environmental "
        "variance is that of their mean, from one environment to another.",
    )
    page.figures(study_panels(study, ("The two variances against time", plot_variance)))
    page.table(study.variance, fold="Variance at each census")
    page.provenance(study.scenario, study.info)
    return page


def _time(study: Study) -> str:
    return with_unit("Time", system_of(study.scenario).run.time_unit)


def plot_risk(study: Study, ax: Axes) -> None:
    for (threshold, table), colour in zip(study.risk.groupby("threshold", sort=False), cycle(SERIES)):
        band(ax, table["time"], table, "risk", colour, f"{threshold:,} fish or fewer" if threshold else "Extinct")
    ax.set_ylim(bottom=0)
    label_axes(ax, _time(study), "Chance of having fallen so low", "Risk over time")
    figure_legend(ax)


def plot_survivors(study: Study, ax: Axes) -> None:
    table = study.survivors
    ax.fill_between(table["time"], table["q05"], table["q95"], color=FAINT, alpha=0.2, lw=0, label="Nine in ten")
    band(ax, table["time"], table, "mean", SIMULATED, "Mean")
    ax.set_ylim(bottom=0)
    label_axes(ax, _time(study), "Fish", "Abundance of the survivors")
    figure_legend(ax)


def plot_distribution(study: Study, ax: Axes) -> None:
    values = study.distribution["abundance"]
    width = int(np.ptp(values)) // 40 + 1
    edges = np.arange(values.min(), values.max() + width + 1, width) - 0.5
    ax.hist(values, edges.tolist(), weights=study.distribution["share"], color=SIMULATED, rwidth=0.9)
    label_axes(ax, "Fish", "Share of survivors", "Survivors at the end")


def plot_variance(study: Study, ax: Axes) -> None:
    table = study.variance[study.variance["outcome"] == "abundance"]
    for name, colour in (("demographic", SIMULATED), ("environmental", THEORY)):
        band(ax, table["time"], table, name, colour, name.capitalize())
    label_axes(ax, _time(study), "Variance of abundance", "Sources of variance")
    figure_legend(ax)


def plot_sizes(study: Study, ax: Axes) -> None:
    bars(ax, study.sizes["value"], study.sizes, "risk", SIMULATED, "Risk")
    ax.axhline(study.info["risk"], color=FAINT, linestyle="--", label="Accepted")
    ax.set_ylim(bottom=0)
    label_axes(ax, next(iter(study.info["vary"])), "Risk by the end", "Risk against size")
    figure_legend(ax)


def plot_levels(study: Study, ax: Axes) -> None:
    table = study.levels[study.levels["risk"] > 0]
    bars(ax, table["level"], table, "risk", SIMULATED)
    in_decades(ax)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    label_axes(ax, "Fish", "Chance of falling so low", "The levels of splitting")
