"""Recognise drifts whose flow has a closed form. Every such flow is monotone in time."""

from collections.abc import Callable

from ibm.formula.tree import ONE, ZERO, Expr, apply, const, factors, product, walk

# A sum of coefficient * x**power * log(x)**logs, as {(power, logs): coefficient}.
Terms = dict[tuple[Expr, int], Expr]
_CONSTANT, _LINEAR, _X_LOG_X = (ZERO, 0), (ONE, 0), (ONE, 1)
_MOST_TERMS = 4


def closed_flow(drift: Expr, x: Expr, t: Expr, unsigned: Callable[[Expr], bool], depth: int = 0) -> Expr | None:
    """The value that ``x`` reaches after ``t``, if nothing else moves. ``unsigned``: a tree is never negative."""
    if (terms := _expand(drift, x)) is not None:
        return _solve(terms, x, t)
    if depth > 6:
        return None
    if drift.op in ("min", "max") and ZERO in drift.args:
        # A flow never crosses its equilibrium, so the drift keeps the sign that it starts with.
        free = closed_flow(drift.args[drift.args[0] is ZERO], x, t, unsigned, depth + 1)
        return free and apply("where", apply("eq", drift, ZERO), x, free)
    if drift.op == "where" and x not in walk(drift.args[0]):
        first, second = (closed_flow(branch, x, t, unsigned, depth + 1) for branch in drift.args[1:])
        return first and second and apply("where", drift.args[0], first, second)
    parts = [drift.args[0], drift.args[1]] if drift.op == "where" and drift.args[2] is ZERO else factors(drift)
    for index, factor in enumerate(parts if len(parts) > 1 else []):
        rest = product(parts[:index] + parts[index + 1 :])
        if x not in walk(factor) and unsigned(factor) and drift.op != "where":
            return closed_flow(rest, x, factor * t, unsigned, depth + 1)
        if factor.op in ("lt", "le") and factor.args[0] is x and x not in walk(factor.args[1]):
            free, ceiling = closed_flow(rest, x, t, unsigned, depth + 1), factor.args[1]
            return free and apply("where", factor, apply("min", free, ceiling), x)
    return None


def runs_backwards(drift: Expr, x: Expr) -> bool:
    """Whether the closed flow also holds for negative times. A power of x can stick at 0."""
    terms = _expand(drift, x)
    return terms is not None and terms.keys() <= {_CONSTANT, _LINEAR, _X_LOG_X}


def linear_coefficients(tree: Expr, x: Expr) -> tuple[Expr, Expr] | None:
    """(a, b) if the tree is a + b x."""
    terms = _expand(tree, x)
    if terms is None or not terms.keys() <= {_CONSTANT, _LINEAR}:
        return None
    return terms.get(_CONSTANT, ZERO), terms.get(_LINEAR, ZERO)


def _solve(terms: Terms, x: Expr, t: Expr) -> Expr | None:
    c = terms.get(_LINEAR, ZERO)
    others = [key for key in terms if key != _LINEAR]
    if len(others) > 1:
        return None
    key = others[0] if others else _CONSTANT
    a, (power, logs) = terms.get(key, ZERO), key
    if key == _CONSTANT:
        return _linear(x, a, c, t)
    if key == _X_LOG_X:  # Gompertz: log x is linear
        start = apply("log", x)
        return apply("where", apply("eq", x, ZERO), ZERO, x * apply("exp", _linear(start, c, a, t) - start))
    if logs:
        return None
    if power is const(2):  # logistic: 1/x is linear; past a blow-up the value is infinite
        ratio = _linear(ONE, -a * x, -c, t)
        return apply("where", apply("eq", x, ZERO), ZERO, x / apply("max", ratio, ZERO))
    # Bernoulli: x**m is linear. From zero, the solution that grows is the one meant. Elsewhere the ratio to the
    # start is used, which leaves x exactly as it is when no time has passed.
    m = ONE - power
    start = x**m
    from_zero = apply("eq", x, ZERO)
    reached = _linear(start, m * a, m * c, t) / apply("where", from_zero, ONE, start)
    general = apply("where", from_zero, ONE, x) * apply("max", reached, ZERO) ** (ONE / m)
    general = apply("where", apply("and", from_zero, apply("lt", m, ZERO)), ZERO, general)
    # A parameter may make the power 0, or so near 1 that the root above would be all rounding.
    general = apply("where", apply("eq", power, ZERO), _linear(x, a, c, t), general)
    return apply("where", apply("lt", apply("abs", m), 1e-8), _linear(x, ZERO, a + c, t), general)


def _linear(x: Expr, a: Expr, b: Expr, t: Expr) -> Expr:
    if b is ZERO:
        return x + a * t
    return x * apply("exp", b * t) if a is ZERO else Expr("linear_flow", (x, a, b, t))


def _expand(tree: Expr, x: Expr) -> Terms | None:
    found: dict[Expr, Terms | None] = {}
    with_x = {x}
    for node in walk(tree):
        if node is x:
            found[node] = {_LINEAR: ONE}
        elif not with_x.intersection(node.args):
            found[node] = {} if node is ZERO else {_CONSTANT: node}
        else:
            with_x.add(node)
            parts = [found[arg] for arg in node.args]
            known = [part for part in parts if part is not None]
            terms = _combine(node, known, with_x) if len(known) == len(parts) else None
            found[node] = terms if terms is not None and len(terms) <= _MOST_TERMS else None
    return found[tree]


def _combine(node: Expr, parts: list[Terms], with_x: set[Expr]) -> Terms | None:
    first, last = parts[0], parts[-1]
    if node.op in ("add", "sub"):
        return {key: apply(node.op, first.get(key, ZERO), last.get(key, ZERO)) for key in first | last}
    if node.op == "neg":
        return {key: -value for key, value in first.items()}
    if node.op == "where" and node.args[0] not in with_x and parts[1].keys() == last.keys():
        return {key: apply("where", node.args[0], parts[1][key], last[key]) for key in last}
    if node.op == "mul":
        product: Terms = {}
        for (p, i), a in first.items():
            for (q, j), b in last.items():
                product[p + q, i + j] = product.get((p + q, i + j), ZERO) + a * b
        return product
    single = last if node.op == "div" else first
    if len(single) != 1:
        return None
    (((power, logs), factor),) = single.items()
    if logs:
        return None
    if node.op == "div":
        return {(p - power, i): a / factor for (p, i), a in first.items()}
    if node.op == "log":
        return {(ZERO, 1): power} | ({} if factor is ONE else {_CONSTANT: apply("log", factor)})
    if power is ONE and (node.op == "sqrt" or (node.op == "pow" and node.args[1] not in with_x)):
        exponent = const(0.5) if node.op == "sqrt" else node.args[1]
        return {(exponent, 0): factor**exponent if factor is not ONE else ONE}
    return None
