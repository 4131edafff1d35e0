"""Exact laws of a population that changes by one birth or death at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .domain import FloatArray, non_negative, require, series, whole, within
from .special_functions import exponential_integral
from .trajectory import solve


@dataclass(frozen=True, kw_only=True)
class LinearBirthDeath:
    """`start` independent fish, each giving birth and dying at constant rates."""

    birth: float
    death: float
    start: int = 1

    def __post_init__(self) -> None:
        non_negative(birth=self.birth, death=self.death)
        whole("start", self.start)

    def mean(self, time: ArrayLike) -> FloatArray:
        return self.start * np.exp((self.birth - self.death) * within("time", time, 0))

    def variance(self, time: ArrayLike) -> FloatArray:
        return self.mean(time) * (self.birth + self.death) * exponential_integral(self.birth - self.death, time)

    def extinction_probability(self, time: ArrayLike | None = None) -> FloatArray:
        """The chance that nobody is left at `time`, or by default that this ever happens."""
        if time is None:
            return np.power(self.death / max(self.birth, self.death) if self.death else 0.0, self.start)
        span = exponential_integral(-abs(self.birth - self.death), within("time", time, 0))
        return (self.death * span / (1 + min(self.birth, self.death) * span)) ** self.start


def birth_death_distribution(
    time: ArrayLike,
    *,
    birth: Callable[[int], float],
    death: Callable[[int], float],
    start: int | ArrayLike,
    max_count: int,
    tolerance: float = 1e-9,
) -> FloatArray:
    """Solve the master equation: the chance of each count from 0 to `max_count`, along a new last axis.

    `birth(n)` and `death(n)` are the whole population's rates at count n; `death` is not read at 0. `start` is a count,
    or the chances of 0, 1, 2, ... It is an error if more than `tolerance` of the paths pass `max_count`.
    Chances below about 1e-15 are not resolved.
    """
    times, top = within("time", time, 0), int(whole("max_count", max_count))
    within("tolerance", tolerance, 0, 1, "()")
    # One more state, never left, collects the paths that pass the top.
    up = within("birth(n)", [birth(count) for count in range(top + 1)], 0)
    down = within("death(n)", [*(death(count) for count in range(1, top + 1)), 0], 0)
    leaving = np.append(up, 0) + np.append(0, down)

    def change(state: FloatArray) -> FloatArray:
        flow = -leaving * state
        flow[1:] += up * state[:-1]
        flow[:-1] += down * state[1:]
        return flow

    states = solve(change, _initial(start, top), times, method="LSODA", atol=1e-18, lband=1, uband=1)
    passed = states[..., -1].max(initial=0)
    require(passed <= tolerance, f"the count passes max_count = {top} with probability {passed:.2g}; raise max_count")
    return np.clip(states[..., :-1], 0, 1)


def _initial(start: int | ArrayLike, top: int) -> FloatArray:
    state = np.zeros(top + 2)
    if np.ndim(start) == 0:
        state[int(whole("start", within("start", start, 0, top)))] = 1
        return state
    chances = series("start", start, 0, 1)
    require(chances.size <= top + 1, "start has chances for counts above max_count")
    require(math.isclose(chances.sum(), 1, rel_tol=1e-8), f"the chances in start add up to {chances.sum():g}, not 1")
    state[: chances.size] = chances
    return state
