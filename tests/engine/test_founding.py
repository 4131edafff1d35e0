import math

import pytest

import ibm


def test_a_drift_may_read_a_mean_that_is_undefined_before_the_founders_come():
    scenario = {
        "run": {"duration": 1, "census": 1},
        "traits": {"x": {"drift": "centre - x"}},
        "totals": {"centre": "mean(x)", "spread": "mean(abs(x - centre))"},
        "initial": [{"count": 3, "traits": {"x": 1}}, {"count": 3, "traits": {"x": 3}}],
    }
    last = ibm.run(scenario, seed=1).census.iloc[-1]
    assert (last["centre"], last["spread"]) == pytest.approx((2, math.exp(-1)))
