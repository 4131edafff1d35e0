"""Values with their errors, and how solutions at successive resolutions give both."""

from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from .model.adjoint import Array


class Estimate(NamedTuple):
    value: Array
    error: Array


class Scatter(Enum):
    """How closely the results of successive levels follow an error of order two."""

    LEAST = 0  # cells extend in several directions, so the accidents of where a threshold cuts them average out
    LITTLE = 1
    MUCH = 2  # a mesh has errors of several orders, and the rule for a smooth draw has none


def extrapolated(levels: Sequence[Array], scatter: Scatter) -> Estimate:
    """Richardson's extrapolation for order two. Arrays have time along the first axis.

    The error is the change in the extrapolated value, which also covers order one, and at least a part of the last
    change. Both are less where a column is plainly of order two and that is no accident. The error is enlarged where
    a column converges more slowly, and is no less than half that of the neighbouring times.
    """
    change = levels[-1] - levels[-2]
    value = levels[-1] + change / 3
    if len(levels) == 2:
        error = np.abs(change)
    else:
        before = levels[-2] - levels[-3]
        error = np.abs(4 * change - before) / 3
        irregularity = np.sqrt(np.nansum(error**2, axis=0) / np.nansum(change**2, axis=0))
        margin = 1 / 3 if scatter is Scatter.MUCH else np.clip(np.nan_to_num(irregularity), 0.04, 0.25)
        if scatter is Scatter.LEAST:
            error, margin = np.where(irregularity < 0.3, error / 2, error), np.maximum(margin / 2, 0.04)
        error = np.maximum(error, np.abs(change) * margin)
        gain = np.sqrt(np.nansum(before**2, axis=0) / np.nansum(change**2, axis=0))
        error = np.maximum(error, np.abs(change) * np.nan_to_num(1.2 / (np.maximum(gain, 1.25) - 1) - 0.4))
    lost = np.isfinite(levels[-1]) & ~np.isfinite(error)  # undefined at a coarser resolution only
    value, error = np.where(lost, levels[-1], value), np.where(lost, np.abs(levels[-1]), error)
    known = np.nan_to_num(error)
    relative = np.nan_to_num(known / np.abs(value), posinf=0.0)
    near = np.zeros(value.shape)
    near[1:] = np.minimum(known[:-1], relative[:-1] * np.abs(value[1:]))
    near[:-1] = np.maximum(near[:-1], np.minimum(known[1:], relative[1:] * np.abs(value[:-1])))
    near[0] = 0
    return Estimate(value, np.maximum(error, np.nan_to_num(near) / 2) + 1e-12 * np.abs(value))


def scale_of(value: Array, least: Array = 0.0) -> Array:
    """What an error is relative to: the value or, where that is small, a tenth of the column's peak."""
    size = np.nan_to_num(np.abs(value))
    return np.maximum(np.maximum(size, least), 0.1 * size.max(axis=0, initial=0.0)) + 1e-9


def root(variance: Estimate) -> Estimate:
    """The standard deviation. What is left of a variance that cancels is rounding, and counts as error."""
    value: Array = np.maximum(variance.value, 0.0)
    floor = 1e-9 * np.nan_to_num(value).max(axis=0)
    error = variance.error + np.abs(variance.value - value)
    value, error = np.where(value > floor, value, 0.0), error + np.where(value > floor, 0.0, value)
    sd = np.sqrt(value)
    return Estimate(sd, np.maximum(np.sqrt(value + error) - sd, sd - np.sqrt(np.maximum(value - error, 0.0))))
