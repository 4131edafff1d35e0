"""A Weibull lifetime with an unfished and a fished phase (Ferrandis 2007, sections 11 to 13)."""

import math
from collections.abc import Sequence
from typing import Literal

from scipy import special

from .catch import CatchLaw
from .domain import non_negative, positive, require, within
from .mortality import Mortality
from .per_recruit import OverallRates, PerRecruit
from .quadrature import Curve
from .special_functions import power, scaled_upper_gamma


class TwoPhaseWeibull(Mortality):
    """Hazard `natural x shape x age^(shape - 1)`, with `fishing` added to `natural` from `first_capture` on (F10).

    The two are coefficients; they are rates only at shape 1.
    """

    def __init__(self, *, natural: float, shape: float, fishing: float = 0, first_capture: float = 0) -> None:
        non_negative(natural=natural, fishing=fishing, first_capture=first_capture)
        positive(shape=shape)
        require(natural + fishing > 0, "natural and fishing must not both be 0")
        self._natural, self._fishing, self._total = natural, fishing, natural + fishing
        self._shape, self._first_capture = shape, first_capture
        self._onset = first_capture**shape

        def hazard(age: float) -> float:
            coefficient = self._total if age >= first_capture else natural
            return coefficient * self._ageing(age) if coefficient else 0

        def cumulative(age: float) -> float:
            clock = power(age, shape)
            return natural * min(clock, self._onset) + self._total * max(clock - self._onset, 0)

        super().__init__(hazard, cumulative=cumulative, breaks=[first_capture])

    @staticmethod
    def matching_coefficient(
        hazard: float, *, shape: float, match: Literal["life_expectancy", "overall_rate"] = "life_expectancy"
    ) -> float:
        """The natural coefficient with the life expectancy, or the overall rate, of a constant hazard (F14)."""
        positive(hazard=hazard, shape=shape)
        if match == "life_expectancy":
            return math.exp(shape * (math.log(hazard) + math.lgamma(1 + 1 / shape)))
        require(match == "overall_rate", f"match must be 'life_expectancy' or 'overall_rate', not {match!r}")
        return (hazard / (shape * math.gamma(_overall_order(shape)))) ** shape

    def catch_law(self, *, size: int, start: float, end: float) -> CatchLaw:
        """The fates, by age `end`, of `size` fish alive at age `start` (F8, F10)."""
        within("end", end, start)
        exposed, left = self.survival([min(max(start, self._first_capture), end), end], since=start)
        return CatchLaw(size=size, caught=self._fishing / self._total * (exposed - left), survival=left)

    def overall_rates(self) -> OverallRates:
        """Hazards averaged over the age at death, per newborn (F15)."""
        shape, order = self._shape, _overall_order(self._shape)
        unfished = self._natural * self._onset
        reached, share = math.exp(-unfished), self._fishing / self._total
        early = shape * self._natural ** (1 / shape) * math.gamma(order) * float(special.gammainc(order, unfished))
        late = shape * self._total ** (1 / shape) * reached * scaled_upper_gamma(order, self._total * self._onset)
        return OverallRates(share * late, early + (1 - share) * late, early + late, share * reached)

    def critical_age(self, weight: Curve) -> float:
        """The age at which a cohort with this weight at age has its greatest biomass (F13)."""
        return self.per_recruit(weight).critical_age(self._fishing)

    def per_recruit(
        self,
        weight: Curve,
        *,
        recruitment_age: float = 0,
        maturity: Curve | float | None = None,
        fecundity: Curve | None = None,
        breaks: Sequence[float] = (),
    ) -> PerRecruit:
        """Yield, biomass and reference points as functions of the fishing coefficient (F16, F17)."""
        shape = self._shape
        return PerRecruit(
            natural=Mortality.power_law(baseline=0, coefficient=self._natural * shape, exponent=shape - 1),
            weight=weight,
            first_capture=self._first_capture,
            selectivity=self._ageing,
            recruitment_age=recruitment_age,
            maturity=maturity,
            fecundity=fecundity,
            breaks=breaks,
        )

    def _ageing(self, age: float) -> float:
        return self._shape * power(age, self._shape - 1)

    def _age_at(self, cumulative: float) -> float:
        if cumulative <= self._natural * self._onset:
            return power(cumulative / self._natural, 1 / self._shape) if cumulative else 0
        return power((cumulative + self._fishing * self._onset) / self._total, 1 / self._shape)

    def _residual_life(self, age: float) -> float:
        natural, onset, order = self._natural, self._first_capture, 1 / self._shape

        def beyond(coefficient: float, start: float) -> float:
            return order * scaled_upper_gamma(order, coefficient * start**self._shape) / coefficient**order

        def until(end: float) -> float:
            return end * float(special.hyp1f1(order, 1 + order, -natural * end**self._shape))

        if age >= onset:
            return beyond(self._total, age)
        lost = self._cumulative(age)
        reached = math.exp(lost - natural * self._onset)
        # The unfished time is a difference of two integrals: take the pair, from 0 or to infinity, that is smaller.
        if lost > order:
            unfished = beyond(natural, age) - reached * beyond(natural, onset)
        else:
            unfished = math.exp(lost) * (until(onset) - until(age))
        return unfished + reached * beyond(self._total, onset)


def _overall_order(shape: float) -> float:
    require(shape > 0.5, f"overall rates need a shape above 0.5, not {shape:g}")
    return 2 - 1 / shape
