"""Crossings of abundance, halting, reseeding, and replicates that share an environment."""

import numpy as np
from engine.trials import Trial, assert_covariance, assert_law, assert_mean
from scipy import stats

from ibm.model.block import Watch

DECLINE = """
run = { duration = 40, census = 20 }
parameters.frost = 0
initial = [{ count = 6 }]
events.natural = { kind = "death", rate = 1 }
events.winter = { kind = "death", at = [0.001, 40], probability = "frost" }
"""


def test_crossings_are_the_order_statistics_of_the_lifetimes():
    crossings = Trial(DECLINE, 5000, watch=Watch([9, 6, 3, 0])).result.crossings
    assert (crossings[:, :2] == 0).all()
    assert_law(crossings[:, 2], lambda t: stats.binom.cdf(3, 6, np.exp(-t)))
    assert_law(crossings[:, 3], lambda t: (1 - np.exp(-t)) ** 6, unlike=lambda t: (1 - np.exp(-t)) ** 7)


def test_a_pulse_crosses_several_levels_at_once_even_at_the_end():
    changes = {"frost": 1, "events.natural.rate": 1e-12}
    assert (Trial(DECLINE, 3, changes=changes, watch=Watch([3, 0])).result.crossings == 0.001).all()
    changes["events.winter.at"] = 40
    assert (Trial(DECLINE, 3, changes=changes, watch=Watch([3, 0])).result.crossings == 40).all()


def test_halting_stops_at_the_last_level_and_changes_no_time():
    free, halted = (Trial(DECLINE, 200, watch=Watch([4, 2], halt=halt), record=["fish"]) for halt in (False, True))
    assert (free.result.crossings == halted.result.crossings).all()
    assert (halted.end.abundance == 2).all() and (free.end.abundance == 0).all()


def test_a_new_seed_keeps_the_past_and_draws_a_fresh_future():
    seeds = np.zeros((4000, 2), dtype=np.uint64)
    old = Trial(DECLINE, 4000, watch=Watch([3, 0], seeds=seeds)).result.crossings
    seeds[:, 0] = np.arange(1, 4001)
    new = Trial(DECLINE, 4000, watch=Watch([3, 0], seeds=seeds)).result.crossings
    assert (old[:, 0] == new[:, 0]).all()
    assert_law(new[:, 1] - new[:, 0], lambda t: (1 - np.exp(-t)) ** 3)
    assert_covariance(new[:, 1] - new[:, 0], old[:, 1] - old[:, 0], 0, unlike=0.2)


WEATHER = """
run = { duration = 2, census = 0.5, step = 0.25 }
parameters.luck = "uniform(low=0, high=1)"
environment.year = { start = "normal(mean=0, sd=1)" }
initial = [{ count = 20 }]
events.natural = { kind = "death", rate = "0.3 * luck" }
events.spawning = { kind = "birth", rate = "0.5 * (year > 0)" }
events.new_year = { kind = "update", every = 0.5, probability = 0.7, set = { year = "normal(mean=0, sd=1)" } }
"""
STORMS = """
environment.warmth = { drift = "-warmth", noise = 1 }
environment.storms = {}
events.storm = { kind = "update", rate = "2 + sin(time)", set = { storms = "storms + uniform(low=0, high=1)" } }
"""


def assert_shared(trial, columns):
    census = trial.census.assign(group=trial.census.replicate // 3)
    assert (census.groupby(["group", "time"])[columns].nunique() == 1).all(axis=None)
    assert (trial.end[columns].nunique() > 90).all() and trial.parameters.luck.nunique() == 100
    assert trial.end.groupby(trial.end.replicate // 3).abundance.nunique().mean() > 2


def test_replicates_of_one_environment_share_parameters_and_updates():
    assert_shared(Trial(WEATHER, 300, environments=[k // 3 for k in range(300)]), ["year"])


def test_replicates_of_one_environment_share_noise_and_random_updates():
    trial = Trial(WEATHER + STORMS, 300, environments=[k // 3 for k in range(300)])
    assert_shared(trial, ["year", "warmth", "storms"])
    assert_mean(trial.end.storm[::3], 5 - np.cos(2))
