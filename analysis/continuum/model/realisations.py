"""Realisations of the randomness that all fish share: random parameters, environments and events.

They are solved side by side, as one more axis of the arrays.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from itertools import pairwise

import numpy as np
from scipy import special

from ibm.formula.tree import Expr

from .adjoint import Array, expanded, primal
from .frames import Frame, Values
from .quadrature import DISCRETE, Rule, draws_in, quantile, scores, support
from .switches import inputs

GROUPS = 16  # independent samples, whose disagreement measures the sampling error
SOBOL_DIMENSIONS = 128


class Realisations:
    """A single realisation, for a scenario with no shared randomness."""

    count, sampled = 1, False
    chances: Array = np.ones((1, 1))

    def drawn(self, frame: Frame, trees: Iterable[Expr], occasion: Hashable = None) -> Frame:
        """The frame with each realisation's value of the draws in these trees."""
        for draw in draws_in(*trees):
            frame = frame.extended({draw: self._value(draw, [frame(x) for x in draw.args], occasion)})
        return frame

    def _value(self, draw: Expr, arguments: list[Array], occasion: Hashable) -> Array:
        return quantile(draw.value[0], arguments, self.score((draw, occasion)))

    def score(self, label: Hashable) -> Array:
        """A standard normal number for each realisation; the same whenever the label is."""
        raise AssertionError("only a SobolSample has scores")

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


class ProductRule(Realisations):
    """The product rule, for a few draws that are made once."""

    def __init__(self, draws: list[Expr], rule: Rule, frame: Frame) -> None:
        axes = [
            support(x.value[0], [frame(argument) for argument in x.args], 0) if _listed(x) else scores(rule)
            for x in draws
        ]
        nodes = [x.reshape(-1, 1) for x in np.meshgrid(*(axis[0] for axis in axes), indexing="ij")]
        chances = np.prod(np.meshgrid(*(axis[1] for axis in axes), indexing="ij"), axis=0).ravel()
        likely = chances > 1e-10 * chances.max()
        self.nodes: Values = {draw: values[likely] for draw, values in zip(draws, nodes, strict=True)}
        self.chances = (chances[likely] / chances[likely].sum())[:, None]
        self.count = len(self.chances)

    def _value(self, draw: Expr, arguments: list[Array], occasion: Hashable) -> Array:
        return self.nodes[draw] if _listed(draw) else quantile(draw.value[0], arguments, self.nodes[draw])


def _listed(draw: Expr) -> bool:
    return draw.value[0] in DISCRETE and not any(inputs(x) or draws_in(x) for x in draw.args)


class SobolSample(Realisations):
    """Scrambled Sobol points for the first labels asked for, antithetic random numbers for the rest."""

    sampled = True

    def __init__(self, count: int) -> None:
        from scipy.stats import qmc

        self.count, self.chances = count, np.full((count, 1), 1 / count)
        groups = [qmc.Sobol(SOBOL_DIMENSIONS, rng=seed).random(count // GROUPS) for seed in range(GROUPS)]
        self.points = special.ndtri(np.concatenate(groups) + 2.0**-31)
        self.numbers: dict[Hashable, int] = {}

    def score(self, label: Hashable) -> Array:
        number = self.numbers.setdefault(label, len(self.numbers))
        if number < SOBOL_DIMENSIONS:
            return self.points[:, number, None]
        return (np.random.default_rng(number).standard_normal((self.count // 2, 1)) * [1, -1]).reshape(-1, 1)


def per_realisation(value: Array, realisations: Realisations) -> Array:
    return expanded(value if np.ndim(primal(value)) else np.asarray(value, float), (realisations.count, 1))
