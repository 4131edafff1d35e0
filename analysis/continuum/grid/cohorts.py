"""Cohorts: cells of fish that follow one path, and how their number is kept down."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ibm.formula.tree import Expr

from ..model import kernels
from ..model.adjoint import Array, joined, primal, scatter, where
from ..model.frames import FacePair, Values

MAX_PER_STEP = 6  # more cohorts than this that were born in one step are joined, however uneven


class Cohorts(NamedTuple):
    """A table of cells of fish, each of which follows one path.

    ``points[trait][0]`` is at the centre of each cell; rows 1 and 2, 3 and 4... are on opposite faces. Where fish are
    born over an interval, rows 1 and 2 are the oldest and the youngest of them.
    """

    points: Values  # (row, cohort, 1)
    weights: Array  # (cohort, mesh node): the expected number of fish
    realisation: Array  # (cohort,)
    born: Array  # (cohort, 2): the interval
    history: Array  # (cohort,): equal for cohorts that differ only in when they were born

    @property
    def size(self) -> int:
        return len(self.realisation)

    def take(self, index: Array) -> Cohorts:
        points = {x: value[:, index] for x, value in self.points.items()}
        return Cohorts(points, self.weights[index], self.realisation[index], self.born[index], self.history[index])


def centres(points: Values) -> Values:
    return {x: value[0] for x, value in points.items()}


def faces(points: Values, discrete: Collection[Expr]) -> list[FacePair]:
    smooth = {x: primal(value) for x, value in points.items() if x not in discrete}
    rows = max((len(value) for value in smooth.values()), default=0)
    return [
        FacePair(*({x: value[row + i] for x, value in smooth.items()} for i in (0, 1))) for row in range(1, rows, 2)
    ]


def _hashes(columns: Sequence[Array]) -> Array:
    table = np.array(columns, dtype=float)
    kernels.row_hashes(table.view(np.uint64), hashes := np.empty(table.shape[1], np.uint64))
    return hashes


def row_hash(columns: Sequence[Array]) -> Array:
    """One number for each row of a table, equal where the rows are equal but for rounding."""
    return (_hashes(columns) >> np.uint64(30)) * 2.0**-34


def unique_rows(columns: Sequence[Array]) -> tuple[Array, Array]:
    """The index of each distinct row's first occurrence, and for each row the number of its group."""
    size = len(columns[0])
    first, label = np.empty((2, size), np.int64)
    count = kernels.group(_hashes(columns), np.full(2 << size.bit_length(), -1, np.int64), first, label)
    return first[:count], label


def summed_by(weights: Array, label: Array, count: int) -> Array:
    """Add up the rows of a (row, mesh node) array by label."""
    nodes = weights.shape[-1]
    return scatter(weights, label[:, None] * nodes + np.arange(nodes), (count, nodes))


def pooled(parts: Sequence[Cohorts]) -> Cohorts:
    if len(parts) == 1:
        return parts[0]
    points = {x: joined([part.points[x] for part in parts], 1) for x in parts[0].points}
    return Cohorts(points, *(joined([part[i] for part in parts]) for i in range(1, 5)))


def without_duplicates(cohorts: Cohorts) -> Cohorts:
    """Join cohorts that are in the same state."""
    if cohorts.size < 2:
        return cohorts
    first, label = unique_rows(
        [cohorts.realisation, *(row for x in cohorts.points.values() for row in primal(x)[..., 0])]
    )
    if len(first) == cohorts.size:
        return cohorts
    return cohorts.take(first)._replace(weights=summed_by(cohorts.weights, label, len(first)))


def coarsened(cohorts: Cohorts, time: float, step: float, fineness: float, discrete: Collection[Expr]) -> Cohorts:
    """Join neighbours in time of birth, while they span a small part of their age and are about equally dense."""
    width = cohorts.born[:, 1] - cohorts.born[:, 0]
    if np.count_nonzero(width) < 2:
        return cohorts
    middle = cohorts.born.mean(axis=1)
    span = 2.0 ** np.floor(np.log2(np.maximum(fineness * (time - middle), step)))
    alone = np.where(width > 0, 0, 1 + np.arange(cohorts.size))
    first, label = unique_rows([cohorts.realisation, cohorts.history, span, np.floor(middle / span), alone])
    if len(first) == cohorts.size:
        return cohorts
    mass = np.abs(primal(cohorts.weights)).sum(axis=1) + 1e-300
    density = mass / np.maximum(width, 1e-300)
    start, end = _least(cohorts.born[:, 0], label), -_least(-cohorts.born[:, 1], label)
    even = -_least(-density, label) < 1.6 * _least(density, label)
    even &= np.abs(np.bincount(label, width) - (end - start)) < 0.01 * (end - start)
    joins = (even | ((end - start <= 1.01 * step) & (np.bincount(label) > MAX_PER_STEP)))[label]
    first, label = unique_rows([np.where(joins, label, -1 - np.arange(cohorts.size))])
    if len(first) == cohorts.size:
        return cohorts
    count = len(first)
    by_start, by_end = np.lexsort((cohorts.born[:, 0], label)), np.lexsort((-cohorts.born[:, 1], label))
    heads = np.searchsorted(label[by_start], np.arange(count))
    oldest, youngest = by_start[heads], by_end[heads]
    share = (mass / np.bincount(label, mass)[label])[:, None]
    points = {}
    for x, value in cohorts.points.items():
        row = np.arange(value.shape[0])[:, None, None]
        head = value[:, first]  # as an offset from one of them, the mean of equal values is exact
        mean = head + scatter((value - head[:, label]) * share, row * count + label[:, None], (len(row), count, 1))
        ends = where(row == 1, value[:, oldest], where(row == 2, value[:, youngest], mean))
        points[x] = head if x in discrete else ends
    born = np.stack([cohorts.born[oldest, 0], cohorts.born[youngest, 1]], axis=1)
    return Cohorts(
        points, summed_by(cohorts.weights, label, count), cohorts.realisation[first], born, cohorts.history[first]
    )


def _least(values: Array, label: Array) -> Array:
    least = np.full(label.max() + 1, np.inf)
    np.minimum.at(least, label, values)
    return least
