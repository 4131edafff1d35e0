"""Give each name of a scenario its one meaning, and parse and check formulas where they stand."""

import graphlib
import keyword
import math
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

from ibm.errors import InputError, suggestion
from ibm.formula.draws import ANY, DRAWS, Range
from ibm.formula.evaluate import evaluate
from ibm.formula.parser import FUNCTIONS, Part, Scope, parse
from ibm.formula.syntax import FormulaError, names_in, read_syntax
from ibm.formula.tree import ABUNDANCE, AGE, TIME, ZERO, Expr, const, reads, shared, substitute, trait, walk

from .schema import Document
from .system import Curve, Formula
from .warnings.finding import Finding

MAX_FORMULA_TEXT = 200_000

_BUILT_IN = ("age", "time", "abundance", "pi", "other", "parent", "mate")
_OUTPUT_COLUMNS = {"parameters": ("replicate",), "traits": ("replicate", "id", "event", "outcome", "fish", "count")}
_KINDS = {"parameters": "parameter", "traits": "trait", "totals": "total", "environment": "environment value"}


@dataclass(frozen=True)
class Place:
    """What a formula may read where it stands, besides the parameters."""

    fish: str | None = None  # whose traits the bare names are
    prefixes: Mapping[str, str] = field(default_factory=dict)  # whose traits other.X, parent.X and mate.X are
    state: bool = True  # time, totals and the environment
    draws: bool = False
    sums: bool = False
    columns: tuple[str, ...] = ()  # names that stand for the columns of a table


CONSTANT = Place(state=False)
POPULATION = Place()
FISH = Place(fish="self")


class Names:
    def __init__(self, document: Document, file: str) -> None:
        self.document, self.file = document, file
        self.kinds: dict[str, str] = {}
        self.meanings: dict[str, Expr] = {"age": AGE, "time": TIME, "abundance": ABUNDANCE}
        self.values: dict[Expr, float] = {}  # of the parameters that are not random
        self.curves: dict[str, Curve] = {}
        self.levels = {name: tuple(entry.levels) for name, entry in document.traits.items() if entry.levels}
        self.notes: list[str] = []
        self.findings: list[Finding] = []
        self.written: list[Formula] = []
        self.size = 0  # characters and operations of the formulas read so far
        self.age_work = 0  # operations spent on inferring ages
        for section in (*_KINDS, "curves"):
            for name in getattr(document, section):
                self._declare(section, name)

    def fail(self, key: str, cause: str) -> NoReturn:
        raise InputError(f"{self.file}, {key}: {cause}")

    def note(self, key: str, remark: str) -> None:
        self.notes.append(f"{key}: {remark}")

    def warn(self, name: str, key: str, cause: str, remedy: str) -> None:
        self.findings.append(Finding(name, key, cause, remedy))

    def _count(self, key: str, size: int) -> None:
        self.size += size
        if self.size > MAX_FORMULA_TEXT:
            self.fail(key, f"written out, the scenario's formulas pass the limit of {MAX_FORMULA_TEXT:,} characters")

    def _declare(self, section: str, name: str) -> None:
        key = f"{section}.{name[:80]}"
        if not name.isidentifier() or unicodedata.normalize("NFKC", name) != name or len(name) > 80:
            self.fail(key, "a name is up to 80 plain letters, digits and underscores, and does not start with a digit")
        taken = (*_BUILT_IN, *_OUTPUT_COLUMNS.get(section, ()), *(FUNCTIONS if section == "curves" else ()))
        if name in taken or (keyword.iskeyword(name) and section != "totals"):
            self.fail(key, f"the name '{name}' is reserved; choose another")
        if name in self.kinds:
            self.fail(key, f"'{name}' is already defined under [{self.kinds[name]}]; one name has one meaning")
        self.kinds[name] = section
        self.meanings[name] = {"parameters": Expr("parameter", value=name), "traits": trait(name)}.get(
            section, shared(name)
        )

    def in_order(self, needs: Mapping[str, Iterable[str]], keys: Mapping[str, str]) -> list[str]:
        """The names, each after those that it needs, and otherwise as given."""
        rank = {name: position for position, name in enumerate(needs)}
        sorter = graphlib.TopologicalSorter({x: sorted(rank.keys() & needs[x], key=rank.__getitem__) for x in needs})
        try:
            sorter.prepare()
        except graphlib.CycleError as error:
            circle = error.args[1][::-1]
            hint = (
                f"; a parent's value is parent.{circle[0]}"
                if len(circle) == 2 and ".traits." in keys[circle[0]]
                else ""
            )
            self.fail(keys[circle[0]], f"circular definition: {' -> '.join(circle)}{hint}")
        order: list[str] = []
        ready: list[str] = []
        while sorter.is_active():
            ready = sorted([*ready, *sorter.get_ready()], key=rank.__getitem__)
            order.append(ready.pop(0))
            sorter.done(order[-1])
        return order

    def mentioned(self, key: str, source: Any) -> set[str]:
        try:
            return names_in(read_syntax(source)) if isinstance(source, str) else set()
        except FormulaError as error:
            self.fail(key, error.describe(source))

    def formula(
        self, key: str, source: Any, place: Place, allowed: Range = ANY, levels: tuple[str, ...] | None = None
    ) -> Formula:
        """Parse a number or formula. Whatever is constant in it must be finite, and within its range."""
        text = source if isinstance(source, str) else repr(source)
        if not isinstance(source, str) and levels is None:
            self._check_range(key, source, allowed)
            self.written.append(Formula(key, text, const(source)))
            return self.written[-1]
        parts: list[Part] = []
        try:
            tree = parse(text, self._scope(key, place, parts), levels=levels)
        except FormulaError as error:
            self.fail(key, error.describe(text))
        self._count(key, max(len(text), sum(1 for _ in walk(tree))))
        formula = Formula(key, text, tree, tuple(parts))
        self.written.append(formula)
        self._check_constants(formula, allowed)
        return formula

    def number(self, key: str, source: Any, allowed: Range = ANY) -> float:
        """A value that must be the same for all replicates."""
        if not isinstance(source, str):
            self._check_range(key, source, allowed)
            return float(source)
        value = self.fixed_value(self.formula(key, source, CONSTANT, allowed).tree)
        if value is None:
            self.fail(key, "this value is the same for all replicates, so it cannot read a random parameter")
        return value

    def whole_number(self, key: str, source: Any, least: int, most: int) -> int:
        value = source if isinstance(source, int) else self.number(key, source)
        if value != int(value) or not least <= value <= most:
            self.fail(key, f"must be a whole number from {least:,} to {most:,}, not {value:g}")
        return int(value)

    def fixed_value(self, tree: Expr) -> float | None:
        try:
            return float(evaluate(tree, self.values, self.curves))
        except KeyError:
            return None

    def _check_range(self, key: str, value: float, allowed: Range, role: str = "") -> None:
        if not allowed.holds(value):
            self.fail(key, f"{role}must be {allowed.wording}, not {value:g}")

    def _check_constants(self, formula: Formula, allowed: Range) -> None:
        varying: set[Expr] = set()
        for node in walk(formula.tree):
            is_input = node.op in ("draw", "sum") or not (node.args or node.op == "const" or node in self.values)
            if is_input or varying.intersection(node.args):
                varying.add(node)
        fixed: dict[Expr, Any] = {}  # found once, since many branches may share them
        for node in walk(formula.tree):
            if node not in varying:
                known = self.values if node in self.values else {arg: fixed[arg] for arg in node.args}
                fixed[node] = evaluate(node, known, self.curves)
        pending, seen = [(formula.tree, allowed, "")], set()
        while pending:
            node, wanted, role = item = pending.pop()
            if item in seen:
                continue
            seen.add(item)
            if node not in varying:
                value = float(fixed[node])
                if not math.isfinite(value):
                    self.fail(
                        formula.key, f"a constant overflows, divides by zero or is not a number in: {formula.text}"
                    )
                self._check_range(formula.key, value, wanted, role)
            elif node.op == "draw":
                law = node.value[0]
                pending += [
                    (x, r, f"'{k}' of {law}() ") for x, (k, r) in zip(node.args, DRAWS[law].items(), strict=True)
                ]
                if law == "uniform" and (self.fixed_value(node.args[1] - node.args[0]) or 0) < 0:
                    self.fail(formula.key, "'low' of uniform() must not be above 'high'")
            elif node.op == "where" and node.args[0] not in varying:
                pending.append((node.args[1 if fixed[node.args[0]] else 2], wanted, role))
            else:
                pending += [(arg, ANY, "") for arg in node.args]

    def _scope(self, key: str, place: Place, parts: list[Part]) -> Scope:
        return Scope(
            lookup=lambda prefix, name: self._lookup(place, prefix, name),
            levels=self.levels,
            curves=self.curves,
            fixed=self.fixed_value,
            draws=key if place.draws else None,
            each_fish=self._scope(key, replace(place, fish="self", sums=False), parts) if place.sums else None,
            parts=parts,
        )

    def _lookup(self, place: Place, prefix: str | None, name: str) -> Expr:
        kind = "traits" if name == "age" else self.kinds.get(name)
        if prefix is not None:
            if prefix not in place.prefixes:
                only = {"other": "a pair event", "parent": "a birth", "mate": "a birth that has a mate"}[prefix]
                raise FormulaError(f"there is no '{prefix}' here; it belongs to {only}")
            if kind != "traits":
                raise FormulaError(f"'{name}' is not a trait{suggestion(name, ['age', *self.document.traits])}")
            return _of_fish(self.meanings[name], place.prefixes[prefix])
        if name in place.columns:
            return Expr("column", value=name)
        if name not in self.meanings:
            raise FormulaError(f"unknown name '{name}'{suggestion(name, [*self.meanings, 'pi'])}")
        if kind == "curves":
            raise FormulaError(f"'{name}' is a curve; call it, as in {name}(age)")
        if kind == "traits":
            if place.fish is None:
                hint = "; put it inside sum(), count() or mean()" if place.sums else ""
                raise FormulaError(f"'{name}' belongs to one fish, and there is none here{hint}")
            return _of_fish(self.meanings[name], place.fish)
        if kind != "parameters" and not place.state:
            raise FormulaError(f"'{name}' changes during a run, so it cannot be read here")
        return self.meanings[name]

    def optional(self, key: str, source: Any, place: Place) -> Formula | None:
        """A drift or a noise, where a literal zero means none."""
        formula = None if source is None else self.formula(key, source, place)
        return None if formula is None or formula.tree is ZERO else formula

    def only_keys(self, key: str, entry: Any, allowed: Iterable[str], reason: str) -> None:
        for name, description in type(entry).model_fields.items():
            if name in entry.model_fields_set and name not in allowed:
                self.fail(f"{key}.{description.alias or name}", f"this key does not go with {reason}")


def _of_fish(tree: Expr, whose: str) -> Expr:
    if whose == "self" or not reads(tree, "trait"):
        return tree
    return substitute(tree, lambda node: trait(node.value[1], whose) if node.op == "trait" else None)
