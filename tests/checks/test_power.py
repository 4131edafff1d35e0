"""Wrong models and doctored data are rejected, and by the check that should notice."""

import pickle
import re
from dataclasses import replace

import numpy as np
import pytest
from checks.census_doctoring import check_named, paths_of, rejected, scenario, with_census, with_paths

import ibm

SURVIVAL = np.exp(-0.2 * np.arange(11))
BREEDING = scenario(size=2000, events={"spawning": {"kind": "birth", "rate": 0.35}})
CROWDED = scenario(
    size=2000,
    parameters={"crowding": 0.6},
    events={"spawning": {"kind": "birth", "rate": 1}, "fights": {"kind": "death", "pair_rate": "crowding / size"}},
    traits={"weight": {"birth": "gamma(shape=4, rate=4)"}},
    totals={"biomass": "sum(weight)"},
    histograms={"weight": {"from": 0, "to": 2, "bins": 4}},
)


@pytest.fixture(scope="module")
def cohort():
    return ibm.run(scenario(), replicates=200, seed=1)


@pytest.fixture(scope="module")
def crowded():
    return ibm.run(CROWDED, replicates=200, seed=1), ibm.predict(CROWDED)


def test_every_law_of_a_true_cohort_is_tested_and_passes(cohort):
    result = ibm.validate(cohort)
    exact = {x.name for x in result.checks if x.kind == "exact" and x.verdict == "pass"}
    assert result.verdict == "pass" and result.exit_status == 0
    assert result.cohorts.best == "binomial" and "Poisson law overstates" in result.notes[-1]
    assert exact >= {"means", "variances", "covariances", "Mahalanobis distances", "Markov property", "stock equation"}


@pytest.mark.parametrize("factor", [0.98, 1.02])
def test_a_mortality_two_percent_off(cohort, factor):
    result = ibm.validate(cohort, parameters={"mortality": 0.4 * factor}, tolerance=10)
    assert rejected(result) == {"means", "stock equation"} and result.exit_status == 1


@pytest.mark.parametrize("factor", [0, 0.5, 0.8, 1.25, 2])
def test_the_right_mean_with_the_wrong_variance(cohort, factor):
    paths = paths_of(cohort)
    found = rejected(ibm.validate(with_paths(cohort, paths.mean(0) + np.sqrt(factor) * (paths - paths.mean(0)))))
    assert "stock equation" in found and not found & {"means", "bookkeeping"}
    assert factor in (0.8, 1.25) or found >= {"variances", "limiting variances", "limiting Mahalanobis distances"}


@pytest.mark.parametrize("rearrange", [lambda x: np.random.default_rng(1).permuted(x, axis=0), lambda x: np.sort(x, 0)])
def test_the_right_variances_with_the_wrong_covariance(cohort, rearrange):
    result = ibm.validate(with_paths(cohort, rearrange(paths_of(cohort))))
    assert "limiting covariances" in rejected(result) and not rejected(result) & {"means", "bookkeeping"}
    assert not any(x.verdict == "rejected" and x.quantity == "variance" for x in result.details)


def test_a_memory_breaks_the_markov_property(cohort):
    """Each surprise has the right variance, but repeats a part of the one two censuses before."""
    shocks, paths = np.random.default_rng(1).normal(size=(200, 11)), np.full((200, 11), 10_000.0)
    for i in range(1, 11):
        shocks[:, i] = 0.6 * shocks[:, i - 2] + 0.8 * shocks[:, i] if i > 2 else shocks[:, i]
        paths[:, i] = paths[:, i - 1] * SURVIVAL[1] + shocks[:, i] * np.sqrt(1e4 * SURVIVAL[i] * (1 - SURVIVAL[1]))
    assert "Markov property" in rejected(ibm.validate(with_paths(cohort, paths)))


def test_small_counts_have_power():
    small = ibm.run(scenario(size=5, duration=1, census=0.1), replicates=200, seed=1)
    assert ibm.validate(small).passed
    assert "means" in rejected(ibm.validate(small, parameters={"mortality": 0.6}))
    assert "variances" in rejected(ibm.validate(with_paths(small, np.tile(paths_of(small).mean(0), (200, 1)))))


@pytest.mark.parametrize("model", [scenario(), BREEDING])
def test_one_replicate_gets_a_real_verdict(model):
    run = ibm.run(model.replace({"size": 100_000, "run.census": 5}), seed=1)
    assert ibm.validate(run).passed
    assert ibm.validate(run, parameters={"mortality": 0.43}).verdict == "rejected"


def test_a_limit_is_rejected_only_beyond_the_tolerance(crowded):
    run, _ = crowded
    assert ibm.validate(run, tolerance=0.01).passed
    near = ibm.predict(CROWDED, parameters={"crowding": 0.62})
    means = check_named(ibm.validate(run, prediction=near), "limiting means")
    assert means.verdict == "pass" and 0 < means.gap_low < means.gap < means.gap_high and "real" in means.reason
    assert {"limiting means", "limiting size distributions"} <= rejected(
        ibm.validate(run, prediction=near, tolerance=0.005)
    )
    assert "limiting means" in rejected(ibm.validate(run, parameters={"crowding": 0.7}))


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda x: x * 1.1, "limiting means"),
        (lambda x: x.mean(0) + 1.4 * (x - x.mean(0)), "limiting variances"),
        (lambda x: x.mean(0) + 0.7 * (x - x.mean(0)), "limiting variances"),
        (lambda x: np.random.default_rng(1).permuted(x, axis=0), "limiting covariances"),
        (lambda x: x[::-1], "limiting covariances"),
    ],
)
def test_one_doctored_column_of_interacting_fish(crowded, change, expected):
    run, prediction = crowded
    doctored = with_census(run, run.census.assign(biomass=change(paths_of(run, "biomass")).ravel()))
    check = check_named(ibm.validate(doctored, prediction=prediction), expected)
    assert (check.verdict, check.column) == ("rejected", "biomass")


@pytest.mark.parametrize("value", [np.nan, -1, 9000])
def test_one_wrong_count_breaks_the_bookkeeping(cohort, value):
    census = cohort.census.astype({"abundance": float})
    census.loc[15, "abundance"] = value
    check = check_named(ibm.validate(with_census(cohort, census)), "bookkeeping")
    assert (check.verdict, check.time, check.observed) == ("rejected", 2, 1)


def test_a_wrong_size_distribution_with_the_right_numbers():
    model = scenario(
        size=200,
        parameters={"growth": 1},
        traits={"length": {"birth": "uniform(low=0, high=2)", "drift": "growth"}},
        histograms={"length": {"from": 0, "to": 8, "bins": 8}},
    )
    run = ibm.run(model, replicates=50, seed=1)
    assert ibm.validate(run).passed
    assert rejected(ibm.validate(run, parameters={"growth": 1.05})) == {"size distributions"}


def test_a_pass_states_a_gap_that_it_would_have_found(cohort):
    result = ibm.validate(cohort)
    gap, paths = result.smallest_gap, paths_of(cohort)
    assert 0 < gap < 0.02 and not result.weak and result.to_dict()["smallest_gap"] == gap
    assert f"could have found a gap of {100 * gap:.2g}% in abundance" in result.summary
    for factor, found in ((1 + gap, True), (1 + gap / 8, False)):
        shifted = paths * np.where(np.arange(11) > 4, factor, 1)
        assert ("means" in rejected(ibm.validate(with_paths(cohort, shifted), prediction=result.prediction))) == found


def test_a_weak_pass_says_what_would_sharpen_it():
    model = scenario(size=30)
    result = ibm.validate(ibm.run(model, replicates=20, seed=1))
    assert result.passed and result.weak and result.to_dict()["weak"] and "The test is weak" in result.summary
    needed = int(re.search(r"About (\d+) replicates", result.summary)[1])
    assert ibm.validate(ibm.run(model, replicates=needed, seed=1)).smallest_gap == pytest.approx(0.1, rel=0.15)


def test_a_validation_prints_short_and_survives_pickling(cohort):
    result = replace(ibm.validate(cohort), notes=("<script>",))
    copy = pickle.loads(pickle.dumps(result))
    assert repr(copy) == repr(result) and repr(copy).startswith("PASS, with 200 replicates.")
    assert len(repr(copy).splitlines()) < 20 and "<script>" not in copy._repr_html_()
    assert copy.to_json() == result.to_json()


def test_a_year_class_in_the_wrong_bin_of_age():
    def stocked(age):
        initial = [{"count": "size", "age": 2}, {"count": "size", "age": age}]
        return scenario(
            size=100, duration=2, census=1, initial=initial, histograms={"age": {"from": 0, "to": 8, "bins": 8}}
        )

    ours, theirs = stocked(2), stocked(3)
    run = ibm.run(ours, replicates=50, seed=1)
    assert ibm.validate(run).passed
    assert rejected(ibm.validate(run, prediction=ibm.predict(theirs))) == {"size distributions"}
