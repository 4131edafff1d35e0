"""The order of the scheme, the shape of a prediction, and what is refused."""

from pathlib import Path

import numpy as np
import pytest
from ibm.analysis.continuum import OutOfReach, predict
from ibm.analysis.continuum.grid.scheme import Resolution
from ibm.analysis.continuum.model.structure import Structure
from ibm.analysis.continuum.plan import Plan
from scipy.integrate import solve_ivp
from scipy.stats import norm

from ibm.errors import InputError
from ibm.spec.scenario import as_scenario, system_of

BASE = {"run": {"duration": 2, "census": 1}, "initial": [{"count": 100}]}
NATURAL = {"natural": {"kind": "death", "rate": 0.3}}


@pytest.mark.parametrize("name", ["renewal", "larvae", "cannibal"])
def test_the_scheme_is_of_order_two(name):
    path = Path(__file__).parents[2] / "benchmarks" / "workloads" / f"{name}.toml"
    scenario = as_scenario(path).replace({"run.duration": 3, "run.census": 3})
    with np.errstate(all="ignore"):
        plan = Plan(Structure(system_of(scenario)), 1e-3)
        births = [plan.solve(Resolution(level, level), plan.product(0)).values[-1, 2, 0] for level in (1, 2, 3)]
    assert np.log2((births[0] - births[1]) / (births[1] - births[2])) == pytest.approx(2, abs=0.4)


def test_tables_of_a_prediction():
    data = BASE | {
        "traits": {"x": {"drift": 1}},
        "totals": {"old": "sum(x * (x > 5)) / count(x > 5)"},
        "histograms": {"x": {"edges": [1, 2]}},
        "events": NATURAL,
    }
    prediction = predict(data)
    assert list(prediction.census) == ["time", "abundance", "abundance_sd", "old", "old_sd", "natural", "natural_sd"]
    assert list(prediction.error) == list(prediction.census)
    assert prediction.census[["old", "old_sd"]].isna().all(axis=None)
    assert np.isnan(prediction.covariance([("old", 1), ("natural", 1)])).tolist() == [[True, True], [True, False]]
    assert prediction.histograms["low"].tolist() == [-np.inf, 1, 2] * 3
    assert prediction.histograms["count"].to_numpy() == pytest.approx(np.diag(100 * np.exp([0, -0.3, -0.6])).ravel())
    assert prediction.converged
    with pytest.raises(InputError, match="not a census time"):
        prediction.covariance([("abundance", 0.5)])
    with pytest.raises(InputError, match="did you mean 'natural'"):
        prediction.covariance([("naturel", 1)])
    with pytest.raises(InputError, match="means only"):
        predict(data, covariance=False).covariance([("abundance", 1)])


def test_an_empty_population():
    pair = {"eaten": {"kind": "death", "pair_rate": "age < other.age"}}
    census = predict({"run": BASE["run"], "events": pair}).census
    assert not census.drop(columns="time").any(axis=None)


def test_chance_in_the_time_of_a_closure_cancels_that_in_the_catch():
    closure = {"kind": "update", "when": "abundance < 80", "set": {"effort": 0}}
    sections = {"environment": {"effort": {"start": 1}}, "events": {"closure": closure}}
    prediction = predict(BASE | sections | {"gears": {"net": {"effort": "effort"}}})
    assert prediction.census["abundance"].iloc[-1] == pytest.approx(80, rel=1e-4)
    assert prediction.census["abundance_sd"].max() < 0.01


@pytest.mark.parametrize(
    ("sections", "reason"),
    [
        ({"gears": {"rod": {"bag_limit": 2, "anglers": 5}}}, "bag limit"),
        ({"traits": {x: {"noise": 1} for x in "abcd"}, "totals": {"all": "sum(a + b + c + d)"}}, "4 traits"),
        ({"environment": {"last": {}}, "gears": {"rod": {"on_keep": {"last": "age"}}}}, "single fish"),
        ({"events": {"natural": {"kind": "death", "rate": "1 - age"}}}, "negative"),
        ({"events": {"natural": {"kind": "death", "rate": "1 / age"}}}, "not a finite number"),
        (
            {
                "traits": {"x": {"noise": 1}, "y": {}},
                "events": {"crossed": {"kind": "jump", "when": "x > 1", "set": {"y": 1}}},
            },
            "without end",
        ),
    ],
)
def test_refusals_give_their_reason(sections, reason):
    with pytest.raises(OutOfReach, match=reason):
        predict(BASE | sections)


@pytest.mark.parametrize("tolerance", [0, 2, float("nan"), "fine"])
def test_a_senseless_tolerance(tolerance):
    with pytest.raises(InputError, match="tolerance"):
        predict(BASE, tolerance=tolerance)


def _rivals(kernel):
    spawning = {"rate": "3 * exp(-x**2 / 2)", "traits": {"x": "normal(mean=parent.x, sd=0.1)"}}
    return {
        "run": {"duration": 20, "census": 20},
        "initial": [{"count": 1000}],
        "traits": {"x": {"birth": "normal(mean=0, sd=0.5)"}},
        "events": {"spawning": {"kind": "birth"} | spawning, "competition": {"kind": "death", "pair_rate": kernel}},
    }


def test_a_narrow_kernel_on_a_heritable_trait():
    x, step = np.linspace(-4, 4, 201, retstep=True)
    gaps = x[:, None] - x
    births, kernel = norm.pdf(gaps, scale=0.1) * step * 3 * np.exp(-(x**2) / 2), 0.006 * np.exp(-(gaps**2) / 0.18)
    start = 1000 * norm.pdf(x, scale=0.5) * step
    expected = solve_ivp(lambda _, n: births @ n - n * (kernel @ n), (0, 20), start, rtol=1e-8).y[:, -1].sum()
    data = _rivals("0.006 * exp(-(x - other.x)**2 / 0.18)")
    prediction = predict(data, tolerance=0.005, covariance=False)
    assert (
        abs(prediction.census["abundance"].iloc[-1] - expected)
        < prediction.error["abundance"].iloc[-1]
        < 0.005 * expected
    )


def test_a_negative_kernel_is_refused():
    with pytest.raises(OutOfReach, match="negative"):
        predict(_rivals("0.006 * (exp(-(x - other.x)**2 / 0.18) - 0.5)"))


def test_undershoot_of_the_mesh_is_not_a_negative_rate():
    """The total looks at the front of a spreading peak, where cubic weights undershoot."""
    data = BASE | {
        "initial": [{"count": 100, "traits": {"x": 0}}],
        "traits": {"x": {"noise": 1}},
        "totals": {"far": "sum(exp(-(x - 1.5)**2 / 0.1))"},
    }
    for death in ({"rate": "0.01 * far"}, {"pair_rate": "0.01 * exp(-(other.x - 1.5)**2 / 0.1 - x**2 / 100)"}):
        prediction = predict(data | {"events": {"eaten": {"kind": "death"} | death}}, tolerance=0.01, covariance=False)
        assert 80 < prediction.census["abundance"].iloc[-1] < 95


def test_the_error_covers_a_peak_on_a_bin_edge():
    """The founders that have not divided by time 0.25 all have size 2.5, and no daughter is as large as 2."""
    bins = predict("cell-fission", parameters={"run.duration": 1}, tolerance=0.01, covariance=False).histograms
    bins = bins[bins["time"] == 0.25].set_index("low")
    for low, expected in ((2.25, 0), (2.5, 100 * np.exp(-0.25))):
        assert abs(bins["count"][low] - expected) <= bins["count_error"][low]
    assert bins["count_error"][0.5] < 0.05 * bins["count"][0.5]


def test_the_error_covers_the_founders_that_are_dropped():
    prediction = predict("bass-pond", parameters={"run.duration": 1}, covariance=False)
    assert abs(prediction.census["abundance"][0] - 500) <= prediction.error["abundance"][0] < 0.25
