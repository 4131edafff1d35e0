"""The 95% intervals that the studies share."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from ibm.spec.system import FloatArray
from ibm.store import summary

TAIL = 0.025
Z = float(stats.norm.isf(TAIL))


class Interval(NamedTuple):
    estimate: Any
    low: Any
    high: Any

    def columns(self, name: str) -> dict[str, Any]:
        return {name: self.estimate, f"{name}_low": self.low, f"{name}_high": self.high}

    def clipped(self, low: float, high: float) -> "Interval":
        return Interval(*(np.clip(part, low, high) for part in self))


def wilson(hits: ArrayLike, trials: ArrayLike) -> Interval:
    """Wilson's (1927) score interval for a proportion."""
    share = np.asarray(hits, dtype=float) / np.asarray(trials)
    low, high = np.vectorize(summary.wilson, otypes=[float, float])(share, np.asarray(trials))
    return Interval(share, low[()], high[()])


def student(estimate: Any, error: Any, freedom: Any) -> Interval:
    half = stats.t.isf(TAIL, freedom) * error
    return Interval(estimate, estimate - half, estimate + half)


def mean_of(values: FloatArray) -> Interval:
    """Over the first axis, whose entries are independent."""
    return student(values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(values)), len(values) - 1)


def quantile_of(values: FloatArray, share: float) -> Interval:
    """Between two order statistics, so it holds for any distribution. A censored value is given as infinity."""
    ordered, count = np.r_[-np.inf, np.sort(values), np.inf], len(values)
    low, high = stats.binom.ppf([TAIL, 1 - TAIL], count, share).astype(int)
    return Interval(ordered[max(1, int(np.ceil(share * count - 1e-9)))], ordered[low], ordered[high + 1])


def percentiles(estimate: Any, resampled: FloatArray) -> Interval:
    """From bootstrap estimates along the last axis."""
    return Interval(estimate, *np.quantile(resampled, [TAIL, 1 - TAIL], axis=-1))
