"""What the continuum solver returns, and the error with which it refuses."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ibm.errors import InputError, suggestion
from ibm.spec.system import FloatArray

# From (column, position among the census times) pairs to their covariance and its absolute numerical error.
CovarianceSource = Callable[[Sequence[tuple[str, int]]], tuple[FloatArray, FloatArray]]


class OutOfReach(InputError):
    """The scenario is valid, but the continuum solver cannot give numbers that can be trusted."""


@dataclass(frozen=True, eq=False)
class Prediction:
    """The mean-field solution of a scenario and the Gaussian fluctuations around it. Undefined values are NaN.

    census            ``time``, each census column and, unless only means were asked for, ``COLUMN_sd``
    error             shaped like ``census``: the estimated absolute numerical error of each entry
    histograms        ``time``, ``trait``, ``low``, ``high``, the expected ``count`` and its ``count_error``
    independent       no fish affects another, so that all but nonlinear totals are exact at any size
    exact_mean        the columns whose mean holds at any size; the others are limits for large populations
    exact_covariance  the columns whose variances, and covariances with one another, hold at any size
    converged         every error is within the tolerance; if not, ``error`` still holds and ``notes`` says more
    """

    census: pd.DataFrame
    error: pd.DataFrame
    histograms: pd.DataFrame
    columns: tuple[str, ...]
    independent: bool
    exact_mean: frozenset[str]
    exact_covariance: frozenset[str]
    tolerance: float
    converged: bool
    notes: tuple[str, ...] = ()
    _source: CovarianceSource | None = field(default=None, repr=False)

    def covariance(self, entries: Iterable[tuple[str, float]]) -> FloatArray:
        """The covariance matrix of census values, each named by its column and its census time."""
        return self._covariance(entries)[0]

    def covariance_error(self, entries: Iterable[tuple[str, float]]) -> FloatArray:
        """The estimated absolute numerical error of each element of ``covariance(entries)``."""
        return self._covariance(entries)[1]

    def _covariance(self, entries: Iterable[tuple[str, float]]) -> tuple[FloatArray, FloatArray]:
        if self._source is None:
            raise InputError("this prediction holds means only; predict again with covariance=True")
        times = self.census["time"].to_numpy()
        located = []
        for column, time in entries:
            if column not in self.columns:
                raise InputError(f"'{column}' is not a census column{suggestion(column, self.columns)}")
            position = int(np.argmin(np.abs(times - time)))
            if not abs(times[position] - time) <= 1e-9 * times[-1]:
                raise InputError(f"{time:g} is not a census time; the nearest is {times[position]:g}")
            located.append((column, position))
        return self._source(located)
