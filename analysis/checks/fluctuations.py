"""Test the forms that state the theory's variances and covariances."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import sparse, stats

from ibm.spec.system import FloatArray
from ibm.store.moments import Moments, quotient

from ..aggregate.reading import Reader
from .evidence import Evidence, comparisons
from .expectation import MANY_REPLICATES, Expectation
from .forms import MARKOV, TOPICS, VARIANCES, Form, forms_of
from .independence import JUMPS
from .result import EXACT, LIMIT
from .tails import Bets, shortfall_bound

FEWEST = 5  # replicates
KURTOSIS = 16  # excess kurtosis per squared jump size: that of a lognormal law, and more than a gamma or Poisson law's


class _Forms:
    """Evaluates many forms on many replicates."""

    def __init__(self, theory: Expectation, forms: Sequence[Form]) -> None:
        self.theory, self.forms = theory, forms
        self.topics = np.array([x.topic for x in forms], dtype=str)
        self.slack = np.array([x.slack.mean() for x in forms])
        if forms:
            places = np.concatenate([x.places for x in forms])
            picking = sparse.eye_array(theory.mean.size, format="csr")[places]
            self._contrasts = sparse.block_diag([sparse.coo_array(x.contrasts) for x in forms], format="csr") @ picking
            pools = [sparse.coo_array(np.full((1, len(x.slack)), 1 / len(x.slack))) for x in forms]
            self._pools = sparse.block_diag(pools, format="csr")

    def values(self, block: FloatArray, centre: FloatArray) -> FloatArray:
        """As (replicate, form)."""
        gaps = np.nan_to_num(block - centre).reshape(len(block), -1)
        return (self._pools @ (self._contrasts @ gaps.T) ** 2).T

    def cells(self, ratio: FloatArray, **more: FloatArray) -> pd.DataFrame:
        """The gap is that of the standard deviation."""
        unit = np.array([x.unit for x in self.forms])
        return comparisons(
            column=[self.theory.columns[x.column] for x in self.forms],
            time=[x.time for x in self.forms],
            quantity=[x.quantity for x in self.forms],
            observed=ratio * unit,
            expected=unit,
            gap=np.sqrt(ratio) - 1,
            **more,
        )


def _reason(theory: Expectation, topic: str, kind: str) -> str:
    """Why there is nothing to test."""
    if kind == EXACT and theory.why_no_exact_law:
        return theory.why_no_exact_law
    if theory.replicates < FEWEST:
        return f"it needs {FEWEST} replicates"
    if not np.any(theory.sd > 0):
        return "the theory gives no variance"
    if kind == LIMIT and theory.chance and (theory.chance[0] == JUMPS or theory.replicates < MANY_REPLICATES):
        return f"all fish share the chance in {theory.chance[1]}, so the census need not be normal"
    if topic != VARIANCES and (theory.sd > 0).sum(axis=0).max() < (3 if topic == MARKOV else 2):
        return "there are too few censuses"
    if topic == MARKOV:
        return "no column that can be tested is a Markov process by itself"
    return "the solver's error is too large" if kind == EXACT else "there are too few fish for a normal law"


def _exact(reader: Reader, theory: Expectation, forms: Sequence[Form]) -> Iterator[Evidence]:
    """Too much scatter is bounded for any law; too little only for sums of trials, whose kurtosis is bounded."""
    width, n = len(theory.columns), theory.replicates
    group = _Forms(theory, [x for x in forms if theory.exact[x.places % width].all()])
    cells = None
    if group.forms:
        offset = [np.mean((np.abs(x.contrasts) @ theory.error.ravel()[x.places]) ** 2) for x in group.forms]
        # A wrong mean is not evidence of a wrong variance, so the scatter about the sample's mean must be high too.
        centres, bets, sums = (theory.mean, theory.observed.mean), [Bets(n, len(offset)) for _ in range(2)], [0.0, 0.0]
        for block in reader.census(theory.columns):
            for i, centre in enumerate(centres):
                values = group.values(block, centre)
                bets[i].add(values / (1 + group.slack + offset))
                sums[i] += values.sum(axis=0)
        counted = [theory.counted[x.places % width].all() for x in group.forms]
        reach = [np.abs(x.contrasts).sum(axis=1) for x in group.forms]  # how far one fish can move a contrast
        least = np.maximum(1 - group.slack, 1e-9)
        fourth = np.array([np.mean(np.sqrt(3 + x**2 / y)) ** 2 for x, y in zip(reach, least, strict=True)])
        low = np.where(counted, shortfall_bound(sums[0] / n / least, fourth - 1, n), np.inf)
        p = np.minimum(np.maximum(bets[0].bound, bets[1].bound), low) * np.where(counted, 2, 1)
        cells = group.cells(np.asarray(sums[1]) / (n - 1), p=p)
    for topic in TOPICS:
        if cells is not None and topic in group.topics:
            yield Evidence(topic, EXACT, cells[group.topics == topic], has_power=False)
        else:
            yield Evidence(topic, EXACT, reason=_reason(theory, topic, EXACT))


class _Ratios:
    """Ratios of observed to predicted variance that follow a chi-squared law."""

    def __init__(self, ratio: FloatArray, freedom: FloatArray, slack: FloatArray) -> None:
        self.ratio, self.freedom, self.least, self.most = ratio, freedom, np.maximum(1 - slack, 1e-9), 1 + slack

    def p(self, tolerance: float) -> FloatArray:
        total = self.ratio * self.freedom
        high = stats.chi2.sf(total / self.most / (1 + tolerance) ** 2, self.freedom)
        low = stats.chi2.cdf(total / self.least / (1 - tolerance) ** 2, self.freedom) if tolerance < 1 else 1.0
        return 2 * np.minimum(high, low)

    def interval(self, level: float) -> tuple[FloatArray, FloatArray]:
        total = self.ratio * self.freedom
        low = total / self.most / stats.chi2.isf(level / 2, self.freedom)
        high = total / self.least / np.maximum(stats.chi2.ppf(level / 2, self.freedom), 1e-200)
        return np.sqrt(low) - 1, np.sqrt(high) - 1


def _limiting(reader: Reader, theory: Expectation, forms: Sequence[Form], tolerance: float) -> Iterator[Evidence]:
    n, normal, spreads = theory.replicates, [], []
    for form in forms:
        moved = np.where(form.contrasts != 0, np.abs(form.contrasts) * theory.jump_size.ravel()[form.places], 0)
        excess = KURTOSIS * moved.max(axis=1) ** 2
        kept = excess <= max(1.001, n / 50)
        if kept.any():
            rows = form.contrasts[kept]
            normal.append(form._replace(contrasts=rows, slack=form.slack[kept]))
            # The largest eigenvalue rules the far tail of a sum of squared normals.
            share = np.linalg.eigvalsh(rows @ form.covariance @ rows.T)[-1] / len(rows)
            spreads.append(2 * share + excess[kept].mean() * (1.0 if theory.chance else np.sqrt(share)))
    group = _Forms(theory, normal)
    if normal:
        found = Moments(group.values(block, theory.observed.mean) for block in reader.census(theory.columns))
        ratio = found.mean * n / (n - 1)
        freedom = 2 * (n - 1) / np.fmax(spreads, quotient(found.variance, found.mean**2))
        cells = group.cells(ratio)
    for topic in TOPICS:
        name, some = f"limiting {topic}", group.topics == topic
        if some.any():
            ratios = _Ratios(ratio[some], freedom[some], group.slack[some])
            yield Evidence(name, LIMIT, cells[some].assign(p=ratios.p(tolerance)), "", ratios.interval, has_power=False)
        else:
            yield Evidence(name, LIMIT, reason=_reason(theory, topic, LIMIT))


def fluctuations(reader: Reader, theory: Expectation, tolerance: float) -> list[Evidence]:
    forms = forms_of(theory) if theory.replicates >= FEWEST else []
    pairs = zip(_exact(reader, theory, forms), _limiting(reader, theory, forms, tolerance), strict=True)
    return [evidence for pair in pairs for evidence in pair]
