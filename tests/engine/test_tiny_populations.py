"""A few fish follow their exact laws, however dense the censuses."""

import itertools

import numpy as np
import pytest
from engine.trials import Trial, assert_counts, assert_mean, binomial, both_loops, poisson
from scipy import linalg, stats

BIRTH_AND_DEATH = """
run = { duration = 1, census = 1 }
parameters = { size = 5, hazard = 0.4, fertility = 0, influx = 0 }
initial = [{ count = "size" }]
events.natural = { kind = "death", rate = "hazard" }
events.spawning = { kind = "birth", rate = "fertility" }
events.strays = { kind = "arrival", rate = "influx" }
"""

CROWDING = """
run = { duration = 1, census = 1 }
parameters = { size = 5, attack = 0.3, crowding = 0, fertility = 0 }
initial = [{ count = "size" }]
events.fight = { kind = "death", pair_rate = "attack" }
events.crowded = { kind = "death", rate = "crowding * (abundance - 1)" }
events.spawning = { kind = "birth", rate = "fertility" }
"""


def master_equation(states, moves, start, time):
    """The chance of each state. ``moves(state)`` yields the next states with their rates."""
    index = {state: i for i, state in enumerate(states)}
    generator = np.zeros((len(index), len(index)))
    for state, i in index.items():
        for target, rate in moves(state):
            if rate and target in index:
                generator[i, index[target]] += rate
                generator[i, i] -= rate
    return linalg.expm(generator * time)[index[start]]


def logistic_law(size, attack, fertility=0):
    return master_equation(range(60), lambda n: [(n - 1, attack * n * (n - 1)), (n + 1, fertility * n)], size, 1)


@both_loops
@pytest.mark.parametrize(("size", "census"), [(1, 1), (2, 0.02), (5, 1), (5, 0.1), (10, 0.1)])
def test_survivors_are_binomial(coupled, size, census):
    """Five fish under ten censuses leave 3.35 survivors; a simulator that restarts badly at a census leaves 2.12."""
    trial = Trial(BIRTH_AND_DEATH, 12_000, coupled=coupled, changes={"size": size, "run.census": census})
    assert_counts(trial.end.abundance, binomial(size, np.exp(-0.4)), unlike=binomial(size, np.exp(-0.46)))


@both_loops
def test_one_founder_leaves_kendalls_geometric_law(coupled):
    trial = Trial(BIRTH_AND_DEATH, 20_000, coupled=coupled, changes={"size": 1, "fertility": 1.5})
    growth = np.exp(1.5 - 0.4)
    extinct, ratio = (rate * (growth - 1) / (1.5 * growth - 0.4) for rate in (0.4, 1.5))
    assert_counts(trial.end.abundance, np.r_[extinct, (1 - extinct) * (1 - ratio) * ratio ** np.arange(100)])


@both_loops
def test_an_empty_pond_fills_to_a_poisson_number(coupled):
    trial = Trial(BIRTH_AND_DEATH, 20_000, coupled=coupled, changes={"size": 0, "influx": 3, "run.census": 0.25})
    mean = 3 * (1 - np.exp(-0.4)) / 0.4
    assert_counts(trial.end.abundance, poisson(mean), unlike=poisson(1.04 * mean))


@pytest.mark.parametrize("event", ["attack", "crowding"])
@pytest.mark.parametrize(("size", "census", "fertility"), [(2, 0.02, 0), (3, 1, 0), (10, 0.1, 0), (1, 0.1, 2)])
def test_fish_meet_every_other_fish_and_never_themselves(event, size, census, fertility):
    changes = {"attack": 0, event: 0.3, "size": size, "run.census": census, "fertility": fertility}
    alive = Trial(CROWDING, 10_000, changes=changes).end.abundance
    assert_counts(alive, logistic_law(size, 0.3, fertility), unlike=logistic_law(size, 0.35, fertility))


def test_a_lone_fish_is_safe():
    assert (Trial(CROWDING, 200, changes={"size": 1, "attack": 50}).end.abundance == 1).all()


def test_threads_do_not_multiply_an_interacting_population():
    changes = {"size": 2000, "attack": 1 / 2000, "fertility": 1}
    alone, shared = (Trial(CROWDING, changes=changes, threads=threads).census for threads in (1, 2))
    assert alone.equals(shared)
    assert abs(shared.abundance.iloc[-1] - 2000) < 4 * np.sqrt(2000)


def test_two_stages_match_their_master_equation():
    trial = Trial(
        """
        run = { duration = 2, census = 0.5 }
        traits.stage = { levels = ["young", "adult"] }
        totals = { young = "count(stage == 'young')", adults = "count(stage == 'adult')" }
        initial = [{ count = 3 }, { count = 2, traits = { stage = "'adult'" } }]
        events.maturing = { kind = "jump", rate = "(stage == 'young') * 2 / (1 + adults)", set = { stage = "'adult'" } }
        events.spawning = { kind = "birth", rate = "1.5 * (stage == 'adult') * (abundance < 12)" }
        events.eaten = { kind = "death", pair_rate = "0.4 * (stage == 'young' and other.stage == 'adult')" }
        events.natural = { kind = "death", rate = "where(stage == 'adult', 0.5, 0.1 * young)" }
        events.rescue = { kind = "arrival", rate = "2 * (adults == 0 and young < 4)" }
        """,
        20_000,
    )
    states = list(itertools.product(range(13), repeat=2))

    def law(attack):
        def moves(state):
            young, adults = state
            yield (young - 1, adults + 1), 2 * young / (1 + adults)
            yield (young + 1, adults), 1.5 * adults * (young + adults < 12) + 2 * (adults == 0 and young < 4)
            yield (young - 1, adults), attack * young * adults + 0.1 * young**2
            yield (young, adults - 1), 0.5 * adults

        return master_equation(states, moves, (3, 2), 2)

    assert_counts(13 * trial.end.young + trial.end.adults, law(0.4), unlike=law(0.48))


@both_loops
def test_a_brief_high_peak_of_hazard_is_not_missed(coupled):
    """A bound taken from a few sampled values would be too low here, and would lose deaths in silence."""
    text = """
    run = { duration = 10, census = 10 }
    initial = [{ count = 4 }]
    events.spike = { kind = "death", rate = "400 * exp(-((time - 3.3) / 0.001)**2) + 1e5 * (7 < age < 7.000002)" }
    """
    survival = np.exp(-0.4 * np.sqrt(np.pi) - 0.2)
    alive = Trial(text, 5000, coupled=coupled).end.abundance
    assert_mean(alive, 4 * survival, unlike=4 * survival * 1.06)
    assert_counts(alive, stats.binom.pmf(range(5), 4, survival))
