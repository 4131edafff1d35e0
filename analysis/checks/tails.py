"""Chances of large deviations. Each is exact or an upper bound, at any number of replicates."""

import numpy as np
from scipy import special, stats

from ibm.spec.system import FloatArray

TINY = 1e-300
MIXTURE = 0.04  # the share of the variance that tunes the bound on means for about five standard errors


def mean_bound(excess: FloatArray, variance: FloatArray, squares: FloatArray, replicates: int) -> FloatArray:
    """Two-sided, for any distribution with at most this variance.

    ``excess`` is the distance of the sample mean from the true one, and ``squares`` the sum of squares about the
    sample mean. For a centred X, exp(aX - a²(X² + 2 Var X)/6) has a mean of at most 1 (Delyon 2009); the product over
    replicates is averaged over a normal law for a. Chebyshev's bound takes over where a few replicates lie far out.
    """
    total, known = replicates * excess, replicates * variance + TINY
    spread = (squares + replicates * excess**2 + 2 * known) / 3 + MIXTURE * known
    mixture = np.exp(0.5 * (np.log(spread) - np.log(MIXTURE * known)) - total**2 / (2 * spread))
    return np.where(excess > 0, 2 * np.minimum(mixture, known / (total**2 + TINY)), 2.0)


def count_bound(found: FloatArray, least: FloatArray, most: FloatArray, trials: float) -> FloatArray:
    """Two-sided, for a sum of independent trials whose mean lies from ``least`` to ``most``.

    Trials with equal chances have the heaviest tails from one count beyond the mean (Hoeffding 1956), so the binomial
    law is exact for them and safe for all others. With no limit on the trials it becomes the Poisson law.
    """
    found, least, most = np.round(found), np.clip(least, 0, trials), np.clip(most, 0, trials)
    if np.isinf(trials):
        above, below = stats.poisson.sf(found - 1, most), stats.poisson.cdf(found, least)
    else:
        chances = (x / max(trials, 1) for x in (most, least))
        above, below = stats.binom.sf(found - 1, trials, next(chances)), stats.binom.cdf(found, trials, next(chances))
    above = np.where(found >= most + 1, above, most / np.maximum(found, TINY))
    with np.errstate(over="ignore"):
        below = np.where(found <= least - 1, below, np.where(found < least, trials - least, 1.0))
    return 2 * np.minimum(np.where(found > most, above, 1.0), np.minimum(below, 1.0))


def bennett_bound(excess: FloatArray, variance: FloatArray) -> FloatArray:
    """Two-sided, for a sum with this variance of independent terms that stay within 1 of their means (Bennett 1962)."""
    variance = variance + 1e-12
    return 2 * np.exp(excess - (variance + excess) * np.log1p(excess / variance))


def shortfall_bound(ratio: FloatArray, relative_variance: FloatArray, replicates: int) -> FloatArray:
    """That a mean of values which cannot be negative is at most ``ratio`` times its expectation (Hoeffding 1963)."""
    found, expected = (x / (1 + relative_variance) for x in (np.clip(ratio, 0, 1), 1.0))
    return np.exp(-replicates * (special.rel_entr(found, expected) + special.rel_entr(1 - found, 1 - expected)))


class Bets:
    """That values which cannot be negative run so far above a mean of 1, whatever their distribution.

    Staking a fixed share on each value is a fair game at best, so a gain of 1/p has a chance of at most p.
    """

    def __init__(self, replicates: int, cells: int) -> None:
        self.stakes = np.geomspace(min(0.1, 2 / np.sqrt(replicates)), 0.9, 5)
        self.log_gains = np.zeros((len(self.stakes), cells))

    def add(self, values: FloatArray) -> None:
        self.log_gains += [np.log1p(stake * (values - 1)).sum(axis=0) for stake in self.stakes]

    @property
    def bound(self) -> FloatArray:
        return np.exp(np.minimum(np.log(len(self.stakes)) - special.logsumexp(self.log_gains, axis=0), 1))
