"""Recruitment when eggs or larvae are eaten by their own kind (Gracia-Bondia and Varilly 1988)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .domain import FloatArray, non_negative, positive, require, within
from .mortality import Mortality, as_mortality
from .quadrature import Curve, checked, each, root


class CannibalEquilibrium(NamedTuple):
    """The number of predators, and the rates of egg laying and recruitment."""

    predators: float
    eggs: float
    recruits: float


@dataclass(frozen=True, kw_only=True)
class EggCannibalism:
    """An egg survives a short window with probability exp(-vulnerability x predators)."""

    vulnerability: float

    def __post_init__(self) -> None:
        positive(vulnerability=self.vulnerability)

    def recruits(self, eggs: ArrayLike, *, predators: ArrayLike) -> FloatArray:
        """Eggs that survive (G5)."""
        return within("eggs", eggs, 0) * np.exp(-self.vulnerability * within("predators", predators, 0))

    def eaten_per_predator(self, eggs: ArrayLike, *, predators: ArrayLike) -> FloatArray:
        exposure = self.vulnerability * within("predators", predators, 0)
        return within("eggs", eggs, 0) * self.vulnerability * special.exprel(-exposure)

    def ricker(self, stock: ArrayLike, *, fecundity: float) -> FloatArray:
        """Ricker's curve: the spawners are the predators (G5)."""
        non_negative(stock=stock, fecundity=fecundity)
        return self.recruits(np.multiply(fecundity, stock), predators=stock)

    def sibling_recruits(self, eggs: ArrayLike) -> FloatArray:
        """Recruitment when the predators are the young within the window themselves (G9)."""

        def exposure(load: float) -> float:
            return root(lambda guess: guess - load * special.exprel(-guess), 0, math.sqrt(load) * 1.01) if load else 0

        eggs = within("eggs", eggs, 0)
        return eggs * np.exp(-each(exposure, self.vulnerability**2 * eggs))

    def sibling_peak(self) -> CannibalEquilibrium:
        """The state of greatest recruitment when the young eat each other (G9)."""
        return self._sibling_state(2 + float(special.lambertw(-2 * math.exp(-2)).real))

    def sibling_equilibrium(self, net_reproduction: float) -> CannibalEquilibrium:
        """The steady state when a recruit lays `net_reproduction` eggs; all zeros unless that is above 1 (G9)."""
        non_negative(net_reproduction=net_reproduction)
        return self._sibling_state(math.log(max(net_reproduction, 1)))

    def _sibling_state(self, exposure: float) -> CannibalEquilibrium:
        eggs = exposure / (self.vulnerability**2 * float(special.exprel(-exposure)))
        return CannibalEquilibrium(exposure / self.vulnerability, eggs, eggs * math.exp(-exposure))


class CannibalRenewal:
    """Renewal held in check by egg cannibalism (G6). A fish counts as `voracity(age)` predators."""

    def __init__(
        self,
        *,
        vulnerability: float,
        fecundity: Curve | float,
        mortality: Mortality | Curve | float,
        voracity: Curve | float = 1,
        breaks: Sequence[float] = (),
    ) -> None:
        positive(vulnerability=vulnerability)
        self._vulnerability, self._mortality = vulnerability, as_mortality(mortality, breaks)
        self._fecundity, self._voracity = checked("fecundity", fecundity), checked("voracity", voracity)
        self._breaks = tuple(breaks)

    def net_reproduction(self) -> float:
        """Eggs laid in a recruit's life."""
        return self._mortality.lifetime_total(self._fecundity, breaks=self._breaks)

    def equilibrium(self) -> CannibalEquilibrium:
        """All zeros unless a recruit lays more than one egg."""
        offspring = self.net_reproduction()
        if offspring <= 1:
            return CannibalEquilibrium(0.0, 0.0, 0.0)
        appetite = self._mortality.lifetime_total(self._voracity, breaks=self._breaks)
        require(
            0 < appetite < math.inf and offspring < math.inf, "lifetime voracity and eggs must be finite and above 0"
        )
        predators = math.log(offspring) / self._vulnerability
        return CannibalEquilibrium(predators, offspring * predators / appetite, predators / appetite)

    def is_stable(self) -> bool:
        """Whether small disturbances of the positive equilibrium die out, by Nyquist's criterion.

        Ages are cut into 2^15 cells, so a case within about 0.1% of the boundary may be misjudged.
        """
        exposure = self.equilibrium().predators * self._vulnerability
        require(exposure > 0, "there is no positive equilibrium, since a recruit lays at most one egg")
        cells = 2**15
        edges = np.linspace(0, self._mortality.quantile(1 - 1e-9), cells + 1)
        ages = (edges[:-1] + edges[1:]) / 2
        survival = self._mortality.survival(ages)
        laying, eating = each(self._fecundity, ages) * survival, each(self._voracity, ages) * survival
        require(
            survival[0] > 0.98
            and min(laying.sum(), eating.sum()) > 0
            and edges[-1] < 100 * survival @ ages / survival.sum(),
            "the lifetimes are too unequal for the stability test; give the mortality a max_age",
        )
        kernel = laying / laying.sum() - exposure * eating / eating.sum()
        # Each root with a positive real part winds this curve once around the origin.
        frequencies = 2 * np.pi * np.fft.rfftfreq(32 * cells)
        curve = 1 - np.fft.rfft(kernel, 32 * cells) * np.exp(-0.5j * frequencies)
        return bool(abs(np.unwrap(np.angle(curve))[-1]) < np.pi)
