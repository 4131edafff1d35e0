"""Lifetimes follow the integral of their hazard, whatever its shape and whichever loop runs."""

import numpy as np
import pytest
from engine.trials import Trial, assert_counts, assert_law, assert_mean, binomial, both_loops, poisson
from scipy import integrate


def length(age):
    return 500 - 490 * np.exp(-0.3 * age)


# Each rate drives a harmless mark, so that one model tests them all: the marks of a fish are a Poisson process.
RATES = {
    "of_length": ("(length / 300)**2", lambda t: (length(t) / 300) ** 2),
    "mixed": ("boldness * logistic(length, l50=200, l95=260)", lambda t: 2 / (1 + 19 ** ((200 - length(t)) / 60))),
    "seasonal": ("(0.3 <= time % 1 < 0.5) * length / 50", lambda t: (0.3 <= t % 1 < 0.5) * length(t) / 50),
    "two_negatives": ("(length - 600) * (time - 4) / 500", lambda t: (length(t) - 600) * (t - 4) / 500),
    "ratio": ("boldness * age / (0.2 + time)", lambda t: 2 * t / (0.2 + t)),
    "wave": ("1 + cos(9 * time)", lambda t: 1 + np.cos(9 * t)),
    "guarded": ("where(age > 1, log(age), 0)", lambda t: np.log(max(t, 1))),
    "cancelling": ("length - length * (1 - 1 / 300)", lambda t: length(t) / 300),
    "table": ("risk(length)", lambda t: np.interp(length(t), [50, 100, 250], [0, 3, 1])),
    "juvenile": ("sparholt(age, newborn=40, adult=0.1, alpha=30)", lambda t: 0.1 + 39.9 * np.exp(-30 * t)),
    "senescent": ("gumbel(age, location=2.8, scale=0.2)", lambda t: 5 * np.exp(5 * (t - 2.8))),
}


@both_loops
def test_events_arrive_at_their_rates(coupled):
    marks = [f'events.{x} = {{ kind = "birth", count = 0, rate = "{rate}" }}' for x, (rate, _) in RATES.items()]
    text = """
    run = { duration = 3, census = 3 }
    traits.length = { birth = 10, drift = "0.3 * (500 - length)" }
    traits.boldness = { birth = "uniform(low=2, high=2)" }
    curves.risk = { x = [50, 100, 250], y = [0, 3, 1] }
    initial = [{ count = 1000 }]
    """
    events = Trial(text + "\n".join(marks), 10, coupled=coupled, record=["events"]).events
    grid = np.linspace(0, 3, 30_001)
    for name, (_, rate) in RATES.items():
        hazard = integrate.cumulative_trapezoid([rate(t) for t in grid], grid, initial=0)
        times = events.time[events.event == name]
        assert abs(len(times) - 10_000 * hazard[-1]) < 4 * np.sqrt(10_000 * hazard[-1]), name
        assert_law(times, lambda t, hazard=hazard: np.interp(t, grid, hazard / hazard[-1]))


WEIBULL = """
run = { duration = 2, census = 1 }
parameters = { shape = 0.5, size = 0, influx = 0, brood = 0 }
initial = [{ count = "size" }]
events.strays = { kind = "arrival", rate = "influx" }
events.stocking = { kind = "arrival", at = 1, count = "brood" }
events.natural = { kind = "death", rate = "weibull(age, coefficient=1, shape=shape) * FACTOR" }
"""
FACTORS = {"independent": ("1", False), "coupled": ("1", True), "density": ("(1 + 1e-9 * abundance)", False)}


@pytest.mark.parametrize("loop", FACTORS)
@pytest.mark.parametrize("shape", [0.1, 0.5, 3])
def test_weibull_lifetimes(loop, shape):
    factor, coupled = FACTORS[loop]

    def trial(replicates, record=(), **changes):
        changes["shape"] = shape
        return Trial(WEIBULL.replace("FACTOR", factor), replicates, coupled=coupled, changes=changes, record=record)

    ages = trial(2, ["events"], size=3000).events.age.dropna()
    assert_law(ages, lambda age: np.expm1(-(age**shape)) / np.expm1(-(2.0**shape)))
    assert_counts(trial(5000, brood=8).end.abundance, binomial(8, np.exp(-1)), unlike=binomial(8, np.exp(-1.07)))
    mean = 10 * integrate.quad(lambda age: np.exp(-(age**shape)), 0, 2)[0]
    alive = trial(12_000, influx=10).end.abundance
    assert_mean(alive, mean, unlike=0.975 * mean)
    assert_counts(alive, poisson(mean))


def test_a_weibull_hazard_times_density_is_a_change_of_clock():
    """With all fish of one age, the cumulative hazard is the time of an ordinary pure-death chain."""
    trial = Trial(WEIBULL.replace("FACTOR", "abundance / 10"), 10_000, changes={"size": 3, "shape": 0.3})
    clock, rates = 2**0.3 / 10, np.array([9.0, 4, 1])
    three = np.exp(-9 * clock)
    two = 9 / 5 * (np.exp(-4 * clock) - three)
    one = 36 * sum(np.exp(-r * clock) / np.prod([q - r for q in rates if q != r]) for r in rates)
    assert_counts(trial.end.abundance, [1 - one - two - three, one, two, three])


@both_loops
def test_a_hazard_that_is_infinite_at_size_zero(coupled):
    text = """
    run = { duration = 1, census = 1 }
    traits = { size = { drift = "pace" }, pace = { birth = "uniform(low=1, high=4)" } }
    events.strays = { kind = "arrival", at = 0.5, count = 1 }
    events.natural = { kind = "death", rate = "size**-0.5" }
    """
    survival = integrate.quad(lambda pace: np.exp(-2 * np.sqrt(0.5 / pace)) / 3, 1, 4)[0]
    assert_mean(Trial(text, 20_000, coupled=coupled).end.abundance, survival, unlike=1.06 * survival)


@pytest.mark.parametrize("size", [30, 100, 1000])
def test_a_rate_that_no_class_can_bound_tightly(size):
    """The two traits are equal in each fish, which bounds over many fish cannot know."""
    text = """
    run = { duration = 3, census = 3 }
    parameters.size = 1
    traits = { left = { birth = "uniform(low=0, high=1)" }, right = { birth = "left" } }
    initial = [{ count = "size" }]
    events.natural = { kind = "death", rate = "0.3 + 40 * abs(left - right)" }
    """
    alive = Trial(text, 60_000 // size, coupled=True, changes={"size": size}).end.abundance
    assert_mean(alive, size * np.exp(-0.9), unlike=size * np.exp(-0.95))


@both_loops
def test_hazards_that_are_defined_only_while_fish_live(coupled):
    """De Moivre's hazard ends every life by age 2, and is negative beyond. The arrivals are infinite at time 0."""
    text = """
    run = { duration = 3, census = 1 }
    initial = [{ count = 100 }]
    events.strays = { kind = "arrival", rate = "10 * time**-0.5" }
    events.natural = { kind = "death", rate = "1 / (2 - age)" }
    """
    trial = Trial(text, 1000, coupled=coupled)
    assert_counts(trial.end.strays, poisson(20 * np.sqrt(3)))
    assert_counts(trial.end.abundance, poisson(20 / 3), unlike=poisson(7.4))


@both_loops
def test_a_closed_fishery_whose_effort_is_minus_zero(coupled):
    text = """
    run = { duration = 2, census = 1 }
    traits.size.drift = 1
    environment.exploitation.start = 0
    initial = [{ count = 10 }]
    events.opening = { kind = "update", at = 1, set = { exploitation = 0.3 } }
    gears.net = { effort = "-log(1 - exploitation)", selectivity = "size / 1.5" }
    """
    trial = Trial(text, 2000, coupled=coupled)
    assert (trial.at(1).net_kept == 0).all()
    assert_counts(trial.end.net_kept, binomial(10, 0.3))
