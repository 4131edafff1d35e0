"""True models are rejected no more often than 1% allows, however awkward their distributions."""

from pathlib import Path

import numpy as np
import pytest
from checks.census_doctoring import scenario
from ibm.analysis import aggregate
from scipy import stats

import ibm

WORKLOADS = Path(__file__).parents[2] / "benchmarks" / "workloads"
BROODS = {"spawning": {"kind": "birth", "rate": 0.02, "count": "poisson(mean=20)"}}
HEAVY = {
    "traits": {"weight": {"birth": "lognormal(median=1, sigma=2)"}},
    "totals": {"biomass": "sum(weight)", "mean_weight": "mean(weight)", "giants": "count(weight > 500)"},
    "histograms": {"weight": {"edges": [0.01, 1, 100]}},
    "gears": {"net": {"effort": 0.1, "keep": 0.5}},
}
STOCKING = {"stocking": {"kind": "arrival", "rate": 0.003, "count": 3000}}

# A scenario and its number of replicates.
MODELS = {
    "five fish": (scenario(size=5), 200),
    "one fish": (scenario(size=1), 10),
    "large cohort": (scenario(size=2000), 30),
    "nearly constant": (scenario(size=1000, mortality=2e-5), 20),
    "rare broods": (scenario(size=5, events=BROODS), 50),
    "broods, single replicate": (scenario(size=3000, events=BROODS), 1),
    "heavy tails": (scenario(size=300, **HEAVY), 40),
    "heavy tails, few replicates": (scenario(size=3000, **HEAVY), 5),
    "single replicate": (scenario(size=300), 1),
    "rare stocking": (scenario(size=1000, events=STOCKING), 25),
    "random mortality": (scenario(size=200, mortality="lognormal(median=0.4, sigma=0.5)"), 40),
}


def rejections(name, seeds):
    model, replicates = MODELS[name]
    prediction = ibm.predict(model)
    runs = (ibm.run(model, replicates=replicates, seed=seed, workers=1) for seed in range(seeds))
    verdicts = [ibm.validate(run, prediction=prediction).verdict for run in runs]
    assert "untested" not in verdicts
    print(f"{name}: {verdicts.count('rejected')} of {seeds} rejected")
    return verdicts.count("rejected")


@pytest.mark.parametrize("name", [pytest.param(x, marks=[pytest.mark.slow] * ("heavy tails" in x)) for x in MODELS])
def test_a_few_seeds(name):
    assert rejections(name, 4) == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", list(MODELS)[:8])
def test_two_hundred_seeds(name):
    assert rejections(name, 200) <= stats.binom.isf(0.01, 200, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cohort", "renewal", "larvae", "cannibal", "ponds", "bass-pond"])
def test_each_workload_gets_a_verdict(name):
    run = ibm.run(name if name == "bass-pond" else WORKLOADS / f"{name}.toml", seed=1)
    result = ibm.validate(run)
    assert (result.prediction.census["abundance_sd"][1:] > 0).all()
    assert result.verdict in (("pass", "rejected") if name == "ponds" else ("pass",))  # 50 fish are far from a limit


@pytest.mark.slow
@pytest.mark.parametrize(("size", "replicates"), [(1000, 300), (10_000, 100)])
def test_the_predicted_deviation_of_cannibal(size, replicates):
    model = ibm.Scenario.from_file(WORKLOADS / "cannibal.toml").replace({"size": size, "run.census": 10})
    found = aggregate.summary(ibm.run(model, replicates=replicates, seed=1), "abundance")[1:]
    predicted = ibm.predict(model).census["abundance_sd"][1:]
    print(found[["time", "sd", "sd_se"]].assign(predicted=predicted))
    assert np.all(np.abs(found["sd"] - predicted) < 3.3 * predicted / np.sqrt(2 * replicates))
    assert np.mean(found["sd"] / predicted) == pytest.approx(1, abs=3 / np.sqrt(2 * replicates * len(found)))


@pytest.mark.parametrize(
    "model",
    [
        scenario(
            size=300,
            duration=3,
            census=0.1,
            events={"recruits": {"kind": "arrival", "at": 0.3, "every": 0.7, "count": 50}},
            totals={"old": "count(age >= 1)"},
            histograms={"age": {"from": 0, "to": 2, "bins": 10}},
        ),
        scenario(size=3000, traits={"weight": {"birth": "gamma(shape=3, rate=0.001)"}}),
        scenario(
            size=200,
            duration=1,
            traits={"length": {"birth": 2, "drift": 1}},
            events={"bite": {"kind": "jump", "rate": 0.3, "set": {"length": "length / 2"}}},
            histograms={"length": {"from": 0, "to": 4, "bins": 16}},
        ),
        scenario(size=30, mortality=20),
        scenario(size=2.5, mortality=0),
    ],
    ids=["ages on bin edges", "production that is only rounding", "sizes on bin edges", "all die at once", "no deaths"],
)
def test_degenerate_values_are_not_rejected(model):
    result = ibm.validate(ibm.run(model, replicates=30, seed=1))
    assert result.passed, [x for x in result.details if x.verdict == "rejected"]
