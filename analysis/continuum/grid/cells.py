"""Cut cells where a threshold divides them, when the two sides will go separate ways."""

from collections.abc import Callable, Collection, Iterable

import numpy as np

from ibm.formula.tree import Expr

from ..model.adjoint import Array, expanded, primal, where
from ..model.demographic_noise import DemographicNoise
from ..model.frames import Values
from .cohorts import Cohorts, pooled


def widest(values: Array) -> tuple[Array, Array, Array]:
    """For each cell, the first of the two rows between which the values differ most, and the values there."""
    rows = 1 + 2 * np.argmax(np.abs(values[2::2] - values[1::2]), axis=0)
    return rows, np.take_along_axis(values, rows[None], 0)[0], np.take_along_axis(values, rows[None] + 1, 0)[0]


def narrowed(cohorts: Cohorts, rows: Array, first: Array, last: Array, discrete: Collection[Expr]) -> Cohorts:
    """The part of each cell from ``first`` to ``last``, which run from -1/2 to 1/2 between two opposite faces."""
    points, each = dict(cohorts.points), np.arange(cohorts.size)
    for x in points.keys() - discrete:
        value = points[x]
        low, centre, high = value[rows[:, 0], each], value[0], value[rows[:, 0] + 1, each]
        at = [s * (high - low) + 2 * s * s * (high + low - 2 * centre) for s in (first, (first + last) / 2, last)]
        row = np.arange(value.shape[0])[:, None, None]
        points[x] = where(row == rows, centre + at[0], where(row == rows + 1, centre + at[2], value + at[1]))
    ends = np.concatenate([expanded(primal(x), rows.shape) for x in (first, last)], axis=1)
    born = cohorts.born.mean(axis=1, keepdims=True) + ends * np.diff(cohorts.born)
    return cohorts._replace(points=points, born=np.where(rows == 1, born, cohorts.born))


def cut(
    cohorts: Cohorts,
    thresholds: Iterable[tuple[Expr, float]],
    evaluate: Callable[[Cohorts, Values, Expr], Array],
    discrete: Collection[Expr],
    noise: Callable[[Cohorts], DemographicNoise],
) -> Cohorts:
    """Cohorts of which none straddles a threshold, at least in the direction in which it is widest."""
    for switch, threshold in thresholds:
        values = evaluate(cohorts, {x: primal(value) for x, value in cohorts.points.items()}, switch) - threshold
        rows, low, high = widest(values)
        margin = 1e-6 * np.abs(high - low)
        index = np.flatnonzero((np.minimum(low, high) < -margin) & (np.maximum(low, high) > margin))
        if not len(index):
            continue
        rows, low, centre, high = (x[index] for x in (rows, low, values[0], high))
        slope, bend = high - low, 2 * (high + low - 2 * centre)
        place = -2 * centre / (slope + np.sign(slope) * np.sqrt(np.maximum(slope * slope - 4 * bend * centre, 0)))
        place, parts = np.clip(place, -0.5, 0.5), cohorts.take(index)
        before = noise(parts).child((switch, threshold)).binomial(parts.weights, place + 0.5)
        cohorts = pooled(
            [
                cohorts.take(np.setdiff1d(np.arange(cohorts.size), index)),
                narrowed(parts, rows, -0.5, place, discrete)._replace(weights=before),
                narrowed(parts, rows, place, 0.5, discrete)._replace(weights=parts.weights - before),
            ]
        )
    return cohorts
