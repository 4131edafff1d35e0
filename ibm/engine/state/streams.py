"""The seeds of a replicate's streams, which depend on the run's seed and the replicate's number alone."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ibm.native.sampling import GOLDEN, scramble

FISH_STREAM, ENVIRONMENT_STREAM = 1, 2


def stream_seeds(seed: Any, replicates: Any, stream: int) -> NDArray[np.float64]:
    """The states, as the floats whose bits they are."""
    mix = scramble.py_func
    with np.errstate(over="ignore"):
        key = mix(mix(np.asarray(seed, dtype=np.uint64) + GOLDEN) + np.uint64(stream) * GOLDEN)
        return mix(key ^ mix((np.asarray(replicates, dtype=np.uint64) + np.uint64(1)) * GOLDEN)).view(np.float64)
