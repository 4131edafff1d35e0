"""Rewrite trees before code is made of them. Values and their bounds both use the result, so they round alike."""

import math

from ibm.formula.tree import ONE, ZERO, Expr, apply, const, rebuild, walk

NAN = const(math.nan)


def cheapen(tree: Expr) -> Expr:
    """Replace the common constant powers by products and square roots, which cost a fraction of ``pow``."""

    def cheaper(_: Expr, node: Expr) -> Expr:
        return (node.op == "pow" and node.args[1].op == "const" and _power(node.args[0], node.args[1].value)) or node

    return rebuild(tree, cheaper, stop=lambda x: x.op == "sum")  # a sum is looked up by its tree, so it must stay


def _power(x: Expr, exponent: float) -> Expr | None:
    if not 0 < abs(exponent) <= 4 or 4 * exponent != int(4 * exponent):
        return None
    square, root = x * x, apply("sqrt", x)
    whole, quarters = divmod(int(4 * abs(exponent)), 4)
    result = (ONE, x, square, square * x, square * square)[whole]
    result *= (ONE, apply("sqrt", root), root, root * apply("sqrt", root))[quarters]
    return result if exponent > 0 else ONE / result


def expose_failed_draws(tree: Expr) -> Expr:
    """Make the value NaN if a draw that it rests on had arguments out of range, even inside a comparison."""
    failed: dict[Expr, Expr] = {}
    hidden = False
    for node in walk(tree):
        below = [failed[arg] for arg in node.args]
        if node.op == "draw":
            below.append(apply("ne", node, node))
        if node.op == "where":
            below[1:] = [apply("where", node.args[0], below[1], below[2])]
            hidden |= below[0] is not ZERO
        failed[node] = ZERO
        for part in below:
            failed[node] = apply("or", failed[node], part)
        hidden |= failed[node] is not ZERO and node.op in ("lt", "le", "eq", "ne", "and", "or", "not", "pow")
    return apply("where", failed[tree], NAN, tree) if hidden else tree
