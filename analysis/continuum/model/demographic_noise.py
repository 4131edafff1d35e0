"""Demographic noise: each expected number of events gets a disturbance with its binomial or Poisson variance."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from itertools import combinations
from typing import NamedTuple

from .adjoint import Array, Tape, collapsed, primal, sum_over


class DemographicNoise(NamedTuple):
    """Records the disturbances on a tape. Without a tape, its methods return just the expected numbers."""

    tape: Tape | None
    label: Hashable = ()  # a second pass over a step meets the same disturbances under the same labels
    probability: Array = 1.0  # of the realisation that each row belongs to

    def child(self, label: Hashable, probability: Array = None) -> DemographicNoise:
        """A source of disturbances that are independent of those under any other label."""
        return (
            self
            if self.tape is None
            else DemographicNoise(
                self.tape, (self.label, label), self.probability if probability is None else probability
            )
        )

    def perturbed(self, mean: Array, variance: Array) -> Array:
        """The mean plus a disturbance of this variance."""
        return (
            mean if self.tape is None else mean + self.tape.disturbance(self.label, primal(variance) * self.probability)
        )

    def binomial(self, number: Array, chance: Array, again: bool = False) -> Array:
        """The successes among ``number``. With ``again`` they are few, and share this label's earlier disturbance."""
        if self.tape is None:
            return number * chance
        variance = primal(number) * primal(chance) * (1 - primal(chance))
        if again:
            self.tape.add_variance(self.label, variance * self.probability)
            return number * chance
        return collapsed(self.perturbed(number * chance, variance), 3)

    def split(self, number: Array, shares: list[Array], lump: bool) -> list[Array]:
        """Divide among a few outcomes. With ``lump``, the results are summed over the mesh."""
        parts = [sum_over(number * share, 1) if lump else number * share for share in shares]
        for i, j in combinations(range(len(shares)), 2) if self.tape else ():
            variance = primal(number) * primal(shares[i]) * primal(shares[j])
            exchange = self.child((i, j)).perturbed(0.0, sum_over(variance, 1) if lump else variance)
            parts[i], parts[j] = parts[i] + exchange, parts[j] - exchange
        return parts

    def redistributed(self, numbers: Array, spread: Callable[[Array], Array], probability: Array) -> Array:
        """``spread(numbers)``, where each fish goes its own way; ``probability`` is for the rows of the result.

        The multinomial covariance is that of Poisson arrivals, less that of Poisson departures.
        """
        result = spread(self.child("from").perturbed(numbers, -primal(numbers)))
        return self.child("to", probability).perturbed(result, result)

    def multinomial(self, number: Array, chances: Array) -> Array:
        """Divide among the outcomes along the first axis of ``chances``."""
        if self.tape is None or chances.shape[0] == 1:
            return number * chances
        disturbance = self.tape.disturbance(self.label, primal(number) * primal(chances) * self.probability)
        return collapsed(collapsed(number - sum_over(disturbance, 0)) * chances + disturbance)
