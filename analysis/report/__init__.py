"""Figures and the HTML report. Each figure draws on the matplotlib axis that it is given, and returns it."""

from typing import Any

import ibm

from ..observed.comparison import Comparison, compare
from ..observed.reading import Observed
from .fluctuations import plot_covariance, plot_covariance_pairs, plot_deviation, plot_qq
from .responses import plot_sweep
from .sizes import plot_observed, plot_sizes
from .time_series import plot_series
from .writing import Report

__all__ = [
    "Comparison",
    "Observed",
    "Report",
    "compare",
    "plot_covariance",
    "plot_covariance_pairs",
    "plot_deviation",
    "plot_observed",
    "plot_qq",
    "plot_series",
    "plot_sizes",
    "plot_sweep",
    "report",
]


def __getattr__(name: str) -> Any:
    """``ibm.report`` was released under this name too. It belongs to a layer above, so it is not imported here."""
    if name == "report":
        return ibm.report
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
