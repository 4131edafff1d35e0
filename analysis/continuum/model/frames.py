"""Evaluate formulas on cells of fish."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ibm.formula.operations import OPERATIONS
from ibm.formula.tree import Expr, const
from ibm.spec.system import Curve
from ibm.spec.ties import COMPARISONS

from . import kernels
from .adjoint import Array, Dual, chain, differenced, expanded, primal, ratio, rearranged, sum_over, where
from .quadrature import DISCRETE, Rule, draws_in, quantile, scores, support
from .switches import EDGES, comparison, inputs

Values = dict[Expr, Array]
Limits = Mapping[Expr, tuple[Expr | None, Expr | None]]


class FacePair(NamedTuple):
    """The inputs on two opposite faces of the cells, where they differ from those at the centre."""

    low: Values
    high: Values


class Context(NamedTuple):
    """What all the frames of one scheme share."""

    curves: Mapping[str, Curve]
    limits: Limits
    rule: Rule
    tolerances: Mapping[tuple[Expr, Expr], Expr] | None  # None: compare numbers as they are
    random: np.random.Generator | None = None  # sample the draws, in the pilot run
    shifts: Mapping[Expr, float] | None = None  # added to these switches, to see what follows if they fall otherwise


class Frame:
    """Evaluates formulas at the centres of cells, and caches the results.

    Inputs may overshoot their limits; formulas see them clamped. ``span`` holds the start and end of a step,
    ``face_pairs`` the other directions in which a cell extends. ``absorbing`` gives the switches whose far side is
    known to be empty: the threshold, and whether the fish are below it.
    """

    __slots__ = (
        "absorbing",
        "along",
        "cache",
        "context",
        "face_pairs",
        "given",
        "known",
        "ranges",
        "side_noise",
        "span",
    )

    def __init__(
        self, context: Context, given: Values, face_pairs: Sequence[FacePair] = (), span: FacePair | None = None
    ):
        self.context, self.given, self.face_pairs, self.span = context, given, face_pairs, span
        self.known = dict(given) if not context.limits else {x: given[x] for x in given if x not in context.limits}
        self.cache: dict[Any, Any] = {}  # results that depend on the fish's own traits alone
        self.ranges: dict[Expr, tuple[Array, Array]] = {}
        self.absorbing: Mapping[Expr, tuple[float, bool]] = {}
        self.along: Callable[[Array], Values] | None = None  # the traits when a part of the step has passed
        self.side_noise: Callable[[Expr, Array], Array] | None = None  # adds the noise of which side a fish is on

    def value(self, tree: Expr) -> Array:
        value = self.known.get(tree)
        if value is None:
            operation, args = _OPERATIONS.get(tree.op), tree.args
            if operation is None:
                value = _SPECIAL[tree.op](self, tree)
            elif len(args) == 2:
                value = operation(self.value(args[0]), self.value(args[1]))
            else:
                value = operation(*map(self.value, args))
            self.known[tree] = value
        return value

    __call__ = value

    def extended(self, more: Values, face_pairs: Sequence[FacePair] = (), span: FacePair | None = None) -> Frame:
        if span and self.span:
            span = FacePair(self.span.low | span.low, self.span.high | span.high)
        frame = Frame(self.context, self.given | more, [*self.face_pairs, *face_pairs], span or self.span)
        frame.absorbing = self.absorbing
        return frame

    def clamped(self, target: Expr, value: Array) -> Array:
        low, high = self.context.limits.get(target, (None, None))
        value = value if low is None else np.maximum(value, self(low))
        return value if high is None else np.minimum(value, self(high))

    def drawn(self, trees: Iterable[Expr], shape: tuple[int, ...]) -> tuple[Frame, Array]:
        """This frame with every outcome of the trees' draws along one new first axis, and the chance of each."""
        draws, ndim = draws_in(*trees), len(shape)
        values: Values = {}
        chance: Array = np.ones((1,) * ndim)
        for draw in draws:
            frame = self.extended(values)
            law, arguments = draw.value[0], [frame(argument) for argument in draw.args]
            if self.context.random is not None:
                values[draw] = quantile(law, arguments, self.context.random.standard_normal(shape))
                continue
            if law in DISCRETE:
                values[draw], part = support(law, arguments, len(chance.shape))
            else:
                z, part = (x.reshape(-1, *[1] * len(chance.shape)) for x in scores(self.context.rule))
                values[draw] = quantile(law, arguments, z)
            chance = chance * part
        lead = chance.shape[:-ndim]

        def flat(x: Array) -> Array:
            tail = (1,) * (ndim - len(x.shape)) + x.shape[-ndim:]
            return rearranged(expanded(x, lead + tail), lambda y: y.reshape(-1, *tail))

        return self.extended({draw: flat(value) for draw, value in values.items()}), flat(chance)

    def cell_range(self, switch: Expr, side: Callable[[Array], Array] | None = None) -> tuple[Array, Array]:
        """The middle of a switch's range over each cell, and two widths along a first axis; None if it has none."""
        read = inputs(switch)
        side = None if read.isdisjoint(self.context.limits) else side
        if side is None and switch in self.ranges:
            return self.ranges[switch]
        centre = self._switch(switch, side)
        direct = switch.op == "trait" and switch not in self.context.limits
        values = [primal(centre)]
        for face_pair in (*self.face_pairs, self.span) if self.span else self.face_pairs:
            if not read.isdisjoint(face_pair.low):
                values += [primal(x[switch] if direct else self._moved(x)._switch(switch, side)) for x in face_pair]
        found: tuple[Array, Array] = centre, None
        if len(values) > 1:
            table = stacked(values)
            out = np.empty((3, *table.shape[1:]))
            kernels.cell_ranges(table.reshape(len(table), -1), out.reshape(3, -1))
            found = centre + out[0], out[1:]
        if side is None:
            self.ranges[switch] = found
        return found

    def _moved(self, face: Values) -> Frame:
        frame = Frame(self.context, self.given | face)
        frame.known.update({node: value for node, value in self.known.items() if node.op == "nearest"})
        return frame

    def _switch(self, switch: Expr, side: Callable[[Array], Array] | None) -> Array:
        """The value of a switch, unclamped where it stays on the same side: the overshoot tells when it crossed."""
        value = self(switch)
        if side is None or inputs(switch).isdisjoint(self.context.limits):
            return value
        free = Frame(self.context._replace(limits={}), self.given)
        beyond = free(switch)
        return where((side(primal(beyond)) == side(primal(value))) & np.isfinite(beyond), beyond, value)

    def _tolerance(self, first: Expr, last: Expr) -> Array:
        """How far apart the two may be, and still be equal."""
        tolerances = self.context.tolerances
        return np.float64(0) if tolerances is None else primal(self.value(tolerances[first, last]))

    def _shift(self, switch: Expr) -> float:
        return self.context.shifts.get(switch, 0.0) if self.context.shifts else 0.0

    def _bend(self, tree: Expr) -> Array:
        """What decides on which side of its bend a formula is."""
        first, *second = map(self.value, tree.args[0].args)
        return first - second[0] if second else first

    def _bent(self, tree: Expr) -> Array:
        """A shift moves an argument that is no constant, and makes nothing negative that was not."""
        operation = partial(differenced, self.context.curves[tree.value]) if tree.op == "curve" else OPERATIONS[tree.op]
        arguments = [*map(self.value, tree.args)]
        value = operation(*arguments)
        if not (self.context.shifts and (shift := self._shift(Expr("bend", (tree,))))):
            return value
        moved = tree.args[0].op == "const"
        arguments[moved] = arguments[moved] + (-shift if moved else shift)
        return np.maximum(operation(*arguments), np.where(value < 0, -np.inf, 0.0))

    _min = _max = _abs = _exp = _curve = _bent

    def share(self, switch: Expr, level: Expr, closed: bool) -> Array:
        """The part of each cell in which the switch is below the level."""
        threshold, tie = primal(self(level)), self._tolerance(switch, level)
        threshold = threshold - np.float64(self._shift(switch))
        edge = threshold + tie if closed else threshold - tie
        side = (lambda x: x <= edge) if closed else (lambda x: x < edge)
        middle, widths = self.cell_range(switch, side)
        if widths is None:
            return side(primal(middle)) * 1.0
        shape = np.broadcast(primal(middle), threshold, tie).shape
        if shape != middle.shape:
            widths = np.stack([expanded(x, shape) for x in widths])
        out = np.empty((2, *shape))
        limits = [
            np.array(x, float, ndmin=1).ravel() if x.size == 1 else expanded(x, shape).ravel() for x in (threshold, tie)
        ]
        kernels.cell_shares(
            expanded(primal(middle), shape).ravel(),
            widths.reshape(2, -1),
            limits[0],
            limits[1],
            closed,
            out.reshape(2, -1),
        )
        return chain(out[0], [(middle, -out[1])]) if type(middle) is Dual else out[0]

    def _below(self, tree: Expr) -> Array:
        switch = tree.args[0]
        share = self.share(switch, tree.args[1], tree.value)
        if switch in self.absorbing:
            threshold, under = self.absorbing[switch]
            room = self.share(switch, const(threshold), not under)
            part = ratio(np.minimum(share, room), room) if under else ratio(np.maximum(share - room, 0.0), 1 - room)
            share = where((room > 0) & (room < 1), part, share)
        return share if self.side_noise is None else self.side_noise(tree, share)

    def _compared(self, tree: Expr) -> Array:
        a, b, tie = primal(self(tree.args[0])), primal(self(tree.args[1])), self._tolerance(*tree.args)
        if tree.op in ("lt", "le"):
            if self.context.shifts:
                switch, _, true_below = comparison(tree)
                a = a + self._shift(switch) * (1 if true_below else -1)
            return (a < b - tie if tree.op == "lt" else a <= b + tie) * 1.0
        return (((a <= b + tie) & (a >= b - tie)) == (tree.op == "eq")) * 1.0

    _lt = _le = _eq = _ne = _compared

    def _raised(self, tree: Expr) -> Array:
        """The value, raised past any jump that it ties with."""
        return primal(self(tree)) + self._tolerance(EDGES, tree) + self._shift(tree)

    def _floor(self, tree: Expr) -> Array:
        return np.floor(self._raised(tree.args[0]))

    def _gap(self, tree: Expr) -> Array:
        """A difference, which is 0 at a tie."""
        gap = self(tree.args[0]) - self(tree.args[1])
        return gap - np.where(np.abs(primal(gap)) <= self._tolerance(*tree.args), primal(gap), 0.0)

    def _const(self, tree: Expr) -> Array:
        return np.float64(tree.value)

    def _trait(self, tree: Expr) -> Array:
        return self.clamped(tree, self.given[tree])

    _shared = _trait

    def _stairs(self, tree: Expr) -> Array:
        return self.context.curves[tree.value](self._raised(tree.args[0]))

    def _nearest(self, tree: Expr) -> Array:
        """The nearest jump of ``floor`` or of a stepped curve: its place, the value before it or the value after."""
        x, (name, part) = primal(self(tree.args[0])) + self._shift(tree.args[0]), tree.value
        if name is None:
            return np.floor(x + 0.5) - (part == 1)
        curve = self.context.curves[name]
        knot = np.searchsorted((curve.x[1:] + curve.x[:-1]) / 2, x)
        return (curve.x[knot], curve.y[np.maximum(knot - 1, 0)], curve.y[knot])[part]

    def _expect(self, tree: Expr) -> Array:
        ndim = max([2, *(np.ndim(primal(self(x))) for x in inputs(tree))])
        exact = Frame(self.context._replace(random=None, rule=finer(self.context.rule)), self.given)
        frame, chance = exact.drawn(tree.args, (1,) * ndim)
        return sum_over(chance * frame(tree.args[0]), 0)[0]

    def _path_average(self, tree: Expr) -> Array:
        """The mean along the step, by a rule that a power law at its start does not upset."""
        centre = self(tree.args[0])
        if self.along is None:
            return centre
        values = Frame(self.context, self.along(_PARTS))(tree.args[0])
        power = np.log2(values[1] / values[0])
        stub = np.where(power > -1 + 1e-6, _FIRST_PART * values[0] / (power + 1), np.where(np.isnan(power), 0, np.inf))
        mean = stub + (_PART_WEIGHTS * values[2:]).sum(axis=0)
        no_time_passes = np.isinf(values[-1])
        return chain(np.where(no_time_passes, 0.0, mean), [(centre, 1.0)])


def finer(rule: Rule) -> Rule:
    return rule._replace(spacing=rule.spacing / 4, reach=rule.reach + 1)


def _log_rule(first: float, count: int) -> tuple[Array, Array]:
    """Gauss's rule in the logarithm from ``first`` to 1, after two points that show the power law below it."""
    nodes, weights = (x.reshape(-1, 1, 1) for x in np.polynomial.legendre.leggauss(count))
    parts = first ** ((1 - nodes) / 2)
    return np.concatenate([[[[first]], [[2 * first]]], parts]), -np.log(first) * parts * weights / 2


_FIRST_PART = 1e-9
_PARTS, _PART_WEIGHTS = _log_rule(_FIRST_PART, 24)


def stacked(values: Sequence[Array]) -> Array:
    """The values, broadcast together, along a new first axis."""
    table = np.empty((len(values), *np.broadcast(*values).shape))
    for row, value in enumerate(values):
        table[row] = value
    return table


def _gate(share: Array, value: Array) -> Array:
    """One side of a condition. Its formula may be undefined at a centre that lies on the other side."""
    defined = np.isfinite(primal(value))
    return share * value if defined.all() else where((primal(share) >= 1) | defined, share * value, 0.0)


_OPERATIONS: dict[str, Callable[..., Any]] = {
    op: f for op, f in OPERATIONS.items() if op not in (*COMPARISONS, "floor", "min", "max", "abs", "exp")
}
_OPERATIONS |= {
    "add": operator.add,  # far quicker than a ufunc on single numbers
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "where": lambda condition, a, b: where(primal(condition) != 0, a, b),
    "erf": special.erf,
    "gate": _gate,
    "ratio": ratio,
    "rounding": lambda x: (primal(x) % 1) * (1 - primal(x) % 1),
}
_SPECIAL = {name[1:]: method for name, method in vars(Frame).items() if name.startswith("_")}
