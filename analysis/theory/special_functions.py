"""Elementary and gamma functions in forms that stay accurate at their removable singularities."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .domain import FloatArray
from .quadrature import integral


def exponential_integral(rate: float, span: ArrayLike) -> FloatArray:
    """(exp(rate span) - 1) / rate, which is `span` at rate 0."""
    return np.multiply(span, special.exprel(np.multiply(rate, span)))


def logarithmic_integral(rate: float, span: float) -> float:
    """ln(1 + rate span) / rate, which is `span` at rate 0."""
    return math.log1p(rate * span) / rate if rate else span


def power(base: float, exponent: float) -> float:
    """A power of a non-negative number that is infinite where Python's would raise."""
    try:
        return math.pow(base, exponent)
    except (OverflowError, ValueError):
        return math.inf


def scaled_upper_gamma(shape: float, low: float) -> float:
    """exp(low) times the upper incomplete gamma function, which itself underflows."""
    if low < 500:
        return float(math.exp(low) * special.gamma(shape) * special.gammaincc(shape, low))
    return integral(lambda excess: (low + excess) ** (shape - 1) * math.exp(-excess), 0, math.inf)
