"""The page of a convergence study. Every band and bar is a 95% interval."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from ...report.page import Page
from ...report.style import FAINT, SERIES, label_axes
from ..figures import bars, figure_legend, findings_page, in_decades, study_panels
from ..result import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def page_of(study: Study) -> Page:
    page = findings_page("Convergence", study)
    page.section("Gaps against size", "Each gap is a root mean square over the censuses, relative to the theory's.")
    plots = (("Gap to the PDE", plot_continuum_gaps), ("Gap to Gaussian theory", plot_gaussian_gap))
    caption = "Bars are 95% intervals. A triangle is the upper limit of a gap that cannot be told from nothing."
    page.figures(study_panels(study, *plots), caption=caption)
    page.table(study.smallest, caption="The smallest population within the tolerance, by interpolation.")
    page.table(study.exponents, caption="Slopes on logarithmic axes.")
    page.table(study.gaps, fold="Gaps at each size", caption="'coverage' is the share inside the Gaussian 95% band.")
    page.provenance(study.scenario, study.info)
    return page


def _gaps(study: Study, ax: Axes, names: Mapping[str, str], title: str) -> None:
    """A gap that cannot be told from nothing is drawn as a triangle at its upper limit."""
    gaps = study.gaps
    for (name, label), colour in zip(names.items(), SERIES, strict=False):
        clear = gaps[f"{name}_low"] > 0
        bars(ax, gaps["population"], gaps.where(clear), name, colour, label)
        limits = gaps[f"{name}_high"].where(~clear & (gaps[f"{name}_high"] > 0))
        ax.plot(gaps["population"], limits, "v", color=colour, markerfacecolor="none")
    ax.axhline(study.info["tolerance"], color=FAINT, linestyle="--", label="Tolerance")
    ax.set_xscale("log")
    in_decades(ax)
    label_axes(ax, "Population (fish)", f"Relative gap in {study.info['column']}", title)
    figure_legend(ax)


def plot_continuum_gaps(study: Study, ax: Axes) -> None:
    _gaps(study, ax, {"gap": "One population", "bias": "Mean of many"}, "Gap to the PDE")


def plot_gaussian_gap(study: Study, ax: Axes) -> None:
    _gaps(study, ax, {"sd_gap": "Standard deviation"}, "Gap to the Gaussian theory")
