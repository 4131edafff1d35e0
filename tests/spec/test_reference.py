"""The reference pages and the JSON Schema say what the loader does."""

import json
import re
import tomllib
from pathlib import Path

import jsonschema
import pytest

from ibm.formula.draws import DRAWS
from ibm.formula.laws import LAWS
from ibm.spec.files import shipped_scenarios
from ibm.spec.json_schema import json_schema
from ibm.spec.scenario import Scenario

DOCS = Path(__file__).parents[2] / "docs"


def page(name):
    return (DOCS / "reference" / name).read_text(encoding="utf-8")


def examples(name):
    return [tomllib.loads(text) for text in re.findall(r"```toml\n(.*?)```", page(name), re.DOTALL)]


def merged(base, more):
    return base | {key: base.get(key, {}) | x if isinstance(x, dict) else x for key, x in more.items()}


@pytest.fixture(scope="module")
def schema():
    return json.loads(page("../scenario.schema.json"))


@pytest.mark.parametrize("name", ["format.md", "laws.md", "tables.md"])
def test_examples_load_and_fit_the_schema(name, schema, tmp_path):
    for file, text in re.findall(r"this `(\S+)`:\n\n```csv\n(.*?)```", page(name), re.DOTALL):
        (tmp_path / file).write_text(text, encoding="utf-8")
    data = examples("format.md")[0]
    assert examples(name)
    for example in examples(name):
        data = merged(data, example)
        Scenario(data, name=name, folder=tmp_path)
        jsonschema.validate(data, schema)


def test_the_committed_schema_is_current():
    assert page("../scenario.schema.json") == json_schema(), "write json_schema() to docs/scenario.schema.json"


@pytest.mark.parametrize("name", shipped_scenarios())
def test_the_schema_accepts_a_shipped_scenario(name, schema):
    jsonschema.validate(Scenario.from_file(shipped_scenarios()[name]).to_dict(), schema)


@pytest.mark.parametrize(
    "slip", [{"format": 2}, {"run": {"replicate": 1}}, {"parameters": {"a": [1]}}, {"events": {"a": {"kind": "dead"}}}]
)
def test_the_schema_refuses_a_slip(slip, schema):
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(merged(examples("format.md")[0], slip), schema)


def test_every_key_law_and_draw_is_documented(schema):
    text = page("format.md") + page("tables.md")
    for section in (schema, *schema["definitions"].values()):
        assert [key for key in section["properties"] if not re.search(rf"(`|## |\n){key}\b", text)] == []
    for name, law in LAWS.items():
        arguments = [key if default is None else f"{key}={default}" for key, default in law.keywords.items()]
        assert f"`{name}(x, {', '.join(arguments)})`" in page("laws.md")
    for name, keywords in DRAWS.items():
        assert f"`{name}({', '.join(f'{key}=' for key in keywords)})`" in text
