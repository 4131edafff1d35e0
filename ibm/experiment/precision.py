"""Decide how many replicates make the intervals as tight as was asked."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ibm.errors import InputError
from ibm.spec.system import System
from ibm.store.summary import summary_columns

FEWEST = 30  # with fewer, a spread that is small by chance would often end the run early
DEFAULT_CAP = 10_000


def _read(column: str, target: Any) -> tuple[float, bool]:
    """The half-width, and whether it is a share of the mean."""
    text = str(target).strip()
    try:
        if 0 < (width := float(text.removesuffix("%"))) < math.inf:
            return (width / 100, True) if text.endswith("%") else (width, False)
    except ValueError:
        pass
    raise InputError(f"precision, {column}: expected a positive number, or a percentage such as 1%, not {text!r:.40}")


def checked_targets(targets: Mapping[str, Any], system: System) -> dict[str, str]:
    if not isinstance(targets, Mapping):
        raise InputError(f"precision: expected a dictionary such as {{'abundance': '1%'}}, not {targets!r:.40}")
    summary_columns(system, list(map(str, targets)))
    for column, target in targets.items():
        _read(column, target)
    return {column: str(target).strip() for column, target in targets.items()}


def widest_ratio(summary: pd.DataFrame, targets: Mapping[str, str]) -> float:
    """The largest ratio of an interval's half-width to its target."""
    worst = 0.0
    for row in summary.itertuples():
        width, relative = _read(row.column, targets[row.column])
        allowed, half = width * abs(row.mean) if relative else width, (row.high - row.low) / 2
        if half != 0:
            worst = max(worst, half / allowed if allowed and np.isfinite(half) else math.inf)
    return worst


def next_count(replicates: int, ratio: float, cap: int) -> int:
    """Aim a little past the estimate, and never trust it for more than a tenfold rise."""
    return min(math.ceil(replicates * min(1.1 * min(ratio, 10) ** 2, 10)), cap)
