"""Rewrite trees before code is made of them. Values and their bounds both use the result, so they round alike."""

import math

from ibm.formula.operations import OPERATIONS
from ibm.formula.tree import ONE, ZERO, Expr, apply, const, walk

NAN = const(math.nan)


def cheapen(tree: Expr) -> Expr:
    """Replace the common constant powers by products and square roots, which cost a fraction of ``pow``."""
    done: dict[Expr, Expr] = {}
    for node in walk(tree, stop=lambda x: x.op == "sum"):  # a sum is looked up by its tree, so it must stay as it is
        args = tuple(arg if node.op == "sum" else done[arg] for arg in node.args)
        power = _power(args[0], args[1].value) if node.op == "pow" and args[1].op == "const" else None
        done[node] = power or (apply(node.op, *args) if node.op in OPERATIONS else Expr(node.op, args, node.value))
    return done[tree]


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


def factors(tree: Expr) -> list[Expr]:
    """Trees whose product is the tree."""
    found: list[Expr] = []
    pending = [tree]
    while pending:
        node = pending.pop()
        if node.op == "mul" and node.args[0] is not node.args[1] and len(found) + len(pending) < 20:
            pending += node.args[::-1]
        elif node.op == "div" and node.args[0] is not ONE:
            pending += [ONE / node.args[1], node.args[0]]
        else:
            found.append(node)
    return found
