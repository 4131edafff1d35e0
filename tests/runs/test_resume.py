import errno
import hashlib
import json
import os
import random
import shutil
import signal
import stat
import sys
import time
from functools import partial
from pathlib import Path

import pandas as pd
import pytest
from run_cases import ALL, assert_same, cohort, contents, start_ibm

import ibm
from ibm.experiment.changes import scenario_digest


def test_resume_extends_a_run():
    ibm.run(cohort(), replicates=7, record="events,fish", out="a")
    old = contents(Path("a/census"))
    assert_same(ibm.run("a", replicates=25, resume=True), ibm.run(cohort(), replicates=25, record="events,fish"), ALL)
    assert old.items() <= contents(Path("a/census")).items()
    assert ibm.load("a").scenario.to_dict()["run"]["replicates"] == 25


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": 8}, "run.seed: was 7, now 8"),
        ({"parameters": {"hazard": 0.5}}, "parameters.hazard: was 0.4, now 0.5"),
        ({"parameters": {"initial[0].age": 1}}, r"initial\[0\].age: was absent, now 1"),
        ({"parameters": {"run.census": 0.5}}, "run.census: was 1, now 0.5"),
        ({"record": "fish"}, "record: was '', now 'fish'"),
        ({"replicates": 39}, "cannot be cut"),
        ({"vary": {"hazard": [0.4]}}, "not a sweep"),
    ],
)
def test_a_change_is_refused_by_name(options, message):
    ibm.run(cohort(), out="a")
    before = contents(Path("a"))
    with pytest.raises(ibm.InputError, match=message):
        (ibm.sweep if "vary" in options else ibm.run)(cohort(), out="a", resume=True, **options)
    assert contents(Path("a")) == before


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [("scenario.toml", "hazard = 0.4", "hazard = 4"), ("survey.csv", "120", "210")],
)
def test_an_edit_of_the_folders_own_copy_is_refused(name, old, new):
    Path("survey.csv").write_text("length,age\n100,1\n120,1\n")
    data = cohort().to_dict()
    data["initial"].append({"file": "survey.csv", "columns": {"length": "length", "age": "age"}})
    ibm.run(data, replicates=3, out="a")
    file = Path("a", name)
    content = file.read_text()
    file.write_text(content.replace(old, new))
    before = contents(Path("a"))
    with pytest.raises(ibm.InputError, match="has changed since the replicates were made"):
        ibm.run("a", replicates=6, resume=True)
    assert contents(Path("a")) == before
    file.write_text(content, newline="\r\n")
    assert ibm.run("a", replicates=6, resume=True).info["finished"] == 6


def test_the_digest_is_that_of_earlier_folders_however_the_scenario_is_written():
    def digest(text):
        return scenario_digest({"scenario.toml": text.encode(), "a.csv": b"1\n"})

    table = hashlib.sha256(b"1\n").hexdigest()
    kept = f'[{{"parameters": {{"b": 1, "a": 0.5}}, "run": {{"census": [1], "duration": 2}}}}, [["a.csv", "{table}"]]]'
    wanted = hashlib.sha256(kept.encode()).hexdigest()
    assert digest("parameters = {b = 1, a = 0.5}\nrun = {census = [1], duration = 2}") == wanted
    assert digest("run = {duration = 2.0, replicates = 5, census = [1.0]}\nparameters = {b = 1, a = 0.5}") == wanted
    assert digest("parameters = {a = 0.5, b = 1}\nrun = {census = [1], duration = 2}") != wanted


def test_an_empty_scenario_is_restored_only_by_the_one_that_was_run():
    ibm.run(cohort(), replicates=3, out="a")
    Path("a/scenario.toml").write_bytes(b"")
    with pytest.raises(ibm.InputError, match=r"scenario\.toml"):
        ibm.run(cohort(hazard=4), out="a", resume=True)
    ibm.run(cohort(), out="a", resume=True)
    assert_same(ibm.load("a"), ibm.run(cohort()))


def test_a_run_that_met_max_fish_goes_on_with_a_higher_limit():
    with pytest.raises(ibm.RunError, match="max_fish") as caught:
        ibm.run(cohort(risky=0.1), parameters={"run.max_fish": 100}, workers=1, out="a")
    assert caught.value.run.info["finished"]
    assert_same(ibm.run("a", parameters={"run.max_fish": 10**5}, resume=True), ibm.run(cohort(risky=0.1)))


@pytest.mark.parametrize(
    "verb",
    [
        partial(ibm.run, replicates=12),
        pytest.param(
            partial(ibm.sweep, vary={"size": [1, 2]}, precision={"abundance": 0.2}, replicates=30),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["run", "sweep"],
)
def test_every_state_that_a_kill_can_leave_is_resumed(verb, small_parts, monkeypatch):
    states, replace = [], os.replace

    def copy_then_replace(source, target):
        if Path(source).name.startswith(".unfinished"):
            states.append(shutil.copytree("a", f"state{len(states)}", ignore=shutil.ignore_patterns(".lock")))
        replace(source, target)

    monkeypatch.setattr(os, "replace", copy_then_replace)
    whole = verb(cohort(), out="a", workers=2)
    monkeypatch.setattr(os, "replace", replace)
    assert len(states) > 10
    for state in states:
        assert_same(verb(cohort(), out=state, resume=True), whole)
        pd.testing.assert_frame_equal(pd.read_parquet(f"{state}/histograms"), whole.histograms)


def _flip(file):
    content = bytearray(file.read_bytes())
    content[40] ^= 1
    file.write_bytes(content)


@pytest.mark.parametrize("table", ["census", "fish"])
@pytest.mark.parametrize(
    "damage", [Path.unlink, _flip, lambda x: x.write_bytes(b""), lambda x: x.write_bytes(x.read_bytes()[:-30])]
)
def test_a_damaged_part_is_reported_and_repaired(small_parts, table, damage):
    whole = ibm.run(cohort(), replicates=12, record="events,fish")
    ibm.run(cohort(), replicates=12, record="events,fish", out="a")
    damage(sorted(Path("a", table).iterdir())[1])
    with pytest.raises(ibm.InputError, match=f"{table}.*(damaged|missing).*--resume"):
        getattr(ibm.load("a"), table)
    assert_same(ibm.run("a", resume=True), whole, ALL)


def test_no_flipped_bit_changes_a_number_in_silence():
    whole = ibm.run(cohort(), workers=1, out="a").census
    file = max(Path("a/census").iterdir())
    content, run, noticed = file.read_bytes(), ibm.load("a"), 0
    for position in range(0, len(content), 3):
        file.write_bytes(content[:position] + bytes([content[position] ^ 1 << position % 8]) + content[position + 1 :])
        try:
            assert pd.concat(run.parts("census"), ignore_index=True).equals(whole), position
        except ibm.InputError:
            noticed += 1
    assert noticed > 100


def test_overlapping_parts_are_not_counted_twice():
    whole = ibm.run(cohort())
    ibm.run(cohort(), out="a")
    shutil.copy(min(Path("a/census").iterdir()), "a/census/part-000000-0000000000-0000000020.parquet")
    with pytest.raises(ibm.InputError, match="does not belong"):
        ibm.load("a")
    assert_same(ibm.run("a", resume=True), whole)


def test_a_table_saved_again_by_pandas_is_read_and_never_deleted(small_parts):
    whole = ibm.sweep(cohort(), vary={"size": [3, 4]})
    ibm.sweep(cohort(), vary={"size": [3, 4]}, out="a")
    whole.census.sample(frac=1, random_state=1).to_parquet("a/census/mine.parquet", index=False)
    with pytest.raises(ibm.InputError, match="twice"):
        ibm.load("a")
    for file in Path("a/census").glob("part-*"):
        file.unlink()
    assert_same(ibm.load("a"), whole)
    assert ibm.load("a").summary().equals(whole.summary())
    with pytest.raises(ibm.InputError, match=r"mine\.parquet: the run did not write"):
        ibm.sweep("a", resume=True)


@pytest.mark.parametrize("room", [0, 1, 2, 6, 7])
def test_a_full_disk_is_reported_and_repaired(small_parts, monkeypatch, command, room):
    whole, fsync, writes = ibm.run(cohort()), os.fsync, []

    def fill_up(descriptor):
        if stat.S_ISREG(os.fstat(descriptor).st_mode):
            writes.append(descriptor)
            if len(writes) > room:
                os.ftruncate(descriptor, 20)
                raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fill_up)
    status, _, errors = command("run cohort.toml --out a")
    monkeypatch.setattr(os, "fsync", fsync)
    assert status == 3
    assert "cannot be written: No space left" in errors
    assert room < 2 or not ibm.load("a").info["complete"]
    assert_same(ibm.run(cohort(), out="a", resume=True), whole)


def _wait_for_a_part(process, folder):
    while not any(Path(folder).glob("census/*.parquet")):
        assert process.poll() is None, process.communicate()
        time.sleep(0.01)


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_a_second_writer_is_refused_and_ctrl_c_keeps_what_is_done():
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a background job inherits it as ignored
    with start_ibm("run", "cohort.toml", "--replicates", "100000000", "--out", "a", preexec_fn=heed) as process:
        try:
            _wait_for_a_part(process, "a")
            for option in ("resume", "overwrite"):
                with pytest.raises(ibm.InputError, match="another process is writing"):
                    ibm.run(cohort(), out="a", **{option: True})
            process.send_signal(signal.SIGINT)
            _, errors = process.communicate(timeout=60)
        finally:
            process.kill()
    assert process.returncode == 130
    assert "ibm run a --resume" in errors
    assert "Traceback" not in errors
    assert json.loads(Path("a/run.json").read_text())["stopped"] == "interrupted"
    assert next(ibm.load("a").parts("census"))[:3].equals(ibm.run(cohort(), replicates=1).census)


@pytest.mark.parametrize("kills", [2, pytest.param(20, marks=pytest.mark.slow)])
def test_killed_at_random_moments_and_resumed(kills):
    """The run is far too long to finish, so every kill meets it going; at the end it is cut to what was reached."""
    moments, size = random.Random(1), "size=2000"
    for _ in range(kills):
        arguments = ("--set", size, "--replicates", "1000000", "--out", "a", "--resume", "--workers", "2")
        before = Path("a/run.json").stat().st_mtime_ns if Path("a/run.json").exists() else None
        with start_ibm("run", "cohort.toml", *arguments) as process:
            try:
                while not Path("a/run.json").exists() or Path("a/run.json").stat().st_mtime_ns == before:
                    assert process.poll() is None, process.communicate()
                    time.sleep(0.005)
                if moments.random() < 0.8:
                    known = len(list(Path("a").glob("census/*")))
                    while len(list(Path("a").glob("census/*"))) == known and process.poll() is None:
                        time.sleep(0.005)
                time.sleep(moments.uniform(0, 0.6))
                assert process.poll() is None
            finally:
                process.kill()
    reached = int(ibm.load("a").parameters["replicate"].max()) + 10
    assert_same(ibm.run("a", replicates=reached, resume=True), ibm.run(cohort(size=2000), replicates=reached))
