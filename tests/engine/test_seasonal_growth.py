"""Growth that reads time, age or the weather, against integrals worked out here."""

from itertools import pairwise

import numpy as np
import pytest
from engine.trials import Trial, assert_mean, both_loops
from scipy import integrate

DAYS = np.arange(61) / 20
WARMTH = 9 + 6 * np.sin(2 * np.pi * DAYS) + np.random.default_rng(1).normal(0, 1.5, len(DAYS))


def warmth(time):
    return np.interp(time, DAYS, WARMTH)


# Each with the same in Python, of the time and the size. The fish is born at time 0.25.
DRIFTS = {
    "0.3 * (1 + 0.9 * sin(2 * pi * time)) * (50 - x)": lambda t, x: 0.3 * (1 + 0.9 * np.sin(2 * np.pi * t)) * (50 - x),
    "(0.2 + cos(2 * pi * time)) * (50 - x)": lambda t, x: (0.2 + np.cos(2 * np.pi * t)) * (50 - x),
    "where(time % 1 < 0.6, 3 * x**(2/3) - x, 0)": lambda t, x: (3 * x ** (2 / 3) - x) * (t % 1 < 0.6),
    "0.1 * max(warmth(time) - 5, 0) * (50 - x)": lambda t, x: 0.1 * max(warmth(t) - 5, 0) * (50 - x),
    "exp(-age) * x": lambda t, x: np.exp(0.25 - t) * x,
    "where(time > 2, x, 1)": lambda t, x: x if t > 2 else 1,
    "1 + max(time - 1, 0) * x": lambda t, x: 1 + max(t - 1, 0) * x,
    "warmth(time) * x**0.67 - sqrt(warmth(time)) * x": lambda t, x: warmth(t) * x**0.67 - np.sqrt(warmth(t)) * x,
}


@both_loops
@pytest.mark.parametrize("drift", DRIFTS)
def test_a_size_is_good_to_the_documented_tolerance(drift, coupled):
    text = f"""
    run = {{ duration = 3, census = 0.25 }}
    curves.warmth = {{ x = {DAYS.tolist()}, y = {WARMTH.tolist()} }}
    traits.x = {{ birth = 5, drift = "{drift}" }}
    totals.size = "sum(x)"
    events.hatching = {{ kind = "arrival", at = 0.25 }}
    """
    sizes, fine = [5.0], {"rtol": 1e-12, "atol": 1e-12, "method": "DOP853"}
    for start, end in pairwise(DAYS[5:]):
        inside = (start + 1e-13, end - 1e-13)
        sizes.append(integrate.solve_ivp(lambda t, x: [DRIFTS[drift](t, x[0])], inside, sizes[-1:], **fine).y[0, -1])
    np.testing.assert_allclose(Trial(text, coupled=coupled).census["size"][1:], sizes[::5], rtol=1e-7)


WEATHER = """
run = { duration = 1, census = 0.01 }
environment.warmth.start = 1
traits.x = { birth = 0, drift = "warmth * (50 - x)" }
totals.size = "mean(x)"
initial = [{ count = 500 }]
events.natural = { kind = "death", rate = "warmth**2 / 2" }
events.forecast = { kind = "update", every = 0.01, set = { warmth = "0.9 * warmth + uniform(low=0, high=0.2)" } }
"""


@both_loops
def test_growth_and_deaths_follow_the_weather_that_each_replicate_drew(coupled):
    census = Trial(WEATHER, 100, coupled=coupled).census
    weather, sizes = (census[name].to_numpy().reshape(100, -1) for name in ("warmth", "size"))
    np.testing.assert_allclose(sizes[:, 1:], -50 * np.expm1(-0.01 * weather[:, :-1].cumsum(axis=1)), rtol=1e-9)
    survivors = 500 * np.exp(-0.005 * (weather[:, :-1] ** 2).sum(axis=1))
    assert_mean(census.query("time == 1").abundance / survivors, 1, unlike=1.03)
    assert len(set(weather[:, -1])) == 100
    assert (census.query("time == 1").forecast == 100).all()


def test_weather_is_the_same_whether_it_is_drawn_ahead_or_not_and_whatever_the_censuses():
    ahead = Trial(WEATHER, 3).end
    for other in (Trial(WEATHER, 3, coupled=True).end, Trial(WEATHER, 3, changes={"run.census": 1}).end):
        np.testing.assert_array_equal(other.warmth, ahead.warmth)
        np.testing.assert_allclose(other["size"], ahead["size"], rtol=1e-9)


def test_fish_that_are_alike_cross_together_whatever_else_happens_to_them():
    text = """
    run = { duration = 2, census = 2 }
    traits = { x = { birth = 1, drift = "2 + cos(x)" }, marks = { birth = 0 } }
    initial = [{ count = 100 }]
    events.marking = { kind = "jump", rate = 5, set = { marks = "marks + 1" } }
    events.leaving = { kind = "death", when = "x >= 3 and abundance > 50" }
    """
    assert Trial(text).end.leaving.item() == 100


def test_replicates_do_not_share_the_time_terms_of_a_drift_if_their_parameters_differ():
    text = f"""
    run = {{ duration = 3, census = 3 }}
    parameters.gain = "uniform(low=0.01, high=0.1)"
    curves.warmth = {{ x = {DAYS.tolist()}, y = {WARMTH.tolist()} }}
    traits.x = {{ birth = 5, drift = "exp(gain * warmth(time)) - sqrt(x)" }}
    totals.size = "mean(x)"
    initial = [{{ count = 3 }}]
    """
    trial = Trial(text, 4)
    for gain, size in zip(trial.parameters.gain, trial.end["size"], strict=True):
        right, fine = [5.0], {"rtol": 1e-12, "atol": 1e-12, "method": "DOP853", "args": [gain]}
        for day in pairwise(DAYS):
            right = integrate.solve_ivp(lambda t, x, g: np.exp(g * warmth(t)) - x**0.5, day, right, **fine).y[:, -1]
        assert size == pytest.approx(right[0], rel=1e-7)
