"""Power laws through gaps measured at rising population sizes."""

import numpy as np

from ibm.spec.system import FloatArray

from ..intervals import Interval, Z, student


def exponent(sizes: FloatArray, gaps: Interval) -> tuple[Interval, int]:
    """The weighted slope on logarithmic axes, and how many sizes it rests on.

    The fit stops before the first gap that is lost in noise: picking the later ones that stand out would flatten it.
    Where the points scatter or bend by more than their errors allow, the interval is widened to match.
    """
    clear = (gaps.low > 0) & (gaps.low >= gaps.estimate / 3)
    used = int(np.cumprod(clear).sum())
    if used < 2 or np.ptp(sizes[:used]) == 0:
        return Interval(np.nan, np.nan, np.nan), 0
    x, y = np.log(sizes[:used]), np.log(gaps.estimate[:used])
    weights = np.maximum(np.log(gaps.high[:used] / gaps.low[:used]) / (2 * Z), 1e-9) ** -2
    x, y = x - np.average(x, weights=weights), y - np.average(y, weights=weights)
    slope, error = weights @ (x * y) / (weights @ x**2), (weights @ x**2) ** -0.5
    scatter = np.sqrt(weights @ (y - slope * x) ** 2 / (used - 2)) if used > 2 else 0.0
    return student(slope, error * max(1.0, scatter), np.inf), used


def smallest_size(sizes: FloatArray, gaps: Interval, tolerance: float) -> tuple[Interval, str]:
    """Where the gap and the ends of its interval fall within the tolerance for good. Nothing is extrapolated."""
    if not np.isfinite(gaps.estimate).all():
        return Interval(np.nan, np.nan, np.nan), "not measured"
    estimate = _crossing(sizes, gaps.estimate, tolerance, cautious=True)
    low = _crossing(sizes, gaps.low, tolerance, cautious=False)
    high = _crossing(sizes, gaps.high, tolerance, cautious=True)
    if high == 0:
        finding = "met at every size tried"
    elif low == np.inf:
        finding = "not met at the largest size"
    else:
        finding = "found" if high < np.inf else "needs more replicates or larger sizes"
    found = Interval(min(estimate, high) or np.nan, min(low, sizes[-1]), high or sizes[0])
    return Interval(*(np.nan if value == np.inf else value for value in found)), finding


def _crossing(sizes: FloatArray, gaps: FloatArray, tolerance: float, *, cautious: bool) -> float:
    """0 if before the first size, and infinite if after the last."""
    outside = np.flatnonzero(gaps > tolerance)
    if not len(outside):
        return 0.0
    last = outside[-1]
    if last == len(sizes) - 1:
        return np.inf
    if gaps[last + 1] <= 0:
        return sizes[last + cautious]
    part = np.log(gaps[last] / tolerance) / np.log(gaps[last] / gaps[last + 1])
    return sizes[last] * (sizes[last + 1] / sizes[last]) ** part
