"""The commands, and the runs to which some or all checks do not apply."""

import json

import numpy as np
import pandas as pd
import pytest
from checks.census_doctoring import check_named, scenario

import ibm
from ibm.cli.application import execute


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cohort.toml").write_text(scenario(size=1000, histograms={"age": {"edges": [0.7, 2.2]}}).to_toml())
    return "cohort.toml"


def test_predict_writes_the_solution_and_its_error(file, capsys):
    assert execute(["predict", file, "--out", "theory", "--set", "mortality=0.2"]) == 0
    census, error, bins = (pd.read_parquet(f"theory/{x}") for x in ("census", "error", "histograms"))
    survival = np.exp(-0.2 * census["time"])
    np.testing.assert_allclose(census["abundance"], 1000 * survival, rtol=1e-3)
    np.testing.assert_allclose(census["natural_sd"], np.sqrt(1000 * survival * (1 - survival)), rtol=1e-3)
    np.testing.assert_allclose(bins.groupby("time")["count"].sum(), 1000 * survival, rtol=1e-3)
    assert list(error) == list(census) and "367.9" in capsys.readouterr().out


def test_predict_overwrites_nothing_unasked(file, tmp_path):
    ibm.predict(file, out="theory")
    ibm.run(file, out="run")
    before = {x: x.read_bytes() for x in tmp_path.rglob("*") if x.is_file()}
    for target in (["theory"], [".", "--overwrite"], ["run", "--overwrite"], [file, "--overwrite"], [f"{file}/x"]):
        assert execute(["predict", file, "--set", "size=7", "--out", *target]) == 2
    assert before == {x: x.read_bytes() for x in tmp_path.rglob("*") if x.is_file()}
    assert execute(["predict", file, "--set", "size=7", "--out", "theory", "--overwrite"]) == 0
    assert pd.read_parquet("theory/census")["abundance"][0] == pytest.approx(7)


def test_validate_changes_only_the_theory(file, capsys):
    assert execute(["validate", file, "--out", "run", "--replicates", "50", "--seed", "1", "--set", "size=900"]) == 1
    assert ibm.load("run").census["abundance"][0] == 1000 and "REJECTED" in capsys.readouterr().out
    assert execute(["validate", "run", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["verdict"] == "pass"
    for check in result["checks"]:
        assert check["kind"] in ("exact", "limit")
        assert check["reason"] if check["verdict"] == "not applicable" else 0.01 < check["p_value"] <= 1
    for options in (["--set", "nothing=1"], ["--set", "run.census=1"], ["--tolerance", "-1"], ["--tolerance", "nan"]):
        assert execute(["validate", "run", *options]) == 2


def test_a_census_rewritten_in_another_order_is_judged_alike(file, tmp_path):
    before = ibm.validate(ibm.run(file, replicates=20, seed=1, out="run", workers=1))
    for part in (tmp_path / "run" / "census").glob("*.parquet"):
        pd.read_parquet(part).sample(frac=1, random_state=1).to_parquet(part)
    assert ibm.validate("run").checks == before.checks


def assert_untested(run, reason):
    result = ibm.validate(run)
    assert (result.verdict, result.exit_status, bool(result)) == ("untested", 2, False)
    assert reason in result.summary


def test_sweeps_and_incomplete_runs_are_not_passed(file):
    assert_untested(ibm.sweep(file, vary={"size": [5, 9]}, replicates=3, seed=1, out="sweep"), "sweep")
    assert execute(["validate", "sweep"]) == 2
    run = ibm.run(file, replicates=3, seed=1)
    run.info["complete"] = False
    assert_untested(run, "incomplete")


def test_a_scenario_out_of_reach_is_not_passed():
    run = ibm.run(scenario(size=20, gears={"rod": {"bag_limit": 1, "anglers": 2}}), replicates=5, seed=1)
    assert_untested(run, "bag limit")


def test_shared_chance_is_averaged_over_or_declared():
    model = scenario(size=500, mortality="uniform(low=0.2, high=0.6)")
    assert_untested(ibm.run(model, seed=1), "parameters.mortality")
    run = ibm.run(model, replicates=200, seed=1)
    assert ibm.validate(run).passed
    assert ibm.validate(run, parameters={"mortality": 0.4}).verdict == "rejected"


def test_a_stepped_run_follows_no_exact_law():
    model = scenario(size=200, traits={"fat": {"birth": 1, "drift": "1 - fat", "noise": 0.2}}, totals={"f": "sum(fat)"})
    result = ibm.validate(ibm.run(model, replicates=30, seed=1))
    assert result.passed and "steps" in check_named(result, "means").reason
    assert {x.name for x in result.checks if x.kind == "exact" and x.verdict == "pass"} == {"bookkeeping"}
