"""Growth curves, and the spread of a trait under drift, noise and jumps."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .domain import FloatArray, finite, non_negative, positive, within


@dataclass(frozen=True, kw_only=True)
class VonBertalanffy:
    """asymptote (1 - exp(-rate (age - age_zero)))^exponent: a weight at exponent 3, a length at 1 (J2)."""

    asymptote: float
    rate: float
    age_zero: float = 0
    exponent: float = 3

    def __post_init__(self) -> None:
        positive(asymptote=self.asymptote, rate=self.rate, exponent=self.exponent)
        finite(age_zero=self.age_zero)

    def size(self, age: ArrayLike) -> FloatArray:
        elapsed = within("age", age, self.age_zero) - self.age_zero
        return self.asymptote * (-np.expm1(-self.rate * elapsed)) ** self.exponent

    def age(self, size: ArrayLike) -> FloatArray:
        return self.age_zero - np.log1p(-self._progress(within("size", size, 0, self.asymptote, "[)"))) / self.rate

    def growth_rate(self, size: ArrayLike) -> FloatArray:
        progress = self._progress(within("size", size, 0, self.asymptote))
        return self.exponent * self.rate * self.asymptote * progress ** (self.exponent - 1) * (1 - progress)

    def _progress(self, size: FloatArray) -> FloatArray:
        return (size / self.asymptote) ** (1 / self.exponent)


@dataclass(frozen=True, kw_only=True)
class GompertzGrowth:
    """Mass max_mass exp(-log_deficit exp(-rate t)), and the logistic population dual to it (R5)."""

    max_mass: float
    rate: float
    log_deficit: float

    def __post_init__(self) -> None:
        positive(max_mass=self.max_mass, rate=self.rate)
        non_negative(log_deficit=self.log_deficit)

    def mass(self, time: ArrayLike) -> FloatArray:
        return self.max_mass * np.exp(-self._deficit(time))

    def module_count(self, time: ArrayLike, *, capacity: float) -> FloatArray:
        """The logistic count of modules (cells, polyps) whose growth slows as the mass's does."""
        positive(capacity=capacity)
        return capacity / (1 + self.rate * self._deficit(time))

    def final_module_mass(self, *, capacity: float) -> float:
        positive(capacity=capacity)
        return self.max_mass / capacity

    def module_mass_peak_time(self) -> float:
        """When mass per module is greatest: 0 if it never rises, infinite if it always does."""
        push = self.rate * self.log_deficit
        if push <= max(self.rate - 1, 0):
            return 0.0
        return math.log(push / (self.rate - 1)) / self.rate if self.rate > 1 else math.inf

    def _deficit(self, time: ArrayLike) -> FloatArray:
        return self.log_deficit * np.exp(-self.rate * within("time", time, 0))


@dataclass(frozen=True, kw_only=True)
class JumpDiffusion:
    """A trait with constant drift, noise and jumps, among survivors of a hazard that ignores it (J1)."""

    start: float = 0
    drift: float = 0
    variance_rate: float = 0
    jump_rate: float = 0
    jump_mean: float = 0
    jump_variance: float = 0

    def __post_init__(self) -> None:
        finite(start=self.start, drift=self.drift, jump_mean=self.jump_mean)
        non_negative(variance_rate=self.variance_rate, jump_rate=self.jump_rate, jump_variance=self.jump_variance)

    def mean(self, age: ArrayLike) -> FloatArray:
        return self.start + (self.drift + self.jump_rate * self.jump_mean) * within("age", age, 0)

    def variance(self, age: ArrayLike) -> FloatArray:
        return (self.variance_rate + self.jump_rate * (self.jump_mean**2 + self.jump_variance)) * within("age", age, 0)
