"""Fish that meet only within their own lake."""

import numpy as np
import pytest
from engine.trials import Trial, assert_counts, assert_mean, binomial
from scipy import linalg


def duel(fish, rate):
    """The chances of 0, 1, 2 ... survivors at time 1, where each fish is killed by each other one at a rate."""
    counts = np.arange(fish + 1)
    deaths = rate * counts * (counts - 1)
    return linalg.expm(np.diag(deaths[1:], -1) - np.diag(deaths))[fish]


@pytest.mark.parametrize(
    ("label", "rate"),
    [
        *((x, "0.1 * (lake == other.lake)") for x in ("i", "i / 7", "100 * i")),
        ("-i", "where(other.lake != lake, 0, 0.1)"),
    ],
)
def test_lakes_are_independent_however_they_are_labelled(label, rate):
    sizes = [2, 6, 6, 30]
    founders = ", ".join(
        f'{{ count = {n}, traits = {{ lake = "{label.replace("i", str(i))}" }} }}' for i, n in enumerate(sizes)
    )
    text = f"""
    run = {{ duration = 1, census = 1 }}
    traits.lake.birth = 0
    initial = [{founders}]
    events.duel = {{ kind = "death", pair_rate = "{rate}" }}
    [totals]
    """ + "\n".join(f'in_{i} = "count(lake == {label.replace("i", str(i))})"' for i in range(len(sizes)))
    end = Trial(text, 3000).end
    for i, fish in enumerate(sizes):
        assert_counts(end[f"in_{i}"], duel(fish, 0.1), unlike=duel(fish, 0.14))


def test_strays_meet_the_fish_of_their_new_lake():
    """Two fish that each stray between two lakes at rate 1 are together with chance (1 + exp(-4 t)) / 2."""
    text = """
    run = { duration = 1, census = 1 }
    traits = { lake.birth = 0, met.birth = 0 }
    initial = [{ count = 10 }]
    events.straying = { kind = "jump", rate = 1, set = { lake = "1 - lake" } }
    events.meeting = { kind = "jump", pair_rate = "lake == other.lake", set = { met = "met + 1" } }
    """
    expected = 90 * (1 / 2 + (1 - np.exp(-4)) / 8)
    assert_mean(Trial(text, 3000).end.meeting, expected, unlike=1.03 * expected)


@pytest.mark.parametrize("timing", ["at = 0.5, probability", "rate"])
def test_a_mate_is_any_male_of_the_lake(timing):
    text = f"""
    run = {{ duration = 1, census = 1 }}
    traits = {{ lake.birth = "parent.lake", male.birth = 0, father.birth = -1 }}
    totals = {{ by_first = "count(father == 1)", by_second = "count(father == 2)", by_third = "count(father == 3)" }}
    initial = [
        {{ count = 20, traits = {{ lake = 0 }} }}, {{ count = 20, traits = {{ lake = 1 }} }},
        {{ count = 20, traits = {{ lake = 2 }} }}, {{ count = 1, traits = {{ lake = 0, male = 1 }} }},
        {{ count = 3, traits = {{ lake = 0, male = 2 }} }}, {{ count = 1, traits = {{ lake = 1, male = 3 }} }},
    ]
    [events]
    spawning = {{ kind = "birth", {timing} = "male == 0 and father < 0", mate = "mate.lake == lake and mate.male > 0", \
    traits.father = "mate.male" }}
    """
    end = Trial(text, 2000).end
    assert (end.spawning == end.by_first + end.by_second + end.by_third).all()
    if timing == "rate":
        assert_mean(end.by_first, 5, unlike=5.5)
        assert_mean(end.by_third, 20, unlike=21)
    else:
        assert_counts(end.by_first, binomial(20, 0.25), unlike=binomial(20, 0.28))
        assert (end.by_third == 20).all()
        assert (end.spawning == 40).all()
