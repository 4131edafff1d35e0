"""One set of cohorts for all realisations, where these differ only in how many fish enter.

A batch is the fish that enter together, with all their descendants. If their lives read nothing that differs between
realisations, each batch need be followed only once, at its mean size, and scaled for each realisation. A cohort then
holds the number of its batch in place of that of a realisation.
"""

import numpy as np

from ..model.adjoint import Array
from ..model.realisations import Realisations


class Batches:
    """The size of each batch in each realisation, relative to its mean. Batch 0 is the same in all."""

    def __init__(self, realisations: Realisations) -> None:
        self.chances, self.count = realisations.chances[:, 0], 1
        self.sizes = np.ones((realisations.count, 8), order="F")

    def add(self, numbers: Array) -> tuple[int, float]:
        """The batch for these numbers of new fish, one for each realisation, and their mean."""
        numbers = np.ravel(numbers)
        if np.ptp(numbers) == 0:
            return 0, float(numbers[0])
        if self.count == self.sizes.shape[1]:
            self.sizes = np.asfortranarray(np.tile(self.sizes, 2))
        mean = float(self.chances @ np.abs(numbers))
        self.sizes[:, self.count], self.count = numbers / mean, self.count + 1
        return self.count - 1, mean

    def totals(self, by_batch: Array) -> Array:
        """From (batch, ...) to (realisation, ...)."""
        return self.sizes[:, : len(by_batch)] @ by_batch
