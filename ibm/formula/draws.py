"""The distributions that formulas can draw from, and the arguments that each accepts."""

from collections.abc import Callable
from typing import NamedTuple


class Range(NamedTuple):
    wording: str
    holds: Callable[[float], bool]


ANY = Range("a number", lambda x: True)
POSITIVE = Range("above 0", lambda x: x > 0)
NOT_NEGATIVE = Range("0 or more", lambda x: x >= 0)
PROBABILITY = Range("between 0 and 1", lambda x: 0 <= x <= 1)
WHOLE = Range("a whole number, 0 or more", lambda x: x >= 0 and x == int(x))

DRAWS: dict[str, dict[str, Range]] = {
    "normal": {"mean": ANY, "sd": NOT_NEGATIVE},
    "lognormal": {"median": NOT_NEGATIVE, "sigma": NOT_NEGATIVE},
    "gamma": {"shape": POSITIVE, "rate": POSITIVE},
    "exponential": {"rate": POSITIVE},
    "uniform": {"low": ANY, "high": ANY},
    "beta": {"a": POSITIVE, "b": POSITIVE},
    "bernoulli": {"p": PROBABILITY},
    "binomial": {"n": WHOLE, "p": PROBABILITY},
    "poisson": {"mean": NOT_NEGATIVE},
    "negative_binomial": {"mean": NOT_NEGATIVE, "size": POSITIVE},
}
