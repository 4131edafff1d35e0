"""A population whose growth and fecundity follow from an energy budget (Gracia-Bondia and Varilly 1988)."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .domain import FloatArray, non_negative, positive, require, within
from .quadrature import first_crossing, root
from .steady_stock import length_moment


class FoodEquilibrium(NamedTuple):
    """The steady food density and stock; `births` and `yield_rate` are per time."""

    food: float
    births: float
    abundance: float
    biomass: float
    yield_rate: float


@dataclass(frozen=True, kw_only=True)
class EnergyBudget:
    """Fish of weight length^3 that eat `intake x length^2` per time (G1).

    A share `growth_share` pays for `upkeep` per weight and time, then for growth at `growth_cost` per weight. From
    `maturity_length` on, the rest becomes eggs at the same cost. Methods that depend on the food density take it as
    `food`, which must be enough for a newborn to grow.
    """

    max_intake: float
    half_saturation: float
    growth_share: float
    upkeep: float
    growth_cost: float
    birth_length: float
    maturity_length: float
    mortality: float

    def __post_init__(self) -> None:
        positive(**vars(self))
        within("growth_share", self.growth_share, 0, 1, "()")
        within("maturity_length", self.maturity_length, self.birth_length, ends="()")

    @property
    def length_rate(self) -> float:
        """Von Bertalanffy's K, which does not depend on food."""
        return self.upkeep / (3 * self.growth_cost)

    def intake(self, *, food: float) -> float:
        non_negative(food=food)
        return self.max_intake * food / (self.half_saturation + food)

    def max_length(self, *, food: float) -> float:
        return self.growth_share * self.intake(food=food) / self.upkeep

    def length(self, age: ArrayLike, *, food: float) -> FloatArray:
        gap = self._growing(food) - self.birth_length
        return self.birth_length - gap * np.expm1(-self.length_rate * within("age", age, 0))

    def age(self, length: ArrayLike, *, food: float) -> FloatArray:
        limit = self._growing(food)
        left = limit - within("length", length, self.birth_length, limit, "[)")
        return np.log((limit - self.birth_length) / left) / self.length_rate

    def fecundity(self, length: ArrayLike, *, food: float) -> FloatArray:
        """Births per time to a fish of this length."""
        length = within("length", length, 0)
        return self._egg_rate(self.max_length(food=food)) * length**2 * (length >= self.maturity_length)

    def net_reproduction(self, *, food: float, harvest: float = 0) -> float:
        """R0, with an extra hazard `harvest` at all sizes (G3)."""
        within("harvest", harvest, -self.mortality, ends="()")
        return self._offspring(self.max_length(food=food), self.mortality + harvest)

    def growth_rate(self, *, food: float) -> float:
        """The population's growth rate, and so the harvest it can bear (G3); minus the mortality if none mature."""
        return self.turnover(food=food) - self.mortality

    def turnover(self, *, food: float) -> float:
        """Production over biomass, and births per fish, in the stable population (G7)."""
        limit = self._growing(food)
        if limit <= self.maturity_length:
            return 0.0
        return first_crossing(lambda hazard: -self._offspring(limit, hazard), -1, low=1e-100)

    def stable_density(self, length: ArrayLike, *, food: float) -> FloatArray:
        """The stable distribution of lengths, which integrates to 1 (G2)."""
        turnover, rate = self.turnover(food=food), self.length_rate
        require(turnover > 0, f"no fish matures at food {food:g}, so lengths have no stable density")
        gap = self.max_length(food=food) - self.birth_length
        return turnover / (rate * gap) * np.exp((rate - turnover) * self.age(length, food=food))

    def stable_mean_length(self, *, food: float) -> float:
        turnover, rate = self.turnover(food=food), self.length_rate
        return (rate * self.max_length(food=food) + turnover * self.birth_length) / (turnover + rate)

    def maturation_food(self) -> float:
        """The food density below which no fish matures; infinite if none ever can (G4)."""
        return self._food_for(self.maturity_length)

    def critical_food(self, *, harvest: float = 0) -> float:
        """The food density at which the population just replaces itself; infinite if none is enough (G4)."""
        non_negative(harvest=harvest)
        longest, hazard = self.growth_share * self.max_intake / self.upkeep, self.mortality + harvest
        if self._offspring(longest, hazard) <= 1:
            return math.inf
        return self._food_for(root(lambda limit: self._offspring(limit, hazard) - 1, self.maturity_length, longest))

    def fast_food(self, surface: ArrayLike, *, supply: float, loss: float) -> FloatArray:
        """The density at which food settles under fish whose squared lengths sum to `surface` (G8)."""
        non_negative(supply=supply)
        positive(loss=loss)
        excess = loss * self.half_saturation + self.max_intake * within("surface", surface, 0) - supply
        product = supply * self.half_saturation
        span = np.sqrt(excess**2 + 4 * loss * product) + np.abs(excess)
        return np.where(excess > 0, 2 * product / np.where(span > 0, span, 1), span / (2 * loss))[()]

    def food_equilibrium(self, *, supply: float, loss: float, harvest: float = 0) -> FoodEquilibrium:
        """The steady state, stable or not, with food supplied at a constant rate and lost at `loss` x density (G8)."""
        non_negative(supply=supply)
        positive(loss=loss)
        food = self.critical_food(harvest=harvest)
        if supply <= loss * food:
            return FoodEquilibrium(supply / loss, 0.0, 0.0, 0.0, 0.0)
        limit, hazard = self.max_length(food=food), self.mortality + harvest
        surface, weight = (float(length_moment(k, self.birth_length, limit, self.length_rate, hazard)) for k in (2, 3))
        births = (supply - loss * food) / (self.intake(food=food) * surface)
        return FoodEquilibrium(food, births, births / hazard, births * weight, harvest * births * weight)

    def worst_birth_length(self, *, food: float) -> float:
        """The birth length that minimises the growth rate, at most the maturity length. None maximises it (G10)."""
        limit = self.max_length(food=food)
        require(limit > self.maturity_length, f"no fish matures at food {food:g}")

        def surplus(length: float) -> float:
            stationary_hazard = 3 * self.length_rate * (limit / length - 1)
            return replace(self, birth_length=length)._offspring(limit, stationary_hazard) - 1

        longest = math.nextafter(self.maturity_length, 0)
        return root(surplus, 1e-9 * longest, longest) if surplus(longest) > 0 else self.maturity_length

    def _growing(self, food: float) -> float:
        limit = self.max_length(food=food)
        require(
            limit > self.birth_length, f"a newborn cannot grow at food {food:g}, and shrinking is outside the theory"
        )
        return limit

    def _food_for(self, limit: float) -> float:
        spare = self.growth_share * self.max_intake - self.upkeep * limit
        return self.half_saturation * self.upkeep * limit / spare if spare > 0 else math.inf

    def _egg_rate(self, limit: float) -> float:
        intake = self.upkeep * limit / self.growth_share
        return (1 - self.growth_share) * intake / (self.growth_cost * self.birth_length**3)

    def _offspring(self, limit: float, hazard: float) -> float:
        if limit <= self.maturity_length:
            return 0.0
        maturing = ((limit - self.maturity_length) / (limit - self.birth_length)) ** (hazard / self.length_rate)
        surface = float(length_moment(2, self.maturity_length, limit, self.length_rate, hazard))
        return self._egg_rate(limit) * maturing * surface
