"""A replicate depends on the scenario, the seed and its number, and on nothing else."""

from functools import cache

import pyarrow as pa
import pyarrow.compute as pc
import pytest
from engine.trials import WORKLOADS, scenario

from ibm.engine.host import storage
from ibm.model.block import BlockResult, program_of, simulate_block
from ibm.spec.scenario import Scenario

_POND = """
run = { duration = 3, census = 2, step = 0.125 }
parameters = { size = 12, luck = "uniform(low=0.8, high=1.2)" }
totals = { biomass = "sum(weight)", bold = "mean(boldness)" }
histograms.length = { from = 0, to = 10, bins = 4 }
environment.food = { start = 1 }
initial = [{ count = "size", age = "exponential(rate=1)" }]
traits.boldness = { birth = "gamma(shape=2, rate=2)" }
traits.weight = { formula = "length**3" }
events.natural = { kind = "death", rate = "luck * 0.2 * age**-0.5" }
events.spawning = { kind = "birth", rate = "0.3 * length * (1 + sin(6 * time))", count = "poisson(mean=0.8)" }
events.pulse = { kind = "birth", at = 0.3, every = 1, probability = 0.2, count = 1.5 }
events.strays = { kind = "arrival", rate = 2, count = 3, age = 1 }
events.old = { kind = "death", when = "length >= 7" }
events.year = { kind = "update", every = 1, set = { food = "uniform(low=0.5, high=1.5)" } }
gears.rod = { effort = "0.5 * food", catchability = "boldness", keep = 0.5, on_release = { boldness = "boldness / 2" } }
"""
_GROWTH = 'traits.length = { birth = 1, drift = "0.4 * (10 - length)" }\n'
MODELS = {
    "independent": _POND + _GROWTH,
    "coupled": _POND
    + _GROWTH
    + 'events.eaten = { kind = "death", pair_rate = "0.3 / size * (2 * length < other.length)" }',
    "integrated": _POND + 'traits.length = { birth = 1, drift = "0.4 * (10 - length) * (1 + cos(6 * time))" }',
    "budget": _POND + 'traits.length = { birth = 1, drift = "3 * max(cos(6 * time), 0.2) - 0.3 * length**1.2" }',
    "crowded": _POND.replace(", step = 0.125", "")
    + 'traits.length = { birth = 1, drift = "3 / (1 + biomass / size / 200) - 0.01 * length**1.2 * sin(time)**2" }',
    "stepped": _POND
    + 'traits.length = { birth = 1, drift = "3 / (1 + biomass / size / 200)", noise = 0.3, min = 0.1 }',
}
METHODS = {"integrated": "integrated", "budget": "integrated", "stepped": "stepped", "crowded": "stepped"}
ALL = ("events", "fish")
models = pytest.mark.parametrize("model", MODELS)


def tables(model, replicates=range(12), changes=None, record=ALL, seed=5, **options):
    result = simulate_block(scenario(MODELS[model]).replace(changes or {}), seed, replicates, record=record, **options)
    assert result.fault is None, result.fault
    return result.tables


def assert_same(first, second):
    for name in first.keys() & second.keys():
        assert first[name].num_rows and first[name].equals(second[name]), name


def only(found, column, values):
    chosen = {name: table for name, table in found.items() if column in table.column_names}
    return {name: x.filter(pc.is_in(x[column], pa.array(values, x[column].type))) for name, x in chosen.items()}


@models
def test_the_models_take_the_routes_that_they_are_named_for(model):
    program = program_of(scenario(MODELS[model]))
    assert program.coupled == (model in ("coupled", "stepped", "crowded"))
    assert program.needs.method == METHODS.get(model, "exact")


@cache
def baseline(model):
    return tables(model)


@models
def test_blocks_and_replicate_counts_change_nothing(model):
    parts = [tables(model, block) for block in ([0], [1], range(2, 6), *([k] for k in range(6, 12)))]
    assert_same(baseline(model), {name: pa.concat_tables(part[name] for part in parts) for name in parts[0]})


@models
def test_censuses_change_nothing(model):
    sparse = baseline(model)
    for census in (0.05, [1e-9, 0.3, 0.299999, 1.2345, 2, 2.999]):
        dense = tables(model, changes={"run.census": census})
        assert_same(sparse, only(dense, "time", [0, 2, 3]) | {"events": dense["events"]})


@models
def test_recording_changes_nothing(model):
    for record in ((), ("events",), ("fish",)):
        assert_same(baseline(model), tables(model, record=record))


@models
def test_shedding_replicates_for_memory_changes_nothing(model, monkeypatch):
    whole, batches, join = baseline(model), [], BlockResult.followed_by
    monkeypatch.setattr(storage, "MOST_BYTES", 30_000)
    monkeypatch.setattr(BlockResult, "followed_by", lambda x, later: batches.extend(later) or join(x, later))
    assert_same(whole, tables(model))
    assert len(batches) > 2 and sum(batch.finished for batch in batches) == 12


@pytest.mark.parametrize("threads", [2, 3])
@pytest.mark.parametrize("model", ["independent", "budget", "coupled"])
def test_threads_change_nothing(model, threads):
    options = {"replicates": [3], "changes": {"size": 3000}}
    assert_same(tables(model, **options), tables(model, threads=threads, **options))


@pytest.mark.parametrize(("size", "replicates"), [(60, 30), (9000, 2)])
def test_short_cuts_for_plain_events_and_large_ponds_change_nothing(size, replicates):
    pond = Scenario.from_file(WORKLOADS / "ponds.toml").replace({"size": size, "run.duration": 4, "run.census": 4})
    plain = simulate_block(pond, 5, range(replicates)).tables["census"]
    dense = pond.replace({"run.census": 0.1})
    watched = [simulate_block(dense, 5, [k], record=["events"]).tables["census"] for k in range(replicates)]
    assert_same({"census": plain}, only({"census": pa.concat_tables(watched)}, "time", [0, 4]))


@models
def test_seeds_and_replicates_differ(model):
    first, second = (x["census"].to_pandas().query("time == 0").bold for x in (baseline(model), tables(model, seed=6)))
    assert len({*first, *second}) == 24
