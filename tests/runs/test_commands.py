import json
import math
import os
from pathlib import Path

import pytest
from run_cases import COHORT, assert_same, cohort, start_ibm

import ibm
from ibm.cli import options
from ibm.cli.terminal import estimate

NOISY = {
    "run": {"duration": 1, "census": [0.3], "step": 0.5, "seed": 1},
    "environment": {"food": {"start": 3, "drift": "-4 * food", "noise": 0.001}},
    "initial": [{"count": 1000}],
    "events": {"natural": {"kind": "death", "rate": "abs(food)"}},
}


def test_run_prints_a_summary_and_finds_a_fresh_folder(command):
    for folder in ("runs/cohort", "runs/cohort-2"):
        status, printed, _ = command("run cohort.toml --replicates 9 --seed 3 --set hazard=1/2 --set size=20")
        assert status == 0
        assert str(Path(folder)) in printed
    run = ibm.load("runs/cohort")
    assert_same(run, ibm.run(cohort(hazard=0.5, size=20), replicates=9, seed=3))
    line = next(line for line in printed.splitlines() if line.startswith("abundance"))
    assert float(line.split()[2]) == pytest.approx(run.census.query("time == 2")["abundance"].mean(), rel=1e-3)
    assert "extinct" in printed


def test_sweep_reads_its_options(command):
    line = "sweep cohort.toml --vary size=2:8:3:log --baseline size=4 --precision natural=0.5 --show natural --out a"
    status, printed, _ = command(line, "--vary", "hazard=min(0.1, 1),0.4")
    assert status == 0
    assert "Precision (natural within 0.5): reached" in printed
    settings = ibm.load("a").info["sweep"]
    assert settings["points"][2] == {"size": 4, "hazard": "min(0.1, 1)"}
    assert settings["baseline"] == 3  # of the points with size 4, the one with the scenario's own hazard
    assert command("sweep a --resume --baseline 0")[0] == 0
    assert ibm.load("a").info["sweep"]["baseline"] == 0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run bass-pnd", "did you mean 'bass-pond'"),
        ("run cohort.toml --set hazard", "NAME=VALUE"),
        ("run cohort.toml --set size=1 --set size=2", "twice"),
        ("run cohort.toml --set hazard=nan", "parameters.hazard"),
        ("run cohort.toml --set [/bold]\x1b[2J=1", "[/bold]\\x1b[2J"),
        ("run cohort.toml --replicates many", "--replicates"),
        ("run cohort.toml --resume", "--out"),
        ("sweep cohort.toml --vary size=1,,2", "At point 1"),
        ("sweep cohort.toml --vary size=1,2 --show weight", "no column 'weight'"),
        ("sweep cohort.toml --points absent.csv", "absent.csv"),
        ("check cohort.toml --set events.natural.rate=lenght", "did you mean 'length'"),
        ("new my-pond", "--out my-pond.toml"),
        ("new bass-pond --out cohort.toml", "exists already"),
    ],
)
def test_bad_input_exits_2_and_leaves_nothing(command, line, message):
    status, printed, errors = command(line)
    assert (status, printed) == (2, "")
    assert message in errors
    assert os.listdir() == ["cohort.toml"]
    assert Path("cohort.toml").read_text() == COHORT


def test_a_fault_exits_3_and_says_what_is_kept(command):
    status, _, errors = command("run cohort.toml --set run.max_fish=5 --out a")
    assert status == 3
    assert "max_fish" in errors
    assert "0 of 40 replicates are kept in a, marked incomplete" in errors
    assert ibm.load("a").census.empty
    assert ibm.load("a").summary().empty


def test_list_new_schema_and_version(command):
    assert "bass-pond" in command("list")[1]
    assert command("new bass-pond")[0] == 0
    assert ibm.Scenario.from_file("bass-pond.toml").description == ibm.list_scenarios()["bass-pond"]
    assert "run" in json.loads(command("schema")[1])["properties"]
    assert command("--version")[:2] == (0, f"fish-ibm {ibm.__version__}\n")


def test_check_names_every_part_of_every_shipped_scenario():
    for name in ibm.list_scenarios():
        data, text = ibm.Scenario.from_file(name).to_dict(), ibm.check(name).text
        for section in ("parameters", "traits", "environment", "totals", "events", "gears"):
            assert all(f"\n  {key} " in text for key in data.get(section, {})), (name, section)


def test_check_says_how_a_scenario_is_sampled():
    assert ibm.check(cohort()).exact
    assert ibm.check(cohort()).coupling is None
    assert "events.cannibalism" in ibm.check("bass-pond").coupling
    integrated = ibm.check(cohort(), parameters={"traits.length.drift": "sin(length) + 2"})
    assert (integrated.method, integrated.step) == ("integrated", None)
    assert "traits.length.drift" in integrated.text
    noisy = ibm.check(NOISY)
    assert (noisy.method, noisy.step) == ("stepped", 0.5)
    assert "0.3 falls between steps" in noisy.notes[0]
    assert not ibm.check(NOISY, parameters={"run.step": 0.1}).notes


def test_step_bias_brackets_the_true_bias(command):
    """The hazard falls exponentially; its noise is too small to move the mean. At a step of 0.5 it falls
    sevenfold in each, and the bias has yet to take its final sign."""
    Path("noisy.toml").write_text(ibm.Scenario(NOISY).to_toml())
    table = ibm.check(NOISY, parameters={"run.step": 0.25}, step_bias=True, replicates=2000).step_bias
    row = table.set_index("column").loc["abundance"]
    assert row["difference_low"] * row["difference_high"] > 0
    assert 0.8 < (row["mean"] - 1000 * math.exp(0.75 * math.expm1(-4))) / row["difference"] < 2.2
    assert "Clear bias in abundance" in command("check noisy.toml --step-bias")[1]
    assert "no step bias" in command("check cohort.toml --step-bias")[1]
    info = ibm.run(NOISY).info
    assert (info["exact"], info["method"], info["step"]) == (False, "stepped", 0.5)
    assert "environment.food.noise" in info["cause"]


def test_open_run_takes_a_folder_or_a_scenario():
    made = options.open_run("cohort.toml", replicates=3)
    assert_same(options.open_run(str(made.folder), replicates=None), made)
    with pytest.raises(ibm.InputError, match="--seed cannot change it"):
        options.open_run(str(made.folder), seed=0)
    with pytest.raises(ibm.InputError, match="not a run folder"):
        options.open_run("runs")


def test_an_interval_has_enough_digits():
    assert estimate(233.8134, 233.786, 233.841) == ("233.813", "233.786 to 233.841")
    assert estimate(123456.7, math.nan, math.nan) == ("123,457", "")


def test_a_closed_pipe_is_no_error():
    with start_ibm("list") as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == ("", 0)
