"""Each bound is compared with the chances of laws that are hard for it."""

import numpy as np
import pytest
from ibm.analysis.checks.tails import Bets, bennett_bound, count_bound, mean_bound, shortfall_bound
from scipy import stats

LEVELS = (0.1, 0.01, 1e-4)


def assert_valid(p, chances):
    for level in LEVELS:
        assert chances[p <= level].sum() <= level * (1 + 1e-9)


@pytest.mark.parametrize("replicates", [1, 3, 20, 500])
@pytest.mark.parametrize("chance", [1e-5, 0.003, 0.1, 0.5, 0.999])
def test_bounds_hold_for_two_point_laws(replicates, chance):
    hits = np.arange(replicates + 1)
    chances, share, variance = stats.binom.pmf(hits, replicates, chance), hits / replicates, chance * (1 - chance)
    assert_valid(mean_bound(np.abs(share - chance), variance, hits * (1 - share), replicates), chances)
    assert_valid(bennett_bound(np.abs(hits - replicates * chance), replicates * variance), chances)
    assert_valid(shortfall_bound(share / chance, (1 - chance) / chance, replicates), chances)
    bets = Bets(replicates, len(hits))
    bets.add((np.arange(replicates)[:, None] < hits) / chance)
    assert_valid(bets.bound, chances)


@pytest.mark.parametrize("each", [[0.3] * 12, [1e-4] * 3, [0.9999] * 5, [1, 1, 0.004], [0.01, 0.5, 0.99] * 6, [0, 1]])
def test_the_count_bound_holds_for_unequal_trials(each):
    chances = np.ones(1)
    for chance in each:
        chances = np.convolve(chances, [1 - chance, chance])
    for trials in (len(each), np.inf):
        assert_valid(count_bound(np.arange(len(chances)), sum(each), sum(each), trials), chances)


def test_the_count_bound_is_the_binomial_test_and_widens_with_the_error():
    assert count_bound(2, 10, 10, 20) == pytest.approx(2 * 211 / 2**20)
    assert count_bound(2, 8, 12, 20) == pytest.approx(2 * stats.binom.cdf(2, 20, 0.4))
    assert count_bound(21, 10, 10, 20) == 0


def test_the_bounds_have_power():
    assert mean_bound(5.5 / np.sqrt(200), 1.0, 200.0, 200) < 1e-4
    bets = Bets(200, 1)
    bets.add(2 * stats.chi2.ppf((np.arange(200)[:, None] + 0.5) / 200, 1))
    assert bets.bound < 1e-5
