"""Rules that every census obeys, whatever the model."""

from __future__ import annotations

import numpy as np

from ..aggregate.demography import gains_and_losses
from ..aggregate.reading import Reader
from .evidence import Evidence, comparisons
from .independence import counters, head_counts
from .result import EXACT

NAME = "bookkeeping"


def bookkeeping(reader: Reader) -> Evidence:
    """Counts are never missing or negative, running counts never fall, and every fish is accounted for."""
    heads, running = head_counts(reader.system), counters(reader.system)
    columns, (gains, losses) = heads + running, gains_and_losses(reader.system)
    signs = np.array([(x == "abundance") - (x in gains) + (x in losses) for x in columns], dtype=float)
    faults = np.zeros((len(reader.times), len(columns) + len(running) + 1))
    for block in reader.census(columns):
        steps = np.diff(block, axis=1, prepend=block[:, :1])
        unbalanced = np.abs(steps @ signs[:, None]) > 1e-6
        faults += np.concatenate([~(block >= 0), steps[..., len(heads) :] < 0, unbalanced], axis=2).sum(axis=0)
    rules = ["the count is missing or negative"] * len(columns) + ["the running count falls"] * len(running)
    rules += ["births, arrivals and deaths do not explain the change"]
    first, broken = (faults > 0).argmax(axis=0), faults.any(axis=0)
    cells = comparisons(
        broken | ~broken.any(),
        column=[*columns, *running, "abundance"],
        time=np.where(broken, reader.times[first], np.nan),
        quantity=[f"replicates in which {x}" for x in rules] if broken.any() else "replicates that break a rule",
        observed=faults[first, np.arange(len(rules))],
        expected=0.0,
        gap=np.nan,
        p=1.0 - broken,
    )
    return Evidence(NAME, EXACT, cells, has_power=False)
