"""A run that cannot fit is refused, and one that is slow says why."""

import os
import re

import pytest
from run_cases import BUSY, STANDARD, assert_same, cohort

import ibm
from ibm.experiment import collector, workers
from ibm.experiment.pool import open_workers
from ibm.model import activity
from ibm.spec.scenario import system_of
from ibm.store import sizes

GB = 10**9
FINE = {"run.census": 2e-5, "histograms.length.bins": 10_000}


@pytest.fixture
def machine(monkeypatch):
    def install(memory, disk):
        monkeypatch.setattr(sizes, "memory", lambda: memory)
        monkeypatch.setattr(sizes, "free_disk", lambda folder: disk)

    install(16 * GB, 100 * GB)
    return install


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (
            "run cohort.toml --set run.census=2e-5 --set histograms.length.bins=10000",
            "cohort.toml, run.census: 100,001 censuses of 3 columns and 10,000 bins make 50 GB of tables",
        ),
        ("sweep cohort.toml --set run.census=2e-5 --vary histograms.length.bins=3,10000", "there is 16 GB"),
        ("run cohort.toml --set run.census=0.001 --replicates 1000000000", "has room for 100 GB"),
    ],
)
def test_what_cannot_fit_is_refused_at_once(machine, command, line, message):
    status, _, errors = command(line)
    assert status == 2
    assert message in errors
    assert os.listdir() == ["cohort.toml"]


def test_a_run_too_large_for_memory_is_sent_to_a_folder(machine):
    with pytest.raises(ibm.InputError, match=r"run\.replicates: 100,000,000 replicates.*memory.*out="):
        ibm.run(cohort(), replicates=10**8)


@pytest.mark.parametrize(
    ("changes", "remark"),
    [
        (FINE, "Too large to run: run.census: 100,001 censuses of 3 columns and 10,000 bins make 50 GB"),
        ({"run.census": 0.001, "run.replicates": 10**9}, "Too large to run: run.replicates: 1,000,000,000 replicates"),
        ({"run.replicates": 10**7}, "with 3 censuses of 3 columns and 3 bins take 9.2 GB of memory"),
        ({"run.replicates": 10**8}, "Memory has room for 16 GB, so in Python give out="),
    ],
)
def test_check_shows_a_large_size_and_no_other(machine, changes, remark):
    assert remark in ibm.check(cohort(**changes)).text.partition("\nSize\n")[2]
    assert "Size" not in ibm.check(cohort()).text


def test_the_forecast_is_the_size_of_the_tables():
    scenario = cohort(**{"run.census": 0.1, "histograms.length.bins": 50})
    store = ibm.run(scenario, replicates=1)._store
    size = sum(store.read(name, store.parts[0]).nbytes for name in STANDARD)
    assert sizes._replicate_bytes(system_of(scenario)) == pytest.approx(size, rel=0.01)


def test_no_more_replicates_run_at_once_than_memory_holds(machine):
    machine(250 * GB, 0)
    with open_workers(8, None, sizes.replicates_at_once([system_of(cohort(**FINE))])) as pool:
        assert pool.count() == 3


def test_the_limit_of_a_batch_job_counts(tmp_path):
    (tmp_path / "job/step").mkdir(parents=True)
    (tmp_path / "job/memory.max").write_text("4000\n")
    (tmp_path / "job/step/memory.max").write_text("max\n")
    (tmp_path / "memory").mkdir()
    (tmp_path / "memory/memory.limit_in_bytes").write_text("9000\n")
    (tmp_path / "groups").write_text("0::/job/step\n5:cpu:/\n4:memory:/absent\n")
    assert list(sizes._group_limits(tmp_path / "groups", tmp_path)) == [4000, 9000]
    assert sizes.memory() > 100_000_000


def test_recorded_fish_are_forecast_from_the_first_parts(machine, small_parts, monkeypatch, command):
    monkeypatch.setattr(collector, "SAMPLE_BYTES", 100_000)
    monkeypatch.setattr(collector, "WORTH_SAYING", 0)
    monkeypatch.setattr(collector, "in_words", lambda size: f"{size:.0f} bytes")
    machine(GB, 100_000)
    status, _, errors = command("run cohort.toml --record fish --replicates 600 --workers 1 --out a")
    assert status == 3
    assert "the disk of a has room for 0.1 MB" in errors
    machine(GB, GB)
    before = sum(x.stat().st_size for x in ibm.load("a").folder.rglob("*.parquet"))
    status, _, later = command("run a --resume --workers 1")
    assert status == 0
    assert "At this rate the tables will grow by about" in later
    growth = sum(x.stat().st_size for x in ibm.load("a").folder.rglob("*.parquet")) - before
    assert int(re.search(r"about (\d+) bytes", errors)[1]) == pytest.approx(growth, rel=0.25)


@pytest.mark.parametrize(
    ("rate", "where"),
    [
        ("0.01", r"at year [\d.e-]+ of 10 in one life, and follows each from 0 to 5"),
        ("1e-4 * abundance", r"at year [\d.e-]+ of 10"),
    ],
    ids=["independent", "coupled"],
)
def test_a_slow_replicate_says_where_it_is_and_why_when_piped(rate, where, monkeypatch, command):
    """It would take hours, so the test ends it at the first remark."""
    from ibm.cli import application

    def tell_and_stop(text, tell=application.tell):
        tell(text)
        if text.startswith("After"):
            raise KeyboardInterrupt

    monkeypatch.setattr(application, "tell", tell_and_stop)
    monkeypatch.setattr(activity, "SECONDS_BETWEEN_LOOKS", 0.01)
    monkeypatch.setattr(workers, "SLOW_SECONDS", 0.1)
    with open("busy.toml", "w") as file:
        file.write(ibm.Scenario(BUSY).replace({"events.natural.rate": rate}).to_toml())
    status, _, errors = command("run busy.toml --workers 1")
    assert status == 130
    assert re.search(f"replicate 0 is {where}, with 100 fish; the busiest event is events.turning, at 100%", errors)


def test_looking_changes_nothing_and_a_quick_run_says_nothing(monkeypatch, command):
    unseen = ibm.run(cohort())
    monkeypatch.setattr(activity, "SECONDS_BETWEEN_LOOKS", 0)
    assert command("run cohort.toml --out a")[::2] == (0, "")
    assert_same(ibm.load("a"), unseen)


def test_without_the_compiler_there_is_a_message_and_no_folder(monkeypatch, command):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    for line in ("run cohort.toml", "viability cohort.toml"):
        assert command(line)[::2] == (
            2,
            "NUMBA_DISABLE_JIT is set, but the simulator runs only as compiled code; unset it\n",
        )
    assert os.listdir() == ["cohort.toml"]
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "0")
    assert command("run cohort.toml")[0] == 0
