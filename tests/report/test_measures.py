import csv
import math

import numpy as np
import openpyxl
import pandas as pd
import pytest
from ibm.analysis.export.sheets import csv_bytes
from ibm.analysis.fishery import ensemble, summary_tables
from ibm.analysis.fishery.measures import Catches
from report_pages import POND

import ibm


def fished(effort, **sections):
    scenario = {"run": {"duration": 3, "census": 0.5, "replicates": 5, "seed": 1}, "initial": [{"count": 200}]}
    return ibm.Scenario(scenario | {"gears": {"net": {"effort": effort, "catchability": 0.1}}} | sections)


def spent(scenario, period=None):
    catches = Catches(scenario, period)
    return catches.of({name: np.ones((1, 7)) for name in catches.columns})["net_period_effort"][0]


@pytest.mark.parametrize(
    ("effort", "expected"),
    [
        (2, [2, 2, 2]),
        ("4 * (0.3 <= time % 1 < 0.8)", [2, 2, 2]),
        ("1e7 * (1.3 <= time < 1.3000001)", [0, 1, 0]),
        ("floor(time * 365) % 7 < 2", [105 / 365, 105 / 365, 104 / 365]),
        ("exp(time)", np.diff(np.exp([0, 1, 2, 3]))),
        ("max(sin(2 * pi * time), 0)", [1 / math.pi] * 3),
    ],
)
def test_effort_is_the_integral_of_its_formula(effort, expected):
    assert spent(fished(effort)) == pytest.approx(expected, rel=1e-5)


def test_effort_from_a_stepped_series(tmp_path):
    (tmp_path / "days.csv").write_text("time,days\n0,0\n1.1,1000000\n1.100001,0\n2.5,4\n3,4\n")
    series = {"days": {"file": str(tmp_path / "days.csv"), "interpolate": "step"}}
    assert spent(fished("days", environment=series)) == pytest.approx([0, 1, 2], rel=1e-5)


def test_periods_must_start_at_censuses():
    assert spent(fished(1), 2) == pytest.approx([2, 1])
    assert spent(fished(1), 0.5) == pytest.approx([0.5] * 6)
    for period in (0.7, 0.25, 0, -1, math.nan, 1e-300):
        with pytest.raises(ibm.InputError, match="period"):
            spent(fished(1), period)


def test_a_random_effort_is_that_of_each_replicate():
    run = ibm.run(fished("boats * (time < 0.5)", parameters={"boats": "uniform(low=1, high=9)"}), workers=1)
    cpue = ensemble.Ensemble(run).series("net_cpue").sample
    caught = run.census.query("time == 1")["net_caught"].to_numpy()
    assert cpue[:, 0] == pytest.approx(caught / (0.5 * run.parameters["boats"].to_numpy()))
    assert np.isnan(cpue[:, 1:]).all()


def test_an_effort_that_follows_the_stock_is_not_guessed_but_can_be_recorded():
    unknown = Catches(fished("abundance / 100"))
    assert "net_cpue" not in unknown.measures
    assert "depends on abundance" in unknown.notes[0]
    recorded = {"net_effort": {"drift": "abundance / 100"}}
    run = ibm.run(fished("abundance / 100", environment=recorded), workers=1)
    steps = run.census.query("time % 1 == 0").groupby("replicate")[["net_caught", "net_effort"]].diff().dropna()
    expected = (steps["net_caught"] / steps["net_effort"]).to_numpy()
    assert ensemble.Ensemble(run).series("net_cpue").sample.ravel() == pytest.approx(expected)


def test_catch_is_per_period_and_adds_up_to_the_running_total(pond):
    table = summary_tables(pond, tables="fishery")["fishery"].pivot(index="end", columns="measure", values="mean")
    yearly = pond.census.query("time % 1 == 0").groupby("time").mean().diff().iloc[1:]
    assert table["harvest"].to_numpy() == pytest.approx(yearly["rod_kept"].to_numpy())
    assert table["harvest_weight"].to_numpy() == pytest.approx(yearly["rod_yield"].to_numpy())
    assert table["cpue"].to_numpy() == pytest.approx(yearly["rod_caught"].to_numpy() / 0.7)


def test_psd_from_the_histogram_equals_that_counted_fish_by_fish(pond):
    table = summary_tables(pond, tables="psd", psd=(200, 300))["psd"]
    by_time = pond.census.groupby("time")["quality"]
    assert table["mean"].to_numpy() == pytest.approx(by_time.mean().to_numpy())
    assert table["q025"].to_numpy() == pytest.approx(by_time.quantile(0.025).to_numpy())
    with pytest.raises(ibm.InputError, match="needs a bin edge at 210; the nearest are 200 and 225"):
        summary_tables(pond, psd=(210, 300))


def test_each_point_of_a_sweep_is_exported_at_its_own_censuses():
    sweep = ibm.sweep(POND, vary={"run.duration": [3, 4]}, replicates=3, workers=1)
    tables = summary_tables(sweep)
    assert tables["census"].groupby("run.duration")["time"].max().to_dict() == {3: 3, 4: 4}
    assert tables["fishery"].groupby("point")["end"].max().to_dict() == {0: 3, 1: 4}


def test_a_large_run_keeps_a_bounded_sample_but_exact_moments(pond, monkeypatch):
    monkeypatch.setattr(ensemble, "MOST_KEPT", 25)
    run = ibm.load(pond.folder)
    spread = ensemble.Ensemble(run).series("biomass")
    assert spread.sample.shape == (25, 9)
    assert spread.mean == pytest.approx(pond.census.groupby("time")["biomass"].mean().to_numpy())
    assert "census" not in vars(run)


def test_a_workbook_holds_the_same_numbers_as_the_csv_files_and_no_formula(tmp_path):
    changes = {"traits.length.unit": "=1+1", "traits.weight.unit": "#N/A"}
    run = ibm.run(POND | {"description": "=SUM(A1)"}, parameters=changes, replicates=5, workers=1)
    (book,), files = ibm.export(run, out=tmp_path / "tables.xlsx"), ibm.export(run, out=tmp_path / "tables")
    sheets = openpyxl.load_workbook(book)
    assert (
        sheets.sheetnames == [x.stem for x in files] == ["summary", "census", "fishery", "histograms", "life", "about"]
    )
    cells = [cell for sheet in sheets for row in sheet for cell in row]
    assert {"=1+1", "#N/A", "=SUM(A1)"} <= {cell.value for cell in cells}
    assert {cell.data_type for cell in cells} == {"s", "n"}
    census = pd.read_excel(book, "census").drop(columns="unit")
    pd.testing.assert_frame_equal(census, pd.read_csv(files[1]).drop(columns="unit"), check_dtype=False)
    means = census.query("column == 'abundance'")["mean"].to_numpy()
    assert means == pytest.approx(run.census.groupby("time")["abundance"].mean().to_numpy())


def test_csv_guards_text_but_not_numbers():
    texts = ["=1", "+a", "-a", "@a", " =1", "\t1"]
    rows = list(csv.reader(csv_bytes(pd.DataFrame({"=h": texts, "x": -1.5})).decode().splitlines()))
    assert rows == [["'=h", "x"], *([f"'{text}", "-1.5"] for text in texts)]


def test_export_overwrites_only_when_asked_and_then_writes_nothing_else(pond, tmp_path):
    (tmp_path / "life.csv").write_text("mine")
    for out in (tmp_path, tmp_path / "life.csv"):
        with pytest.raises(ibm.InputError, match="the file exists"):
            ibm.export(pond, out=out)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("life.csv", "mine")]
    ibm.export(pond, out=tmp_path / "life.csv", tables="life", overwrite=True)
    assert len(pd.read_csv(tmp_path / "life.csv")) == 8


@pytest.mark.parametrize(
    ("name", "tables", "says"),
    [
        ("a.xls", (), "ends in .xlsx or .csv"),
        ("a.csv", ("census", "life"), "holds one table"),
        ("a.csv", "fishry", "did you mean 'fishery'"),
        ("a.csv", "psd", "needs --psd"),
    ],
)
def test_export_names_what_is_wrong(pond, tmp_path, name, tables, says):
    with pytest.raises(ibm.InputError, match=says):
        ibm.export(pond, out=tmp_path / name, tables=tables)
