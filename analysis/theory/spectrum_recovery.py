"""Recovery and collapse of a population that grows through a power-law spectrum (Andersen 2017)."""

import math
from dataclasses import dataclass

from scipy import special

from .domain import positive, require, within
from .spectrum import SizeSpectrum


@dataclass(frozen=True, kw_only=True)
class SpectrumLifeCycle:
    """Fish that stop growing at `maturity_mass` and turn mass into eggs with an `efficiency` (A6).

    They spawn their whole mass once and die, or with `repeat_spawning` live on and spawn what they would have grown.
    """

    spectrum: SizeSpectrum
    maturity_mass: float
    efficiency: float
    repeat_spawning: bool = False

    def __post_init__(self) -> None:
        within("maturity_mass", self.maturity_mass, self.spectrum.egg_mass, ends="()")
        positive(efficiency=self.efficiency)

    @property
    def maturity_age(self) -> float:
        return float(self.spectrum.age(self.maturity_mass))

    def net_reproduction(self) -> float:
        """R0, which is also the fitness of an egg size (A6, A8)."""
        if not self.repeat_spawning:
            return self._single_spawning
        return self._single_spawning / self.spectrum.predation if self.spectrum.predation else math.inf

    def growth_rate(self) -> float:
        """When fish spawn once, generations never mix: this holds over whole multiples of the maturity age."""
        return self._bearable(self.maturity_age, self._adult_pace)

    def recovery_time(self, factor: float = 10) -> float:
        """Time to grow by this factor; infinite if the population does not grow."""
        within("factor", factor, 1, ends="()")
        rate = self.growth_rate()
        return math.log(factor) / rate if rate > 0 else math.inf

    def smallest_viable_mass(self) -> float:
        """The maturity mass above which R0 exceeds 1 (A7)."""
        predation = self.spectrum.predation
        require(predation < 1, "with a predation of 1 or more, R0 does not rise with the maturity mass")
        needed = (predation if self.repeat_spawning else 1) / self.efficiency
        return self.spectrum.egg_mass * max(needed, 1) ** (1 / (1 - predation))

    def collapse_fishing(self, *, gear_mass: float, gear: str = "knife_edge") -> float:
        """The fishing, as in `FishedSpectrum`, that brings R0 down to 1; 0 if it is there already (A7)."""
        require(gear in ("knife_edge", "constant"), f"gear must be knife_edge or constant, not {gear!r}")
        within("gear_mass", gear_mass, self.spectrum.egg_mass, self.maturity_mass)
        if self.net_reproduction() <= 1:
            return 0.0
        if gear == "knife_edge":
            return self._bearable(math.log(self.maturity_mass / gear_mass), 1)
        return self._bearable(self.maturity_age - float(self.spectrum.age(gear_mass)), self._adult_pace)

    @property
    def _single_spawning(self) -> float:
        return self.efficiency * (self.maturity_mass / self.spectrum.egg_mass) ** (1 - self.spectrum.predation)

    @property
    def _adult_pace(self) -> float:
        return float(self.spectrum.growth_rate(self.maturity_mass)) / self.maturity_mass

    def _bearable(self, exposure: float, pace: float) -> float:
        """The extra hazard at which R0 is 1, if juveniles bear it for `exposure` and adults for life."""
        if not self.repeat_spawning:
            return math.log(self._single_spawning) / exposure if exposure > 0 else math.inf
        gain, loss = self._single_spawning * pace, self.spectrum.predation * pace
        if exposure <= 0:
            return gain - loss
        return float(special.wrightomega(math.log(gain * exposure) + loss * exposure)) / exposure - loss
