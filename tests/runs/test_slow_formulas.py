"""``ibm check`` names a slow formula, and is silent about the faster way that it suggests."""

import pytest

import ibm

POND = """
format = 1
run.duration = 1
traits = { length = { birth = 10, drift = "0.3 * (500 - length)" }, shy.birth = 0 }
totals.biomass = "sum(length**3)"
events.spawning = { kind = "birth", rate = 1, count = "1 / (1 + biomass)" }
events.hiding = { kind = "jump", when = "length > 100 and abundance > 50", set.shy = 1 }
"""


@pytest.mark.parametrize(
    ("key", "slow", "fast", "named"),
    [
        ("traits.length.drift", "time * length**0.6 - length", "time * (length**0.6 - length)", "traits.length.drift"),
        ("traits.length.drift", "sin(9 * time) * length", "max(sin(9 * time), 0) * length", "traits.length.drift"),
        ("events.spawning.rate", "1 / (1 + biomass)", "1 / (1 + abundance)", "events.spawning.rate"),
        ("totals.biomass", "sum(floor(length))", "sum(length * (length > 100))", "events.spawning.count"),
        ("events.hiding.when", "length > abundance", "length > 100 and abundance > 100", "events.hiding.when"),
    ],
)
def test_a_slow_formula_is_named(key, slow, fast, named):
    pond = ibm.Scenario.from_toml(POND)
    assert f"\nSpeed\n  {named} " in ibm.check(pond, parameters={key: slow}).text
    assert "\nSpeed" not in ibm.check(pond, parameters={key: fast}).text
