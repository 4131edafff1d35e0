"""Measurements in classes, by date, and by the start or the end of their year."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest
from ibm.analysis.fishery.ensemble import Ensemble
from ibm.analysis.observed.comparison import compare_with
from ibm.analysis.report import Observed, compare
from report_pages import POND, Shown
from scipy import stats

import ibm
from ibm.cli.application import execute


def tally(seed, width, name, oldest=4):
    """1,000 fish of another such pond at time 0, when ages are uniform."""
    generator = np.random.default_rng(seed)
    lengths = generator.choice(450 - 430 * np.exp(-0.4 * generator.uniform(0, oldest, 300)), 1000)
    lows, counts = np.unique(lengths // width * width, return_counts=True)
    return "length,count\n" + "".join(f"{name(low)},{count}\n" for low, count in zip(lows, counts, strict=True))


@pytest.mark.parametrize(
    ("width", "name", "options", "warning"),
    [
        (50, lambda low: f"{low:g}-{low + 49:g}", {}, ""),
        (50, str, {"class_width": 50}, ""),
        (50, str, {}, "lower edges of classes"),
        (50, lambda low: low + 25, {}, "middles of classes"),
        (25, str, {}, ""),
        (10, str, {"class_width": 10}, ""),
        (25.4, lambda low: round(low / 25.4), {"class_width": 1, "times": 25.4}, "p is approximate"),
    ],
)
def test_a_true_sample_in_classes_is_seldom_unusual(pond, survey, width, name, options, warning):
    ensemble = Ensemble(pond)
    with warnings.catch_warnings(action="ignore"):
        true = [compare_with(ensemble, survey(tally(x, width, name), at=0, **options)) for x in range(20)]
        wrong = compare_with(ensemble, survey(tally(0, width, name, oldest=6), at=0, **options))
    assert sum(x.unusual for x in true) <= stats.binom.ppf(0.999, 20, 0.05)
    assert wrong.unusual
    assert true[0].table["observed"].sum() == pytest.approx(1000)
    assert [warning in x for x in true[0].warnings] == [True] * bool(warning)


def test_classes_taken_as_exact_look_unusual(pond, survey):
    assert compare(pond, survey(tally(0, 50, str), at=0, class_width=0)).unusual


def test_whole_ages_in_bins_that_are_centred_on_them_are_exact(survey):
    ages = {"run": POND["run"], "initial": [{"count": 300, "age": "floor(uniform(low=0, high=3))"}]}
    run = ibm.run(ages | {"histograms": {"age": {"edges": [-0.5, 0.5, 1.5, 2.5]}}}, workers=1)
    found = compare(run, survey("age,count\n0,50\n1,51\n2,49\n", at=0))
    assert (found.table["observed"].tolist(), found.unusual, found.warnings) == ([0, 50, 51, 49, 0], False, ())


def test_inches_that_another_program_converted_reach_their_limits(survey):
    founders = [{"count": 12, "traits": {"length": "6 * 25.4"}}]
    scenario = {"run": POND["run"], "traits": {"length": {}}, "initial": founders}
    run = ibm.run(scenario | {"histograms": {"length": {"edges": [76.2, 152.4, 304.8]}}}, workers=1)
    found = compare(run, survey(f"length\n{3 * 25.4!r}\n{6 * 25.4!r}\n{12 * 25.4!r}\n"))
    assert found.table["observed"].tolist() == [0, 1, 1, 1]
    assert found.table["simulated"].tolist() == [0, 0, 3, 0]


@pytest.mark.parametrize("names", [(149, 199, 249), (102, 127, 152, 178)])
def test_classes_with_uneven_names_are_not_taken_as_exact_in_silence(pond, survey, names):
    text = "length,count\n" + "".join(f"{x},20\n" for x in names)
    with pytest.warns(ibm.ScenarioWarning, match="look like the names of classes"):
        compare(pond, survey(text))
    assert not compare(pond, survey(text, class_width=0)).warnings


def test_ages_with_a_plus_are_whole_years(survey):
    ages = {"run": POND["run"], "initial": [{"count": 300, "age": "uniform(low=0, high=3)"}]}
    run = ibm.run(ages | {"histograms": {"age": {"edges": [0, 1, 2, 3]}}}, workers=1)
    found = compare(run, survey("age,count\n0+,50\n1+,51\n2+,49\n", at=0))
    assert (found.table["observed"].tolist(), found.warnings) == ([0, 50, 51, 49, 0], ())


def test_dates_find_their_censuses(pond, survey):
    text = "Date,abundance\n1/1/2011,200\n7/1/2012,100\n12/31/2013,50\n1/1/2020,0\n"
    for origin in ("2010-01-01", datetime.date(2010, 1, 1), 2010):
        assert compare(pond, survey(text, time_origin=origin)).table["time"].tolist() == [1, 2.5, 4]
    assert compare(pond, survey("length\n100\n", at="2011-07-01", time_origin=2010)).time == 1.5
    with pytest.raises(ibm.InputError, match="--time-origin 2010-01-01"):
        compare(pond, survey(text))
    with pytest.raises(ibm.InputError, match=r"row 2: .* is not a census time"):
        compare(pond, survey("date,abundance\n14/05/2011,200\n", time_origin=2010))
    with pytest.raises(ibm.InputError, match="--date-order dmy or --date-order mdy"):
        compare(pond, survey("date,abundance\n01/07/2011,200\n", time_origin=2010))


def test_one_file_of_effort_and_catch_is_not_a_year_off_with_itself(tmp_path):
    years = pd.DataFrame({"year": range(2001, 2005), "days": [0.1, 1, 0.1, 1]})
    years["rod_catch"] = -np.diff(300 * np.exp(-np.r_[0, years["days"].cumsum()]))
    years.to_csv(tmp_path / "all.csv", index=False)
    years[1:].to_csv(tmp_path / "later.csv", index=False)
    years[1:].assign(year=[1, 2, 3]).to_csv(tmp_path / "counted.csv", index=False)
    columns = {"time": {"from": "year", "plus": -2001}, "boats": "days"}
    scenario = {
        "run": POND["run"],
        "environment": {"boats": {"file": str(tmp_path / "all.csv"), "columns": columns, "interpolate": "step"}},
        "initial": [{"count": 300}],
        "gears": {"rod": {"effort": "boats"}},
    }
    run = ibm.run(scenario, workers=1)
    for file, origin, sign in [("all", 2001, "at time 0"), ("later", 2001, "environment.boats"), ("counted", 0, "fit")]:
        with pytest.warns(ibm.ScenarioWarning, match=f"{sign}.*--time-marks start"):
            assert compare(run, Observed(tmp_path / f"{file}.csv", time_origin=origin)).unusual
    start, end = (
        compare(run, Observed(tmp_path / "all.csv", time_origin=2001, time_marks=x)) for x in ("start", "end")
    )
    assert (start.unusual, start.table["time"].tolist(), start.warnings + end.warnings) == (False, [1, 2, 3, 4], ())
    assert not compare(run, Observed(tmp_path / "all.csv", time_origin=2000)).warnings


def test_other_forms_of_a_sample(pond, survey):
    for text, options in [
        ("100\n110\n210\n", {}),
        ("a,100\nb,110\nc,210\n", {"header": False, "column": "2", "measure": "length"}),
        ("length,2011,2012\n100,1,1\n210,,1\n", {"count": [2011, 2012]}),
        ("length,2011,2012\n100,1,1\n210,,1\n", {"count": "2011,2012"}),
    ]:
        table = compare(pond, survey(text, **options)).table
        assert table.query("observed > 0").set_index("low")["observed"].to_dict() == {100: 2, 200: 1}
    with pytest.raises(ibm.InputError, match="--ignore-row 4 --ignore-row 5"):
        compare(pond, survey("net,length\n1,120\n1,130\nTotal length,250\nMean length,125\n"))


def test_the_command_prints_a_warning_and_puts_it_on_the_page(pond, survey, tmp_path, capsys):
    file, page = survey(tally(0, 50, str) + "-50,1\n").file, tmp_path / "page.html"
    words = [
        "report",
        str(pond.folder),
        "--no-theory",
        "--show",
        "abundance",
        "--out",
        str(page),
        "--observed",
        str(file),
    ]
    assert execute([*words, "--at", "2010-01-01", "--time-origin", "2010", "--class-width", "50"]) == 0
    assert "warning: " in capsys.readouterr().err
    assert "no fish has a length of -50" in Shown(page).text
