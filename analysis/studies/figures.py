"""The plots of the studies. Every band and bar is a 95% interval."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ibm.spec.scenario import system_of

from ..report.style import FAINT, SERIES, SIMULATED, THEORY, label_axes, literal, with_unit
from .study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def band(ax: Axes, x: pd.Series, table: pd.DataFrame, name: str, colour: str, label: str | None = None) -> None:
    ax.fill_between(x, table[f"{name}_low"], table[f"{name}_high"], color=colour, alpha=0.2, linewidth=0)
    ax.plot(x, table[name], color=colour, label=label)


def bars(ax: Axes, x: pd.Series, table: pd.DataFrame, name: str, colour: str, label: str | None = None) -> None:
    ax.vlines(x, table[f"{name}_low"], table[f"{name}_high"], color=colour, linewidth=1.2)
    ax.plot(x, table[name], "o-", color=colour, markersize=4, linewidth=0.9, label=label)


def _time(study: Study) -> str:
    return with_unit("Time", system_of(study.scenario).run.time_unit)


def _legend(ax: Axes) -> None:
    ax.figure.legend(loc="outside lower center", ncols=3, columnspacing=1.2, handlelength=1.5)


def _in_decades(ax: Axes) -> None:
    ax.set_yscale("log")
    low, high = np.log10(ax.get_ylim())
    ax.set_ylim(10 ** np.floor(low), 10 ** max(high, np.floor(low) + 1))
    ax.tick_params(axis="y", which="minor", labelleft=False)


def plot_risk(study: Study, ax: Axes) -> None:
    for (threshold, table), colour in zip(study.risk.groupby("threshold", sort=False), cycle(SERIES)):
        band(ax, table["time"], table, "risk", colour, f"{threshold:,} fish or fewer" if threshold else "Extinct")
    ax.set_ylim(bottom=0)
    label_axes(ax, _time(study), "Chance of having fallen so low", "Risk over time")
    _legend(ax)


def plot_survivors(study: Study, ax: Axes) -> None:
    table = study.survivors
    ax.fill_between(table["time"], table["q05"], table["q95"], color=FAINT, alpha=0.2, lw=0, label="Nine in ten")
    band(ax, table["time"], table, "mean", SIMULATED, "Mean")
    ax.set_ylim(bottom=0)
    label_axes(ax, _time(study), "Fish", "Abundance of the survivors")
    _legend(ax)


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
    _legend(ax)


def plot_sizes(study: Study, ax: Axes) -> None:
    bars(ax, study.sizes["value"], study.sizes, "risk", SIMULATED, "Risk")
    ax.axhline(study.info["risk"], color=FAINT, linestyle="--", label="Accepted")
    ax.set_ylim(bottom=0)
    label_axes(ax, next(iter(study.info["vary"])), "Risk by the end", "Risk against size")
    _legend(ax)


def plot_levels(study: Study, ax: Axes) -> None:
    table = study.levels[study.levels["risk"] > 0]
    bars(ax, table["level"], table, "risk", SIMULATED)
    _in_decades(ax)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    label_axes(ax, "Fish", "Chance of falling so low", "The levels of splitting")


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
    _in_decades(ax)
    label_axes(ax, "Population (fish)", f"Relative gap in {study.info['column']}", title)
    _legend(ax)


def plot_continuum_gaps(study: Study, ax: Axes) -> None:
    _gaps(study, ax, {"gap": "One population", "bias": "Mean of many"}, "Gap to the PDE")


def plot_gaussian_gap(study: Study, ax: Axes) -> None:
    _gaps(study, ax, {"sd_gap": "Standard deviation"}, "Gap to the Gaussian theory")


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
    _legend(ax)
