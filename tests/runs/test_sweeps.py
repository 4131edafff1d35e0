from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from run_cases import ALL, assert_same, cohort
from scipy import stats

import ibm
from ibm.compiler import emit


def test_each_point_is_the_plain_run_with_its_values(small_parts):
    swept = ibm.sweep(
        cohort(), vary={"hazard": [0.2, 1], "size": [3, 10]}, replicates=12, record="events,fish", out="a"
    )
    assert swept.points.to_numpy().tolist() == [[0, 0.2, 3], [1, 0.2, 10], [2, 1, 3], [3, 1, 10]]
    plain = ibm.run(cohort(hazard=1, size=3), replicates=12, record="events,fish")
    for name in ALL:
        table, expected = getattr(ibm.load("a"), name), getattr(plain, name)
        pd.testing.assert_frame_equal(pd.read_parquet(f"a/{name}"), table)
        assert table["point"].is_monotonic_increasing
        rows = table.query("point == 2").reset_index(drop=True)
        assert (rows["hazard"] == 1).all()
        assert (rows["size"] == 3).all()
        pd.testing.assert_frame_equal(rows[expected.columns], expected)
    pd.testing.assert_frame_equal(pd.read_csv("a/summary.csv"), swept.summary(), check_dtype=False)


def test_one_compilation_serves_all_points(monkeypatch):
    sources, load = set(), emit.load_module
    monkeypatch.setattr(emit, "load_module", lambda source, *rest: sources.add(source) or load(source, *rest))
    ibm.sweep(cohort(), vary={"hazard": [0, 0.5, 1, 2], "size": [1, 7]}, replicates=1)
    assert len(sources) == 1


def test_differences_are_paired_and_match_the_survival_law():
    swept = ibm.sweep(cohort(), vary={"hazard": [0.45, 0.4]}, replicates=2000)
    assert swept.info["sweep"]["baseline"] == 1
    row = swept.summary("abundance").iloc[0]
    ends = swept.census.query("time == 2").pivot(index="replicate", columns="point", values="abundance")
    paired, apart = (test(ends[0], ends[1]).confidence_interval() for test in (stats.ttest_rel, stats.ttest_ind))
    assert (row["difference_low"], row["difference_high"]) == pytest.approx(paired)
    assert paired.high - paired.low < 0.5 * (apart.high - apart.low)
    assert abs(row["difference"] - 10 * (np.exp(-0.9) - np.exp(-0.8))) < paired.high - paired.low


@pytest.mark.parametrize("design", ["lhs", "sobol"])
def test_a_design_fills_each_stratum_once_and_resumes_without_a_seed(design):
    data = cohort().to_dict()
    del data["run"]["seed"]
    options = {"vary": {"hazard": "0.01:1:log", "size": (2, 10)}, "design": design, "samples": 8, "out": "a"}
    points = ibm.sweep(data, replicates=1, **options).points
    assert sorted(np.floor(points["size"] - 2)) == sorted(np.floor(4 * np.log10(points["hazard"]) + 8)) == [*range(8)]
    assert ibm.sweep(data, replicates=2, resume=True, **options).points.equals(points)
    assert ibm.sweep("a", replicates=3, resume=True).info["finished"] == 24


def test_points_from_a_table_with_a_grid_formulas_and_other_entries():
    Path("points.csv").write_text("point,hazard,size\n1,0.1,4\n2,0.3,6\n")
    options = {"vary": {"run.duration": "1:3:2"}, "replicates": 3, "baseline": {"size": 6, "run.duration": 3}}
    swept = ibm.sweep(cohort(), points="points.csv", **options)
    assert swept.info["sweep"]["baseline"] == 3
    assert swept.census.groupby("point")["time"].max().tolist() == [1, 3, 1, 3]
    assert_same(swept, ibm.sweep(cohort(), points=pd.read_csv("points.csv", dtype=float), **options))
    mixed = ibm.sweep(cohort(), vary={"hazard": [0.5, "-1 + 1.5"]}, replicates=3, out="a")
    assert mixed.summary("abundance")["difference"].tolist() == [0, 0]
    assert ",'-1 + 1.5," in Path("a/summary.csv").read_text()


def test_a_varied_name_never_hides_a_column():
    data = cohort().to_dict()
    data["parameters"] |= {"low": 1, "sd": 1}
    swept = ibm.sweep(data, vary={"low": [5], "sd": [6]}, replicates=2)
    assert (swept.histograms["low_varied"] == 5).all()
    assert swept.histograms["low"].max() == 300
    assert (swept.summary()["sd_varied"] == 6).all()


def test_precision_adds_replicates_up_to_its_cap():
    options = {"vary": {"hazard": [0.2, 0.6]}, "precision": {"abundance": "3%"}, "out": "a"}
    capped = ibm.sweep(cohort(), max_replicates=100, **options)
    assert (capped.info["replicates"], capped.info["sweep"]["precision_reached"]) == (100, False)
    swept = ibm.sweep(cohort(), max_replicates=5000, resume=True, **options)
    table = swept.summary("abundance")
    assert swept.info["sweep"]["precision_reached"]
    assert (table["high"] - table["mean"] <= 0.03 * table["mean"]).all()
    needed = (1.96 / 0.03) ** 2 * np.expm1(1.2) / 10
    assert 0.8 * needed < swept.info["replicates"] < 1.6 * needed
    assert_same(ibm.load("a"), ibm.sweep(cohort(), vary=options["vary"], replicates=swept.info["replicates"]))


def test_a_fault_at_one_point_lets_the_others_finish():
    with pytest.raises(ibm.RunError, match=r"(?s)point 1 \(hazard = -1.0\).*events.natural.rate") as caught:
        ibm.sweep(
            cohort(), vary={"hazard": [0.1, -1, 0.3]}, parameters={"events.natural.rate": "hazard * length / 100"}
        )
    assert caught.value.run.parameters.groupby("point").size().to_dict() == {0: 40, 2: 40}
    assert caught.value.run.summary("abundance")["point"].tolist() == [0, 2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "nothing to sweep"),
        ({"vary": {"hasard": [1]}}, "did you mean 'hazard'"),
        ({"vary": {"hazard": []}}, "at least one"),
        ({"vary": {"hazard": [1, float("nan")]}}, "finite"),
        ({"vary": {"hazard": "1:2"}}, "LOW:HIGH:COUNT"),
        ({"vary": {"size": [5, -1]}, "parameters": {"initial[0].count": "size"}}, "At point 1"),
        ({"vary": {"run.seed": [1, 2]}}, "share their seed"),
        ({"vary": {"size": [1]}, "parameters": {"size": 2}}, "both varied and set"),
        ({"vary": {"size": "1:2:200", "hazard": "1:2:200"}}, "40,000 points"),
        ({"vary": {"size": (2, 1)}, "design": "lhs", "samples": 4}, "LOW below HIGH"),
        ({"vary": {"size": (1, 2)}, "design": "sobol"}, "number of samples"),
        ({"vary": {"size": [1]}, "baseline": {"size": 2}}, "no point has size = 2"),
        ({"precision": {"abundance": "0%"}}, "positive"),
        ({"precision": {"abundanse": "1%"}}, "did you mean 'abundance'"),
        ({"points": [{"size": 1}, {"hazard": 1}]}, "same names"),
    ],
)
def test_a_bad_sweep_is_refused_before_anything_is_written(options, message):
    with pytest.raises(ibm.InputError, match=message):
        ibm.sweep(cohort(), out="a", **options)
    assert not Path("a").exists()
