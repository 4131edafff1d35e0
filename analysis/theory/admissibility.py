"""Whether a function of age can be the hazard of a lifetime (Ferrandis 2007)."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from scipy import integrate

from .domain import require, within
from .quadrature import UNDERFLOW, Curve


@dataclass(frozen=True)
class Admissibility:
    """The verdict, true if admissible. `immortal_fraction` is the share that never dies, or NaN if undefined."""

    admissible: bool
    reason: str
    immortal_fraction: float

    def __bool__(self) -> bool:
        return self.admissible


def hazard_admissibility(hazard: Curve, *, max_age: float = math.inf, breaks: Sequence[float] = ()) -> Admissibility:
    """Test that a hazard is not negative, and that its integral is finite before `max_age` and unbounded there (F1).

    The test is numerical. It integrates over panels that halve towards 0 and towards the maximum age, so it can miss
    a narrow feature that `breaks` does not bracket.
    """
    require(max_age > 0, f"max_age must be above 0, not {max_age:g}")
    jumps = within("breaks", breaks, 0)
    faults: list[str] = []

    def watched(age: float) -> float:
        try:
            value = float(hazard(age))
        except (ZeroDivisionError, OverflowError):
            value = math.nan
        if 0 <= value < math.inf:
            return value
        faults.append(f"the hazard is {value:g} at age {age:g}")
        return 0

    def total(edges: Iterable[float]) -> float:
        """The integral over the panels and beyond; infinite as soon as rising ages leave no survivors."""
        pieces: list[float] = []
        for edge_pair in itertools.pairwise(edges):
            low, high = sorted(edge_pair)
            cuts = itertools.pairwise([low, *sorted(jumps[(low < jumps) & (jumps < high)]), high])
            pieces.append(sum(integrate.quad(watched, *cut, epsabs=0, epsrel=1e-11, full_output=1)[0] for cut in cuts))
            if sum(pieces) > UNDERFLOW and edge_pair[0] < edge_pair[1]:
                return math.inf
        return sum(pieces) + _remainder(*pieces[-3:])

    middle = 1 if math.isinf(max_age) else max_age / 2
    young = total(middle * 2.0**-k for k in range(61))
    if math.isinf(young) and not faults:
        return Admissibility(False, "the cumulative hazard is infinite from birth, so nobody lives", math.nan)
    if math.isinf(max_age):
        old = total(2.0**k for k in range(61))
    else:
        old = total(max_age - middle * 2.0**-k for k in range(23))
    if faults:
        return Admissibility(False, faults[0], math.nan)
    immortal = math.exp(-young - old)
    if old < math.inf:
        reason = f"the cumulative hazard is bounded, so a fraction {immortal:.3g} never dies"
        return Admissibility(False, reason, immortal)
    return Admissibility(True, "every life has a positive, finite length", 0.0)


def _remainder(first: float, second: float, third: float) -> float:
    """The rest of a series from its last three terms: infinite, or summed as a geometric one."""
    if third == 0:
        return 0
    if third > (1 - 1e-6) * second or second > (1 - 1e-6) * first:
        return math.inf
    # Raabe's test: terms like 1/k shrink, but their reciprocal rate of decay grows by 1 with each.
    if second / (second - third) - first / (first - second) > 0.99:
        return math.inf
    return third * third / (second - third)
