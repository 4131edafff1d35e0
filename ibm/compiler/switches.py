"""Find where formulas are not smooth: their comparisons, kinks and steps, and their narrow peaks."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import reduce

from ibm.formula.tree import AGE, ONE, TIME, ZERO, Expr, apply, const, substitute, walk
from ibm.spec.ties import COMPARISONS, Ties

from .intervals import enclose, end_of

Varies = Callable[[Expr], bool]

_SWITCHES = (*COMPARISONS, "min", "max", "abs", "floor", "mod", "curve")
_STEEP = 400  # a factor that changes by less than this cannot hide a peak between the points of one step


def breaks(trees: Iterable[Expr], varies: Varies, state: Varies) -> list[Expr] | None:
    """For a box, and the parts that do not read the ``state``: whether one may switch, whether one may hide a peak,
    and how far off the next point of a series is. None if all are smooth."""
    nodes = [
        x for x in _varying(map(without_birth_date, trees), {AGE, TIME}.__contains__) if not any(map(state, walk(x)))
    ]
    series = [x for x in nodes if x.op == "curve" and x.args[0] in (TIME, AGE)]
    ahead = [_next_point(x, end_of(x.args[0], 0)) - end_of(x.args[0], 0) for x in series]
    found = [
        _any(_may_switch(x, varies) for x in nodes if x not in series),
        _any(_may_peak(x, varies) for x in nodes),
        reduce(lambda a, b: apply("min", a, b), ahead) if ahead else const(math.inf),
    ]
    return found if series or found[:2] != [ZERO, ZERO] else None


def state_may_switch(trees: Iterable[Expr], varies: Varies, state: Varies) -> Expr:
    """The same for the parts that read the state. A power of the state is left to the control of the error."""
    nodes = [x for x in _varying(trees, state) if x.op not in ("pow", "div")]
    return _any(flag(x, varies) for x in nodes for flag in (_may_switch, _may_peak))


def may_peak(trees: Iterable[Expr], varies: Varies, harmless: Varies) -> Expr:
    """For a box: whether a tree may have a peak that a few points would miss."""
    return _any(_may_peak(x, varies) for x in _varying(trees, varies) if not harmless(x))


def signature(trees: Iterable[Expr], state: Varies) -> Expr:
    """A number that is the same at two points if no switch that reads the state lies between them."""
    sides = [_side(node) for node in _varying(trees, state) if node.op in _SWITCHES]
    return sum((side * math.sqrt(2 + math.pi * i) for i, side in enumerate(sides)), ZERO)


def gaps(trees: Iterable[Expr], moves: Varies, ties: Ties) -> list[Expr]:
    """Numbers that change sign, smoothly, where a comparison or a step may turn. Inner ones come first."""
    found = []
    for node in filter(ties.switches, walk(*trees)):
        first = node.args[0]
        if any(map(moves, ties.running(*map(without_birth_date, node.args)))):
            if node.op in COMPARISONS:
                found.append(first - node.args[1])
            elif node.op == "curve":
                found.append(Expr("curve_wave", (first,), node.value))
            else:
                found.append(apply("sin", (first if node.op == "floor" else first / node.args[1]) * math.pi))
    return list(dict.fromkeys(found))


def without_birth_date(tree: Expr) -> Expr:
    """Interval arithmetic would not see that ``time - age`` stays put. For boxes of one fish only."""
    return substitute(tree, {TIME - AGE: Expr("born"), AGE - TIME: -Expr("born")}.get)


def _varying(trees: Iterable[Expr], varies: Varies) -> Iterator[Expr]:
    found: set[Expr] = set()
    for node in walk(*trees):
        if found.intersection(node.args) if node.args else varies(node):
            found.add(node)
            if node.args:
                yield node


def _any(flags: Iterable[Expr]) -> Expr:
    return reduce(lambda a, b: apply("or", a, b), dict.fromkeys(flags), ZERO)


def _next_point(curve: Expr, x: Expr) -> Expr:
    return Expr("curve_next", (x,), curve.value)


def _side(node: Expr) -> Expr:
    first, last = node.args[0], node.args[-1]
    if node.op in ("min", "max", "abs"):
        return apply("lt", first, ZERO if node.op == "abs" else last)
    if node.op == "curve":
        return apply("sin", apply("min", _next_point(node, first), 1e15))
    return apply("floor", first / last) if node.op == "mod" else node


def _may_switch(node: Expr, varies: Varies) -> Expr:
    if node.op not in _SWITCHES:
        return ZERO
    a = enclose(node.args[0], varies)
    if node.op in ("min", "max", "abs"):
        b = enclose(ZERO if node.op == "abs" else node.args[1], varies)
        return apply("and", apply("lt", a.low, b.high), apply("lt", b.low, a.high))
    if node.op == "curve":
        return apply("lt", _next_point(node, a.low), a.high)
    side = enclose(_side(node), varies)
    return apply("lt", side.low, side.high)


def _may_peak(node: Expr, varies: Varies) -> Expr:
    first, last = node.args[0], node.args[-1]
    if node.op in ("sin", "cos", "erf"):
        a = enclose(first, varies)
        matters = apply("and", apply("lt", a.low, 6), apply("lt", -6, a.high)) if node.op == "erf" else ONE
        return apply("and", apply("lt", 3, a.high - a.low), matters)
    if node.op in ("exp", "div") or (node.op == "pow" and not (last.op == "const" and 0 <= last.value <= 4)):
        size = enclose(apply("abs", last if node.op == "div" else node), varies)
        matters = apply("and", apply("lt", size.low, 1e15), apply("lt", 1e-15, size.high))
        return ZERO if size.low is size.high else apply("and", apply("lt", size.low * _STEEP, size.high), matters)
    return ZERO
