"""The range that a formula can take in a whole run, known before the run starts. It errs on the wide side."""

import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from ibm.formula.operations import OPERATIONS
from ibm.formula.tree import ABUNDANCE, AGE, TIME, Expr, shared, trait, truth, walk

from .system import System

Extent = tuple[float, float]
ANYTHING: Extent = (-math.inf, math.inf)  # also stands for a value that may be undefined

_RISING = ("exp", "expm1", "log", "log1p", "log10", "sqrt", "erf", "floor", "min", "max", "add")


class Extents:
    def __init__(self, system: System) -> None:
        self._system = system
        self._processes = {trait(name): x for name, x in system.traits.items()}
        self._processes |= {shared(name): x for name, x in system.environment.items()}
        self._given: dict[Expr, list[Expr]] = defaultdict(list)
        for leaf, value in system.given_values():
            self._given[leaf].append(value)
        self._leaves: dict[Expr, Extent] = {
            ABUNDANCE: (0, math.inf),
            AGE: (0, math.inf),
            TIME: (0, system.run.duration),
        }
        columns = [(origin, origin.table.columns if origin.table else {}) for origin in system.origins]
        ages = [self.of(x.age.tree, {Expr("column", value=k): _hull(v) for k, v in c.items()}) for x, c in columns]
        self.oldest = max((high for _, high in ages), default=0.0)  # on entry
        self._leaves |= {TIME: (-self.oldest, system.run.duration), AGE: (0, self.oldest + system.run.duration)}

    def of(self, tree: Expr, known: Mapping[Expr, Extent] | None = None) -> Extent:
        found = dict(known or {})
        with np.errstate(all="ignore"):
            for node in walk(tree, stop=lambda x: x.op == "sum"):
                if node not in found:
                    args = [found.get(arg, ANYTHING) for arg in node.args]
                    found[node] = self._operation(node, args) if args else self._leaf(node)
        return found[tree]

    def _leaf(self, node: Expr) -> Extent:
        if node.op == "const":
            return node.value, node.value
        node = trait(node.value[1]) if node.op == "trait" else node
        if node not in self._leaves:
            self._leaves[node] = ANYTHING  # for a value that is set from itself
            self._leaves[node] = self._stored(node)
        return self._leaves[node]

    def _stored(self, leaf: Expr) -> Extent:
        if leaf.op == "parameter":
            return self.of(self._system.parameters[leaf.value].tree)
        if (process := self._processes.get(leaf)) is None:
            return ANYTHING
        new = [x for x in self._given[leaf] if not (x.op == "trait" and trait(x.value[1]) is leaf)]
        low, high = ANYTHING if process.moves else _hull([end for value in new for end in self.of(value)])
        low = max(low, self.of(process.min.tree)[0]) if process.min else low
        return low, min(high, self.of(process.max.tree)[1]) if process.max else high

    def _operation(self, node: Expr, args: list[Extent]) -> Extent:
        op, (a, b), (c, d) = node.op, args[0], args[-1]
        if truth(node) is node:
            return 0, 1
        if op in ("sin", "cos"):
            return -1, 1
        if op in _RISING:
            return _hull([OPERATIONS[op](*ends) for ends in zip(*args, strict=True)])
        if op in ("sub", "neg"):
            return _hull([a - d, b - c] if op == "sub" else [-b, -a])
        if op == "abs":
            return max(a, -b, 0), max(-a, b)
        if op == "mul":
            low, high = _hull([x and y and x * y for x in (a, b) for y in (c, d)])
            return (max(low, 0) if node.args[0] is node.args[1] else low), high
        if (op == "div" and (c > 0 or d < 0)) or (op == "pow" and a >= 0):
            return _hull([OPERATIONS[op](np.float64(x), y) for x in (a, b) for y in (c, d)])
        if op == "pow" and c == d and c > 0 and c % 1 == 0:
            return _hull(np.power([a, b, min(b, 0)], float(c)))
        if op == "mod" and c > 0:
            return 0, d
        if op == "where":
            return _hull([*args[1], *args[2]])
        if op == "curve":
            return _hull(self._system.curves[node.value].y)
        return _support(node.value[0], *args) if op == "draw" else ANYTHING


def _hull(values: object) -> Extent:
    array = np.asarray(values, dtype=float)
    return ANYTHING if not array.size or np.isnan(array).any() else (float(array.min()), float(array.max()))


def _support(law: str, first: Extent, second: Extent = ANYTHING) -> Extent:
    """What the samplers can return: their uniform numbers have 52 bits, which cuts off each tail."""
    if law == "uniform":
        return first[0], second[1]
    if law == "normal":
        return first[0] - 14 * second[1], first[1] + 14 * second[1]
    if law in ("beta", "bernoulli", "binomial"):
        return 0, first[1] if law == "binomial" else 1
    if law == "exponential" and first[0] > 0:
        return 0, 45 / first[0]
    if law == "gamma" and second[0] > 0:
        return 0, (2 * first[1] + 180) / second[0]
    if law == "lognormal":
        return 0, float(first[1] * np.exp(14 * second[1]))
    return 0, 2 * first[1] + 180 if law == "poisson" else math.inf
