"""A study that is stopped goes on from its journal, and ends as if it had never stopped."""

import errno
import os
import sys
from functools import partial
from importlib import import_module
from pathlib import Path

import pandas as pd
import pytest
from ibm.analysis.report.page import Page
from known_populations import BIRTH_DEATH

import ibm
from ibm.cli.application import execute
from ibm.experiment.jobs import simulator

UNSEEDED = BIRTH_DEATH.replace({"run.seed": None})
STUDIES = {
    "viability": partial(ibm.viability, replicates=100, rare=True, paths=200, threshold=2, vary={"start": [5, 9]}),
    "converge": partial(ibm.converge, vary={"start": [5, 40]}, replicates=50),
    "sensitivity": partial(ibm.sensitivity, vary={"start": (5, 50)}, method="morris", samples=4),
}


@pytest.fixture(autouse=True)
def simulated(monkeypatch, tmp_path):
    """The number of replicates in each block that is simulated. Pages are tested elsewhere, and slow to draw."""
    counts, simulate_block = [], simulator().simulate_block

    def counting(scenario, seed, replicates, **options):
        counts.append(len(replicates))
        return simulate_block(scenario, seed, replicates, **options)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(simulator(), "simulate_block", counting)
    monkeypatch.setattr(Page, "html", lambda page: '<meta name="generator" content="fish-ibm">')
    for kind in ("viability", "convergence", "sensitivity"):
        monkeypatch.setattr(
            import_module(f"ibm.analysis.studies.{kind}.study"), "page_of", lambda study: Page("A study")
        )
    return counts


def stop(study, after, **options):
    """Returns the number of replicates that had finished."""
    seen = []

    def progress(done, total):
        seen.append(done)
        if done >= after:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        study(UNSEEDED, out="a", workers=1, progress=progress, **options)
    assert "--out a --resume" in caught.value.__notes__[0]
    return seen[-1]


def assert_same(one, other):
    assert (one.findings, one.notes, one.info["events"]) == (other.findings, other.notes, other.info["events"])
    for name, table in one.tables.items():
        pd.testing.assert_frame_equal(table, other.tables[name], check_exact=True)


@pytest.mark.parametrize(("name", "stops"), [("viability", (20, 900)), ("converge", (1, 51)), ("sensitivity", (3, 30))])
def test_a_stopped_study_goes_on_and_repeats_no_work(name, stops, simulated):
    study = STUDIES[name]
    stop(study, stops[0])
    kept = stop(study, stops[1], resume=True)
    totals = []
    resumed = study(UNSEEDED, out="a", resume=True, workers=2, progress=lambda done, _: totals.append(done))
    assert totals[-1] > kept
    simulated.clear()
    assert_same(study(UNSEEDED, out="a", resume=True), resumed)
    assert not simulated
    assert_same(study(resumed.scenario), resumed)
    assert not {"study.journal", ".lock"} & set(os.listdir("a"))


def test_only_what_the_journal_lacks_is_simulated(simulated, monkeypatch):
    study = partial(ibm.viability, replicates=300, seed=1)
    whole = study(UNSEEDED)
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", lambda *_: (_ for _ in ()).throw(OSError(errno.ENOSPC, "No space left")))
        with pytest.raises(ibm.IbmError, match="No space left"):
            study(UNSEEDED, out="a", workers=1)
    with open("a/study.journal", "rb") as file:
        content = file.read()
    middle, repeated = len(content) // 2, []
    for number, left in enumerate([content, content[:-9], content[:middle] + bytes(9) + content[middle + 9 :], b""]):
        os.mkdir(folder := f"copy{number}")
        with open(f"{folder}/study.journal", "wb") as file:
            file.write(left)
        simulated.clear()
        assert_same(study(UNSEEDED, out=folder, resume=True), whole)
        repeated.append(sum(simulated))
    assert 0 == repeated[0] < repeated[1] <= repeated[2] < repeated[3] == 300


@pytest.mark.parametrize("finished", [False, True])
def test_another_study_is_refused_by_name(finished, capsys):
    study = partial(ibm.viability, replicates=50, seed=1)
    study(UNSEEDED, out="a") if finished else stop(study, 1)
    for options, message in [
        ({"seed": 2}, "run.seed: was 1, now 2"),
        ({"replicates": 60}, "replicates: was 50, now 60"),
        ({"parameters": {"start": 7}}, "parameters.start: was"),
        ({"resume": False}, "overwrites nothing" if finished else "an unfinished study is here"),
        ({"out": None}, "give it with --out"),
    ]:
        with pytest.raises(ibm.InputError, match=message):
            study(UNSEEDED, **{"out": "a", "resume": True} | options)
    with open("pond.toml", "w") as file:
        file.write(UNSEEDED.to_toml())
    assert execute(["converge", "pond.toml", "--vary", "start=5,40", "--out", "a", "--resume"]) == 2
    assert "study: was 'viability', now 'converge'" in capsys.readouterr().err
    assert execute(["viability", "pond.toml", "--replicates", "50", "--out", "a", "--resume"]) == 0


def test_a_fault_that_would_come_again_leaves_the_folder_free():
    with pytest.raises(ibm.RunError, match="max_fish"):
        ibm.viability(BIRTH_DEATH, vary={"start": [5, 500]}, parameters={"run.max_fish": 200}, replicates=10, out="a")
    assert os.listdir("a") == []


def test_a_resume_that_lacks_a_library_keeps_the_journal(monkeypatch):
    stop(STUDIES["sensitivity"], 3)
    before = Path("a/study.journal").read_bytes()
    for name in {"SALib", *(x for x in sys.modules if x.startswith("SALib."))}:
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ibm.IbmError, match="SALib"):
        STUDIES["sensitivity"](UNSEEDED, out="a", resume=True)
    assert Path("a/study.journal").read_bytes() == before
