"""Restate a continuous draw that only picks among separate values as a discrete one, which is summed exactly."""

import math
from collections import Counter
from collections.abc import Mapping

import numpy as np
from scipy import special

from ibm.formula.operations import OPERATIONS
from ibm.formula.tree import ONE, Expr, apply, const, reads, substitute, walk
from ibm.spec.system import Curve

from .adjoint import Array
from .quadrature import DISCRETE, LISTED, draws_in, quantile
from .switches import inputs

MAX_LISTED = 200
REACH = 6.0  # in normal scores


def with_discrete_draws(tree: Expr, curves: Mapping[str, Curve]) -> Expr:
    """A draw that is only compared becomes a Bernoulli draw. One that is only rounded gets its values listed."""
    uses = Counter(argument for node in walk(tree) for argument in node.args)

    def restated(node: Expr) -> Expr | None:
        if node.op in ("floor", "stairs") and not inputs(node) and len(draws := draws_in(node)) == 1:
            own = all(uses[x] == 1 for x in walk(*node.args) if reads(x, "draw"))
            return _listed(node, draws[0], curves) if own and draws[0].value[0] not in DISCRETE else None
        for side in (0, 1) if node.op in ("lt", "le") else ():
            draw, x = node.args[side], node.args[1 - side]
            if draw.op == "draw" and uses[draw] == 1 and not reads([x, *draw.args], "draw"):
                below = _distribution(draw, x)
                if below is not None:
                    return Expr("draw", (ONE - below if side else below,), ("bernoulli", draw.value[1]))
        return None

    return substitute(tree, restated)


def _listed(node: Expr, draw: Expr, curves: Mapping[str, Curve]) -> Expr | None:
    """The values of a stepped function of one draw, with their chances, if there are not too many."""
    if any(x.op not in (*OPERATIONS, "const", "draw", "stairs", "curve") for x in walk(node)):
        return None

    def value(z: Array, tree: Expr = node) -> Array:
        arguments = [value(z, x) for x in tree.args]
        if tree is draw:
            return quantile(draw.value[0], arguments, z)
        if tree.op == "const":
            return np.float64(tree.value)
        return (OPERATIONS[tree.op] if tree.op in OPERATIONS else curves[tree.value])(*arguments)

    grid = np.linspace(-REACH, REACH, 6001)
    values = value(grid)
    jumps = np.flatnonzero(values[1:] != values[:-1])
    if len(jumps) >= MAX_LISTED or not np.isfinite(values).all():
        return None
    low, high = grid[jumps], grid[jumps + 1]
    for _ in range(40):
        middle = (low + high) / 2
        same = value(middle) == values[jumps]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    chances = np.diff(special.ndtr(np.r_[-np.inf, high, np.inf]))
    return Expr("draw", tuple(map(const, np.r_[values[0], values[jumps + 1], chances])), (LISTED, draw.value[1]))


def _distribution(draw: Expr, x: Expr) -> Expr | None:
    law, a, b = draw.value[0], draw.args[0], draw.args[-1]
    if law == "uniform":
        return apply("min", apply("max", (x - a) / (b - a), 0), 1)
    if law == "exponential":
        return ONE - apply("exp", -a * apply("max", x, 0))
    if law in ("normal", "lognormal"):
        distance = x - a if law == "normal" else apply("log", apply("max", x, 0) / a)
        return (apply("erf", distance / b / math.sqrt(2)) + 1) / 2
    return None
