"""Combine solutions at successive resolutions, and over realisations, into a value and its error."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .model.adjoint import Array
from .model.realisations import GROUPS, Realisations

STANDARD_ERRORS = 3.5


class Estimate(NamedTuple):
    value: Array
    error: Array


def extrapolated(levels: Sequence[Array]) -> Estimate:
    """Richardson's extrapolation for order two. Arrays have time along the first axis.

    The error is the change in the extrapolated value, which also covers order one, and at least a quarter of the
    last change. It is enlarged where a column converges more slowly, and is no less than half that of the
    neighbouring times, since two resolutions may agree at one time by accident.
    """
    change = levels[-1] - levels[-2]
    value = levels[-1] + change / 3
    if len(levels) == 2:
        error = np.abs(change)
    else:
        before = levels[-2] - levels[-3]
        error = np.maximum(np.abs(4 * change - before) / 3, np.abs(change) / 4)
        gain = np.sqrt(np.nansum(before**2, axis=0) / np.nansum(change**2, axis=0))
        error = np.maximum(error, np.abs(change) * np.nan_to_num(1.2 / (np.maximum(gain, 1.25) - 1) - 1 / 3))
    lost = np.isfinite(levels[-1]) & ~np.isfinite(error)  # undefined at a coarser resolution only
    value, error = np.where(lost, levels[-1], value), np.where(lost, np.abs(levels[-1]), error)
    known = np.nan_to_num(error)
    relative = np.nan_to_num(known / np.abs(value), posinf=0.0)
    near = np.zeros(value.shape)
    near[1:] = np.minimum(known[:-1], relative[:-1] * np.abs(value[1:]))
    near[:-1] = np.maximum(near[:-1], np.minimum(known[1:], relative[1:] * np.abs(value[:-1])))
    near[0] = 0
    return Estimate(value, np.maximum(error, np.nan_to_num(near) / 2) + 1e-12 * np.abs(value))


def mean_over(realisations: Realisations, values: Array) -> Array:
    """The mean over realisations, which are the last axis. As in a run, undefined values do not count."""
    defined, chances = np.isfinite(values), realisations.chances[: values.shape[-1], 0]
    return np.where(defined, values, 0.0) @ chances / (defined @ chances)


def between_realisations(realisations: Realisations, values: Array, full: bool) -> Estimate:
    """The covariance of the rows of (entry, realisation), or only their variances, and its sampling error."""
    deviations = np.nan_to_num(values - mean_over(realisations, values)[:, None], posinf=0.0, neginf=0.0)
    deviations = deviations * np.sqrt(realisations.chances[:, 0])
    groups = np.split(deviations, GROUPS if realisations.sampled else 1, axis=1)
    first = second = 0.0
    for group in groups:
        part = group @ group.T if full else (group * group).sum(axis=1)
        first, second = first + part, second + part * part
    spread = (
        np.sqrt(np.maximum(second - first * first / GROUPS, 0) * GROUPS / (GROUPS - 1)) if realisations.sampled else 0.0
    )
    return Estimate(first, STANDARD_ERRORS * spread)


def sampling_error(realisations: Realisations, values: Array) -> Array:
    """The error of ``mean_over`` where the realisations are a sample, from the spread between its groups."""
    if not realisations.sampled:
        return 0.0
    means = np.array([mean_over(realisations, group) for group in np.split(values, GROUPS, axis=-1)])
    return np.nan_to_num(STANDARD_ERRORS * means.std(axis=0, ddof=1) / np.sqrt(GROUPS))


def relative_error(estimate: Estimate, least: Array = 0.0) -> Array:
    """Each column's worst error, relative to the value or, where that is small, to a tenth of the column's peak."""
    size = np.nan_to_num(np.abs(estimate.value))
    scale = np.maximum(np.maximum(size, least), 0.1 * size.max(axis=0))
    return (np.nan_to_num(estimate.error) / (scale + 1e-9)).max(axis=0, initial=0.0)
