"""Compare the mean of each column at each census with the theory's."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import stats

from ibm.spec.system import FloatArray

from ..aggregate.moments import quotient
from .evidence import Evidence, comparisons
from .expectation import MANY, Expectation
from .result import EXACT, LIMIT
from .tails import TINY, bennett_bound, count_bound, mean_bound

FEW = 10  # with fewer replicates, their own variance says too little
ENOUGH = 30  # from this many replicates, the exact bound on a mean needs no help from normality


class Gaps:
    """Means that are nearly normal. A gamma law with the given ``skew`` stands for both tails, and Student's law too
    where the variance is an estimate. Where the skew is over 1, only Chebyshev's bound is trusted.
    """

    def __init__(
        self, gap: FloatArray, se: FloatArray, error: FloatArray, skew: FloatArray, freedom: FloatArray
    ) -> None:
        self.gap, self.se, self.error, self.freedom = gap, se, error, freedom
        self.normal, self.skew = skew <= 1, np.clip(np.nan_to_num(skew), 1e-3, 1)

    def p(self, tolerance: float) -> FloatArray:
        score = np.clip((np.abs(self.gap) - self.error - tolerance) / (self.se + 1e-100), 0, 1e100)
        tail = 2 * np.maximum(stats.pearson3.sf(score, self.skew), stats.t.sf(score, self.freedom))
        return np.where(self.normal, tail, 1 / np.maximum(score, 1) ** 2)

    def interval(self, level: float) -> tuple[FloatArray, FloatArray]:
        score = np.maximum(stats.pearson3.isf(level / 2, self.skew), stats.t.isf(level / 2, self.freedom))
        half = self.error + self.se * np.where(self.normal, score, level**-0.5)
        return self.gap - half, self.gap + half


def _is_telling(law: Expectation, tested: NDArray[np.bool_], powerful: NDArray[np.bool_]) -> bool:
    """Values that chance does not touch test a model only if it has no others."""
    random = law.defined & ~(law.sd <= law.error)
    return bool((tested & powerful & random)[1:].any() or (tested.any() and not random[1:].any()))


def _cells(law: Expectation, tested: NDArray[np.bool_], **more: FloatArray) -> pd.DataFrame:
    means = {"observed": law.observed.mean, "expected": law.mean}
    return comparisons(tested, column=law.columns, time=law.times[:, None], quantity="mean", **means, **more)


def exact_means(law: Expectation) -> Evidence:
    n, observed = law.replicates, law.observed
    excess = np.maximum(np.abs(observed.mean - law.mean) - law.error, 0)
    p = mean_bound(excess, law.most_variance, observed.squares, n)
    if law.trials is not None:
        binomial = count_bound(
            n * observed.mean, n * (law.mean - law.error), n * (law.mean + law.error), n * law.trials
        )
        p = np.where(law.counted, 2 * np.fmin(binomial, bennett_bound(n * excess, n * law.most_variance)), p)
    tested = law.defined & (law.counted | (law.exact & np.isfinite(law.sd)))
    cells = _cells(law, tested, gap=quotient(observed.mean - law.mean, np.abs(law.mean)), p=p)
    powerful = law.counted | (n >= FEW) | (law.sd <= 0.005 * np.abs(law.mean))
    reason = "" if tested.any() else law.why_no_exact_law or "the theory gives no variance"
    return Evidence("means", EXACT, cells, reason, telling=_is_telling(law, tested, powerful))


def limiting_means(law: Expectation, tolerance: float) -> Evidence:
    n, observed, scale = law.replicates, law.observed, law.scale() + TINY
    known = np.isfinite(law.sd)
    sd = np.sqrt(np.fmax(law.most_variance, observed.variance))
    skew = np.nan_to_num(quotient(3 * law.grain, law.sd * np.sqrt(n)), nan=np.inf)
    skew = np.minimum(skew, 1) if n >= MANY else skew
    wanted = law.defined & ~law.counted & ~(law.exact & known & ((n >= ENOUGH) | (law.sd <= law.error)))
    tested = wanted & law.limiting & (known | (n >= MANY)) & ((skew <= 1) | (law.additive & ~law.exact))
    gap = (observed.mean - law.mean) / scale
    parts = (gap, sd / np.sqrt(n) / scale, law.error / scale, skew, np.where(known, np.inf, n - 1))
    gaps = Gaps(*(x[tested] for x in parts))
    cells = _cells(law, tested, gap=gap)
    telling = _is_telling(law, tested, skew <= 1)
    left = [x for x, want, done in zip(law.columns, wanted.any(0), tested.any(0), strict=True) if want and not done]
    if not wanted.any():
        reason = "every mean has an exact test"
    elif not telling and law.chance and n < MANY:
        reason = f"all fish share the chance in {law.chance[1]}, which takes {MANY} replicates to average over"
    elif left or not (telling or law.exact.any()):
        reason = f"too few fish or replicates for the limit of {', '.join(left) or 'any column'}"
    else:
        reason = ""
    return Evidence("limiting means", LIMIT, cells.assign(p=gaps.p(tolerance)), reason, gaps.interval, telling)
