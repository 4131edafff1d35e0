"""Two competing species under a balanced harvest (Antonelli and Rutz), and their demographic noise."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from .domain import FloatArray, non_negative, positive, require, series, within
from .trajectory import solve


class CompetitorPath(NamedTuple):
    """Densities, their integrals over time, and the covariance of counts per unit of habitat."""

    density: FloatArray
    production: FloatArray
    covariance: FloatArray


@dataclass(frozen=True, kw_only=True)
class Competitors:
    """Species i grows at `rate`, less self_limitation[i] x its own density and competition[i] x the other's.

    Both are fished at the same hazard, `harvest . density` (R1). Each must limit itself more than it limits the other.
    """

    rate: float
    self_limitation: tuple[float, float]
    competition: tuple[float, float]
    harvest: tuple[float, float] = (0, 0)

    def __post_init__(self) -> None:
        positive(rate=self.rate)
        for name in ("self_limitation", "competition", "harvest"):
            object.__setattr__(self, name, tuple(_pair(name, getattr(self, name)).tolist()))
        require(
            np.all(self._shares > 0),
            "the species do not coexist: each one's self_limitation must exceed the competition that the other meets",
        )

    @property
    def _shares(self) -> FloatArray:
        return np.subtract(self.self_limitation[::-1], self.competition)

    @property
    def _unfished_determinant(self) -> float:
        return float(np.prod(self.self_limitation) - np.prod(self.competition))

    @property
    def _determinant(self) -> float:
        return self._unfished_determinant + float(self._shares @ self.harvest)

    @property
    def interaction(self) -> FloatArray:
        """Death rate of each species (row) per density of each (column), harvest included."""
        own, other = self.self_limitation, self.competition
        return np.array([[own[0], other[0]], [other[1], own[1]]]) + self.harvest

    @property
    def equilibrium(self) -> FloatArray:
        return self.rate * self._shares / self._determinant

    @property
    def eigenvalues(self) -> FloatArray:
        """Of the Jacobian at equilibrium, the fast one first. Both are negative at any harvest (R3)."""
        return -self.rate * np.array([1, self._shares.prod() / self._determinant])

    @property
    def yield_rates(self) -> FloatArray:
        """Equilibrium yield of each species (R2)."""
        return self.equilibrium * (self.equilibrium @ self.harvest)

    @property
    def yield_curvature(self) -> FloatArray:
        """Second derivative of each yield with respect to a factor that multiplies this harvest (R2)."""
        pressure = self._shares @ self.harvest
        bend = 2 * pressure**2 * (pressure - 2 * self._unfished_determinant) / self._determinant**4
        return self.rate**2 * self._shares * bend

    def at_max_yield(self) -> Self:
        """The same system with its harvest scaled to give the greatest yield, which halves both stocks (R2)."""
        require(any(self.harvest), "harvest must not be all 0: its proportions say which harvest to scale")
        factor = self._unfished_determinant / float(self._shares @ self.harvest)
        return replace(self, harvest=(factor * self.harvest[0], factor * self.harvest[1]))

    def invariants(self, time: ArrayLike, *, density: ArrayLike, production: ArrayLike) -> FloatArray:
        """Two quantities that stay constant along a path; the last axis runs over the species (R10)."""
        density, production = within("density", density, 0, ends="()"), within("production", production)
        require(density.shape[-1:] == production.shape[-1:] == (2,), "density and production need a value per species")
        return np.log(density) - self.rate * within("time", time)[..., None] + production @ self.interaction.T

    def stationary_covariance(self, *, turnover: float = 0) -> FloatArray:
        """Covariance of counts per unit of a large habitat, before extinction (R11).

        Each fish gives birth at `rate + turnover`, and dies at `turnover` plus its share of the interaction.
        """
        non_negative(turnover=turnover)
        jacobian, noise = self._linearised(self.equilibrium, turnover)
        return linalg.solve_continuous_lyapunov(jacobian, -noise)

    def path(self, time: ArrayLike, *, start: ArrayLike, turnover: float = 0) -> CompetitorPath:
        """The mean-field path from known densities, with its linear-noise covariance (R10, R11)."""
        non_negative(turnover=turnover)
        interaction = self.interaction

        def change(state: FloatArray) -> FloatArray:
            density = state[:2]
            jacobian, noise = self._linearised(density, turnover)
            spread = jacobian @ state[4:].reshape(2, 2)
            growth = density * (self.rate - interaction @ density)
            return np.concatenate([growth, density, (spread + spread.T + noise).ravel()])

        states = solve(change, np.append(_pair("start", start), np.zeros(6)), time)
        return CompetitorPath(states[..., :2], states[..., 2:4], states[..., 4:].reshape(*states.shape[:-1], 2, 2))

    def _linearised(self, density: FloatArray, turnover: float) -> tuple[FloatArray, FloatArray]:
        deaths = self.interaction @ density
        jacobian = np.diag(self.rate - deaths) - density[:, None] * self.interaction
        return jacobian, np.diag(density * (self.rate + 2 * turnover + deaths))


def _pair(name: str, value: ArrayLike) -> FloatArray:
    pair = series(name, value, 0)
    require(pair.size == 2, f"{name} needs two values, one per species")
    return pair
