"""What the continuum solver returns, and the error with which it refuses."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ibm.errors import InputError, suggestion
from ibm.spec.system import FloatArray

from ..wording import Summary, counted, number, percent
from .model.errors import Unsolvable

if TYPE_CHECKING:
    from .deviations import Deviations


class OutOfReach(InputError):
    """The scenario is valid, but the continuum solver cannot give numbers that can be trusted."""


@contextmanager
def solving(name: str) -> Iterator[None]:
    """Report a failure inside the solver as ``OutOfReach``, with the scenario's name."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (Unsolvable, RecursionError) as error:
        reason = "a formula is nested too deeply" if isinstance(error, RecursionError) else error
        raise OutOfReach(f"{name}: out of the continuum solver's reach: {reason}") from None


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """The mean-field solution of a scenario and the Gaussian fluctuations around it. Undefined values are NaN.

    census            ``time``, each census column and, unless only means were asked for, ``COLUMN_sd``
    error             shaped like ``census``: the estimated absolute error of each entry
    sampling_error    the part of ``error`` that comes from averaging over a finite number of shared outcomes
    histograms        ``time``, ``trait``, ``low``, ``high``, the expected ``count`` and its ``count_error``
    independent       no fish affects another, so that all but nonlinear totals are exact at any size
    exact_mean        the columns whose mean holds at any size; the others are limits for large populations
    exact_covariance  the columns whose variances, and covariances with one another, hold at any size
    converged         every error is within its tolerance; if not, ``error`` still holds and ``notes`` says more
    unconverged       the columns of ``census`` that fall short
    near_threshold    the columns that depend on which way a close decision falls, each with the first such time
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
    _source: Deviations | None = None
    sampling_error: pd.DataFrame = field(default_factory=pd.DataFrame)
    unconverged: tuple[str, ...] = ()
    near_threshold: Mapping[str, float] = field(default_factory=dict)

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()

    def _summary(self) -> Summary:
        last, error = self.census.iloc[-1], self.error.iloc[-1]
        state = "Converged" if self.converged else "Not converged"
        censuses, tolerance = counted(len(self.census), "census", "censuses"), percent(self.tolerance, "g")
        title = f"A prediction of {censuses}. {state} at a tolerance of {tolerance}."
        rows = [
            [
                x,
                "exact" if x in self.exact_mean else "limit",
                number(last[x]),
                number(last.get(f"{x}_sd")),
                number(error[x], 2),
            ]
            for x in self.columns
        ]
        header = ["column", "kind", "mean", "sd", "error of the mean"]
        return Summary(f"{title} At time {last['time']:g}:", header, rows, 2, self.notes)

    def covariance(self, entries: Iterable[tuple[str, float]]) -> FloatArray:
        """The covariance matrix of census values, each named by its column and its census time."""
        return self._covariance(entries)[0]

    def covariance_error(self, entries: Iterable[tuple[str, float]]) -> FloatArray:
        """The estimated absolute numerical error of each element of ``covariance(entries)``."""
        return self._covariance(entries)[1]

    def _covariance(self, entries: Iterable[tuple[str, float]]) -> tuple[FloatArray, FloatArray]:
        if self._source is None:
            raise InputError("this prediction holds means only; predict again with covariance=True")
        times, places, defined = self.census["time"].to_numpy(), [], []
        for column, time in entries:
            if column not in self.columns:
                raise InputError(f"'{column}' is not a census column{suggestion(column, self.columns)}")
            position = int(np.argmin(np.abs(times - time)))
            if not abs(times[position] - time) <= 1e-9 * times[-1]:
                raise InputError(f"{time:g} is not a census time; the nearest is {times[position]:g}")
            places.append(position * len(self.columns) + self.columns.index(column))
            defined.append(np.isfinite(self.census[f"{column}_sd"].iloc[position]))
        unknown = np.where(np.outer(defined, defined), 0.0, np.nan)
        if not any(defined):
            return unknown, unknown
        with solving(self._source.plan.structure.system.name):
            value, error = self._source.covariance(np.array(places))
        return value + unknown, error + unknown


def joint_censuses(prediction: Prediction) -> NDArray[np.intp]:
    """The positions of the censuses whose covariances cost nothing more. They are spread evenly over the run."""
    return np.arange(len(prediction.census)) if prediction._source is None else prediction._source.joint
