"""Turn a formula into a tree, admitting only the constructs on the whitelist."""

from __future__ import annotations

import ast
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import cache, reduce
from typing import NamedTuple

from ibm.errors import suggestion

from .draws import DRAWS
from .laws import LAWS, RANGES
from .syntax import FormulaError, read_syntax
from .tree import ABUNDANCE, Expr, apply, const, truth, walk

MAX_NODES = 2000

_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div", ast.Pow: "pow", ast.Mod: "mod"}
_COMPARISONS = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "lt", ast.GtE: "le", ast.Eq: "eq", ast.NotEq: "ne"}
_UNARY_FUNCTIONS = ("exp", "log", "log10", "sqrt", "abs", "floor", "sin", "cos", "erf")
_AGGREGATES = ("sum", "count", "mean")
FUNCTIONS = (*_UNARY_FUNCTIONS, "min", "max", "where", *_AGGREGATES, *DRAWS, *LAWS)
_ADVICE = {
    ast.BitXor: "write a power as **",
    ast.BitAnd: "write 'and'",
    ast.BitOr: "write 'or'",
    ast.FloorDiv: "write floor(a / b)",
    ast.IfExp: "write where(condition, a, b)",
    ast.Tuple: "write decimals with a point",
}
_ELSEWHERE = {  # what R, spreadsheets and Python call our functions
    **dict.fromkeys(("ifelse", "if_else", "iif", "iff", "if"), "where(condition, a, b)"),
    **dict.fromkeys(("pow", "power"), "a**b"),
    **dict.fromkeys(("ceil", "ceiling"), "-floor(-x)"),
    **dict.fromkeys(("pmin", "minimum"), "min(a, b)"),
    **dict.fromkeys(("pmax", "maximum"), "max(a, b)"),
    "ln": "log(x), which is the natural logarithm",
    "log2": "log(x) / log(2)",
    "round": "floor(x + 0.5)",
    "mod": "a % b",
    "average": "mean(x)",
    "plogis": "1 / (1 + exp(-x))",
    "rnorm": "normal(mean=, sd=)",
    "rlnorm": "lognormal(median=, sigma=)",
    "runif": "uniform(low=, high=)",
    "rpois": "poisson(mean=)",
    "rbinom": "binomial(n=, p=)",
    "rexp": "exponential(rate=)",
}


class Part(NamedTuple):
    """A condition or a named law, as it stands in a formula."""

    syntax: ast.expr
    tree: Expr
    law: str = ""
    arguments: Mapping[str, Expr] = {}


@dataclass(frozen=True)
class Scope:
    """What a formula may use."""

    lookup: Callable[[str | None, str], Expr]  # (prefix, name); raises FormulaError
    levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    curves: Collection[str] = ()
    fixed: Callable[[Expr], float | None] = lambda tree: tree.value if tree.op == "const" else None
    draws: str | None = None  # a label unique to this formula, where draws are allowed
    each_fish: Scope | None = None  # the scope inside sum(), count() and mean(), where those are allowed
    parts: list[Part] = field(default_factory=list)  # filled while reading, inner ones first


def parse(text: str, scope: Scope, *, levels: tuple[str, ...] | None = None) -> Expr:
    """The tree of a formula. With ``levels``, the formula must give one of them, and the tree gives its position."""
    if levels is not None and text.strip() in levels:
        return const(levels.index(text.strip()))
    root, reader = read_syntax(text), _Reader(scope)
    tree = reader.number(root) if levels is None else reader.level(root, levels)
    if sum(1 for _ in walk(tree)) > MAX_NODES:
        raise FormulaError(f"with its names written out, the formula has more than {MAX_NODES:,} operations")
    return tree


class _Reader:
    def __init__(self, scope: Scope) -> None:
        self.scope = scope

    def number(self, node: ast.expr) -> Expr:
        tree = self._convert(node)
        if tree.op == "const" and not math.isfinite(tree.value):
            problem = "is not a number" if math.isnan(tree.value) else "overflows or divides by zero"
            raise FormulaError(f"this constant {problem}", node)
        if isinstance(node, ast.Compare | ast.BoolOp):
            self.scope.parts.append(Part(node, tree))
        return tree

    def level(self, node: ast.expr, levels: tuple[str, ...]) -> Expr:
        listed = ", ".join(map(repr, levels))
        match node:
            case ast.Constant(value=str(name)):
                if name not in levels:
                    raise FormulaError(f"{name!r} is not one of the levels {listed}{suggestion(name, levels)}", node)
                return const(levels.index(name))
            case ast.Call(func=ast.Name(id="where"), args=[condition, a, b], keywords=[]):
                return apply("where", self.number(condition), self.level(a, levels), self.level(b, levels))
            case ast.Name() | ast.Attribute() if self._levels_of(node) == levels:
                return self._name(node)
        raise FormulaError(f"expected one of the levels {listed} in quotes, or where(condition, level, level)", node)

    def _levels_of(self, node: ast.expr) -> tuple[str, ...] | None:
        name = node.id if isinstance(node, ast.Name) else node.attr if isinstance(node, ast.Attribute) else ""
        return self.scope.levels.get(name)

    def _convert(self, node: ast.expr) -> Expr:
        match node:
            case ast.Constant(value=int(value) | float(value)):
                return const(value if abs(value) < 1.79e308 else math.inf)
            case ast.Constant(value=str()):
                raise FormulaError("a quoted name can only be compared with, or given to, a trait with levels", node)
            case ast.Name() | ast.Attribute():
                if levels := self._levels_of(node):
                    raise FormulaError(f"this trait has levels, not numbers; compare it, as in == {levels[0]!r}", node)
                return self._name(node)
            case ast.BinOp() if type(node.op) in _ARITHMETIC:
                return apply(_ARITHMETIC[type(node.op)], self.number(node.left), self.number(node.right))
            case ast.UnaryOp(op=ast.UAdd()):
                return self.number(node.operand)
            case ast.UnaryOp(op=ast.USub() | ast.Not()):
                return apply("neg" if isinstance(node.op, ast.USub) else "not", self.number(node.operand))
            case ast.BoolOp():
                return _chain("and" if isinstance(node.op, ast.And) else "or", [self.number(x) for x in node.values])
            case ast.Compare() if all(type(op) in _COMPARISONS for op in node.ops):
                pairs = zip(node.ops, [node.left, *node.comparators], node.comparators, strict=False)
                return _chain("and", [self._compare(op, left, right, node) for op, left, right in pairs])
            case ast.Call(func=ast.Name(id=name)):
                return self._call(name, node)
        advice = _ADVICE.get(type(node.op if isinstance(node, ast.BinOp) else node))
        raise FormulaError("this construct is not allowed in a formula" + (f"; {advice}" if advice else ""), node)

    def _name(self, node: ast.Name | ast.Attribute) -> Expr:
        try:
            if isinstance(node, ast.Name):
                return const(math.pi) if node.id == "pi" else self.scope.lookup(None, node.id)
            if isinstance(node.value, ast.Name) and node.value.id in ("other", "parent", "mate"):
                return self.scope.lookup(node.value.id, node.attr)
        except FormulaError as error:
            raise FormulaError(error.cause, node) from None
        raise FormulaError("a dot is allowed only after 'other', 'parent' or 'mate'", node)

    def _compare(self, op: ast.cmpop, left: ast.expr, right: ast.expr, whole: ast.expr) -> Expr:
        name = _COMPARISONS[type(op)]
        if levels := self._levels_of(left) or self._levels_of(right):
            if name not in ("eq", "ne"):
                raise FormulaError("levels have no order; compare them with == or !=", whole)
            return apply(name, self.level(left, levels), self.level(right, levels))
        a, b = self.number(left), self.number(right)
        return apply(name, b, a) if isinstance(op, ast.Gt | ast.GtE) else apply(name, a, b)

    def _call(self, name: str, call: ast.Call) -> Expr:
        if name in _UNARY_FUNCTIONS:
            return apply(name, *self._positional(name, call, 1))
        if name in self.scope.curves:
            return Expr("curve", self._positional(name, call, 1), name)
        if name == "where":
            return apply(name, *self._positional(name, call, 3))
        if name in ("min", "max"):
            return _chain(name, list(self._positional(name, call, max(2, len(call.args)))))
        if name in _AGGREGATES:
            return self._aggregate(name, call)
        if name in DRAWS:
            return self._draw(name, call)
        if name in LAWS:
            return self._law(name, call)
        if name.lower() in _ELSEWHERE:
            raise FormulaError(f"unknown function '{name}'; write {_ELSEWHERE[name.lower()]}", call.func)
        raise FormulaError(f"unknown function '{name}'{suggestion(name, [*FUNCTIONS, *self.scope.curves])}", call.func)

    def _positional(self, name: str, call: ast.Call, count: int) -> tuple[Expr, ...]:
        if call.keywords or len(call.args) != count:
            raise FormulaError(f"{name}() takes {count} argument{'s' * (count > 1)}, without keywords", call)
        return tuple(self.number(arg) for arg in call.args)

    def _keywords(self, name: str, call: ast.Call, wanted: Mapping[str, float | None], lead: int) -> dict[str, Expr]:
        usage = f"write {name}({', '.join(['x'] * lead + [f'{key}=...' for key in wanted])})"
        if len(call.args) != lead:
            raise FormulaError(f"{name}() takes keywords: {usage}", call)
        given: dict[str, Expr] = {}
        for keyword in call.keywords:
            if keyword.arg is None or keyword.arg not in wanted or keyword.arg in given:
                raise FormulaError(f"unknown or repeated keyword '{keyword.arg or '**'}'; {usage}", keyword)
            given[keyword.arg] = self.number(keyword.value)
        for key, default in wanted.items():
            if key not in given:
                if default is None:
                    raise FormulaError(f"'{key}' is missing; {usage}", call)
                given[key] = const(default)
        return {key: given[key] for key in wanted}

    def _aggregate(self, name: str, call: ast.Call) -> Expr:
        if self.scope.each_fish is None:
            raise FormulaError(f"{name}() cannot stand here; give it a name under [totals] and use that name", call)
        if name == "count" and not call.args and not call.keywords:
            return ABUNDANCE
        (term,) = _Reader(self.scope.each_fish)._positional(name, call, 1)
        total = Expr("sum", (truth(term) if name == "count" else term,))
        return total / ABUNDANCE if name == "mean" else total

    def _draw(self, name: str, call: ast.Call) -> Expr:
        if self.scope.draws is None:
            raise FormulaError("a random draw can stand only where a value is set, such as a birth or a count", call)
        arguments = self._keywords(name, call, dict.fromkeys(DRAWS[name]), 0)
        return Expr("draw", tuple(arguments.values()), (name, f"{self.scope.draws}:{call.col_offset}"))

    def _law(self, name: str, call: ast.Call) -> Expr:
        law = LAWS[name]
        arguments = self._keywords(name, call, law.keywords, 1) | {"x": self.number(call.args[0])}
        for key, allowed in RANGES.get(name, {}).items():
            value = self.scope.fixed(arguments[key])
            if value is not None and not allowed.holds(value):
                raise FormulaError(f"'{key}' of {name}() must be {allowed.wording}, not {value:g}", call)
        tree = _LawReader(Scope(lambda _, key: arguments[key])).number(_law_syntax(law.formula))
        self.scope.parts.append(Part(call, tree, name, arguments))
        return tree


_law_syntax = cache(read_syntax)


class _LawReader(_Reader):
    def number(self, node: ast.expr) -> Expr:
        """Inside a law a constant may pass through infinity, as in 1 / (1 + exp(1000))."""
        return self._convert(node)


def _chain(op: str, operands: list[Expr]) -> Expr:
    return reduce(lambda a, b: apply(op, a, b), operands)
