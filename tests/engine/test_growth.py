"""Traits follow their drifts: closed forms and the integrator, against SciPy."""

import numpy as np
import pytest
from engine.trials import Trial, assert_counts, binomial, both_loops, scenario
from scipy import integrate

from ibm.model.block import program_of

TIMES = np.arange(0, 4.01, 0.5)


def solution(drift, start, times=TIMES, **options):
    options = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-14} | options
    return integrate.solve_ivp(drift, (times[0], times[-1]), np.atleast_1d(start), t_eval=times, **options).y


def solved(drift, start):
    return solution(lambda _, x: drift(x), start)[0]


def one_fish(traits):
    lines = [f"traits.{name} = {{ {keys} }}" for name, (keys, _) in traits.items()]
    return "\n".join(["run = { duration = 4, census = 0.5 }", "initial = [{ count = 1 }]", PARAMETERS, *lines])


PARAMETERS = "parameters = { zero = 0, one = 1, two = 2, half = 0.5, tiny = 1e-9 }"
CLOSED = {
    "steady": ('birth = 1, drift = "-two"', 1 - 2 * TIMES),
    "bertalanffy": ('birth = 10, drift = "von_bertalanffy(@, linf=500, k=0.3)"', 500 - 490 * np.exp(-0.3 * TIMES)),
    "shrinking": ('birth = 900, drift = "half * (500 - @)"', 500 + 400 * np.exp(-0.5 * TIMES)),
    "no_slope": ('birth = 1, drift = "3 + zero * @"', 1 + 3 * TIMES),
    "slight_slope": ('birth = 1, drift = "3 + 3e-4 * @"', solved(lambda x: 3 + 3e-4 * x, 1)),
    "exponential": ('birth = -2, drift = "@ / two"', -2 * np.exp(TIMES / 2)),
    "weight_from_0": ('drift = "von_bertalanffy_weight(@, winf=286, k=0.37)"', 286 * (1 - np.exp(-0.37 * TIMES)) ** 3),
    "power_from_0": ('drift = "power_growth(@, a=5, b=0.75)"', (1.25 * TIMES) ** 4),
    "power_of_1": ('birth = 2, drift = "0.7 * @**one - 0.2 * @"', 2 * np.exp(TIMES / 2)),
    "power_near_1": ('birth = 2, drift = "0.5 * @**(1 - tiny * 1e-3)"', 2 * np.exp(TIMES / 2)),
    "power_of_0": ('birth = 1, drift = "-@**zero"', 1 - TIMES),
    "power_of_2": ('birth = 0.1, drift = "@ - @**two"', solved(lambda x: x - x * x, 0.1)),
    "wasting": ('birth = 1, drift = "-sqrt(@)"', np.maximum(1 - TIMES / 2, 0) ** 2),
    "inverse": ('birth = -1, drift = "1 / @"', -np.sqrt(1 + 2 * TIMES)),
    "cubic": ('birth = -3, drift = "@ - @**3"', solved(lambda x: x - x**3, -3)),
    "quartic": ('birth = -1, drift = "@**4"', -((1 + 3 * TIMES) ** (-1 / 3))),
    "gompertz_law": (
        'birth = 1, drift = "gompertz(@, limit=80, r=0.9)"',
        solved(lambda x: 0.9 * x * np.log(80 / x), 1),
    ),
    "gompertz_ratio": ('birth = 99, drift = "@ * log(80 / @)"', solved(lambda x: x * np.log(80 / x), 99)),
    "verhulst": ('birth = 1, drift = "logistic_growth(@, limit=9, r=2)"', solved(lambda x: 2 * x * (1 - x / 9), 1)),
    "verhulst_at_0": ('drift = "logistic_growth(@, limit=9, r=2)"', 0 * TIMES),
    "no_shrinking": ('birth = 5, drift = "max(2 - @, 0)"', 5 + 0 * TIMES),
    "only_growing": ('birth = 1, drift = "3 * max(2 - @, 0)"', 2 - np.exp(-3 * TIMES)),
    "stopping": ('birth = 1, drift = "(@ < 3) * @"', np.minimum(np.exp(TIMES), 3)),
    "chosen": ('birth = 1, drift = "where(one > 2, @**2, 2 - @)"', 2 - np.exp(-TIMES)),
    "capped": ('birth = 1, drift = "@", max = 7', np.minimum(np.exp(TIMES), 7)),
    "floored": ('birth = 9, drift = -2, min = "two", max = 5', np.maximum(5 - 2 * TIMES, 2)),
}


def _seasonal(t, x):
    return 0.4 * (1 + np.sin(2 * np.pi * t)) * (50 - x)


_COUPLED = solution(lambda _, y: [y[1], -9 * y[0]], [1, 0])
INTEGRATED = {
    "saturating": ('birth = 1, drift = "@ / (1 + @)"', solved(lambda x: x / (1 + x), 1)),
    "seasonal": ('drift = "0.4 * (1 + sin(2 * pi * time)) * (50 - @)"', solution(_seasonal, 0)[0]),
    "short_season": ('drift = "100 * (0.61 <= time % 1 < 0.62)"', np.floor(TIMES + 0.3)),
    "by_age": ('drift = "age**2"', TIMES**3 / 3),
    "root_from_0": ('drift = "2 * sqrt(@) * (1 + age)"', (TIMES + TIMES**2 / 2) ** 2),
    "position": ('birth = 1, drift = "velocity"', _COUPLED[0]),
    "velocity": ('drift = "-9 * position"', _COUPLED[1]),
    "ruler": ("drift = 2", 2 * TIMES),
    "follower": ('drift = "ruler"', TIMES**2),
    "bounced": ('drift = "2 - time", max = 1', np.minimum(2 * TIMES - TIMES**2 / 2, 1) * (TIMES <= 2)),
    "kinked": ('drift = "min(1, 3 - @)"', np.where(TIMES < 2, TIMES, 3 - np.exp(2 - TIMES))),
    "switched": ('drift = "where(@ < 1.2, 1, 3)"', np.where(TIMES < 1.2, TIMES, 3 * TIMES - 2.4)),
}
INTEGRATED["bounced"][1][TIMES > 2] = 1 - (TIMES[TIMES > 2] - 2) ** 2 / 2


def paths(traits):
    text = one_fish({name: (keys.replace("@", name), path) for name, (keys, path) in traits.items()})
    return program_of(scenario(text)).needs.method, Trial(text, record=["fish"]).fish


@pytest.fixture(scope="module")
def closed():
    return paths(CLOSED)


@pytest.fixture(scope="module")
def integrated():
    return paths(INTEGRATED)


@pytest.mark.parametrize("name", CLOSED)
def test_closed_forms(closed, name):
    assert closed[0] == "exact"
    np.testing.assert_allclose(closed[1][name], CLOSED[name][1], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", INTEGRATED)
def test_integrated_drifts(integrated, name):
    assert integrated[0] == "integrated"
    np.testing.assert_allclose(integrated[1][name], INTEGRATED[name][1], rtol=1e-6, atol=1e-6)


def test_hazards_follow_traits_that_rise_and_fall():
    text = """
    run = { duration = 3, census = 3 }
    traits = { position = { birth = 1, drift = "velocity" }, velocity = { drift = "-9 * position" }, marks = {} }
    initial = [{ count = 10 }]
    events.natural = { kind = "death", rate = "0.3 * position**2 + 2 * (position > 0.99)" }
    events.trough = { kind = "jump", when = "position < -0.999", set = { marks = "marks + 1" } }
    """
    trial = Trial(text, 600, record=["events"])
    hazard = 0.3 * (1.5 + np.sin(18) / 12) + 2 * np.arccos(0.99)
    assert_counts(trial.end.abundance, binomial(10, np.exp(-hazard)), unlike=binomial(10, np.exp(-1.15 * hazard)))
    troughs = trial.events.time[trial.events.event == "trough"]
    assert len(troughs) > 1000
    np.testing.assert_allclose(troughs, np.arccos(-0.999) / 3, rtol=1e-6)


def test_founders_grew_through_the_seasons_before_the_run():
    text = """
    run = { duration = 1, census = 1 }
    traits.size = { drift = "0.4 * (1 + sin(2 * pi * time)) * (50 - size)" }
    initial = [{ count = 1, age = 2.3 }]
    """
    expected = solution(_seasonal, 0, np.array([-2.3, 0, 1]))[0, 1:]
    np.testing.assert_allclose(Trial(text, record=["fish"]).fish["size"], expected, rtol=1e-7)


@both_loops
def test_given_sizes_override_the_size_at_age(coupled, tmp_path):
    survey = tmp_path / "survey.csv"
    survey.write_text("inches,years,n\n2,1,3\n8,1,1\n5,4,0\n")
    table = f'file = \'{survey}\', columns = {{ size = {{ from = "inches", times = 2 }}, age = "years", count = "n" }}'
    text = f"""
    run = {{ duration = 1, census = 1 }}
    traits.size = {{ drift = 1 }}
    totals = {{ large = "count(size > 10)", small = "count(size < 3)" }}
    initial = [{{ {table} }}, {{ count = 2, age = 1 }}]
    events.natural = {{ kind = "death", rate = "0.1 * size" }}
    events.stocking = {{ kind = "arrival", at = 1, count = 4, {table} }}
    """
    trial = Trial(text, 4000, coupled=coupled, record=["fish"])
    assert sorted(trial.fish.query("replicate == 0 and time == 0")["size"]) == [1, 1, 4, 4, 4, 16]
    assert_counts(trial.end.small, binomial(2, np.exp(-0.15)))
    assert_counts(trial.end.large, np.convolve(binomial(1, np.exp(-1.65)), binomial(4, 0.25)))


def test_a_jump_redirects_growth_and_moves_a_limit():
    text = """
    run = { duration = 3, census = 1 }
    traits = { cap = { birth = 10 }, pace = { birth = 2 }, size = { drift = "pace", max = "cap" } }
    initial = [{ count = 1 }]
    events.stunt = { kind = "jump", at = 1, set = { cap = 1.5 } }
    events.release = { kind = "jump", when = "age >= 2.5", set = { cap = 10, pace = 4 } }
    """
    assert Trial(text, record=["fish"]).fish["size"].tolist() == pytest.approx([0, 1.5, 1.5, 3.5])


def test_no_short_season_is_missed_wherever_it_falls():
    text = """
    run = { duration = 1, census = 1 }
    traits.opening.birth = "uniform(low=0, high=0.99)"
    traits.size = { birth = 1, drift = "200 * (opening <= time < opening + 0.005)" }
    initial = [{ count = 400 }]
    """
    np.testing.assert_allclose(Trial(text, record=["fish"]).fish.query("time == 1")["size"], 2, rtol=1e-5)
