"""Catch per effort in a closed population: how it falls, and what it says about abundance."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .domain import FloatArray, non_negative, positive, require, series, within


@dataclass(frozen=True, kw_only=True)
class GammaCatchability:
    """Each fish keeps its own gamma-distributed catchability, so fishing removes the boldest first (J4).

    After Jester et al. 1977. Results are per initial fish.
    """

    shape: float
    rate: float
    effort: float
    natural: float = 0

    def __post_init__(self) -> None:
        positive(shape=self.shape, rate=self.rate)
        non_negative(effort=self.effort, natural=self.natural)

    def survival(self, time: ArrayLike) -> FloatArray:
        time = within("time", time, 0)
        return np.exp(-self.natural * time - self.shape * np.log1p(self.effort * time / self.rate))

    def mean(self, time: ArrayLike) -> FloatArray:
        """Mean catchability of the survivors, which stays gamma-distributed with the same shape."""
        return self.shape / (self.rate + self.effort * within("time", time, 0))

    def variance(self, time: ArrayLike) -> FloatArray:
        return self.mean(time) ** 2 / self.shape

    def catch_per_effort(self, time: ArrayLike) -> FloatArray:
        return self.mean(time) * self.survival(time)


class Depletion(NamedTuple):
    """Estimates of the number before the first catch, and of the catchability per unit effort."""

    abundance: float
    catchability: float


def leslie_depletion(catch: ArrayLike, effort: ArrayLike, *, ricker: bool = True) -> Depletion:
    """Regress catch per effort on the earlier catch. Ricker's correction adds half of each period's own."""
    catches, efforts = _periods(catch, effort)
    intercept, decline = _falling_line(_accumulated(catches, ricker), catches / efforts)
    return Depletion(intercept / decline, decline)


def delury_depletion(catch: ArrayLike, effort: ArrayLike, *, ricker: bool = True) -> Depletion:
    """Regress log catch per effort on the earlier effort. Ricker's correction adds half of each period's own."""
    catches, efforts = _periods(catch, effort)
    require(catches.all(), "DeLury's method takes the logarithm of catch, so every catch must be above 0")
    intercept, decline = _falling_line(_accumulated(efforts, ricker), np.log(catches / efforts))
    return Depletion(float(np.exp(intercept)) / decline, decline)


def _periods(catch: ArrayLike, effort: ArrayLike) -> tuple[FloatArray, FloatArray]:
    catches, efforts = series("catch", catch, 0), within("effort", effort, 0, ends="()")
    require(catches.size > 1, "catch needs at least two periods")
    require(efforts.shape in ((), catches.shape), "effort must be one number, or one for each catch")
    return catches, np.broadcast_to(efforts, catches.shape)


def _accumulated(amounts: FloatArray, ricker: bool) -> FloatArray:
    return np.cumsum(amounts) - (amounts / 2 if ricker else amounts)


def _falling_line(removed: FloatArray, index: FloatArray) -> tuple[float, float]:
    centred = removed - removed.mean()
    fall = centred @ (index[0] - index)
    require(
        fall > 1e-12 * (np.abs(centred) @ np.abs(index)), "catch per effort does not fall, so abundance has no estimate"
    )
    decline = float(fall / (centred @ centred))
    return float(index.mean() + decline * removed.mean()), decline
