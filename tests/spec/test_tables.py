import datetime
import io
import re
import zipfile

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from fuzzing import fuzz
from hypothesis import given
from hypothesis import strategies as st

from ibm.errors import InputError
from ibm.spec.tables import Query, Wanted, list_headers, read_columns, run_query

CLEAN = "site,species,length\n1,Achigan à bouche,212.5\n1,Perch,90\n2,Achigan à bouche,1305.25\n"
ROWS = [
    ["site", "species", "length"],
    [1, "Achigan à bouche", 212.5],
    [1, "Perch", 90],
    [2, "Achigan à bouche", 1305.25],
]
BASS = (("species", ("Achigan à bouche",)),)


def xlsx(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def parquet(**columns):
    file = io.BytesIO()
    pq.write_table(pa.table(columns), file)
    return file.getvalue()


def read(content, where=(), **options):
    content = content.encode() if isinstance(content, str) else content
    return run_query(content, "survey", Query((("length", Wanted("length")),), where, **options))


def lengths(content, where=(), **options):
    return read(content, where, **options).values["length"].tolist()


SAME = {
    **{
        code: CLEAN.encode(code)
        for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "two encodings": CLEAN.encode().replace("à".encode(), b"\xe0", 1),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "grouped": CLEAN.replace(",", ";").replace(".", ",").replace("1305", "1.305"),
    "grouped by spaces": CLEAN.replace("1305", "1\u202f305"),
    "full-width digits": CLEAN.replace("212", "\uff12\uff11\uff12"),
    "quoted": CLEAN.replace("1305.25", '"1,305.25"'),
    "case and spaces": CLEAN.upper().replace(",", " , ").replace("À B", "A\u0300\u00a0 B"),
    "titles": "Length\nSpring survey; pond 3, north\n\n" + CLEAN,
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "empty rows": CLEAN.replace("\n", "\n,,\n\n"),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "NA in another species": CLEAN.replace("90", "NA"),
    "line break in a cell": CLEAN.replace("Perch", '"Yellow\nperch"'),
    "xlsx": xlsx(notes=[["by the lake"]], fish=[["Survey"], [], *ROWS]),
    "parquet": parquet(Species=[row[1] for row in ROWS[1:]], length=pa.array([212.5, None, 1305.25], pa.float32())),
}


@pytest.mark.parametrize("form", SAME)
def test_each_form_reads_like_the_clean_file(form):
    assert lengths(SAME[form], BASS) == [212.5, 1305.25]


REFUSED = {
    "length;site\n1.234;a\n": r"row 2, column 'length': '1.234' could mean 1.234 or 1234; set decimal",
    'length,nets\n1.234,"1,2"\n': "could mean",
    'length,site\n"1,234",a\n': "could mean 1.234 or 1234",
    "length;site\n1.5;a\n2,5;b\n": "row 3, column 'length': '2,5' has another decimal mark than '1.5' in row 2",
    "length,site\n\n12 mm,a\n": "row 3, column 'length': '12 mm' is not a number",
    "length,site\n10²,a\n": "is not a number",
    "length,site\ninf,a\n": "is not a number",
    "length,site\n1e999,a\n": "is not a number",
    "length,site\n2024-03-01,a\n": "looks like a date",
    "length,site\n1,a\nNA,b\n,c\n": r"row 3, column 'length': no value \(nor in row 4\)",
    "length,site\n1,a\n-999,b\n": "row 3, column 'length': '-999' looks like a code",
    "length,site\n1,a\n12,5,b\n": "row 3: the row has 3 cells and the header 2",
    "length,site\n1,a\n12,5,\n": "row 3: the row has 3 cells",
    'length,site\n1,"a\n2,b"\n3,c\n': "row 2: a quotation mark",
    'length,site\n1,"a\n2,b\n': "row 2: a quotation mark",
    "site,length\na,1\nb,2\nTotal,3\n": r"row 4: 'Total' looks like a summary.*ignore_rows = \[4\]",
    "length,Length \n1,2\n": "columns 1 and 2 are both called 'length'",
    "Survey\nsite,lenght\na,1\n": "no column 'length'; the columns are 'site', 'lenght'; did you mean 'lenght'",
    "length\n": "no rows",
    "": "empty",
    "length\n1\n2\0\n3\n4\n5\n6\n7\n8\n9\n": "zero byte",
    b"\xd0\xcf\x11\xe0": "not a readable xls workbook",
    xlsx(a=ROWS)[:900]: "not a readable xlsx",
    xlsx(a=ROWS, b=ROWS): "the sheets 'a', 'b' all fit",
    xlsx(a=[["length"], [1], ["=A2*2"]]): "row 3, column 'length': '=A2.2' is a formula with no saved value",
    xlsx(a=[["length"], [datetime.datetime(2024, 5, 12)]]): "looks like a date",
    parquet(length=[[1], [2]]): "lists or records",
    parquet(length=[1.0, float("nan")]): "row 2, column 'length': no value",
    parquet(length=[1.0])[:-9]: "not a readable Parquet",
}


@pytest.mark.parametrize(("content", "cause"), REFUSED.items(), ids=range(len(REFUSED)))
def test_refusal_names_the_file_and_the_place(content, cause):
    with pytest.raises(InputError, match=f"^survey.*{cause}"):
        read(content)


@pytest.mark.parametrize(
    ("content", "options", "expected", "note"),
    [
        ("length;site\n1.234;a\n", {"decimal": ","}, [1234], ""),
        ("length;site\n1.234;a\n", {"decimal": "."}, [1.234], ""),
        ("length;weight\n1.234;2,5\n", {}, [1234], "read '1.234' as 1234"),
        ("length,site\n1.234,a\n", {}, [1.234], ""),
        ("length,site\n1,a\n2\n", {}, [1, 2], "fewer cells than the header in row 3"),
        ("length\n12,5\n13\n", {}, [12.5, 13], "read '12,5' as 12.5"),
        ("length\n1\n-999\nNA\n", {"na": (-999,), "skip_missing": True}, [1], "left out 2 with no value.*rows 3, 4"),
        ("length\n1\n-999\n", {"na": ()}, [1, -999], ""),
        ("length,site\nmm,,,\n1,a\n", {"ignore_rows": frozenset([2])}, [1], "left out row 2"),
        ("length\nTRUE\nfalse\n", {}, [1, 0], ""),
        (
            "sp,length\nязь,1\nлинь,2\n".encode("cp1251"),
            {"encoding": "cp1251", "where": (("sp", ("ЯЗЬ",)),)},
            [1],
            "линь",
        ),
        ("sp,length\n118,1\n118.0,2\n18,3\n", {"where": (("sp", (118,)),)}, [1, 2], r"'18' \(1\)"),
        ("sp,length\n007,1\n7,2\n", {"where": (("sp", ("007",)),)}, [1], "'7'"),
        ("sp,length\nNA,1\nEU,2\n", {"where": (("sp", ("NA",)),)}, [1], "'EU'"),
        (xlsx(a=ROWS, b=ROWS[:2]), {"sheet": "B"}, [212.5], ""),
        (parquet(length=pa.array([304.8], pa.float32())), {}, [304.8], ""),
    ],
    ids=range(16),
)
def test_what_is_settled_is_noted(content, options, expected, note):
    result = read(content, **options)
    assert result.values["length"].tolist() == expected
    assert re.search(note or "^$", "".join(result.notes))


def test_a_filter_that_matches_nothing_lists_the_values_present():
    with pytest.raises(InputError, match="no row has 'Perh'; the values present are 'Achigan à bouche', 'Perch'"):
        read(CLEAN, (("species", ("Perch", "Perh")),))


def test_a_row_with_no_label_is_not_dropped_in_silence():
    with pytest.raises(InputError, match="row 3, column 'species': no value"):
        read(CLEAN.replace("Perch", ""), BASS)


def test_limits():
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", bytes(100_000_001))
    crowded = io.BytesIO()
    with zipfile.ZipFile(crowded, "w") as archive:
        archive.writestr("xl/worksheets/sheet1.xml", "<row>" + "<c/>" * 600_000)
    for content, cause in [
        (packed.getvalue(), "unpacks to more than"),
        (parquet(length=pa.nulls(1_000_001, pa.int8())), "1,000,000 rows"),
        ("length\n" + "1\n" * 2_100_000, "1,000,000 rows"),
        (crowded.getvalue(), "limit of about 1,000,000 cells"),
        ("length" + ",x" * 1000 + "\n1", "1,000 columns"),
    ]:
        with pytest.raises(InputError, match=cause):
            read(content)


@pytest.mark.parametrize("form", ["titles", "semicolons", "xlsx", "parquet"])
def test_reading_from_a_path(tmp_path, form):
    path = tmp_path / "survey.dat"
    path.write_bytes(SAME[form].encode() if isinstance(SAME[form], str) else SAME[form])
    assert "length" in list_headers(path, likely=["length"])
    assert read_columns(path, ["Length"], where={"species": "achigan à bouche"}).values["Length"].sum() == 1517.75


@fuzz
@given(
    st.lists(st.integers(0, 10**7), min_size=1, max_size=5),
    st.integers(0, 4),
    st.sampled_from([".", ","]),
    st.booleans(),
    st.sampled_from([",", ";", "\t"]),
)
def test_numbers_are_read_right_or_refused(digits, places, mark, grouped, separator):
    values = [x / 10**places for x in digits]
    marks = str.maketrans({".": mark, ",": ("," if mark == "." else ".") * grouped})
    cells = [f"{x:,.{places}f}".translate(marks) for x in values]
    text = f"length{separator}site\n" + "".join(f'"{cell}"{separator}a\n' for cell in cells)
    assert lengths(text, decimal=mark) == values
    if not (separator == "," and mark == ","):  # there, 1.234 alone is taken at face value
        try:
            assert lengths(text) == values
        except InputError as error:
            assert "could mean" in str(error)


@fuzz
@given(
    st.sampled_from(list(SAME.values())),
    st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 3), st.binary(max_size=3) | st.sampled_from([b'"', b"\n", b";"]))
    ),
)
def test_a_damaged_file_gives_finite_numbers_or_a_message(content, edits):
    damaged = bytearray(content.encode() if isinstance(content, str) else content)
    for place, cut, insert in edits[:4]:
        start = int(place * len(damaged))
        damaged[start : start + (len(insert) if cut == 3 else cut)] = insert
    try:
        assert all(abs(x) < float("inf") for x in lengths(bytes(damaged), BASS))
    except InputError as error:
        assert str(error).startswith("survey")
