"""The Gaussian form of a cohort that obeys the stock equation (Ferrandis 2007, section 9)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .domain import FloatArray, census_paths, require, series


def stock_covariance(mean: FloatArray, variance: FloatArray) -> FloatArray:
    """Covariance across censuses when a deviation from the mean decays as the mean does."""
    index = np.arange(mean.size)
    earlier, later = np.minimum.outer(index, index), np.maximum.outer(index, index)
    return variance[earlier] * surviving_share(mean[earlier], mean[later])


def surviving_share(before: FloatArray, after: FloatArray) -> FloatArray:
    """The ratio after / before, and 0 once nobody is left."""
    return after / np.where(before > 0, before, 1)


@dataclass(frozen=True, kw_only=True, eq=False)
class GaussianCohort:
    """Normal numbers alive with the given mean and variance at each census (F9).

    Every census must add variance of its own, so leave out age 0, where the number is known.
    """

    mean: FloatArray
    variance: FloatArray

    def __post_init__(self) -> None:
        object.__setattr__(self, "mean", series("mean", self.mean, 0, ends="()"))
        object.__setattr__(self, "variance", series("variance", self.variance, 0))
        require(self.mean.size == self.variance.size, "mean and variance must have the same length")
        require(
            np.all(self.step_variance > 1e-13 * self.variance),
            "the covariance is singular: leave out age 0, and any census that the one before it determines",
        )

    @property
    def _step_survival(self) -> FloatArray:
        return self.mean[1:] / self.mean[:-1]

    @property
    def step_variance(self) -> FloatArray:
        """Variance of each census given the one before it."""
        return self.variance - np.append(0, self._step_survival**2 * self.variance[:-1])

    @property
    def covariance(self) -> FloatArray:
        return stock_covariance(self.mean, self.variance)

    @property
    def log_determinant(self) -> float:
        return float(np.log(self.step_variance).sum())

    @property
    def determinant(self) -> float:
        return float(self.step_variance.prod())

    @property
    def precision(self) -> FloatArray:
        """The inverse of the covariance, which is tridiagonal."""
        beside = -self._step_survival / self.step_variance[1:]
        diagonal = 1 / self.step_variance - np.append(beside * self._step_survival, 0)
        return np.diag(diagonal) + np.diag(beside, 1) + np.diag(beside, -1)

    def innovations(self, paths: ArrayLike) -> FloatArray:
        """Standardised surprises at each census; under this law they are independent standard normals."""
        surprise = census_paths(paths, self.mean.size) - self.mean
        surprise[:, 1:] -= self._step_survival * surprise[:, :-1]
        return surprise / np.sqrt(self.step_variance)

    def squared_distance(self, paths: ArrayLike) -> FloatArray:
        """Squared Mahalanobis distance of each path: chi-squared, with a degree of freedom per census."""
        return (self.innovations(paths) ** 2).sum(axis=1)

    def log_likelihood(self, paths: ArrayLike) -> FloatArray:
        """Log density of each path."""
        return -(self.squared_distance(paths) + self.log_determinant + self.mean.size * np.log(2 * np.pi)) / 2
