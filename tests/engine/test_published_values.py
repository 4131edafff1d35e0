"""The benchmark workloads, the yields of rFAMS and TropFishR, and the cohort laws of Jester and Ferrandis."""

import numpy as np
import pytest
from engine.trials import (
    WORKLOADS,
    Trial,
    assert_counts,
    assert_covariance,
    assert_law,
    assert_mean,
    binomial,
    both_loops,
)
from scipy import integrate, stats

from ibm.spec.scenario import Scenario


def workload(name, replicates, changes, **options):
    return Trial(Scenario.from_file(WORKLOADS / f"{name}.toml"), replicates, changes=changes, **options)


@both_loops
def test_cohort_workload(coupled):
    trial = workload("cohort", 100, {"size": 10_000, "run.census": 5}, coupled=coupled)
    assert_mean(trial.at(5).abundance * 100, 69_810, unlike=72_000)


@both_loops
def test_renewal_workload(coupled):
    trial = workload("renewal", 200, {"size": 2000, "run.census": 10}, coupled=coupled)
    assert_mean(trial.end.abundance * 50, 20_924, unlike=22_500)
    assert_mean(trial.end.abundance - np.exp(-0.5248) * trial.at(20).abundance, 0, unlike=20)


def test_cannibal_workload():
    census = workload("cannibal", 10, {"size": 8000, "run.census": 1}).census
    assert_mean(census[census.time >= 30].groupby("replicate").abundance.mean() / 8000, 0.7684, unlike=0.8)


def test_ponds_workload_matches_the_same_ponds_under_a_bound_that_is_far_too_high():
    """Multiplying by a term that is 1, but whose bounds are loose, changes every proposal and not the law."""
    loose = "4 / size * (0.05 <= length / other.length <= 0.4) * (1 + (length - length * (1 + 1e-12)) / 300)"
    plain, padded = (
        workload("ponds", 600, {"run.duration": 10, "run.census": 10} | changes, seed=len(changes)).end
        for changes in ({}, {"events.cannibalism.pair_rate": loose})
    )
    for column in ("abundance", "cannibalism", "trawl_kept"):
        assert_mean(plain[column] - padded[column], 0)


@both_loops
def test_larvae_workload(coupled):
    """Mass^(1/4) grows linearly, so survival to maturity is a power of the masses; adults then die at a fixed rate."""
    start, end = 0.001**0.25, 100**0.25
    maturity, survival, hazard = (end - start) / 1.25, (start / end) ** 2.4, 3 / end
    trial = workload("larvae", 24, {"size": 50, "run.duration": 4, "run.census": 4}, coupled=coupled)
    later = 4 - maturity
    recruited = integrate.quad(lambda t: 950 * survival * t * np.exp(-hazard * t), 0, later)[0]
    expected = 950 * 50 * (-np.expm1(-4 * hazard) / hazard + recruited)
    assert_mean(trial.end.spawning, expected, unlike=1.25 * expected)


RFAMS = """
run = { duration = 15, census = 15 }
parameters = { smallest = 254, below = 0.3, within = 0.3, above = 0.3 }
traits.length = { birth = "592 * (1 - exp(-0.2 * 0.3))", drift = "0.2 * (592 - length)" }
traits.weight = { formula = "10**-5.528 * length**3.273" }
initial = [{ count = 100 }]
events.natural = { kind = "death", rate = "-log(1 - 0.3)" }
gears.rod.effort = "-log(1 - where(length < 250, below, where(length < 325, within, above)))"
gears.rod.keep = "length >= smallest"
"""


@both_loops
@pytest.mark.parametrize(
    ("smallest", "grams", "kept"),
    [(254, 11774.49, 20.4786), (305, 12149.18, 15.2958), (356, 11617.57, 10.7878), (406, 10047.23, 7.0510)],
)
def test_rfams_minimum_lengths(coupled, smallest, grams, kept):
    end = Trial(RFAMS, 4000, coupled=coupled, changes={"smallest": smallest}).end
    assert_mean(end.rod_yield, grams, unlike=1.05 * grams)
    assert_mean(end.rod_kept, kept)


@both_loops
def test_rfams_slot(coupled):
    changes = {"smallest": 200, "below": 0.25, "within": 0.6, "above": 0.15}
    assert_mean(Trial(RFAMS, 4000, coupled=coupled, changes=changes).end.rod_yield, 9587.85, unlike=9900)


@both_loops
@pytest.mark.parametrize(("fishing", "grams"), [(0.5, 5.7861543), (1, 7.3193356), (2, 7.9145515), (3, 7.8824941)])
def test_tropfishr_yield_per_recruit(coupled, fishing, grams):
    text = """
    run = { duration = 25, census = 25 }
    parameters.fishing = 1
    traits.weight.birth = "286 * (1 - exp(-0.37 * 0.2))**3"
    traits.weight.drift = "von_bertalanffy_weight(weight, winf=286, k=0.37)"
    initial = [{ count = 5000, age = 0.4 }]
    events.natural = { kind = "death", rate = 1.1 }
    gears.trawl = { effort = "fishing", selectivity = "age >= 1" }
    """
    end = Trial(text, 100, coupled=coupled, changes={"fishing": fishing}).end
    assert_mean(end.trawl_yield / 5000, grams, unlike=1.035 * grams)


@both_loops
def test_fishing_selects_against_catchability(coupled):
    """Jester's gamma law: the survivors' catchability keeps its shape, and its rate grows by the effort spent."""
    text = """
    run = { duration = 4, census = 4 }
    traits.boldness.birth = "gamma(shape=2, rate=10)"
    initial = [{ count = 500 }]
    events.natural = { kind = "death", rate = 0.1 }
    gears.rod = { effort = 2, catchability = "boldness" }
    """
    trial = Trial(text, 200, coupled=coupled, record=["fish"])
    survival = np.exp(-0.4) * (10 / 18) ** 2
    assert_mean(trial.end.abundance, 500 * survival, unlike=515 * survival + 5)
    survivors = trial.fish.boldness[trial.fish.time == 4]
    assert_law(survivors, stats.gamma(2, scale=1 / 18).cdf, unlike=stats.gamma(2, scale=1 / 17).cdf)


@both_loops
def test_ferrandis_cohort_catch_and_lifetimes(coupled):
    text = """
    run = { duration = 60, census = [0.5, 2, 3] }
    initial = [{ count = 10 }]
    events.natural = { kind = "death", rate = "weibull(age, coefficient=0.4, shape=0.7)" }
    gears.trawl = { effort = "weibull(age, coefficient=0.6, shape=0.7)", selectivity = "age >= 1" }
    """

    def survival(age, shape=0.7):
        return np.exp(-0.4 * age**shape - 0.6 * np.maximum(age**shape - 1, 0))

    trial = Trial(text, 30_000, coupled=coupled, record=["events"])
    early, middle, late = map(trial.at, (0.5, 2, 3))
    assert_counts(middle.abundance, binomial(10, survival(2)), unlike=binomial(10, 1.03 * survival(2)))
    assert_covariance(early.abundance, middle.abundance, 10 * (1 - survival(0.5)) * survival(2), unlike=0.7)
    first, second = 0.6 * (survival(1) - survival(2)), 0.6 * (survival(2) - survival(3))
    assert_counts(middle.trawl_kept, binomial(10, first), unlike=binomial(10, 1.05 * first))
    assert_covariance(middle.trawl_kept, middle.abundance, -10 * first * survival(2))
    assert_covariance(middle.trawl_kept, late.trawl_kept - middle.trawl_kept, -10 * first * second, unlike=0)
    assert_law(trial.events.age, lambda age: 1 - survival(age), unlike=lambda age: 1 - survival(age, 0.72))
