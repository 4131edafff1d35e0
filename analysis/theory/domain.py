"""Checks that an argument lies where a formula holds. Each returns the argument as floats."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ibm.errors import InputError

FloatArray = NDArray[np.float64]


def require(holds: bool | np.bool_, rule: str) -> None:
    if not holds:
        raise InputError(rule)


def numbers(name: str, value: ArrayLike) -> FloatArray:
    try:
        return np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numeric, not {value!r:.60}") from None


def within(name: str, value: ArrayLike, low: float = -math.inf, high: float = math.inf, ends: str = "[]") -> FloatArray:
    """Finite numbers between two ends, each closed ("[", "]") or open ("(", ")")."""
    array = numbers(name, value)
    good = np.isfinite(array)
    good &= array >= low if ends[0] == "[" else array > low
    good &= array <= high if ends[1] == "]" else array < high
    if not good.all():
        rules = ["finite"]
        if low > -math.inf:
            rules.append(f"{'at least' if ends[0] == '[' else 'above'} {low:g}")
        if high < math.inf:
            rules.append(f"{'at most' if ends[1] == ']' else 'below'} {high:g}")
        raise InputError(f"{name} must be {' and '.join(rules)}, not {array[~good].flat[0]:g}")
    return array


def finite(**values: ArrayLike) -> None:
    for name, value in values.items():
        within(name, value)


def positive(**values: ArrayLike) -> None:
    for name, value in values.items():
        within(name, value, 0, ends="()")


def non_negative(**values: ArrayLike) -> None:
    for name, value in values.items():
        within(name, value, 0)


def whole(name: str, value: ArrayLike) -> FloatArray:
    array = within(name, value, 0)
    require(np.all(array == np.round(array)), f"{name} must hold whole numbers")
    return array


def series(name: str, value: ArrayLike, low: float = -math.inf, high: float = math.inf, ends: str = "[]") -> FloatArray:
    """A read-only list of at least one number."""
    array = within(name, value, low, high, ends)
    require(array.ndim == 1 and array.size > 0, f"{name} must be a list of at least one number")
    array.flags.writeable = False
    return array


def census_paths(paths: ArrayLike, censuses: int) -> FloatArray:
    """A matrix with a row per replicate and a column per census; one path alone becomes one row."""
    matrix = np.atleast_2d(within("paths", paths))
    require(
        matrix.ndim == 2 and matrix.shape[1] == censuses and matrix.size > 0,
        f"paths needs a row per replicate and {censuses} columns, one per census, but its shape is {matrix.shape}",
    )
    return matrix
