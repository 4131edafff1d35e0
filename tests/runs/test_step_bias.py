"""The judgement of ``--step-bias``, on results whose bias is known."""

from pathlib import Path

import numpy as np
import pytest

import ibm
from ibm.experiment import step_bias

STEADY = {
    "run": {"duration": 2, "census": 1, "seed": 1},
    "environment": {"food": {"start": 1, "drift": "-food"}},
    "initial": [{"count": 10}],
}
RANDOM = STEADY | {"events": {"died": {"kind": "death", "rate": "food"}}}


def measured(scenario, **options):
    found = ibm.check(scenario, step_bias=True, workers=1, **options)
    return found.step_bias.set_index("column"), " ".join(found.step_findings)


def biased(bias, sd=0.0, seed=0):
    """Food is 100, with a bias proportional to the step, and noise that the two runs do not share."""

    def columns(system, replicate):
        noise = np.random.default_rng([seed, system.run.refine, replicate]).normal(0, sd, 3)
        return {"food": 100 * (1 + np.asarray(bias) / system.run.refine) + noise}

    return columns


def test_refine_is_doubled_and_steps_still_adapt(engine):
    seen = set()
    engine(lambda system, replicate: seen.add((system.run.refine, system.run.fixed_step)) or {})
    measured(STEADY, parameters={"run.refine": 3})
    assert seen == {(3, False), (6, False)}
    with pytest.raises(ibm.InputError, match=r"twice run\.refine"):
        measured(STEADY, parameters={"run.refine": 1024})


def test_check_says_whether_steps_adapt():
    assert "in steps of at most 0.005, shortened as the model needs" in ibm.check(STEADY).text
    assert "in fixed steps of 0.25" in ibm.check(STEADY, parameters={"run.step": 0.5, "run.refine": 2}).text


@pytest.mark.parametrize("replicates", [1, 200])
@pytest.mark.parametrize(
    ("bias", "words"),
    [
        (0.02, "Clear bias in food: about +2% at time 1, over 0.5%."),
        (-0.001, "Clear bias in food: about -0.1% at time 1, under 0.5%."),
        (1e-12, "No column has a clear bias; any that was missed is at most"),
    ],
)
def test_a_deterministic_difference_is_judged_by_its_size(engine, bias, words, replicates):
    engine(biased(bias))
    assert words in measured(STEADY, replicates=replicates)[1]


def test_a_few_replicates_that_agree_prove_nothing(engine):
    engine(biased(0.02))
    table, text = measured(RANDOM, replicates=2)
    assert not table["clear"].any()
    assert "any size in food" in text


def test_a_bias_that_is_gone_by_the_end_is_found(engine, command, monkeypatch):
    engine(biased([0, 0.1, 0], sd=1))
    table, text = measured(RANDOM)
    food = table.loc["food"]
    assert list(table.index[table["clear"]]) == ["food"]
    assert food["time"] == 1 and food["bias_low"] < 10 / 110 < food["bias_high"]
    assert abs(food["difference"]) < 0.4
    assert "over 0.5%" in text and "raise run.refine" in text
    Path("a.toml").write_text(ibm.Scenario(RANDOM).to_toml())
    assert "Clear bias in food" in command("check a.toml --step-bias")[1]
    monkeypatch.setattr(step_bias, "_MOST_VALUES", 100)
    assert measured(RANDOM)[0].loc["food", "bias"] == pytest.approx(food["bias"], rel=1e-9)


def test_a_bias_lost_in_noise_is_bounded(engine):
    engine(biased(0.01, sd=20))
    table, text = measured(RANDOM)
    assert not table["clear"].any()
    assert 0.11 < table.loc["food", "bias_limit"] < 0.25  # twice 2.8 standard errors of 2%, and the difference
    assert "could have been missed" in text


def test_many_comparisons_raise_no_more_false_alarms(engine):
    """Each of 500 censuses at its own 1% level would raise one nearly every time."""
    alarms = 0
    for seed in range(20):
        engine(lambda system, k, s=seed: {"food": np.random.default_rng([s, system.run.refine, k]).normal(9, 1, 501)})
        alarms += measured(RANDOM, parameters={"run.census": 0.004}, replicates=30)[0]["clear"].any()
    assert alarms <= 2


def test_a_noisy_condition_is_extrapolated_as_the_root_of_the_step(engine):
    engine(lambda system, replicate: {"abundance": 100 + system.run.refine**-0.5})
    noisy = {"environment.food.noise": 1, "events.died": {"kind": "death", "when": "food > 2"}}
    table, _ = measured(RANDOM, parameters=noisy | {"run.accept": ["noisy-condition"]})
    assert table.loc["abundance", "bias"] == pytest.approx(1 / 101)


def test_undefined_and_signed_columns(engine):
    engine(lambda system, replicate: {"died": np.nan, "food": np.array([0, -5, 0.001 / system.run.refine + 1e-9])})
    table, text = measured(RANDOM)
    assert table.loc["food", "bias"] == pytest.approx(0.001 / 5)
    assert table.loc["died", "replicates"] == 0
    assert "died" not in text
