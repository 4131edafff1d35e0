"""The birth rate of an age-structured population (Jester et al. 1977)."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .domain import FloatArray, non_negative, positive, require, within
from .mortality import Mortality, as_mortality
from .quadrature import Curve, checked, first_crossing, surviving_integral
from .special_functions import exponential_integral


class Renewal:
    """Lotka's renewal equation for any fecundity and hazard at age (J7).

    `parents` is 2 where each birth is counted in the fecundity of both. `breaks` lists the ages at which either
    function jumps.
    """

    def __init__(
        self,
        *,
        fecundity: Curve | float,
        mortality: Mortality | Curve | float,
        parents: float = 1,
        breaks: Sequence[float] = (),
    ) -> None:
        positive(parents=parents)
        self._fecundity, self._mortality = checked("fecundity", fecundity), as_mortality(mortality, breaks)
        self._parents, self._breaks = parents, tuple(breaks)

    def net_reproduction(self, *, discount: float = 0) -> float:
        """R0, or with a discount the left side of the Euler-Lotka equation."""
        return self._mortality.lifetime_total(self._fecundity, discount=discount, breaks=self._breaks) / self._parents

    def growth_rate(self) -> float:
        offspring = self.net_reproduction()
        require(offspring > 0, "nobody gives birth, so births have no growth rate")
        sign = 1 if offspring > 1 else -1

        def shortfall(size: float) -> float:
            return sign * (1 / (1 + self.net_reproduction(discount=sign * size)) - 0.5)

        rate = sign * first_crossing(shortfall, 0)
        require(
            math.isfinite(rate) and abs(shortfall(abs(rate))) < 1e-7,
            "the Euler-Lotka equation has no root: births do not change exponentially",
        )
        return rate

    def generation_time(self) -> float:
        """Mean age of the parents of newborn in the stable population."""
        return self._parent_age(self.growth_rate())

    def asymptotic_births(
        self, time: ArrayLike, *, founders: float = 0, founder_births: Curve | None = None
    ) -> FloatArray:
        """The exponential that the birth rate approaches, unless spawning comes in periodic spikes.

        `founders` are newborn at time 0. `founder_births` is the birth rate, at each time, to any older ones.
        """
        non_negative(founders=founders)
        require(founders > 0 or founder_births is not None, "give founders or founder_births")
        rate = self.growth_rate()
        if founder_births is not None:
            births = checked("founder_births", founder_births)
            founders += surviving_integral(births, lambda moment: rate * moment, 0, math.inf, self._breaks)
        return founders / self._parent_age(rate) * np.exp(rate * within("time", time, 0))

    def _parent_age(self, rate: float) -> float:
        total = self._mortality.lifetime_total(
            lambda age: age * self._fecundity(age), discount=rate, breaks=self._breaks
        )
        return total / self._parents


def linear_fecundity_births(
    time: ArrayLike, *, slope: float, mortality: float, founders: float, parents: float = 1
) -> FloatArray:
    """The exact birth rate from newborn founders when fecundity is slope x age and the hazard is constant (J7)."""
    non_negative(slope=slope, mortality=mortality, founders=founders)
    positive(parents=parents)
    time, gain = within("time", time, 0), math.sqrt(slope / parents)
    return founders * gain**2 * np.exp((gain - mortality) * time) * exponential_integral(-2 * gain, time)
