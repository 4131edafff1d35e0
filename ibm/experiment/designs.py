"""The points of a sweep: a grid, a table, or a space-filling design."""

import math
import numbers
import os
import warnings
from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ibm.errors import InputError, suggestion
from ibm.spec.arguments import as_list, whole_number
from ibm.spec.times import tidy

MAX_POINTS = 10_000
DESIGNS = ("grid", "lhs", "sobol")

Point = dict[str, Any]


class _Span(NamedTuple):
    low: float
    high: float
    log: bool

    def at(self, share: float) -> float:
        if self.log:
            return tidy(self.low ** (1 - share) * self.high**share)
        return tidy(self.low * (1 - share) + self.high * share)


def design_points(vary: Mapping[str, Any], table: Any, design: str, samples: int | None, seed: int) -> list[Point]:
    """Each row of the table, if there is one, combined with each point of the design."""
    if design not in DESIGNS:
        hint = suggestion(str(design), DESIGNS) or f"; the choices are {', '.join(DESIGNS)}"
        raise InputError(f"design: unknown design '{design}'{hint}")
    if not isinstance(vary, Mapping):
        raise InputError(f"vary: expected a dictionary of names and their values, not {vary!r:.40}")
    if design != "grid":
        factors = [_sampled(vary, design, samples, seed)]
    elif samples is not None:
        raise InputError("samples: this needs the design lhs or sobol")
    else:
        factors = [[{str(name): value} for value in _levels(name, values)] for name, values in vary.items()]
    if table is not None:
        factors.insert(0, rows := _rows(table))
        for name in rows[0].keys() & vary.keys():
            raise InputError(f"vary, {name}: this is also a column of the points")
    if (count := math.prod(map(len, factors))) > MAX_POINTS:
        raise InputError(f"the sweep has {count:,} points; the limit is {MAX_POINTS:,}")
    points = [{name: x for part in parts for name, x in part.items()} for parts in product(*factors)]
    columns = {name: _of_one_type(name, [point[name] for point in points]) for name in points[0]}
    return [{name: values[k] for name, values in columns.items()} for k in range(count)]


def _levels(name: str, values: Any) -> list[Any]:
    if isinstance(values, str) and ":" in values:
        span, (count,) = _span(name, values, "LOW:HIGH:COUNT")
        count = whole_number(f"vary, {name}: the count", count, 2, MAX_POINTS)
        return [span.at(k / (count - 1)) for k in range(count)]
    levels = as_list(values)
    if not levels:
        raise InputError(f"vary, {name}: expected at least one value")
    return levels


def _span(name: str, values: Any, shape: str) -> tuple[_Span, list[float]]:
    words = [x.strip() for x in values.split(":")] if isinstance(values, str) else _levels(name, values)
    log = words[-1] == "log"
    try:
        low, high, *rest = map(float, words[: len(words) - log])
        if len(rest) != shape.count(":") - 1 or not math.isfinite(high - low) or low >= high or (log and low <= 0):
            raise ValueError
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"vary, {name}: expected {shape} with LOW below HIGH, or {shape}:log with LOW above 0, not {values!r:.40}"
        ) from None
    return _Span(low, high, log), rest


def _sampled(vary: Mapping[str, Any], design: str, samples: int | None, seed: int) -> list[Point]:
    from scipy.stats import qmc

    if samples is None or not vary:
        raise InputError(f"design: {design} needs ranges to vary, and the number of samples")
    count = whole_number("samples", samples, 1, MAX_POINTS)
    spans = {str(name): _span(name, values, "LOW:HIGH")[0] for name, values in vary.items()}
    sampler = (qmc.Sobol if design == "sobol" else qmc.LatinHypercube)(len(spans), rng=np.random.default_rng(seed))
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # Sobol points balance best in powers of 2
        shares = sampler.random(count)
    return [{name: span.at(x) for (name, span), x in zip(spans.items(), row, strict=True)} for row in shares]


def _rows(table: Any) -> list[Point]:
    if isinstance(table, str | os.PathLike):
        from ibm.spec.tables import list_headers, read_columns

        columns = read_columns(table, [name for name in list_headers(table) if name]).values
        table = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    elif hasattr(table, "to_dict"):
        table = table.to_dict("records")
    rows = list(table) if isinstance(table, Iterable) else []
    if not rows or not all(isinstance(row, Mapping) and row.keys() == rows[0].keys() for row in rows):
        raise InputError("points: expected a file, a data frame, or a list of dictionaries with the same names")
    return [{str(name): value for name, value in row.items() if name != "point"} for row in rows]


def _of_one_type(name: str, values: list[Any]) -> list[Any]:
    """They make one column. Among formulas, a number is written as one too."""
    values = [x.item() if isinstance(x, np.generic) else x for x in values]
    for value in values:
        if not isinstance(value, str) and not (isinstance(value, numbers.Real) and abs(value) < 1.79e308):  # type: ignore[operator]
            raise InputError(f"vary, {name}: expected finite numbers or formulas, not {value!r:.40}")
    if any(isinstance(x, str) for x in values):
        return list(map(str, values))
    if all(isinstance(x, int) and abs(x) < 2**53 for x in values):
        return values if all(isinstance(x, bool) for x in values) else list(map(int, values))
    return list(map(float, values))
