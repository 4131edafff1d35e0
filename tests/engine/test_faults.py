"""A fault stops the run, names its formula, and keeps the replicates before it."""

import threading

import pytest
from engine.trials import Trial, both_loops

from ibm.model.block import Cancelled

# Each case switches one fault on by a parameter, so that all share one compiled model.
FRAGILE = """
run = { duration = 4, census = 1, max_fish = 5000 }
[parameters]
slope = 0
edge = 100
pole = 100
power = 0.5
spread = 1
fertility = 0
litter = 1
chance = 0.1
kept = 0.5
divisor = 1
start = 100
boom = 0
stocked_age = 0
[traits]
size = { birth = "normal(mean=1, sd=spread - time / 8)" }
tumour = { birth = 1, drift = "boom * tumour**2" }
[totals]
tumours = "sum(tumour)"
[[initial]]
count = 50
[events]
falling = { kind = "death", rate = "0.01 - slope * age" }
rooted = { kind = "death", rate = "0.001 * sqrt(edge - time)" }
soaring = { kind = "jump", rate = "0.001 / (age < pole)", set = { size = "size" } }
early = { kind = "death", rate = "0.01 * age**-power" }
spawning = { kind = "birth", rate = "fertility", count = "litter - time / 8" }
winter = { kind = "death", every = 1, probability = "chance * time" }
stocking = { kind = "arrival", at = 3, count = 2, age = "stocked_age * uniform(low=-1, high=-0.5)" }
shrink = { kind = "jump", rate = 0.5, set = { size = "size / (divisor * (age + 1))" } }
endless = { kind = "birth", when = "time >= start", dies = true }
[gears]
rod = { effort = 0.2, keep = "kept * time / 4" }
"""
FAULTS = {
    "negative rate": ({"slope": 0.005}, "events.falling.rate", "negative"),
    "NaN rate": ({"edge": 2}, "events.rooted.rate", "NaN"),
    "infinite rate": ({"pole": 2}, "events.soaring.rate", "infinite"),
    "hazard without an integral": ({"power": 1}, "events.early.rate", "integral"),
    "bad draw": ({"spread": 0.2}, "traits.size.birth", "NaN"),
    "negative count": ({"litter": 0.1, "fertility": 1}, "events.spawning.count", "not allowed"),
    "probability above one": ({"chance": 0.6}, "events.winter.probability", "1.2"),
    "keep above one": ({"kept": 9}, "gears.rod.keep", "not allowed"),
    "infinite setting": ({"divisor": 0}, "events.shrink.set.size", "inf"),
    "negative age": ({"stocked_age": 1}, "events.stocking.age", "not allowed"),
    "blow-up": ({"boom": 0.7}, "traits.tumour", "inf"),
    "too many fish": ({"fertility": 9}, "run.max_fish", "5,000"),
    "huge litter": ({"fertility": 1, "litter": 1e18}, "run.max_fish", "events.spawning.count"),
    "endless instant": ({"start": 1.5}, "events.endless.when", "without time passing"),
}


@both_loops
def test_the_fragile_scenario_is_sound_as_it_stands(coupled):
    assert Trial(FRAGILE, 5, coupled=coupled).result.finished == 5


@both_loops
@pytest.mark.parametrize("case", FAULTS)
def test_a_fault_names_its_formula(coupled, case):
    changes, key, cause = FAULTS[case]
    result = Trial(FRAGILE, 2, coupled=coupled, changes=changes, may_fail=True).result
    assert result.finished == 0 and not result.tables
    assert result.fault.startswith("pond.toml, ") and key in result.fault and cause in result.fault, result.fault
    assert "replicate 0" in result.fault


@both_loops
def test_replicates_before_a_fault_are_kept_as_they_would_have_been(coupled):
    changes = {"fertility": 0.5, "edge": "uniform(low=3, high=12)"}
    options = {"coupled": coupled, "changes": changes, "record": ["events", "fish"]}
    stopped = Trial(FRAGILE, 60, may_fail=True, **options).result
    assert 0 < stopped.finished < 60 and f"replicate {stopped.finished}" in stopped.fault
    whole = Trial(FRAGILE, stopped.finished, **options).result
    assert all(stopped.tables[name].equals(table) for name, table in whole.tables.items())
    assert stopped.events == whole.events


INTERACTING = """
run = { duration = 4, census = 1 }
[parameters]
limit = 100
gap = 1
shoal = 1
depth = 9
sd = 1
drawn = "normal(mean=0, sd=uniform(low=sd, high=sd))"
[environment.level]
[[initial]]
count = 10
[events]
fight = { kind = "death", pair_rate = "0.001 * (limit - other.age) / (abs(age - other.age) + gap)" }
strays = { kind = "arrival", rate = "24 - abundance", count = "shoal" }
flood = { kind = "update", rate = 3, set = { level = "sqrt(depth - time)" } }
"""


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"limit": 1}, "events.fight.pair_rate: the rate turned negative"),
        ({"gap": 0}, "events.fight.pair_rate"),
        ({"shoal": 30}, "events.strays.rate"),
        ({"depth": 1}, "events.flood.set.level"),
        ({"sd": -1}, "parameters.drawn"),
    ],
)
def test_faults_among_interacting_fish(changes, key):
    assert key in Trial(INTERACTING, changes=changes, may_fail=True).result.fault


@both_loops
def test_a_set_flag_cancels_the_run(coupled):
    flag = threading.Event()
    flag.set()
    with pytest.raises(Cancelled):
        Trial(FRAGILE, coupled=coupled, cancel=flag)
