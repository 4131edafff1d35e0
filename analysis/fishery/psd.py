"""Proportional size distribution: of the fish of stock length or more, the percentage of quality length or more."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ibm.errors import InputError
from ibm.formula.tree import Expr, walk
from ibm.spec.system import FloatArray, System
from ibm.store.moments import quotient


class PsdLengths(NamedTuple):
    stock: float
    quality: float

    def counts(self, edges: FloatArray, bins: FloatArray) -> list[FloatArray]:
        """The fish of each length or more. The last axis holds the bins around ``edges``, with the two open ones."""
        return [bins[..., np.abs(edges - x).argmin() + 1 :].sum(axis=-1) for x in self]

    def of(self, edges: FloatArray, bins: FloatArray) -> FloatArray:
        stock, quality = self.counts(edges, bins)
        return 100 * quotient(quality, stock)


def psd_lengths(system: System, given: tuple[float, float] | None) -> PsdLengths | None:
    """The lengths given, or else those of a total named ``psd``, if the histogram of length has edges there."""
    histogram = system.histograms.get("length")
    if given is None:
        total = next((x for name, x in system.totals.items() if name.lower() == "psd"), None)
        found = _thresholds(total.tree, histogram.value) if total and histogram else []
        usable = histogram and len(found) == 2 and all(_is_edge(histogram.edges, x) for x in found)
        return PsdLengths(*found) if usable else None
    if len(given) != 2 or not given[0] < given[1]:
        raise InputError("PSD needs two lengths: the stock length, and then the greater quality length")
    if histogram is None:
        raise InputError(f"{system.name}: PSD is read from [histograms.length], which the scenario does not have")
    for length in given:
        if not _is_edge(histogram.edges, length):
            near = " and ".join(f"{x:g}" for x in sorted(sorted(histogram.edges, key=lambda x: abs(x - length))[:2]))
            raise InputError(
                f"{system.name}, histograms.length: PSD needs a bin edge at {length:g}; the nearest are {near}. "
                "Run again with that edge"
            )
    return PsdLengths(*given)


def _thresholds(tree: Expr, length: Expr) -> list[float]:
    tests = [node for node in walk(tree) if node.op in ("le", "lt", "eq", "ne")]
    plain = all(x.op == "le" and x.args[0].op == "const" and x.args[1] is length for x in tests)
    return sorted(x.args[0].value for x in tests) if plain else []


def _is_edge(edges: FloatArray, length: float) -> bool:
    return bool(np.isclose(edges, length, rtol=1e-9, atol=0).any())
