"""Yield, biomass and spawning per recruit, and the reference points built on them, for any functions of age."""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ibm.errors import InputError

from .domain import FloatArray, non_negative, require, within
from .mortality import Mortality, as_mortality
from .quadrature import NEGLIGIBLE, Curve, antiderivative, checked, each, first_crossing, root, surviving_integral


class OverallRates(NamedTuple):
    """Hazards averaged over the age at death, and the chance that the death is a capture (F15)."""

    fishing: float
    natural: float
    total: float
    exploitation: float


class PerRecruit:
    """One recruit's expected life, fished at the hazard `fishing x selectivity(age)` from `first_capture` on.

    `maturity` is an age, or the mature fraction at age. A mature fish spawns continuously at `fecundity(age)`, its
    weight by default. `breaks` lists any other ages at which a function jumps. Whoever reaches `max_age` dies uncaught.
    """

    def __init__(
        self,
        *,
        natural: Mortality | Curve | float,
        weight: Curve,
        first_capture: float = 0,
        selectivity: Curve | float = 1,
        recruitment_age: float = 0,
        max_age: float = math.inf,
        maturity: Curve | float | None = None,
        fecundity: Curve | None = None,
        breaks: Sequence[float] = (),
    ) -> None:
        non_negative(first_capture=first_capture, recruitment_age=recruitment_age)
        self._natural = as_mortality(natural, breaks)
        self._start, self._end = recruitment_age, min(max_age, self._natural.max_age)
        require(self._start < self._end, "max_age must be above recruitment_age")
        self._first_capture = max(first_capture, recruitment_age)
        self._breaks = [first_capture, *self._natural.breaks, *within("breaks", breaks, 0).ravel().tolist()]
        if maturity is not None and not callable(maturity):
            non_negative(maturity=maturity)
            self._breaks.append(maturity)
            maturity = float(maturity).__le__
        self._maturity = None if maturity is None else checked("maturity", maturity)
        self._weight = lru_cache(maxsize=50_000)(checked("weight", weight))
        self._fecundity = checked("fecundity", fecundity or self._weight)
        self._selectivity = checked("selectivity", selectivity)
        self._selection_total = antiderivative(self._selectivity, self._breaks, self._first_capture)

    def catch(self, fishing: ArrayLike) -> FloatArray:
        """The chance that a recruit is caught (F8)."""
        return each(lambda level: self._landed(level, 0), self._levels(fishing))

    def yields(self, fishing: ArrayLike) -> FloatArray:
        """Yield per recruit (F16)."""
        return each(lambda level: self._landed(level, 1), self._levels(fishing))

    def yield_variance(self, fishing: ArrayLike) -> FloatArray:
        """Variance of the weight landed from one recruit (F16)."""
        return each(lambda level: self._landed(level, 2) - self._landed(level, 1) ** 2, self._levels(fishing))

    def biomass(self, fishing: ArrayLike) -> FloatArray:
        """Standing biomass per unit of recruitment rate, in weight x time (F17)."""
        return self._totals(self._weight, fishing)

    def spawning(self, fishing: ArrayLike) -> FloatArray:
        """Lifetime spawning output per recruit."""
        maturity = self._maturity
        if maturity is None:
            raise InputError("spawning needs maturity: an age, or the mature fraction as a function of age")
        return self._totals(lambda age: maturity(age) * self._fecundity(age), fishing)

    def spawning_potential_ratio(self, fishing: ArrayLike) -> FloatArray:
        unfished = float(self.spawning(0))
        require(0 < unfished < math.inf, "an unfished recruit must have a positive, finite spawning output")
        return self.spawning(fishing) / unfished

    def fishing_for_spawning_ratio(self, ratio: float) -> float:
        """The fishing that leaves this share of unfished spawning (F40% at 0.4); infinite if none is that hard."""
        within("ratio", ratio, 0, 1, "(]")
        hardest = 1e6 * self._fishing_scale()
        found = first_crossing(lambda level: -float(self.spawning_potential_ratio(level)), -ratio, high=hardest)
        return found if found < hardest else math.inf

    def fmax(self) -> float:
        """The fishing that maximises yield per recruit; infinite if yield is highest in the limit."""
        peaks = self._slope_crossings(0)
        return max([*peaks, math.inf], key=lambda level: self._landed(min(level, 1e7 * self._fishing_scale()), 1))

    def f01(self) -> float:
        """The least fishing at which the slope of yield per recruit has fallen to a tenth of its first value."""
        return min(self._slope_crossings(self._yield_slope(0) / 10), default=math.inf)

    def mean_weight_at_death(self, fishing: ArrayLike) -> FloatArray:
        """Mean weight at death from any cause (F17)."""

        def mean(level: float) -> float:
            died = self._total(lambda age: self._hazard(age, level) * self._weight(age), level)
            left = math.exp(-self._cumulative(self._end, level)) if self._end < math.inf else 0
            return died + left * self._weight(self._end) if left else died

        return each(mean, self._levels(fishing))

    def overall_rates(self, fishing: float) -> OverallRates:
        """Rates per recruit (F15). Fish that reach `max_age` add nothing."""
        non_negative(fishing=fishing)
        fished = self._total(lambda age: fishing * self._selection(age) * self._hazard(age, fishing), fishing)
        natural = self._total(lambda age: self._natural._rate(age) * self._hazard(age, fishing), fishing)
        return OverallRates(fished, natural, fished + natural, self._landed(fishing, 0))

    def critical_age(self, fishing: float = 0) -> float:
        """The age at which the cohort's biomass is greatest, which need not be its last peak (F13)."""
        non_negative(fishing=fishing)
        start = self._start
        end = first_crossing(lambda age: self._cumulative(age, fishing), NEGLIGIBLE, low=start, high=self._end)
        require(end < math.inf, "some fish never die, so give max_age")

        def biomass(age: float) -> float:
            return self._weight(age) * math.exp(-self._cumulative(age, fishing))

        def gain(age: float) -> float:
            step = 1e-5 * min(age - start, end - age)
            growth = (self._weight(age + step) - self._weight(age - step)) / (2 * step)
            return growth - self._hazard(age, fishing) * self._weight(age)

        corners = [age for age in self._breaks if start < age < end]
        spread = np.append(np.geomspace(1e-6, 0.99, 400), np.linspace(1e-3, 1 - 1e-4, 400))
        beside = np.outer(corners, [1 - 1e-9, 1 + 1e-9])
        grid = np.unique(np.append(start + (end - start) * spread, beside))
        grid = grid[(start < grid) & (grid < end)]
        rising = each(gain, grid) > 0
        peaks = [root(gain, grid[i], grid[i + 1]) for i in np.flatnonzero(rising[:-1] & ~rising[1:])]
        best = max([start, *corners, *peaks, end], key=biomass)
        return math.inf if best == end < self._end else float(best)

    @staticmethod
    def _levels(fishing: ArrayLike) -> FloatArray:
        return within("fishing", fishing, 0)

    def _selection(self, age: float) -> float:
        return self._selectivity(age) if age >= self._first_capture else 0

    def _exposure(self, age: float) -> float:
        return self._selection_total(age) if age > self._first_capture else 0

    def _hazard(self, age: float, fishing: float) -> float:
        return self._natural._rate(age) + fishing * self._selection(age)

    def _cumulative(self, age: float, fishing: float) -> float:
        natural = self._natural._cumulative(age) - self._natural._cumulative(self._start)
        return natural + fishing * self._exposure(age) if fishing else natural

    def _total(self, rate: Curve, fishing: float) -> float:
        return surviving_integral(
            rate, lambda age: self._cumulative(age, fishing), self._start, self._end, self._breaks
        )

    def _totals(self, rate: Curve, fishing: ArrayLike) -> FloatArray:
        return each(lambda level: self._total(rate, level), self._levels(fishing))

    def _landed(self, fishing: float, moment: int) -> float:
        return self._total(lambda age: fishing * self._selection(age) * self._weight(age) ** moment, fishing)

    def _slope_terms(self, fishing: float) -> tuple[float, float]:
        """The fishable biomass, and the rate at which more fishing would reduce it."""
        return (
            self._total(lambda age: self._selection(age) * self._weight(age), fishing),
            self._total(lambda age: self._selection(age) * self._weight(age) * self._exposure(age), fishing),
        )

    def _yield_slope(self, fishing: float) -> float:
        fishable, loss = self._slope_terms(fishing)
        return fishable - fishing * loss

    def _fishing_scale(self) -> float:
        """The fishing that begins to deplete the stock, in whatever units the user chose."""
        fishable, loss = self._slope_terms(0)
        require(fishable > 0, "no fish is ever caught: check first_capture, selectivity and max_age")
        require(loss < math.inf, "the unfished biomass is unbounded: check natural, or give max_age")
        return fishable / loss

    def _slope_crossings(self, slope: float) -> list[float]:
        levels = [0.0, *(self._fishing_scale() * 2.0 ** np.arange(-2, 14.5, 0.5)).tolist()]
        # The margin keeps rounding on a plateau of yield from passing for a peak.
        terms = [(level, *self._slope_terms(level)) for level in levels]
        signs = [(level, gain - level * loss - slope > -1e-9 * gain) for level, gain, loss in terms]
        return [
            root(lambda level: self._yield_slope(level) - slope, low, high) if self._yield_slope(low) > slope else low
            for (low, above), (high, still_above) in itertools.pairwise(signs)
            if above and not still_above
        ]
