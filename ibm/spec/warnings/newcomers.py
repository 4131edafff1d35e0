"""A few typical fish of a block of founders or arrivals, on which formulas can be tried before a run."""

from collections.abc import Mapping
from statistics import NormalDist
from typing import Any

import numpy as np

from ibm.formula.tree import AGE, TIME, Expr, walk

from ..system import FloatArray, Origin, System

MOST_ROWS = 2_000

_SHARES = (np.arange(41) + 0.5) / 41
_NORMAL = np.array([NormalDist().inv_cdf(x) for x in _SHARES])


class Newcomers:
    """``values`` has the age and the traits that are known without following growth, each with one value per fish.

    A drawn age takes evenly spaced quantiles, and every other draw a middle value. ``weights`` add up to 1.
    The fish are taken the time ``after`` they enter.
    """

    def __init__(self, system: System, origin: Origin, *, after: float = 0) -> None:
        self.system, self.origin = system, origin
        self.values: dict[Expr, Any] = {TIME: np.float64(0)}
        counts = np.ones(len(_SHARES))
        if table := origin.table:
            ends = [find(column) for column in table.columns.values() for find in (np.argmin, np.argmax)]
            rows = np.union1d(np.linspace(0, len(table.counts) - 1, MOST_ROWS).astype(int), ends).astype(int)
            self.values |= {Expr("column", value=name): column[rows] for name, column in table.columns.items()}
            counts = table.counts[rows]
        self.weights = counts / counts.sum()
        for name, formula in system.parameters.items():
            if name not in system.values:
                self._set(self.values, Expr("parameter", value=name), formula.tree)
        self.at_birth = self.values | {AGE: np.float64(0)}
        for x in origin.at_birth:
            self._set(self.at_birth, x.target, system.traits[x.target.value[1]].limited(x.value.tree))
        age = self.of(origin.age.tree, spread=True)
        age = None if age is None else age + after
        newborn = age is not None and not age.any()
        moving = {x.target for x in origin.at_birth if system.traits[x.target.value[1]].moves and not newborn}
        self.values = {leaf: value for leaf, value in self.at_birth.items() if leaf not in (*moving, AGE)}
        self.values |= {} if age is None else {AGE: age}
        for x in origin.at_age:
            self._set(self.values, x.target, system.traits[x.target.value[1]].limited(x.value.tree))

    def _set(self, values: dict[Expr, Any], leaf: Expr, tree: Expr) -> None:
        values.pop(leaf, None)
        if (value := self.of(tree, values)) is not None:
            values[leaf] = value if leaf.op == "trait" else value[0]

    def of(self, tree: Expr, values: Mapping[Expr, Any] | None = None, *, spread: bool = False) -> FloatArray | None:
        """For each fish; None if the tree reads what is not known."""
        known = dict(self.values if values is None else values)
        pick = np.arange(len(self.weights)) * 17 % len(_SHARES) if spread else len(_SHARES) // 2
        try:
            with np.errstate(all="ignore"):
                for node in (x for x in walk(tree) if x.op == "draw"):
                    known[node] = _typical(node.value[0], pick, *(self.system.evaluate(x, known) for x in node.args))
            return self.system.evaluate(tree, known) + 0 * self.weights
        except KeyError:
            return None

    def share(self, chosen: Any) -> float:
        return float(self.weights[chosen].sum())


def _typical(law: str, pick: Any, first: Any, second: Any = None) -> Any:
    """A quantile where there is a simple one, and else about the mean."""
    match law:
        case "uniform":
            return first + (second - first) * _SHARES[pick]
        case "normal":
            return first + second * _NORMAL[pick]
        case "lognormal":
            return first * np.exp(second * _NORMAL[pick])
        case "exponential":
            return -np.log1p(-_SHARES[pick]) / first
        case "gamma" | "beta":
            return first / (second + first * (law == "beta"))
    return np.rint(first * second if law == "binomial" else first)
