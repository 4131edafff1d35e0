"""On generated scenarios the engine agrees with the exact reference, and with itself when a model is restated.

The whole set is ``pytest -m slow tests/generated``; add ``-k structure_07`` for one structure's settings.
"""

import math

import pytest
from generated.exact_reference import follow
from generated.judges import against_reference, against_restatement, judge, simulate
from generated.settings import STRUCTURES, generate, settings_of

pytestmark = pytest.mark.filterwarnings("ignore::ibm.ScenarioWarning")  # generated models have idle parts


def assert_right(structure, settings):
    reports = [report for setting in settings if (report := judge(structure, setting))]
    if reports:
        others = [report.partition("\n\n")[0] for report in reports[1:]]
        pytest.fail("\n".join([f"{len(reports)} of {len(settings)} are wrong.", reports[0], *others]), pytrace=False)


@pytest.mark.parametrize("structure", [2, 3, 7, 18])
def test_a_sample(structure):
    """Setting 0 is also reworded, which costs a compilation, and setting 4 is also run in other units."""
    assert_right(structure, range(0 if structure in (2, 7) else 1, 6))


@pytest.mark.slow
@pytest.mark.parametrize("structure", range(STRUCTURES), ids="structure_{:02}".format)
def test_the_whole_set(structure):
    assert_right(structure, settings_of(structure))


def changed(scenario, name, factor):
    return scenario | {"parameters": scenario["parameters"] | {name: scenario["parameters"][name] * factor}}


@pytest.mark.parametrize(("name", "factor", "column"), [("k", 1.00001, "biomass"), ("often", 1.3, "rod_caught")])
def test_the_judges_notice_a_slightly_wrong_number(name, factor, column):
    scenario = generate(7, 5)
    right, wrong = (simulate(x, "clocks", seed) for seed, x in enumerate([scenario, changed(scenario, name, factor)]))
    assert not against_reference(right, scenario, "clocks")
    assert column in str(against_reference(wrong, scenario, "clocks"))
    assert column in str(against_restatement(right, wrong, "clocks"))


def test_the_judges_notice_a_birthday_missed_by_a_moment():
    scenario = generate(2, 3)
    right, wrong = (simulate(x, "clocks", 0) for x in (scenario, changed(scenario, "adult", 1 + 1e-9)))
    assert not against_reference(right, scenario, "clocks")
    assert against_reference(wrong, scenario, "clocks")
    assert against_restatement(right, wrong, "clocks")


@pytest.mark.slow
def test_the_judge_of_random_scenarios_notices_a_wrong_rate():
    scenario = generate(6, 0)
    right, wrong = (simulate(x, "chance", seed) for seed, x in enumerate([scenario, changed(scenario, "often", 2)]))
    assert against_restatement(right, wrong, "chance")


def by_hand(events, *, duration, tick, founders=0, traits=None):
    """The reference's last census of a small scenario."""
    scenario = {
        "run": {"duration": "duration", "census": "duration"},
        "parameters": {"duration": duration, "tick": tick},
        "traits": traits or {},
        "environment": {"ledger": {"start": 0}},
        "initial": [{"count": founders}],
        "events": events,
    }
    return follow(scenario | {"curves": {}, "totals": {}, "gears": {}})[-1]


def test_the_reference_keeps_birthdays():
    stock = {"kind": "arrival", "every": "tick", "until": 8}
    harvest = {"kind": "death", "when": "age > 4 * tick", "set": {"ledger": "ledger + (age == 4 * tick)"}}
    end = by_hand({"stock": stock, "harvest": harvest}, duration=10, tick=1 / 12)
    assert end["harvest"] == end["ledger"] == 96


def test_the_reference_takes_conditions_in_file_order_and_all_fish_at_once():
    spawn = {"kind": "birth", "when": "age > 1", "set": {"ledger": "ledger + abundance"}}
    die = {"kind": "death", "when": "age >= 1 and abundance > 1"}
    assert by_hand({"spawn": spawn, "die": die}, duration=1, tick=1, founders=3)["ledger"] == 9
    assert by_hand({"die": die, "spawn": spawn}, duration=1, tick=1, founders=3)["abundance"] == 0


def test_the_reference_finds_a_crossing_and_integrates_an_infinite_rate():
    mature = {"kind": "jump", "when": "length >= 1", "set": {"ledger": "exp(age)"}}
    events = {"mature": mature, "sighting": {"kind": "jump", "rate": "age**-0.5"}}
    end = by_hand(events, duration=4, tick=0.25, founders=1, traits={"length": {"drift": "2 - length"}})
    assert end["ledger"] == pytest.approx(2, rel=1e-10)
    assert end["sighting"] == pytest.approx(4, rel=1e-4)


@pytest.mark.parametrize("tick", [1 / 4, 1 / 12])
@pytest.mark.parametrize("level", [0.1, 4 / 9, 0.9])
def test_the_reference_follows_a_kink(tick, level):
    read = {"kind": "jump", "every": "duration", "set": {"ledger": "length"}}
    traits = {"length": {"drift": f"max({level} - cos(2 * pi * time), 0)"}}
    end = by_hand({"read": read}, duration=11, tick=tick, founders=1, traits=traits)
    yearly = (level * math.acos(-level) + math.sqrt(1 - level**2)) / math.pi
    assert end["ledger"] == pytest.approx(11 * yearly, rel=1e-10)
