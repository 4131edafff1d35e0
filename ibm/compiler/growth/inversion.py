"""Solve for the time that a closed flow needs to reach a threshold. It only starts a search, and may be wrong."""

from ibm.formula.tree import ONE, ZERO, Expr, apply, walk

_INVERSES = {"exp": "log", "log": "exp", "neg": "neg", "expm1": "log1p", "log1p": "expm1"}


def solve(tree: Expr, unknown: Expr, target: Expr = ZERO) -> Expr | None:
    """Undo one operation after another. Limits and other switches are taken not to act."""
    if tree is unknown:
        return target
    op, args = tree.op, tree.args
    open_args = [i for i, arg in enumerate(args) if unknown in walk(arg) and (i or op != "where")]
    if op == "where" and len(open_args) == 2:
        first, second = (solve(branch, unknown, target) for branch in args[1:])
        return first and second and apply("where", args[0], first, second) if unknown not in walk(args[0]) else None
    if len(open_args) != 1:
        return None
    (i,) = open_args
    inner = _undo(op, args, i, target)
    return inner and solve(args[i], unknown, inner)


def _undo(op: str, args: tuple[Expr, ...], i: int, target: Expr) -> Expr | None:
    """The value of one argument for which the operation gives the target."""
    other = args[0] if i else args[-1]
    match op, i:
        case "min" | "max" | "where", _:
            return target
        case "add", _:
            return target - other
        case "sub", _:
            return other - target if i else target + other
        case "mul", _:
            return target / other
        case "div", _:
            return other / target if i else target * other
        case "pow", 0:
            return target ** (ONE / other)
        case "sqrt", _:
            return target * target
        case "linear_flow", 3:
            x, a, b, _ = args
            return apply("log1p", b * (target - x) / (a + b * x)) / b
    return apply(_INVERSES[op], target) if op in _INVERSES else None
