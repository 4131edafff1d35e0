"""The shape of a scenario file: which keys exist, and what type each has."""

import datetime
import math
import numbers
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, ValidationError, model_validator
from pydantic_core import PydanticCustomError

from ibm.errors import InputError, suggestion

FORMAT = 1
WARNINGS = (  # scenarios name these, so none is ever removed
    *("coarse-step", "noisy-condition", "constant-condition", "never-happens", "selectivity-above-one"),
    *("law-arguments", "date-as-formula", "unused", "varied-but-unused", "off-growth-curve", "size-without-age"),
    *("undefined-value", "impossible-size", "column-unit", "short-series", "summary-row", "slipped-cell"),
    *("unread-count", "uncalculated-formula", "similar-label"),
)


def _quantity(value: Any) -> int | float | str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f"expected a number or a formula in quotes, not {_shown(value)}")
    if not abs(value) < 1.79e308 or math.isnan(value):  # type: ignore[operator]
        raise ValueError("the number must be finite")
    return int(value) if isinstance(value, numbers.Integral) else float(value)


def _quantities(value: Any) -> Any:
    return [_quantity(item) for item in value] if isinstance(value, list) else _quantity(value)


def _choice(value: Any) -> Any:
    if isinstance(value, dict | list):
        raise ValueError(f"expected a number or text in quotes, not {_shown(value)}")
    return str(value).lower() if isinstance(value, bool | datetime.date) else _quantity(value)


def _choices(value: Any) -> Any:
    if isinstance(value, list) and not 0 < len(value) <= 100:
        raise ValueError("expected 1 to 100 values")
    return [_choice(item) for item in value] if isinstance(value, list) else _choice(value)


def _header(value: Any) -> Any:
    """Years and dates head the columns of a wide table, and are written without quotes."""
    if isinstance(value, bool) or not isinstance(value, str | int | datetime.date):
        raise ValueError(f"expected a header in quotes, a year, a date or the number of a column, not {_shown(value)}")
    return value


def _headers(value: Any) -> tuple[Any, ...]:
    if isinstance(value, list) and not 0 < len(value) <= 1_000:
        raise ValueError("expected 1 to 1,000 headers")
    return tuple(map(_header, value if isinstance(value, list) else [value]))


def _date(value: Any) -> datetime.date:
    try:
        return datetime.date.fromisoformat(value if isinstance(value, str) else value.isoformat())
    except (AttributeError, ValueError):
        raise ValueError(f"expected a date such as 2024-03-31, not {_shown(value)}") from None


def _warning(value: Any) -> str:
    if value not in WARNINGS:
        hint = suggestion(str(value), WARNINGS) or f"; the warnings are {', '.join(WARNINGS)}"
        raise ValueError(f"{_shown(value)} is not the name of a warning{hint}")
    return value


def _dotted(value: Any) -> Any:
    """TOML reads ``other.weight = ...`` as a nested table."""
    if not isinstance(value, dict):
        return value
    flat = {key: item for key, item in value.items() if not isinstance(item, dict)}
    for key in [key for key in value if key not in flat]:
        for name, item in value[key].items() or [("", {})]:
            if f"{key}.{name}" in flat:
                raise ValueError(f"{key}.{name} is set twice")
            flat[f"{key}.{name}"] = item
    return flat


def _shown(value: Any) -> str:
    if isinstance(value, dict | list):
        return "a table" if isinstance(value, dict) else "a list"
    if isinstance(value, int) and abs(value) > 1e60:
        return "a huge number"
    return str(value).lower() if isinstance(value, bool | datetime.date | datetime.time) else repr(value)[:60]


Quantity = Annotated[Any, PlainValidator(_quantity, json_schema_input_type=float | str)]
Quantities = Annotated[Any, PlainValidator(_quantities, json_schema_input_type=float | str | list[float | str])]
Chance = Annotated[
    Any,
    PlainValidator(
        lambda x: int(x) if isinstance(x, bool) else _quantity(x), json_schema_input_type=float | str | bool
    ),
]
Choice = Annotated[Any, PlainValidator(_choice, json_schema_input_type=float | str | bool)]
Choices = Annotated[Any, PlainValidator(_choices, json_schema_input_type=float | str | bool | list[float | str | bool])]
Header = Annotated[Any, PlainValidator(_header, json_schema_input_type=str | int)]
Headers = Annotated[Any, PlainValidator(_headers, json_schema_input_type=str | int | list[str | int])]
Date = Annotated[Any, PlainValidator(_date, json_schema_input_type=str)]
WarningName = Annotated[Any, PlainValidator(_warning, json_schema_input_type=Literal[WARNINGS])]
Assignments = Annotated[
    dict[str, Quantity],
    BeforeValidator(_dotted, json_schema_input_type=dict[str, float | str | dict[str, float | str]]),
]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in data if isinstance(data, dict) else ():
            if key not in known:
                hint = suggestion(str(key), known) or f"; the keys here are {', '.join(known)}"
                raise PydanticCustomError("unknown_key", "unknown key{hint}", {"key": str(key)[:80], "hint": hint})
        return data


class Run(Section):
    duration: Quantity
    census: Quantities = None
    replicates: Quantity = 1
    seed: Quantity = None
    step: Quantity = None
    refine: Quantity = 1
    max_fish: Quantity = 10_000_000
    time_unit: str = "year"
    accept: list[WarningName] = Field([], max_length=100)


class Column(Section):
    source: Headers = Field(alias="from")
    through: Header = None
    width: Quantity = None
    times: Quantity = 1
    plus: Quantity = 0
    since: Date = None
    labels: dict[str, Quantity] = Field({}, max_length=1_000)


class TableKeys(Section):
    file: str | None = None
    where: dict[str, Choices] = Field({}, max_length=20)
    sheet: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    header: bool | None = None
    fill_down: list[Header] = Field([], max_length=100)
    na: list[Choice] | None = Field(None, max_length=100)
    missing: Literal["error", "skip"] = "error"
    ignore_rows: list[int] = Field([], max_length=10_000)
    columns: dict[
        str,
        Annotated[
            Column,
            BeforeValidator(
                lambda x: x if isinstance(x, dict) else {"from": x},
                json_schema_input_type=str | int | list[str | int] | Column,
            ),
        ],
    ] = Field({}, max_length=100)


class Process(Section):
    drift: Quantity = None
    noise: Quantity = None
    correlation: dict[str, Quantity] = {}
    min: Quantity = None
    max: Quantity = None
    formula: Quantity = None
    unit: str = ""


class Trait(Process):
    birth: Quantity = None
    levels: list[str] | None = Field(None, min_length=1, max_length=100)


class Lookup(TableKeys):
    interpolate: Literal["linear", "step"] = "linear"


class Environment(Process, Lookup):
    start: Quantity = None


class Curve(Lookup):
    x: list[Quantity] | None = Field(None, max_length=10_000)
    y: list[Quantity] | None = Field(None, max_length=10_000)


class Histogram(Section):
    low: Quantity = Field(None, alias="from")
    to: Quantity = None
    bins: Quantity = None
    log: bool = False
    edges: list[Quantity] | None = Field(None, min_length=2, max_length=10_001)


class Founders(TableKeys):
    count: Quantity = None
    age: Quantity = None
    traits: dict[str, Quantity] = {}


class Event(Founders):
    kind: Literal["death", "jump", "birth", "arrival", "update"]
    rate: Quantity = None
    pair_rate: Quantity = None
    when: Quantity = None
    at: Quantities = None
    every: Quantity = None
    until: Quantity = None
    probability: Quantity = None
    set: Assignments = {}
    mate: Quantity = None
    dies: bool = False


class Gear(Section):
    effort: Quantity = 1
    catchability: Quantity = 1
    selectivity: Quantity = 1
    keep: Chance = 1
    release_mortality: Quantity = 0
    on_release: Assignments = {}
    on_keep: Assignments = {}
    bag_limit: Quantity = None
    anglers: Quantity = None
    day: Quantity = None


class Document(Section):
    model_config = ConfigDict(title="fish-ibm scenario")
    format: int
    description: str = ""
    run: Run
    parameters: dict[str, Quantity] = Field({}, max_length=500)
    traits: dict[str, Trait] = Field({}, max_length=50)
    totals: dict[str, Quantity] = Field({}, max_length=200)
    environment: dict[str, Environment] = Field({}, max_length=50)
    curves: dict[str, Curve] = Field({}, max_length=50)
    histograms: dict[str, Histogram] = Field({}, max_length=50)
    initial: list[Founders] = Field([], max_length=100)
    events: dict[str, Event] = Field({}, max_length=50)
    gears: dict[str, Gear] = Field({}, max_length=50)


_EXPECTED = {
    "dict_type": "a table",
    "model_type": "a table",
    "list_type": "a list",
    "string_type": "text in quotes",
    "bool_type": "true or false",
    "int_type": "a whole number",
}


def read_document(data: Mapping[str, Any], name: str) -> Document:
    version = data.get("format", FORMAT)
    if type(version) is int and version != FORMAT:
        raise InputError(f"{name}, format: this release reads format {FORMAT}, not {_shown(version)}")
    try:
        return Document.model_validate(data)
    except ValidationError as error:
        raise InputError("\n".join(f"{name}, {_describe(problem)}" for problem in error.errors()[:5])) from None


def _describe(problem: Any) -> str:
    kind, context, value = problem["type"], problem.get("ctx", {}), problem["input"]
    path = [*problem["loc"], *([context["key"]] if kind == "unknown_key" else [])]
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path).lstrip(".")
    if kind == "missing":
        cause = "this key is required" + {"format": f"; write format = {FORMAT}", "run": ", with a duration"}.get(
            key, ""
        )
    elif kind in _EXPECTED:
        cause = f"expected {_EXPECTED[kind]}, not {_shown(value)}"
        cause += "; write [[initial]] with two brackets" if key == "initial" else ""
    elif kind == "literal_error":
        cause = f"expected {context['expected']}, not {_shown(value)}"
    elif kind == "too_long":
        cause = f"too many entries; the limit is {context['max_length']:,}"
    else:
        cause = problem["msg"].removeprefix("Value error, ")
    return f"{key}: {cause}"
