"""Compare the histograms with the density that solves the continuum equation."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from ibm.formula.tree import AGE, reads
from ibm.spec.system import FloatArray
from ibm.store.moments import Moments, quotient

from ..aggregate.reading import Reader
from .evidence import Evidence, comparisons
from .expectation import ROUNDING, SAFETY, UNSEEN, Expectation
from .independence import is_spread
from .means import FEW, Gaps
from .result import EXACT, LIMIT
from .tails import count_bound

NAMES = "size distributions", "limiting size distributions"


class _Ranges(NamedTuple):
    """The fish in each bin, below each edge and from each edge up, as (time, range)."""

    trait: str
    labels: list[str]
    observed: Moments
    mean: FloatArray
    error: FloatArray

    def cells(self, theory: Expectation, chosen: FloatArray | bool, **more: FloatArray) -> pd.DataFrame:
        return comparisons(
            chosen,
            column=self.trait,
            time=theory.times[:, None],
            quantity=self.labels,
            observed=self.observed.mean,
            expected=self.mean,
            **more,
        )


def _with_tails(bins: FloatArray) -> FloatArray:
    below, above = np.cumsum(bins, axis=-1), np.cumsum(bins[..., ::-1], axis=-1)[..., ::-1]
    return np.concatenate([bins[..., 1:-1], below[..., :-1], above[..., 1:]], axis=-1)


def _on_edges(bins: FloatArray) -> FloatArray:
    """How many fish may sit on each edge, where rounding picks their bin. The solver shares them between the two
    bins, which then both stand above their outer neighbours. Ages need none of this: the rule for ties places them.
    """
    padded = np.pad(bins, ((0, 0), (1, 1)), mode="edge")
    left, right = bins[:, :-1], bins[:, 1:]
    peak = np.minimum(left - padded[:, :-3], right - padded[:, 3:])
    return np.maximum(2 * peak, 0)


def _ranges(reader: Reader, theory: Expectation) -> Iterator[_Ranges]:
    for name, table in theory.prediction.histograms.groupby("trait", sort=False):
        edges = reader.edges(str(name))[1:-1]
        labels = [f"fish from {a:g} to {b:g}" for a, b in pairwise(edges)]
        labels += [f"fish below {x:g}" for x in edges] + [f"fish from {x:g} up" for x in edges]
        bins, errors = (table[x].to_numpy().reshape(len(theory.times), -1) for x in ("count", "count_error"))
        mean = _with_tails(bins)
        value = theory.system.histograms[str(name)].value
        on_edge = _on_edges(bins) * (value is not AGE and not is_spread(theory.system, value))
        error = SAFETY * _with_tails(errors) + ROUNDING * mean + UNSEEN * theory.abundance + 1e-9
        error += np.concatenate([on_edge[:, :-1] + on_edge[:, 1:], on_edge, on_edge], axis=1)
        yield _Ranges(str(name), labels, Moments(map(_with_tails, reader.histogram(str(name)))), mean, error)


def size_distributions(reader: Reader, theory: Expectation, tolerance: float) -> tuple[Evidence, Evidence]:
    n, exact, limits = theory.replicates, [], []
    for ranges in _ranges(reader, theory):
        mean, error, observed = ranges.mean, ranges.error, ranges.observed
        tested = np.isfinite(mean) & ~theory.undecided.any(axis=1, keepdims=True)
        if theory.trials is not None and not reads(theory.system.histograms[ranges.trait].value, "shared"):
            p = count_bound(n * observed.mean, n * (mean - error), n * (mean + error), n * theory.trials)
            exact.append(ranges.cells(theory, tested, gap=quotient(observed.mean - mean, mean), p=p))
        elif n >= FEW:
            # The theory gives no variance here. That of the replicates may miss rare large values, hence the floor.
            share = np.clip(np.nan_to_num(quotient(mean, theory.abundance)), 0, 1)
            total = np.nan_to_num(theory.most_variance[:, [theory.columns.index("abundance")]])
            variance = np.maximum(observed.variance, mean * (1 - share) + share**2 * total + error / n)
            scale = np.maximum(mean, np.maximum(theory.scale()[:, [theory.columns.index("abundance")]] / 10, 1))
            jump_size = np.maximum(np.nan_to_num(quotient(variance, mean), nan=np.inf), 1)
            skew = np.ones_like(mean) if theory.chance else np.minimum(3 * jump_size / np.sqrt(n * variance), 1)
            spread = {"se": np.sqrt(variance / n) / scale, "error": error / scale, "skew": skew}
            limits.append(ranges.cells(theory, tested, gap=(observed.mean - mean) / scale, **spread))
    none = "" if theory.system.histograms else "the scenario has no histograms"
    clustered = "fish come in broods or batches, or share random events, so a count has no exact law"
    first = Evidence(NAMES[0], EXACT, reason=none or theory.why_no_exact_law or clustered)
    few = "the test is exact" if exact else f"it needs {FEW} replicates"
    second = Evidence(NAMES[1], LIMIT, reason=none or few)
    if exact:
        first = Evidence(NAMES[0], EXACT, pd.concat(exact))
    if limits:
        cells = pd.concat(limits)
        gap, se, error, skew = (cells[x].to_numpy() for x in ("gap", "se", "error", "skew"))
        gaps = Gaps(gap, se, error, skew, np.full(len(cells), n - 1.0))
        second = Evidence(NAMES[1], LIMIT, cells.assign(p=gaps.p(tolerance)), interval=gaps.interval)
    return first, second
