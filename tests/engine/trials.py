"""Run a scenario on either loop, and judge a sample by its standard error."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from ibm.model.block import Watch, simulate_block
from ibm.spec.scenario import Scenario

WORKLOADS = Path(__file__).parents[2] / "benchmarks" / "workloads"
SIGMAS = 4
LEAST_P = 2 * stats.norm.sf(SIGMAS)

both_loops = pytest.mark.parametrize("coupled", [False, True], ids=["independent", "coupled"])


def scenario(text, **parameters):
    return Scenario.from_toml("format = 1\n" + text, name="pond.toml").replace(parameters)


class Trial:
    """The tables of some replicates. ``coupled`` forces the coupled loop, by watching for a level that never comes."""

    def __init__(self, source, replicates=1, *, coupled=False, seed=1, changes=None, may_fail=False, **options):
        source = (scenario(source) if isinstance(source, str) else source).replace(changes or {})
        if coupled:
            options["watch"] = Watch([-1])
        self.result = simulate_block(source, seed, range(replicates), **options)
        assert may_fail or self.result.fault is None, self.result.fault
        for name, table in self.result.tables.items():
            setattr(self, name, table.to_pandas())

    def at(self, time):
        rows = self.census[self.census.time == time]
        assert len(rows) == self.result.finished
        return rows.reset_index(drop=True)

    @property
    def end(self):
        return self.at(self.census.time.max())


def z_score(sample, expected):
    sample = np.asarray(sample, dtype=float)
    return (sample.mean() - expected) / (sample.std(ddof=1) / np.sqrt(len(sample)))


def assert_mean(sample, expected, *, unlike=None):
    """``unlike`` is the mean under a slightly wrong model, which the sample must be large enough to reject."""
    z = z_score(sample, expected)
    assert abs(z) < SIGMAS, f"mean {np.mean(sample):.6g}, expected {expected:.6g}: {z:.1f} standard errors"
    assert unlike is None or abs(z_score(sample, unlike)) > SIGMAS, f"cannot tell {expected:.6g} from {unlike:.6g}"


def assert_covariance(first, second, expected, *, unlike=None):
    first, second = np.asarray(first, dtype=float), np.asarray(second, dtype=float)
    products = (first - first.mean()) * (second - second.mean()) * len(first) / (len(first) - 1)
    assert_mean(products, expected, unlike=unlike)


def fit_of_counts(sample, probabilities):
    """The chi-squared p-value of whole numbers against the chances of 0, 1, 2 ... Rare values are pooled."""
    sample, chances = np.asarray(sample, dtype=np.int64), np.asarray(probabilities, dtype=float)
    seen = np.bincount(np.minimum(sample, len(chances)), minlength=len(chances) + 1)
    expected = len(sample) * np.r_[chances, max(1 - chances.sum(), 0)]
    if seen[expected < 1e-7].any():
        return 0.0
    common = expected >= 10
    common[np.flatnonzero(common)[np.argmin(expected[common])]] = expected[~common].sum() >= 10
    seen, expected = (np.r_[x[common], x[~common].sum()] for x in (seen, expected))
    return stats.chi2.sf(((seen - expected) ** 2 / expected).sum(), max(len(seen) - 1, 1))


def assert_counts(sample, probabilities, *, unlike=None):
    p = fit_of_counts(sample, probabilities)
    assert p > LEAST_P, (
        f"p = {p:.2g}; mean {np.mean(sample):.5g}, expected {np.arange(len(probabilities)) @ probabilities}"
    )
    assert unlike is None or fit_of_counts(sample, unlike) < LEAST_P


def assert_law(sample, cdf, *, unlike=None):
    p = stats.ks_1samp(sample, cdf, method="asymp").pvalue
    assert p > LEAST_P, f"p = {p:.2g}"
    assert unlike is None or stats.ks_1samp(sample, unlike, method="asymp").pvalue < LEAST_P


def binomial(n, p):
    return stats.binom.pmf(np.arange(n + 1), n, p)


def poisson(mean):
    return stats.poisson.pmf(np.arange(int(mean + 10 * np.sqrt(mean) + 20)), mean)
