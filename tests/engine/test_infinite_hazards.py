"""Hazards that are infinite at birth. Much of the risk can lie within the last digit of the time of birth."""

import numpy as np
import pytest
from engine.trials import Trial, assert_mean, both_loops, scenario
from scipy import integrate

import ibm

FRY = """
run = { duration = 2, census = 1 }
events.natural = { kind = "death", rate = "0.3 * age**-0.9" }
"""


def test_steps_do_not_repeat_the_first_instant():
    text = f"""{FRY}
    traits.length = {{ birth = 1, drift = "1 / (1 + abundance / 100)" }}
    events.hatching = {{ kind = "arrival", at = 1, count = 2000 }}
    """
    assert_mean(Trial(text, 100).end.abundance, 2000 * np.exp(-3), unlike=2000 * np.exp(-3.075))


def test_a_condition_that_holds_at_birth_does_not_spare_the_first_instant():
    text = f"""{FRY}
    environment.seen.start = 0
    events.hatching = {{ kind = "arrival", rate = "200 * (time >= 1)" }}
    events.counting = {{ kind = "jump", when = "age < 1 + abundance", set.seen = "seen + 1" }}
    """
    expected = 200 * integrate.quad(lambda age: np.exp(-3 * age**0.1), 0, 1)[0]
    assert_mean(Trial(text, 3000).end.abundance, expected, unlike=1.075 * expected)


@pytest.mark.parametrize("crowding", ["0", "1e-12 * abundance"])
def test_steering_does_not_repeat_the_first_instant(crowding):
    model = ibm.FishModel(scenario(f'{FRY}events.crowding = {{ kind = "death", rate = "{crowding}" }}'), seed=1)
    model.step()
    for count in (200_000, 0, 0):
        model.stock(count)
    model.step()
    assert abs(len(model.fish) - 200_000 * np.exp(-3)) < 4 * np.sqrt(200_000 * np.exp(-3))


def test_a_negative_term_stays_with_its_rate():
    text = """
    run = { duration = 1, census = 1 }
    traits.condition = { birth = 0, drift = -1 }
    initial = [{ count = 2000 }]
    events.natural = { kind = "death", rate = "age**-0.5 + condition * (abundance > 0)" }
    """
    assert_mean(Trial(text, 50).end.abundance, 2000 * np.exp(-1.5), unlike=2000 * np.exp(-1.55))


def test_a_hazard_that_is_infinite_at_birth_among_coupled_fish():
    text = """
    run = { duration = 1, census = 1 }
    traits = { weight = { birth = 0, drift = "3 * weight**(2/3)" }, met.birth = 0 }
    events.hatching = { kind = "arrival", rate = 200 }
    events.natural = { kind = "death", rate = "0.5 * weight**-0.25" }
    events.meeting = { kind = "jump", rate = "abundance / 50", set = { met = "met + 1" } }
    """
    expected = 200 * integrate.quad(lambda age: np.exp(-2 * age**0.25), 0, 1)[0]
    assert_mean(Trial(text, 2000).end.abundance, expected, unlike=1.025 * expected)


@both_loops
def test_a_hazard_that_is_infinite_at_birth_as_a_term_of_a_rate(coupled):
    text = """
    run = { duration = 1, census = 1 }
    traits = { pace.birth = "uniform(low=1, high=3)", weight = { birth = 0, drift = "3 * pace * weight**(2/3)" } }
    initial = [{ count = 40_000 }, { count = 10_000, traits.weight = 1e40 }]
    events.natural = { kind = "death", rate = "0.25 * weight**-0.25 + time * pace" }
    """
    young = integrate.quad(lambda pace: np.exp(-(pace**-0.75) - pace / 2) / 2, 1, 3)[0]
    expected = 40_000 * young + 10_000 * (np.exp(-0.5) - np.exp(-1.5))
    trial = Trial(text, 20, coupled=coupled)
    assert_mean(trial.end.abundance, expected, unlike=1.015 * expected)
    assert (trial.end.abundance + trial.end.natural == 50_000).all()


def test_a_hazard_may_become_infinite_at_birth_during_a_run():
    text = """
    format = 1
    run = { duration = 2, census = 1 }
    parameters.egg = 1e6
    traits.weight = { birth = "egg", drift = "3 * weight**(2/3)" }
    events.hatching = { kind = "arrival", at = 1.5, count = 40_000 }
    events.natural = { kind = "death", rate = "0.25 * weight**-0.25 + (abundance > 0)" }
    """
    model = ibm.FishModel(ibm.Scenario.from_toml(text), seed=1)
    model.step()
    model.set_parameters(egg=0)
    model.step()
    survival = np.exp(-(0.5**0.25) - 0.5)
    assert abs(len(model.fish) - 40_000 * survival) < 4 * np.sqrt(40_000 * survival * (1 - survival))
