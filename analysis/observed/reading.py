"""Read a file of measurements, and find what in the scenario it measures."""

from __future__ import annotations

import datetime
import math
import os
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from ibm.errors import InputError, suggestion
from ibm.spec.arguments import as_list
from ibm.spec.columns import impossible_sizes, other_unit
from ibm.spec.files import MAX_TABLE_BYTES, read_bytes
from ibm.spec.system import FloatArray, System
from ibm.spec.tables import Query, Wanted, list_headers, run_query
from ibm.spec.tables.grid import is_numeric, label, listed, quoted
from ibm.spec.units import DAYS_IN, converted, is_size, time_unit

_LIKE_COUNTS = re.compile(
    r"n|no\.?|num(ber)?|total|qty|quantity|catch|(n|num|number)[ _.]?(of )?(fish|caught)|.*(count(?![ry])|freq).*"
)
_LIKE_GROUPS = re.compile(r"spec.*|spp?\.?|taxon|year")
# The reader words its advice for scenario files.
_ADVICE: dict[str, Any] = {
    r"ignore_rows = \[([\d, ]+)\]": lambda found: " ".join(f"--ignore-row {x}" for x in found[1].split(", ")),
    r"'ignore_rows'": "--ignore-row",
    r'missing = "skip"': "--skip-missing",
    r"set na = \[([^]]+)\]": r"pass --na=\1",
    r"na = \[\]": "--na=NA",
    r"\bdecimal = ": "--decimal ",
    r'\bdate_order = "(\w+)"': r"--date-order \1",
    r'set fill_down = \[(".*")\]': r"pass --fill-down \1",
    r"(?<=add it to )'where'": "--where",
    r"set header = false": "pass --no-header",
    r"""add count = (".*") to 'columns'""": r"pass --count \1, or --count none if it is",
    r"list (it|the cell) in 'na'": r"pass \1 to --na",
    r'(?<=convert them with times = )"1/(.*?)"': lambda found: f"{1 / float(found[1]):.15g}",
    r"(convert them with) times = ": r"\1 --times ",
    r"count time from a date with 'since'": "name it with --time-column",
    r"(?<=set )'encoding'|(?<=with )'sheet'|'sheet'(?= is given)": lambda found: f"--{found[0][1:-1]}",
}


@dataclass(frozen=True)
class Observed:
    """A file of measurements, as text, a workbook or Parquet, and how to read it.

    measure      a trait with a histogram, for a sample of fish; or a census column or catch measure, for a series.
                 By default it is the one that a header names
    column       the header of the values, if it is not the measure's name
    where        keep the rows with these values
    times, plus  a value is cell * times + plus
    count        the header of the fish per row; by default ``count`` if there is one; "none" for one fish a row.
                 Several headers, as of a wide table, are pooled
    class_width  each value is the lower edge of a class this wide, in the file's unit; 0 if the values are exact
    at           the census at which a sample was taken, as a time or a date; by default the last
    between      compare only fish from the first size to under the second: those that the survey catches well
    time_column, time_origin   the header of a series' times, and the number or date that stands for time 0
    time_marks   whether the time of a catch measure is the "end" of its period, as by default, or its "start"
    error        the header of the standard errors of a series' values
    """

    file: str | os.PathLike[str]
    _: KW_ONLY
    measure: str | None = None
    column: str | None = None
    where: Mapping[str, str | float | Sequence[str | float]] = field(default_factory=dict)
    times: float = 1.0
    plus: float = 0.0
    count: str | Sequence[str] | None = None
    class_width: float | None = None
    at: float | datetime.date | str | None = None
    between: tuple[float, float] | None = None
    time_column: str | None = None
    time_origin: float | datetime.date | str = 0.0
    time_marks: str | None = None
    error: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    header: bool = True
    fill_down: Sequence[str] = ()
    na: Sequence[str | float] | None = None
    skip_missing: bool = False
    ignore_rows: Collection[int] = ()

    def fail(self, cause: str, row: int | None = None) -> NoReturn:
        raise InputError(f"{self.file}{'' if row is None else f', row {row}'}: {cause}")


@dataclass(frozen=True, eq=False)
class Measurements:
    source: Observed
    measure: str
    values: FloatArray  # for a class, its lower edge
    upper: FloatArray | None  # of a sample, if the file names its classes
    rows: list[int]
    counts: FloatArray | None  # of a sample
    times: FloatArray | None  # of a series
    dated: bool  # the times were dates
    errors: FloatArray | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def read_observed(source: Observed, system: System, series: Collection[str]) -> Measurements:
    """``series`` names what is known over time, and the system's histograms what is known as a distribution."""
    if not (0 < source.times < math.inf and math.isfinite(source.plus)):
        source.fail("--times must be a number above 0, and --plus must be a number")
    if not 0 <= (source.class_width or 0) < math.inf:
        source.fail("--class-width must be a number, 0 or more")
    if source.time_marks not in (None, "start", "end"):
        source.fail("--time-marks is start or end")
    clocks = [str(source.time_column)] if source.time_column else ["time", system.run.time_unit]
    counts = [str(x) for x in as_list(source.count) if x is not None]
    named = [str(x) for x in (source.column, source.measure, *counts, source.error) if x]
    likely = [*(named or [*system.histograms, *series]), *source.where, *clocks]
    likely += [header for count in counts for header in count.split(",")]
    try:
        dated = list_headers(
            source.file, likely=likely if source.header else None, sheet=source.sheet, encoding=source.encoding
        )
    except InputError as error:
        raise InputError(_reworded(str(error))) from None
    headers = {label(title): title for title in dated}
    if len(headers) == 1 and is_numeric(*headers) and source.header and not source.column:
        headers = {label(x): x for x in [source.measure or "length"]}  # a bare list of measurements
    clock = next((x for x in clocks if label(x) in headers or source.time_column), None)
    dates = [title for title in dated if dated[title]]
    measure = _measure(source, headers, system.histograms, series, timed=clock is not None)
    clock = clock or (dates[0] if len(dates) == 1 else None)
    sample = measure in system.histograms
    wanted, notes = {"value": Wanted(str(source.column or measure), classes=sample)}, []
    if sample:
        unused = ["time_origin"] * (not isinstance(_moment(source, "at"), datetime.date))
        _refuse(source, "a sample of fish", "time_column", *unused, "time_marks", "error")
        if counts := _count_headers(source, counts, headers, wanted["value"].header):
            wanted["count"] = Wanted(counts[0], also=tuple(counts[1:]), counts=True, thousands=",.")
        notes.append(f"Each row is taken as {f'the number of fish in {_list(counts)}' if counts else 'one fish'}.")
        unfiltered = headers.keys() - set(map(label, source.where))
        pooled = [title for key, title in headers.items() if key in unfiltered and _LIKE_GROUPS.fullmatch(key)]
        notes += [f"Rows are pooled whatever their {quoted(title)}; --where chooses among them." for title in pooled]
    else:
        _refuse(source, "a time series", "count", "class_width", "at", "between")
        if clock is None:
            source.fail(f"no column of times; name it with --time-column. The columns are {_list(dated)}")
        in_dates = label(clock) in map(label, dates) or isinstance(_moment(source, "time_origin"), datetime.date)
        wanted["time"] = Wanted(clock, since=_first_day(source) if in_dates else None)
        wanted |= {"error": Wanted(str(source.error))} if source.error else {}
    return _read(source, system, measure, wanted, notes)


def sample_time(source: Observed, system: System) -> tuple[float | None, bool]:
    """The time of a sample, and whether it was given as a date."""
    at = _moment(source, "at")
    if isinstance(at, datetime.date):
        return (at - _first_day(source)).days / days_in_unit(source, system), True
    return at, False


def days_in_unit(source: Observed, system: System) -> float:
    if (unit := time_unit(system.run.time_unit)) not in DAYS_IN:
        source.fail(f"dates need a run.time_unit of {', '.join(DAYS_IN)}, not '{system.run.time_unit}'")
    return DAYS_IN[unit]


def _moment(source: Observed, option: str) -> float | datetime.date | None:
    value = getattr(source, option)
    if value is None or isinstance(value, datetime.date):
        return value.date() if isinstance(value, datetime.datetime) else value
    with suppress(ValueError, TypeError):
        if math.isfinite(number := float(value)):
            return number
    with suppress(ValueError, TypeError):
        return datetime.date.fromisoformat(value)
    source.fail(f"--{option.replace('_', '-')} must be a number, or a date such as 2021-05-14")


def _first_day(source: Observed) -> datetime.date:
    origin = _moment(source, "time_origin")
    if isinstance(origin, datetime.date):
        return origin
    if not origin or origin % 1 or not 1000 <= origin < 3000:
        source.fail("dates need the day on which the run starts; give it as in --time-origin 2010-01-01")
    return datetime.date(int(origin), 1, 1)


def _measure(
    source: Observed, headers: Mapping[str, str], traits: Collection[str], series: Collection[str], *, timed: bool
) -> str:
    known = list(dict.fromkeys([*traits, *series]))
    if source.measure is not None:
        if source.measure not in known:
            cause = f"{quoted(source.measure)} is not a trait with a histogram, a census column or a catch measure"
            source.fail(cause + (suggestion(source.measure, known) or f"; there are {listed(known, 40)}"))
        return source.measure
    titles = [label(str(source.column))] if source.column else headers
    found = [name for name in known if label(name) in titles and (name in traits or timed)]
    found = found or [name for name in known if label(name) in titles]
    if "length" in found and set(found) <= set(traits):
        return "length"
    if len(found) > 1:
        source.fail(f"the file has columns for {listed(found)}; choose one with --measure")
    if not found:
        problem = f"{quoted(str(source.column))} names nothing" if source.column else "no column names anything"
        source.fail(
            f"{problem} that the run recorded. Give the header with --column, and with --measure what it holds: one of "
            f"{listed(known, 40)}. The columns are {_list(headers.values())}"
            + ("; if the file has no header, pass --no-header" if any(map(is_numeric, headers)) else "")
        )
    return found[0]


def _list(titles: Collection[str]) -> str:
    return listed(map(quoted, titles), 40)


def _refuse(source: Observed, kind: str, *options: str) -> None:
    for option in options:
        if getattr(source, option) != getattr(Observed, option):
            source.fail(f"--{option.replace('_', '-')} does not apply to {kind}")


def _count_headers(source: Observed, given: list[str], headers: Mapping[str, str], values: str) -> list[str]:
    if len(given) == 1 and label(given[0]) not in headers:
        given = given[0].split(",")
    if given:
        return [] if given == ["none"] else given
    others = {key: title for key, title in headers.items() if key != label(values)}
    if "count" not in others and (doubtful := [title for key, title in others.items() if _LIKE_COUNTS.fullmatch(key)]):
        title = quoted(doubtful[0])
        source.fail(f"if {title} holds the fish per row, pass --count {title}; if each row is one fish, --count none")
    return [others["count"]] if "count" in others else []


def _read(
    source: Observed, system: System, measure: str, wanted: Mapping[str, Wanted], notes: list[str]
) -> Measurements:
    sample = measure in system.histograms
    query = Query(
        tuple(wanted.items()),
        Query.filters(source.where),
        source.sheet,
        source.encoding,
        source.decimal,
        None if source.na is None else tuple(source.na),
        source.skip_missing,
        frozenset(source.ignore_rows),
        source.header,
        source.date_order,
        tuple(map(str, as_list(source.fill_down))),
        one_fish_a_row=sample and "count" not in wanted and source.count is None,
    )
    try:
        table = run_query(read_bytes(Path(source.file), MAX_TABLE_BYTES), str(source.file), query)
    except InputError as error:
        raise InputError(_reworded(str(error))) from None
    for doubt in (x for x in table.doubts if x.certain):
        raise InputError(_reworded(f"{doubt.cause}; {doubt.remedy}"))
    columns = table.values
    counts = columns.get("count", np.ones(len(table.rows))) if sample else None
    if counts is not None and (bad := (counts < 0) | (counts % 1 != 0) | (counts > 1e12)).any():
        source.fail(f"the count {counts[bad][0]:g} is not a whole number of fish", table.rows[bad][0])
    if "error" in columns and (bad := columns["error"] < 0).any():
        source.fail("a standard error cannot be negative", table.rows[bad][0])
    values = converted(columns["value"], source.times, source.plus)
    upper = converted(table.upper["value"], source.times, source.plus) if table.upper else None
    if (bad := ~(np.abs(values) < 1e100) & (columns["value"] != -np.inf)).any():
        source.fail("the value is too large to be a measurement", table.rows[bad][0])
    doubts = [(doubt.cause.removeprefix(str(source.file)).lstrip(",: "), doubt.remedy) for doubt in table.doubts]
    if counts is not None and is_size(measure):
        sizes = np.where((values == 0) & (counts > 1), 1, values if upper is None else upper)  # a class may start at 0
        doubts += impossible_sizes(measure, sizes[counts > 0], table.rows[counts > 0])
    if source.times == 1:
        doubts += other_unit(wanted["value"].header, values, system.units.get(measure, "") * sample, clock=False)
    times, dated = None, not sample and wanted["time"].since is not None
    if dated:
        times = columns["time"] / days_in_unit(source, system)
    elif not sample:
        times = converted(columns["time"], 1, -_moment(source, "time_origin"))  # type: ignore[operator]
        for cause, _ in other_unit(wanted["time"].header, columns["time"], system.run.time_unit, clock=True):
            doubts.append((cause, "if they are years, give --time-origin as a date; if not, convert them in the file"))
    read = [_reworded(note.removeprefix(f"{source.file}: ")) for note in table.notes]
    return Measurements(
        source,
        measure,
        values,
        upper,
        table.rows.tolist(),
        counts,
        times,
        dated,
        columns["error"] * source.times if "error" in columns else None,
        (*(f"{note[:1].upper()}{note[1:]}." for note in read), *notes),
        tuple(_reworded(f"{cause}; {remedy}") for cause, remedy in doubts),
    )


def _reworded(message: str) -> str:
    for pattern, option in _ADVICE.items():
        message = re.sub(pattern, option, message)
    return message
