import copy
import datetime
import pickle
import tomllib

import pytest
from fuzzing import fuzz
from hypothesis import given
from hypothesis import strategies as st

from ibm.errors import InputError
from ibm.spec import schema
from ibm.spec.scenario import Scenario, system_of

START = "format = 1\nrun.duration = 10\n"
FISH = START + 'traits.length = { birth = 40, drift = "0.2 * (600 - length)" }\nenvironment.food.start = 1\n'
DEATH = '[events.e]\nkind = "death"\n'


def load(text):
    return system_of(Scenario.from_toml(text, name="pond.toml"))


def test_defaults():
    run = load(START).run
    assert (run.replicates, run.seed, run.max_fish, len(run.census)) == (1, None, 10_000_000, 101)


@pytest.mark.parametrize(("census", "times"), [("4", (0, 4, 8, 10)), ("[7, 2, 2]", (0, 2, 7, 10))])
def test_census_takes_both_ends(census, times):
    assert load(f"{START}run.census = {census}").run.census == times


@pytest.mark.parametrize(
    ("timing", "times"),
    [
        ("every = 4", (4, 8)),
        ("at = 0\nevery = 5", (0, 5, 10)),
        ("every = 0.1\nuntil = 0.3", (0.1, 0.2, 0.3)),
        ("at = [2, 1]\nevery = 6", (1, 2, 7, 8)),
        ("at = [3, 11]", (3,)),
    ],
)
def test_calendar(timing, times):
    assert load(START + DEATH + timing).events[0].times == times


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_as_editors_save_them(tmp_path, encoding, newline):
    path = tmp_path / "pond.toml"
    path.write_bytes(f'description = "Étang"\n{START}'.replace("\n", newline).encode(encoding))
    assert Scenario.from_file(path).description == "Étang"


def test_the_error_points_at_the_name():
    with pytest.raises(InputError) as caught:
        load(f'{FISH}{DEATH}rate = "0.4 * (lenght / 100)"')
    assert str(caught.value).splitlines() == [
        "pond.toml, events.e.rate: unknown name 'lenght'; did you mean 'length'?",
        "    0.4 * (lenght / 100)",
        "           ^^^^^^",
    ]


BAD = [
    ("run.replicate = 3", "run.replicate: unknown key; did you mean 'replicates'"),
    ("run.replicates = 1.5", "run.replicates: must be a whole number"),
    ("run.seed = -1", "run.seed: must be a whole number"),
    ("run.seed = 0x" + "f" * 5000, "run.seed: the number must be finite"),
    ("description = 0x" + "f" * 5000, "description: expected text"),
    ("run.census = [11]", "run.census: the time 11 lies after"),
    ("run.census = 1e-9", "run.census: this gives more than"),
    ("parameters.a = true", "parameters.a: expected a number"),
    ("parameters.a = nan", "parameters.a: the number must be finite"),
    ('parameters = { a = "b", b = "a" }', "parameters.a: circular definition: a -> b -> a"),
    ('parameters = { a = 1000, b = "exp(a)" }', "parameters.b: a constant overflows"),
    ('parameters.a = "time"', "parameters.a: 'time' changes during a run"),
    ('parameters.a = "normal(mean=0, sd=-1)"', "parameters.a: 'sd' of normal.. must be 0 or more"),
    ("parameters.length = 1", "traits.length: 'length' is already defined"),
    ("parameters.age = 1", "parameters.age: the name 'age' is reserved"),
    ('traits.a.formula = "b"\ntotals.b = "sum(a)"', "(traits.a.formula|totals.b): circular"),
    ('traits.a = { formula = "1", drift = 1 }', "traits.a.drift: this key does not go with a formula"),
    ('traits.a.drift = "normal(mean=0, sd=1)"', "traits.a.drift: a random draw"),
    ("traits.a = { min = 2, max = 1 }", "traits.a.min: must not be above max"),
    ('traits.a.max = "length"', "traits.a.max: a limit can read"),
    ('traits.a = { levels = ["x"], birth = "y" }', "traits.a.birth: expected one of the levels"),
    ("traits.a = { noise = 1, correlation.length = 0.5 }", "traits.a.correlation.length: a correlation joins"),
    ('totals.a = "length"', "totals.a: 'length' belongs to one fish"),
    ("histograms.lenth.edges = [1, 2]", "histograms.lenth: .*did you mean 'length'"),
    ("histograms.length.edges = [2, 1]", "histograms.length: the edges must increase"),
    ("curves.a = { x = [1, 1], y = [1, 2] }", "curves.a.x: the values must increase"),
    ("[initial]\ncount = 1", "initial: expected a list.*two brackets"),
    ("[[initial]]\ncount = -1", r"initial\[0\].count: must be 0 or more"),
    ('[[initial]]\ncount = 1\nage = ""', r"initial\[0\].age: the formula is empty"),
    ('[[initial]]\nfile = "none.csv"\ncolumns.length = "x"', r"initial\[0\].file: none.csv: no such file"),
    ("[[initial]]\ncount = 1\nwhere.a = 1", r"initial\[0\].where: this key does not go"),
    ('events.e = { kind = "dead", rate = 1 }', "events.e.kind: expected 'death'"),
    (DEATH, "events.e: an event has one timing"),
    (DEATH + "rate = 1\nat = 1", "events.e: .*rate and calendar"),
    (DEATH + "rate = -1", "events.e.rate: must be 0 or more"),
    (DEATH + "rate = 1\nprobability = 1", "events.e.probability: this key does not go with rate"),
    (DEATH + "rate = 1\ncount = 2", "events.e.count: this key does not go with kind 'death'"),
    (DEATH + "at = 1\nprobability = 2", "events.e.probability: must be between 0 and 1"),
    (DEATH + 'rate = "other.length"', "events.e.rate: there is no 'other' here"),
    (DEATH + 'rate = "poisson(mean=1)"', "events.e.rate: a random draw"),
    (DEATH + 'when = "length == 3"', "events.e.when: a value that changes continuously"),
    (DEATH + 'at = 1\nset.food = "length"', "events.e.set.food: all fish set this at once"),
    (DEATH + 'pair_rate = 1\nset = { "other.length" = 1, other.length = 2 }', "events.e.set: .*set twice"),
    ("parameters.c = -1\n" + DEATH + 'rate = "power_hazard(age, adult=1, b=1, c=c)"', "events.e.rate: 'c' of"),
    ('events.food = { kind = "death", rate = 1 }', "events.food: the census column 'food' already belongs"),
    ("gears.g.on_keep.length = 1", "gears.g.on_keep.length: a kept fish is gone"),
    ("gears.g.bag_limit = 5", "gears.g.anglers: a bag limit needs"),
    ("".join(f"parameters.p{i} = 1\n" for i in range(501)), "parameters: too many entries; the limit is 500"),
    ("curves.a.x = [" + f'"{"0" * 1500}",' * 200 + "]\ncurves.a.y = [" + "1," * 200 + "]", "curves.a.x: .*200,000"),
]


@pytest.mark.parametrize(("text", "message"), BAD, ids=range(len(BAD)))
def test_bad_input_names_file_key_and_cause(text, message):
    with pytest.raises(InputError, match=f"^pond.toml, {message}"):
        load(FISH + text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("run.duration = 1", "format: this key is required"),
        ("format = 2", "reads format 1, not 2"),
        ("format = = 1", "not valid TOML.*line 1"),
        ("a = " + "[" * 100_000, "nested"),
        ("a" + ".a" * 100_000 + " = 1", "nested"),
        ("#" * 1_000_001, "limit"),
    ],
    ids=range(6),
)
def test_bad_documents(text, message):
    with pytest.raises(InputError, match=f"^pond.toml.*{message}"):
        load(text)


def test_replace_leaves_the_original_alone():
    scenario = Scenario({"run": {"duration": 1}, "parameters": {"a": 1, "b": "2 * a"}})
    changed = system_of(scenario.replace({"a": 5, "run.duration": "b"}))
    assert (changed.run.duration, system_of(scenario).values) == (10, {"a": 1, "b": 2})
    with pytest.raises(InputError, match="no such parameter"):
        scenario.replace({"c": 1})


RICH = tomllib.loads("""
run = { duration = 5, census = [1, 2] }
parameters = { k = 0.2, q = "gamma(shape=2, rate=k)" }
traits.sex = { levels = ["f", "m"], birth = "where(bernoulli(p=0.5), 'f', 'm')" }
traits.length = { birth = 40, drift = "k * (600 - length)", max = 590 }
traits.weight = { formula = "length**3" }
traits.mood = { noise = 1 }
totals.biomass = "sum(weight)"
environment.food = { start = 1, drift = "-food" }
environment.heat = { file = "t.csv", columns = { time = "n", heat = { from = "length", times = 2 } } }
curves.m = { x = [0, 1], y = [1, 2] }
histograms.length = { from = 1, to = 9, bins = 2, log = true }
initial = [{ count = 5, age = 2 }, { file = "t.csv", where.sex = ["f"], columns = { length = "length", count = "n" } }]
events.eat = { kind = "death", pair_rate = "m(age)", set = { other.mood = "weight", food = "food + 1" } }
events.spawn = { kind = "birth", at = 1, every = 1, mate = "sex == 'm'", traits.mood = "mate.mood" }
events.rule = { kind = "update", when = "biomass > 1", set.food = 0 }
gears.rod = { keep = "length > 9", bag_limit = 2, anglers = 3, on_release.mood = 0 }
""")
MODELS = [x for x in vars(schema).values() if isinstance(x, type) and issubclass(x, schema.Section)]
KEYS = sorted({field.alias or name for model in MODELS for name, field in model.model_fields.items()})
WORDS = "k q length weight sex mood age time food heat biomass abundance n f t.csv death birth arrival step skip m(age)"
FORMULAS = [
    "other.length",
    "parent.sex",
    "1 / (k - 0.2)",
    "uniform(low=k, high=0)",
    "sum(age)",
    "'f'",
    "",
    "\ud800",
    "a\0",
]
ATOMS = st.sampled_from(
    [*WORDS.split(), *FORMULAS, 0, 1, -1, 2.5, 1e-300, 1e308, -1e308, 10**400, True, datetime.date(2020, 1, 1), None]
)
NAMES = st.sampled_from([*KEYS, *WORDS.split(), "", "a.b", 1])
VALUES = ATOMS | ATOMS | st.lists(ATOMS, max_size=3) | st.dictionaries(NAMES, ATOMS, max_size=2)


def places(value):
    for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield value, key
        yield from places(value[key])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")
    (folder / "t.csv").write_text("length,n,sex\n100,1,f\n300,2,m\n700,3,f\n")
    assert Scenario(RICH, folder=folder)
    return folder


@fuzz
@pytest.mark.filterwarnings("error")
@given(edits=st.lists(st.tuples(st.integers(0, 999), st.none() | NAMES, VALUES), min_size=1, max_size=2))
def test_any_edit_gives_a_scenario_that_can_be_saved_or_a_message(folder, edits):
    data = copy.deepcopy(RICH)
    for position, new_key, value in edits:
        spots = list(places(data))
        holder, key = spots[position % len(spots)]
        holder[new_key if new_key is not None and isinstance(holder, dict) else key] = value
    try:
        scenario = Scenario(data, name="pond", folder=folder)
    except InputError as error:
        assert str(error).startswith("pond")
    else:
        assert Scenario.from_toml(scenario.to_toml(), folder=folder).to_dict() == scenario.to_dict()
        assert system_of(pickle.loads(pickle.dumps(scenario))).columns == system_of(scenario).columns
