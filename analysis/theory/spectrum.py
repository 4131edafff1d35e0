"""The steady size spectrum under power-law growth and predation (Andersen 2017)."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .domain import FloatArray, non_negative, positive, within
from .special_functions import exponential_integral


@dataclass(frozen=True, kw_only=True)
class SizeSpectrum:
    """Growth `growth x mass^exponent` and hazard `predation x growth x mass^(exponent - 1)`, with steady spawning."""

    growth: float
    predation: float
    egg_mass: float
    exponent: float = 0.75
    recruitment: float = 1

    def __post_init__(self) -> None:
        positive(growth=self.growth, egg_mass=self.egg_mass)
        non_negative(predation=self.predation, recruitment=self.recruitment)
        within("exponent", self.exponent, high=1, ends="()")

    def growth_rate(self, mass: ArrayLike) -> FloatArray:
        return self.growth * self._masses(mass) ** self.exponent

    def hazard(self, mass: ArrayLike) -> FloatArray:
        return self.predation * self.growth_rate(mass) / self._masses(mass)

    def mass(self, age: ArrayLike) -> FloatArray:
        """Mass at age (A2)."""
        slowing = 1 - self.exponent
        stretch = slowing * self.growth * within("age", age, 0) / self.egg_mass**slowing
        return self.egg_mass * np.exp(np.log1p(stretch) / slowing)

    def age(self, mass: ArrayLike) -> FloatArray:
        slowing, span = 1 - self.exponent, np.log(self._masses(mass) / self.egg_mass)
        return self.egg_mass**slowing * exponential_integral(slowing, span) / self.growth

    def survival(self, mass: ArrayLike) -> FloatArray:
        """The chance that an egg reaches this mass (A8)."""
        return (self._masses(mass) / self.egg_mass) ** -self.predation

    def density(self, mass: ArrayLike) -> FloatArray:
        """Fish per unit mass (A1)."""
        return self.recruitment * self.survival(mass) / self.growth_rate(mass)

    def abundance(self, low: ArrayLike, high: ArrayLike) -> FloatArray:
        """Fish between two masses."""
        return self._moment(0, low, high)

    def biomass(self, low: ArrayLike, high: ArrayLike) -> FloatArray:
        """Biomass between two masses (A1); between two ages, pass `mass` of each (A2)."""
        return self._moment(1, low, high)

    def cohort_biomass(self, age: ArrayLike) -> FloatArray:
        """Biomass at age per egg (A2)."""
        mass = self.mass(age)
        return mass * self.survival(mass)

    def bounded_mass(self, age: ArrayLike, *, max_mass: float) -> FloatArray:
        """Mass at age when upkeep, in proportion to mass, stops growth at `max_mass` (A9)."""
        slowing, start = 1 - self.exponent, self._progress(self.egg_mass, max_mass)
        covered = -np.expm1(-slowing * self.growth / max_mass**slowing * within("age", age, 0))
        return self.egg_mass * (1 + (1 / start - 1) * covered) ** (1 / slowing)

    def bounded_density(self, mass: ArrayLike, *, max_mass: float) -> FloatArray:
        """Fish per unit mass under that growth (A9). At `max_mass` it is infinite if predation < 1 - exponent."""
        steepness = self.predation / (1 - self.exponent)
        steepness = 1 if math.isclose(steepness, 1, rel_tol=1e-14) else steepness
        start, left = 1 - self._progress(self.egg_mass, max_mass), 1 - self._progress(mass, max_mass)
        with np.errstate(divide="ignore"):
            return self.density(mass) * (left / start) ** (steepness - 1) / start

    def _masses(self, mass: ArrayLike, name: str = "mass") -> FloatArray:
        return within(name, mass, self.egg_mass)

    def _progress(self, mass: ArrayLike, max_mass: float) -> FloatArray:
        within("max_mass", max_mass, self.egg_mass, ends="()")
        return (within("mass", mass, self.egg_mass, max_mass) / max_mass) ** (1 - self.exponent)

    def _moment(self, order: int, low: ArrayLike, high: ArrayLike) -> FloatArray:
        low = self._masses(low, "low")
        span = np.log(within("high / low", self._masses(high, "high") / low, 1))
        slope = order + 1 - self.exponent - self.predation
        return self.density(low) * low ** (order + 1) * exponential_integral(slope, span)
