"""Evaluate formulas on cells of fish."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ibm.formula.operations import OPERATIONS
from ibm.formula.tree import AGE, Expr
from ibm.spec.system import Curve

from .linear import Array, Dual, chain, expanded, lifted, plain, ratio, rearranged, total, where
from .quadrature import DISCRETE, Rule, draws_in, quantile, scores, support
from .switches import inputs

Values = dict[Expr, Array]
Limits = Mapping[Expr, tuple[Expr | None, Expr | None]]
TIE = 1e-10  # values this close, relatively, are equal: a fish aged 3 x 0.1 is 0.3 old


class Probe(NamedTuple):
    """The inputs on two opposite faces of the cells, where they differ from those at the centre."""

    low: Values
    high: Values


class Context(NamedTuple):
    curves: Mapping[str, Curve]
    limits: Limits
    rule: Rule
    random: np.random.Generator | None = None  # sample the draws, for a scouting run


class Frame:
    """Values at the centres of cells. Inputs may overshoot their limits; formulas see them held there.

    ``span`` holds the start and end of a step, ``probes`` the other directions in which a cell extends.
    ``caps`` gives keys whose far side is known to be empty: the threshold, and whether the fish are below it.
    """

    __slots__ = ("caps", "context", "given", "known", "notes", "probes", "scatter", "span")

    def __init__(self, context: Context, given: Values, probes: Sequence[Probe] = (), span: Probe | None = None):
        self.context, self.given, self.probes, self.span = context, given, probes, span
        self.known = dict(given) if not context.limits else {x: given[x] for x in given if x not in context.limits}
        self.notes: dict[Any, Any] = {}  # results that depend on the fish's own traits alone
        self.caps: Mapping[Expr, tuple[float, bool]] = {}
        self.scatter: Callable[[Expr, Array], Array] | None = None  # adds the chance of which side a fish is on

    def __call__(self, tree: Expr) -> Array:
        value = self.known.get(tree)
        if value is None:
            operation = _OPERATIONS.get(tree.op)
            value = operation(*map(self, tree.args)) if operation else getattr(self, f"_{tree.op}")(tree)
            self.known[tree] = value
        return value

    def extended(self, more: Values, probes: Sequence[Probe] = (), span: Probe | None = None) -> Frame:
        if span and self.span:
            span = Probe(self.span.low | span.low, self.span.high | span.high)
        frame = Frame(self.context, self.given | more, [*self.probes, *probes], span or self.span)
        frame.caps = self.caps
        return frame

    def held(self, target: Expr, value: Array) -> Array:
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

    def extent(self, key: Expr, side: Callable[[Array], Array] | None = None) -> tuple[Array, list[Array]]:
        """The middle of a key's range over each cell, and its width in each direction."""
        centre = self._key(key, side)
        shift, widths, read = 0.0, [], inputs(key)
        direct = key.op == "trait" and key not in self.context.limits
        for probe in (*self.probes, self.span) if self.span else self.probes:
            if not read.isdisjoint(probe.low):
                low, high = (plain(face[key] if direct else self._moved(face)._key(key, side)) for face in probe)
                offset, width = (low + high) / 2 - plain(centre), np.abs(high - low)
                if not direct and not np.isfinite(offset.sum()):
                    offset, width = (np.where(np.isfinite(offset), x, 0.0) for x in (offset, width))
                shift = shift + offset
                widths.append(width)
        return centre + shift, widths

    def _moved(self, face: Values) -> Frame:
        frame = Frame(self.context, self.given | face)
        frame.known.update({node: value for node, value in self.known.items() if node.op == "nearest"})
        return frame

    def _key(self, key: Expr, side: Callable[[Array], Array] | None) -> Array:
        """How far a trait has overshot its limit tells when it got there, so use that if it changes no answer."""
        value = self(key)
        if side is None or inputs(key).isdisjoint(self.context.limits):
            return value
        free = Frame(self.context._replace(limits={}), self.given)
        beyond = free(key)
        return where((side(plain(beyond)) == side(plain(value))) & np.isfinite(beyond), beyond, value)

    def share(self, key: Expr, threshold: Array, closed: bool) -> Array:
        edge = threshold + (TIE if closed else -TIE) * np.abs(threshold)
        side = (lambda x: x <= edge) if closed else (lambda x: x < edge)
        middle, widths = self.extent(key, side)
        share = side(plain(middle)) * 1.0
        return _share_of_cell(share, threshold - middle, widths, TIE * np.abs(threshold)) if widths else share

    def _below(self, tree: Expr) -> Array:
        key = tree.args[0]
        share = self.share(key, plain(self(tree.args[1])), tree.value)
        if key in self.caps:
            threshold, under = self.caps[key]
            room = self.share(key, threshold, not under)
            part = ratio(np.minimum(share, room), room) if under else ratio(np.maximum(share - room, 0.0), 1 - room)
            share = where((room > 0) & (room < 1), part, share)
        return share if self.scatter is None else self.scatter(tree, share)

    def _const(self, tree: Expr) -> Array:
        return np.float64(tree.value)

    def _trait(self, tree: Expr) -> Array:
        return self.held(tree, self.given[tree])

    _shared = _trait

    def _curve(self, tree: Expr) -> Array:
        return lifted(self.context.curves[tree.value], self(tree.args[0]))

    def _stairs(self, tree: Expr) -> Array:
        return self.context.curves[tree.value](plain(self(tree.args[0])))

    def _nearest(self, tree: Expr) -> Array:
        """The nearest jump of ``floor`` or of a stepped curve: its place, the value before it or the value after."""
        x, (name, part) = plain(self(tree.args[0])), tree.value
        if name is None:
            return np.floor(x + 0.5) - (part == 1)
        curve = self.context.curves[name]
        knot = np.searchsorted((curve.x[1:] + curve.x[:-1]) / 2, x)
        return (curve.x[knot], curve.y[np.maximum(knot - 1, 0)], curve.y[knot])[part]

    def _expect(self, tree: Expr) -> Array:
        ndim = max([2, *(np.ndim(plain(self(x))) for x in inputs(tree))])
        exact = Frame(self.context._replace(random=None, rule=finer(self.context.rule)), self.given)
        frame, chance = exact.drawn(tree.args, (1,) * ndim)
        return total(chance * frame(tree.args[0]), 0)[0]

    def _lifelong(self, tree: Expr) -> Array:
        """The mean along the step of a function of age, by a rule that a power law at age 0 does not upset."""
        if self.span is None:
            return self(tree.args[0])
        first, last = (plain(face[AGE]) for face in self.span)

        def at(age: Array) -> Array:
            return Frame(self.context, {AGE: age})(tree.args[0])

        low = np.maximum(first, 1e-9 * last)
        nodes, weights = _LOG_RULES[bool(np.any(low < 0.05 * last))]
        ages = low * (last / low) ** nodes
        integral = np.log(last / low) * (weights * ages * at(ages)).sum(axis=0)
        power = np.log2(at(2 * low) / at(low))
        stub = np.where(power > -1 + 1e-6, low * at(low) / (power + 1), np.where(np.isnan(power), 0.0, np.inf))
        mean = (integral + np.where(low > first, stub, 0.0)) / (last - first)
        centre = self(tree.args[0])
        return chain(np.where(last > first * (1 + 1e-9), mean, np.nan_to_num(plain(centre), posinf=0)), [(centre, 1.0)])


def finer(rule: Rule) -> Rule:
    return rule._replace(spacing=rule.spacing / 4, reach=rule.reach + 1)


def _log_rule(count: int) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes.reshape(-1, 1, 1) + 1) / 2, weights.reshape(-1, 1, 1) / 2


_LOG_RULES = {False: _log_rule(5), True: _log_rule(20)}


def _share_of_cell(sharp: Array, room: Array, widths: list[Array], tie: Array) -> Array:
    """The chance that a sum of centred uniform variables is under ``room``; all but the widest are merged into one."""
    wide, squares = widths[0], widths[0] ** 2
    for width in widths[1:]:
        wide, squares = np.maximum(wide, width), squares + width**2
    narrow = np.sqrt(np.maximum(squares - wide**2, 0.0))
    inside = (wide + narrow) / 2 - np.abs(plain(room))
    cut = inside > tie
    if not cut.any():
        return sharp
    wide, narrow, inside = (expanded(x, cut.shape)[cut] for x in (wide, narrow, inside))
    corner = inside < narrow
    tail = np.where(corner, inside**2 / (2 * narrow), inside - narrow / 2) / wide
    share = expanded(sharp, cut.shape).copy()
    share[cut] = np.where(expanded(plain(room), cut.shape)[cut] > 0, 1 - tail, tail)
    if type(room) is not Dual:
        return share
    slope = np.zeros(cut.shape)
    slope[cut] = np.where(corner, inside / narrow, 1.0) / wide
    return chain(share, [(room, slope)])


def _gate(share: Array, value: Array) -> Array:
    """One side of a condition. Its formula may be undefined at a centre that lies on the other side."""
    return where((plain(share) >= 1) | np.isfinite(plain(value)), share * value, 0.0)


def _gap(a: Array, b: Array) -> Array:
    gap = a - b
    return gap - np.where(np.abs(plain(gap)) < TIE * np.abs(plain(a)), plain(gap), 0.0)


_OPERATIONS: dict[str, Callable[..., Any]] = OPERATIONS | {
    "where": lambda condition, a, b: where(plain(condition) != 0, a, b),
    "erf": special.erf,
    "gate": _gate,
    "gap": _gap,
    "ratio": ratio,
    "rounding": lambda x: (plain(x) % 1) * (1 - plain(x) % 1),
}
