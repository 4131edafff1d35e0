"""Events between fish: mates, inheritance, predation, and totals that events read."""

import numpy as np
import pytest
from engine.trials import Trial, assert_counts, assert_mean, binomial, both_loops, poisson
from scipy import stats

MATING = """
run = { duration = 1, census = 1 }
parameters = { males = 3, others = 0 }
[traits]
sex = { levels = ["female", "male", "young"] }
tag = {}
father = {}
mother = {}
broods = {}
[[initial]]
count = 2
traits = { tag = "uniform(low=10, high=11)" }
[[initial]]
count = "males"
traits = { sex = "'male'", tag = "uniform(low=0, high=1)" }
[[initial]]
count = "others"
traits = { sex = "'young'" }
[events.spawning]
kind = "birth"
traits = { sex = "'young'", father = "mate.tag", mother = "parent.tag" }
set = { broods = "broods + 1" }
"""
TIMINGS = {
    "rate": "rate = \"2 * (sex == 'female')\"\nmate = \"sex == 'male'\"",
    "calendar": "at = [0.5, 1]\nprobability = \"sex == 'female'\"\nmate = \"sex == 'male'\"",
    "choosy": "at = [0.5, 1]\nprobability = \"sex == 'female'\"\nmate = \"mate.sex == 'male' and mate.tag < tag\"",
}


@pytest.mark.parametrize("timing", TIMINGS)
@pytest.mark.parametrize("others", [0, 60])
def test_a_mate_is_picked_evenly_and_passes_on_its_traits(timing, others):
    trial = Trial(MATING + TIMINGS[timing], 600, changes={"others": others}, record=["fish", "events"])
    fish = trial.fish[trial.fish.time == 1].set_index(["replicate", "id"])
    births = trial.events.join(fish.tag.rename("mate_tag"), on=["replicate", "other"])
    young = fish[fish.parent.notna()].reset_index().join(fish.tag.rename("parent_tag"), on=["replicate", "parent"])
    assert (young.mother == young.parent_tag).all()
    assert sorted(young.father) == sorted(births.mate_tag)
    males = fish[fish.sex == "male"].groupby("replicate").cumcount().rename("position")
    assert_counts(births.join(males, on=["replicate", "other"]).position, [1 / 3] * 3)
    assert fish.broods.sum() == len(young) == trial.end.spawning.sum()
    if timing == "rate":
        assert_counts(trial.end.spawning, poisson(4))
    else:
        assert (trial.end.spawning == 4).all()


@pytest.mark.parametrize("timing", TIMINGS)
def test_without_a_mate_nothing_happens(timing):
    trial = Trial(MATING + TIMINGS[timing], 20, changes={"males": 0}, record=["fish"])
    assert (trial.end.abundance == 2).all() and (trial.fish.broods == 0).all()


def test_parents_that_die_in_a_pulse_still_serve_as_mates_but_not_their_own():
    text = """
    run = { duration = 1, census = 1 }
    parameters.size = 2
    traits.tag = { birth = "uniform(low=0, high=1)" }
    totals.tags = "sum(tag)"
    initial = [{ count = "size" }]
    events.spawning = { kind = "birth", at = 1, mate = "age > 0", dies = true, traits = { tag = "mate.tag" } }
    """
    pair = Trial(text, 50)
    assert (pair.end.spawning_parent_deaths == 2).all()
    np.testing.assert_allclose(pair.end.tags, pair.at(0).tags)
    assert Trial(text, changes={"size": 1}).end.spawning[0] == 0


@both_loops
def test_fission_shares_out_the_parents_present_size(coupled):
    trial = Trial(
        """
        run = { duration = 2, census = 0.5 }
        traits.weight = { birth = 1, drift = "weight" }
        totals.biomass = "sum(weight)"
        initial = [{ count = 3 }]
        [events.fission]
        kind = "birth"
        rate = "weight"
        count = 2
        dies = true
        traits = { weight = "parent.weight / 2" }
        """,
        3000,
        coupled=coupled,
    )
    np.testing.assert_allclose(trial.census.biomass, 3 * np.exp(trial.census.time))
    assert_counts(trial.end.fission_parent_deaths, poisson(3 * np.expm1(2)), unlike=poisson(3.1 * np.expm1(2)))


def test_the_eater_gains_what_it_eats():
    trial = Trial(
        """
        run = { duration = 1, census = 0.25 }
        traits = { weight = { birth = 1 }, meals = {}, hunger = {} }
        totals.biomass = "sum(weight)"
        totals.first = "sum(meals * (hunger == 1))"
        totals.second = "sum(meals * (hunger == 3))"
        environment.eaten_weight = {}
        initial = [{ count = 8 }, { count = 1, traits = { hunger = 1 } }, { count = 1, traits = { hunger = 3 } }]
        [events.predation]
        kind = "death"
        pair_rate = "0.25 * (hunger == 0) * other.hunger * (other.meals < 100)"
        set.other = { weight = "other.weight + weight", meals = "other.meals + 1" }
        set.eaten_weight = "eaten_weight + weight"
        """,
        8000,
    )
    end = trial.end
    assert (trial.census.biomass == 10).all()
    assert (end.eaten_weight == end.predation).all() and (end.production == end.predation).all()
    assert_counts(end["first"], binomial(8, 0.25 * (1 - np.exp(-1))))
    assert_counts(end.second, binomial(8, 0.75 * (1 - np.exp(-1))), unlike=binomial(8, 0.72 * (1 - np.exp(-1))))


def test_a_meal_changes_the_eaters_rates_at_once():
    trial = Trial(
        """
        run = { duration = 1, census = 1 }
        traits = { gut = { drift = "-2 * gut" }, pike = {} }
        initial = [{ count = 1, traits = { pike = 1 } }, { count = 400 }]
        [events.strike]
        kind = "jump"
        pair_rate = "0.01 * (1 - pike) * other.pike * (other.gut < 0.5)"
        set = { other.gut = 1 }
        """,
        2000,
    )
    pause = np.log(2) / 2
    at_least = np.r_[1, [stats.gamma.cdf(1 - (k - 1) * pause, k, scale=1 / 4) for k in range(1, 6)]]
    assert_counts(trial.end.strike, -np.diff(at_least))


def test_pair_births_read_both_fish():
    trial = Trial(
        """
        run = { duration = 1, census = 1 }
        traits = { adult = {}, size = { drift = "adult" } }
        totals.young_size = "sum(size * (1 - adult))"
        initial = [{ count = 3, traits = { adult = 1 } }]
        [events.spawning]
        kind = "birth"
        pair_rate = "adult * other.adult * size"
        traits = { size = "parent.size + other.size" }
        """,
        5000,
    )
    assert_counts(trial.end.spawning, poisson(3), unlike=poisson(3.2))
    assert_mean(trial.end.young_size, 4)


@both_loops
def test_nested_totals_and_histograms_agree_with_the_fish_table(coupled):
    trial = Trial(
        """
        run = { duration = 3, census = 1 }
        traits.size = { birth = "uniform(low=1, high=2)", drift = "0.5 * (9 - size)" }
        traits.relative = { formula = "size / average" }
        [totals]
        average = "mean(size)"
        spread = "mean((size - average)**2)"
        outliers = "count(abs(size - average) > sqrt(spread) * 1.1)"
        scaled = "average * time + abundance"
        [histograms]
        size = { from = 2, to = 8, bins = 3 }
        relative = { edges = [0.9, 1.1] }
        age = { edges = [1, 2] }
        [[initial]]
        count = 6
        [events]
        natural = { kind = "death", rate = 1 }
        spawning = { kind = "birth", rate = 0.6 }
        """,
        40,
        coupled=coupled,
        record=["fish"],
    )
    census, groups = trial.census.set_index(["replicate", "time"]), trial.fish.groupby(["replicate", "time"])
    assert census.average.isna().equals(census.abundance == 0) and census.average.isna().any()
    alive = census[census.abundance > 0]
    np.testing.assert_allclose(alive.average, groups["size"].mean())
    np.testing.assert_allclose(alive.spread, groups["size"].var(ddof=0), atol=1e-20)
    np.testing.assert_allclose(groups.relative.mean(), 1)
    np.testing.assert_allclose(alive.scaled, alive.average * alive.index.get_level_values("time") + alive.abundance)
    outliers = groups["size"].apply(lambda x: (abs(x - x.mean()) > 1.1 * x.std(ddof=0)).sum())
    assert (alive.outliers == outliers).all()
    for (trait, low, high), bins in trial.histograms.groupby(["trait", "low", "high"]):
        inside = trial.fish[trait].between(low, high, inclusive="left").groupby(groups.ngroup()).sum()
        assert bins["count"][(census.abundance > 0).to_numpy()].tolist() == inside.tolist(), (trait, low)


def test_histograms_need_no_total():
    trial = Trial("run = { duration = 1, census = 1 }\nhistograms.age.edges = [0, 1]\ninitial = [{ count = 5 }]")
    assert trial.histograms["count"].tolist() == [0, 5, 0, 0, 0, 5]


def test_effects_read_totals_as_they_are_at_that_instant():
    trial = Trial(
        """
        run = { duration = 3, census = 3 }
        traits = { size = { drift = 1 }, note = {} }
        totals = { biomass = "sum(size)", notes = "sum(note)" }
        environment = { error = {}, tally = {} }
        initial = [{ count = 10 }]
        [events.look]
        kind = "jump"
        rate = 1
        set = { note = "note + 1", tally = "notes + 1", error = "error + abs(biomass - time * abundance)" }
        """,
        20,
    )
    assert (trial.end.error < 1e-10).all() and (trial.end.tally == trial.end.look).all()


def test_a_total_of_no_fish_is_exactly_zero():
    trial = Trial(
        """
        run = { duration = 30, census = 30 }
        traits.size = { birth = "lognormal(median=1, sigma=8)" }
        totals.biomass = "sum(size * (size > 1e-3))"
        initial = [{ count = 30 }]
        events.natural = { kind = "death", rate = 1 }
        events.strays = { kind = "arrival", rate = "1e-15 * sqrt(biomass)" }
        """,
        400,
    )
    assert (trial.end.biomass == 0).all()


@both_loops
def test_founders_read_the_blocks_before_them(coupled):
    text = """
    run = { duration = 1, census = 1 }
    traits.size = { birth = 2 }
    totals.biomass = "sum(size)"
    initial = [{ count = 100 }, { count = 1, traits = { size = "biomass + abundance" } }]
    """
    assert Trial(text, coupled=coupled, threads=2).end.biomass[0] == 500


def test_a_pair_rate_need_not_be_defined_for_a_lone_fish():
    text = """
    run = { duration = 1, census = 1 }
    initial = [{ count = 2 }]
    events.fight = { kind = "death", pair_rate = "1 / (abundance - 1)" }
    """
    assert_counts(Trial(text, 2000).end.fight, [np.exp(-2), 1 - np.exp(-2)])
