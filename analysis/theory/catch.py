"""The joint law of catch, natural deaths and survivors (Ferrandis 2007, section 8)."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .domain import FloatArray, non_negative, require, series, whole, within


@dataclass(frozen=True, kw_only=True, eq=False)
class CatchLaw:
    """The multinomial fates of `size` fish (F8), in the order: caught, died naturally, alive.

    `caught` is the chance of capture, or a list of chances for disjoint intervals or gears, which then get one
    entry each. `survival` is the chance of being alive at the end.
    """

    size: int
    caught: ArrayLike
    survival: float

    def __post_init__(self) -> None:
        whole("size", self.size)
        within("survival", self.survival, 0, 1)
        caught = series("caught", np.atleast_1d(self.caught), 0, 1)
        require(caught.sum() + self.survival <= 1 + 1e-9, "the chances of capture and survival add up to more than 1")
        object.__setattr__(self, "caught", caught)

    @classmethod
    def constant_rates(cls, *, size: int, fishing: float, natural: float, duration: float) -> Self:
        """Baranov's catch equation, with its variance."""
        non_negative(fishing=fishing, natural=natural, duration=duration)
        exposure = (fishing + natural) * duration
        return cls(size=size, caught=fishing * duration * special.exprel(-exposure), survival=float(np.exp(-exposure)))

    @property
    def probabilities(self) -> FloatArray:
        caught = np.asarray(self.caught, dtype=float)
        return np.append(caught, [max(1 - caught.sum() - self.survival, 0), self.survival])

    @property
    def mean(self) -> FloatArray:
        return self.size * self.probabilities

    @property
    def covariance(self) -> FloatArray:
        return np.diag(self.mean) - np.outer(self.mean, self.probabilities)

    def log_likelihood(self, fates: ArrayLike) -> FloatArray:
        """Log probability of counts whose last axis runs over the fates."""
        counts, chances = whole("fates", fates), self.probabilities
        require(counts.shape[-1:] == chances.shape, f"fates needs {chances.size} columns: caught, died, alive")
        terms = special.xlogy(counts, chances) - special.gammaln(counts + 1)
        total = special.gammaln(self.size + 1) + terms.sum(axis=-1)
        return np.where(counts.sum(axis=-1) == self.size, total, -np.inf)[()]
