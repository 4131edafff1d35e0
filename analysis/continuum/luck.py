"""Demographic chance: each expected number of events carries a disturbance with the variance that it has in life."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from itertools import combinations
from typing import NamedTuple

from .linear import Array, Tape, plain, settled, total


class Luck(NamedTuple):
    """Without a tape, only the expected numbers are left."""

    tape: Tape | None
    label: Hashable = ()  # a second pass over a step meets the same disturbances under the same labels
    odds: Array = 1.0  # the probability of the world that each row lives in

    def of(self, label: Hashable, odds: Array = None) -> Luck:
        return self if self.tape is None else Luck(self.tape, (self.label, label), self.odds if odds is None else odds)

    def around(self, mean: Array, variance: Array) -> Array:
        return mean if self.tape is None else mean + self.tape.noise(self.label, plain(variance) * self.odds)

    def binomial(self, number: Array, chance: Array, again: bool = False) -> Array:
        """``again``: a small second helping, whose chance may join that of the first under this label."""
        if self.tape is None:
            return number * chance
        variance = plain(number) * plain(chance) * (1 - plain(chance))
        if again:
            self.tape.add_variance(self.label, variance * self.odds)
            return number * chance
        return settled(self.around(number * chance, variance), 3)

    def shared_out(self, number: Array, shares: list[Array], lump: bool) -> list[Array]:
        """Divide among a few outcomes. With ``lump``, the results are summed over the mesh."""
        parts = [total(number * share, 1) if lump else number * share for share in shares]
        for i, j in combinations(range(len(shares)), 2) if self.tape else ():
            variance = plain(number) * plain(shares[i]) * plain(shares[j])
            exchange = self.of((i, j)).around(0.0, total(variance, 1) if lump else variance)
            parts[i], parts[j] = parts[i] + exchange, parts[j] - exchange
        return parts

    def scattered(self, numbers: Array, spread: Callable[[Array], Array], odds: Array) -> Array:
        """``spread(numbers)``, where each fish goes its own way; ``odds`` is for the rows of the result.

        The multinomial covariance is that of Poisson arrivals, less that of Poisson departures.
        """
        result = spread(self.of("from").around(numbers, -plain(numbers)))
        return self.of("to", odds).around(result, result)

    def multinomial(self, number: Array, chances: Array) -> Array:
        """Divide among the outcomes along the first axis of ``chances``."""
        if self.tape is None or chances.shape[0] == 1:
            return number * chances
        noise = self.tape.noise(self.label, plain(number) * plain(chances) * self.odds)
        return settled(settled(number - total(noise, 0)) * chances + noise)
