"""Interval arithmetic on trees: from a formula, make formulas for the least and greatest value over a box.

Rounding needs no care: each end is computed by the operations that compute the value, and those are monotone.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

from ibm.formula.tree import AGE, ONE, TIME, ZERO, Expr, apply, truth, walk

from .rewrite import cheapen

DOUBTFUL = -1e-300


class Interval(NamedTuple):
    low: Expr
    high: Expr
    doubt: Expr = ZERO  # 1 if the value may be NaN somewhere in the box; the ends then cover the other points
    unsigned: bool = False  # known never to be negative


def end_of(leaf: Expr, side: int) -> Expr:
    """The low (0) or high (1) end of a leaf that varies over the box."""
    return Expr("end", value=(leaf, side))


def enclose(tree: Expr, varies: Callable[[Expr], bool]) -> Interval:
    tree = cheapen(tree)
    found: dict[Expr, Interval] = {}
    for node in walk(tree):
        args = [found[arg] for arg in node.args]
        if not args and varies(node):
            found[node] = Interval(end_of(node, 0), end_of(node, 1), unsigned=node in (AGE, TIME))
        elif all(x.low is x.high is arg for x, arg in zip(args, node.args, strict=True)):
            unsigned = node.value >= 0 if node.op == "const" else truth(node) is node or node.op in ("exp", "abs")
            found[node] = Interval(node, node, unsigned=unsigned)
        else:
            found[node] = _operation(node, args)
    return found[tree]


def rate_bounds(tree: Expr, varies: Callable[[Expr], bool]) -> tuple[Expr, Expr]:
    """The ends for a rate. The low end is negative wherever the rate may be negative or NaN."""
    low, high, doubt, _ = enclose(tree, varies)
    return apply("where", doubt, apply("min", low, DOUBTFUL), low), high


def value_bounds(tree: Expr, varies: Callable[[Expr], bool]) -> tuple[Expr, Expr]:
    low, high, _, _ = enclose(tree, varies)
    return low, high


def _operation(node: Expr, args: list[Interval]) -> Interval:
    op, a, b = node.op, args[0], args[-1]
    doubt = reduce(lambda x, y: apply("or", x, y), (arg.doubt for arg in args))
    both = a.unsigned and b.unsigned
    if op in ("lt", "le", "eq", "ne"):
        low, high = _compare(op, a, b)
        return Interval(apply("where", doubt, ZERO, low), apply("where", doubt, ONE, high), ZERO, True)
    if op in ("and", "or", "not", "where"):
        return _logic(node, args)
    if op == "add":
        return Interval(a.low + b.low, a.high + b.high, doubt, both)
    if op == "sub":
        return Interval(a.low - b.high, a.high - b.low, doubt)
    if op == "neg":
        return Interval(-a.high, -a.low, doubt)
    if op in ("min", "max"):
        unsigned = both or (op == "max" and (a.unsigned or b.unsigned))
        return Interval(apply(op, a.low, b.low), apply(op, a.high, b.high), doubt, unsigned)
    if op == "log1p":
        low, high = (apply(op, apply("max", end, -1)) for end in a[:2])
        return Interval(low, high, apply("or", doubt, apply("lt", a.low, -1)), a.unsigned)
    if op in ("exp", "expm1", "erf", "floor"):
        return Interval(apply(op, a.low), apply(op, a.high), doubt, op == "exp" or a.unsigned)
    if op in ("sqrt", "log", "log10"):
        low, high = (apply(op, end if a.unsigned else apply("max", end, ZERO)) for end in a[:2])
        return Interval(low, high, apply("or", doubt, _negative(a)), op == "sqrt")
    if op == "abs":
        return _magnitude(a)
    if op == "mul" and node.args[0] is node.args[1]:
        size = _magnitude(a)
        return Interval(size.low * size.low, size.high * size.high, doubt, True)
    if op == "mul" or (op == "div" and b.low is b.high):
        return Interval(*_corners(op, a, b), doubt, both)
    if op == "pow":
        fractional = apply("ne", apply("floor", b.low), b.high)
        doubt = apply("or", doubt, apply("and", _negative(a), fractional))
    pair = Expr(f"{op}_range", tuple(end for arg in args for end in arg[:2]), node.value)
    unsigned = {"div": both, "pow": a.unsigned, "mod": b.unsigned}.get(op, False)
    return Interval(Expr("item", (pair,), 0), Expr("item", (pair,), 1), doubt, unsigned)


def _negative(a: Interval) -> Expr:
    return ZERO if a.unsigned else apply("lt", a.low, ZERO)


def _magnitude(a: Interval) -> Interval:
    if a.unsigned:
        return a
    return Interval(apply("max", apply("max", a.low, -a.high), ZERO), apply("max", a.high, -a.low), a.doubt, True)


def _corners(op: str, a: Interval, b: Interval) -> tuple[Expr, Expr]:
    def at(x: Expr, y: Expr) -> Expr:
        return apply(op if op == "div" or "const" in (x.op, y.op) else "times", x, y)

    if op == "mul" and a.low is a.high:
        a, b = b, a
    if b.low is b.high and (b.low.op == "const" or b.unsigned):
        low, high = at(a.low, b.low), at(a.high, b.low)
        return (low, high) if b.unsigned else (high, low)
    if a.unsigned and b.unsigned:
        return at(a.low, b.low), at(a.high, b.high)
    if a.unsigned:
        a, b = (b, a) if op == "mul" else (a, b)
    lows, highs = ([a.low], [a.high]) if b.unsigned else (a[:2], a[:2])
    return _extreme("min", [at(x, y) for x in lows for y in b[:2]]), _extreme(
        "max", [at(x, y) for x in highs for y in b[:2]]
    )


def _extreme(op: str, values: list[Expr]) -> Expr:
    result, *rest = dict.fromkeys(values)
    for value in rest:
        result = apply(op, result, value)
    return result


def _compare(op: str, a: Interval, b: Interval) -> tuple[Expr, Expr]:
    """Written so that an end which is NaN leaves the comparison undecided."""
    if op in ("lt", "le"):
        return apply(op, a.high, b.low), apply("not", apply("le" if op == "lt" else "lt", b.high, a.low))
    same = apply("and", apply("eq", a.low, b.high), apply("eq", a.high, b.low))
    apart = apply("or", apply("lt", a.high, b.low), apply("lt", b.high, a.low))
    return (same, apply("not", apart)) if op == "eq" else (apart, apply("not", same))


def _truth(node: Expr, a: Interval) -> tuple[Expr, Expr]:
    if a.low is a.high or truth(node) is node:
        return a.low, a.high
    low, high = _compare("ne", a, Interval(ZERO, ZERO))
    return low, apply("or", high, a.doubt)


def _logic(node: Expr, args: list[Interval]) -> Interval:
    surely, maybe = _truth(node.args[0], args[0])
    if node.op == "not":
        return Interval(apply("not", maybe), apply("not", surely), ZERO, True)
    if node.op != "where":
        low, high = _truth(node.args[1], args[1])
        return Interval(apply(node.op, surely, low), apply(node.op, maybe, high), ZERO, True)

    def pick(op: str, yes: Expr, no: Expr) -> Expr:
        either = no if surely is maybe else apply("where", maybe, apply(op, yes, no), no)
        return apply("where", surely, yes, either)

    _, yes, no = args
    ends = pick("min", yes.low, no.low), pick("max", yes.high, no.high), pick("max", yes.doubt, no.doubt)
    return Interval(*ends, yes.unsigned and no.unsigned)


def condition_bounds(tree: Expr, varies: Callable[[Expr], bool]) -> tuple[Expr, Expr]:
    return value_bounds(truth(tree), varies)
