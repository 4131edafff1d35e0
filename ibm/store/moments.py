"""Running moments over replicates."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ibm.spec.system import FloatArray


def quotient(top: FloatArray, bottom: FloatArray) -> FloatArray:
    """NaN unless the divisor is positive."""
    return top / np.where(bottom > 0, bottom, np.nan)


class Moments:
    """The count, mean, range and central sums of powers of each entry, leaving out NaN.

    Blocks are merged about their own means (Pébay 2008), so a large mean costs no digits of a small variance.
    """

    def __init__(self, blocks: Iterable[FloatArray] = ()) -> None:
        self.replicates = 0
        self.count = self._mean = self.squares = self._cubes = self._fourths = np.zeros(())
        self.low = self.high = np.full((), np.nan)
        for block in blocks:
            self.add(block)

    @np.errstate(over="ignore", invalid="ignore")
    def add(self, block: FloatArray) -> None:
        defined = ~np.isnan(block)
        low, high = np.fmin.reduce(block), np.fmax.reduce(block)
        new, old = defined.sum(axis=0).astype(float), self.count
        mean = np.nan_to_num(low + quotient(np.nansum(block - low, axis=0), new))
        gaps = np.where(defined, block - mean, 0.0)
        squared = gaps * gaps
        squares, cubes, fourths = (x.sum(axis=0) for x in (squared, squared * gaps, squared * squared))
        a, b = old / np.maximum(old + new, 1), new / np.maximum(old + new, 1)
        step = mean - self._mean
        self._fourths = (
            self._fourths
            + fourths
            + step**4 * old * b * (a * a - a * b + b * b)
            + 6 * step**2 * (a * a * squares + b * b * self.squares)
            + 4 * step * (a * cubes - b * self._cubes)
        )
        self._cubes = self._cubes + cubes + step**3 * old * b * (a - b) + 3 * step * (a * squares - b * self.squares)
        self.squares = self.squares + (squares + step**2 * old * b)
        self._mean, self.count = self._mean + step * b, old + new
        self.low, self.high = np.fmin(self.low, low), np.fmax(self.high, high)
        self.replicates += len(block)

    @property
    def mean(self) -> FloatArray:
        return np.where(self.count > 0, self._mean, np.nan)

    @property
    def variance(self) -> FloatArray:
        return quotient(self.squares, self.count - 1)

    @property
    def mean_se(self) -> FloatArray:
        return np.sqrt(quotient(self.variance, self.count))

    @property
    def variance_se(self) -> FloatArray:
        """From the fourth moment, so it does not assume normality."""
        n = self.count
        spread = quotient(self._fourths, n) - quotient(n - 3, n - 1) * quotient(self.squares, n) ** 2
        return np.sqrt(quotient(np.maximum(spread, 0), n)) * quotient(n, n - 1)
