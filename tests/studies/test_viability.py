"""Extinction, survivors and the split of variance against exact laws."""

import numpy as np
import pytest
from ibm.analysis.studies.intervals import quantile_of, wilson
from ibm.analysis.theory import LinearBirthDeath
from known_populations import BIRTH_DEATH, LOGISTIC, logistic_chances, within
from scipy import integrate, optimize, stats

import ibm

LAW = LinearBirthDeath(birth=0.8, death=1, start=5)


@pytest.fixture(scope="module")
def linear():
    return ibm.viability(BIRTH_DEATH, replicates=20_000, vary={"start": [5, 10, 15, 25, 35]})


@pytest.fixture(scope="module")
def logistic():
    return ibm.viability(LOGISTIC, replicates=20_000, threshold=2)


def test_extinction_follows_the_linear_formula(linear):
    assert within(linear.risk, "risk", LAW.extinction_probability(linear.risk["time"])).all()
    wrong = LinearBirthDeath(birth=0.8, death=1.05, start=5)
    assert not within(linear.risk, "risk", wrong.extinction_probability(linear.risk["time"])).all()


def test_crossing_times_are_exact_and_censored_at_the_end(linear):
    censored, times = linear.crossings["censored"], linear.crossings["time"]
    assert (times[censored] == 4).all()
    assert censored.mean() == pytest.approx(1 - linear.risk["risk"].iloc[-1])
    fit = stats.kstest(times[~censored], lambda x: LAW.extinction_probability(x) / LAW.extinction_probability(4))
    assert fit.pvalue > 1e-3


def test_time_to_extinction_allows_for_censoring(linear):
    table = linear.persistence.set_index("statistic")
    quartile = optimize.brentq(lambda time: LAW.extinction_probability(time) - 0.25, 0, 4)
    assert within(table.loc["25% quantile"], "time", quartile)
    assert within(table.loc["restricted mean"], "time", 4 - integrate.quad(LAW.extinction_probability, 0, 4)[0])
    assert table.loc["median", ["time", "time_high"]].isna().all()
    assert table.loc["median", "time_low"] == 4


def test_the_smallest_viable_size_is_bracketed(linear):
    assert within(linear.sizes, "risk", LAW.extinction_probability(4) ** (linear.sizes["value"] / 5)).all()
    assert 15 < np.log(0.05) / np.log(LAW.extinction_probability(4)) * 5 < 25
    assert linear.smallest[["value", "value_low", "value_high"]].iloc[0].tolist() == [25, 15, 25]
    assert linear.sizes["viable"].tolist() == ["no", "no", "no", "yes", "yes"]


def test_no_viable_size_is_claimed_when_none_is():
    study = ibm.viability(BIRTH_DEATH, vary={"start": [1, 2]})
    assert study.smallest[["value", "value_high"]].isna().all(axis=None)
    assert "does not keep" in study.findings[-1]


@pytest.mark.parametrize("threshold", [0, 2])
def test_extinction_follows_the_master_equation(logistic, threshold):
    table = logistic.risk[logistic.risk["threshold"] == threshold]
    assert within(table, "risk", logistic_chances(table["time"], 6, threshold)[:, threshold]).all()
    assert within(table, "below", logistic_chances(table["time"], 6)[:, : threshold + 1].sum(axis=1)).all()


def test_a_dip_between_censuses_counts(logistic):
    sparse = ibm.viability(LOGISTIC, replicates=500, threshold=2, parameters={"run.census": 5})
    assert sparse.crossings.equals(logistic.crossings.query("replicate < 500").reset_index(drop=True))
    last = sparse.risk.query("threshold == 2").iloc[-1]
    assert last["risk_low"] > last["below_high"]


def test_survivors_follow_the_conditioned_master_equation(logistic):
    chances = logistic_chances(logistic.survivors["time"], 6, 2)
    chances[:, :3] = 0
    chances /= chances.sum(axis=1, keepdims=True)
    assert within(logistic.survivors, "mean", chances @ np.arange(chances.shape[1])).all()
    assert within(logistic.distribution, "share", chances[-1, logistic.distribution["abundance"]]).all()


def test_without_shared_chance_all_variance_is_demographic(linear):
    table = linear.variance.query("outcome == 'abundance'")
    assert within(table, "demographic", LAW.variance(table["time"])).all()
    assert (table["environmental_high"] == 0).all()


WINTER = {
    "run": {"duration": 1, "census": 1, "seed": 1},
    "parameters": {"chance": 0.5},
    "environment": {"survival": {"start": "chance"}},
    "initial": [{"count": 6}],
    "events": {"winter": {"kind": "death", "at": 0.5, "probability": "1 - survival"}},
}
DRAW = "beta(a=2, b=3)"
AUTUMN = {"kind": "update", "at": 0.25, "set": {"survival": DRAW}}


@pytest.mark.parametrize("change", [{"chance": DRAW}, {"environment.survival.start": DRAW}, {"events.autumn": AUTUMN}])
def test_variance_splits_as_in_the_beta_binomial(change):
    table, survival = ibm.viability(WINTER, parameters=change, replicates=20_000).variance, stats.beta(2, 3)
    abundance, crossed = table.iloc[-2], table.iloc[-1]
    assert within(abundance, "environmental", 36 * survival.var())
    assert within(abundance, "demographic", 6 * survival.expect(lambda s: s * (1 - s)))
    assert within(abundance, "environmental_share", 6 / 11)
    assert not within(abundance, "environmental_share", 0.6)
    first, second = (survival.expect(lambda s, power=power: (1 - s) ** power) for power in (6, 12))
    assert within(crossed, "environmental", second - first**2)
    assert within(crossed, "demographic", first - second)


def test_a_pond_that_starts_empty_and_is_refilled_says_so():
    study = ibm.viability(
        BIRTH_DEATH, parameters={"start": 0, "birth": 0, "events.strays": {"kind": "arrival", "rate": 1}}
    )
    assert (study.risk["risk"] == 1).all()
    assert within(study.risk, "below", np.exp(np.expm1(-study.risk["time"]))).all()
    assert "fallen at time 0" in study.notes[0]
    assert "can refill" in study.notes[1]


def test_a_population_that_never_falls_has_an_upper_limit():
    study = ibm.viability(BIRTH_DEATH, parameters={"birth": 0, "death": 0}, replicates=100)
    assert study.risk.iloc[-1][["risk", "risk_low"]].tolist() == [0, 0]
    assert study.risk["risk_high"].iloc[-1] == pytest.approx(0.03699, abs=1e-5)
    assert study.persistence.iloc[-1]["time_low"] < 4
    assert "--rare" in study.notes[0]


@pytest.mark.parametrize("hits", [0, 3, 20])
def test_wilson_interval_agrees_with_scipy(hits):
    assert wilson(hits, 20)[1:] == pytest.approx(stats.binomtest(hits, 20).proportion_ci(method="wilson"))


def test_quantile_interval_agrees_with_scipy():
    values = np.random.default_rng(1).exponential(size=200)
    assert quantile_of(values, 0.25)[1:] == pytest.approx(stats.quantile_test(values, p=0.25).confidence_interval())


def test_events_of_one_instant_are_judged_together():
    events = {
        "winter": {"kind": "death", "at": 1},
        "stocking": {"kind": "arrival", "at": [0, 1], "count": 3},
        "old_age": {"kind": "death", "when": "age > 50"},
    }
    assert not ibm.viability({"run": {"duration": 2}, "events": events}, replicates=10).risk["risk"].any()


def _entering(**entry):
    return {"run": {"duration": 1, "census": 1, "seed": 1}, "events": {"recruits": {"kind": "arrival"} | entry}}


YEAR_EFFECT = "poisson(mean=20 * lognormal(median=exp(-0.02), sigma=0.2))"


@pytest.mark.parametrize(
    ("scenario", "environmental", "demographic"),
    [
        (_entering(at=0.5, count=YEAR_EFFECT), 400 * np.expm1(0.04), 20),
        (_entering(when="time >= 0.5", count="negative_binomial(mean=20, size=10)"), 40, 20),
        (_entering(at=0.5, probability=0.5, count="poisson(mean=10)"), 25, 5),
        (_entering(at=0.5, count=0) | {"initial": [{"count": YEAR_EFFECT}]}, 400 * np.expm1(0.04), 20),
    ],
)
def test_a_draw_that_a_year_class_shares_is_environmental(scenario, environmental, demographic):
    abundance = ibm.viability(scenario, replicates=8000, workers=1).variance.iloc[-2]
    assert within(abundance, "environmental", environmental)
    assert within(abundance, "demographic", demographic)
    assert not within(abundance, "demographic", demographic + environmental)
