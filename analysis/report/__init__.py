"""Figures and the HTML report. Each figure draws on the matplotlib axis that it is given, and returns it."""

from ..fishery.comparison import Comparison, compare
from ..fishery.observed import Observed
from .courses import plot_series
from .fluctuations import plot_covariance, plot_covariance_pairs, plot_deviation, plot_qq
from .responses import plot_sweep
from .sizes import plot_observed, plot_sizes
from .writing import Report, report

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
