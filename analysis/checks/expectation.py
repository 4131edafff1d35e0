"""What the theory expects of each census value, and how far that can be trusted."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from ibm.spec.system import FloatArray, System
from ibm.store.moments import Moments, quotient

from ..aggregate.demography import gains_and_losses
from ..continuum import Prediction
from . import independence

SAFETY = 2.0  # the solver's errors are estimates, so they are doubled
ROUNDING = 1e-6  # relative; covers the integration of drifts in a run
UNSEEN = 1e-5  # the share of fish that may lie beyond the solver's quadrature
MANY_REPLICATES = 20  # replicates from which a mean needs no knowledge of its distribution's shape
MANY_FISH = 100  # fish from which a ratio of sums is near the ratio of their means


class Expectation:
    """Arrays are (time, column) or (column,).

    exact     the mean and covariance hold at any size
    trials    the most independent trials that a replicate holds, or None; ``counted`` columns are sums of them
    undecided the value depends on which way a close decision falls, so the theory gives it no law
    limiting  the value can be compared with its limit
    jump_size how far one fish or one family moves the value; the law is near normal where this is well below ``sd``
    """

    def __init__(self, system: System, prediction: Prediction, observed: Moments, *, stepped: bool) -> None:
        self.system, self.prediction, self.observed = system, prediction, observed
        self.columns, self.times = list(prediction.columns), prediction.census["time"].to_numpy()
        self.replicates, self.stepped = observed.replicates, stepped
        deviations = [f"{name}_sd" for name in self.columns]
        self.mean, self.sd, error, sd_error = (
            table.reindex(columns=names).to_numpy(dtype=float)
            for table in (prediction.census, prediction.error)
            for names in (self.columns, deviations)
        )
        self.abundance = np.maximum(self.mean[:, [self.columns.index("abundance")]], 0)
        self.most_fish = np.maximum.accumulate(self.abundance)
        heads, counters = (self._among(x(system)) for x in (independence.head_counts, independence.counters))
        self.counts = heads | counters
        unseen = UNSEEN * (self.abundance * (heads & ~self._among(["abundance"])) + self.most_fish * counters)
        unseen[0] *= heads
        self.peak = np.nan_to_num(np.abs(self.mean)).max(axis=0)
        self.error = SAFETY * np.nan_to_num(error) + ROUNDING * np.abs(self.mean) + 1e-9 * (self.peak + 1e-3) + unseen
        # Production is a difference of large weights, so it holds their rounding even where nothing grows.
        self.error += 1e-9 * (self.peak.max() + 1e3 * self.most_fish) * (self._among(["production"]) & (self.peak < 1))
        self.sd_error = SAFETY * np.nan_to_num(sd_error)
        self.most_variance = (self.sd + self.sd_error) ** 2 + unseen

        self.interacting = "abundance" not in prediction.exact_mean
        self.chance = independence.shared_chance(system)
        has_exact_law = not (stepped or self.interacting)
        self.exact = self._among(prediction.exact_mean & prediction.exact_covariance) & has_exact_law
        self.trials = independence.trials(system) if has_exact_law and prediction.independent else None
        self.counted = self._among(independence.once_per_fish(system) & prediction.exact_mean)
        self.counted &= self.trials is not None
        self.additive = self.exact | [independence.is_additive(system, name) for name in self.columns]

        self.undecided = self.times[:, None] >= [prediction.near_threshold.get(x, np.inf) for x in self.columns]
        self.defined = (observed.count == self.replicates) & np.isfinite(self.mean) & ~self.undecided
        self.signed = (observed.low < 0).any(axis=0)
        self.jump_size = self._jump_size()
        self.limiting = self.defined & (self.additive | self._nearly_linear())

    def _among(self, names: Collection[str]) -> NDArray[np.bool_]:
        return np.array([name in names for name in self.columns])

    @property
    def why_no_exact_law(self) -> str:
        if self.interacting:
            return "the fish affect one another, so the theory is a limit for large populations"
        return "the run takes time steps, so it follows no law exactly" if self.stepped else ""

    def _nearly_linear(self) -> NDArray[np.bool_]:
        """A ratio or an environment value has a limit where many fish keep it within a narrow range."""
        of_fish = self._among(list(self.system.totals)) | ~self._among(self.prediction.exact_mean)
        sd = np.where(np.isnan(self.sd), np.sqrt(self.observed.variance), self.sd)
        numerous = (self.abundance >= MANY_FISH) & (sd > 0) & (self.signed | (sd <= 0.15 * np.abs(self.mean)))
        moving = self._among([name for name, x in self.system.environment.items() if x.moves])
        return ~of_fish | numerous | (moving & self.stepped & (sd > 0))

    def _jump_size(self) -> FloatArray:
        size, sd = np.abs(self.mean), self.sd
        dispersion = np.nan_to_num(quotient(sd**2, size), nan=np.inf)  # the jump of a compound Poisson law
        among_fish = np.nan_to_num(2 * sd / np.sqrt(self.abundance), nan=np.inf)
        per_fish = np.where(self.additive, np.nan_to_num(quotient(size, self.most_fish)), among_fish)
        jump_size = np.maximum(np.where(self.signed, among_fish, dispersion), np.where(self.counts, 1.0, per_fish))
        # A few large broods can make most of the variance of a population that is itself large.
        rare = self._among(gains_and_losses(self.system)[0]) & (sd > size / 2) & (size > 0)
        brood = np.where(rare, dispersion, 0).max(axis=1, keepdims=True)
        jump_size = np.maximum(jump_size, sd * np.nan_to_num(quotient(brood, sd[:, [self.columns.index("abundance")]])))
        if self.chance is None:
            return jump_size * self._inequality()
        if self.chance[0] == independence.JUMPS or self.replicates < MANY_REPLICATES:
            return np.full(jump_size.shape, np.inf)
        return np.maximum(
            np.where(self.signed | ~self.additive, 0, jump_size), np.maximum(sd / 4, ~self.signed * dispersion)
        )

    def _inequality(self) -> FloatArray:
        """Where fish differ widely in what they add to a column, the few largest rule its tail.

        For lognormal shares the jump size grows by 1 + CV² of one share, which is near the ratio of the column's CV² to
        that of the number of fish in it. Half of that is used, since the jump size already allows for moderate spread.
        """
        scatter = quotient(self.sd, np.abs(self.mean)) ** 2
        fish = [
            self.columns.index(x.removesuffix("yield") + "kept" if self._is_yield(x) else "abundance")
            for x in self.columns
        ]
        ratio = quotient(scatter, np.fmax(scatter[:, fish], quotient(np.ones(1), self.mean[:, fish])))
        weighted = np.array([x in self.system.totals or self._is_yield(x) for x in self.columns])
        return np.where(weighted & ~self.counts & ~self.signed, np.fmax(ratio / 2, 1), 1.0)

    def _is_yield(self, column: str) -> bool:
        return any(x.kind == "gear" and column == f"{x.name}_yield" for x in self.system.events)

    def scale(self) -> FloatArray:
        """What a gap is relative to: the mean, but no less than the standard deviation or a tenth of the peak."""
        return np.fmax(np.maximum(np.abs(self.mean), np.maximum(self.peak / 10, self.counts)), self.sd)
