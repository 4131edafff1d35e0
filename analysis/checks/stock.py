"""The stock equation: in a cohort of independent lives, each census is a binomial draw from the one before."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special, stats

from ibm.spec.system import FloatArray
from ibm.store.moments import quotient

from ..aggregate.reading import Reader, evenly
from .evidence import Evidence, comparisons
from .expectation import Expectation
from .independence import is_one_cohort
from .result import EXACT
from .tails import count_bound

NAME = "stock equation"
MOST_CENSUSES = 41


def _normal_scores(after: FloatArray, before: FloatArray, survival: FloatArray, uniform: FloatArray) -> FloatArray:
    """Independent standard normals, if each step is binomial: a uniform number spreads each count over its chance."""
    below, upto = (stats.binom.cdf(x, before, survival) for x in (after - 1, after))
    return special.ndtri(np.clip(below + uniform * (upto - below), 1e-16, 1 - 1e-16))


def stock_equation(reader: Reader, theory: Expectation) -> Evidence:
    if theory.why_no_exact_law or not theory.prediction.independent or not is_one_cohort(theory.system):
        reason = theory.why_no_exact_law or "the fish are not one closed cohort of independent lives"
        return Evidence(NAME, EXACT, reason=reason)
    column = theory.columns.index("abundance")
    mean, error = theory.mean[:, column], theory.error[:, column]
    chosen = evenly(np.flatnonzero(theory.defined[:, column] & (mean > 10 * error)), MOST_CENSUSES)
    if len(chosen) < 2:
        return Evidence(NAME, EXACT, reason="too few fish live to a second census")
    mean, error, times = mean[chosen], error[chosen], theory.times[chosen][1:]
    least, survival, most = (np.minimum((mean + x * error)[1:] / (mean - x * error)[:-1], 1) for x in (-1, 0, 1))

    random = np.random.default_rng(0x5C0DE)  # fixed, so that a run always gets the same verdict
    alive, squares = np.zeros(len(chosen)), np.zeros((3, len(times)))
    for block in reader.census(["abundance"]):
        paths = np.maximum(np.round(block[:, chosen, 0]), 0)
        uniform = random.random((len(paths), len(times)))
        high, low = (_normal_scores(paths[:, 1:], paths[:, :-1], x, uniform) for x in (least, most))
        scores = np.clip(0, low, high), (low + high) / 2, np.maximum(-low, high)
        squares += np.square(scores).sum(axis=1)
        alive += paths.sum(axis=0)

    counts = zip(alive[1:], alive[:-1], least, most, strict=True)
    share = quotient(alive[1:], alive[:-1])
    steps = comparisons(
        column="abundance",
        time=times,
        quantity="survival since the census before",
        observed=share,
        expected=survival,
        gap=share / survival - 1,
        p=[float(count_bound(after, before * a, before * b, before)) for after, before, a, b in counts],
    )
    informative = (
        np.minimum(mean[1:], -np.diff(mean)) >= 0.3
    )  # the other steps would add little but the uniform numbers
    squares = np.column_stack([squares, squares[:, informative].sum(axis=1)])
    freedom = theory.replicates * np.r_[np.ones(len(times)), informative.sum()]
    scatter = comparisons(
        np.r_[informative, informative.sum() > 1],
        column="abundance",
        time=np.r_[times, np.nan],
        quantity="scatter of the survivors over the binomial law's",
        observed=quotient(squares[1], freedom),
        expected=1.0,
        gap=np.sqrt(quotient(squares[1], freedom)) - 1,
        p=2 * np.minimum(stats.chi2.sf(squares[0], freedom), stats.chi2.cdf(squares[2], freedom)),
    )
    return Evidence(NAME, EXACT, pd.concat([steps, scatter]))
