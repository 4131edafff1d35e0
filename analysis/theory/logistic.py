"""One logistic population under a balanced harvest (Antonelli and Rutz)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .domain import FloatArray, non_negative, positive, within


@dataclass(frozen=True, kw_only=True)
class LogisticStock:
    """dN/dt = rate N (1 - N / capacity) - harvest N^2: the fishing hazard follows abundance (R4)."""

    rate: float
    capacity: float

    def __post_init__(self) -> None:
        positive(rate=self.rate, capacity=self.capacity)

    def equilibrium(self, harvest: ArrayLike = 0) -> FloatArray:
        return self.rate * self.capacity / (self.rate + within("harvest", harvest, 0) * self.capacity)

    def yield_rate(self, harvest: ArrayLike) -> FloatArray:
        return np.multiply(self.equilibrium(harvest) ** 2, harvest)

    @property
    def best_harvest(self) -> float:
        return self.rate / self.capacity

    @property
    def max_yield(self) -> float:
        return self.rate * self.capacity / 4

    @property
    def inflection_harvest(self) -> float:
        """The harvest at which yield falls most steeply."""
        return 2 * self.best_harvest

    def abundance(self, time: ArrayLike, *, start: float, harvest: float = 0) -> FloatArray:
        non_negative(start=start)
        level, time = self.equilibrium(harvest), within("time", time, 0)
        if start == 0:
            return 0 * time
        return level * start / (level * np.exp(-self.rate * time) - start * np.expm1(-self.rate * time))

    def net_growth(self, time: ArrayLike, *, start: float) -> FloatArray:
        """The integral of abundance minus capacity since time 0, without harvest (R6)."""
        positive(start=start)
        return -self.capacity / self.rate * np.log(self.abundance(time, start=start) / start)
