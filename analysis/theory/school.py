"""A school whose members' growth rates are coupled, under a balanced harvest (Antonelli and Rutz)."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from .domain import FloatArray, positive, require, series, within
from .trajectory import solve


class SchoolPath(NamedTuple):
    """Each member's growth rate, and its integral since time 0."""

    growth: FloatArray
    production: FloatArray


@dataclass(frozen=True, kw_only=True, eq=False)
class School:
    """Growth rates F with dF/dt = (rate - 2 coupling.F - harvest.F) F + |F|^2 coupling (R7).

    `coupling` has a value per member, the rate over its adult weight. `harvest` has one per member, or one for all.
    """

    rate: float
    coupling: FloatArray
    harvest: ArrayLike = 0

    def __post_init__(self) -> None:
        positive(rate=self.rate)
        object.__setattr__(self, "coupling", series("coupling", self.coupling, 0, ends="()"))
        harvest = within("harvest", self.harvest, 0)
        require(harvest.shape in ((), self.coupling.shape), "harvest must be one number, or one for each member")
        object.__setattr__(self, "harvest", np.broadcast_to(harvest, self.coupling.shape))

    @property
    def _crowding(self) -> float:
        return float(self.coupling @ self.coupling)

    @property
    def _pressure(self) -> float:
        return float(np.dot(self.coupling, self.harvest))

    @property
    def equilibrium(self) -> FloatArray:
        return self.rate * self.coupling / (self._crowding + self._pressure)

    @property
    def eigenvalues(self) -> FloatArray:
        """Of the Jacobian at equilibrium, the fast one first."""
        slow = self._crowding / (self._crowding + self._pressure)
        return -self.rate * np.append(1, np.full(self.coupling.size - 1, slow))

    @property
    def yield_rate(self) -> float:
        """Equilibrium yield (R8)."""
        return float(np.dot(self.harvest, self.equilibrium) * self.equilibrium.sum())

    @property
    def max_yield(self) -> float:
        return float(self.rate**2 * self.coupling.sum() / (4 * self._crowding))

    def at_max_yield(self) -> Self:
        """The same school with its harvest scaled to give the greatest yield (R8)."""
        require(self._pressure > 0, "harvest must not be all 0: its proportions say which harvest to scale")
        return replace(self, harvest=np.multiply(self.harvest, self._crowding / self._pressure))

    def unharvested_growth(self, time: ArrayLike, *, start: ArrayLike) -> FloatArray:
        """The exact growth rates if there were no harvest: F / |F|^2 relaxes linearly (R7)."""
        first, elapsed = self._start(start), self.rate * within("time", time, 0)[..., None]
        inverse = first / (first @ first) * np.exp(-elapsed) - self.coupling / self.rate * np.expm1(-elapsed)
        return inverse / (inverse**2).sum(axis=-1, keepdims=True)

    def path(self, time: ArrayLike, *, start: ArrayLike) -> SchoolPath:
        """The path from given growth rates, by numerical integration."""
        members, drag = self.coupling.size, np.add(2 * self.coupling, self.harvest)

        def change(state: FloatArray) -> FloatArray:
            growth = state[:members]
            return np.append((self.rate - drag @ growth) * growth + growth @ growth * self.coupling, growth)

        states = solve(change, np.append(self._start(start), np.zeros(members)), time)
        return SchoolPath(states[..., :members], states[..., members:])

    def curvature(self, production: ArrayLike) -> FloatArray:
        """Scalar curvature of the unharvested production metric. Where it is negative, nearby paths diverge (R9)."""
        members, height = self.coupling.size, self._members("production", production) @ self.coupling
        return -(members - 1) * (members - 2) * self._crowding * np.exp(-2 * height)

    def energy(self, time: ArrayLike, *, growth: ArrayLike, production: ArrayLike) -> FloatArray:
        """Medawar's growth energy, which is constant along a path (R9)."""
        height = self._members("production", production) @ np.add(self.coupling, self.harvest)
        return np.exp(2 * (height - self.rate * within("time", time))) * (self._members("growth", growth) ** 2).sum(-1)

    def _members(self, name: str, values: ArrayLike) -> FloatArray:
        array = within(name, values)
        require(array.shape[-1:] == self.coupling.shape, f"{name} needs {self.coupling.size} values, one per member")
        return array

    def _start(self, start: ArrayLike) -> FloatArray:
        first = self._members("start", series("start", start, 0))
        require(first.any(), "start must not be all 0")
        return first
