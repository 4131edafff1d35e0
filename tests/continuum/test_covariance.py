"""Covariances against exact laws, and against the simulator."""

from pathlib import Path

import numpy as np
import pytest
from ibm.analysis.continuum import predict
from scipy import integrate, linalg, stats

import ibm


def scenario(duration, census, count=1000, **sections):
    return {"run": {"duration": duration, "census": census}, "initial": [{"count": count}], **sections}


def death(rate):
    return {"kind": "death", "rate": rate}


def check(prediction, entries, expected, rel=2e-3):
    found, expected = prediction.covariance(entries), np.atleast_2d(expected)
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert np.all(np.abs(found - expected) <= rel * scale)
    assert np.all(np.abs(found - expected) <= prediction.covariance_error(entries) + 1e-6 * scale)


@pytest.mark.parametrize("census", [1, 1 / 128])  # the second has too many entries to keep them all
def test_catch_deaths_and_survivors_are_multinomial(census):
    prediction = predict(scenario(3, census, events={"natural": death(0.4)}, gears={"net": {"effort": 0.3}}))
    first, last = np.exp(-0.7), np.exp(-2.1)
    caught = 3 / 7 * (1 - last)
    chances = np.array([first, last, caught])
    both = np.array([[first, last, 3 / 7 * (first - last)], [last, last, 0], [3 / 7 * (first - last), 0, caught]])
    entries = [("abundance", 1), ("abundance", 3), ("net_kept", 3)]
    check(prediction, entries, 1000 * (both - np.outer(chances, chances)), 1e-6)
    assert prediction.census["abundance_sd"].iloc[-1] == pytest.approx(np.sqrt(1000 * last * (1 - last)))


def test_linear_birth_and_death():
    prediction = predict(scenario(4, 2, events={"births": {"kind": "birth", "rate": 0.7}, "natural": death(0.4)}))
    early, late = (1000 * 1.1 / 0.3 * np.exp(0.3 * t) * np.expm1(0.3 * t) for t in (2, 4))
    across = early * np.exp(0.6)
    check(prediction, [("abundance", 2), ("abundance", 4)], [[early, across], [across, late]])


@pytest.mark.parametrize(
    ("count", "mean", "variance"),
    [
        (2.25, 2.25, 0.1875),
        ("poisson(mean=3)", 3, 3),
        ("negative_binomial(mean=3, size=2)", 3, 7.5),
        ("min(poisson(mean=1), 1)", -np.expm1(-1), -np.expm1(-1) / np.e),
    ],
)
def test_clutch_sizes(count, mean, variance):
    prediction = predict(
        scenario(1, 1, events={"young": {"kind": "birth", "at": 0.5, "probability": 0.4, "count": count}})
    )
    check(prediction, [("young", 1)], 1000 * (0.4 * variance + 0.24 * mean**2), 1e-6)


def test_founders_are_a_sample():
    prediction = predict(
        scenario(
            1,
            1,
            traits={"x": {"birth": "normal(mean=5, sd=2)", "drift": 1}},
            totals={"average": "mean(x)", "large": "count(x > 7)"},
        )
    )
    share, joint = stats.norm.sf(0.5), 2 * stats.norm.pdf(0.5)
    check(prediction, [("average", 0), ("large", 1)], [[4 / 1000, joint], [joint, 1000 * share * (1 - share)]])
    assert prediction.independent
    assert prediction.exact_mean == prediction.exact_covariance == {"abundance", "large"}


def test_yield_and_production():
    prediction = predict(scenario(2, 2, traits={"weight": {"birth": 1, "drift": 3}}, gears={"net": {"effort": 0.5}}))

    def expected(of_caught, of_survivor):
        return integrate.quad(lambda t: 0.5 * np.exp(-0.5 * t) * of_caught(t), 0, 2)[0] + of_survivor / np.e

    landed, grown = expected(lambda t: 1 + 3 * t, 0), expected(lambda t: 3 * t, 6)
    across = expected(lambda t: (1 + 3 * t) * 3 * t, 0) - landed * grown
    variances = expected(lambda t: (1 + 3 * t) ** 2, 0) - landed**2, expected(lambda t: 9 * t * t, 36) - grown**2
    matrix = 1000 * np.array([[variances[0], across], [across, variances[1]]])
    check(prediction, [("net_yield", 2), ("production", 2)], matrix)


def test_two_competitors_at_equilibrium():
    crowding = np.array([[1.0, 0.4], [0.4, 1.0]]) / 1400
    prediction = predict(
        {
            "run": {"duration": 12, "census": 12},
            "traits": {"kind": {"levels": ["a", "b"], "birth": "parent.kind"}},
            "totals": {"first": "count(kind == 'a')", "second": "count(kind == 'b')"},
            "initial": [{"count": 1000, "traits": {"kind": kind}} for kind in "ab"],
            "events": {
                "births": {"kind": "birth", "rate": 1},
                "crowded": {"kind": "death", "pair_rate": "where(kind == other.kind, 1, 0.4) / 1400"},
            },
        },
        tolerance=3e-3,
    )
    steady = linalg.solve_continuous_lyapunov(-1000 * crowding, -2000 * np.eye(2))
    decay = linalg.expm(-12_000 * crowding)
    check(prediction, [("first", 12), ("second", 12)], steady - decay @ steady @ decay.T, 5e-3)
    assert not prediction.independent
    assert not prediction.exact_mean


def test_what_the_prey_loses_the_predator_gains():
    prediction = predict(
        {
            "run": {"duration": 1, "census": 1},
            "traits": {"kind": {"levels": ["prey", "hunter"]}, "meals": {}},
            "totals": {"eaten": "sum(meals)"},
            "initial": [{"count": 300}, {"count": 200, "traits": {"kind": "hunter"}}],
            "events": {
                "taken": {
                    "kind": "death",
                    "pair_rate": "0.004 * (kind == 'prey') * (other.kind == 'hunter')",
                    "set": {"other.meals": "other.meals + 1"},
                }
            },
        }
    )
    variance = 300 * np.exp(-0.8) * -np.expm1(-0.8)
    check(prediction, [("taken", 1), ("eaten", 1)], np.full((2, 2), variance), 1e-2)


def test_a_random_parameter_adds_its_variance():
    prediction = predict(scenario(2, 2, parameters={"m": "gamma(shape=4, rate=10)"}, events={"natural": death("m")}))
    once, twice = (10 / 12) ** 4, (10 / 14) ** 4
    check(prediction, [("abundance", 2)], 1000 * (once - twice) + 1000**2 * (twice - once**2), 1e-4)
    assert not prediction.independent
    assert "abundance" in prediction.exact_covariance


def test_a_noisy_environment_adds_its_variance():
    prediction = predict(
        scenario(2, 2, environment={"stress": {"noise": 0.05}}, events={"natural": death("0.6 + stress")}),
        tolerance=1e-2,
    )
    spread = 0.05**2 * 8 / 3
    once, twice = np.exp(-1.2 + spread / 2), np.exp(-2.4 + 2 * spread)
    assert abs(prediction.census["abundance"].iloc[-1] - 1000 * once) <= prediction.error["abundance"].iloc[-1] < 0.5
    check(prediction, [("abundance", 2)], 1000 * (once - twice) + 1000**2 * (twice - once**2), 2e-2)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1000, 10_000])
def test_cannibal_fluctuates_as_predicted(size):
    path = Path(__file__).parents[2] / "benchmarks" / "workloads" / "cannibal.toml"
    changes, replicates = {"size": size, "run.duration": 10, "run.census": 5}, 1000
    predicted = predict(path, parameters=changes).census.set_index("time")
    simulated = ibm.run(path, parameters=changes, replicates=replicates, seed=1, workers=1).census.groupby("time").std()
    for column in ("abundance", "spawning", "cannibalism", "trawl_kept"):
        ratios = (simulated[column] / predicted[f"{column}_sd"]).loc[[5, 10]]
        assert np.all(np.abs(ratios - 1) < 4 / np.sqrt(2 * replicates))
