"""Rewrite the differences that lose their digits near zero, such as ``1 - exp(-k * age)`` just after birth."""

from .tree import ONE, ZERO, Expr, apply, factors, is_constant, product, rebuild


def keep_digits(tree: Expr) -> Expr:
    """The same value in exact arithmetic. Sums over the fish are left as they are."""
    return rebuild(tree, _rewritten, stop=lambda node: node.op == "sum")


def _rewritten(_: Expr, node: Expr) -> Expr:
    if node.op == "log" and node.args[0].op in ("add", "sub"):
        first, second = _terms(node.args[0])
        if ONE in (first, second):
            return apply("log1p", second if first is ONE else first)
    if node.op in ("add", "sub"):
        for level, term in (_terms(node), _terms(node)[::-1]):
            if found := _exponential(term):
                return _without_cancellation(node, level, *found)
    if node.op == "sub" and node.args[0] is ONE and node.args[1].op == "cos":
        half = apply("sin", node.args[1].args[0] / 2)
        return half * half * 2
    return node


def _terms(node: Expr) -> tuple[Expr, Expr]:
    return node.args[0], node.args[1] if node.op == "add" else -node.args[1]


def _exponential(term: Expr) -> tuple[Expr, Expr, Expr] | None:
    """(scale, z, valid) if the term is scale * exp(z) wherever ``valid`` holds."""
    if term.op == "neg":
        found = _exponential(term.args[0])
        return found and (-found[0], *found[1:])
    parts = factors(term)
    for index, part in enumerate(parts):
        power, sign = (part.args[1], -1) if part.op == "div" else (part, 1)
        scale = product(parts[:index] + parts[index + 1 :])
        if power.op == "exp" and not is_constant(power):
            return scale, power.args[0] * sign, ONE
        if power.op == "pow" and is_constant(power.args[0]) and not is_constant(power):
            base, exponent = power.args
            return scale, exponent * apply("log", apply("max", base, 1e-300)) * sign, apply("lt", ZERO, base)
    return None


def _without_cancellation(node: Expr, level: Expr, scale: Expr, z: Expr, valid: Expr) -> Expr:
    """``node`` is level + scale * exp(z), which starts from 0 if the two cancel."""
    if scale is not -level and not is_constant(level - scale):
        return node
    cancels = ONE if scale is -level else apply("eq", level, -scale)
    return apply("where", apply("and", valid, cancels), level * -apply("expm1", z), node)
