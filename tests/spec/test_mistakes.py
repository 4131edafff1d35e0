"""Each mistake is warned about by name, and its sound lookalikes are not."""

import re
import tomllib
import warnings
from functools import partial
from pathlib import Path

import pytest

import ibm
from ibm.spec.files import shipped_scenarios
from ibm.spec.schema import WARNINGS
from ibm.spec.warnings.log import warn_about

ROOT = Path(__file__).parents[2]
POND = """
run = { duration = 10, census = 5, seed = 1 }
traits.length = { birth = 40, drift = "0.2 * (592 - length)" }
initial = [{ count = 50, age = "uniform(low=0, high=5)" }]
"""
VARIED = (
    'traits.linf.birth = "normal(mean=500, sd=50)"\ntraits.length = { birth = 40, drift = "0.2 * (linf - length)" }\n'
)
SEASONAL = 'traits.length = { birth = 40, drift = "0.2 * (1 + sin(2 * pi * time)) * (592 - length)" }\n'
BY_AGE = 'traits.length = {{ formula = "length_at_age(age, linf=500, k=0.2, t0={})" }}\ninitial = [{{ count = 5 }}]\n'
WEIGHED = 'traits.weight.formula = "1e-5 * length**3.1"\n'
SEXED = """traits.sex = { levels = ['f', 'm'], birth = "where(bernoulli(p=0.5), 'f', 'm')" }\n"""
OLD = 'events.old = { kind = "death", when = "age >= 12" }\n'


def pond(changes):
    data = tomllib.loads(POND)
    for key, value in tomllib.loads(changes).items():
        data[key] = data.get(key, {}) | value if isinstance(value, dict) else value
    return ibm.Scenario(data, name="pond.toml")


def given(action):
    with warnings.catch_warnings(record=True, action="always") as caught:
        action()
    return [f"{x.message.name} {x.message}" for x in caught if x.category is ibm.ScenarioWarning]


def gear(key, formula):
    return f'gears.rod.{key} = "{formula}"\n'


def death(**keys):
    return "events.x.kind = 'death'\n" + "".join(f"events.x.{key} = {value!r}\n" for key, value in keys.items())


def drift(formula):
    return f'traits.length = {{ birth = 40, drift = "{formula}" }}\n'


def founders(length, age=""):
    return f"initial = [{{ count = 5, traits.length = {length!r}{age and f', age = {age}'} }}]\n"


MISTAKES = {
    gear("keep", "length >= 45"): "constant-condition .*all but the smallest",
    gear("selectivity", "trawl(300, x50=length)"): "law-arguments .*the size as 'x50'",
    'traits.s.formula = "logistic(length, l50=300, l95=250)"\n' + gear("selectivity", "0.5 * s"): "law-arguments .*l95",
    gear("keep", "length >= 30.5"): "constant-condition .*gears.rod.keep.*always true: length stays between 40 and 592",
    gear("keep", "length >= 3050"): "constant-condition .*never true",
    VARIED + gear("keep", "30.5 <= length"): "constant-condition .*length stays between 40 and 750",
    SEASONAL + gear("selectivity", "knife_edge(length, at=12)"): "constant-condition .*always true",
    WEIGHED + gear("keep", "weight > 1e4"): "constant-condition .*never true: weight",
    BY_AGE.format(-0.5) + gear("keep", "length > 600"): "constant-condition .*never true",
    gear("keep", "not slot(length, low=30, high=380)"): "constant-condition .*one limit",
    gear("keep", "not slot(length, low=380, high=305)"): "constant-condition .*slot.*wrong way round",
    gear("keep", "length < 305 and length > 380"): "constant-condition .*never true.*wrong way round",
    gear("keep", "length > 305 or length < 380"): "constant-condition .*always true.*wrong way round",
    gear("effort", "0.8 <= time % 1 < 0.3"): "constant-condition .*wrong way round",
    gear("effort", "120 <= time % 1 < 270"): "constant-condition .*time % 1 stays between 0 and 1",
    gear("effort", "time >= 2015"): "constant-condition .*time counts from 0",
    gear("selectivity", "logistic(length, l50=28, l95=34)"): "constant-condition .*about 1 for every fish",
    gear("selectivity", "gillnet(length, peak=3000, sigma=0.3)"): "constant-condition .*about 0 for every fish",
    "traits.sex.levels = ['f', 'm']\ntotals.males = \"count(sex == 'm')\"": "constant-condition .*given another sex",
    death(when="age > 730"): "constant-condition .*events.x.when.*never true",
    "environment.open.start = 0\n" + gear("effort", "2 * open"): "never-happens .*can never catch",
    "curves.mesh = { x = [10, 20, 30], y = [0, 1, 0] }\n"
    + gear("selectivity", "mesh(length)"): "never-happens .*catch",
    "traits.mature = {}\n" + death(rate="0.2 * mature"): "never-happens .*events.x.rate",
    death(at=2015): "never-happens .*events.x: .*from 0 to 10",
    death(at=5, every=1, until=2): "never-happens",
    death(at="15/10/25"): "date-as-formula .*events.x.at",
    SEXED + gear("selectivity", "where(sex == 'f', 100, 80) * (length > 200)"): "selectivity-above-one .*percentage",
    death(at="10/15/2025"): "date-as-formula .*events.x.at",
    gear("selectivity", "100 * logistic(length, l50=280, l95=340)"): "selectivity-above-one .*percentage",
    "curves.s = { x = [0, 2, 3], y = [0, 1.4, 1] }\n" + gear("selectivity", "s(age)"): "selectivity-above-one .*1.4",
    "gears.rod.selectivity = 80": "selectivity-above-one",
    gear("selectivity", "logistic(length, l50=300, l95=50)"): "law-arguments .*l95 = 50",
    drift("gompertz(age, limit=500, r=0.2)"): r"law-arguments .*write gompertz\(length",
    drift("length_at_age(age, linf=500, k=0.2)"): "law-arguments .*is a size",
    'traits.length.formula = "von_bertalanffy(age, linf=500, k=0.2)"': "law-arguments .*use length_at_age",
    'traits.length.formula = "length_at_age(age, linf=0.2, k=500)"': "law-arguments .*swapped",
    'traits.weight.formula = "weight_at_age(length, winf=900, k=0.2)"': "law-arguments .*takes an age",
    "parameters = { k = 0.2 }\n" + drift("von_bertalanffy(length, linf=500, k=0.2)"): "unused .*parameters.k",
    "curves.mesh = { x = [0, 1], y = [0, 1] }": "unused .*curves.mesh",
    founders(12): "off-growth-curve .*below the length at birth",
    SEASONAL + founders(3000): "off-growth-curve .*far above the asymptote",
    VARIED + founders("normal(mean=400, sd=20)", "0.3"): "off-growth-curve .*far above the growth curve",
    founders(100, "24"): "off-growth-curve .*far below the growth curve",
    drift("0.2 * (23 - length)"): "off-growth-curve .*traits.length.birth",
    founders(250) + OLD: "size-without-age .*events.old.when.*about 2.4",
    BY_AGE.format(0.3)
    + WEIGHED
    + "gears.net = {}": r"undefined-value .*traits.weight.*net_yield.*power \(length is -30.92",
    BY_AGE.format(0) + 'totals.x = "sum(log(length))"': "undefined-value .*totals.x.*logarithm",
    BY_AGE.format(0.3): "impossible-size .*length of -30.92",
}
SOUND = [
    'environment.zoo = { start = 1, drift = "logistic_growth(zoo, limit=1, r=40)" }',
    'environment.food.start = 5\ntraits.gut.drift = "logistic_growth(food, limit=10, r=1) - gut"',
    "parameters.ban = 9999\n" + death(at="ban"),
    VARIED.replace("normal(mean=500, sd=50)", "lognormal(median=900, sigma=0.2)") + gear("keep", "length >= 200"),
    'events.hatchery = { kind = "arrival", every = 1, age = 1, traits.length = 330 }',
    'parameters.warming = 0\nenvironment.T.formula = "12 + warming - 9 * cos(2 * pi * time)"\n' + death(rate="T > 24"),
    'parameters.p = 0\ntraits.reared.birth = "bernoulli(p=p)"\ntotals.n = "count(reared == 1)"\n'
    + death(rate="reared"),
    WEIGHED + death(rate="where(weight > 0.001, weight**-0.25, 3)"),
    "run.time_unit = 'day'\n" + death(rate="where(age < 365, 0.01, 0.001)"),
    SEXED + gear("selectivity", "where(sex == 'f', 1.3, 1) * (length > 200)"),
    'totals.x = "mean(log(age))"\nevents.fry = { kind = "arrival", rate = 5 }',
    "totals.t0 = 'abundance'\n"
    + "".join(f"totals.t{i + 1} = 't{i} + 1'\n" for i in range(199))
    + gear("keep", "t199 > 220"),
    gear("keep", "length >= 100"),
    gear("keep", "length >= 0 and length < 9999"),
    "parameters = { low = 300, high = 300 }\n" + gear("keep", "not slot(length, low=low, high=high)"),
    "parameters.F = 0\n" + gear("effort", "F * (time % 1 < 0.5)"),
    "parameters.F = 0\nenvironment.boats.start = 'F'\n" + gear("effort", "boats"),
    "parameters.policy = 2\n" + gear("keep", "where(policy == 1, length > 300, length > 350)"),
    "parameters = { a = 1, b = 'a * 2' }\n" + death(rate="0 * b"),
    "parameters.years = 3\nrun.duration = 'years'\n" + OLD,
    VARIED + gear("keep", "length >= 650"),
    'traits.length = { birth = 40, drift = "0.2 * (592 - length)", noise = 5 }\n' + gear("keep", "length >= 600"),
    founders(620, "20") + gear("keep", "length >= 600"),
    gear("selectivity", "logistic(length, l50=200, l95=250) * logistic(length, l50=450, l95=400)"),
    gear("selectivity", "logistic(length, l50=200, l95=250) - logistic(length, l50=400, l95=450)"),
    'traits.bold.birth = "gamma(shape=4, rate=4)"\n' + gear("selectivity", "bold"),
    'traits.weight.drift = "3e-5 * length**2 * von_bertalanffy(length, linf=592, k=0.2)"',
    "traits.tag = {}\nevents.t = { kind = 'jump', at = [1, 30], set.tag = 1 }\n" + death(rate="tag == 1"),
    founders(250),
    founders(250, "0") + OLD,
    founders(250, "3") + OLD,
    BY_AGE.format(0) + 'totals.x = "sum(where(length > 0, log(length), 0))"',
    'totals.psd = "count(length >= 300) / count(length >= 200)"\n' + gear("keep", "psd > 0.4"),
]


@pytest.mark.parametrize("changes", MISTAKES, ids=range(len(MISTAKES)))
def test_a_mistake_gives_one_warning_that_can_be_accepted(changes):
    (warning,) = given(lambda: warn_about(pond(changes)))
    assert re.match(MISTAKES[changes], warning)
    assert not warn_about(pond(changes).replace({"run.accept": [warning.split()[0]]}))


@pytest.mark.parametrize("changes", SOUND, ids=range(len(SOUND)))
def test_a_sound_lookalike_is_quiet(changes):
    assert given(lambda: warn_about(pond(changes))) == []


def test_a_survey_in_centimetres_is_doubted_although_above_the_size_at_birth(tmp_path):
    (file := tmp_path / "t.csv").write_text("length,age\n41,0\n55,0.1\n65,0.2\n", encoding="utf-8")
    for columns, count in (("length = 'length'", 1), ("length = 'length', age = 'age'", 0)):
        chosen = pond(drift("0.2 * (900 - length)") + f"initial = [{{ file = '{file}', columns = {{ {columns} }} }}]")
        assert ["a tenth of their asymptote" in x for x in given(partial(warn_about, chosen))] == [True] * count


def test_shipped_scenarios_and_benchmarks_are_quiet():
    paths = [*shipped_scenarios().values(), *(ROOT / "benchmarks").rglob("*.toml")]
    assert [record for path in paths for record in warn_about(ibm.Scenario.from_file(path))] == []


def test_every_warning_is_documented():
    page = (ROOT / "docs/reference/warnings.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^\| `([a-z-]+)` \|", page, re.MULTILINE)) == set(WARNINGS)


def test_a_sweep_of_an_unused_parameter_says_so_even_if_that_was_accepted():
    for accept in ([], ["unused"]):
        chosen = pond(f"parameters.M = 0.3\nrun.accept = {accept}")
        (warning,) = given(partial(ibm.sweep, chosen, vary={"M": [0.1, 0.2]}, workers=1))
        assert warning.startswith("varied-but-unused pond.toml, parameters.M")


def test_a_total_that_becomes_undefined_is_explained_also_after_resuming(tmp_path):
    totals = 'totals = { left = "mean(sqrt(500 - length))", psd = "count(length > 590) / count(length > 580)" }'
    for resume in (False, True):
        (warning,) = given(partial(ibm.run, pond(totals), out=tmp_path / "run", resume=resume, workers=1))
        assert re.match(r"undefined-value pond.toml, totals.left: .* at time 5 .*square root", warning)


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("ln(2)", r"write log\(x\)"),
        ("ifelse(age > 1, 1, 2)", "write where"),
        ("IF(age > 1, 1, 2)", "write where"),
        ("if(age > 1, 1, 2)", "write where"),
        ("age > 1 && age < 2", "'and'"),
    ],
)
def test_the_words_of_other_languages_are_pointed_to_ours(formula, advice):
    with pytest.raises(ibm.InputError, match=advice):
        pond(death(rate=formula))
