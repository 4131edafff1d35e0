"""How far does unequal catchability bias Leslie's estimate of abundance? See docs/guides/studies.md."""

import numpy as np
import pandas as pd
from ibm.analysis.report.style import FAINT, SIMULATED, THEORY, label_axes
from ibm.analysis.studies.intervals import quantile_of
from ibm.analysis.theory import GammaCatchability, leslie_depletion
from matplotlib.axes import Axes
from publishing import publish

import ibm

SCENARIO = ibm.Scenario.from_file("leslie-depletion")
FISH, EFFORT, MEAN_Q = (float(SCENARIO.parameters[name]) for name in ("fish", "effort", "mean_q"))
VARIATIONS = [0, 0.25, 0.5, 0.75, 1, 1.25, 1.5]


def estimate(catches: np.ndarray) -> float:
    try:
        return leslie_depletion(catches, EFFORT).abundance
    except ValueError:  # catches that do not fall put no limit on abundance
        return np.inf


def from_expected_catches(cv: float, days: np.ndarray) -> float:
    shape = 1 / max(cv, 1e-6) ** 2
    stock = GammaCatchability(shape=shape, rate=shape / MEAN_Q, effort=EFFORT)
    return estimate(-FISH * np.diff(stock.survival(days)))


def simulate(replicates: int = 2000) -> pd.DataFrame:
    rows = []
    for cv, census in ibm.sweep(SCENARIO, vary={"cv": VARIATIONS}, replicates=replicates).census.groupby("cv"):
        caught = census.pivot(index="replicate", columns="time", values="survey_kept")
        estimates = np.array([estimate(catches) for catches in np.diff(caught)])
        low, high = np.quantile(estimates, [0.05, 0.95], method="inverted_cdf")
        theory = from_expected_catches(cv, caught.columns.to_numpy())
        rows.append({"cv": cv} | quantile_of(estimates, 0.5).columns("median"))
        rows[-1] |= {"q05": low, "q95": high, "too_low": np.mean(estimates < FISH), "theory": theory}
    return pd.DataFrame(rows)


def draw(table: pd.DataFrame, ax: Axes) -> None:
    ax.fill_between(table["cv"], table["q05"], table["q95"], color=SIMULATED, alpha=0.2, lw=0, label="Nine in ten")
    ax.plot(table["cv"], table["theory"], color=THEORY, label="From the expected catches")
    ax.plot(table["cv"], table["median"], "o", color=SIMULATED, label="Median of the surveys")
    ax.axhline(FISH, color=FAINT, linestyle="--", label="True abundance")
    ax.set_ylim(bottom=0)
    ax.legend(loc="lower left")
    label_axes(ax, "Coefficient of variation of catchability", "Estimated fish", "Leslie's estimate of abundance")


if __name__ == "__main__":
    result = simulate()
    publish("leslie-depletion", result, [lambda ax: draw(result, ax)])
