"""The values that a formula can reach in practice, which is narrower than what the engine must allow for."""

import math
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from ibm.formula.tree import AGE, Expr, is_constant, reads, shared, trait, walk

from ..extents import ANYTHING, Extent, Extents
from ..system import Process, System
from ..units import DAYS_IN, time_unit

_TRUE, _FALSE, _EITHER = (1.0, 1.0), (0.0, 0.0), (0.0, 1.0)


class Reach(Extents):
    """Adds the asymptotes of growth, the columns of tables, and comparisons that cannot change.

    Draws are cut at ``tail`` standard deviations.
    """

    def __init__(self, system: System, tail: float = 5) -> None:
        self._tail = tail
        self._columns: dict[str, list[float]] = defaultdict(list)
        for table in (origin.table for origin in system.origins if origin.table):
            for name, values in table.columns.items():
                self._columns[name] += [values.min(), values.max()]
        super().__init__(system)
        # An age limit may well lie beyond a short run, so only one that is out of all proportion is out of reach.
        century = 100 * 365.25 / DAYS_IN.get(time_unit(system.run.time_unit), 365.25)
        self._leaves[AGE] = (0, max(3 * self._leaves[AGE][1], century))
        for name in system.totals:  # in order, so that a long chain of them needs no deep recursion
            self.of(shared(name))

    def _stored(self, leaf: Expr) -> Extent:
        if leaf.op == "column":
            return min(self._columns[leaf.value]), max(self._columns[leaf.value])
        if leaf.op == "parameter" and leaf.value in self._system.values:
            return (self._system.values[leaf.value],) * 2
        if leaf in map(shared, self._system.totals):
            return self.of(self._system.totals[leaf.value].tree)
        low, high = super()._stored(leaf)
        if (process := self._processes.get(leaf)) and process.drift and not process.noise:
            given = [x for x in self._given[leaf] if not (x.op == "trait" and trait(x.value[1]) is leaf)]
            limits = [x.tree for x in (process.min, process.max) if x and x.tree is not process.start.tree]
            ends = [end for value in given if value not in limits for end in self.of(value)] or ANYTHING
            start = min(max(min(ends), low), high), max(min(max(ends), high), low)
            low, high = (
                max(low, self._barrier(leaf, process, start[0], -1)),
                min(high, self._barrier(leaf, process, start[1], 1)),
            )
        return low, high

    def _barrier(self, leaf: Expr, process: Process, start: float, side: int) -> float:
        """The nearest value on one side of ``start`` that the drift cannot carry the leaf across."""

        def holds(value: float) -> bool:
            assert process.drift
            low, high = self.of(process.drift.tree, {leaf: (value, value)})
            return high <= 0 if side > 0 else low >= 0

        if not math.isfinite(start) or holds(start):
            return start
        near = start
        for far in start + side * max(abs(start), 1e-3) * 8.0 ** np.arange(-1, 9):
            if holds(far):
                return _bisected(holds, near, float(far))
            near = float(far)
        return side * math.inf

    def _operation(self, node: Expr, args: list[Extent]) -> Extent:
        op, (a, b), (c, d) = node.op, args[0], args[-1]
        if op in ("lt", "le"):
            slack = 1e-9 * max((abs(x) for x in (a, b, c, d) if math.isfinite(x)), default=0)
            return _TRUE if b < c - slack else _FALSE if a > d + slack else _EITHER
        if op in ("eq", "ne"):
            apart = self._operation(Expr("lt", node.args), args) != _EITHER
            same = a == b == c == d
            return _EITHER if not (apart or same) else _TRUE if same == (op == "eq") else _FALSE
        if op in ("and", "or"):
            settles, yields = (_FALSE, _TRUE) if op == "and" else (_TRUE, _FALSE)
            truths = [_truth(x) for x in args]
            return (
                settles
                if settles in truths or self.is_reversed(node)
                else yields
                if truths == [yields] * 2
                else _EITHER
            )
        if op == "not":
            return 1 - _truth(args[0])[1], 1 - _truth(args[0])[0]
        if op == "where" and _truth(args[0]) != _EITHER:
            return args[1] if _truth(args[0]) == _TRUE else args[2]
        if op == "sum" and node.args[0].op in ("lt", "le", "eq", "ne", "and", "or", "not"):
            return 0, math.inf
        if op == "curve" and not math.isnan(a + b):
            curve = self._system.curves[node.value]
            values = np.r_[curve(np.array([a, b])), curve.y[(a <= curve.x) & (curve.x <= b)]]
            return float(values.min()), float(values.max())
        if op == "draw" and node.value[0] == "normal":
            return a - self._tail * d, b + self._tail * d
        if op == "draw" and node.value[0] == "lognormal" and a >= 0:
            return a * float(np.exp(-self._tail * d)), b * float(np.exp(self._tail * d))
        if op == "draw" and node.value[0] == "exponential" and a > 0:
            return 0, self._tail**2 / 2 / a
        if op == "draw" and node.value[0] in ("poisson", "bernoulli") and b == 0:
            return _FALSE
        return super()._operation(node, args)

    def is_reversed(self, node: Expr) -> bool:
        """Whether the lower limit of a range lies above its upper one, as in ``380 <= length < 305``."""
        above, below = defaultdict[Expr, list[float]](list), defaultdict[Expr, list[float]](list)
        for part in walk(node, stop=lambda x: x.op != node.op):
            if part.op in ("lt", "le"):
                small, large = part.args if node.op == "and" else part.args[::-1]
                if is_constant(small):
                    above[large].append(self.of(small)[0])
                if is_constant(large):
                    below[small].append(self.of(large)[1])
        return node.op in ("and", "or") and any(max(above[x]) > min(below[x]) for x in above.keys() & below.keys())

    def is_switch(self, tree: Expr) -> bool:
        """Whether it reads only settings: parameters, and environment values that are parameters in all but name."""
        settings = {x for x, y in self._system.environment.items() if not y.moves and reads(y.start.tree, "parameter")}
        fixed = {shared(x) for x in settings if len(set(self.of(shared(x)))) == 1}
        return all(node.op != "draw" and (node.args or node in fixed or is_constant(node)) for node in walk(tree))

    def has_zero_setting(self, tree: Expr) -> bool:
        """Whether it reads a parameter that is 0, also through the values that its traits are given."""
        given = (value for x in walk(tree) if x.op == "trait" for value in self._given[trait(x.value[1])])
        settings = (x for x in walk(tree, *given) if x.op == "parameter" or (x.op == "shared" and self.is_switch(x)))
        return any(self.of(x) == (0, 0) for x in settings)


def _truth(extent: Extent) -> Extent:
    return _FALSE if extent == _FALSE else _TRUE if extent[0] > 0 or extent[1] < 0 else _EITHER


def _bisected(holds: Callable[[float], bool], near: float, far: float) -> float:
    for _ in range(16):
        middle = (near + far) / 2
        near, far = (near, middle) if holds(middle) else (middle, far)
    return far
