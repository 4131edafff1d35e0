"""Read a file of measurements, and find what in the scenario it measures."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from ibm.errors import InputError, suggestion
from ibm.spec.files import MAX_TABLE_BYTES, read_bytes
from ibm.spec.system import FloatArray, System
from ibm.spec.tables import Query, Wanted, list_headers, run_query
from ibm.spec.tables.grid import label, listed, quoted

_LIKE_COUNTS = re.compile(
    r"n|no\.?|num(ber)?|total|qty|quantity|catch|(n|num|number)[ _.]?(of )?(fish|caught)|.*(count(?![ry])|freq).*"
)
_LIKE_GROUPS = re.compile(r"spec.*|spp?\.?|taxon|year")
# The reader words its advice for scenario files.
_ADVICE: dict[str, Any] = {
    r"ignore_rows = \[(\d+)\]": r"--ignore-row \1",
    r"'ignore_rows'": "--ignore-row",
    r'missing = "skip"': "--skip-missing",
    r"set na = \[([^]]+)\]": r"pass --na=\1",
    r"na = \[\]": "--na=NA",
    r"\bdecimal = ": "--decimal ",
    r"(?<=set )'encoding'|(?<=with )'sheet'|'sheet'(?= is given)": lambda found: f"--{found[0][1:-1]}",
}


@dataclass(frozen=True)
class Observed:
    """A file of measurements, in CSV, TSV, xlsx or Parquet, and how to read it.

    measure      a trait with a histogram, for a sample of fish; or a census column or catch measure, for a series.
                 By default it is the one that a header names
    column       the header of the values, if it is not the measure's name
    where        keep the rows with these values
    times, plus  a value is cell * times + plus
    count        the header of the fish per row; by default ``count`` if there is one; "none" for one fish a row
    at           the census at which a sample was taken; by default the last
    between      compare only fish from the first size to under the second: those that the survey catches well
    time_column, time_origin   the header of a series' times, and the cell that stands for time 0
    error        the header of the standard errors of a series' values
    """

    file: str | os.PathLike[str]
    _: KW_ONLY
    measure: str | None = None
    column: str | None = None
    where: Mapping[str, str | float | Sequence[str | float]] = field(default_factory=dict)
    times: float = 1.0
    plus: float = 0.0
    count: str | None = None
    at: float | None = None
    between: tuple[float, float] | None = None
    time_column: str | None = None
    time_origin: float = 0.0
    error: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    na: Sequence[str | float] | None = None
    skip_missing: bool = False
    ignore_rows: Collection[int] = ()

    def fail(self, cause: str, row: int | None = None) -> NoReturn:
        raise InputError(f"{self.file}{'' if row is None else f', row {row}'}: {cause}")


@dataclass(frozen=True, eq=False)
class Measurements:
    source: Observed
    measure: str
    values: FloatArray
    rows: list[int]
    counts: FloatArray | None  # of a sample
    times: FloatArray | None  # of a series
    errors: FloatArray | None
    notes: tuple[str, ...]


def read_observed(source: Observed, system: System, series: Collection[str]) -> Measurements:
    """``series`` names what is known over time, and the system's histograms what is known as a distribution."""
    if not (0 < source.times < math.inf and math.isfinite(source.plus + source.time_origin)):
        source.fail("--times must be a number above 0, and --plus and --time-origin must be numbers")
    clocks = [source.time_column] if source.time_column else ["time", system.run.time_unit]
    named = [x for x in (source.column, source.measure, source.count, source.error) if x]
    likely = [*(named or [*system.histograms, *series]), *source.where, *clocks]
    try:
        titles = list_headers(source.file, likely=likely, sheet=source.sheet, encoding=source.encoding)
    except InputError as error:
        raise InputError(_reworded(str(error))) from None
    headers = {label(title): title for title in titles}
    clock = source.time_column or next((x for x in clocks if label(x) in headers), None)
    measure = _measure(source, headers, system.histograms, series, timed=clock is not None)
    wanted, notes = {"value": source.column or measure}, []
    if measure in system.histograms:
        _refuse(source, "a sample of fish", "time_column", "time_origin", "error")
        if count := _count_header(source, headers, wanted["value"]):
            wanted["count"] = count
        notes.append(f"Each row is taken as {f'the number of fish in {quoted(count)}' if count else 'one fish'}.")
        unfiltered = headers.keys() - set(map(label, source.where))
        pooled = [title for key, title in headers.items() if key in unfiltered and _LIKE_GROUPS.fullmatch(key)]
        notes += [f"Rows are pooled whatever their {quoted(title)}; --where chooses among them." for title in pooled]
    else:
        _refuse(source, "a time series", "count", "at", "between")
        if clock is None:
            source.fail(f"no column of times; name it with --time-column. The columns are {_list(titles)}")
        wanted |= {"time": clock} | ({"error": source.error} if source.error else {})
    return _read(source, measure, wanted, notes, sample=measure in system.histograms)


def _measure(
    source: Observed, headers: Mapping[str, str], traits: Collection[str], series: Collection[str], *, timed: bool
) -> str:
    known = list(dict.fromkeys([*traits, *series]))
    if source.measure is not None:
        if source.measure not in known:
            cause = f"{quoted(source.measure)} is not a trait with a histogram, a census column or a catch measure"
            source.fail(cause + (suggestion(source.measure, known) or f"; there are {listed(known, 40)}"))
        return source.measure
    titles = [label(source.column)] if source.column else headers
    found = [name for name in known if label(name) in titles and (name in traits or timed)]
    found = found or [name for name in known if label(name) in titles]
    if "length" in found and set(found) <= set(traits):
        return "length"
    if len(found) > 1:
        source.fail(f"the file has columns for {listed(found)}; choose one with --measure")
    if not found:
        problem = f"{quoted(source.column)} names nothing" if source.column else "no column names anything"
        source.fail(
            f"{problem} that the run recorded. Give the header with --column, and with --measure what it holds: one of "
            f"{listed(known, 40)}. The columns are {_list(headers.values())}"
        )
    return found[0]


def _list(titles: Collection[str]) -> str:
    return listed(map(quoted, titles), 40)


def _refuse(source: Observed, kind: str, *options: str) -> None:
    for option in options:
        if getattr(source, option) != getattr(Observed, option):
            source.fail(f"--{option.replace('_', '-')} does not apply to {kind}")


def _count_header(source: Observed, headers: Mapping[str, str], values: str) -> str | None:
    if source.count is not None:
        return None if source.count == "none" else source.count
    others = {key: title for key, title in headers.items() if key != label(values)}
    if "count" not in others and (doubtful := [title for key, title in others.items() if _LIKE_COUNTS.fullmatch(key)]):
        title = quoted(doubtful[0])
        source.fail(f"if {title} holds the fish per row, pass --count {title}; if each row is one fish, --count none")
    return others.get("count")


def _read(source: Observed, measure: str, wanted: Mapping[str, str], notes: list[str], *, sample: bool) -> Measurements:
    query = Query(
        tuple((name, Wanted(header)) for name, header in wanted.items()),
        Query.filters(source.where),
        source.sheet,
        source.encoding,
        source.decimal,
        None if source.na is None else tuple(source.na),
        source.skip_missing,
        frozenset(source.ignore_rows),
    )
    try:
        table = run_query(read_bytes(Path(source.file), MAX_TABLE_BYTES), str(source.file), query)
    except InputError as error:
        raise InputError(_reworded(str(error))) from None
    columns = table.values
    counts = columns.get("count", np.ones(len(table.rows))) if sample else None
    if counts is not None and (bad := (counts < 0) | (counts % 1 != 0) | (counts > 1e12)).any():
        source.fail(f"the count {counts[bad][0]:g} is not a whole number of fish", table.rows[bad][0])
    if "error" in columns and (bad := columns["error"] < 0).any():
        source.fail("a standard error cannot be negative", table.rows[bad][0])
    # Without rounding, 12 inches would fall just short of a bin edge at 304.8 mm.
    values = np.array([float(f"{x:.13g}") for x in (columns["value"] * source.times + source.plus).tolist()])
    if (bad := ~(np.abs(values) < 1e100)).any():
        source.fail("the value is too large to be a measurement", table.rows[bad][0])
    read = [_reworded(note.removeprefix(f"{source.file}: ")) for note in table.notes]
    return Measurements(
        source,
        measure,
        values,
        table.rows.tolist(),
        counts,
        None if sample else columns["time"] - source.time_origin,
        columns["error"] * source.times if "error" in columns else None,
        (*(f"{note[:1].upper()}{note[1:]}." for note in read), *notes),
    )


def _reworded(message: str) -> str:
    for pattern, option in _ADVICE.items():
        message = re.sub(pattern, option, message)
    return message
