"""Rules on a total in their many spellings, against sums over the binomial number of survivors."""

import math

import numpy as np
import pytest
from ibm.analysis.continuum import predict
from scipy import special, stats

ALIVE = np.arange(7800, 8600)
SURVIVORS = stats.binom(10_000, math.exp(-0.2))  # 8,187, give or take 39
BASE = {"run": {"duration": 2, "census": 1}, "initial": [{"count": 10_000}]}
NATURAL = {"natural": {"kind": "death", "rate": 0.2}}


def fishery(rule):
    return BASE | {
        "environment": {"open": {"start": 0}},
        "curves": {"sloping": {"x": [8190, 8290], "y": [0, 1]}},
        "events": NATURAL | {"review": {"kind": "update", "at": 1, "set": {"open": rule}}},
        "gears": {"net": {"effort": "0.7 * open"}},
    }


def moments(opening):
    chances, survival = SURVIVORS.pmf(ALIVE), np.exp(-0.2 - 0.7 * opening)
    mean = chances @ (ALIVE * survival)
    variance = chances @ (ALIVE * survival * (1 - survival) + (ALIVE * survival - mean) ** 2)
    return {"abundance": mean, "abundance_sd": math.sqrt(variance)}


def covered(prediction, column, right):
    return abs(prediction.census[column].iloc[-1] - right) <= 2 * prediction.error[column].iloc[-1]


@pytest.mark.parametrize(
    ("rule", "opening"),
    [
        ("min(1, max(0, (abundance - 8190) / 100))", np.clip((ALIVE - 8190) / 100, 0, 1)),
        ("max(min((abundance - 8170) / 100, 1), 0)", np.clip((ALIVE - 8170) / 100, 0, 1)),
        ("sloping(abundance)", np.clip((ALIVE - 8190) / 100, 0, 1)),
        ("abs(abundance - 8187) / 200", np.abs(ALIVE - 8187) / 200),
        ("logistic(abundance, l50=8170, l95=8175)", special.expit(math.log(19) * (ALIVE - 8170) / 5)),
        ("8200 < abundance < 8230", (ALIVE > 8200) & (ALIVE < 8230)),
    ],
)
def test_a_close_rule_of_any_shape_is_flagged_and_covered(rule, opening):
    prediction = predict(fishery(rule))
    assert prediction.near_threshold["abundance"] == 2 and not prediction.converged
    assert all(covered(prediction, *x) for x in moments(opening).items())


@pytest.mark.parametrize(
    ("rule", "opening"),
    [
        ("min(1, max(0, (abundance - 6000) / 4000))", (ALIVE - 6000) / 4000),
        ("logistic(abundance, l50=8170, l95=10170)", special.expit(math.log(19) * (ALIVE - 8170) / 2000)),
    ],
)
def test_a_gentle_rule_is_not_flagged(rule, opening):
    prediction = predict(fishery(rule))
    assert prediction.converged and not prediction.near_threshold
    for column, right in moments(opening).items():
        assert prediction.census[column].iloc[-1] == pytest.approx(right, rel=2e-3)


def test_a_rule_that_needs_one_total_up_and_another_down():
    stocking = {"kind": "arrival", "at": 1, "count": "5000 * (pike > 8195 and perch < 8180)"}
    data = BASE | {
        "traits": {"kind": {"birth": 0}},
        "totals": {"pike": "count(kind == 0)", "perch": "count(kind == 1)"},
        "initial": [{"count": 10_000, "traits": {"kind": x}} for x in (0, 1)],
        "events": NATURAL | {"stocking": stocking},
    }
    assert covered(predict(data), "stocking", 5000 * SURVIVORS.sf(8195) * SURVIVORS.cdf(8179))


def test_a_threshold_on_a_year_effect_beside_another_rule():
    count = "100 * (abundance * lognormal(median=1, sigma=0.5) > 8000)"
    events = NATURAL | {"recruits": {"kind": "arrival", "at": 1, "count": count}}
    prediction = predict(BASE | {"events": events, "gears": {"net": {"effort": "0.1 * (abundance < 100)"}}})
    assert covered(prediction, "recruits", 100 * special.ndtr(math.log(SURVIVORS.mean() / 8000) / 0.5))


def test_a_quota_notes_the_fish_that_overshoots_it():
    net = {"effort": "0.05 * (landed < 100)", "on_keep": {"landed": "landed + 3"}}  # a run lands 102
    prediction = predict(BASE | {"environment": {"landed": {"start": 0}}, "gears": {"net": net}}, covariance=False)
    assert prediction.census["landed"].iloc[-1] == pytest.approx(100, rel=0.01)
    assert any("overshoots" in note for note in prediction.notes)
    assert not predict(fishery("abundance > 100")).notes
