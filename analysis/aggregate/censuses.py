"""Means, variances, quantiles and covariances of the census columns."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from ibm.errors import InputError
from ibm.spec.system import FloatArray
from ibm.store.moments import Moments, quotient

from .reading import Reader, RunLike

HELD = 20_000_000  # numbers that the search for quantiles keeps in memory


class Covariance(NamedTuple):
    """A covariance matrix, the standard error of each element, and the replicates behind each."""

    value: FloatArray
    se: FloatArray
    replicates: FloatArray


def summary(run: RunLike, columns: str | Iterable[str] | None = None, *, point: int | None = None) -> pd.DataFrame:
    """A row per ``column`` and ``time``: ``mean``, ``variance`` and ``sd``, each with ``_se``, ``min`` and ``max``.

    ``replicates`` counts those in which the value is defined; the others are left out.
    """
    reader = Reader(run, point)
    names = reader.columns(columns)
    moments = Moments(reader.census(names))
    sd = np.sqrt(moments.variance)
    values = {
        "replicates": moments.count.astype(np.int64),
        "mean": moments.mean,
        "mean_se": moments.mean_se,
        "variance": moments.variance,
        "variance_se": moments.variance_se,
        "sd": sd,
        "sd_se": np.where(sd == 0, 0.0, quotient(moments.variance_se, 2 * sd)),
        "min": moments.low,
        "max": moments.high,
    }
    head = {"column": np.repeat(names, len(reader.times)), "time": np.tile(reader.times, len(names))}
    return pd.DataFrame(head | {name: x.T.ravel() for name, x in values.items()})


def quantiles(
    run: RunLike,
    columns: str | Iterable[str] | None = None,
    *,
    probabilities: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95),
    point: int | None = None,
) -> pd.DataFrame:
    """A row per ``column``, ``time`` and ``probability``: the quantile's ``value`` and ``se``.

    ``low`` and ``high`` are order statistics that hold the true quantile with a chance of at least 95%, whatever the
    distribution; they are infinite where the replicates are too few. A large run is read several times over.
    """
    reader = Reader(run, point)
    names, chances = reader.columns(columns), np.atleast_1d(np.asarray(probabilities, dtype=float))
    if chances.ndim != 1 or not chances.size or not np.all((chances >= 0) & (chances <= 1)):
        raise InputError(f"probabilities must lie between 0 and 1, not {probabilities!r}")
    found = np.concatenate([_order_statistics(x, chances) for x in _sorted_cells(reader, names)], axis=1)
    head = {
        "column": np.repeat(names, len(reader.times) * len(chances)),
        "time": np.tile(np.repeat(reader.times, len(chances)), len(names)),
        "probability": np.tile(chances, len(names) * len(reader.times)),
    }
    return pd.DataFrame(head | dict(zip(("value", "se", "low", "high"), found.reshape(4, -1), strict=True)))


def _sorted_cells(reader: Reader, names: list[str]) -> Iterator[FloatArray]:
    """Arrays of (cell, replicate), for as many cells as fit at a time, by column and then by time."""
    censuses, replicates = len(reader.times), sum(len(x) for x in reader.census(names[:1]))
    total, room = censuses * len(names), max(HELD // replicates, 1)
    for start in range(0, total, room):
        column, time = np.divmod(np.arange(start, min(start + room, total)), censuses)
        held, done = np.empty((len(time), replicates)), 0
        for block in reader.census(names[column[0] : column[-1] + 1]):
            held[:, done : done + len(block)] = block[:, time, column - column[0]].T
            done += len(block)
        held.sort(axis=1)
        yield held


def _order_statistics(cells: FloatArray, chances: FloatArray) -> FloatArray:
    """The value, standard error and interval, each as (cell, probability)."""
    count = (~np.isnan(cells)).sum(axis=1, keepdims=True)
    last = np.maximum(count - 1, 0)

    def at(rank: FloatArray) -> FloatArray:
        rank = np.clip(rank, 0, last)
        below, above = (np.take_along_axis(cells, x.astype(int), 1) for x in (np.floor(rank), np.ceil(rank)))
        return below + (above - below) * (rank % 1)

    rank, spread = chances * last, 2 * np.sqrt(count * chances * (1 - chances))
    span = np.minimum(rank + spread, last) - np.maximum(rank - spread, 0)
    se = quotient(at(rank + spread) - at(rank - spread), span) * spread / 2
    sizes, which = np.unique(count, return_inverse=True)
    first, final = (stats.binom.ppf(x, sizes[:, None], chances)[which.ravel()] for x in (0.025, 0.975))
    low, high = np.where(first < 1, -np.inf, at(first - 1)), np.where(final >= count, np.inf, at(final))
    return np.where(count > 0, [at(rank), se, low, high], np.nan)


def covariance(run: RunLike, entries: Iterable[tuple[str, float]], *, point: int | None = None) -> Covariance:
    """The covariance of census values, each named by its column and time, as in ``Prediction.covariance``.

    Each element uses the replicates in which both values are defined.
    """
    reader, pairs = Reader(run, point), list(entries)
    names = reader.columns(dict.fromkeys(column for column, _ in pairs))
    places = reader.positions([time for _, time in pairs]), [names.index(column) for column, _ in pairs]
    centre = Moments(block[:, *places] for block in reader.census(names)).mean
    sums = np.zeros((4, len(pairs), len(pairs)))
    for block in reader.census(names):
        gaps = block[:, *places] - centre
        defined, gaps = 1.0 - np.isnan(gaps), np.nan_to_num(gaps)
        sums += [defined.T @ defined, gaps.T @ defined, gaps.T @ gaps, (gaps * gaps).T @ (gaps * gaps)]
    count, singles, products, squares = sums
    value = quotient(products - quotient(singles * singles.T, count), count - 1)
    spread = np.maximum(quotient(squares, count) - quotient(products, count) ** 2, 0)
    small_sample = quotient(np.outer(np.diag(value), np.diag(value)) + value**2, count * (count - 1))
    return Covariance(value, np.sqrt(quotient(spread, count) + small_sample), count)
