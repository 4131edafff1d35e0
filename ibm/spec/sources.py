"""The tables that a scenario names: founders and stocked fish, time series and lookup curves."""

from collections.abc import Callable, Collection, Mapping
from typing import NoReturn

import numpy as np

from ibm.errors import InputError, suggestion
from ibm.formula.draws import POSITIVE
from ibm.formula.tree import traits_read

from . import schema
from .columns import closed, fish_table, impossible_sizes, other_unit
from .names import Names
from .system import Curve, FishTable, FloatArray, Origin, System
from .tables import Columns, Query, Wanted, run_query
from .tables.grid import label, quoted
from .times import MAX_FISH
from .units import DAYS_IN, converted, is_size, time_unit

MAX_TABLE_VALUES = 20_000_000

_MOST_POSITIONS = 100  # a larger number is a header, such as a year


class Sources:
    def __init__(self, names: Names, read_file: Callable[[str, str], bytes]) -> None:
        self.names, self.read_file = names, read_file  # read_file(key, file as written)
        self.ageless: list[tuple[Origin, str]] = []  # fish of unknown age, and why it cannot be inferred
        self.size = 0

    def fish(self, key: str, entry: schema.Founders) -> FishTable | None:
        if entry.file is None:
            self.without_file(key, entry)
            return None
        self._check_mapped(key, entry)
        values, upper, read = self._read(key, entry, entry.columns, classes=entry.columns.keys() - {"count"})
        counts = values.pop("count", np.ones(len(read.rows)))
        resampled, whole = entry.count is not None, abs(counts - np.rint(counts)) <= 1e-6
        problems = {"count": (counts < 0) | ~(whole | resampled), "age": values.get("age", counts * 0) < 0}
        for name, wrong in problems.items():
            if wrong.any():
                value = values.get(name, counts)[wrong][0]
                rule = "a count is a whole number, 0 or more" if name == "count" else "an age is 0 or more"
                hint = "; if these are weights, give the block a 'count' of fish to draw" if value > 0 else ""
                self._fail_at(key, entry, read.rows[wrong][0], entry.columns[name], f"{rule}, not {value:g}{hint}")
        if not resampled or (whole.all() and counts.max() > 0.5):
            counts = np.rint(counts)
        if not 0 < counts.sum() <= MAX_FISH:
            self.names.fail(key, f"{entry.file}: the counts add up to {counts.sum():g}, not 1 to {MAX_FISH:,} fish")
        traits = self.names.document.traits
        units = {x: y.unit for x, y in traits.items() if (y.drift if isinstance(y.birth, str) else (y.birth or 0) > 0)}
        for name in (x for x in values if is_size(x, "" if x not in units or traits[x].noise else units[x])):
            sizes = upper.get(name, values[name])[counts > 0]
            for cause, remedy in impossible_sizes(name, sizes, read.rows[counts > 0]):
                self.names.warn("impossible-size", f"{key}.columns.{name}", f"{entry.file}, {cause}", remedy)
        if upper:
            self.names.note(key, f"{entry.file}: the fish of each class are spread evenly over it")
        return fish_table(values, upper, counts, resampled=resampled)

    def _check_mapped(self, key: str, entry: schema.Founders) -> None:
        """A column that sets nothing itself must be read by a formula of the block, or it is a slip."""
        names, traits = self.names, self.names.document.traits
        if not entry.columns:
            names.fail(f"{key}.columns", 'say what the file gives, as in columns = { length = "length" }')
        sources = {"age": entry.age} | {f"traits.{name}": source for name, source in entry.traits.items()}
        read = set[str]().union(*(names.mentioned(f"{key}.{x}", source) for x, source in sources.items()))
        for name in entry.columns:
            where = f"{key}.columns.{name[:80]}"
            if name in ("age", "count") or (name in traits and traits[name].formula is None):
                continue
            if name not in traits and (name in names.meanings or name == "pi"):
                names.fail(where, f"'{name}' already has a meaning, and is not a trait")
            if name not in read:
                kind = "is derived by its formula, so a column cannot set it" if name in traits else "is not a trait"
                hint = "" if name in traits else suggestion(name, ["age", "count", *traits])
                names.fail(where, f"'{name[:80]}' {kind}, and no formula of this block reads it{hint}")

    def series(self, key: str, name: str, entry: schema.Environment) -> Curve:
        return self._lookup(key, entry, "time", name)

    def curve(self, key: str, entry: schema.Curve) -> Curve:
        names = self.names
        if entry.file is not None:
            names.only_keys(key, entry, schema.Lookup.model_fields, "a file; name its columns in 'columns'")
            return self._lookup(key, entry, "x", "y")
        self.without_file(key, entry)
        if not entry.x or not entry.y or len(entry.x) != len(entry.y):
            names.fail(key, "a curve needs a file, or lists x and y of one length")
        x, y = (np.array([names.number(f"{key}.{axis}", v) for v in getattr(entry, axis)]) for axis in "xy")
        if np.any(x[1:] <= x[:-1]):
            names.fail(f"{key}.x", "the values must increase")
        return Curve(x, y, entry.interpolate == "step")

    def _lookup(self, key: str, entry: schema.Lookup, x: str, y: str) -> Curve:
        for name in entry.columns:
            if name not in (x, y):
                self.names.fail(f"{key}.columns.{name[:80]}", f"unknown key; the keys here are {x} and {y}")
        defaults = {x: 1, y: 2} if entry.header is False else {x: x, y: y}
        columns = {name: schema.Column.model_validate({"from": z}) for name, z in defaults.items()} | entry.columns
        values, upper, read = self._read(key, entry, columns, classes={x} - {"time"})
        if x in upper and entry.interpolate != "step":
            values[x] = (values[x] + upper[x]) / 2
        order = np.argsort(values[x], kind="stable")
        points, rows = values[x][order], read.rows[order]
        for i in np.flatnonzero(points[1:] == points[:-1])[:1]:
            cause = f"the same {x} as in row {rows[i]}; keep one row for each, or choose rows with 'where'"
            self._fail_at(key, entry, rows[i + 1], columns[x], cause)
        return Curve(points, values[y][order], entry.interpolate == "step")

    def _read(
        self, key: str, entry: schema.TableKeys, columns: Mapping[str, schema.Column], classes: Collection[str]
    ) -> tuple[dict[str, FloatArray], dict[str, FloatArray], Columns]:
        """The values, and for those of the ``classes`` that the file gives as classes, their upper edges."""
        assert entry.file is not None
        codes = {name: self._codes(f"{key}.columns.{name}", name, column) for name, column in columns.items()}
        wanted = {}
        for name, column in columns.items():
            if column.width is not None and (name not in classes or column.since):
                self.names.fail(f"{key}.columns.{name}.width", "this column cannot hold classes")
            if column.through is not None and len(column.source) > 1:
                self.names.fail(f"{key}.columns.{name}.through", "this key does not go with a list of headers")
            (first, *also), last = map(str, column.source), None if column.through is None else str(column.through)
            counts, weights = name == "count", getattr(entry, "count", None) is not None  # a weight may be 1.125
            thousands = ("," if weights else ",.") * (counts and column.times == 1)
            wanted[name] = Wanted(
                first, tuple(codes[name]), column.since, tuple(also), last, counts, thousands, name in classes
            )
        numbered = all(type(x) is int and x < _MOST_POSITIONS for column in columns.values() for x in column.source)
        if numbered and entry.header is None:
            self.names.note(key, f"{entry.file}: the columns are given by number, so the first row is taken as data")
        query = Query(
            tuple(wanted.items()),
            Query.filters(entry.where),
            sheet=entry.sheet,
            encoding=entry.encoding,
            decimal=entry.decimal,
            na=None if entry.na is None else tuple(entry.na),
            skip_missing=entry.missing == "skip",
            ignore_rows=frozenset(entry.ignore_rows),
            header=not numbered if entry.header is None else entry.header,
            date_order=entry.date_order,
            fill_down=tuple(map(str, entry.fill_down)),
            one_fish_a_row=isinstance(entry, schema.Founders) and "count" not in columns,
        )
        content = self.read_file(key, entry.file)
        try:
            read = run_query(content, entry.file, query)
        except InputError as error:
            self.names.fail(key, str(error))
        self.size += len(read.rows) * len(columns)
        if self.size > MAX_TABLE_VALUES:
            self.names.fail(key, f"the scenario's tables give more than the limit of {MAX_TABLE_VALUES:,} values")
        for note in read.notes:
            self.names.note(key, note)
        self.names.findings += [doubt._replace(key=key) for doubt in read.doubts]
        values, upper = {}, {}
        for name, column in columns.items():
            raw, where = read.values[name], f"{key}.columns.{name}"
            if codes[name]:
                raw = np.array(list(codes[name].values()))[raw.astype(int)]
            elif not column.model_fields_set & {"times", "since"}:
                self._check_unit(where, entry, name, wanted[name].header, raw)
            scale = self.names.number(f"{where}.times", column.times) / self._days(where, column)
            plus = self.names.number(f"{where}.plus", column.plus)
            if name in read.upper or column.width is not None:
                high = read.upper.get(name, raw)
                width = 0 if column.width is None else self.names.number(f"{where}.width", column.width, POSITIVE)
                raw, high = closed(raw, np.where(high > raw, high, raw + width))
                upper[name] = converted(high, scale, plus)
            values[name] = converted(raw, scale, plus)
            for row in read.rows[~(np.abs([values[name], upper.get(name, values[name])]) < 1e300).all(axis=0)][:1]:
                self._fail_at(key, entry, row, column, "the value is too large")
        return values, upper, read

    def _check_unit(self, key: str, entry: schema.TableKeys, name: str, header: str, cells: FloatArray) -> None:
        document = self.names.document
        unit = document.traits[name].unit if name in document.traits else ""
        unit = document.run.time_unit if name in ("time", "age") else unit
        for cause, remedy in other_unit(header, cells, unit, clock=name == "time"):
            self.names.warn("column-unit", key, f"{entry.file}: {cause}", remedy)

    def _codes(self, key: str, name: str, column: schema.Column) -> dict[str, float]:
        """The value of each label that may stand in a column; empty for a column of numbers."""
        names, levels = self.names, self.names.levels.get(name, ())
        if levels or column.labels:
            names.only_keys(key, column, ("source", "through", "labels"), "a column of labels")
        given = {}
        for text, meaning in column.labels.items():
            if levels and meaning not in levels:
                names.fail(f"{key}.labels.{text[:80]}", f"expected one of the levels {', '.join(map(repr, levels))}")
            given[text] = levels.index(meaning) if levels else names.number(f"{key}.labels.{text[:80]}", meaning)
        translated = set(map(label, given))
        return {level: float(i) for i, level in enumerate(levels) if label(level) not in translated} | given

    def _days(self, key: str, column: schema.Column) -> float:
        """For a column of dates, the days in a unit of time."""
        unit = self.names.document.run.time_unit
        days = 1.0 if column.since is None else DAYS_IN.get(time_unit(unit))
        if days is None:
            self.names.fail(f"{key}.since", f"dates need a run.time_unit of {', '.join(DAYS_IN)}, not '{unit}'")
        return days

    def _fail_at(self, key: str, entry: schema.TableKeys, row: int, column: schema.Column, cause: str) -> NoReturn:
        single = len(column.source) == 1 and column.through is None
        place = f", column {quoted(str(column.source[0]))}" * single
        self.names.fail(key, f"{entry.file}, row {row}{place}: {cause}")

    def without_file(self, key: str, entry: schema.TableKeys) -> None:
        others = set(type(entry).model_fields) - set(schema.TableKeys.model_fields)
        self.names.only_keys(key, entry, others, "an entry without a file")

    def complete(self, system: System) -> System:
        """What can be settled only once the whole scenario is known."""
        for origin, reason in self.ageless:
            self._check_age_unused(system, origin, reason)
        for name in system.forcing:
            if (curve := system.curves.get(f"environment.{name}")) is not None:
                self._check_span(f"environment.{name}", curve, system.run.duration)
        return system

    def _check_age_unused(self, system: System, origin: Origin, reason: str) -> None:
        given = {x.target.value[1] for x in origin.at_birth if x.value.key.startswith(f"{origin.key}.")}
        # What a new fish reads of itself is not the age of these fish, unless it is one of them.
        starts = {x.value.key for other in system.origins if other is not origin for x in other.assignments}
        starts |= {process.start.key for process in system.traits.values()}
        needs = [
            f"{formula.key} reads it"
            for formula in system.formulas()
            for whose in ("parent", "other", *(() if formula.key in starts else ("self",)))
            if "age" in traits_read(formula.tree, whose)
        ]
        needs += ["histograms.age counts it"] if "age" in system.histograms else []
        needs += [
            f"'{x}' must be carried to it" for x, trait in system.traits.items() if trait.moves and x not in given
        ]
        if needs:
            self.names.fail(
                f"{origin.key}.age",
                f"the age of these fish is needed ({needs[0]}), and cannot be inferred, as {reason}. Give it in "
                "'columns', or as a formula that may read the columns, "
                'such as age = "-log(max(1 - length / 600, 0.05)) / 0.2"',
            )
        self.names.note(origin.key, f"ages cannot be inferred, as {reason}; nothing reads them, so they start at 0")

    def _check_span(self, key: str, curve: Curve, duration: float) -> None:
        first, last = curve.x[0], curve.x[-1]
        span = f"the series covers the times {first:g} to {last:g}, and the run 0 to {duration:g}"
        if first >= duration or last < 0:
            shift = f'columns = {{ time = {{ from = "...", plus = {-first:g} }} }}'
            self.names.fail(key, f"{span}; shift it, as in {shift}")
        if first > 0 or last < duration:
            self.names.note(key, f"{span}; beyond its ends it keeps the end values")
        # A few points are a plan that is meant to hold on; many are a record that has run out.
        covered = (min(last, duration) - max(first, 0)) / duration
        if covered <= 0.5 and (len(curve.x) >= 12 or (len(curve.x) > 2 and first > duration / 2 and not curve.step)):
            cause = f"{span}, so for most of the run it keeps an end value"
            self.names.warn("short-series", key, cause, "check the unit and the origin of its times, or extend it")
