"""Sums that keep their rounding error, so that the order of the terms does not show in the result."""

from ibm.native.jit import inlined
from ibm.native.primitives import Floats


@inlined
def add_exactly(total: float, error: float, term: float) -> tuple[float, float]:
    new = total + term
    part = new - total
    return new, error + ((total - (new - part)) + (term - part))


@inlined
def accumulate(sums: Floats, index: int, term: float) -> None:
    sums[2 * index], sums[2 * index + 1] = add_exactly(sums[2 * index], sums[2 * index + 1], term)
