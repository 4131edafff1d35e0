"""Means against formulas and published values. Each must be within 0.1%, and within the error that is reported."""

from pathlib import Path

import numpy as np
import pytest
from ibm.analysis.continuum import predict
from scipy import integrate, optimize, stats

WORKLOADS = Path(__file__).parents[2] / "benchmarks" / "workloads"


def means(duration, census=None, **sections):
    return predict({"run": {"duration": duration, "census": census or duration}, **sections}, covariance=False)


def death(rate):
    return {"kind": "death", "rate": rate}


def check(prediction, column, expected, rounding=1e-9):
    value, error = prediction.census[column].iloc[-1], prediction.error[column].iloc[-1]
    assert value == pytest.approx(expected, rel=1e-3)
    assert abs(value - expected) <= error + rounding * abs(expected)


def check_bins(prediction, below):
    bins = prediction.histograms.query("time == time.max()")
    expected = below(bins["high"].to_numpy()) - below(bins["low"].to_numpy())
    assert np.abs(bins["count"] - expected).max() <= 1e-3 * expected.max()
    assert np.all(np.abs(bins["count"] - expected) <= bins["count_error"] + 1e-4 * expected.max())


def test_steady_sizes_grown_from_nothing():
    k, z, winf = 0.3, 0.8, 500
    prediction = means(
        30,
        traits={"weight": {"birth": 0, "drift": "von_bertalanffy_weight(weight, winf=500, k=0.3)"}},
        totals={"biomass": "sum(weight)"},
        histograms={"weight": {"from": 0, "to": 400, "bins": 8}},
        events={"recruits": {"kind": "arrival", "rate": 100}, "natural": death(z)},
    )
    check(prediction, "abundance", 100 / z)
    check(prediction, "biomass", 600 * winf * k**3 / (z * (z + k) * (z + 2 * k) * (z + 3 * k)), 1e-8)
    check_bins(prediction, lambda w: 100 / z * (1 - (1 - np.cbrt(np.clip(w / winf, 0, 1))) ** (z / k)))


def test_catchability_falls_under_fishing():
    prediction = means(
        10,
        initial=[{"count": 1000}],
        traits={"c": {"birth": "gamma(shape=2, rate=10)"}},
        totals={"mean_c": "mean(c)"},
        histograms={"c": {"from": 0, "to": 0.4, "bins": 8}},
        events={"natural": death(0.2)},
        gears={"rod": {"effort": 2, "catchability": "c"}},
    )
    alive = 1000 * np.exp(-2) / 9
    check(prediction, "abundance", alive)
    check(prediction, "mean_c", 2 / 30)
    check_bins(prediction, lambda c: alive * stats.gamma.cdf(c, 2, scale=1 / 30))


def test_renewal_with_fecundity_rising_with_age():
    prediction = means(
        6, initial=[{"count": 100}], events={"births": {"kind": "birth", "rate": "0.49 * age"}, "natural": death(0.4)}
    )
    check(prediction, "births", integrate.quad(lambda t: 70 * np.exp(-0.4 * t) * np.sinh(0.7 * t), 0, 6)[0])


def test_hazards_that_are_infinite_at_birth():
    hazard = "weibull(age, coefficient=0.4, shape=0.5)"
    prediction = means(
        5,
        initial=[{"count": 1000}],
        events={"natural": death(hazard)},
        gears={"net": {"effort": f"(age >= 1.1) * {hazard}"}},
    )
    at_first_capture = np.exp(-0.4 * 1.1**0.5)
    survival = at_first_capture * np.exp(-0.8 * (5**0.5 - 1.1**0.5))
    check(prediction, "abundance", 1000 * survival)
    check(prediction, "net_kept", 500 * (at_first_capture - survival))
    stocked = means(5, events={"stocked": {"kind": "arrival", "rate": 100}, "natural": death(hazard)})
    check(stocked, "abundance", 100 * integrate.quad(lambda a: np.exp(-0.4 * a**0.5), 0, 5)[0])


def test_stable_lengths_of_the_energy_budget():
    k, top, birth, mature, natural = 0.5, 12, 4, 8, 0.6

    def offspring(rate):
        def integrand(age):
            return 0.04 * (top - (top - birth) * np.exp(-k * age)) ** 2 * np.exp(-(natural + rate) * age)

        return integrate.quad(integrand, np.log((top - birth) / (top - mature)) / k, np.inf)[0]

    z = natural + optimize.brentq(lambda rate: offspring(rate) - 1, 0, 2)
    prediction = means(
        30,
        initial=[{"count": 10, "age": f"exponential(rate={z})"}],
        traits={"length": {"birth": birth, "drift": "0.5 * (12 - length)"}},
        totals={"mean_length": "mean(length)"},
        events={"births": {"kind": "birth", "rate": "0.04 * length**2 * (length >= 8)"}, "natural": death(natural)},
    )
    check(prediction, "mean_length", (k * top + z * birth) / (z + k))
    check(prediction, "abundance", 10 * np.exp(30 * (z - natural)))


def test_size_spectrum_with_a_largest_size():
    prediction = means(
        4,
        traits={"weight": {"birth": 1, "drift": "5 * weight**0.75"}},
        totals={"biomass": "sum(weight)"},
        histograms={"weight": {"from": 1, "to": 100, "bins": 4, "log": True}},
        events={
            "eggs": {"kind": "arrival", "rate": 1000},
            "eaten": death("1.5 * weight**-0.25"),
            "leaving": {"kind": "death", "when": "weight >= 100"},
        },
    )
    check(prediction, "biomass", 200 * (100**0.95 - 1) / 0.95)
    check(prediction, "leaving", 1000 * 100**-0.3 * (4 - (100**0.25 - 1) / 1.25))
    check_bins(prediction, lambda w: 200 * (1 - np.clip(w, 1, 100) ** -0.05) / 0.05)


@pytest.mark.parametrize(
    ("conditional", "grams", "fish"),
    [
        ("0.3 * (length >= 254)", 11774.49, 20.4786),
        ("0.3 * (length >= 406)", 10047.23, 7.0510),
        ("(length >= 200) * where(length < 250, 0.25, where(length < 325, 0.6, 0.15))", 9587.85, None),
    ],
)
def test_yield_under_size_limits_as_in_rfams(conditional, grams, fish):
    prediction = means(
        15,
        initial=[{"count": 100}],
        traits={
            "length": {"formula": "length_at_age(age, linf=592, k=0.2, t0=-0.3)"},
            "weight": {"formula": "10**-5.528 * length**3.273"},
        },
        events={"natural": death("-log(0.7)")},
        gears={"rod": {"effort": f"-log(1 - {conditional})"}},
    )
    check(prediction, "rod_yield", grams, 1e-6)
    if fish:
        check(prediction, "rod_kept", fish, 1e-5)


@pytest.mark.parametrize(("fishing", "grams"), [(0.5, 5.7861543), (3, 7.8824941)])
def test_yield_per_recruit_as_in_tropfishr(fishing, grams):
    prediction = means(
        20,
        initial=[{"count": 1, "age": 0.4}],
        traits={"weight": {"formula": "weight_at_age(age, winf=286, k=0.37, t0=-0.2)"}},
        events={"natural": death(1.1)},
        gears={"trawl": {"effort": fishing, "selectivity": "age >= 1"}},
    )
    check(prediction, "trawl_yield", grams, 1e-7)


def test_daphnia_equilibrium():
    prediction = means(
        200,
        initial=[{"count": 250, "age": "exponential(rate=0.1)"}],
        environment={"food": {"start": 1.2, "drift": "0.5 * food * (1 - food / 3) - food / (1 + food) * area / 100"}},
        traits={"x": {"drift": "max(food / (1 + food) - x, 0)"}},
        totals={"area": "sum(x**2)", "mean_x": "mean(x)"},
        events={"births": {"kind": "birth", "rate": "0.75 * food / (1 + food) * x**2"}, "natural": death(0.1)},
    )
    for column, expected in (("food", 1.15522277), ("abundance", 266.391083), ("mean_x", 0.48728258)):
        check(prediction, column, expected, 1e-4)


@pytest.mark.parametrize(
    ("name", "changes", "alive"),
    [("cohort", {"run.duration": 5, "run.census": 5}, 69_810), ("renewal", {}, 20_924), ("cannibal", {}, 76_840)],
)
def test_workloads(name, changes, alive):
    check(predict(WORKLOADS / f"{name}.toml", parameters=changes, covariance=False), "abundance", alive, 3e-4)


def test_cells_that_divide():
    prediction = means(
        3,
        initial=[{"count": 10}],
        traits={"size": {"birth": 3, "drift": 1}},
        totals={"mass": "sum(size)"},
        events={"split": {"kind": "birth", "rate": 1, "count": 2, "dies": True, "traits": {"size": "parent.size / 2"}}},
    )
    check(prediction, "abundance", 10 * np.exp(3))
    check(prediction, "mass", 30 + 10 * np.expm1(3))


def test_noise_with_a_barrier_and_in_proportion():
    absorbed = means(
        2,
        initial=[{"count": 1}],
        traits={"x": {"birth": 1, "drift": 0.1, "noise": 1}},
        events={"starved": {"kind": "death", "when": "x <= 0"}},
    )
    check(absorbed, "abundance", stats.norm.cdf(1.2 / 2**0.5) - np.exp(-0.2) * stats.norm.cdf(-0.8 / 2**0.5))
    geometric = means(
        3,
        initial=[{"count": 1}],
        traits={"x": {"birth": 1, "drift": "0.1 * x", "noise": "0.2 * x"}},
        totals={"square": "sum(x**2)", "large": "count(x > 1.2)"},
    )
    check(geometric, "square", np.exp(0.72))
    check(geometric, "large", stats.norm.sf(np.log(1.2), 0.24, 0.2 * 3**0.5))


def test_correlated_noise():
    prediction = means(
        2,
        initial=[{"count": 1}],
        traits={"x": {"drift": "-x", "noise": 1, "correlation": {"y": 0.6}}, "y": {"birth": 1, "noise": 0.5}},
        totals={"product": "sum(x * y)"},
    )
    check(prediction, "product", 0.3 * -np.expm1(-2))


def test_a_threshold_in_a_fixed_trait():
    prediction = means(
        5,
        initial=[{"count": 1000}],
        traits={"c": {"birth": "gamma(shape=2, rate=10)"}},
        events={"natural": death("0.1 + (c > 0.3)")},
    )
    bold = stats.gamma.sf(3, 2)
    check(prediction, "abundance", 1000 * np.exp(-0.5) * (1 - bold + bold * np.exp(-5)))


def test_a_narrow_window_is_not_stepped_over():
    prediction = means(
        10,
        initial=[{"count": 100}],
        traits={"length": {"drift": 10}},
        events={"marked": {"kind": "jump", "when": "33.01 <= length < 33.02", "set": {"length": "length + 1"}}},
    )
    check(prediction, "marked", 100)


def test_a_quota_closes_the_fishery():
    prediction = means(
        2,
        initial=[{"count": 1000}],
        environment={"landed": {}, "open": {"start": 1}},
        events={"closure": {"kind": "update", "when": "landed >= 300", "set": {"open": 0}}, "natural": death(0.2)},
        gears={"net": {"effort": "0.5 * open", "on_keep": {"landed": "landed + 1"}}},
    )
    closed = -np.log(0.58) / 0.7
    check(prediction, "abundance", 580 * np.exp(-0.2 * (2 - closed)), 1e-5)


def test_founders_from_a_table(tmp_path):
    from ibm.spec.scenario import Scenario

    (tmp_path / "survey.csv").write_text("length,n\n100,3\n250,2\n400,5\n")
    data = {
        "run": {"duration": 1, "census": 1},
        "traits": {"length": {"drift": 100}},
        "totals": {"large": "count(length >= 250)"},
        "initial": [{"file": "survey.csv", "columns": {"length": "length", "count": "n"}}],
    }
    each = predict(Scenario(data, folder=tmp_path)).census
    assert each["large"].tolist() == pytest.approx([7, 7])
    assert each["large_sd"].tolist() == pytest.approx([0, 0], abs=1e-6)
    data["initial"][0]["count"] = 100
    resampled = predict(Scenario(data, folder=tmp_path)).census
    assert resampled["large_sd"].tolist() == pytest.approx([21**0.5] * 2)
