"""Three laws for the numbers alive in a closed cohort (Ferrandis 2007, sections 5 to 7).

Each starts from `size` fish at age 0 and is given the chance of surviving to each census. All three likelihoods are
probabilities of whole-number paths, never densities, so they can be compared with one another.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import integrate, optimize, special, stats

from .domain import FloatArray, census_paths, non_negative, require, series, whole, within
from .gaussian_cohort import GaussianCohort, stock_covariance, surviving_share


@dataclass(frozen=True, kw_only=True, eq=False)
class _Cohort(ABC):
    size: float
    survival: FloatArray

    def __post_init__(self) -> None:
        non_negative(size=self.size)
        object.__setattr__(self, "survival", series("survival", self.survival, 0, 1))
        require(np.all(np.diff(self.survival) <= 0), "survival must not rise from one census to the next")

    @property
    def mean(self) -> FloatArray:
        return self.size * self.survival

    @property
    @abstractmethod
    def variance(self) -> FloatArray: ...

    @property
    def covariance(self) -> FloatArray:
        return stock_covariance(self.survival, self.variance)

    def conditional_mean(self, alive: ArrayLike, *, earlier: int, later: int) -> FloatArray:
        """The stock equation: expected number at census `later`, given the number at census `earlier`."""
        return within("alive", alive, 0) * self._share(earlier, later)

    def log_likelihood(self, paths: ArrayLike) -> FloatArray:
        """Log probability of each row of counts; minus infinity where the law cannot produce it."""
        counts = whole("paths", census_paths(paths, self.survival.size))
        return self._log_steps(np.insert(counts, 0, whole("size", self.size), axis=1)).sum(axis=1)

    @abstractmethod
    def _log_steps(self, counts: FloatArray) -> FloatArray:
        """Log probability of each step of paths whose first column is the number at age 0."""

    @property
    def _step_survival(self) -> FloatArray:
        return surviving_share(np.append(1, self.survival[:-1]), self.survival)

    def _check_order(self, earlier: int, later: int) -> None:
        count = self.survival.size
        require(
            -count <= min(earlier, later) and max(earlier, later) < count and earlier % count <= later % count,
            f"earlier and later must index the {count} censuses in order, not {earlier} and {later}",
        )

    def _share(self, earlier: int, later: int) -> float:
        self._check_order(earlier, later)
        return float(surviving_share(self.survival[earlier], self.survival[later]))


@dataclass(frozen=True, kw_only=True, eq=False)
class BinomialCohort(_Cohort):
    """The exact law of independent lives (F5)."""

    @property
    def variance(self) -> FloatArray:
        return self.mean * (1 - self.survival)

    def conditional_variance(self, alive: ArrayLike, *, earlier: int, later: int) -> FloatArray:
        return self.conditional_mean(alive, earlier=earlier, later=later) * (1 - self._share(earlier, later))

    def gaussian(self) -> GaussianCohort:
        return GaussianCohort(mean=self.mean, variance=self.variance)

    def _log_steps(self, counts: FloatArray) -> FloatArray:
        return stats.binom.logpmf(counts[:, 1:], counts[:, :-1], self._step_survival)


@dataclass(frozen=True, kw_only=True, eq=False)
class PoissonCohort(_Cohort):
    """Deaths in disjoint intervals are independent, however many fish remain (F6).

    `aggregation` is the ratio of variance to mean of deaths: a number, or a function of the surviving fraction.
    It fixes two moments only; where it exceeds 1 the likelihood takes the negative binomial that has them.
    """

    aggregation: float | Callable[[float], float] = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        non_negative(aggregation=self._step_aggregation)

    @property
    def _step_deaths(self) -> FloatArray:
        return np.abs(np.diff(self.survival, prepend=1))

    @property
    def _step_aggregation(self) -> FloatArray:
        ratio = self.aggregation
        if not callable(ratio):
            return np.full(self.survival.size, ratio)
        steps = zip(self.survival, self._step_deaths, strict=True)
        return np.array([integrate.quad(ratio, left, left + lost)[0] / lost if lost else 1 for left, lost in steps])

    @property
    def variance(self) -> FloatArray:
        return self.size * np.cumsum(self._step_aggregation * self._step_deaths)

    @property
    def covariance(self) -> FloatArray:
        variance = self.variance
        return np.minimum.outer(variance, variance)

    @property
    def variance_error(self) -> FloatArray:
        """Relative excess of this variance over that of independent lives; 1/S - 1 without aggregation."""
        variance, exact = self.variance, self.mean * (1 - self.survival)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(variance == exact, 0, variance / exact - 1)

    def conditional_mean(self, alive: ArrayLike, *, earlier: int, later: int) -> FloatArray:
        """The expected deaths are subtracted whatever the number alive, so the stock equation fails."""
        self._check_order(earlier, later)
        return within("alive", alive) + self.mean[later] - self.mean[earlier]

    def conditional_variance(self, alive: ArrayLike, *, earlier: int, later: int) -> FloatArray:
        self._check_order(earlier, later)
        return np.ones_like(within("alive", alive)) * (self.variance[later] - self.variance[earlier])

    def _log_steps(self, counts: FloatArray) -> FloatArray:
        excess = self._step_aggregation - 1
        require(np.all(excess > -1e-8), "the Poisson cohort has a likelihood only for an aggregation of at least 1")
        deaths, expected = -np.diff(counts), counts[:, :1] * self._step_deaths
        result = stats.poisson.logpmf(deaths, expected)
        clumped = (excess > 1e-8) & (expected > 0)
        excess = np.broadcast_to(excess, clumped.shape)[clumped]
        result[clumped] = stats.nbinom.logpmf(deaths[clumped], expected[clumped] / excess, 1 / (1 + excess))
        return result


@dataclass(frozen=True, kw_only=True, eq=False)
class LognormalCohort(_Cohort):
    """White noise of strength `noise` on a hazard that all fish share, in Ito's sense (F7).

    The likelihood rounds each step to the nearest whole number, and 0 is final.
    """

    ages: FloatArray
    noise: float

    def __post_init__(self) -> None:
        super().__post_init__()
        non_negative(noise=self.noise)
        object.__setattr__(self, "ages", series("ages", self.ages, 0))
        require(self.ages.size == self.survival.size, "ages and survival must have the same length")
        require(np.all(np.diff(self.ages) > 0), "ages must increase")

    @property
    def variance(self) -> FloatArray:
        return self.mean**2 * np.expm1(self.log_variance)

    @property
    def log_variance(self) -> FloatArray:
        return self.noise**2 * self.ages

    @property
    def median(self) -> FloatArray:
        return self.mean * np.exp(-self.log_variance / 2)

    def conditional_variance(self, alive: ArrayLike, *, earlier: int, later: int) -> FloatArray:
        mean = self.conditional_mean(alive, earlier=earlier, later=later)
        return mean**2 * np.expm1(self.log_variance[later] - self.log_variance[earlier])

    def gaussian(self) -> GaussianCohort:
        return GaussianCohort(mean=self.mean, variance=self.variance)

    def _log_steps(self, counts: FloatArray) -> FloatArray:
        expected, found = counts[:, :-1] * self._step_survival, counts[:, 1:]
        spread = np.sqrt(np.diff(self.log_variance, prepend=0))
        with np.errstate(divide="ignore", invalid="ignore"):
            low, high = (np.log(np.maximum(found + half, 0) / expected) / spread + spread / 2 for half in (-0.5, 0.5))
            # The normal distribution function keeps its digits in the left tail only, so mirror the right one.
            inner, outer = special.log_ndtr(np.minimum(high, -low)), special.log_ndtr(np.minimum(low, -high))
            random = inner + np.log(-np.expm1(outer - inner))
        certain = np.where(found == np.round(expected), 0, -np.inf)
        return np.where((expected > 0) & (spread > 0), random, certain)


class CohortFit(NamedTuple):
    """How well one law explains a set of paths. A lower `bic` is better."""

    model: str
    log_likelihood: float
    bic: float
    noise: float | None = None


def rank_cohort_models(
    paths: ArrayLike, *, ages: ArrayLike, survival: ArrayLike, noise: float | None = None
) -> list[CohortFit]:
    """The binomial, Poisson and lognormal laws, best first, by the Bayesian information criterion.

    `paths` has a row per replicate and a column per age. The first column is taken as given, so replicates may start
    from different numbers. Without `noise`, the lognormal law's is fitted and charged as one parameter.
    """
    times, alive = series("ages", ages), series("survival", survival, 0, 1)
    require(times.size == alive.size > 1, "ages and survival must have the same length, of at least 2")
    require(np.all(np.diff(times) > 0), "ages must increase")
    require(alive[0] > 0 and alive[0] == alive.max(), "survival must start above 0 and must not rise")
    counts = whole("paths", census_paths(paths, times.size))
    require(counts[:, 0].any(), "paths must start with at least one fish")
    times, alive = times[1:] - times[0], alive[1:] / alive[0]

    def score(model: str, law: _Cohort, strength: float | None = None, penalty: float = 0) -> CohortFit:
        total = float(law._log_steps(counts).sum())
        return CohortFit(model, total, float(penalty - 2 * total), strength)

    lognormal = LognormalCohort(size=1, survival=alive, ages=times, noise=noise or 0)
    if noise is None:
        lognormal = _fit_noise(lognormal, counts)
    penalty = np.log(np.count_nonzero(counts[:, :-1])) if noise is None else 0
    fits = [
        score("binomial", BinomialCohort(size=1, survival=alive)),
        score("poisson", PoissonCohort(size=1, survival=alive)),
        score("lognormal", lognormal, lognormal.noise, penalty),
    ]
    return sorted(fits, key=lambda fit: fit.bic)


def _fit_noise(law: LognormalCohort, counts: FloatArray) -> LognormalCohort:
    def with_spread(log_spread: float) -> LognormalCohort:
        return replace(law, noise=float(np.exp(log_spread) / np.sqrt(law.ages[-1])))

    def misfit(log_spread: float) -> float:
        return float(-with_spread(log_spread)._log_steps(counts).sum())

    # A step that is impossible at one noise is impossible at all.
    if np.isinf(misfit(0)):
        return law
    return with_spread(optimize.minimize_scalar(misfit, bounds=(-16, 5), method="bounded").x)
