"""Totals that change as fish grow, as effects, rates and drifts read them."""

import warnings

import numpy as np
import pytest
from engine.trials import Trial, scenario

import ibm

SPAWNERS = """
run = { duration = 2, census = 2 }
parameters.size = 3000
traits = { length = { birth = 10, drift = "0.3 * (500 - length)" }, seen.birth = 0 }
initial = [{ count = "size", age = "uniform(low=0.1, high=6)" }]
events.natural = { kind = "death", rate = "0.4 * (seen == 0)" }
events.spawning = { kind = "arrival", rate = 300, traits.seen = "1 + spawners" }
"""


@pytest.mark.parametrize("size", [5, 3000])
@pytest.mark.parametrize(
    ("total", "term"),
    [
        ("sum((length / 100)**3 * (length >= 250))", lambda length: (length / 100) ** 3 * (length >= 250)),
        ("sum(max(length - 250, 0))", lambda length: np.maximum(length - 250, 0)),
        ("sum(floor(length / 250) * length)", lambda length: length // 250 * length),
        ("count(length >= 250)", lambda length: length >= 250),
    ],
)
def test_each_birth_reads_the_total_of_its_instant(total, term, size):
    """The newborn stay under 250 mm, so the total follows from the founders and the times of their deaths."""
    trial = Trial(f'{SPAWNERS}totals.spawners = "{total}"', changes={"size": size}, record=["fish", "events"])
    founders, young = trial.fish.query("time == 0"), trial.fish.query("time == 2 and seen > 0")
    deaths = trial.events.query("event == 'natural'").set_index("fish").time
    died, born = founders.id.map(deaths).fillna(np.inf).to_numpy(), 2 - young.age.to_numpy()[:, None]
    expected = (term(500 - 490 * np.exp(-0.3 * (founders.age.to_numpy() + born))) * (born < died)).sum(axis=1)
    assert len(young) > 500
    np.testing.assert_allclose(young.seen, 1 + expected, rtol=1e-8)


CROWDED = """
run = { duration = 40, census = 0.5 }
parameters.pace = 8
traits.weight = { birth = 0.001, drift = "pace * weight * (1 - biomass / 100)" }
totals.biomass = "sum(weight)"
initial = [{ count = 100 }]
"""


def logistic(time, pace=8):
    return 100 / (1 + 999 * np.exp(-pace * time))


def error_and_warnings(**changes):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        census = ibm.run(scenario(CROWDED, **changes), seed=1, workers=1).census
    error = np.abs(census.biomass / logistic(census.time, changes.get("pace", 8)) - 1).max()
    return error, [str(x.message) for x in caught if x.category is ibm.ScenarioWarning]


@pytest.mark.parametrize("pace", [0.5, 8, 60])
def test_steps_shorten_as_feedback_quickens(pace):
    error, warned = error_and_warnings(pace=pace)
    assert error < 0.005
    assert not warned


def test_a_step_that_is_too_coarse_is_warned_of():
    error, warned = error_and_warnings(**{"run.step": 0.1})
    assert error > 0.005
    assert "coarse-step" in warned[0]


@pytest.mark.parametrize("kind", ["update", "jump"])
def test_the_effects_of_a_condition_read_the_total_of_their_instant(kind):
    text = f"""{CROWDED}environment.seen.start = 0
    events.look = {{ kind = "{kind}", when = "time >= 0.8", set = {{ seen = "biomass" }} }}"""
    assert Trial(text).end.seen.item() == pytest.approx(logistic(0.8), rel=1e-3)


@pytest.mark.parametrize(
    "drift",
    [
        "(1 + sin(2 * pi * time)) * food * weight / (1 + weight) - 0.1 * weight",
        "food * (12 + 10 * sin(2 * pi * time) > 15)",
    ],
)
def test_a_step_that_keeps_time_with_the_seasons_is_warned_of(drift):
    """Each step meets the food at the same point of its cycle, so the held value never seems to change."""
    text = f"""
    run = {{ duration = 6, census = 6, step = 1 }}
    environment.food = {{ start = 1, drift = "8 * (1 + 0.9 * cos(2 * pi * time) - food)" }}
    traits.weight = {{ birth = 1, drift = "{drift}" }}
    totals.size = "sum(weight)"
    initial = [{{ count = 1 }}]
    """
    with pytest.warns(ibm.ScenarioWarning, match="coarse-step"):
        ibm.run(scenario(text), seed=1, workers=1)
