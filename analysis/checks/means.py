"""Compare the mean of each column at each census with the theory's."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import stats

from ibm.spec.system import FloatArray
from ibm.store.moments import quotient

from .evidence import Evidence, Power, comparisons
from .expectation import MANY_REPLICATES, Expectation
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


def _has_power(theory: Expectation, tested: NDArray[np.bool_], powerful: NDArray[np.bool_]) -> bool:
    """Values that chance does not touch test a model only if it has no others."""
    random = (theory.defined | theory.undecided) & ~(theory.sd <= theory.error)
    return bool((tested & powerful & random)[1:].any() or (tested.any() and not random[1:].any()))


def _cells(theory: Expectation, tested: NDArray[np.bool_], **more: FloatArray) -> pd.DataFrame:
    means = {"observed": theory.observed.mean, "expected": theory.mean}
    return comparisons(tested, column=theory.columns, time=theory.times[:, None], quantity="mean", **means, **more)


def exact_means(theory: Expectation) -> Evidence:
    n, observed = theory.replicates, theory.observed

    def p_of(gap: FloatArray) -> FloatArray:
        excess = np.maximum(np.abs(gap) - theory.error, 0)
        p = mean_bound(excess, theory.most_variance, observed.squares, n)
        if theory.trials is None:
            return p
        found, least, most = (n * (theory.mean + x) for x in (gap, -theory.error, theory.error))
        binomial = count_bound(found, least, most, n * theory.trials)
        return np.where(theory.counted, 2 * np.fmin(binomial, bennett_bound(n * excess, n * theory.most_variance)), p)

    p = p_of(observed.mean - theory.mean)
    tested = theory.defined & (theory.counted | (theory.exact & np.isfinite(theory.sd)))
    cells = _cells(theory, tested, gap=quotient(observed.mean - theory.mean, np.abs(theory.mean)), p=p)
    powerful = theory.counted | (n >= FEW) | (theory.sd <= 0.005 * np.abs(theory.mean))
    reason = "" if tested.any() else theory.why_no_exact_law or "the theory gives no variance"
    power = Power(tested, p_of, np.sqrt(np.fmax(theory.most_variance, observed.variance) / n), theory.error)
    return Evidence("means", EXACT, cells, reason, has_power=_has_power(theory, tested, powerful), power=power)


def limiting_means(theory: Expectation, tolerance: float) -> Evidence:
    n, observed, scale = theory.replicates, theory.observed, theory.scale() + TINY
    known = np.isfinite(theory.sd)
    sd = np.sqrt(np.fmax(theory.most_variance, observed.variance))
    skew = np.nan_to_num(quotient(3 * theory.jump_size, theory.sd * np.sqrt(n)), nan=np.inf)
    skew = np.minimum(skew, 1) if n >= MANY_REPLICATES else skew
    wanted = theory.defined & ~theory.counted & ~(theory.exact & known & ((n >= ENOUGH) | (theory.sd <= theory.error)))
    tested = (
        wanted & theory.limiting & (known | (n >= MANY_REPLICATES)) & ((skew <= 1) | (theory.additive & ~theory.exact))
    )
    gap = (observed.mean - theory.mean) / scale
    parts = (gap, sd / np.sqrt(n) / scale, theory.error / scale, skew, np.where(known, np.inf, n - 1))
    gaps = Gaps(*(x[tested] for x in parts))
    cells = _cells(theory, tested, gap=gap)
    has_power = _has_power(theory, tested, skew <= 1)
    left = [x for x, want, done in zip(theory.columns, wanted.any(0), tested.any(0), strict=True) if want and not done]
    if not has_power and theory.undecided.any():
        reason = "a total comes near a threshold, and the theory has no law for what follows"
    elif not wanted.any():
        reason = "every mean has an exact test"
    elif not has_power and theory.chance and n < MANY_REPLICATES:
        reason = (
            f"all fish share the chance in {theory.chance[1]}, which takes {MANY_REPLICATES} replicates to average over"
        )
    elif left or not (has_power or theory.exact.any()):
        reason = f"too few fish or replicates for the limit of {', '.join(left) or 'any column'}"
    else:
        reason = ""
    allowance = theory.error + tolerance * scale
    power = Power(tested, lambda gap: Gaps(gap / scale, *parts[1:]).p(tolerance), sd / np.sqrt(n), allowance)
    return Evidence("limiting means", LIMIT, cells.assign(p=gaps.p(tolerance)), reason, gaps.interval, has_power, power)
