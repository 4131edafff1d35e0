"""Noise and continuous feedback: exact transitions where they are known, and second order elsewhere."""

import re

import numpy as np
import pytest
from engine.trials import SIGMAS, Trial, assert_covariance, assert_law, assert_mean, z_score
from scipy import integrate, stats

NOISES = """
run = { duration = 2, census = 1, step = 1 }
initial = [{ count = 20000 }]
[traits]
brownian = { drift = 1, noise = 2 }
reverting = { birth = 3, drift = "1.5 * (1 - reverting)", noise = 0.8 }
twin = { drift = "-1.5 * twin", noise = 1, correlation = { reverting = -0.6 } }
geometric = { birth = 2, drift = "0.3 * geometric", noise = "0.7 * geometric" }
"""


def reverting_sd(noise, pull, time):
    return noise * np.sqrt(-np.expm1(-2 * pull * time) / (2 * pull))


@pytest.mark.parametrize("step", [1, 0.7])
def test_known_transitions_are_exact_at_a_coarse_step(step):
    fish = Trial(NOISES, changes={"run.step": step}, record=["fish"]).fish.query("time == 2")
    sd = reverting_sd(0.8, 1.5, 2)
    assert_law(fish.brownian, stats.norm(2, np.sqrt(8)).cdf)
    assert_law(fish.reverting, stats.norm(1 + 2 * np.exp(-3), sd).cdf, unlike=stats.norm(1.1, 1.1 * sd).cdf)
    ito, stratonovich = (stats.norm(np.log(2) + 2 * slope, 0.7 * np.sqrt(2)) for slope in (0.3 - 0.245, 0.3))
    assert_law(np.log(fish.geometric), ito.cdf, unlike=stratonovich.cdf)
    assert_covariance(fish.reverting, fish.twin, -0.6 * sd**2 / 0.8, unlike=-0.55 * sd**2 / 0.8)
    assert_covariance(fish.brownian, fish.twin, 0)


def test_environments_are_shared_correlated_and_exact():
    trial = Trial(
        """
        run = { duration = 2, census = 1, step = 0.5 }
        traits.size = { drift = "walk" }
        totals = { average = "mean(size)", spread = "mean((size - average)**2)" }
        initial = [{ count = 2 }]
        [environment]
        warmth = { start = 3, drift = "1.5 * (1 - warmth)", noise = 0.8 }
        walk = { noise = 1, correlation = { price = 0.5 } }
        price = { start = 2, drift = "0.3 * price", noise = "0.7 * price" }
        season = { formula = "sin(time) + warmth" }
        clock = { drift = "cos(time)" }
        """,
        8000,
    )
    end = trial.end
    assert_law(end.warmth, stats.norm(1 + 2 * np.exp(-3), reverting_sd(0.8, 1.5, 2)).cdf)
    assert_law(np.log(end.price), stats.norm(np.log(2) + 0.11, 0.7 * np.sqrt(2)).cdf)
    assert_covariance(end.walk, np.log(end.price), 0.7, unlike=0.6)
    assert_covariance(end.walk, end.average, 2, unlike=1.75)
    assert (end.spread == 0).all()
    np.testing.assert_allclose(end.season, np.sin(2) + end.warmth)
    np.testing.assert_allclose(end.clock, np.sin(2), rtol=1e-7)


def test_survival_under_a_noisy_hazard():
    """Cameron and Martin: E exp(-c^2/2 int W^2) = cosh(c t)^(-1/2)."""
    text = """
    run = { duration = 1, census = 1, step = 0.05 }
    traits.position = { noise = 1 }
    initial = [{ count = 1000 }]
    events.natural = { kind = "death", rate = "2 * position**2" }
    """
    assert_mean(Trial(text, 60).end.abundance, 1000 / np.sqrt(np.cosh(2)), unlike=1000 / np.sqrt(np.cosh(2.05)))


def test_fish_born_within_a_step_get_their_share_of_noise():
    text = """
    run = { duration = 1, census = 1, step = 0.25 }
    traits.position = { noise = 1 }
    totals.squares = "sum(position**2)"
    events.strays = { kind = "arrival", rate = 100 }
    """
    assert_mean(Trial(text, 500).end.squares, 50, unlike=53)


GRAZING = """
run = { duration = 8, census = 8 }
parameters = { volume = 1, size = 3, fertility = 0, mortality = 0 }
traits.x = { drift = "max(food / (1 + food) - x, 0)" }
totals = { surface = "sum(x**2)", mean_x = "mean(x)" }
environment.food = { start = 3, drift = "0.5 * food * (1 - food / 3) - food / (1 + food) * surface / volume" }
initial = [{ count = "size * volume" }]
events.spawning = { kind = "birth", rate = "fertility * food / (1 + food) * x**2" }
events.natural = { kind = "death", rate = "mortality" }
"""


def grazing_food():
    """Without births and deaths the Daphnia model has no chance in it, so the bias shows bare."""

    def drift(_, state):
        x, food = state
        intake = food / (1 + food)
        return max(intake - x, 0), 0.5 * food * (1 - food / 3) - intake * 3 * x**2

    return integrate.solve_ivp(drift, (0, 8), [0, 3], t_eval=range(1, 9), rtol=1e-12, atol=1e-12).y[1]


def grazing_bias(step):
    return Trial(GRAZING, changes={"run.step": step, "run.census": 1}).census.food.to_numpy()[1:] - grazing_food()


def test_feedback_through_a_resource_is_second_order():
    """Growth stops soon after time 3. From then on, the constant depends on where in a step that kink fell."""
    steps = np.array([0.2, 0.1, 0.05, 0.025, 0.0125])
    biases = np.array([grazing_bias(step) for step in steps])
    assert (biases[:-1, [0, 2]] / biases[1:, [0, 2]] > 3.6).all()
    np.testing.assert_allclose(biases[-2, [0, 2]] / biases[-1, [0, 2]], 4, rtol=0.1)
    assert (np.abs(biases[:, 3:]).max(axis=1) < 0.1 * steps**2).all()


def daphnia_limit(duration):
    """Food and animals per volume in the mean field. While all animals grow, three moments of size close it."""

    def drift(_, state):
        count, first, second, food = state
        intake = food / (1 + food)
        return (
            0.75 * intake * second - 0.1 * count,
            intake * count - 1.1 * first,
            2 * intake * first - 2.1 * second,
            0.5 * food * (1 - food / 3) - intake * second,
        )

    return integrate.solve_ivp(drift, (0, duration), [3, 0, 0, 3], rtol=1e-11, atol=1e-12).y[[3, 0], -1]


def daphnia(step, duration, volume, replicates):
    changes = {"run.step": step, "run.duration": duration, "run.census": duration, "volume": volume}
    return Trial(GRAZING, replicates, changes=changes | {"fertility": 0.75, "mortality": 0.1}).end


def test_the_daphnia_model_is_second_order_with_births_and_deaths():
    coarse, fine = (daphnia(step, 1, 10_000, 30).food - daphnia_limit(1)[0] for step in (0.25, 0.125))
    assert_mean(coarse - 4 * fine, 0)
    assert abs(z_score(coarse - 2 * fine, 0)) > SIGMAS  # as it would not be at first order


@pytest.mark.slow
def test_the_daphnia_model_settles_at_its_equilibrium():
    changes = {"run.step": 0.1, "run.duration": 250, "run.census": 5, "volume": 400, "fertility": 0.75}
    census = Trial(GRAZING, 8, changes=changes | {"mortality": 0.1}).census
    means = census[census.time >= 120].groupby("replicate").mean()
    assert_mean(means.food, 1.15522277)
    assert_mean(means.abundance / 400, 2.66391083)
    assert_mean(means.mean_x, 0.48728258, unlike=0.5)


DIFFUSION = """
run = { duration = 1, census = 1 }
parameters.size = 1000
traits.x = { birth = 1, drift = "-x", noise = "sqrt(1 + x**2 / 2)" }
totals.square = "mean(x**2)"
initial = [{ count = "size" }]
"""
DIFFUSION_SQUARE = 2 / 3 + np.exp(-1.5) / 3  # from m' = -2 m + 1 + m / 2


def test_a_diffusion_without_a_known_transition_has_the_right_moment():
    assert_mean(Trial(DIFFUSION, 100, changes={"run.step": 0.1}).end.square, DIFFUSION_SQUARE, unlike=0.77)


@pytest.mark.slow
def test_a_diffusion_is_second_order():
    coarse, fine = (
        Trial(DIFFUSION, 100, seed=seed, changes={"run.step": step, "size": 100_000}).end.square - DIFFUSION_SQUARE
        for seed, step in enumerate((0.5, 0.25))
    )
    assert_mean(coarse - 4 * fine, 0)
    assert abs(coarse.mean() - 2 * fine.mean()) > 4 * np.hypot(coarse.sem(), 2 * fine.sem())


def test_a_short_season_of_the_environment_is_not_stepped_over():
    text = 'run = { duration = 4, census = 1, step = 0.1 }\nenvironment.food.drift = "100 * (0.61 <= time % 1 < 0.615)"'
    np.testing.assert_allclose(Trial(text).census.food, 0.5 * np.arange(5), rtol=1e-5)


def test_the_first_fish_in_an_empty_pond_can_read_a_mean():
    text = """
    run = { duration = 3, census = 3, step = 0.01 }
    traits.size = { birth = 1, drift = 1e-9 }
    totals.average = "mean(size)"
    events.strays = { kind = "arrival", rate = 1 }
    events.natural = { kind = "death", rate = "size / average" }
    """
    assert_mean(Trial(text, 1000).end.abundance, 1 - np.exp(-3))


def test_a_diffusion_held_at_a_limit_is_reflected_there():
    text = """
    run = { duration = 1, census = 1, step = 0.02 }
    traits = { above = { noise = 1, min = 0 }, between = { noise = 2, min = 0, max = 1 } }
    initial = [{ count = 10000 }]
    """
    fish = Trial(text, record=["fish"]).fish.query("time == 1")
    assert_law(fish.above, stats.halfnorm.cdf)
    assert_law(fish.between, stats.uniform.cdf)


@pytest.mark.parametrize("pace", [1, 30])
def test_default_steps_keep_the_bias_of_grazing_small_however_fast_it_is(pace):
    text = re.sub(r'drift = "(.*)"', rf'drift = "{pace} * (\1)"', GRAZING)
    food = Trial(text, changes={"run.census": 1 / pace}).census.food.to_numpy()[1:9]
    np.testing.assert_allclose(food, grazing_food(), rtol=0.005)
