"""Populations in which a birth splits the parent's weight (Gracia-Bondia and Varilly 1988)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .domain import FloatArray, finite, non_negative, positive, within


def fission_biomass(time: ArrayLike, *, growth: float, mortality: float, start: float = 1) -> FloatArray:
    """Biomass under gross growth `growth x weight`, whatever the birth rate; production is growth x biomass (G7)."""
    finite(growth=growth)
    non_negative(mortality=mortality, start=start)
    return start * np.exp((growth - mortality) * within("time", time, 0))


@dataclass(frozen=True, kw_only=True)
class CellFission:
    """Cells that gain `growth` in size per time, and split in half at the rate `division` (G11)."""

    growth: float
    division: float

    def __post_init__(self) -> None:
        positive(growth=self.growth, division=self.division)

    def abundance(self, time: ArrayLike, *, start: float = 1) -> FloatArray:
        non_negative(start=start)
        return start * np.exp(self.division * within("time", time, 0))

    @property
    def stable_mean(self) -> float:
        return self.growth / self.division

    @property
    def stable_variance(self) -> float:
        return self.stable_mean**2 / 3
