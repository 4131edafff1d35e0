"""Totals and yields that are not numbers, and the operation that makes them so."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ibm.formula.tree import ABUNDANCE, Expr, reads, shared, substitute, walk

from ..extents import Extent
from ..system import System, counter_columns
from ..units import is_size
from .finding import Finding
from .newcomers import Newcomers
from .reach import Reach

_REMEDY = "keep the value in range with max() or where()"


def undefined_at_entry(system: System) -> Iterator[Finding]:
    """What the fish show as they enter, before anything is run."""
    columns = _columns(system)
    terms = [(x, node.args[0]) for x, tree in columns.items() for node in walk(tree) if node.op == "sum"]
    census = set(system.run.census)
    counted_at_once = [*system.initial, *(x.origin for x in system.events if census.intersection(x.times or ()))]
    for origin in system.origins if system.derived or columns else ():
        fish = Newcomers(system, origin, after=0 if any(origin is x for x in counted_at_once) else 1e-9)
        for column, term in terms:
            if (values := fish.of(term)) is not None and not np.isfinite(values).all():
                yield _explained(fish, column, term, int(np.isfinite(values).argmin()))
                return
        for name, formula in system.derived.items():
            if is_size(name) and (values := fish.of(formula.tree)) is not None and values.min() < -1e-9 * values.max():
                cause = f"fish of {origin.key} enter with a {name} of {values.min():.4g}"
                remedy = "keep it above 0 with max(); in length_at_age it is negative before the age t0"
                yield Finding("impossible-size", formula.key, cause, remedy)
                return


def _columns(system: System) -> dict[str, Expr]:
    """The census columns that formulas give, with the totals in them written out."""
    columns: dict[str, Expr] = {}
    for name, formula in system.totals.items():
        columns[name] = substitute(formula.tree, {shared(x): tree for x, tree in columns.items()}.get)
    if system.weight is not None:
        yields = [counter_columns(x, weighed=True)[-1] for x in system.events if x.kind == "gear"]
        columns |= dict.fromkeys([*yields, "production"], Expr("sum", (system.weight,)))
    return columns


def _explained(fish: Newcomers, column: str, node: Expr, which: int) -> Finding:
    def value(tree: Expr) -> float:
        values = fish.of(tree)
        return 0.0 if values is None else float(values[which])

    while True:
        args = (node.args[1 if value(node.args[0]) else 2],) if node.op == "where" else node.args
        if not (undefined := [arg for arg in args if not np.isfinite(value(arg))]):
            break
        node = undefined[0]
    system, operands = fish.system, [value(arg) for arg in node.args]
    cause = _failure(node, [(x, x) for x in operands]) or "it overflows"
    named = [
        f" ({name} is {x:.4g})"
        for name, y in system.derived.items()
        for arg, x in zip(node.args, operands, strict=True)
        if arg is y.tree
    ]
    cause = f"'{column}' is undefined, as for some fish of {fish.origin.key} {cause}{''.join(named[:1])}"
    return Finding("undefined-value", _key_of(system, node, column), cause, _REMEDY)


def _failure(node: Expr, args: list[Extent]) -> str | None:
    """How an operation can fail on arguments in these ranges."""
    (low, _), (least, most) = (args or [(1, 1)])[0], (args or [(1, 1)])[-1]
    if node.op == "pow" and low < 0 and (least < most or least % 1):
        return "a negative number is raised to a fractional power"
    if (node.op in ("div", "mod") and least <= 0 <= most) or (node.op == "pow" and low <= 0 and least < 0):
        return "a number is divided by 0"
    if node.op in ("log", "log10") and low <= 0:
        return "the logarithm is taken of 0 or less"
    return "the square root is taken of a negative number" if node.op == "sqrt" and low < 0 else None


def _key_of(system: System, node: Expr, column: str) -> str:
    """The first formula that holds a node. Each comes after those that it reads."""
    formulas = (*system.derived.values(), *system.forcing.values(), *system.totals.values())
    stored = [f"traits.{name}" for _, name in reads(node, "trait") if name != "age"]
    fallback = f"totals.{column}" if column in system.totals else min(stored, default="traits.weight")
    return next((x.key for x in formulas if node in walk(x.tree)), fallback)


def undefined_in_census(system: System, census: Any) -> Iterator[Finding]:
    """From a table of results. A mean of no fish, or a ratio of two counts of none, is undefined by right."""
    watched = [x for x in census.column_names if x in system.totals or x.endswith(("_yield", "production"))]
    alive = census["abundance"].to_numpy() > 0
    wrong = {x: rows for x in watched if (rows := alive & ~np.isfinite(census[x].to_numpy().astype(float))).any()}
    for column, tree in _columns(system).items() if wrong else ():
        nodes = list(walk(tree))
        if column not in wrong or any(x.op == "div" and _may_be_no_fish(x.args[1]) for x in nodes):
            continue
        reach = Reach(system)
        risks = ((x, _failure(x, [reach.of(arg) for arg in x.args])) for x in nodes if ABUNDANCE not in x.args[1:])
        node, cause = next(((x, cause) for x, cause in risks if cause), (tree, "a value overflows or is undefined"))
        time = census["time"].to_numpy()[wrong[column]].min()
        cause = (
            f"'{column}' is undefined at time {time:g} in some replicates, which means leave out; it seems that {cause}"
        )
        yield Finding("undefined-value", _key_of(system, node, column), cause, _REMEDY)


def _may_be_no_fish(divisor: Expr) -> bool:
    return divisor is not ABUNDANCE and any(node.op == "sum" or node is ABUNDANCE for node in walk(divisor))
