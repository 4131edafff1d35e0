"""Survival and the length of life under a hazard that depends on age (Ferrandis 2007)."""

import bisect
import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .domain import FloatArray, finite, non_negative, positive, require, series, within
from .quadrature import Curve, antiderivative, checked, each, first_crossing, surviving_integral
from .special_functions import exponential_integral, logarithmic_integral, power


class Mortality:
    """A lifetime law, from any hazard (a number or a function of one age) or from one of the named laws.

    `cumulative` is the hazard's integral from age 0, if known. `breaks` lists the ages at which the hazard jumps.
    Whoever reaches `max_age` dies there.
    """

    def __init__(
        self,
        hazard: Curve | float,
        *,
        cumulative: Curve | None = None,
        breaks: Sequence[float] = (),
        max_age: float = math.inf,
    ) -> None:
        require(max_age > 0, f"max_age must be above 0, not {max_age:g}")
        self.max_age = max_age
        self.breaks = tuple(within("breaks", breaks, 0).ravel().tolist())
        # An admissible hazard may have a pole at the maximum age: close in on it, and hold it for the last instant.
        closing = [max_age * (1 - 2.0**-k) for k in range(1, 28)] if max_age < math.inf else [math.inf]
        rate = checked("the hazard", hazard)
        self._rate: Curve = lambda age: rate(min(age, closing[-1]))
        if not callable(hazard):
            non_negative(hazard=hazard)
            cumulative = float(hazard).__mul__
        self._cumulative = cumulative or antiderivative(self._rate, (*self.breaks, *closing))

    @classmethod
    def steps(cls, *, ages: ArrayLike, hazards: ArrayLike) -> Self:
        """A constant hazard from each age to the next. The first age is 0 and the last class is open (F1)."""
        starts, rates = series("ages", ages, 0), series("hazards", hazards, 0)
        require(starts.size == rates.size, "ages and hazards must have the same length")
        require(starts[0] == 0 and np.all(np.diff(starts) > 0), "ages must start at 0 and increase")
        require(rates[-1] > 0, "the last hazard must be above 0, or some fish never die")
        edges, totals = starts.tolist(), np.append(0, np.cumsum(np.diff(starts) * rates[:-1]))

        def cumulative(age: float) -> float:
            index = bisect.bisect_right(edges, age) - 1
            return totals[index] + rates[index] * (age - edges[index])

        return cls(lambda age: rates[bisect.bisect_right(edges, age) - 1], cumulative=cumulative, breaks=edges)

    @classmethod
    def power_law(cls, *, baseline: float, coefficient: float, exponent: float) -> Self:
        """baseline + coefficient age^exponent. Caddy's exponent of -1 kills everybody at birth (F1)."""
        non_negative(baseline=baseline, coefficient=coefficient)
        within("exponent", exponent, -1, ends="()")
        if not coefficient:
            return cls(baseline)
        return cls(
            lambda age: baseline + coefficient * power(age, exponent),
            cumulative=lambda age: baseline * age + coefficient * power(age, 1 + exponent) / (1 + exponent),
        )

    @classmethod
    def hyperbolic(cls, *, initial: float, decline: float, baseline: float = 0) -> Self:
        """baseline + initial / (1 + decline age) (F1). With no baseline it is initial S^(decline/initial) (F2)."""
        non_negative(initial=initial, decline=decline, baseline=baseline)
        return cls(
            lambda age: baseline + initial / (1 + decline * age),
            cumulative=lambda age: baseline * age + initial * logarithmic_integral(decline, age),
        )

    @classmethod
    def beverton_holt(cls, *, newborn: float, adult: float, decline: float) -> Self:
        """A hazard that falls with the cohort's density. Chen and Watanabe's law has decline = adult (F2)."""
        positive(newborn=newborn, adult=adult)
        non_negative(decline=decline)

        def cumulative(age: float) -> float:
            excess = (newborn / adult - 1) * float(exponential_integral(-decline, age))
            return adult * (age + logarithmic_integral(decline, excess))

        return cls(lambda age: adult / (1 - (1 - adult / newborn) * math.exp(-decline * age)), cumulative=cumulative)

    @classmethod
    def sparholt(cls, *, newborn: float, adult: float, decline: float) -> Self:
        """A hazard that relaxes exponentially from its newborn to its adult value (F3)."""
        non_negative(newborn=newborn, adult=adult, decline=decline)
        return cls(
            lambda age: adult + (newborn - adult) * math.exp(-decline * age),
            cumulative=lambda age: adult * age + (newborn - adult) * float(exponential_integral(-decline, age)),
        )

    @classmethod
    def gumbel(cls, *, mode: float, scale: float) -> Self:
        """The Gumbel lifetime, counted from age 0: hazard exp((age - mode) / scale) / scale (F4)."""
        finite(mode=mode)
        positive(scale=scale)

        def rise(age: float) -> float:
            return power(math.e, (age - mode) / scale)

        return cls(lambda age: rise(age) / scale, cumulative=lambda age: -rise(age) * math.expm1(-age / scale))

    @classmethod
    def frechet(cls, *, coefficient: float, shape: float) -> Self:
        """Survival 1 - exp(-coefficient age^-shape) (F4)."""
        positive(coefficient=coefficient, shape=shape)

        def cumulative(age: float) -> float:
            chance = -math.expm1(-coefficient * power(age, -shape))
            return -math.log(chance) if chance else math.inf

        return cls(
            lambda age: shape / (age * special.exprel(coefficient * power(age, -shape))) if age else 0,
            cumulative=cumulative,
        )

    def scaled(self, share: float) -> "Mortality":
        """The law of one cause that takes a fixed share of this hazard: survival S^share (F4)."""
        positive(share=share)
        return Mortality(
            lambda age: share * self._rate(age),
            cumulative=lambda age: share * self._cumulative(age),
            breaks=self.breaks,
            max_age=self.max_age,
        )

    def hazard(self, age: ArrayLike) -> FloatArray:
        return each(self._rate, within("age", age, 0, self.max_age))

    def cumulative_hazard(self, age: ArrayLike) -> FloatArray:
        return each(lambda one: self._cumulative(one) if one < self.max_age else math.inf, within("age", age, 0))

    def survival(self, age: ArrayLike, *, since: float = 0) -> FloatArray:
        """The chance that a fish alive at age `since` reaches `age`."""
        start = self._living("since", since)
        return np.exp(self.cumulative_hazard(start) - self.cumulative_hazard(within("age", age, since)))

    def quantile(self, probability: ArrayLike) -> FloatArray:
        """The age by which this share has died; at uniform random numbers, a sample of lifetimes (F11)."""
        levels = -np.log1p(-within("probability", probability, 0, 1, "[)"))
        return each(self._age_at, levels)

    def median_survival(self) -> float:
        return float(self.quantile(0.5))

    def residual_life(self, age: ArrayLike) -> FloatArray:
        """Mean time left to a fish of this age (F12); infinite if the tail is too heavy."""
        return each(self._residual_life, self._living("age", age))

    def life_expectancy(self) -> float:
        return self._residual_life(0)

    def lifetime_total(self, rate: Curve, *, discount: float = 0, breaks: Sequence[float] = ()) -> float:
        """What a newborn is expected to accumulate at a rate that depends on age, discounted by exp(-discount age)."""
        finite(discount=discount)
        return surviving_integral(
            checked("rate", rate),
            lambda age: self._cumulative(age) + discount * age,
            0,
            self.max_age,
            (*self.breaks, *breaks),
        )

    def _living(self, name: str, age: ArrayLike) -> FloatArray:
        ages = within(name, age, 0, self.max_age, "[)")
        require(np.all(self.cumulative_hazard(ages) < 1e9), f"{name} must be an age that some fish can reach")
        return ages

    def _age_at(self, cumulative: float) -> float:
        return first_crossing(self._cumulative, cumulative, high=self.max_age)

    def _residual_life(self, age: float) -> float:
        return surviving_integral(lambda _: 1, self._cumulative, age, self.max_age, self.breaks)


def as_mortality(law: Mortality | Curve | float, breaks: Sequence[float] = ()) -> Mortality:
    return law if isinstance(law, Mortality) else Mortality(law, breaks=breaks)
