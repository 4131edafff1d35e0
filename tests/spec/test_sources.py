"""Tables in scenarios: founders, their ages, series and curves."""

import pickle

import numpy as np
import pytest

from ibm.errors import InputError
from ibm.formula.tree import AGE, TIME
from ibm.spec.scenario import Scenario, portable_files, system_of
from ibm.spec.tables import run_query

GROWTH = 'length = { birth = 40, drift = "k * (600 - length)" }'
VARIED = 'linf = { birth = "normal(mean=600, sd=50)" }\nlength = { birth = 40, drift = "k * (linf - length)" }'
SURVEY = '[[initial]]\nfile = "t.csv"\ncolumns = { length = "length" }\n'


@pytest.fixture
def build(tmp_path):
    def build(table, traits, rest=SURVEY):
        (tmp_path / "t.csv").write_text(table, encoding="utf-8")
        text = f"format = 1\n[run]\nduration = 2\n[parameters]\nk = 0.2\n[traits]\n{traits}\n{rest}"
        return Scenario.from_toml(text, name="pond.toml", folder=tmp_path)

    return build


def founders(scenario):
    return system_of(scenario).initial[0].table


def notes(scenario):
    return "\n".join(system_of(scenario).notes)


def test_a_survey_with_codes_and_counts(build):
    table = "UID,fishID,specCode,length,weight,count\n1,1,116,100,,1\n1,,118,150,,2\n2,3,118,310,420,1\n3,,118,99,,0\n"
    block = '[[initial]]\nfile = "t.csv"\nwhere = { specCode = 118 }\ncolumns = { length = "length", count = "count" }'
    fish = founders(build(table, GROWTH, block))
    assert (fish.counts.tolist(), fish.columns["length"].tolist()) == ([2, 1], [150, 310])


def test_a_survey_in_inches_is_resampled_for_stocking(build):
    block = """[events.stocking]\nkind = "arrival"\nat = 1\ncount = 50\nfile = "t.csv"
        where = { species = "Largemouth Bass" }\ncolumns = { length = { from = "length", times = 25.4 } }"""
    origin = system_of(build("species,length\nBluegill,2\nlargemouth bass,10\n", GROWTH, block)).events[0].origin
    assert (origin.count.text, origin.table.columns["length"].tolist()) == ("50", [254])


@pytest.mark.parametrize(
    ("trait", "size_at"),
    [
        (GROWTH, lambda a: 600 - 560 * np.exp(-0.2 * a)),
        ('length = { birth = 2, drift = "gompertz(length, limit=600, r=k)" }', lambda a: 600 / 300 ** np.exp(-0.2 * a)),
        ('length = { drift = "von_bertalanffy_weight(length, winf=9, k=k)" }', lambda a: 9 * (1 - np.exp(-a / 5)) ** 3),
        ('length = { drift = "where(age < 2, 100, 10)" }', lambda a: np.minimum(100 * a, 180 + 10 * a)),
    ],
)
def test_age_is_inferred_from_the_growth_curve(build, trait, size_at):
    ages = np.array([0, 0.1, 3, 1.5, 25])
    scenario = build("length\n" + "\n".join(map(str, size_at(ages))), trait)
    assert founders(scenario).columns["age"] == pytest.approx(ages, rel=1e-5)
    assert [x.target.value[1] for x in system_of(scenario).initial[0].at_age] == ["length"]


def test_each_species_has_its_own_curve(build):
    traits = """species = { levels = ["bass", "bluegill"] }
        length = { drift = "k * (where(species == 'bass', 600, 200) - length)" }"""
    block = """[[initial]]\nfile = "t.csv"
        columns = { length = "length", species = { from = "sp", labels = { 122 = "bluegill" } } }"""
    fish = founders(build("sp,length\n BASS,300\n122,150\n", traits, block))
    assert fish.columns["species"].tolist() == [0, 1]
    assert fish.columns["age"] == pytest.approx(np.log([2, 4]) / 0.2, rel=1e-6)


def test_fish_off_the_curve_are_kept_and_noted(build):
    scenario = build("length\n30\n320\n600\n650\n", GROWTH)
    assert founders(scenario).columns["length"].tolist() == [30, 320, 600, 650]
    assert founders(scenario).columns["age"] == pytest.approx(np.log([1, 2, 100, 100]) / 0.2, rel=1e-6)
    for part in ("1 fish below the size at birth", "2 fish at or above the asymptote", "follow the drift down"):
        assert part in notes(scenario)


@pytest.mark.parametrize(
    ("trait", "ages"),
    [
        ('length = { drift = "100 * (length < 400)" }', [1, 3.96]),
        ("length = { drift = 100, max = 400 }", [1, 4]),
        ('length = { drift = "max(400 - length, 0)" }', np.log([4 / 3, 100])),
        ('length = { drift = "400 * exp(-age)" }', np.log([4 / 3, 100])),
    ],
)
def test_growth_that_stops_in_other_ways(build, trait, ages):
    assert founders(build("length\n100\n500\n", trait)).columns["age"] == pytest.approx(ages, rel=1e-5)


def test_a_sweep_infers_ages_anew_but_parses_once(build):
    scenario = build("length\n320\n", GROWTH)
    misses = run_query.cache_info().misses
    faster = pickle.loads(pickle.dumps(scenario)).replace({"k": 0.4})
    assert founders(faster).columns["age"] == pytest.approx([np.log(2) / 0.4], rel=1e-6)
    assert run_query.cache_info().misses == misses


def test_age_is_not_asked_for_when_nothing_needs_it(build):
    scenario = build("length\n320\n", VARIED)
    assert "age" not in founders(scenario).columns
    assert "start at 0" in notes(scenario)
    assert "will shrink" in notes(scenario)
    conditioned = SURVEY + 'traits = { linf = "max(normal(mean=600, sd=50), 1.05 * length)" }'
    assert "will shrink" not in notes(build("length\n320\n", VARIED, conditioned))


@pytest.mark.parametrize(
    ("more", "need"),
    [
        ('[events.old]\nkind = "death"\nwhen = "age >= 10"', "events.old.when reads it"),
        ("[histograms.age]\nedges = [0, 1]", "histograms.age"),
        ("[traits.mercury]\ndrift = 1", "'mercury' must be carried"),
    ],
)
def test_age_is_asked_for_when_needed(build, more, need):
    with pytest.raises(InputError, match=rf"pond.toml, initial\[0\].age: .*{need}.*traits.linf.birth is drawn"):
        build("length\n320\n", VARIED, SURVEY + more)
    assert system_of(build("length\n320\n", VARIED, f'{SURVEY}age = "length / 100"\n{more}')).initial[0].at_age


def test_a_column_may_feed_a_formula(build):
    traits = 'weight = { birth = 1, drift = 10 }\nlength = { formula = "10 * weight**(1 / 3)" }'
    scenario = build("length\n30\n", traits, SURVEY + 'traits = { weight = "(length / 10)**3" }')
    assert founders(scenario).columns["age"] == pytest.approx([2.6])


def test_a_measured_trait_needs_no_parent(build):
    trait = 'length = { birth = "parent.length / 20", drift = 10 }'
    assert "start at 0" in notes(build("length\n30\n", trait))
    assert system_of(build("length\n30\n", trait, SURVEY + "age = 2")).initial[0].at_age


def test_limits_are_noted(build):
    assert "1 fish have a length outside" in notes(build("length\n30\n90\n", "length = { min = 50 }"))


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ("{}", "columns: say what the file gives"),
        ('{ lenght = "a" }', "is not a trait.*did you mean 'length'"),
        ('{ weight = "a" }', "derived by its formula"),
        ('{ k = "a" }', "already has a meaning"),
        ('{ count = "a" }', "t.csv, row 3, column 'a': a count is a whole number, 0 or more, not 1.5"),
        ('{ age = "b" }', "t.csv, row 2, column 'b': an age is 0 or more"),
        ('{ sex = "c" }', "t.csv, row 3, column 'c': 'u' is not one of the levels 'f', 'm'"),
        ('{ sex = { from = "c", times = 2 } }', "does not go with a column of labels"),
        ('{ length = { from = "a", times = 1.5e308 } }', "too large"),
    ],
)
def test_bad_mapping(build, columns, cause):
    traits = f'{GROWTH}\nweight = {{ formula = "length**3" }}\nsex = {{ levels = ["f", "m"] }}'
    with pytest.raises(InputError, match=rf"^pond.toml, initial\[0\].*{cause}"):
        build("a,b,c\n1,-1,F\n1.5,2,u\n", traits, f'[[initial]]\nfile = "t.csv"\ncolumns = {columns}')


@pytest.mark.parametrize(
    ("table", "keys", "expected"),
    [
        ("Time,Heat\n1,20\n0,10\n", "", [10, 15, 20]),
        ("time,heat\n0,10\n1,20\n", 'interpolate = "step"', [10, 10, 20]),
        (
            "year,C\n1990,10\n1991,20\n",
            'columns = { time = { from = "year", plus = -1990 }, heat = "C" }',
            [10, 15, 20],
        ),
        ("day,heat\n2020-01-01,0\n2024-01-01,4\n", 'columns.time = { from = "day", since = 2020-01-01 }', [0, 0.5, 2]),
    ],
)
def test_series(build, table, keys, expected):
    system = system_of(build(table, "", f'[environment.heat]\nfile = "t.csv"\n{keys}'))
    assert system.evaluate(system.forcing["heat"].tree, {TIME: np.array([0, 0.5, 2])}) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("table", "cause"),
    [("time,heat\n1990,1\n1991,2\n", "plus = -1990"), ("time,heat\n0,1\n1,2\n0,3\n", "row 4.*same time as in row 2")],
)
def test_bad_series(build, table, cause):
    with pytest.raises(InputError, match=cause):
        build(table, "", '[environment.heat]\nfile = "t.csv"')


def test_a_life_table_is_a_function_and_travels_with_the_scenario(build, tmp_path):
    rest = """[curves.hazard]\nfile = "t.csv"\ncolumns = { x = "age", y = "M" }\ninterpolate = "step"
        [events.natural]\nkind = "death"\nrate = "2 * hazard(age)\""""
    (copy := tmp_path / "copy").mkdir()
    for name, content in portable_files(build("age;M\n0;1,5\n1;0,25\n", "", rest)).items():
        (copy / name).write_bytes(content)
    system = system_of(Scenario.from_file(copy / "scenario.toml"))
    assert system.evaluate(system.events[0].rate.tree, {AGE: np.array([0.99, 1, 9])}).tolist() == [3, 0.5, 0.5]
