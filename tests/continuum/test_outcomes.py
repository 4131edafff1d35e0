"""Chance that all fish share, the kept plan, and a prediction as an object."""

import math
import pickle
from pathlib import Path

import numpy as np
import pytest
from ibm.analysis.continuum import OutOfReach, predict
from ibm.analysis.continuum.kept_plan import KeptPlan
from ibm.analysis.continuum.progress import reported_to

RUN = {"duration": 3, "census": 1}


def death(rate):
    return {"kind": "death", "rate": rate}


def covered(prediction, column, expected, rel):
    value, error = (table[column].iloc[-1] for table in (prediction.census, prediction.error))
    return abs(value - expected) <= error + 1e-9 * expected and error <= rel * expected


def test_a_rare_draw_is_in_the_sample_at_its_true_chance():
    prediction = predict(Path(__file__).parent / "pitfalls" / "rare-catastrophe.toml", covariance=False)
    assert prediction.census["spill"].to_numpy()[1:] == pytest.approx(0.001, rel=0.01)


@pytest.mark.parametrize(
    ("accident", "chance"),
    [
        ({"every": 1, "probability": 1e-6}, 1 - (1 - 1e-6) ** 3),
        ({"rate": 1e-6}, -math.expm1(-3e-6)),
        ({"at": 1, "set": {"hit": "poisson(mean=1e-6)"}}, 1e-6),
    ],
)
def test_other_rare_events(accident, chance):
    events = {"accident": {"kind": "update", "set": {"hit": 1}} | accident}
    assert covered(predict({"run": RUN, "environment": {"hit": {}}, "events": events}), "hit", chance, 0.1)


def test_an_outcome_that_cannot_be_listed_is_covered_by_the_error():
    events = {
        "weather": {"kind": "update", "every": 1, "set": {"heat": "normal(mean=0, sd=1)"}},
        "wave": {"kind": "update", "every": 1, "set": {"hit": "heat > 5"}},
    }
    prediction = predict({"run": RUN, "environment": {"heat": {}, "hit": {}}, "events": events}, covariance=False)
    assert prediction.census["hit"].iloc[-1] == 0 and 2.9e-7 < prediction.error["hit"].iloc[-1] < 0.01
    assert any("No outcome that was solved" in note and "hit" in note for note in prediction.notes)


YEAR_CLASSES = {
    "run": RUN,
    "parameters": {"m": 0.3},
    "environment": {"dev": {"start": "normal(mean=0, sd=0.5)"}},
    "traits": {"length": {"birth": "uniform(low=1, high=2)", "drift": 1}},
    "totals": {"size": "sum(length)"},
    "events": {
        "natural": death("m"),
        "year": {"kind": "update", "every": 1, "set": {"dev": "0.6 * dev + normal(mean=0, sd=0.4)"}},
        "recruits": {"kind": "arrival", "every": 1, "count": "poisson(mean=100 * exp(dev - 0.125))"},
    },
}


@pytest.mark.parametrize("rate", ["m", "m + 1e-12 * dev**2"])  # the second has cohorts for each realisation
def test_year_classes_converge_and_their_sampling_error_stands_apart(rate):
    prediction = predict(YEAR_CLASSES, parameters={"events.natural.rate": rate})
    ages = np.arange(3)
    alive = 100 * np.exp(-0.3 * ages)
    sizes, memory = alive * (1.5 + ages), np.expm1(0.25 * 0.6 ** np.abs(ages[:, None] - ages))
    assert covered(prediction, "size", sizes.sum(), 0.01)
    assert covered(prediction, "size_sd", math.sqrt(sizes @ memory @ sizes + alive @ ((1.5 + ages) ** 2 + 1 / 12)), 0.1)
    across = [("recruits", 1), ("abundance", 3)]
    gap = prediction.covariance(across)[0, 1] - (alive[2] + 100 * memory[2] @ alive)
    assert abs(gap) < prediction.covariance_error(across)[0, 1]
    assert prediction.converged
    assert (prediction.sampling_error["size"] > 0.5 * prediction.error["size"])[1:].all()


def test_the_columns_that_fall_short_are_named():
    prediction = predict(YEAR_CLASSES, parameters={"events.year.set.dev": "normal(mean=0, sd=2.5)"})
    assert not prediction.converged and "recruits_sd" in prediction.unconverged and "year" not in prediction.unconverged
    assert prediction.unconverged[0] in prediction.notes[0]


def test_chance_in_the_time_of_a_closure_moves_what_follows():
    """The catch stops at 300 fish. The time of that is a sum of exponential waits, and the clock stops with it."""
    data = {
        "run": {"duration": 1, "census": 1},
        "initial": [{"count": 1000}],
        "environment": {"landed": {}, "open": {"start": 1}, "days": {"drift": "open"}},
        "events": {"closure": {"kind": "update", "when": "landed >= 300", "set": {"open": 0}}},
        "gears": {"net": {"effort": "open", "on_keep": {"landed": "landed + 1"}}},
    }
    last = predict(data).census.iloc[-1]
    assert last["days_sd"] == pytest.approx(math.sqrt(1 / 700 - 1 / 1000), rel=5e-3)
    assert last["net_kept_sd"] < 0.1


GROWING = {
    "run": RUN,
    "parameters": {"m": 0.3, "first": 1.3},
    "initial": [{"count": 1000}],
    "traits": {"weight": {"birth": 1, "drift": 3}},
    "events": {"natural": death("m")},
    "gears": {"net": {"effort": 0.5, "selectivity": "age >= first"}},
}


@pytest.mark.parametrize(("m", "first"), [(0.3, 1.3), (0.4, 1.3), (0.3, 1.45), (0.2, 2)])
def test_a_kept_plan_at_other_values(m, first):
    value, error = (x[-1] for x in KeptPlan(GROWING).means({"m": m, "first": first}))
    z, span = m + 0.5, 3 - first
    landed = (
        500
        * math.exp(-m * first)
        * ((1 + 3 * first + 3 / z) * -math.expm1(-z * span) - 3 * span * math.exp(-z * span))
        / z
    )
    assert value[0] == pytest.approx(1000 * math.exp(-3 * m - 0.5 * span), rel=1e-9)
    assert abs(value[5] - landed) <= min(error[5], 1e-3 * landed)


def test_a_kept_plan_keeps_its_outcomes():
    plan = KeptPlan(YEAR_CLASSES)
    low, middle, high = (plan.means({"m": m}).value[-1, 0] for m in (0.299, 0.3, 0.301))
    assert middle == pytest.approx(predict(YEAR_CLASSES, covariance=False).census["abundance"].iloc[-1], rel=1e-9)
    assert (high - low) / 0.002 == pytest.approx(-100 * (math.exp(-0.3) + 2 * math.exp(-0.6)), rel=0.02)
    with pytest.raises(OutOfReach, match="a plan of their own"):
        plan.means({"m": "uniform(low=0, high=1)"})


@pytest.mark.parametrize(
    ("draw", "rate", "survival"),
    [
        ("bernoulli(p=p)", "z / 3", 0.4 + 0.6 / math.e),
        ("poisson(mean=p)", "z / 3", math.exp(0.6 * math.expm1(-1))),
        ("bernoulli(p=p)", "z * (u > 0.15) / 3", 1 + 0.6 * 0.85 * math.expm1(-1)),  # needs the many realisations
    ],
)
def test_a_kept_plan_follows_the_chances_of_a_discrete_draw(draw, rate, survival):
    environment = {"z": {"start": draw}} | ({"u": {"start": "uniform(low=0, high=1)"}} if "u" in rate else {})
    data = {"run": RUN, "parameters": {"p": 0.4}, "initial": [{"count": 1000}], "environment": environment}
    plan = KeptPlan(data | {"events": {"natural": death(rate)}})
    assert bool(plan.many) == ("u" in rate)
    assert plan.means({"p": 0.6}).value[-1, 0] == pytest.approx(1000 * survival, rel=0.01 if plan.many else 1e-8)


def test_a_kept_plan_does_not_round_a_few_fish_to_the_values_that_it_listed():
    data = {"run": RUN, "parameters": {"gain": 1, "r": 0.005}, "initial": [{"count": 1000}]}
    data |= {"traits": {"x": {"birth": 0}}, "totals": {"gained": "sum(x)"}}
    plan = KeptPlan(data | {"events": {"meal": {"kind": "jump", "rate": "r", "set": {"x": "x + gain"}}}})
    column = list(plan.plan.structure.columns).index("gained")
    assert plan.means({"r": 0.006}).value[-1, column] == pytest.approx(18, rel=1e-5)
    with pytest.raises(OutOfReach, match="change the values of x"):
        plan.means({"gain": 0.5})


def test_a_prediction_survives_pickling_with_its_covariances():
    prediction = predict(GROWING, parameters={"run.census": 0.02}, tolerance=0.01)  # too many to keep them all
    copy, entries = pickle.loads(pickle.dumps(prediction)), [("abundance", x) for x in (0.02, 0.04, 0.06, 0.08, 0.1)]
    alive = np.exp(-0.3 * np.array([x for _, x in entries]))
    assert copy.covariance(entries) == pytest.approx(1000 * (np.minimum.outer(alive, alive) - np.outer(alive, alive)))
    assert repr(copy) == repr(prediction)


@pytest.mark.slow
def test_very_many_censuses_converge():
    prediction = predict(GROWING, parameters={"run.census": 0.002})
    alive = math.exp(-0.9 - 0.5 * 1.7)
    assert prediction.converged and covered(prediction, "abundance_sd", math.sqrt(1000 * alive * (1 - alive)), 5e-3)


def test_a_prediction_prints_short():
    heard = []
    with reported_to(lambda task, done, whole: heard.append(task)):
        prediction = predict(GROWING)
    assert set(heard) == {"means", "covariance"}
    lines = repr(prediction).splitlines()
    assert len(lines) == 2 + len(prediction.columns) and "Converged" in lines[0]
    assert lines[2].split()[:3] == ["abundance", "exact", "173.8"]
    marked = type(prediction)(**vars(prediction) | {"notes": ("<b>&",)})
    assert "&lt;b&gt;&amp;" in marked._repr_html_() and "<td>173.8</td>" in marked._repr_html_()
