"""Capture, release, learning, bag limits, and the accounts of yield and production."""

import numpy as np
from engine.trials import Trial, assert_counts, assert_mean, binomial, both_loops, poisson
from scipy import stats


@both_loops
def test_a_catch_is_kept_or_dies_or_learns(coupled):
    trial = Trial(
        """
        run = { duration = 1, census = 0.5 }
        parameters = { kept = 0.3, fatal = 0.2, wariness = 1 }
        traits = { boldness = { birth = 2 }, weight = { birth = 3 } }
        initial = [{ count = 6 }]
        [gears.rod]
        effort = 0.75
        catchability = "boldness"
        keep = "kept"
        release_mortality = "fatal"
        on_release = { boldness = "wariness * boldness" }
        """,
        10_000,
        coupled=coupled,
    )
    end, removal = trial.end, 1.5 * (0.3 + 0.7 * 0.2)
    exposure = (1 - np.exp(-removal)) / removal
    assert_counts(end.rod_kept, binomial(6, 0.45 * exposure), unlike=binomial(6, 0.48 * exposure))
    assert_counts(end.rod_release_deaths, binomial(6, 1.5 * 0.14 * exposure))
    assert_mean(end.rod_caught, 9 * exposure, unlike=9.2 * exposure)
    assert (end.rod_yield == 3 * end.rod_kept).all() and (end.production == 0).all()


@both_loops
def test_a_released_fish_is_warier(coupled):
    text = """
    run = { duration = 1, census = 1 }
    traits.boldness = { birth = 2 }
    initial = [{ count = 1 }]
    gears.rod = { catchability = "boldness", keep = 0, on_release = { boldness = "(boldness == 2) * 0.5" } }
    """
    once = 2 / 1.5 * (np.exp(-0.5) - np.exp(-2))
    assert_counts(Trial(text, 20_000, coupled=coupled).end.rod_caught, [np.exp(-2), once, 1 - once - np.exp(-2)])


def test_a_quota_closes_the_fishery_at_the_fish_that_fills_it():
    trial = Trial(
        """
        run = { duration = 2, census = 1 }
        traits = { weight = { birth = 2 }, legal = { birth = "bernoulli(p=0.5)" } }
        environment = { landed = {}, released = {} }
        initial = [{ count = 300 }]
        events.new_year = { kind = "update", at = 1, set = { landed = 0 } }
        [gears.net]
        effort = "3 * (landed < 41)"
        keep = "legal"
        release_mortality = 0.5
        on_keep = { landed = "landed + weight" }
        on_release = { released = "released + 1" }
        """,
        100,
    )
    end = trial.end
    assert (trial.at(1).net_kept == 21).all() and (end.net_yield == 84).all() and (end.landed == 42).all()
    assert (end.released == end.net_caught - end.net_kept - end.net_release_deaths).all()


def test_each_angler_fills_a_bag_of_their_own_each_day():
    trial = Trial(
        """
        run = { duration = 2, census = 1, time_unit = "day" }
        initial = [{ count = 30 }]
        events.restock = { kind = "arrival", when = "abundance < 30" }
        gears.rod = { effort = 0.2, bag_limit = 2, anglers = 3 }
        """,
        4000,
    )
    bag = np.r_[poisson(2)[:2], stats.poisson.sf(1, 2)]
    day = np.convolve(np.convolve(bag, bag), bag)
    assert_counts(trial.at(1).rod_kept, day)
    assert_counts(trial.end.rod_kept, np.convolve(day, day))
    assert_counts(trial.end.rod_caught, poisson(12))


@both_loops
def test_the_accounts_match_the_tables_of_fish_and_events(coupled):
    trial = Trial(
        """
        run = { duration = 3, census = 3 }
        traits.length = { birth = "uniform(low=1, high=2)", drift = "0.5 * (9 - length)" }
        traits.weight = { formula = "length**3" }
        totals.biomass = "sum(weight)"
        initial = [{ count = 20, age = "exponential(rate=1)" }]
        [events]
        natural = { kind = "death", rate = 0.2 }
        winter = { kind = "death", every = 1, probability = 0.1 }
        spawning = { kind = "birth", rate = 0.2, count = "poisson(mean=2)", dies = true }
        stocking = { kind = "arrival", rate = 2, count = 2, age = 1, traits = { length = 5 } }
        [gears]
        net = { effort = 0.5, keep = "length > 6", release_mortality = 0.3 }
        """,
        30,
        coupled=coupled,
        record=["events", "fish"],
    )
    events, end, start = trial.events, trial.end, trial.at(0)
    dead = events[events.event.isin(["natural", "winter", "spawning"]) | events.outcome.isin(["kept", "release_death"])]
    kept = events[events.outcome == "kept"]

    def per_replicate(rows, column):
        return rows.groupby("replicate")[column].sum().reindex(range(30), fill_value=0)

    assert (kept.length > 6).all() and (events.length[events.outcome == "released"] <= 6).all()
    np.testing.assert_allclose(end.net_yield, per_replicate(kept, "weight"))
    np.testing.assert_allclose(start.production, 0, atol=1e-9)
    produced = end.biomass - start.biomass + per_replicate(dead, "weight") - 125 * end.stocking
    np.testing.assert_allclose(end.production, produced)
    assert (per_replicate(events, "count") == end.spawning + end.stocking).all()
    last = trial.fish[trial.fish.time == 3]
    np.testing.assert_allclose(per_replicate(last, "weight"), end.biomass)
    names = [*zip(dead.replicate, dead.fish, strict=True), *zip(last.replicate, last.id, strict=True)]
    assert len(set(names)) == len(names) == 20 * 30 + events["count"].sum()
    assert events.groupby("replicate").time.is_monotonic_increasing.all()
    assert trial.result.events == len(events)


def test_a_weight_that_depends_on_crowding_is_taken_at_the_moment_of_capture():
    text = """
    run = { duration = 1, census = 1 }
    traits.weight.formula = "60 / abundance"
    initial = [{ count = 4 }]
    gears.net.effort = 100
    """
    assert Trial(text).end.net_yield[0] == 15 + 20 + 30 + 60
