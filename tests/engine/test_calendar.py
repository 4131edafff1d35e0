"""Events on the calendar: their order, their simultaneity, and the environment that they set."""

import numpy as np
import pytest
from engine.trials import Trial, assert_counts, assert_mean, binomial, both_loops, poisson


@both_loops
def test_events_run_in_file_order_and_see_the_state_just_before(coupled):
    trial = Trial(
        """
        run = { duration = 0.6, census = 0.1 }
        traits = { a = { birth = 1 }, b = { birth = 2 }, seen = {} }
        totals = { sum_a = "sum(a)", sum_b = "sum(b)", sum_seen = "sum(seen)" }
        environment = { food = { start = 100 }, flag = {}, x = { start = 1 }, y = { start = 2, max = 50 } }
        initial = [{ count = 4 }]
        [events]
        swap = { kind = "jump", at = [0, 0.3], set = { a = "b", b = "a + sum_a", food = "food - a", flag = 7 } }
        spawning = { kind = "birth", every = 0.3, until = 0.3, count = 2, set = { seen = "abundance" } }
        rule = { kind = "update", at = 0.1, every = 0.1, until = 0.3, set = { x = "y", y = "x + 10 * abundance" } }
        cull = { kind = "death", at = 0.6, probability = "abundance == 12 and age < 0.5" }
        strays = { kind = "arrival", at = 0.6, count = "abundance + sum_a" }
        """,
        coupled=coupled,
    )
    census = trial.census
    assert census.abundance.tolist() == [4, 4, 4, 12, 12, 12, 28]
    assert census.sum_a.tolist()[:4] == [8, 8, 8, 28]
    assert census.sum_b.tolist()[:4] == [20, 20, 20, 56]
    assert census.sum_seen.tolist()[2:4] == [0, 16]
    assert census.food.tolist()[:4] == [96, 96, 96, 88]
    assert (census.flag == 7).all()
    assert census.x.tolist()[:4] == [1, 2, 41, 42]
    assert census.y.tolist()[:4] == [2, 41, 42, 50]
    assert trial.end[["swap", "spawning", "rule", "cull", "strays"]].iloc[0].tolist() == [8, 8, 3, 8, 24]


@both_loops
def test_pulses_thin_and_multiply_each_fish_independently(coupled):
    trial = Trial(
        """
        run = { duration = 2, census = 1 }
        initial = [{ count = 5.25 }]
        events.natural = { kind = "death", rate = 0.2 }
        events.winter = { kind = "death", at = [0.5, 1], probability = 0.3 }
        events.spawning = { kind = "birth", at = 1.5, probability = 0.5, count = 1.5, dies = true }
        events.flood = { kind = "arrival", at = 2, probability = 0.4, count = "poisson(mean=3)" }
        """,
        20_000,
        coupled=coupled,
    )
    assert_counts(trial.at(0).abundance, [0, 0, 0, 0, 0, 0.75, 0.25])
    alive = 0.49 * np.exp(-0.2)
    assert_counts(trial.at(1).abundance, 0.75 * np.r_[binomial(5, alive), 0] + 0.25 * binomial(6, alive))
    spawners = 5.25 * 0.49 * np.exp(-0.3) / 2
    assert_mean(trial.end.spawning_parent_deaths, spawners, unlike=1.05 * spawners)
    assert_mean(trial.end.spawning, 1.5 * spawners, unlike=1.6 * spawners)
    assert_counts(trial.end.flood, 0.4 * poisson(3) + 0.6 * (np.arange(len(poisson(3))) == 0))


@both_loops
def test_rates_and_drifts_follow_an_environment_set_on_the_calendar(coupled):
    trial = Trial(
        """
        run = { duration = 2, census = 0.5 }
        traits.size = { drift = "food" }
        totals.mean_size = "mean(size)"
        environment.food = { start = 1 }
        initial = [{ count = 10, age = 1 }]
        events.bloom = { kind = "update", at = 1, set = { food = 3 } }
        events.natural = { kind = "death", rate = "0.02 * food * size" }
        events.strays = { kind = "arrival", rate = "food", count = 0 }
        """,
        5000,
        coupled=coupled,
    )
    np.testing.assert_allclose(trial.census.groupby("time").mean_size.mean(), [1, 1.5, 2, 3.5, 5])
    assert_counts(trial.end.abundance, binomial(10, np.exp(-0.02 * (1.5 + 3 * 3.5))))


def test_rates_and_drifts_follow_an_environment_that_switches_at_random():
    trial = Trial(
        """
        run = { duration = 2, census = 1 }
        traits.size = { drift = "warm" }
        totals.mean_size = "mean(size)"
        environment = { warm = {}, since = { start = 2 } }
        initial = [{ count = 30 }]
        events.thaw = { kind = "update", rate = "1 - warm", set = { warm = 1, since = "time" } }
        events.natural = { kind = "death", rate = "0.3 * warm + 0.2 * size" }
        events.strays = { kind = "arrival", rate = "5 * warm", count = 0 }
        """,
        4000,
    )
    end, warm_time = trial.end, 2 - trial.end.since
    np.testing.assert_allclose(end.mean_size, warm_time, atol=1e-12)
    assert_mean(end.since, 1 - np.exp(-2))
    assert_mean(end.abundance - 30 * np.exp(-0.3 * warm_time - 0.1 * warm_time**2), 0, unlike=0.3)


@both_loops
def test_a_random_parameter_is_drawn_once_for_each_replicate(coupled):
    trial = Trial(
        """
        run = { duration = 1, census = 1 }
        parameters = { hazard = "gamma(shape=2, rate=4)", twice = "2 * hazard", k = "uniform(low=1, high=2)" }
        traits.size = { birth = "k", drift = "k" }
        totals.mean_size = "mean(size)"
        environment.level = { start = "twice + uniform(low=0, high=0)" }
        initial = [{ count = 20 }]
        events.natural = { kind = "death", rate = "twice / 2 * size" }
        """,
        4000,
        coupled=coupled,
    )
    drawn = trial.parameters
    assert_mean(drawn.hazard, 0.5, unlike=0.55)
    assert (drawn.twice == 2 * drawn.hazard).all() and (trial.end.level == drawn.twice).all()
    assert trial.end.mean_size.fillna(2 * drawn.k).to_numpy() == pytest.approx(2 * drawn.k)
    assert_mean(trial.end.abundance - 20 * np.exp(-1.5 * drawn.hazard * drawn.k), 0, unlike=0.2)


def test_a_sum_follows_the_environment_value_inside_it():
    text = """
    run = { duration = 2, census = 2 }
    traits.size.birth = 0.5
    environment = { price = { start = 1 }, since = { start = 2 } }
    totals.worth = "sum(price * size)"
    initial = [{ count = 10 }]
    events.boom = { kind = "update", rate = "price == 1", set = { price = 3, since = "time" } }
    events.visit = { kind = "update", rate = "worth", set = { price = "price" } }
    """
    end = Trial(text, 3000).end
    assert_mean(end.visit - 5 * end.since - 15 * (2 - end.since), 0, unlike=0.7)
