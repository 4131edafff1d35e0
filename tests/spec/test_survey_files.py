"""Files as surveys keep them, read through a scenario: each is read right, doubted or refused."""

import io
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import ibm
from ibm.spec.scenario import system_of

LENGTH, COUNTED = {"length": "length"}, {"length": "length", "count": "count"}


@pytest.fixture
def scenario(tmp_path):
    def scenario(content, **sections):
        (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        base = {"run": {"duration": 1, "census": 1, "seed": 1}, "traits": {"length": {"birth": 20, "unit": "mm"}}}
        return ibm.Scenario(base | sections, name="pond.toml", folder=tmp_path)

    return scenario


@pytest.fixture
def survey(scenario):
    def survey(content, columns=LENGTH, **keys):
        return system_of(scenario(content, initial=[{"file": "t.csv", "columns": columns, **keys}]))

    return survey


@pytest.fixture
def series(scenario):
    def series(content, time, unit="day", duration=100, **keys):
        heat = {"file": "t.csv", "columns": {"time": time}, **keys}
        return system_of(scenario(content, run={"duration": duration, "time_unit": unit}, environment={"heat": heat}))

    return series


def fish(system):
    table = system.initial[0].table
    assert not system.findings
    return np.repeat(table.columns["length"], table.counts).tolist()


def doubts(system):
    return "\n".join(f"{x.name}: {x.cause}; {x.remedy}" for x in system.findings)


def workbook(rows, merged=()):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(file)
    return file.getvalue()


def zipped(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def with_saved_values(content, value):
    """As XlsxWriter saves formulas. openpyxl too asks for a calculation on opening, but saves no value."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return zipped(
            {x: re.sub(rb"<v ?/>|<v></v>", b"<v>%d</v>" % value, archive.read(x)) for x in archive.namelist()}
        )


@pytest.mark.parametrize(
    ("cell", "conversion", "expected"),
    [
        (12, {"times": 25.4}, 304.8),
        (304.8, {"times": "1 / 25.4"}, 12),
        (2001.1, {"plus": -2001}, 0.1),
        (1, {"times": "1 / 3"}, 1 / 3),
    ],
)
def test_a_converted_value_is_the_number_that_was_meant(survey, cell, conversion, expected):
    assert fish(survey(f"x\n{cell}\n", {"length": {"from": "x", **conversion}})) == [expected]


def dated(*cells):
    return "date,heat\n" + "".join(f'"{cell}",{i}\n' for i, cell in enumerate(cells))


SINCE = {"from": "date", "since": "2021-05-01"}


@pytest.mark.parametrize(
    "cells",
    [
        ["14/05/2021", "01/06/2021"],
        ["5/14/2021", "6/1/2021"],
        ["14.5.2021", "1.6.2021"],
        ["14/05/21", "01/06/21"],
        ["5/14/21", "6/1/21"],
        ["2021/5/14", "2021/6/1"],
        ["20210514", "20210601"],
        ["14-May-21", "1-Jun-21"],
        ["14MAY2021", "01JUN2021"],
        ["Friday, May 14th, 2021", "June 1 2021"],
        ["14. Mai 2021", "1er juin 2021"],
        ["2021年5月14日", "2021年6月1日"],
        ["5/14/2021 12:00:00 AM", "6/1/2021 0:00"],
        ["2021-05-14", "Jun 2021"],
        ["2021-05-14T02:00+02:00", "2021-06"],
    ],
    ids="|".join,
)
def test_dates_in_any_plain_spelling(series, cells):
    assert series(dated(*cells), SINCE).curves["environment.heat"].x.tolist() == [13, 31]


def test_the_order_of_a_date_is_never_guessed(series):
    text = dated("05/06/2021", "07/06/2021 6:00 PM")
    with pytest.raises(ibm.InputError, match=r"row 2.*could mean 2021-06-05 or 2021-05-06; set date_order"):
        series(text, SINCE)
    assert series(text, SINCE, date_order="dmy").curves["environment.heat"].x.tolist() == [35, 37.75]
    assert series(text, SINCE, date_order="mdy").curves["environment.heat"].x.tolist() == [5, 66.75]
    elsewhere = "site,date,heat\na,05/06/2021,1\nb,14/06/2021,1\n"
    assert series(elsewhere, SINCE, where={"site": "a"}).curves["environment.heat"].x.tolist() == [35]
    for cells, cause in [
        (["14/05/2021", "05/15/2021"], "row 3.*another order than '14/05/2021' in row 2"),
        (["21-05-14"], "could mean 2014-05-21 or 2021-05-14"),
        (["31/02/2021"], "not a date"),
        (["May-21"], "not a date"),
        (["44330"], "spreadsheet's number"),
    ]:
        with pytest.raises(ibm.InputError, match=cause):
            series(dated(*cells), SINCE)


def test_years_are_not_taken_for_days_in_silence(series):
    years = "year,heat\n2001,1\n2002,2\n2003,3\n"
    assert "times = 365.25" in doubts(series(years, {"from": "year", "plus": -2001}))
    assert "seems to hold years" in doubts(series(years.replace("year", "t"), "t", duration=3650))
    assert 'times = "1/365.25"' in doubts(series("Day,heat\n0,1\n365,2\n", "Day", "year"))
    assert not doubts(series(years, {"from": "year", "plus": -2001}, "years"))
    system = series(years, {"from": "year", "since": "2001-01-01"})
    assert (system.curves["environment.heat"].x.tolist(), system.findings) == ([0, 365, 730], ())


def test_a_record_that_runs_out_is_doubted(series):
    months = "t,heat\n" + "".join(f"{i / 12},{i}\n" for i in range(13))
    assert "short-series" in doubts(series(months, "t", "year", 10))
    assert not doubts(series(months, "t", "year", 1.5))


@pytest.mark.parametrize(
    "classes",
    [
        "120-129|130-139",
        "120 \u2013 130|130 \u2013 140",
        "[120,130)|[130,140)",
        "120 to 129|130+",
        "<130|130-<140",
        "120-129.9|130-139.9",
    ],
)
def test_the_fish_of_a_class_are_spread_over_it(survey, classes):
    text = 'length,count\n"{}",2\n"{}",5\n'.format(*classes.split("|"))
    assert fish(survey(text, COUNTED)) == pytest.approx([122.5, 127.5, 131, 133, 135, 137, 139])


def test_classes_by_their_lower_edge_and_in_other_units(survey, scenario):
    columns = {"length": {"from": "cm", "width": 1, "times": 10}, "count": "n"}
    lengths = fish(survey("cm,n\n12,1\n13,777\n", columns))
    assert (len(lengths), lengths[0], np.mean(lengths[1:])) == (778, 125, pytest.approx(135))
    assert 130 < min(lengths[1:]) < 130.2 < 139.8 < max(lengths) < 140
    curves = {"mesh": {"file": "t.csv"}}
    assert system_of(scenario("x,y\n100-149,0\n150-199,1\n", curves=curves)).curves["mesh"].x.tolist() == [125, 175]
    with pytest.raises(ibm.InputError, match="ends before it starts"):
        survey("length\n129-120\n")


@pytest.mark.parametrize(
    "text",
    [
        'length,count\n120,"1,000"\n130,"2,000"\n',
        "length;count\n120;1.000\n130;2.000\n140;0\n",
        "length\tcount\n120\t1,200\n130\t1,800\n",
    ],
)
def test_a_count_has_thousands_and_no_decimals(survey, text):
    assert len(fish(survey(text, COUNTED))) == 3000


def test_weights_need_not_be_whole_if_fish_are_drawn(scenario, survey):
    text, totals = "length,count\n100-199,0.03\n200-299,0.01\n", {"mean_length": "mean(length)"}
    chosen = scenario(text, totals=totals, initial=[{"file": "t.csv", "columns": COUNTED, "count": 20_000}])
    error = np.sqrt((100**2 * 3 / 16 + 100**2 / 12) / 20_000)
    assert ibm.run(chosen, workers=1).census["mean_length"][0] == pytest.approx(175, abs=4 * error)
    assert ibm.predict(chosen, covariance=False).census["mean_length"][0] == pytest.approx(175)
    with pytest.raises(ibm.InputError, match="if these are weights, give the block a 'count'"):
        survey(text, COUNTED)


WIDE = pd.DataFrame({"length": [120, 130], "2011": [1, None], "2012": [2, 1], "2013": [0, 1]})


@pytest.mark.parametrize(
    "content",
    [
        WIDE.to_csv(index=False),
        WIDE.to_parquet(),
        workbook([["length", 2011, 2012, 2013], [120, 1, 2, 0], [130, None, 1, 1]]),
    ],
    ids=["csv", "parquet", "xlsx"],
)
def test_the_columns_of_a_wide_table_are_chosen_or_pooled(survey, content):
    for count, expected in [(2012, [2, 1]), ([2011, 2012], [3, 1]), ({"from": 2011, "through": 2013}, [3, 2])]:
        lengths = fish(survey(content, LENGTH | {"count": count}))
        assert [lengths.count(120), lengths.count(130)] == expected
    with pytest.raises(ibm.InputError, match="named twice"):
        survey(content, LENGTH | {"count": [2011, "2011"]})


def test_lists_of_lengths_side_by_side(survey):
    assert fish(survey("May,June\n100,110\n105,\n", {"length": ["May", "June"]})) == [100, 105, 110]


def test_a_file_with_no_header_loses_no_fish(survey, scenario):
    assert fish(survey("120\n130\n")) == [120, 130]
    assert fish(survey("1,120\n2,130\n", {"length": 2, "count": 1})) == [120, 130, 130]
    assert fish(survey("bass;12,5\nperch;13\n", {"length": "2"}, header=False, where={"1": "bass"})) == [12.5]
    assert system_of(scenario("1,5\n2,6\n", curves={"c": {"file": "t.csv", "header": False}})).curves[
        "c"
    ].y.tolist() == [5, 6]
    with pytest.raises(ibm.InputError, match="set header = false"):
        survey("1,120\n2,130\n")


def test_merged_cells_hold_for_their_rows_but_never_double_a_count(survey):
    rows = [
        ["species", "length", "Year"],
        [None, None, 2011, 2012],
        ["bass", 120, 1, 2],
        [None, 130, 1, 1],
        ["perch", 90, 5, 5],
    ]
    content = workbook(rows, ["A1:A2", "B1:B2", "C1:D1", "A3:A4"])
    assert fish(survey(content, LENGTH | {"count": 2012}, where={"species": "bass"})) == [120, 120, 130]
    assert fish(survey(content, where={"species": "bass"})) == [120, 130]
    with pytest.raises(ibm.InputError, match="row 3, column 'count': no value"):
        survey(workbook([["length", "count"], [120, 2], [130, None]], ["B2:B3"]), COUNTED)
    assert fish(survey(workbook([["length", "notes"], [120, "a"], [None, "b"]], ["A2:A3"]), missing="skip")) == [120]


def test_merged_cells_that_were_saved_as_text(survey):
    text, bass = "species,length\nbass,120\n,130\nperch,90\n,95\n", {"species": "bass"}
    with pytest.raises(ibm.InputError, match=r'fill_down = \["species"\]'):
        survey(text, where=bass)
    assert fish(survey(text, where=bass, fill_down=["species"])) == [120, 130]


def test_xls_and_ods(survey):
    old = Path(__file__).with_name("survey.xls").read_bytes()
    system = survey(old, LENGTH | {"age": {"from": "date", "since": "2021-05-14"}}, where={"species": "bass"})
    assert (fish(system), system.initial[0].table.columns["age"].tolist()) == ([212.5, 305], [0, 1 / 365.25])
    with pytest.raises(ibm.InputError, match="row 3, column 'date': '2021-05-14' looks like a date"):
        survey(old, {"length": "date"})
    row = '<table:table-row table:number-rows-repeated="{}">'
    row += "<table:table-cell office:value-type={}</table:table-cell></table:table-row>"
    rows = row.format(1, '"string"><text:p>length</text:p>') + row.format(2, '"float" office:value="12.5">')
    members = {"mimetype": "application/vnd.oasis.opendocument.spreadsheet", "META-INF/manifest.xml": "<manifest/>"}
    members["content.xml"] = (
        f'<office:document-content><table:table table:name="a">{rows}</table:table></office:document-content>'
    )
    assert fish(survey(zipped(members))) == [12.5, 12.5]
    with pytest.raises(ibm.InputError, match="limit of 1,000,000 rows"):
        survey(zipped(members | {"content.xml": members["content.xml"].replace('"2"', '"1040000"')}))


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (zipped({"Index/Document.iwa": ""}), "Apple Numbers"),
        (zipped({"t.csv": ""}), "zip archive"),
        ("<html><table>", "HTML"),
        ("SQLite format 3\0", "SQLite"),
    ],
    ids=range(4),
)
def test_other_formats_are_named(survey, content, kind):
    with pytest.raises(ibm.InputError, match=kind):
        survey(content)


def test_a_formula_that_was_never_calculated_is_not_read_as_zero(survey, tmp_path):
    typed = workbook([["length", "count", "kind"], [120, "=1+1", "=1"], [130, 1, "=1"]])
    for keys in ({"columns": COUNTED}, {"where": {"kind": 1}}):
        with pytest.raises(ibm.InputError, match=r"row 2, column '(count|kind)'.*never been calculated"):
            survey(with_saved_values(typed, 0), **keys)
    assert fish(survey(with_saved_values(typed, 2), COUNTED)) == [120, 120, 130]
    assert fish(survey(with_saved_values(typed, 0), COUNTED, ignore_rows=[2])) == [130]
    (tmp_path / "run.json").write_text("{}")  # the record of an earlier run still opens
    assert "uncalculated-formula" in doubts(survey(with_saved_values(typed, 0), COUNTED))


@pytest.mark.parametrize("row", ["Total length,250", "Mean length,125", "Net 1 Total,250", "Avg,125.0"])
def test_a_summary_that_adds_up_is_refused(survey, row):
    with pytest.raises(ibm.InputError, match=r"row 4: .* looks like a summary.*ignore_rows = \[4\]"):
        survey(f"net,length\n1,120\n1,130\n{row}\n")


DOUBTED = {
    "length,remarks\n1,200\n1,300\n130,\n": "slipped-cell.*row 2.*likewise row 3",
    "length,n\n120,1\n130,2\n140,3\n": "unread-count",
    "net,length\n1,120\n1,130\nSD,7.1\nMax,130\n": r"summary-row.*row 4: 'SD'.*ignore_rows = \[4, 5\]",
    "net,length\n1,120\nMax,120\n": "summary-row.*'Max'",
    "species,length\nbass,120\nbass,130\nMax,130\n": "summary-row.*'Max'",
    "species,length\nbass,120\nbass,131\nBass mean,125.5\nperch,80\nperch,90\n": "summary-row.*'Bass mean'",
    "species,net,length\nbass,A,120\nbass,A,130\nbass,Total,250\nbass,B,1\n": "summary-row.*'Total'",
    "length,notes\n120,\n130,\n125,average\n": "summary-row.*'average'",
    "net,length\n1,120\n1,130\n2,100\n,350\n": "summary-row.*row 5: .*holds their sum",
    "length,notes\n120,\n12,5\n130,torn fin\n": "slipped-cell.*row 3.*'12,5'",
    "length,sex\n120,F\n1,200\n130,M\n": "slipped-cell.*row 3.*'1,200'",
    "length,sex,\n120,F,\n1,200,M\n130,M,\n": "slipped-cell.*row 3.*'1,200'",
    "net,length,weight\n1,420,900\n1,450,1100\n470,1300\n": "slipped-cell.*row 4: the row is short",
    "length\n-9\n130\n0\n": r"impossible-size.*row 2: no fish has a length of -9 \(nor that of row 4\)",
    **{
        f"length,{x}\n120,30\n130,40\n": f"unread-count.*'{x}'"
        for x in ("num", "n", "Frequency", "No. of fish", "Count")
    },
    "length,perch\n120,3\n130,40\n140,12\n150,2\n": "unread-count.*'perch'",
    pd.DataFrame({"length": [120], "N": [3]}).to_parquet(): "unread-count.*'N'",
}
TRUSTED = [
    "angler,length\nMax,120\nAnn,130\nMax,150\nBo,90\nAnn,100\n",
    "state,length\nMN,120\nWI,130\nSD,150\n",
    "measure,length\nTotal length,120\nTotal length,130\nFork length,125\n",
    "length,notes\n120,\n130,\n180,max size seen\n",
    "side,length\nS,120\nS,130\nN,130\nS,140\n",
    "length,weight\n120,\n130,\n140,200\n",
    "length,notes\n120,\n130,torn fin\n140\n",
    "No.,length\n1,120\n2,135\n3,110\n",
    "length,count\n120,1\n130,1\n",
    "net,length,county\n7,120,3\n9,133,5\n4,121,8\n4,170,8\n",
]


@pytest.mark.parametrize("content", DOUBTED, ids=range(len(DOUBTED)))
def test_a_likely_misreading_is_doubted(survey, content):
    assert re.search(DOUBTED[content], doubts(survey(content)))


@pytest.mark.parametrize("content", TRUSTED, ids=range(len(TRUSTED)))
def test_a_lookalike_is_not(survey, content):
    assert len(fish(survey(content))) == content.count("\n") - 1


@pytest.mark.parametrize(
    ("other", "doubted"),
    [("Largemouth bass.", True), ("Largmouth Bass", True), ("Large-mouth bass", True), ("Smallmouth bass", False)],
)
def test_a_filter_does_not_drop_a_misspelt_label_in_silence(survey, other, doubted):
    system = survey(f"kind,length\nLargemouth bass,120\n{other},130\n", where={"kind": "largemouth bass"})
    assert bool(re.search("similar-label.*row 3", doubts(system))) == doubted


def test_a_header_that_names_another_unit(survey):
    assert "times = 25.4" in doubts(survey("TL (in)\n12\n", {"length": "TL (in)"}))
    assert "times = 10" in doubts(survey("lengthCm\n12\n", {"length": "lengthCm"}))
    assert not doubts(survey("length in mm\n12\n", {"length": "length in mm"}))


def thirty(header, row):
    lengths = np.random.default_rng(1).integers(15, 40, 30) * 10
    return "\n".join([header, *(row(i, x) for i, x in enumerate(lengths))])


LOOKALIKES = [
    thirty(
        "site,length,count", lambda i, x: f"{['West', 'N Shore', 'Dam', 'SE Cove', 'Inlet'][i // 6]},{x},{1 + i % 3}"
    ),
    thirty("net,length", lambda i, x: f"{['S1', 'S2', 'E1', 'N1', 'N2'][i // 6]},{x}"),
    thirty("crew,length,count", lambda i, x: f"{'Max' if i > 22 else 'Ann'},{x},1"),
    thirty("length,count,remarks", lambda i, x: f"{x},1,{'total length estimated' * (i == 29)}"),
    thirty("remarks,length", lambda i, x: f"{'all fins eroded' * (i == 9)},{x}"),
    thirty("type,length,count", lambda i, x: f"{'total' if i % 5 == 4 else 'fork'} length,{x},1"),
    thirty("length,vial", lambda i, x: f"{x},{'' if i % 4 else 100 + i}"),
    thirty("length,sex", lambda i, x: f"{x},{'1UU2U'[i % 5]}"),
    thirty("net,No.,length", lambda i, x: f"{i // 6},{i % 6 + 1},{x}"),
    thirty("Nr,length", lambda i, x: f"{3 * i + 1},{x}"),
    thirty("length,Lice count", lambda i, x: f"{x},{i % 4}"),
    thirty("length,Frequency (MHz)", lambda i, x: f"{x},150.{i}"),
    thirty("length,Total", lambda i, x: f"{x},{x + 12}"),
    "length,girth\n100,61\n110,64\n120,70\n130,77\n",
]


@pytest.mark.parametrize("content", LOOKALIKES, ids=range(len(LOOKALIKES)))
def test_a_sound_survey_with_suggestive_words_is_quiet(survey, content):
    assert not doubts(survey(content, COUNTED if "length,count" in content else LENGTH))


@pytest.mark.parametrize("header", ["HLNoAtLngt", "EXPNUMLEN", "No. sampled", "Individuals", "Total_N", "Net 1 count"])
def test_counts_are_noticed_under_the_names_of_agencies(survey, header):
    assert "unread-count" in doubts(survey(thirty(f"length,{header}", lambda i, x: f"{x},{1 + 7 * i % 11}")))


@pytest.mark.parametrize(
    ("content", "doubt"),
    [
        ("length,Perch\n200,3\n190,8\n180,12\n170,4\n", "unread-count"),
        ("length,Perch\n100,3\n110,8\n130,12\n140,4\n170,1\n180,2\n", "unread-count"),
        ("id,length\n1,100\n2,150\n3,230\nkeskiarvo,160\nhajonta,65.6\n", "their mean.*ignore_rows = .5, 6."),
        ("length,sex,notes\n11,F,\n12,5,M\n13,F,\n14,M,\n", "slipped-cell.*12,5"),
    ],
)
def test_misreadings_are_doubted_whatever_the_words(survey, content, doubt):
    assert re.search(doubt, doubts(survey(content)))


def test_an_organ_that_starts_at_nothing_may_weigh_nothing(scenario):
    founders = [{"file": "t.csv", "columns": {"gonad": "gonad"}, "age": 1}]
    chosen = scenario("gonad\n0\n2\n", traits={"gonad": {"drift": 1, "unit": "g"}}, initial=founders)
    assert not doubts(system_of(chosen))


def test_classes_with_one_fish_a_row_are_spread_too(survey):
    lengths = fish(survey("length\n" + "100-149\n" * 10 + "150-199\n"))
    assert sorted(lengths) == pytest.approx([*np.arange(102.5, 150, 5), 175])
    assert lengths != sorted(lengths)


def test_classes_in_two_spellings_leave_no_gap(survey):
    assert fish(survey("length\n100-124\n125-149\n150-200\n200-250\n")) == [112.5, 137.5, 175, 225]


def test_a_weight_is_not_taken_for_thousands(survey):
    with pytest.raises(ibm.InputError, match=r"could mean 1\.125 or 1125"):
        survey("length\tcount\n100\t1.125\n200\t2\n", COUNTED, count=10)
    assert survey("length\tcount\n100\t1,125\n200\t2\n", COUNTED, count=10).initial[0].table.counts.tolist() == [
        1125,
        2,
    ]


def test_a_merged_count_is_not_repeated_when_it_is_scaled(survey):
    content = workbook([["length", "count"], [100, 3], [110, None]], ["B2:B3"])
    assert len(fish(survey(content, LENGTH | {"count": {"from": "count", "times": 2}}, missing="skip"))) == 6


def test_a_column_of_totals_is_not_pooled(survey):
    with pytest.raises(ibm.InputError, match="'Total' looks like a summary"):
        survey("length,2011,Total,2012\n100,1,1,2\n", LENGTH | {"count": {"from": 2011, "through": 2012}})


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["2007/08", "2008/09", "2009/10"], "a season or a month"),
        (["2007.01", "2007.02", "2007.1"], "a decimal year or a month"),
        (["2007-11-05", "2007-12-05", "13/05/2007"], "swapped their day and month"),
    ],
)
def test_dates_that_may_mean_others_are_refused(series, cells, cause):
    with pytest.raises(ibm.InputError, match=cause):
        series("d,heat\n" + "".join(f"{x},1\n" for x in cells), {"from": "d", "since": "2007-01-01"})


@pytest.mark.parametrize("start", [1960, 2015])
def test_a_long_series_with_years_of_two_digits_stays_in_one_piece(series, start):
    system = series("d,heat\n1/15/60,1\n1/15/85,2\n1/15/15,3\n", {"from": "d", "since": f"{start}-01-15"}, "year")
    assert system.curves["environment.heat"].x + start == pytest.approx([1960, 1985, 2015], abs=0.01)
