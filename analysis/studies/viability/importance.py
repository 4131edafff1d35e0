"""The importance function of splitting: a path's chance of reaching the last level, given when it reached this one.

A poor one costs precision, never accuracy.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ibm.spec.system import FloatArray

CELLS = 512


class CrossingTimes(NamedTuple):
    """When paths reached one level, and when they reached the next: NaN if they did not."""

    start: FloatArray
    end: FloatArray


class ImportanceFunction:
    """Treats the waits between levels as independent of one another and of the clock, as in a birth-death process.

    ``passages[k]`` lead to level k, from the level before it or from the start.
    """

    def __init__(self, crossings: Sequence[CrossingTimes], duration: float) -> None:
        self._duration = duration
        self._waits = [self._wait(seen) for seen in crossings]
        self._chances = [np.ones(CELLS + 1)]  # of reaching the last level, by the cells of time that are left
        for wait in reversed(self._waits):
            self._chances.insert(0, _after(wait, self._chances[0]))

    def _cell(self, span: FloatArray) -> np.ndarray:
        return np.clip(span / self._duration * CELLS, 0, CELLS).astype(int)

    def _wait(self, seen: CrossingTimes) -> FloatArray:
        """The Kaplan-Meier estimate of the chance that the wait ends in each cell."""
        reached = np.isfinite(seen.end)
        cells = self._cell(np.where(reached, seen.end, self._duration) - seen.start)
        waiting = np.bincount(cells, minlength=CELLS + 1)[::-1].cumsum()[::-1]
        hazard = np.bincount(cells[reached], minlength=CELLS + 1) / np.maximum(waiting, 1)
        return hazard * np.r_[1.0, np.cumprod(1 - hazard)[:-1]]

    def at(self, level: int, times: FloatArray) -> FloatArray:
        return self._chances[level + 1][self._cell(self._duration - times)]

    def losses(self) -> FloatArray:
        """For each level, the factor by which the move to it cuts the effective number of paths."""
        left, losses = np.r_[np.zeros(CELLS), 1.0], []
        for wait, here, there in zip(self._waits, self._chances, self._chances[1:], strict=False):
            squares = np.divide(_after(wait, there**2), here, out=np.zeros_like(here), where=here > 0)
            losses.append(left @ squares / (left @ here) if left @ here > 0 else np.inf)
            left = _after(wait, left[::-1])[::-1]
        return np.array(losses)


def _after(wait: FloatArray, values: FloatArray) -> FloatArray:
    return np.convolve(wait, values)[: CELLS + 1]
