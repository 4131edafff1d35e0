"""Realisations of the randomness that all fish share: random parameters, environments and events.

They are solved side by side, as one more axis of the arrays.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from itertools import pairwise

import numpy as np
from scipy import special

from ibm.formula.tree import Expr

from .adjoint import Array, expanded, primal
from .frames import Frame
from .quadrature import DISCRETE, Rule, draws_in, quantile, scores, support
from .switches import inputs

GROUPS = 16  # independent samples, whose disagreement measures the sampling error
SOBOL_DIMENSIONS = 128
RARE = 0.05  # an outcome with a smaller chance gets more than its share of the sample
MOST_RARE = 512

Tail = tuple[Hashable, int]  # the label of a score, and -1 or 1 for its lower or upper end


class Realisations:
    """A single realisation: the only one, or that in which every draw takes its median."""

    count, groups = 1, 1
    chances: Array = np.ones((1, 1))
    tails: dict[Tail, float] | None = None  # if wanted: the chances of the outcomes at the ends of discrete draws

    def mean(self, values: Array) -> Array:
        """The mean over realisations, which are the last axis. As in a run, undefined values do not count."""
        defined, chances = np.isfinite(values), self.chances[:, 0]
        return values @ chances if defined.all() else np.where(defined, values, 0.0) @ chances / (defined @ chances)

    def group_means(self, values: Array) -> Array:
        """The same in each group, along the last axis."""
        chances = self.chances.reshape(self.groups, -1)
        values = values.reshape(*values.shape[:-1], *chances.shape)
        defined = np.isfinite(values)
        if defined.all():
            return np.einsum("...gr,gr->...g", values, chances / chances.sum(axis=1, keepdims=True))
        return (np.where(defined, values, 0.0) * chances).sum(axis=-1) / (defined * chances).sum(axis=-1)

    def drawn(self, frame: Frame, trees: Iterable[Expr], occasion: Hashable = None) -> Frame:
        """The frame with each realisation's value of the draws in these trees."""
        for draw in draws_in(*trees):
            frame = frame.extended({draw: self._value(draw, [frame(x) for x in draw.args], occasion)})
        return frame

    def _value(self, draw: Expr, arguments: list[Array], occasion: Hashable) -> Array:
        law, label = draw.value[0], (draw.value, occasion)
        for side in (-1, 1) if self.tails is not None and law in DISCRETE else ():
            self.note_tail((label, side), _beyond_median(law, arguments, side))
        return quantile(law, arguments, self.score(label))

    def note_tail(self, tail: Tail, chance: Array) -> None:
        if self.tails is not None:
            self.tails[tail] = max(self.tails.get(tail, 0.0), float(np.max(chance, initial=0.0)))

    def score(self, label: Hashable) -> Array:
        """A standard normal number for each realisation; the same whenever the label is."""
        return np.zeros((1, 1))

    def wiener(self, label: Hashable, times: Array, coarse: Array) -> Array:
        """A Brownian path for each realisation, built from the middle out so that all resolutions share it."""
        path = np.zeros((len(times), self.count, 1))
        path[-1] = np.sqrt(times[-1]) * self.score((label, "end"))
        known: Array = np.searchsorted(times, coarse)
        for points, pending in ((known, [(0, len(known) - 1)]), (np.arange(len(times)), list(pairwise(known)))):
            for low, high in pending:
                if high - low > 1:
                    half = (low + high) // 2
                    a, b, c = points[low], points[half], points[high]
                    part = (times[b] - times[a]) / (times[c] - times[a])
                    spread = np.sqrt(part * (times[c] - times[b]))
                    path[b] = path[a] + part * (path[c] - path[a]) + spread * self.score((label, times[b]))
                    pending += [(low, half), (half, high)]
        return path


def _beyond_median(law: str, arguments: list[Array], side: int) -> float:
    """The largest chance, among the realisations, that a discrete draw lies on one side of its median."""
    median, low, high = quantile(law, arguments, 0.0), 0.0, 8.0
    for _ in range(24):
        middle = (low + high) / 2
        low, high = (middle, high) if np.all(quantile(law, arguments, side * middle) == median) else (low, middle)
    return float(special.ndtr(-low)) if high < 8 else 0.0


class ProductRule(Realisations):
    """The product rule, for a few draws that are made once. Level 0 is Gauss's, with few nodes."""

    def __init__(self, draws: list[Expr], level: int, frame: Frame) -> None:
        nodes, weights = np.polynomial.hermite_e.hermegauss(7 if len(draws) == 1 else 4)
        spacing = (0.5 if len(draws) == 1 else 0.7) ** (level - 1)
        smooth = scores(Rule(spacing, 4.5 + 0.2 * level, (0.382 * level) % 1)) if level else (nodes, weights)
        axes = [support(x.value[0], list(map(frame, x.args)), 0) if _listed(x) else smooth for x in draws]
        points = [x.reshape(-1, 1) for x in np.meshgrid(*(axis[0] for axis in axes), indexing="ij")]
        chances = np.prod(np.meshgrid(*(axis[1] for axis in axes), indexing="ij"), axis=0).ravel()
        likely = chances > 1e-10 * chances.max()
        self.nodes = {draw.value: values[likely] for draw, values in zip(draws, points, strict=True)}
        self.chances = (chances[likely] / chances[likely].sum())[:, None]
        self.count, self.level = len(self.chances), level

    def _value(self, draw: Expr, arguments: list[Array], occasion: Hashable) -> Array:
        nodes = self.nodes[draw.value]
        return nodes if _listed(draw) else quantile(draw.value[0], arguments, nodes)


def _listed(draw: Expr) -> bool:
    return draw.value[0] in DISCRETE and not any(inputs(x) or draws_in(x) for x in draw.args)


class SobolSample(Realisations):
    """Scrambled Sobol points for the first labels asked for, antithetic random numbers for the rest.

    Half of the points are each moved into one of the ``rare`` tails, and all are weighted by the density of the
    mixture that results. So every rare outcome is in the sample, at its true chance.
    """

    def __init__(
        self,
        count: int,
        dimensions: int,
        rare: Mapping[Tail, float],
        numbers: dict[Hashable, int],
        groups: int = GROUPS,
    ) -> None:
        """``numbers`` gives each label its dimension, and is filled as they are asked for."""
        self.count, self.points = count, _sobol(count, min(max(dimensions, 1), SOBOL_DIMENSIONS), groups)
        self.groups, self.numbers = groups, numbers
        self.moved: dict[Hashable, Array] = {}
        chosen = np.flatnonzero(np.arange(count) % (count // groups) >= max(count // groups // 2, 1))
        each = len(chosen) // groups
        tails = list(rare)[: min(MOST_RARE, len(chosen))]
        self.omitted = len(tails) < len(rare)  # some rare outcome is left to chance
        turns = np.arange(len(chosen)) % (each if len(tails) <= each else len(chosen)) % max(len(tails), 1)
        for number, (label, side) in enumerate(tails):
            z, own = self.score(label).copy(), chosen[turns == number]
            z[own] = -side * special.ndtri(rare[label, side] * special.ndtr(z[own]))
            self.moved[label] = z
        density = np.full((count, 1), float(count - len(chosen) * bool(tails)))
        members = {x: special.ndtr(-x[1] * self.moved[x[0]]) <= rare[x] * (1 + 1e-9) for x in tails}
        for number, (tail, inside) in enumerate(members.items()):
            density += inside * np.count_nonzero(turns == number) / rare[tail]
        self.chances = 1 / density / np.sum(1 / density)
        for tail, inside in [*members.items()] * 2:  # the chance of each tail is known, so it need not be estimated
            if share := self.chances[inside].sum():
                self.chances *= np.where(inside, rare[tail] / share, (1 - rare[tail]) / (1 - share))

    def score(self, label: Hashable) -> Array:
        if label in self.moved:
            return self.moved[label]
        number = self.numbers.setdefault(label, len(self.numbers))
        if number < len(self.points):
            return self.points[number]
        return (np.random.default_rng(number).standard_normal((self.count // 2, 1)) * [1, -1]).reshape(-1, 1)


def _sobol(count: int, dimensions: int, groups: int) -> Array:
    """Normal scores as (dimension, point, 1). Each group is the same net, with its digits scrambled afresh."""
    from scipy.stats import qmc

    size, random = count // groups, np.random.default_rng(count)
    cells = (qmc.Sobol(dimensions, scramble=False).random(size).T * size).astype(int)
    order = np.zeros((dimensions, groups, 1), int)
    while order.shape[-1] < size:  # Owen's scrambling: the two halves of each interval may change places
        swap = random.integers(2, size=order.shape)
        order = np.stack([2 * order + swap, 2 * order + 1 - swap], axis=-1).reshape(dimensions, groups, -1)
    places = np.take_along_axis(order, cells[:, None], -1) + random.random(order.shape)
    return special.ndtri(places / size).reshape(dimensions, count, 1)


def per_realisation(value: Array, realisations: Realisations) -> Array:
    return expanded(value if np.ndim(primal(value)) else np.asarray(value, float), (realisations.count, 1))
