"""``when`` events happen at the instant that their condition turns true."""

import numpy as np
import pytest
from engine.trials import Trial, assert_counts, assert_law, assert_mean, binomial, both_loops
from scipy import stats


def times_of(trial, event):
    return trial.events.time[trial.events.event == event].to_numpy()


@both_loops
def test_crossings_are_timed_exactly_and_rearm(coupled):
    trial = Trial(
        """
        run = { duration = 5.2, census = 0.1 }
        traits = { length = { birth = 10, drift = "0.3 * (500 - length)" }, gut = { drift = 1 }, marks = {} }
        initial = [{ count = 1 }]
        [events]
        mature = { kind = "jump", when = "length >= 250", set = { marks = "marks + 1" } }
        empty = { kind = "jump", when = "gut >= 0.7", set = { gut = 0 } }
        spring = { kind = "jump", when = "0.25 <= time % 1 < 0.2501", set = { marks = "marks" } }
        always = { kind = "jump", when = "length > 0", set = { marks = "marks" } }
        newborn = { kind = "jump", when = "age <= 0", set = { marks = "marks" } }
        chained = { kind = "jump", when = "marks >= 1", set = { marks = "marks + 1" } }
        wave = { kind = "jump", when = "sin(2 * pi * age) > 0.9999", set = { marks = "marks" } }
        """,
        coupled=coupled,
        record=["events"],
    )
    maturity = np.log(490 / 250) / 0.3
    expected = {
        "mature": [maturity],
        "chained": [maturity],
        "empty": 0.7 * np.arange(1, 8),
        "spring": 0.25 + np.arange(5),
        "always": [0],
        "newborn": [0],
        "wave": np.arcsin(0.9999) / (2 * np.pi) + np.arange(5),
    }
    for event, times in expected.items():
        np.testing.assert_allclose(times_of(trial, event), times, rtol=1e-11, err_msg=event)


BIRTHDAYS = """
run = { duration = 12, census = 0.05 }
parameters = { season = 0.35, lifespan = 2, founders_age = 0.65 }
totals.oldest = "count(age >= lifespan)"
initial = [{ count = 1, age = "founders_age" }]
events.spawning = { kind = "birth", at = "season", every = 1, probability = "age >= 1" }
events.old = { kind = "death", when = "age >= lifespan" }
"""


@both_loops
@pytest.mark.parametrize("season", [0.35, 0.1, 0.7, 0.05, 1])
def test_an_age_that_falls_on_a_pulse_or_census_comes_first(coupled, season):
    """Each fish spawns on its first birthday and dies on its second, just before it could spawn again."""
    trial = Trial(BIRTHDAYS, coupled=coupled, changes={"season": season, "founders_age": round(1 - season, 9)})
    census = trial.census
    assert census.abundance.tolist() == np.where(census.time >= season, 2, 1).tolist()
    assert (census.oldest == 0).all()


@both_loops
def test_a_strict_age_condition_fires_once_for_each_fish(coupled):
    changes = {"events.old.when": "age > lifespan", "events.spawning.probability": "0.5 < age < 1.5"}
    trial = Trial(BIRTHDAYS, coupled=coupled, changes=changes, record=["events"])
    np.testing.assert_allclose(times_of(trial, "old"), 1.35 + np.arange(11), rtol=1e-11)


@both_loops
def test_conditions_follow_random_jumps_and_pulses(coupled):
    trial = Trial(
        """
        run = { duration = 2, census = 0.5 }
        traits.wounds = {}
        initial = [{ count = 4000 }]
        events.bite = { kind = "jump", rate = 1, set = { wounds = "wounds + 1" } }
        events.frost = { kind = "jump", at = 2, set = { wounds = "wounds + 1" } }
        events.succumb = { kind = "death", when = "wounds >= 3" }
        events.tally = { kind = "jump", at = 2, set = { wounds = "wounds" } }
        """,
        coupled=coupled,
        record=["events"],
    )
    deaths = times_of(trial, "succumb")
    assert_law(deaths[deaths < 2], lambda t: stats.gamma.cdf(t, 3) / stats.gamma.cdf(2, 3))
    assert_mean(np.arange(4000) < trial.end.abundance[0], stats.poisson.cdf(1, 2), unlike=stats.poisson.cdf(2, 2))
    assert trial.end.tally[0] == trial.end.abundance[0]


@both_loops
def test_a_crossing_competes_with_a_hazard(coupled):
    trial = Trial(
        """
        run = { duration = 3, census = 3 }
        traits.size = { birth = 1, drift = "size" }
        initial = [{ count = 6 }]
        events.natural = { kind = "death", rate = "0.5 * size" }
        events.spawning = { kind = "birth", when = "size >= 2", count = 0, dies = true }
        events.stocking = { kind = "arrival", when = "time >= 2.9", count = 5 }
        """,
        5000,
        coupled=coupled,
    )
    assert_counts(trial.end.spawning_parent_deaths, binomial(6, np.exp(-0.5)), unlike=binomial(6, np.exp(-0.55)))
    assert (trial.end.stocking == 5).all()


def test_conditions_on_totals_act_at_once():
    trial = Trial(
        """
        run = { duration = 20, census = 0.5 }
        traits.tagged = {}
        totals.tags = "sum(tagged)"
        environment.alarms = {}
        initial = [{ count = 8 }]
        events.natural = { kind = "death", rate = 1 }
        events.stocking = { kind = "arrival", when = "abundance <= 3", count = 4 }
        events.alarm = { kind = "update", when = "abundance <= 4", set = { alarms = "alarms + 1" } }
        events.tagging = { kind = "jump", when = "abundance == 7 and tagged == 0", set = { tagged = 1 } }
        """,
        50,
    )
    census = trial.census
    assert census.abundance.between(4, 8).all()
    assert (census.alarms == census.stocking / 4 + (census.abundance == 4)).all()
    assert (census.tags == np.where(census.abundance == 8, 0, census.abundance)).all()
    assert census.stocking.max() > 40


def test_conditions_on_a_moving_total_see_the_founders_and_each_pulse():
    trial = Trial(
        """
        run = { duration = 2, census = 1, step = 0.01 }
        traits.size = { birth = 1, drift = 1 }
        totals.biomass = "sum(size)"
        environment.opened = { start = -1 }
        initial = [{ count = 100 }]
        events.winterkill = { kind = "death", at = 1 }
        events.stocking = { kind = "arrival", when = "biomass < 10", count = 20 }
        events.opening = { kind = "update", when = "biomass > 150", set = { opened = "time" } }
        """
    )
    assert trial.census.stocking.tolist() == [0, 20, 20]
    assert trial.end.opened[0] == pytest.approx(0.5, abs=0.0101)


@pytest.mark.parametrize("recruits", [40, 600])
def test_a_threshold_that_moves_with_abundance_is_crossed_at_each_true_instant(recruits):
    """Abundance follows from the log. A fish crosses as it grows, or as a death lowers the threshold."""
    text = """
    run = { duration = 4, census = 4 }
    parameters.recruits = 1
    traits.pace.birth = "uniform(low=0.5, high=1.5)"
    traits.x = { birth = 0, drift = "pace * (3 - x)" }
    traits.passes.birth = 0
    events.hatching = { kind = "arrival", rate = "recruits * (1 + sin(5 * time))" }
    events.natural = { kind = "death", rate = 0.7 }
    events.passing = { kind = "jump", when = "x >= 0.5 + abundance / recruits", set.passes = "passes + 1" }
    """
    trial = Trial(text, changes={"recruits": recruits}, record=["events", "fish"])
    log = trial.events.query("event != 'passing'")
    times = np.r_[log.time, 4]
    threshold = 0.5 + np.where(log.event == "hatching", 1, -1).cumsum() / recruits
    dead, living = log.query("event == 'natural'"), trial.fish.query("time == 4")
    found, checked = trial.events.query("event == 'passing'").groupby("fish").time.apply(list), 0
    for fish in (dead.assign(id=dead.fish), living):
        for name, end, age, pace in fish[["id", "time", "age", "pace"]].itertuples(index=False):
            reached = end - age - np.log1p(-threshold / 3) / pace
            turns = np.maximum(reached, times[:-1])
            was_true = np.r_[False, (reached < times[1:])[:-1]] & (reached <= times[:-1])
            expected = turns[(reached < times[1:]) & ~was_true & (turns < end)]
            np.testing.assert_allclose(found.get(name, []), expected, rtol=1e-9)
            checked += len(expected)
    assert checked > 2 * recruits
