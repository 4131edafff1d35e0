"""The JSON Schema with which editors complete, explain and check a scenario file."""

import json
from typing import Any

from .schema import FORMAT, Document

# By key, or by section and key where the meaning depends on the section.
_DESCRIPTIONS = {
    "format": "The version of the scenario format.",
    "description": "One line that says what the scenario is.",
    "run": "How long and how often to simulate.",
    "parameters": "Named values: a number, a formula of other parameters, or a draw made once per replicate.",
    "Document.traits": "What each fish carries, such as its length.",
    "totals": "Formulas over sum(x), count(condition) and mean(x), recorded at each census.",
    "environment": "Values that all fish share.",
    "curves": "Lookup tables, called in formulas as NAME(x).",
    "histograms": "Distributions recorded at each census, by trait or age.",
    "initial": "The fish present at time 0.",
    "events": "What happens: each has one kind and one timing.",
    "gears": "Fishing: a fish is caught at the rate effort * catchability * selectivity.",
    "duration": "The length of the run, in time units.",
    "census": "An interval or a list of times; 0 and the end are always taken. By default 100 intervals.",
    "replicates": "The number of independent runs.",
    "seed": "A whole number that fixes every draw. By default a fresh one, which is recorded.",
    "step": "A fixed time step, used only for noise and for continuous feedback. Without it, steps adapt.",
    "refine": "Makes every time step this many times shorter.",
    "max_fish": "A replicate with more living fish than this stops the run.",
    "time_unit": "The unit of times and rates.",
    "accept": "The names of warnings that are not to be given for this scenario.",
    "birth": "The value at birth. By default 0, or the first level.",
    "start": "The value at time 0. By default 0.",
    "drift": "Change per unit of time.",
    "noise": "The factor of dW in dX = drift dt + noise dW (Ito).",
    "correlation": "The correlation of this noise with that of other entries of the section, by name.",
    "min": "The value is held at this lower limit.",
    "max": "The value is held at this upper limit.",
    "formula": "The value is always derived by this formula.",
    "unit": "A label for tables and figures; nothing is converted.",
    "levels": "The names that a categorical trait can take.",
    "file": "A CSV, TSV, xlsx, xls, ods or Parquet table, relative to the scenario.",
    "where": "Read only the rows in which each named column has this value, or one of these values.",
    "columns": "For each value to read, a header of the file, or a table with 'from' and a conversion.",
    "sheet": "The sheet of a workbook, if several fit.",
    "encoding": "The code page of a text file that is neither Unicode nor Windows-1252.",
    "decimal": "The decimal mark, if the file leaves it open.",
    "na": "Further cell values that mean no value, such as -999.",
    "missing": "Whether a row that lacks a needed value is an error, or is skipped with a note.",
    "ignore_rows": "Rows to leave out, by their number in the file.",
    "Column.from": "The header in the file, or a list of headers whose columns are pooled.",
    "through": "Pool all columns from the one in 'from' to this one.",
    "width": "Each cell is the lower edge of a class of this width, in the file's unit.",
    "date_order": "The order of day, month and year, if the dates leave it open.",
    "header": "false if the first row holds data. The columns are then given by number, from 1.",
    "fill_down": "Columns in which an empty cell means the same as above.",
    "times": "Multiply by this, to convert units.",
    "plus": "Add this, after multiplying.",
    "since": "The column holds dates; read the time since this one.",
    "labels": "What each label in the column stands for: a level or a number.",
    "interpolate": "Straight lines between points, or each value held until the next point.",
    "x": "Increasing arguments of the curve.",
    "y": "The value at each x.",
    "from": "The lowest edge.",
    "to": "The highest edge.",
    "bins": "The number of bins between from and to.",
    "log": "Space the edges evenly on a log scale.",
    "edges": "Increasing edges, in place of from, to and bins.",
    "count": "The number of new fish; a fraction is rounded at random. With a file, that many are resampled.",
    "age": "The age of the new fish. With a file, the formula may read its columns.",
    "traits": "Values for the new fish, in place of their birth values.",
    "kind": "What the event does.",
    "rate": "Per fish and time; for an arrival or update, per population.",
    "pair_rate": "Per ordered pair of fish and time; other.X reads the second fish.",
    "when": "The event happens each time this condition turns true.",
    "at": "A time on the calendar, or a list of them.",
    "every": "Repeat at this interval, from 'at' or else from one interval in.",
    "until": "The last time at which a repeat may fall.",
    "probability": "The chance that a calendar event happens to each fish. By default 1.",
    "set": "New values for traits or environment values, computed from the state before the event.",
    "mate": "One other fish that meets this condition is picked; with none, nothing happens.",
    "dies": "The parent dies in giving birth.",
    "effort": "Fishing effort per unit of time.",
    "catchability": "The capture rate per unit of effort of a fully selected fish.",
    "selectivity": "The relative capture rate, usually by size.",
    "keep": "The chance, or the condition, that a caught fish is kept.",
    "release_mortality": "The chance that a released fish dies.",
    "on_release": "Values set when a released fish survives.",
    "on_keep": "Environment values set when a fish is kept.",
    "bag_limit": "The most fish that one angler keeps in a day.",
    "anglers": "The number of anglers who share a day's effort.",
    "day": "The length of a day in time units, if it does not follow from run.time_unit.",
}


def json_schema() -> str:
    """The schema as JSON text."""
    generated = Document.model_json_schema()
    sections = {name: _section(name, section) for name, section in generated.pop("$defs").items()}
    document = _section("Document", generated)
    document["properties"]["format"]["const"] = FORMAT
    dialect = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "fish-ibm scenario"}
    text = json.dumps(dialect | document | {"definitions": sections}, indent=2, sort_keys=True)
    return text.replace("#/$defs/", "#/definitions/") + "\n"


def _section(name: str, section: dict[str, Any]) -> dict[str, Any]:
    properties = {
        key: _tidy(rule) | {"description": _DESCRIPTIONS.get(f"{name}.{key}") or _DESCRIPTIONS[key]}
        for key, rule in section["properties"].items()
    }
    return {key: value for key, value in section.items() if key != "title"} | {"properties": properties}


def _tidy(rule: Any) -> Any:
    """Without titles and null, which TOML lacks, and with a choice of plain types as one list."""
    if not isinstance(rule, dict):
        return rule
    rule = {key: _tidy(value) for key, value in rule.items() if key != "title" and value not in (None, {}, [])}
    options = [_tidy(option) for option in rule.pop("anyOf", []) if option != {"type": "null"}]
    if len(options) > 1 and all(option.keys() == {"type"} for option in options):
        return rule | {"type": sorted(option["type"] for option in options)}
    return rule | ({"anyOf": options} if len(options) > 1 else options[0] if options else {})
