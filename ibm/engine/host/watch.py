"""Ask a block of replicates to time the crossings of some levels of abundance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ibm.engine.state.streams import ENVIRONMENT_STREAM, FISH_STREAM, stream_seeds

from .memory import assign
from .storage import Storage


@dataclass(frozen=True)
class Watch:
    """Time the first fall of abundance to each of some levels. It needs the coupled loop, whose events are in order.

    ``seeds`` has a row per replicate and a column per level. Where it is not 0, the replicate takes new streams on
    reaching that level, so replicates that agree up to there share their past and not their future.
    """

    levels: Sequence[float]  # falling
    halt: bool = False  # stop each replicate at the last level
    seeds: NDArray[np.uint64] | None = None

    def cut(self, replicates: slice) -> "Watch":
        """The watch over some of its replicates."""
        return self if self.seeds is None else replace(self, seeds=self.seeds[replicates])


def start_watch(storage: Storage, watch: Watch) -> None:
    levels = storage.description.memory.floats(watch.levels)
    assign(storage.states, {"levels.abundances": levels, "levels.count": len(levels), "levels.halts": watch.halt})
    storage.states["levels.next"] = levels[0]
    storage.add("levels.crossings", (len(levels),), np.float64)[:] = math.nan
    reseeds = storage.add("levels.reseeds", (len(levels), 2), np.float64)
    if watch.seeds is not None:
        seeds = watch.seeds[: storage.count]
        for side, stream in enumerate((FISH_STREAM, ENVIRONMENT_STREAM)):
            reseeds[..., side] = np.where(seeds != 0, stream_seeds(seeds, 0, stream), 0.0)
