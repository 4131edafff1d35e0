"""Size structure, yield and size limits under constant recruitment and hazards (Jester et al. 1977)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .domain import FloatArray, non_negative, positive, require, within
from .growth import VonBertalanffy
from .quadrature import root


@dataclass(frozen=True, kw_only=True)
class SteadyStock:
    """Fish that start at weight 0, grow by von Bertalanffy's cubic law and are fished at every size."""

    max_weight: float
    growth_rate: float
    natural: float
    fishing: float = 0
    recruitment: float = 1

    def __post_init__(self) -> None:
        positive(max_weight=self.max_weight, growth_rate=self.growth_rate)
        non_negative(natural=self.natural, fishing=self.fishing, recruitment=self.recruitment)
        require(self._hazard > 0, "natural and fishing must not both be 0")

    @property
    def _hazard(self) -> float:
        return self.natural + self.fishing

    @property
    def growth(self) -> VonBertalanffy:
        return VonBertalanffy(asymptote=self.max_weight, rate=self.growth_rate)

    @property
    def abundance(self) -> float:
        return self.recruitment / self._hazard

    @property
    def biomass(self) -> float:
        return self.abundance * float(self._weight_at_death(0))

    @property
    def production(self) -> float:
        """Weight gained per time, which balances the weight that dies (J8)."""
        return self._hazard * self.biomass

    @property
    def yield_rate(self) -> float:
        return self.fishing * self.biomass

    def number_above(self, weight: ArrayLike) -> FloatArray:
        """Fish heavier than this; differences give the counts of a histogram."""
        length = np.cbrt(np.minimum(within("weight", weight, 0) / self.max_weight, 1))
        return self.abundance * (1 - length) ** (self._hazard / self.growth_rate)

    def density(self, weight: ArrayLike) -> FloatArray:
        """Fish per unit weight (J3)."""
        weight = within("weight", weight, 0, self.max_weight, "()")
        return self._hazard * self.number_above(weight) / self.growth.growth_rate(weight)

    def release_value(self, weight: ArrayLike) -> FloatArray:
        """Expected landed weight of a fish released now and kept at its next capture (J5)."""
        return self.fishing / self._hazard * self._weight_at_death(weight)

    def yield_per_recruit(self, min_weight: ArrayLike = 0) -> FloatArray:
        """Yield per recruit when smaller fish are released unharmed (J6)."""
        return np.exp(-self.natural * self.growth.age(min_weight)) * self.release_value(min_weight)

    def best_min_weight(self) -> float:
        """The size limit of greatest yield: the weight at which a fish is worth as much kept as released (J6)."""
        if self.natural == 0:
            return self.max_weight
        return root(lambda weight: float(self.release_value(weight)) - weight, 0, self.max_weight)

    def critical_weight(self) -> float:
        """The weight at which an unfished cohort's biomass peaks: the best limit under endless fishing (J6)."""
        return self.max_weight * (3 * self.growth_rate / (3 * self.growth_rate + self.natural)) ** 3

    def _weight_at_death(self, weight: ArrayLike) -> FloatArray:
        length = np.cbrt(within("weight", weight, 0, self.max_weight) / self.max_weight)
        return self.max_weight * self._hazard * length_moment(3, length, 1, self.growth_rate, self._hazard)


def length_moment(order: int, start: ArrayLike, asymptote: float, rate: float, hazard: float) -> FloatArray:
    """The integral of length^order x survival over the rest of a life of von Bertalanffy growth.

    The recursion adds positive terms only, where the usual alternating sum loses its digits at a high hazard.
    """
    moment = np.full(np.shape(start), 1 / hazard)
    for k in range(1, order + 1):
        moment = (np.power(start, k) + k * rate * asymptote * moment) / (hazard + k * rate)
    return moment
