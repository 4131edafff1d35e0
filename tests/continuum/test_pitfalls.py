"""Scenarios that invite a wrong answer with a small error, or a false refusal. Each is held to an independent value."""

import math
from pathlib import Path

import numpy as np
import pytest
from ibm.analysis.continuum import predict
from ibm.analysis.continuum.model.structure import Structure
from ibm.analysis.continuum.plan import Plan
from scipy import integrate, stats

import ibm
from ibm.spec.scenario import as_scenario, system_of

FOLDER = Path(__file__).parent / "pitfalls"
RUN = {"duration": 2, "census": 1}


def predicted(name, **options):
    return predict(FOLDER / f"{name}.toml", **{"covariance": False} | options)


def check(prediction, column, expected, row=-1, rel=2e-3):
    value, error = (table[column].iloc[row] for table in (prediction.census, prediction.error))
    assert value == pytest.approx(expected, rel=rel)
    assert abs(value - expected) <= 2 * error + 1e-6 * abs(expected)


def test_a_flag_stays_exact_when_cohorts_are_joined():
    prediction = predicted("flag-equality", tolerance=0.005)
    assert prediction.census["equal"].tolist() == prediction.census["above"].tolist()
    delay = 4 * math.log(2.2)  # the adults of each generation, in closed form
    adults = [lambda t, n=n: (0.7 * (t - (n + 1) * delay)) ** n / math.factorial(n) for n in range(7)]
    born = sum(integrate.quad(x, (n + 1) * delay, 20)[0] for n, x in enumerate(adults) if (n + 1) * delay < 20)
    check(prediction, "abundance", 1000 * math.exp(-5) * (1 + 0.7 * born), rel=5e-3)


def test_a_stage_of_a_partner_is_not_blurred():
    def eaten(stage):
        data = {
            "run": RUN,
            "traits": {"stage": stage, "length": {"birth": "uniform(low=1, high=2)", "drift": 1}},
            "initial": [{"count": 100}],
            "events": {
                "moult": {"kind": "jump", "when": "length > 2.5", "set": {"stage": "b" if "levels" in stage else 1}},
                "eaten": {
                    "kind": "death",
                    "pair_rate": f"0.01 * (other.stage == {repr('b') if 'levels' in stage else 1})",
                },
            },
        }
        return predict(data, tolerance=0.02, covariance=False).census["eaten"].iloc[-1]

    assert eaten({"birth": 0}) == pytest.approx(eaten({"levels": ["a", "b"]}), rel=1e-6)


def test_a_set_that_changes_nothing():
    feeding = 8.856903 / 23.856903

    def laying(age):
        return (
            0.003 * feeding * (300 * feeding - (300 * feeding - 7) * math.exp(-0.006 * age)) ** 2 * math.exp(-age / 100)
        )

    mature = math.log((300 * feeding - 7) / (300 * feeding - 110)) / 0.006
    check(predicted("set-to-itself"), "eggs", integrate.quad(laying, mature, 2500)[0])


def test_a_trait_that_is_set_to_the_time():
    check(predicted("trait-set-to-time"), "s", 1000 * (1 + math.exp(-2)))


def test_the_mesh_ends_where_the_fish_do():
    times, step = np.linspace(0, 2, 2001, retstep=True)
    hazard = -3 * np.expm1(-4 * times)
    again, catches = hazard * np.exp(-3 * times + hazard / 4), 3 * np.exp(-3 * times)
    for i in range(1, len(times)):  # the renewal equation
        catches[i] += step * (again[i:0:-1] @ catches[:i] - again[i] * catches[0] / 2)
    check(predicted("hook-avoidance"), "rod_caught", 1000 * integrate.trapezoid(catches, times))


def test_a_bound_that_the_fish_only_approach():
    scenario = as_scenario(FOLDER / "hook-avoidance.toml").replace({"gears.rod.on_release.wary": "(1 + wary) / 2"})
    with np.errstate(all="ignore"):
        (extent,) = Plan(Structure(system_of(scenario)), 1e-3).extents.values()
    assert (extent.low, extent.high) == (0, 1)


def test_a_hazard_that_is_infinite_at_a_size_of_zero():
    def hazard(age):
        return 3 * (1e-5 * (-500 * math.expm1(-age / 4)) ** 3) ** -0.288

    def survival(age):
        return math.exp(-integrate.quad(lambda u: hazard(u**10) * 10 * u**9, 0, age**0.1)[0])

    check(predicted("lorenzen-from-zero"), "abundance", 20_000 * integrate.quad(survival, 0, 5)[0])


def test_a_draw_with_millions_of_values():
    check(predicted("capped-recruits"), "recruits", 2e6, row=1)
    arrival = {"kind": "arrival", "at": 0.5, "count": "min(poisson(mean=1e6), 1e6)"}
    prediction = predict({"run": RUN, "events": {"recruits": arrival}})
    check(prediction, "recruits", 1e6 - 1000 * stats.norm.pdf(0), rel=1e-6)
    assert prediction.census["recruits_sd"].iloc[-1] == pytest.approx(1000 * (0.5 - 0.5 / np.pi) ** 0.5, rel=1e-3)


def test_a_fixed_number_of_founders_has_no_scatter():
    prediction = predicted("fixed-founders", covariance=True)
    assert prediction.census["abundance_sd"][0] == 0
    assert prediction.converged


def test_founders_in_whole_years():
    data = {"run": RUN, "initial": [{"count": 1000, "age": "floor(exponential(rate=0.4))"}]}
    prediction = predict(data | {"totals": {"two": "count(2 <= age < 3)"}}, covariance=False)
    assert prediction.census["two"].to_numpy() == pytest.approx(1000 * -np.expm1(-0.4) * np.exp([-0.8, -0.4, 0]))


@pytest.mark.parametrize(
    ("speed", "clock"),
    [
        ("1 + 1.5 * sin(2 * pi * time)", lambda t: t - 1.5 * np.cos(2 * np.pi * t) / (2 * np.pi)),
        ("(time % 1 < 0.3)", lambda t: 0.3 * np.floor(t) + np.minimum(t % 1, 0.3)),
    ],
)
def test_seasonal_growth_is_exact(speed, clock):
    data = {
        "run": {"duration": 2.25, "census": 0.75},
        "traits": {"length": {"birth": 60, "drift": f"0.25 * ({speed}) * (500 - length)"}},
        "totals": {"size": "sum(length)"},
        "initial": [{"count": 1, "age": 3.9}],
    }
    census = predict(data, covariance=False).census
    expected = 500 - 440 * np.exp(-0.25 * (clock(census["time"].to_numpy()) - clock(-3.9)))
    assert census["size"].to_numpy() == pytest.approx(expected, rel=1e-6)


def test_a_condition_of_a_fish_reads_no_total_that_is_never_reached():
    """The herd falls quickly towards the 100 that cannot die. A straight line through a step would pass below them."""
    data = {
        "run": RUN,
        "traits": {"safe": {"birth": 0}},
        "initial": [{"count": 1000}, {"count": 100, "traits": {"safe": 1}}],
        "events": {
            "poison": {"kind": "death", "rate": "4000 * (1 - safe)"},
            "lonely": {"kind": "death", "when": "abundance < 99"},
        },
    }
    assert predict(data, covariance=False).census["lonely"].iloc[-1] == 0


def test_a_rule_near_its_threshold_is_flagged_and_left_untested():
    alive = np.arange(7800, 8600)
    chances, survival = stats.binom.pmf(alive, 10_000, math.exp(-0.2)), np.exp(-0.2 - 0.7 * (alive > 8170))
    mean = chances @ (alive * survival)
    sd = math.sqrt(chances @ (alive * survival * (1 - survival) + (alive * survival - mean) ** 2))
    prediction = predicted("threshold-rule", covariance=True)
    for column, right in (("abundance", mean), ("abundance_sd", sd)):
        assert abs(prediction.census[column].iloc[-1] - right) < prediction.error[column].iloc[-1] < mean
    assert prediction.near_threshold["abundance"] == 2 and "abundance" in prediction.unconverged
    assert any("events.review" in note for note in prediction.notes)
    result = ibm.validate(ibm.run(FOLDER / "threshold-rule.toml", seed=1, workers=1), prediction=prediction)
    assert result.verdict != "rejected" and "abundance" in result.untested and result.weak
    assert any("abundance from time 2" in note for note in result.notes)


def test_a_rule_far_from_its_threshold_is_not_flagged():
    prediction = predicted("threshold-rule", covariance=True, parameters={"events.review.set.open": "abundance > 7900"})
    assert prediction.converged and not prediction.near_threshold
    check(prediction, "abundance_sd", math.sqrt(10_000 * math.exp(-1.1) * -math.expm1(-1.1)))
