"""Rates that are unbounded at birth, as a power of age or of a size that starts from 0 is."""

from collections.abc import Iterator

import numpy as np

from ibm.formula.tree import AGE, ONE, TIME, Expr, walk

from ..model.frames import Context, Frame, Values
from ..model.quadrature import draws_in, quantile
from ..model.structure import Structure
from ..model.switches import averaged, inputs
from .clock import Clock
from .flow import Flow


def with_path_averages(structure: Structure, context: Context, rate: Expr) -> Expr:
    """The rate over a cell, with each factor that is singular at birth marked, to be integrated along the step."""
    own = {x for x in structure.traits if x not in structure.meshed}

    def marked(tree: Expr) -> Expr:
        read = inputs(tree)
        if read.isdisjoint(own.intersection(structure.drifts)):
            return tree
        if read <= own and not any(node.op in ("below", "nearest") for node in walk(tree)):
            return Expr("path_average", (tree,)) if _singular(structure, context, tree) else tree
        if tree.op in ("add", "sub", "neg", "mul", "gate"):
            return Expr(tree.op, tuple(map(marked, tree.args)))
        if tree.op == "div":
            above, below = marked(tree.args[0]), reciprocal(tree.args[1])
            return above * below if has_path_average(above * below) else tree
        return tree

    def reciprocal(tree: Expr) -> Expr:
        if tree.op == "mul" and not inputs(tree) <= own:
            return reciprocal(tree.args[0]) * reciprocal(tree.args[1])
        return marked(ONE / tree) if inputs(tree) <= own else ONE / tree

    return marked(averaged(rate))


def has_path_average(tree: Expr) -> bool:
    return any(node.op == "path_average" for node in walk(tree))


def _singular(structure: Structure, context: Context, tree: Expr) -> bool:
    """Whether a function of the traits is unbounded, or has an unbounded slope, just after birth."""
    if not any(node.op in ("pow", "div", "sqrt", "log", "log10") for node in walk(tree)):
        return False
    for values in _newborn(structure, context):
        if inputs(tree) <= values.keys():
            a, b, c = np.broadcast_to(Frame(context, values)(tree), 3)
            if abs(c - b) < 1.98 * abs(b - a) and abs(b - a) > 1e-7 * abs(a):
                return True
    return False


def _newborn(structure: Structure, context: Context) -> Iterator[Values]:
    """The traits of a typical fish of each source at three tiny ages, as far as they follow from the fish alone."""
    ages = 1e-9 * structure.system.run.duration * np.array([1.0, 2.0, 4.0])
    for source in structure.sources:
        values: Values = {AGE: np.float64(0), TIME: np.float64(0)}
        for x, tree in source.at_birth.items():
            if inputs(tree) <= values.keys():
                for draw in draws_in(tree):
                    values[draw] = quantile(draw.value[0], list(map(Frame(context, values), draw.args)), np.float64(0))
                values[x] = Frame(context, values)(tree)
        drifts = {x: drift for x, drift in structure.drifts.items() if x in values}
        others = {x: np.float64(1) for drift in drifts.values() for x in inputs(drift) if x not in values}
        yield values | Flow(drifts, context, 1e-4, lambda x: Clock(x, context, structure.instants))(
            others | values, np.float64(0), ages
        )
