import copy
import gc
import inspect
import math
import pickle

import mesa
import numpy as np
import pandas as pd
import pytest

from ibm.errors import InputError, RunError
from ibm.model.block import simulate_block
from ibm.model.fish_model import FishModel
from ibm.spec.scenario import Scenario

pytestmark = pytest.mark.filterwarnings("error::FutureWarning")  # how Mesa announces what it will drop


def pond(*, coupled):
    events = {
        "natural": {"kind": "death", "rate": "m * (100 / length)**0.25"},
        "spawning": {"kind": "birth", "rate": "b * (length > 250)"},
    }
    if coupled:
        events["eaten"] = {"kind": "death", "pair_rate": "attack * (length < 0.4 * other.length)"}
    return Scenario(
        {
            "run": {"duration": 6, "census": 1, "seed": 1, "accept": ["unused"]},  # attack, if not coupled
            "parameters": {"size": 200, "m": 0.3, "b": 1, "k": 0.3, "attack": 0.002},
            "traits": {
                "length": {"birth": 10, "drift": "k * (500 - length)"},
                "weight": {"formula": "1e-5 * length**3"},
            },
            "totals": {"biomass": "sum(weight)"},
            "initial": [{"count": "size"}],
            "events": events,
        }
    )


@pytest.fixture(params=[False, True], ids=["independent", "coupled"], scope="module")
def scenario(request):
    return pond(coupled=request.param)


def test_stepping_and_looking_follow_the_path_of_a_run(scenario):
    expected = simulate_block(scenario, 7, [3]).tables["census"].to_pandas()
    model = FishModel(scenario, seed=7, replicate=3)
    model.run_until(1.7)
    assert (model.now, model.steps, len(model.fish)) == (1.7, 1, model.state["abundance"])
    model.run_until(3)
    model.run_model()
    pd.testing.assert_frame_equal(model.census, expected, check_exact=True)
    collected = model.datacollector.get_model_vars_dataframe()
    assert list(collected["time"]) == list(range(7))
    assert list(collected["biomass"]) == list(expected["biomass"])


def test_agents_are_the_living_fish(scenario):
    model = FishModel(scenario, seed=1, agents=True)
    model.datacollector = mesa.DataCollector(agent_reporters={"length": "length"})
    model.run_until(3)
    assert {agent.unique_id for agent in model.agents} == set(model.fish.index)
    assert model.agents.agg("weight", sum) == pytest.approx(model.state["biomass"])
    assert len(model.datacollector.get_agent_vars_dataframe().xs(3, level="Step")) == model.state["abundance"]
    before, agent = model.state["abundance"], next(iter(model.agents))
    with pytest.raises(AttributeError, match="only a view"):
        agent.length = 3
    agent.remove()
    assert len(model.agents) == model.state["abundance"] == before - 1


def test_batch_run_gives_different_iterations(scenario):
    repeats = {"rng": [1, 2, 3]} if "rng" in inspect.signature(mesa.batch_run).parameters else {"iterations": 3}
    rows = mesa.batch_run(FishModel, {"scenario": [scenario], "m": [0.1, 2]}, display_progress=False, **repeats)
    by_mortality = pd.DataFrame(rows).groupby("m")["biomass"]
    assert by_mortality.nunique()[0.1] == 3
    assert by_mortality.mean()[0.1] > 10 * by_mortality.mean()[2]


@pytest.mark.parametrize(("max_steps", "last"), [(1000, 6), (6, 6), (5, 5), (2, 2)])
def test_batch_run_keeps_a_seed_and_reports_the_last_year(scenario, max_steps, last):
    options = {"max_steps": max_steps, "display_progress": False}
    rows = mesa.batch_run(FishModel, {"scenario": [scenario], "seed": [7, 8]}, **options)
    assert [(row["seed"], row["Step"], row["time"]) for row in rows] == [(7, last, last), (8, last, last)]
    for row in rows:
        assert row["biomass"] == simulate_block(scenario, row["seed"], [0]).tables["census"]["biomass"][last].as_py()
    rows = mesa.batch_run(FishModel, {"scenario": [scenario]}, data_collection_period=1, **options)
    assert [row["time"] for row in rows] == list(range(last + 1))


def test_outside_batch_run_the_steps_and_signature_are_plain(scenario):
    model = FishModel(scenario, seed=1)
    while model.running:
        model.step()
    assert model.steps == 6
    assert "seed" in inspect.signature(FishModel).parameters


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, pickle.dumps])
def test_a_copy_is_refused_with_a_way_out(scenario, duplicate):
    with pytest.raises(TypeError, match=r"cannot be copied or pickled.*seed=7"):
        duplicate(FishModel(scenario, seed=7))


def test_callbacks_survive_collection_and_come_before_the_step_collects(scenario):
    model, seen = FishModel(scenario, seed=1, m=0, b=0, attack=0), []
    model.add_callback(lambda m: seen.append(m.now), at=0, every=0.75, until=3)
    model.add_callback(lambda m: m.stock(50, age=2), at=2)
    gc.collect()
    model.run_model()
    assert seen == [0, 0.75, 1.5, 2.25, 3]
    assert list(model.datacollector.get_model_vars_dataframe()["abundance"]) == [200, 200, *[250] * 5]


def test_stocking_and_removal_leave_production_alone(scenario):
    model = FishModel(scenario, seed=1)
    model.run_until(2.5)
    before = model.state
    model.stock(30, traits={"length": 400})
    assert model.state["biomass"] == pytest.approx(before["biomass"] + 30 * 640)
    model.remove_fish(model.fish.query("length < 400").index)
    assert model.state["abundance"] == 30
    assert model.state["production"] == pytest.approx(before["production"])


def test_changed_parameters_hold_from_then_on(scenario):
    model = FishModel(scenario, seed=1, size=20_000, m=0, b=0, attack=0)
    model.run_until(1.5)
    model.set_parameters(k=0, m=0.5)
    model.run_until(4)
    length = 500 - 490 * math.exp(-0.45)
    survival = math.exp(-2.5 * 0.5 * (100 / length) ** 0.25)
    assert np.allclose(model.fish["length"], length, rtol=1e-12)
    assert abs(len(model.fish) - 20_000 * survival) < 4 * math.sqrt(20_000 * survival * (1 - survival))


def test_bad_steering_is_refused_and_changes_nothing(scenario):
    model = FishModel(scenario, seed=1)
    for attempt in (
        lambda: model.stock(-1),
        lambda: model.stock(1, traits={"lenght": 3}),
        lambda: model.remove_fish([-5]),
        lambda: model.remove_fish(model.fish["age"] > 1),
        lambda: model.set_parameters(mm=1),
        lambda: model.set_parameters(**{"run.duration": 9}),
        lambda: model.add_callback(print, at=-1),
    ):
        with pytest.raises(InputError):
            attempt()
    model.run_model()
    untouched = FishModel(scenario, seed=1)
    untouched.run_model()
    assert model.state == untouched.state


def test_a_fault_is_raised(scenario):
    model = FishModel(scenario, seed=1, b=500, m=0, attack=0, parameters={"run.max_fish": 5000})
    with pytest.raises(RunError, match="max_fish"):
        model.run_model()
