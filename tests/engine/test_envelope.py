"""Fish that differ in their growth share bounds on their hazards. Each must still die by its own."""

import numpy as np
import pytest
from engine.trials import Trial, assert_law, assert_mean
from scipy import stats

NODES, WEIGHTS = np.polynomial.legendre.leggauss(64)
POND = """
run = { duration = 30, census = 30 }
traits.linf.birth = "lognormal(median=1, sigma=0.3)"
traits.k.birth = "gamma(shape=9, rate=9)"
traits.hatched.birth = "uniform(low=0.05, high=0.2)"
initial = [{ count = 5000, traits.linf = 4 }]
events.stocking = { kind = "arrival", rate = "15_000 * (time < 2)" }
"""


def seasons(born, age):
    return age + 0.9 * (np.cos(2 * np.pi * born) - np.cos(2 * np.pi * (born + age))) / (2 * np.pi)


def towards(goal, start, run):
    return goal + (start - goal) * np.exp(-run)


# Each with the size at an age.
DRIFTS = {
    "k * (linf - x)": lambda f, age: towards(f["linf"], f["hatched"], f["k"] * age),
    "(1 + 0.9 * sin(2 * pi * time)) * (linf - x)": lambda f, age: towards(
        f["linf"], f["hatched"], seasons(f["born"], age)
    ),
    "3 * k * (1 + 0.9 * sin(2 * pi * time)) * (x**(2/3) - x)": lambda f, age: (
        towards(1, f["hatched"] ** (1 / 3), f["k"] * seasons(f["born"], age)) ** 3
    ),
    "k * x * log(linf / x) / (1 + age)": lambda f, age: np.exp(
        towards(np.log(f["linf"]), np.log(f["hatched"]), f["k"] * np.log1p(age))
    ),
}


@pytest.mark.parametrize("drift", DRIFTS)
def test_the_hazard_that_each_fish_has_met_by_its_death_is_exponential(drift):
    text = f"""{POND}
    traits.x = {{ birth = "hatched", drift = "{drift}" }}
    events.natural = {{ kind = "death", rate = "1 + 0.2 / x + 2 * x**2" }}
    """
    trial = Trial(text, record=["events"])
    dead = trial.events.query("event == 'natural'").eval("born = time - age")
    fish = {name: dead[name].to_numpy()[:, None] for name in ("linf", "k", "hatched", "born", "age")}
    sizes = DRIFTS[drift](fish, fish["age"] * (NODES + 1) / 2)
    met = (1 + 0.2 / sizes + 2 * sizes**2) @ WEIGHTS / 2 * dead.age
    assert trial.end.abundance.item() == 0
    assert_law(met, stats.expon.cdf, unlike=stats.expon(scale=1.05).cdf)
    assert_mean(met[dead.linf == 4], 1, unlike=1.12)


def test_each_replicate_is_bounded_by_the_weather_that_it_drew():
    text = """
    run = { duration = 1, census = 0.01 }
    environment.warmth.start = "uniform(low=0.1, high=3)"
    traits.x = { birth = 0, drift = "warmth" }
    totals.size = "mean(x)"
    initial = [{ count = 20_000 }]
    events.natural = { kind = "death", rate = "2 * x" }
    events.forecast = { kind = "update", every = 0.01, set = { warmth = "warmth * uniform(low=0.9, high=1.1)" } }
    """
    trial = Trial(text, 30)
    sizes = trial.census["size"].to_numpy().reshape(30, -1)
    assert_mean(trial.end.abundance / np.exp(-2 * np.trapezoid(sizes, dx=0.01)), 20_000, unlike=20_400)
    assert Trial(text, 2).end.abundance.tolist() == trial.end.abundance[:2].tolist()
