import json
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from run_cases import ALL, assert_same, cohort, contents
from scipy import stats

import ibm
from ibm.experiment import block_sizes
from ibm.experiment.jobs import Job, simulator
from ibm.experiment.pool import open_workers
from ibm.store import summary


def test_workers_blocks_and_place_change_nothing(request):
    serial = ibm.run(cohort(), workers=1, record="events,fish")
    request.getfixturevalue("small_parts")
    ibm.run("cohort.toml", workers=3, record=["fish", "events"], out="a")
    assert len(list(Path("a/census").iterdir())) > 4
    assert_same(serial, ibm.load("a"), ALL)
    for name in ALL:
        pd.testing.assert_frame_equal(pd.read_parquet(f"a/{name}"), getattr(serial, name))
    assert serial.census["replicate"].tolist() == np.repeat(range(40), 3).tolist()
    assert serial.folder is None
    assert serial.info["events"] == len(serial.events) == serial.census.query("time == 2")["natural"].sum()


def test_a_replicate_is_the_same_in_a_longer_run_and_on_several_threads():
    one = ibm.run(cohort(size=5000), replicates=1, workers=3).census
    pd.testing.assert_frame_equal(one, ibm.run(cohort(size=5000), replicates=3, workers=1).census[:3], check_exact=True)


def test_ids_keep_all_their_bits_and_columns_their_units():
    run = ibm.run(cohort(), record="events,fish", out="a")
    assert run.events["other"].dtype == run.events["fish"].dtype == run.fish["parent"].dtype == "Int64"
    assert set(run.events["fish"]) <= set(run.fish["id"])
    schema = pq.read_schema(next(Path("a/fish").iterdir()))
    assert [schema.field(x).metadata[b"unit"] for x in ("length", "time")] == [b"mm", b"year"]


def test_the_folder_alone_repeats_a_run_with_a_fresh_seed_and_an_input_table():
    Path("data").mkdir()
    Path("data/survey.csv").write_text("mm\n100\n150\n220\n")
    data = cohort().to_dict() | {"initial": [{"file": "data/survey.csv", "columns": {"length": "mm"}}]}
    del data["run"]["seed"]
    first = ibm.run(data, parameters={"hazard": np.float64(0.7)}, replicates=np.int64(9), out="a")
    assert first.info["overrides"] == {"hazard": 0.7}
    assert ibm.run(data, replicates=1).info["seed"] != first.info["seed"]
    assert ibm.run(data, parameters={"hazard": 0.7}, replicates=9, out="a", resume=True).info["complete"]
    Path("data/survey.csv").write_text("mm\n100\n")
    with pytest.raises(ibm.InputError, match=r"the table survey\.csv has changed"):
        ibm.run(data, parameters={"hazard": 0.7}, out="a", resume=True)
    Path("a").rename("moved")
    assert_same(ibm.run("moved/scenario.toml"), ibm.load("moved"))


def test_summary_agrees_with_scipy(small_parts, monkeypatch):
    monkeypatch.setattr(summary, "_WINDOW", 7)
    run = ibm.run(cohort(hazard=1.2), out="a")
    for time in (1, 2):
        table, rows = run.summary(time=time).set_index("column"), run.census[run.census["time"] == time]
        for name in ("abundance", "mean_length"):
            values = rows[name].dropna()
            expected = [len(values), values.mean(), values.std(), *stats.ttest_1samp(values, 0).confidence_interval()]
            assert table.loc[name].tolist() == pytest.approx(expected, rel=1e-10)
    extinct = int((rows["abundance"] == 0).sum())
    assert 0 < extinct == 40 - table.loc["mean_length", "replicates"]
    expected = stats.binomtest(extinct, 40).proportion_ci(method="wilson")
    assert table.loc["extinct", ["mean", "low", "high"]].tolist() == pytest.approx([extinct / 40, *expected])
    with pytest.raises(ibm.InputError, match=r"no census at time 0\.5"):
        run.summary(time=0.5)


def test_parts_hold_whole_replicates(small_parts):
    run = ibm.run(cohort(), out="a")
    parts = list(run.parts("census", ["abundance", "replicate"]))
    assert len(parts) > 4
    assert all((part.groupby("replicate").size() == 3).all() for part in parts)
    pd.testing.assert_frame_equal(pd.concat(parts, ignore_index=True), run.census[["abundance", "replicate"]])
    for arguments, message in [(["fish"], "--record fish"), (["census", ["abundanse"]], "did you mean 'abundance'")]:
        with pytest.raises(ibm.InputError, match=message):
            run.parts(*arguments)


def test_blocks_stay_within_the_limit_on_tables(monkeypatch):
    monkeypatch.setattr(block_sizes, "MOST_BYTES", 20_000)
    with open_workers(2) as pool:
        sizes = [sum(x.nbytes for x in r.tables.values()) for _, r in pool.blocks([Job(cohort(), 1, range(600))])]
    assert sum(sizes) > 200_000
    assert max(sizes) < 22_000


@pytest.mark.parametrize(
    ("interval", "fixed", "each", "blocks", "longest"),
    [(1, 0.001, 0.01, 20, 1.1), (1, 0.001, 5, 1000, 5.1), (2e-5, 5, 0.05, 6, 60)],
    ids=["quick", "slow replicates", "long calendar"],
)
def test_blocks_are_short_yet_bear_their_fixed_cost(interval, fixed, each, blocks, longest):
    plan, seconds, given = block_sizes.BlockCutter([Job(cohort(**{"run.census": interval}), 1, range(1000))]), [], []
    while block := plan.next_block(1, 0):
        size = len(block.job.replicates)
        given += block.job.replicates
        seconds.append(fixed + each * size)
        tables = {"census": pa.table({"abundance": [1] * size})}
        plan.learn(block, SimpleNamespace(finished=size, fault=None, tables=tables), seconds[-1])
    assert given == list(range(1000))
    assert len(seconds) <= blocks
    assert max(seconds) <= longest


@pytest.mark.parametrize("workers", [1, 3])
def test_a_fault_keeps_the_finished_replicates(small_parts, workers):
    good = ibm.run(cohort())
    first_bad = int(np.flatnonzero(good.parameters["luck"] < 0.1)[0])
    assert first_bad > 0
    with pytest.raises(ibm.RunError, match="max_fish") as caught:
        ibm.run(cohort(), parameters={"risky": 0.1, "run.max_fish": 100}, workers=workers, out="a")
    for run in (caught.value.run, ibm.load("a")):
        kept = run.census["replicate"].unique()
        assert not run.info["complete"]
        assert run.info["finished"] == len(kept)
        assert set(range(first_bad + 1)) - set(kept) == {first_bad}
        pd.testing.assert_frame_equal(run.census, good.census.query("replicate in @kept").reset_index(drop=True))
    assert "max_fish" in json.loads(Path("a/run.json").read_text())["stopped"]


def test_map_gives_what_one_block_would(small_parts):
    block = simulator()
    jobs = [
        Job(cohort(), 3, [5, 2, *range(100, 130)], environments=[k % 2 for k in range(32)]),
        Job(cohort(risky=0.1, **{"run.max_fish": 100}), 7, range(40)),
        Job(cohort(size=3), 4, range(1)),
    ]
    with open_workers(3) as pool:
        results = list(pool.map(iter(jobs)))
    assert [bool(result.fault) for result in results] == [False, True, False]
    for job, result in zip(jobs, results, strict=True):
        direct = block.simulate_block(job.scenario, job.seed, job.replicates, environments=job.environments)
        assert result == direct


def test_map_cuts_a_watch_with_its_replicates(small_parts):
    block, seeds = simulator(), np.arange(1, 61, dtype=np.uint64).reshape(30, 2)
    watch = block.Watch([7, 4], seeds=seeds)
    with open_workers(2) as pool:
        (result,) = pool.map([Job(cohort(), 3, [0] * 30, watch=watch)])
    assert len(np.unique(result.crossings[:, 1])) > 5
    np.testing.assert_array_equal(result.crossings, block.simulate_block(cohort(), 3, [0] * 30, watch=watch).crossings)


def test_nothing_is_overwritten_unasked():
    ibm.run(cohort(), record="fish", out="a")
    Path("a/notes.txt").write_text("mine")
    Path("a/report.html").write_text('<meta name="generator" content="fish-ibm">')
    Path("papers").mkdir()
    Path("papers/draft.txt").write_text("mine")
    Path("other").mkdir()
    Path("other/run.json").write_text('{"from": "another program"}')
    before = contents(Path())
    for out, options, message in [
        ("a", {}, "already here"),
        ("a", {"overwrite": True, "parameters": {"hasard": 1}}, "did you mean 'hazard'"),
        ("a", {"overwrite": True, "resume": True}, "exclude"),
        ("papers", {"overwrite": True}, "not a run"),
        ("other", {"overwrite": True}, "not the record of a run"),
        ("cohort.toml", {"overwrite": True}, "is a file"),
        ("cohort.toml/a", {}, "cannot write"),
    ]:
        with pytest.raises(ibm.InputError, match=message):
            ibm.run(cohort(), out=out, **options)
    assert contents(Path()) == before
    assert_same(ibm.run(cohort(), seed=8, replicates=3, out="a", overwrite=True), ibm.load("a"))
    assert Path("a/notes.txt").exists()
    assert not Path("a/fish").exists()
    assert not Path("a/report.html").exists()


@pytest.mark.parametrize(
    "options",
    [{"replicates": x} for x in (0, 1.5, True, "3", float("nan"))]
    + [{"seed": -1}, {"seed": 2**64}, {"workers": 0}, {"record": "fishes"}, {"record": True}, {"parameters": [1]}],
)
def test_bad_options_are_named(options):
    with pytest.raises(ibm.InputError, match=f"^{next(iter(options))}: "):
        ibm.run(cohort(), out="a", **options)
    assert not Path("a").exists()


def test_a_format_1_folder_still_loads():
    run = ibm.load(Path(__file__).with_name("format-1"))
    assert run.scenario.parameters["hazard"] == 0.4
    assert run.census.columns.tolist() == ["replicate", "time", "abundance", "mean_length", "natural"]
    alive = run.census.set_index(["replicate", "time"])["abundance"]
    assert len(alive) == 9
    assert run.fish.groupby(["replicate", "time"]).size().tolist() == alive.tolist()
    assert run.histograms.groupby(["replicate", "time"])["count"].sum().tolist() == alive.tolist()
    assert len(run.events) == run.info["events"] == 30 - alive[:, 2.0].sum()
    assert run.parameters["size"].tolist() == [10] * 3
    now = ibm.run(run.scenario, record="events,fish")
    assert run.info.keys() <= now.info.keys()
    for name in ALL:
        assert getattr(run, name).dtypes.to_dict().items() <= getattr(now, name).dtypes.to_dict().items()


def test_import_and_help_are_light_and_a_run_leaves_the_start_method_alone():
    script = """
import contextlib, io, multiprocessing, sys
import ibm
from ibm.cli.application import execute
with contextlib.redirect_stdout(io.StringIO()):
    assert execute(["--help"]) == execute(["list"]) == 0
    assert not {"numpy", "pandas", "pyarrow", "matplotlib"} & sys.modules.keys()
    assert execute(["check", "cohort.toml"]) == 0
    assert not {"numba", "mesa"} & sys.modules.keys()
ibm.FishModel
ibm.run("cohort.toml")
assert multiprocessing.get_start_method(allow_none=True) is None
assert all(callable(getattr(ibm, name)) for name in ibm.__all__) and "predict" in dir(ibm)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
