"""Integrals and roots over a lifetime, for functions of age that the user supplies."""

import bisect
import math
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from scipy import integrate, optimize

from ibm.errors import InputError

from .domain import FloatArray

Curve = Callable[[float], float]

NEGLIGIBLE = 40.0  # a cumulative hazard that leaves fewer survivors than the rounding error of 1
UNDERFLOW = 745.0  # one that leaves none at all
FOREVER = 1e100


def checked(name: str, curve: Curve | float) -> Curve:
    """A number or a function of one age, as a function that refuses to return a negative value or NaN."""

    def value_at(age: float) -> float:
        value = float(curve(age) if callable(curve) else curve)
        if not value >= 0:
            raise InputError(f"{name} must be at least 0, but is {value:g} at age {age:g}")
        return value

    return value_at


def each(curve: Curve, values: FloatArray) -> FloatArray:
    """A function of one number, applied to an array of any shape."""
    return np.array([curve(value) for value in values.ravel().tolist()], dtype=float).reshape(values.shape)[()]


def integral(curve: Curve, low: float, high: float, *, negligible: float = 0) -> float:
    """The integral of a curve that is never negative, or an error if it cannot be trusted."""
    value, error, _, *trouble = integrate.quad(
        curve, low, high, epsabs=negligible + 1e-300, epsrel=1e-11, limit=400, full_output=True
    )
    if not value >= 0 or (trouble and error > 1e-7 * value + 100 * negligible):
        raise InputError(
            f"the integral from {low:g} to {high:g} does not converge: "
            "check that it is finite, and list the ages where a function jumps in `breaks`"
        )
    return float(value)


def antiderivative(curve: Curve, breaks: Sequence[float], start: float = 0) -> Curve:
    """The integral from `start`, summed over fixed knots so that no value depends on the order of the calls."""
    knots = sorted({start, *(age for age in breaks if age > start), *(start + 2 ** (k / 8) for k in range(-40, 2700))})
    totals = [0.0]

    @lru_cache(maxsize=50_000)
    def total_at(age: float) -> float:
        index = bisect.bisect_right(knots, age) - 1
        for done in range(len(totals) - 1, index):
            totals.append(totals[-1] + integral(curve, knots[done], knots[done + 1], negligible=1e-14))
        return totals[index] + integral(curve, knots[index], age, negligible=1e-14) if age > start else 0

    return total_at


def surviving_integral(curve: Curve, cumulative: Curve, low: float, high: float, breaks: Sequence[float] = ()) -> float:
    """The integral of curve x survival since `low`, where survival is exp(-cumulative). May be infinite.

    Panels double in width, but shrink wherever survival changes fast, so no time scale is assumed.
    """
    origin = cumulative(low)

    def integrand(age: float) -> float:
        survival = math.exp(min(origin - cumulative(age), 700))
        return curve(age) * survival if survival else 0

    stops = [*sorted(age for age in breaks if low < age < high), high]
    left, width, lost, total, piece = low, 1 / 16, 0.0, 0.0, 0.0
    while left < high:
        stop = stops[bisect.bisect_right(stops, left)]
        floor = max(1e-13 * abs(left), 1e-100)
        width = max(width, floor)
        while width > floor and abs(cumulative(min(left + width, stop)) - origin - lost) > 12:
            width /= 2
        right = min(left + width, stop)
        previous, piece = piece, integral(integrand, left, right, negligible=1e-13 * total)
        left, lost, total = right, cumulative(right) - origin, total + piece
        if right < stop:
            width *= 2
        if lost > UNDERFLOW or (lost > NEGLIGIBLE and right < stop and piece < 1e-15 * total):
            break
        if lost < -600:
            return math.inf if piece else total
        if left > FOREVER and piece:
            # What is left is a power law, whose doubling panels form a geometric series.
            return total + piece * (piece / (previous - piece)) if piece < (1 - 1e-9) * previous else math.inf
        if left > FOREVER:
            break
    return total


def root(curve: Curve, low: float, high: float) -> float:
    """The root within a bracket, to nearly full precision."""
    return float(optimize.brentq(curve, low, high, xtol=1e-300, rtol=1e-14, maxiter=2000))


def first_crossing(rising: Curve, level: float, *, low: float = 0, high: float = math.inf) -> float:
    """Where a rising function reaches a level above `low`; `high` if it never does."""
    if rising(low) >= level:
        return low
    left, width = low, 1.0
    while left < min(high, FOREVER):
        right = min(left + width, high)
        if rising(right) >= level:
            return root(lambda point: min(rising(point) - level, FOREVER), left, right)
        left, width = right, 2 * width
    return high
