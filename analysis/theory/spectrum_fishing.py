"""Size-selective fishing of a power-law spectrum with fixed recruitment (Andersen 2017)."""

import math
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from .domain import FloatArray, non_negative, positive, require, within
from .quadrature import each, surviving_integral
from .special_functions import exponential_integral, logarithmic_integral
from .spectrum import SizeSpectrum

Gear = Literal["knife_edge", "constant", "trawl", "gillnet"]


@dataclass(frozen=True, kw_only=True)
class FishedSpectrum:
    """A spectrum fished by one gear. Fish that reach `max_mass` leave uncaught.

    `fishing` is in the units of the spectrum's `predation`, times a selectivity placed at `gear_mass`: a step
    ("knife_edge", A3), a sigmoid of power `steepness` ("trawl", A5) or a bell of `width` in log mass ("gillnet", A5).
    For "constant" it is a plain hazard from `gear_mass` up (A4).
    """

    spectrum: SizeSpectrum
    fishing: float
    gear_mass: float
    max_mass: float
    gear: Gear = "knife_edge"
    steepness: float = 3
    width: float = 1.5

    def __post_init__(self) -> None:
        require(self.gear in get_args(Gear), f"gear must be one of {', '.join(get_args(Gear))}, not {self.gear!r}")
        non_negative(fishing=self.fishing)
        positive(gear_mass=self.gear_mass, steepness=self.steepness, width=self.width)
        within("max_mass", self.max_mass, self.spectrum.egg_mass, ends="()")
        if self._sharp:
            within("gear_mass", self.gear_mass, self.spectrum.egg_mass, self.max_mass)

    def fishing_hazard(self, mass: ArrayLike) -> FloatArray:
        selection = each(self._selection, self._positions(mass))
        return self.fishing * selection * self.spectrum.growth_rate(mass) / np.asarray(mass)

    def density(self, mass: ArrayLike) -> FloatArray:
        """Fish per unit mass."""
        exposure = each(self._exposure, self._positions(mass)) - self._exposure(self._position(self.spectrum.egg_mass))
        return self.spectrum.density(mass) * np.exp(-self.fishing * exposure)

    def yield_rate(self) -> float:
        """Mass landed per time."""
        first = self.gear_mass if self._sharp else self.spectrum.egg_mass
        low, high, gain = self._position(first), self._position(self.max_mass), 1 - self.spectrum.predation
        if self.gear == "knife_edge":
            exposed = float(exponential_integral(gain - self.fishing, high))
        else:
            # Over log mass, fishing removes the cohort's biomass while growth net of predation adds to it.
            width = 1 / self.steepness if self.gear == "trawl" else self.width
            exposed = surviving_integral(
                lambda position: self._selection(position) * math.exp(gain * (position - low)),
                lambda position: self.fishing * self._exposure(position),
                low,
                high,
                [width * step for step in (-30, -6, 0, 6, 30)],
            )
        return self.spectrum.recruitment * first * float(self.spectrum.survival(first)) * self.fishing * exposed

    def yield_bound(self) -> float:
        """What no gear can exceed: every survivor taken at the mass where the cohort's biomass is greatest (A3)."""
        mass = self.max_mass if self.spectrum.predation < 1 else self.spectrum.egg_mass
        return self.spectrum.recruitment * mass * float(self.spectrum.survival(mass))

    def best_gear_mass(self) -> float:
        """The `gear_mass` of greatest yield at this fishing, not below the egg's. A net's may exceed `max_mass`."""
        positive(fishing=self.fishing)
        egg, gain = self.spectrum.egg_mass, 1 - self.spectrum.predation
        if self.gear == "knife_edge":
            if gain <= 0:
                return egg
            return max(egg, self.max_mass * math.exp(-logarithmic_integral(self.fishing / gain - 1, 1) / gain))
        reach = 0 if self._sharp else 6 * self.width if self.gear == "gillnet" else 30 / self.steepness
        top = self.max_mass * math.exp(min(reach, 200))

        def loss(log_mass: float) -> float:
            return -replace(self, gear_mass=min(max(math.exp(log_mass), egg), top)).yield_rate()

        grid = np.linspace(math.log(egg), math.log(top), 60)
        best = int(np.argmin(each(loss, grid)))
        bounds = grid[max(best - 1, 0)], grid[min(best + 1, grid.size - 1)]
        return math.exp(optimize.minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": 1e-9}).x)

    @property
    def _sharp(self) -> bool:
        return self.gear in ("knife_edge", "constant")

    def _position(self, mass: float) -> float:
        return math.log(mass / self.gear_mass)

    def _positions(self, mass: ArrayLike) -> FloatArray:
        return np.log(within("mass", mass, self.spectrum.egg_mass, self.max_mass) / self.gear_mass)

    @property
    def _pace(self) -> float:
        """Time per unit of log mass, at the gear's mass."""
        return self.gear_mass ** (1 - self.spectrum.exponent) / self.spectrum.growth

    def _selection(self, position: float) -> float:
        """Fishing hazard per unit of log mass and of `fishing`, at position = ln(mass / gear_mass)."""
        if self.gear == "trawl":
            return special.expit(self.steepness * position)
        if self.gear == "gillnet":
            return math.exp(-((position / self.width) ** 2))
        if position < 0:
            return 0
        return self._pace * math.exp((1 - self.spectrum.exponent) * position) if self.gear == "constant" else 1

    def _exposure(self, position: float) -> float:
        """The integral of the selection up to this position."""
        if self.gear == "trawl":
            return np.logaddexp(0, self.steepness * position) / self.steepness
        if self.gear == "gillnet":
            return self.width * math.sqrt(math.pi) / 2 * math.erfc(-position / self.width)
        if self.gear == "constant":
            return self._pace * float(exponential_integral(1 - self.spectrum.exponent, max(position, 0)))
        return max(position, 0)
