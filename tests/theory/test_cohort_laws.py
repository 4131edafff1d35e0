"""The cohort laws against enumeration, dense linear algebra and direct sampling."""

import itertools

import numpy as np
import pytest
from ibm.analysis import theory
from numpy.testing import assert_allclose
from scipy import stats

AGES = np.array([0.5, 1.0, 2.5])
SURVIVAL = np.exp(-0.5 * AGES)


def enumerated(law, top):
    paths = np.array(list(itertools.product(range(top + 1), repeat=law.survival.size)))
    return paths, np.exp(law.log_likelihood(paths))


@pytest.mark.parametrize(
    "law",
    [
        theory.BinomialCohort(size=12, survival=SURVIVAL),
        theory.BinomialCohort(size=5, survival=[1, 0.5, 0.5, 0, 0]),
        theory.PoissonCohort(size=150, survival=[0.95, 0.9]),
        theory.PoissonCohort(size=150, survival=[0.95, 0.9], aggregation=lambda alive: 1 + alive),
    ],
)
def test_the_likelihood_has_the_stated_moments(law):
    paths, chance = enumerated(law, law.size)
    assert chance.sum() == pytest.approx(1)
    assert_allclose(chance @ paths, law.mean, atol=1e-9)
    assert_allclose(np.cov(paths.T, aweights=chance, ddof=0), law.covariance, atol=1e-8)

    alive = round(law.mean[0]) - (law.survival[0] < 1)
    given = paths[:, 0] == alive
    mean = np.average(paths[given, 1], weights=chance[given])
    variance = np.average((paths[given, 1] - mean) ** 2, weights=chance[given])
    assert law.conditional_mean(alive, earlier=0, later=1) == pytest.approx(mean)
    assert law.conditional_variance(alive, earlier=0, later=1) == pytest.approx(variance)


def test_the_lognormal_likelihood_is_a_probability_of_whole_numbers():
    law = theory.LognormalCohort(size=60, survival=[0.8, 0.5], ages=[1, 2], noise=0.2)
    paths, chance = enumerated(law, 250)
    assert chance.sum() == pytest.approx(1)
    assert_allclose(chance @ paths, law.mean, rtol=1e-7)
    # Rounding adds a variance of 1/12 at each step.
    assert_allclose(np.cov(paths.T, aweights=chance, ddof=0), law.covariance, atol=0.13)
    step = stats.lognorm(0.2, scale=48 * 0.625 * np.exp(-0.02))
    assert law.conditional_variance(48, earlier=0, later=1) == pytest.approx(step.var())
    assert law.median[0] == pytest.approx(48 * np.exp(-0.02))


def test_the_lognormal_likelihood_at_age_zero_extinction_and_far_tails():
    law = theory.LognormalCohort(size=2, survival=[1, 0.3, 0.1], ages=[0, 1, 2], noise=0.5)
    assert enumerated(law, 25)[1].sum() == pytest.approx(1)
    assert np.isneginf(law.log_likelihood([[3, 1, 0], [2, 0, 1]])).all()
    narrow = theory.LognormalCohort(size=10**6, survival=[0.5], ages=[1], noise=0.01)
    counts = np.array([[200_000], [900_000]])
    density = stats.lognorm(0.01, scale=narrow.median).logpdf(counts[:, 0])
    assert_allclose(narrow.log_likelihood(counts), density, rtol=1e-7)


def test_the_poisson_variance_is_too_large_by_the_odds_of_death():
    survival = np.append(1, SURVIVAL)
    assert_allclose(theory.PoissonCohort(size=9, survival=survival).variance_error, 1 / survival - 1)


@pytest.mark.parametrize(
    "law",
    [
        theory.BinomialCohort(size=40, survival=SURVIVAL),
        theory.BinomialCohort(size=40, survival=[0.4]),
        theory.LognormalCohort(size=40, survival=SURVIVAL, ages=AGES, noise=0.3),
    ],
)
def test_the_gaussian_form_matches_dense_algebra(law):
    gaussian = law.gaussian()
    paths = np.random.default_rng(1).uniform(5, 40, (6, law.survival.size))
    assert_allclose(gaussian.covariance, law.covariance)
    assert_allclose(gaussian.precision, np.linalg.inv(law.covariance), atol=1e-12)
    assert gaussian.determinant == pytest.approx(np.linalg.det(law.covariance))
    assert_allclose(gaussian.log_likelihood(paths), stats.multivariate_normal(law.mean, law.covariance).logpdf(paths))


def sampled(model, size, ages, rng):
    start = size + rng.integers(2, size=(200, 1))
    if model == "binomial":
        lives = [rng.exponential(2, count) for count in start[:, 0]]
        return np.array([(life[:, None] > ages).sum(axis=0) for life in lives])
    if model == "poisson":
        return start - rng.poisson(-start * np.diff(np.exp(-0.5 * ages), prepend=1)).cumsum(axis=1)
    steps = np.diff(ages, prepend=0)
    return np.round(start * np.exp(rng.normal(-0.52 * steps, 0.2 * np.sqrt(steps), (200, ages.size)).cumsum(axis=1)))


@pytest.mark.parametrize(
    ("model", "size"), [("binomial", 5), ("binomial", 10_000), ("poisson", 1000), ("lognormal", 1000)]
)
def test_ranking_finds_the_law_that_made_the_paths(model, size):
    ages = np.linspace(0, 3, 7)
    paths = sampled(model, size, ages, np.random.default_rng(2))
    best = theory.rank_cohort_models(paths, ages=ages + 4, survival=0.3 * np.exp(-0.5 * ages))[0]
    assert best.model == model
    if model == "lognormal":
        assert best.noise == pytest.approx(0.2, rel=4 / np.sqrt(2 * 1200))


def test_ranking_reports_each_laws_own_likelihood():
    paths = np.array([[12, 9, 7, 3], [12, 10, 5, 4]])
    fits = theory.rank_cohort_models(paths, ages=[0, *AGES], survival=[1, *SURVIVAL], noise=0.3)
    laws = {
        "binomial": theory.BinomialCohort(size=12, survival=SURVIVAL),
        "poisson": theory.PoissonCohort(size=12, survival=SURVIVAL),
        "lognormal": theory.LognormalCohort(size=12, survival=SURVIVAL, ages=AGES, noise=0.3),
    }
    for fit in fits:
        assert -fit.bic / 2 == fit.log_likelihood == pytest.approx(laws[fit.model].log_likelihood(paths[:, 1:]).sum())


def test_no_law_revives_an_extinct_cohort():
    fits = theory.rank_cohort_models([[4, 0, 2]], ages=[0, 1, 2], survival=[1, 0.5, 0.2])
    assert [fit.log_likelihood for fit in fits] == [-np.inf] * 3


def test_the_catch_law_is_multinomial():
    law = theory.CatchLaw(size=9, caught=[0.1, 0.25], survival=0.4)
    reference = stats.multinomial(9, [0.1, 0.25, 0.25, 0.4])
    assert_allclose(law.covariance, reference.cov())
    assert_allclose(law.log_likelihood([[1, 2, 3, 3], [1, 1, 1, 1]]), [reference.logpmf([1, 2, 3, 3]), -np.inf])
    assert_allclose(theory.CatchLaw.constant_rates(size=9, fishing=0, natural=0, duration=1).mean, [0, 0, 9])
