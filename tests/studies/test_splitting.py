"""Multilevel splitting against chances that are known exactly."""

import math

import numpy as np
import pandas as pd
import pytest
from ibm.analysis.studies.viability.splitting import REPEATS
from ibm.analysis.theory import LinearBirthDeath
from known_populations import BIRTH_DEATH, LOGISTIC, logistic_chances, within
from scipy import integrate, stats

import ibm

SHORT_OF_TIME = {"start": 20, "birth": 0, "death": math.log(2) / 4}  # one in 2**20
GROWING = {"start": 13, "birth": 0.4, "death": 0.2}


def rare(scenario, parameters, **options):
    return ibm.viability(scenario, parameters=parameters, rare=True, replicates=200, **options)


def assert_measured(study, truth):
    row = study.rare.iloc[0]
    assert row["risk"] == pytest.approx(truth, rel=0.25)
    assert within(row, "risk", truth)
    assert row["events"] < row["plain_events"] / 100


@pytest.mark.parametrize("parameters", [SHORT_OF_TIME, pytest.param(GROWING, marks=pytest.mark.slow)])
def test_one_in_a_million_for_a_hundredth_of_the_events(parameters):
    truth = LinearBirthDeath(**parameters).extinction_probability(4)
    assert 5e-7 < truth < 2e-6
    assert_measured(rare(BIRTH_DEATH, parameters), truth)


@pytest.mark.slow
def test_logistic_extinction_and_every_level_on_the_way():
    study = rare(LOGISTIC, {"size": 45})
    assert_measured(study, logistic_chances(5, 45)[0])
    # Each error is estimated from the repeats, so the chance of four normal errors is a quantile of Student's law.
    student = stats.t(REPEATS - 1)
    errors = 1.96 * student.isf(stats.norm.sf(4)) / student.isf(0.025)
    truths = [logistic_chances(5, 45, x)[x] for x in study.levels["level"]]
    assert within(study.levels, "risk", truths, errors).all()


@pytest.mark.slow
def test_the_first_levels_have_no_bias_of_two_percent():
    risks = [rare(LOGISTIC, {"size": 45}, threshold=25, seed=seed).rare["risk"].item() for seed in range(25)]
    ratios = np.array(risks) / logistic_chances(5, 45, 25)[25]
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.02


@pytest.mark.parametrize(
    ("deaths", "each"),
    [
        ({"kind": "death", "every": 0.25, "probability": 0.05}, 1 - 0.95**16),  # several levels at one instant
        ({"kind": "death", "rate": "0.8 * (time > 3)"}, -math.expm1(-0.8)),  # the guide's assumption fails
        pytest.param({"kind": "death", "rate": "0.2 / sqrt(age)"}, -math.expm1(-0.8), marks=pytest.mark.slow),
    ],
)
def test_other_kinds_of_death(deaths, each):
    study = rare(BIRTH_DEATH, {"start": 20, "birth": 0, "events.deaths": deaths}, threshold=1, paths=5000)
    assert within(study.rare.iloc[0], "risk", stats.binom.cdf(1, 20, 1 - each))
    assert study.rare["relative_error"].item() < 0.2


@pytest.mark.slow
def test_clones_keep_their_parent_s_random_parameters():
    study = rare(BIRTH_DEATH, SHORT_OF_TIME | {"death": "uniform(low=0.1, high=0.2)"})
    assert_measured(study, integrate.quad(lambda death: 10 * (-math.expm1(-4 * death)) ** 20, 0.1, 0.2)[0])


def test_a_level_that_cannot_be_passed_gives_a_limit_and_no_estimate():
    study = rare(BIRTH_DEATH, {"birth": 0, "events.deaths.rate": "0.1 * (abundance > 3)"}, paths=2000)
    row = study.rare.iloc[0]
    assert math.isnan(row["risk"])
    assert row["risk_low"] == 0 < row["risk_high"] < 1
    assert "no path below 3 fish" in study.notes[0]


@pytest.mark.parametrize(("parameters", "most"), [({"start": 0}, 1), ({"birth": 0, "death": 0}, 1e-3)])
def test_certain_and_impossible_extinction(parameters, most, tmp_path):
    row = rare(BIRTH_DEATH, parameters, paths=200, out=tmp_path).rare.iloc[0]
    assert row["risk"] == pytest.approx(1) if most == 1 else math.isnan(row["risk"])
    assert row["risk_high"] <= most


@pytest.mark.slow
def test_intervals_cover_at_their_stated_rate():
    truth, runs = 2.0**-20, 60
    table = pd.concat(rare(BIRTH_DEATH, SHORT_OF_TIME, seed=seed, paths=2000).rare for seed in range(runs))
    covered = int(((table["risk_low"] <= truth) & (truth <= table["risk_high"])).sum())
    ratios = table["risk"] / truth
    print(f"covered {covered} of {runs}; mean ratio {ratios.mean():.3f} ± {ratios.sem():.3f}")
    assert stats.binomtest(covered, runs, 0.95).pvalue > 0.005
    assert abs(ratios.mean() - 1) < 4 * ratios.sem()
    assert np.sqrt((table["relative_error"] ** 2).mean()) == pytest.approx(ratios.std(), rel=0.35)
