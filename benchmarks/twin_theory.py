"""The mean number alive at the end of each realistic workload, and its variance, by plain cohorts in small steps.

Where fish interact, the mean is that of a large population, and the variance is taken to be at most four times it.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from .simulators import WORKLOADS

Array = NDArray[np.float64]
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_SIZE = 20_000


def _temperature() -> Callable[[float], float]:
    days, degrees = np.loadtxt(WORKLOADS / "twins" / "temperature.csv", delimiter=",", skiprows=1).T
    return lambda time: float(np.interp(time, days, degrees))


def _fishing(length: Array) -> Array:
    return 0.5 / (1 + 19 ** ((250 - length) / 70))


def _recruits(duration: float, steps: int, growth: Callable[[float, Array], Array], year: float) -> tuple[float, float]:
    """A cohort is born at each step's end, at 20 mm, with a row for each of ``_NODES``. The count is Poisson."""
    step, length, hazard = duration / steps, np.full((len(_NODES), steps + 1), 20.0), np.zeros((len(_NODES), steps + 1))
    for i in range(steps):
        alive = length[:, : i + 1]
        middle = alive + step / 2 * growth((i + 0.25) * step, alive)
        hazard[:, : i + 1] += step * (0.2 + 20 / middle + _fishing(middle)) / year
        alive += step * growth((i + 0.5) * step, middle)
    count = _SIZE / year * float(np.trapezoid(_WEIGHTS / 2 @ np.exp(-hazard), dx=step))
    return count, count


def seasons() -> tuple[float, float]:
    return _recruits(20, 2000, lambda time, x: 0.3 * (1 + 0.9 * np.sin(2 * np.pi * time)) * (500 - x), 1)


def weather() -> tuple[float, float]:
    degrees, linf = _temperature(), 500 + 100 * _NODES[:, None]
    return _recruits(3650, 3650, lambda time, x: 0.0001 * max(degrees(time) - 5, 0) * (linf - x), 365)


def ration() -> tuple[float, float]:
    degrees, appetite, step = _temperature(), 1 + 0.2 * _NODES, 0.25
    weight, hazard = np.full(len(_NODES), 5.0), np.zeros(len(_NODES))

    def gain(warmth: float, x: Array) -> Array:
        return 0.02 * appetite * np.exp(0.07 * warmth) * x**0.67 - 0.01 * np.exp(0.04 * warmth) * x**0.8

    for time in np.arange(0, 1095, step):
        middle = weight + step / 2 * gain(degrees(time), weight)
        weight, hazard = weight + step * gain(degrees(time + step / 2), middle), hazard + step * 0.002 * middle**-0.288
    survival = float(_WEIGHTS / 2 @ np.exp(-hazard))
    return 5000 * survival, 5000 * survival * (1 - survival)


def fry() -> tuple[float, float]:
    """Crowding takes the same share of every cohort. The natural hazard is integrated in the fourth root of age."""
    step, roots = 0.001, np.linspace(1e-9, 5**0.25, 20_000)
    hazards = 0.5 * (2000 * (-np.expm1(-0.5 * roots**4)) ** 3) ** -0.25 * 4 * roots**3
    risk = np.r_[0, np.cumsum((hazards[1:] + hazards[:-1]) / 2 * np.diff(roots))]
    survival = np.exp(-np.interp(np.arange(step / 2, 5, step), roots**4, risk))
    spared, count = np.zeros(len(survival)), 0.0
    for _ in survival:
        spared = np.r_[step * _SIZE, spared[:-1]] * np.exp(-0.2 * count / _SIZE * step)
        count = float(spared @ survival)
    return count, 4 * count


def _by_age(step: float, rate: float) -> tuple[Array, Array]:
    """Founders with exponential ages, and the length at the middle of each class of age."""
    edges = np.arange(0, 60, step)
    return -_SIZE * np.diff(np.exp(-rate * edges)), 500 - 490 * np.exp(-0.3 * (edges[1:] - step / 2))


def spawners() -> tuple[float, float]:
    step = -np.log(250 / 490) / 0.3 / 2000  # so that maturity falls on an edge
    fish, length = _by_age(step, 0.4)
    mature, weight = length >= 250, 1e-8 * length**3
    for _ in range(round(10 / step)):
        young = step * 0.7 * fish[mature].sum() * 3 / (1 + 5 * (fish @ (weight * mature)) / _SIZE)
        fish = np.r_[young, fish[:-1]] * np.exp(-0.4 * step)
    return float(fish.sum()), 4 * float(fish.sum())


def lakes() -> tuple[float, float]:
    """Large lakes are alike, and every female finds a mate. Cannibals are the fish above some age."""
    step = 0.002
    fish, length = _by_age(step, 0.5)
    first_cannibal = np.searchsorted(length, length / 0.4)

    def hazard(alive: Array) -> Array:
        return 0.4 + 4 / _SIZE * np.r_[np.cumsum(alive[::-1])[::-1], 0][first_cannibal]

    for i in range(round(15 / step)):
        young = 5 * fish[length >= 250].sum() if i % round(1 / step) == round(0.3 / step) else 0
        fish = np.r_[young, fish[:-1]]
        fish *= np.exp(-step * hazard(fish * np.exp(-step / 2 * hazard(fish))))
    return float(fish.sum()), 4 * float(fish.sum())


EXPECTED = {each.__name__: each for each in (seasons, weather, ration, fry, spawners, lakes)}
