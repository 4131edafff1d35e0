"""On scenarios put together at random, the engine agrees with the reference simulator and loses no fish."""

import random

import numpy as np
import pandas as pd
import pytest
from engine.trials import SIGMAS, Trial
from reference_simulator import simulate

from ibm.model.block import program_of
from ibm.spec.scenario import Scenario

DRIFTS = ["{k} * (3 - size)", "{k} * size**0.5", "{k} * size * (1 - size / 4)", "{k} * food * (4 - size)", "{k} * bold"]
TANGLED_DRIFTS = ["{k} * (1 + sin(5 * time))", "2 * {k} * size / (1 + size + age)"]
# Every factor lies between 0 and 1.
OWN_FACTORS = [
    "(size > 1 + {k})",
    "size / (1 + size)",
    "exp(-3 * {k} * age)",
    "1 / (1 + bold)",
    "(time % 0.7 < 0.2 + {k} / 3)",
    "(1 + cos(7 * time + size)) / 2",
    "min(food, 1)",
    "where(male, {k}, 1 / (1 + age**2))",
    "min(1, abs(size - 1.5) + 0.2)",
]
SHARED_FACTORS = ["6 / (6 + abundance)", "(abundance < 8)", "min(1, boldness / 8)", "1 / (1 + males / 3)"]
PAIR_FACTORS = ["(size < other.size)", "exp(-(size - other.size)**2)", "(male != other.male)", "1 / (1 + other.bold)"]


def generate(seed):
    """Odd seeds give fish that interact."""
    rng, interacting = random.Random(seed), seed % 2

    def pick(options):
        return rng.choice(options).format(k=round(rng.uniform(0.3, 0.9), 2))

    def rate(most, *more):
        pools = [OWN_FACTORS, *more] if more else [OWN_FACTORS, OWN_FACTORS + 2 * SHARED_FACTORS * interacting]
        return " * ".join([str(round(rng.uniform(0.6, 1) * most, 3)), *map(pick, pools)])

    def timing(most):
        return rng.choice([{"rate": rate(most)}] * 2 + [{"at": [0.5, 1.25], "probability": rate(most / 2)}])

    inheritance = rng.choice([{}, {"bold": "parent.bold"}, {"size": "parent.size / 2"}])
    events = {
        "natural": {"kind": "death", **timing(1.2)},
        "spawning": {"kind": "birth", **timing(1.6), "count": pick(["1", "1 + {k}"]), "traits": inheritance},
        "fright": {"kind": "jump", **timing(2), "set": rng.choice([{"bold": "bold / 2"}, {"size": "0.7 * size"}])},
        "strays": {"kind": "arrival", "rate": pick(["1", "1 + sin(3 * time)", "min(food, 2)"]), "age": pick(["{k}"])},
        "weather": {"kind": "update", "at": [0.5, 1], "set": {"food": "uniform(low=0.2, high=1.5)"}},
    }
    events["spawning"]["dies"] = rng.random() < 0.3
    if interacting:
        events["eaten"] = {"kind": "death", "pair_rate": rate(0.2, PAIR_FACTORS)}
        events["eaten"]["set"] = rng.choice([{"other.bold": "other.bold + 1"}, {"other.size": "other.size + size / 4"}])
        if rng.random() < 0.5:
            events["spawning"] |= {"mate": "male and size > 0.8", "traits": {"bold": "(parent.bold + mate.bold) / 2"}}
        if rng.random() < 0.5:
            events["weather"] = {"kind": "update", "rate": pick(SHARED_FACTORS), "set": events["weather"]["set"]}
    rod = {"effort": rate(1.5), "keep": pick(OWN_FACTORS), "release_mortality": 0.2}
    return {
        "run": {"duration": 1.5, "census": 0.25},
        "traits": {
            "size": {"birth": pick(["0.5", "uniform(low=0.3, high=1)"]), "drift": pick(2 * DRIFTS + TANGLED_DRIFTS)},
            "bold": {"birth": "gamma(shape=4, rate=4)"},
            "male": {"birth": "bernoulli(p=0.5)"},
        },
        "totals": {"biomass": "sum(size**2)", "boldness": "sum(bold)", "males": "sum(male)"},
        "environment": {"food": {"start": 1}},
        "initial": [{"count": rng.uniform(3, 8), "age": "uniform(low=0, high=1.5)"}],
        "events": events,
        "gears": {
            "rod": rod | {"on_release": {"bold": "0.8 * bold"}} if rng.random() < 0.5 else rod | {"on_release": {}}
        },
    }


def assert_balanced(census):
    founders = census.groupby("replicate").abundance.transform("first")
    losses = [name for name in census if name in ("natural", "eaten") or name.endswith(("_kept", "_deaths"))]
    assert (founders + census.spawning + census.strays - census[losses].sum(axis=1) == census.abundance).all()


def worst_gap(engine, reference):
    """In standard errors, over the means of all columns and of their square roots."""
    engine, reference = (x[reference.columns].astype(float) for x in (engine, reference))
    engine, reference = (pd.concat([x, np.sqrt(x).add_suffix(" root")], axis=1) for x in (engine, reference))
    gaps = (engine.mean() - reference.mean()) / (engine.std() * np.sqrt(1 / len(engine) + 1 / len(reference)) + 1e-12)
    return gaps.abs().max(), gaps.abs().idxmax()


def reference_sample(data, replicates):
    rng = random.Random(0)
    return pd.DataFrame([simulate(data, rng) for _ in range(replicates)])


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 16))])
def test_the_engine_agrees_with_the_reference(seed):
    data = generate(seed)
    reference, scenario = reference_sample(data, 1000), Scenario(data)
    for coupled in {True, program_of(scenario).coupled}:
        trial = Trial(scenario, 3000, coupled=coupled)
        assert_balanced(trial.census)
        gap, column = worst_gap(trial.end, reference)
        assert gap < SIGMAS, f"{column}: {gap:.1f} standard errors"


def test_the_comparison_notices_a_slightly_wrong_model():
    data = generate(0)
    engine = Trial(Scenario(data), 4000).end
    data["events"]["strays"]["rate"] = f"0.8 * ({data['events']['strays']['rate']})"
    assert worst_gap(engine, reference_sample(data, 800))[0] > SIGMAS


@pytest.mark.parametrize("seed", [0, 1, 3])
def test_large_populations_lose_no_fish(seed):
    data = generate(seed)
    data["initial"][0]["count"] = 500
    assert_balanced(Trial(Scenario(data), 2, coupled=True).census)
