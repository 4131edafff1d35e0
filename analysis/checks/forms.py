"""Restate variances, covariances, Mahalanobis distances and the Markov property as claims of one kind.

A contrast is a linear combination of census values that has variance 1 if the theory holds. So the mean of some
squared contrasts, a form, cannot be negative and has expectation 1, whatever the shape of the distribution.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ibm.spec.system import FloatArray

from ..aggregate.reading import evenly
from ..continuum.prediction import joint_censuses
from .expectation import Expectation

TOPICS = VARIANCES, COVARIANCES, DISTANCES, MARKOV = (
    "variances",
    "covariances",
    "Mahalanobis distances",
    "Markov property",
)
MOST_SINGLE, MOST_JOINT = 100, 12  # censuses of a column that are tested one by one, and together
MOST_ENTRIES = 400  # of the covariance matrix's side, unless there are very many columns
MOST_SLACK = 0.25  # a contrast whose variance is less certain than this is not pooled with others
NO_MEMORY = 0.02  # a predicted partial correlation this small is a Markov property


class Form(NamedTuple):
    topic: str
    column: int
    time: float  # NaN if it spans several censuses
    quantity: str
    places: NDArray[np.intp]  # in the flattened (time, column) array
    contrasts: FloatArray  # (contrast, place)
    covariance: FloatArray  # of the places
    slack: FloatArray  # the numerical error in each contrast's variance
    unit: float = 1.0  # the expected value of the quantity as it is reported


class _Joint:
    """Some census values with their predicted correlations. Contrasts are written in standard deviations."""

    def __init__(self, column: int, places: NDArray[np.intp], covariance: FloatArray, error: FloatArray) -> None:
        self.column, self.places, self.covariance = column, places, covariance
        self.sd = np.sqrt(np.diag(covariance))
        self.correlation, self.error = (x / np.outer(self.sd, self.sd) for x in (covariance, error))
        self.error = self.error + 1e-7
        self.each = np.eye(len(places))

    def scaled(self, rows: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The rows with variance 1, and their slack; infinite for those that have no variance."""
        variance = ((rows @ self.correlation) * rows).sum(axis=1)
        rows = rows / np.sqrt(np.maximum(variance, 1e-30))[:, None]
        return rows, ((np.abs(rows) @ self.error) * np.abs(rows)).sum(axis=1)

    def form(
        self, topic: str, quantity: str, rows: Sequence[FloatArray] | FloatArray, time: float = np.nan
    ) -> Iterator[Form]:
        contrasts, slack = self.scaled(np.reshape(rows, (-1, len(self.places))))
        kept = slack <= (MOST_SLACK if len(slack) > 1 else 4 * MOST_SLACK)
        if kept.any():
            contrasts = contrasts[kept] / self.sd
            yield Form(topic, self.column, time, quantity, self.places, contrasts, self.covariance, slack[kept])

    def innovations(self) -> tuple[list[int], FloatArray]:
        """What each value adds to those before it: Cholesky's factors, leaving out what the errors would swamp."""
        kept, rows = [], np.empty((0, len(self.places)))
        for position, value in enumerate(self.each):
            row, slack = self.scaled((value - (rows @ self.correlation @ value) @ rows)[None])
            if slack[0] <= MOST_SLACK and row.any():
                kept.append(position)
                rows = np.vstack([rows, row])
        return kept, rows


def _across_times(joint: _Joint, times: FloatArray) -> Iterator[Form]:
    if len(times) < 2:
        return
    yield from joint.form(VARIANCES, "variance over the theory's, all censuses", joint.each)
    for sign, word in ((1, "sum"), (-1, "difference")):
        rows = joint.each[1:] + sign * joint.each[:-1]
        for row, before, time in zip(rows, times, times[1:], strict=False):
            yield from joint.form(COVARIANCES, f"variance ratio of the {word} with time {before:g}", row, time)
        if len(rows) > 1:
            yield from joint.form(COVARIANCES, f"variance ratio of the {word}s of successive censuses", rows)
    kept, innovations = joint.innovations()
    if len(kept) > 1:
        yield from joint.form(DISTANCES, "squared distance per census", innovations)
    if len(kept) > 2 and np.abs(np.tril(innovations[:, kept], -2)).max() <= NO_MEMORY:
        for sign, word in ((1, "sum"), (-1, "difference")):
            rows = innovations[2:] + sign * joint.each[kept[:-2]]
            yield from joint.form(MARKOV, f"variance ratio of the {word} of a surprise and an older census", rows)


def forms_of(theory: Expectation) -> list[Form]:
    width, variance = len(theory.columns), theory.sd**2
    slack = (theory.most_variance - variance) / np.where(variance > 0, variance, np.nan)
    usable = theory.limiting & (slack <= MOST_SLACK) & (theory.sd > 1e-7 * np.abs(theory.mean))
    forms = []
    for column in range(width):
        for time in evenly(np.flatnonzero(usable[:, column]), MOST_SINGLE):
            place, size = np.array([time * width + column]), variance[time, column].reshape(1, 1)
            parts = place, size**-0.5, size, slack[time, [column]]
            forms.append(Form(VARIANCES, column, theory.times[time], "variance", *parts, size.item()))

    usable &= theory.additive & (theory.sd >= 0.01 * np.nan_to_num(theory.sd).max(axis=0))
    usable &= np.isin(np.arange(len(theory.times)), joint_censuses(theory.prediction))[:, None]
    most = int(np.clip(MOST_ENTRIES // width, 3, MOST_JOINT))
    chosen = {column: evenly(np.flatnonzero(x), most) for column, x in enumerate(usable.T) if x.any()}
    if not chosen:
        return forms
    places = np.sort(np.concatenate([times * width + column for column, times in chosen.items()]))
    entries = [(theory.columns[x % width], theory.times[x // width]) for x in places]
    covariance, error = theory.prediction.covariance(entries), theory.prediction.covariance_error(entries)

    def joint(column: int, some: NDArray[np.intp]) -> _Joint:
        index = np.ix_(*[np.searchsorted(places, some)] * 2)
        return _Joint(column, some, covariance[index], error[index])

    first = theory.columns.index("abundance")
    for column, times in chosen.items():
        forms += _across_times(joint(column, times * width + column), theory.times[times])
        both = np.intersect1d(times, chosen.get(first, []))
        if column != first and len(both):
            pair = joint(column, np.r_[both * width + column, both * width + first])
            for sign, word in ((1, "sum"), (-1, "difference")):
                rows = pair.each[: len(both)] + sign * pair.each[len(both) :]
                forms += pair.form(COVARIANCES, f"variance ratio of the {word} with abundance", rows)
    return forms
