"""How unusual a sample of fish or a time series is among the same measurements of simulated populations.

If the scenario is true, the real one is one more draw beside the simulated ones. All are measured alike against
the mean of them all, so the real one's rank is uniform, whatever the law and the number of replicates.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ibm.spec.system import FloatArray
from ibm.store.moments import quotient


class Rank(NamedTuple):
    as_far: int  # simulated measurements that lie at least as far from the mean as the real one
    simulated: int

    @property
    def p_value(self) -> float:
        return (self.as_far + 1) / (self.simulated + 1)


def _rank(distances: FloatArray) -> Rank:
    """The real measurement comes first. Ties, to rounding, count against calling it unusual."""
    return Rank(int((distances[1:] >= distances[0] * (1 - 1e-9)).sum()), len(distances) - 1)


def simulated_samples(counts: FloatArray, size: int, generator: np.random.Generator) -> FloatArray:
    """From each row of bin counts that holds any fish, a sample of ``size`` fish drawn with replacement."""
    alive = counts[counts.sum(axis=1) > 0]
    return generator.multinomial(size, alive / alive.sum(axis=1, keepdims=True)).astype(float) if len(alive) else alive


def rank_sample(observed: FloatArray, samples: FloatArray) -> Rank:
    """By the largest gap between cumulative shares, as in the Kolmogorov-Smirnov test."""
    shares = np.vstack([observed, samples]).cumsum(axis=1) / observed.sum()
    return _rank(np.abs(shares - shares.mean(axis=0)).max(axis=1))


def rank_series(observed: FloatArray, paths: FloatArray) -> Rank:
    """By the mean squared deviation, in standard deviations. Paths are ranked whole, so their memory is allowed for.

    Paths that are undefined at an observed time are left out: the real one was not.
    """
    pooled = np.vstack([observed, paths[np.isfinite(paths).all(axis=1)]])
    spread = pooled.std(axis=0)
    spread[spread <= 1e-9 * np.abs(pooled).max(axis=0)] = 0
    return _rank((np.nan_to_num(quotient(pooled - pooled.mean(axis=0), spread)) ** 2).mean(axis=1))
