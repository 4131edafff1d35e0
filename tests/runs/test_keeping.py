"""Nothing that a user has is lost: not an old run, not their own files, and not a run whose record is damaged."""

import errno
import json
import os
import shutil
import sys
from functools import partial
from pathlib import Path

import pandas as pd
import pytest
from ibm.analysis.report.page import Page
from run_cases import ALL, assert_same, cohort, contents

import ibm

SIZES = {"size": [3, 4]}
FAILS_AT_ONCE, FAILS_LATER = {"run.max_fish": 5}, {"risky": 0.1, "run.max_fish": 100}
RELEASED = Path(__file__).with_name("format-1")


def interrupt(after):
    def progress(done, total):
        if done >= after:
            raise KeyboardInterrupt

    return progress


def test_an_overwrite_with_no_results_changes_nothing(command):
    ibm.sweep(cohort(), vary=SIZES, out="a")
    before = contents(Path("a"))
    status, _, errors = command("run cohort.toml --set run.max_fish=5 --out a --overwrite")
    assert status == 3
    assert "still there, unchanged" in errors
    assert "marked incomplete" not in errors
    with pytest.raises(ibm.RunError) as caught:
        ibm.run(cohort(), parameters=FAILS_AT_ONCE, out="a", overwrite=True)
    assert caught.value.run.census.empty
    with pytest.raises(KeyboardInterrupt):
        ibm.run(cohort(), out="a", overwrite=True, progress=interrupt(0))
    assert contents(Path("a")) == before


def test_an_overwritten_run_is_kept_until_the_new_one_is_complete(small_parts):
    shutil.copytree(RELEASED, "a")
    with pytest.raises(ibm.RunError) as caught:
        ibm.run(cohort(), parameters=FAILS_LATER, workers=1, out="a", overwrite=True)
    assert str(Path("a/.replaced")) in caught.value.__notes__[0]
    assert 0 < ibm.load("a").info["finished"] < 40
    with pytest.raises(KeyboardInterrupt):
        ibm.run(cohort(), seed=8, workers=1, out="a", overwrite=True, progress=interrupt(5))
    assert contents(Path("a/.replaced")) == contents(RELEASED)
    assert_same(ibm.run("a", resume=True), ibm.run(cohort(), seed=8))
    assert set(os.listdir("a")) - {".lock"} == {"census", "histograms", "parameters", "run.json", "scenario.toml"}


@pytest.mark.parametrize("moves", [0, 1, 2, 5, 7])
def test_an_overwrite_that_cannot_move_the_old_run_puts_it_back(moves, monkeypatch):
    shutil.copytree(RELEASED, "a")
    replace, done = os.replace, []

    def fail(source, target):
        if ".replaced" in str(target):
            if len(done) == moves:
                raise OSError(errno.ENOSPC, "No space left on device")
            done.append(target)
        replace(source, target)

    monkeypatch.setattr(os, "replace", fail)
    with pytest.raises(ibm.RunError, match="No space left"):
        ibm.run(cohort(), out="a", overwrite=True)
    assert contents(Path("a")) == contents(RELEASED)


def test_no_kill_of_an_overwrite_mixes_the_two_runs(monkeypatch):
    old, new = ibm.run(cohort(), replicates=3, out="a"), ibm.run(cohort(), replicates=3, seed=8)
    old = ibm.run(old.scenario)
    states, replace = [], os.replace

    def copy_then_replace(source, target):
        states.append(shutil.copytree("a", f"state{len(states)}", ignore=shutil.ignore_patterns(".lock")))
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", copy_then_replace)
        ibm.run(new.scenario, out="a", overwrite=True)
    runs = [{7: old, 8: new}[json.loads(Path(x, "run.json").read_text())["seed"]] for x in states]
    assert runs[0] is old and runs[-1] is new
    for state, run in zip(states, runs, strict=True):
        if run is old:  # a second overwrite, which fails, must leave the whole of it
            again = shutil.copytree(state, f"{state}-again")
            with pytest.raises(ibm.RunError):
                ibm.run(cohort(), parameters=FAILS_AT_ONCE, out=again, overwrite=True)
            aside = Path(again, ".replaced")
            assert_same(ibm.load(aside if (aside / "run.json").exists() else again), old)
        assert_same(ibm.run(run.scenario, out=state, resume=True), run)


@pytest.mark.parametrize("option", ["resume", "overwrite"])
def test_a_users_files_stay_and_exports_are_called_stale(option, command):
    ibm.sweep(cohort(), vary=SIZES, replicates=5, out="a")
    ibm.export("a", out="a/csv", tables="summary")
    Path("a/fish").mkdir()
    pd.DataFrame({"length": [300]}).to_parquet("a/fish/survey.parquet")
    Path("a/summary.csv").write_text(Path("a/summary.csv").read_text() + "my note\n")
    Path("a/report.html").write_text("<p>mine</p>")
    mine = {
        x: Path("a", x).read_bytes() for x in ("csv/summary.csv", "fish/survey.parquet", "summary.csv", "report.html")
    }
    for replicates in (8, 9):
        status, printed, errors = command(
            f"sweep cohort.toml --vary size=3,4 --replicates {replicates} --out a --{option}"
        )
        assert status == 0
        assert errors.endswith(
            "out of date if they were made from the run: report.html, summary.csv, csv/summary.csv\n"
        )
        assert "summary-2.csv with every column" in printed
        assert pd.read_csv("a/summary-2.csv")["replicates"].max() == replicates
    assert {x: Path("a", x).read_bytes() for x in mine} == mine


@pytest.mark.parametrize("recorded", [True, False], ids=["now", "released"])
@pytest.mark.parametrize("option", ["resume", "overwrite"])
def test_our_own_report_and_summary_are_replaced_in_silence(option, recorded, caplog):
    info = ibm.sweep(cohort(), vary=SIZES, replicates=5, out="a").info
    if not recorded:
        Path("a/run.json").write_text(json.dumps({key: x for key, x in info.items() if key != "summary"}))
    Page("A title").write("a/report.html")
    ibm.sweep(cohort(), vary=SIZES, replicates=8, baseline=1, out="a", **{option: True})
    assert [x.name for x in Path("a").glob("[rs]*.[ch]*")] == ["summary.csv"]
    assert pd.read_csv("a/summary.csv")["replicates"].max() == 8
    assert not caplog.records


@pytest.mark.parametrize("name", ["mine.parquet", "part-000000-0000000000-0000000000.parquet"])
@pytest.mark.parametrize("option", ["resume", "overwrite"])
def test_a_users_parquet_among_the_tables_is_named_and_kept(name, option):
    ibm.run(cohort(), out="a").census[:2].to_parquet(f"a/census/{name}")
    before = contents(Path("a"))
    with pytest.raises(ibm.InputError, match=f"{name}: the run did not write this file"):
        ibm.run(cohort(), out="a", **{option: True})
    assert contents(Path("a")) == before


def test_every_file_is_on_the_disk_before_it_has_its_name(monkeypatch):
    synced, named, fsync, replace = [], [], os.fsync, os.replace
    monkeypatch.setattr(os, "fsync", lambda x: (synced.append(os.fstat(x).st_ino), fsync(x)))

    def checked_replace(source, target):
        assert synced[-1] == os.stat(source).st_ino
        if Path(target).name == "run.json" and Path("a/census").exists() and sys.platform != "win32":
            assert os.stat("a/census").st_ino in synced
        named.append(Path(target))
        synced.clear()
        replace(source, target)

    ibm.run(cohort())  # any compiling is done
    monkeypatch.setattr(os, "replace", checked_replace)
    ibm.run(cohort(), out="a")
    assert set(named) == {Path("a", x).absolute() for x in contents(Path("a"))}


@pytest.mark.parametrize("content", [b"", bytes(500), b'{"format": 1, "comp'])
def test_a_damaged_record_is_rebuilt_or_overwritten(content, command):
    whole = ibm.run(cohort(), record="events,fish")
    ibm.run(cohort(), record="events,fish", out="a")
    parts = contents(Path("a/census"))
    Path("a/run.json").write_bytes(content)
    for attempt in (partial(ibm.load, "a"), partial(ibm.run, cohort(), out="a")):
        with pytest.raises(ibm.InputError, match=r"damaged.*--resume or --overwrite"):
            attempt()
    with pytest.raises(ibm.InputError, match=r"run\.seed: was 7, now 8"):
        ibm.run(cohort(), seed=8, out="a", resume=True)
    status, _, errors = command("run a --resume")
    assert status == 0
    assert "run.json is damaged. A new one" in errors
    assert_same(ibm.load("a"), whole, ALL)
    assert contents(Path("a/census")) == parts
    for name in ("run.json", "scenario.toml"):
        Path("a", name).write_bytes(content)
    with pytest.raises(ibm.InputError, match="start again with --overwrite"):
        ibm.run(cohort(), out="a", resume=True)
    assert_same(ibm.run(cohort(), seed=8, out="a", overwrite=True), ibm.run(cohort(), seed=8))


def test_a_sweep_with_a_damaged_record_needs_the_same_points():
    unseeded, options = cohort(**{"run.seed": None}), {"design": "lhs", "samples": 3, "vary": {"hazard": (0.1, 1)}}
    whole = ibm.sweep(unseeded, out="a", **options)
    whole = ibm.sweep(whole.scenario, **options)
    Path("a/run.json").write_bytes(b"")
    before = contents(Path("a"))
    for attempt in (
        partial(ibm.sweep, "a"),
        partial(ibm.run, "a"),
        partial(ibm.sweep, "a", vary={"hazard": [0.1, 0.2, 0.3]}),
        partial(ibm.sweep, "a", points=whole.info["sweep"]["points"][:2]),
    ):
        with pytest.raises(ibm.InputError, match="points"):
            attempt(resume=True)
    assert contents(Path("a")) == before
    assert_same(ibm.sweep(unseeded, out="a", resume=True, **options), whole)
    assert [x.name for x in Path("a").glob("*.csv")] == ["summary.csv"]


@pytest.mark.parametrize(
    ("key", "option"), [("inputs", "overwrite"), ("method", "resume"), ("simulate_seconds", "resume")]
)
def test_a_damaged_entry_of_the_record_is_named(key, option):
    info = ibm.run(cohort(), out="a").info
    Path("a/run.json").write_text(json.dumps(info | {key: None}))
    with pytest.raises(ibm.InputError, match=f"run.json, {key}: .*damaged"):
        ibm.run(cohort(), out="a", **{option: True})


def test_an_empty_record_among_other_files_is_not_taken_for_a_run():
    Path("a").mkdir()
    Path("a/run.json").touch()
    Path("a/thesis.txt").write_text("mine")
    with pytest.raises(ibm.InputError, match="not valid JSON"):
        ibm.run(cohort(), out="a", overwrite=True)


@pytest.mark.parametrize("cause", ["ENOSYS", "ENOLCK", "EOPNOTSUPP"])
def test_a_disk_without_locks_takes_a_run(cause, monkeypatch, command):
    def flock(*arguments):
        raise OSError(getattr(errno, cause), cause)

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    status, _, errors = command("run cohort.toml --out a")
    assert status == 0
    assert "a: this disk has no locks" in errors
    assert_same(ibm.load("a"), ibm.run(cohort()))
