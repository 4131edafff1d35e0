"""How large a gap in the means a validation could have found."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ibm.spec.system import FloatArray

from ..wording import percent
from .evidence import LEVEL, Evidence, Power, comparisons_sharing
from .expectation import MANY_REPLICATES, Expectation
from .independence import is_additive
from .result import WEAK, Sensitivity

SURE = 1.28  # standard errors beyond the critical gap, at which a gap is found nine times in ten


def sensitivity(theory: Expectation, found: Sequence[Evidence]) -> Sensitivity:
    """For each column, the relative gap that would be found at half of the censuses at which it is not small."""
    size = np.abs(theory.mean)
    gaps, floors = np.full(size.shape, np.inf), np.full(size.shape, np.inf)
    for evidence in found:
        if evidence.power and evidence.applies:
            power, level = evidence.power, LEVEL / comparisons_sharing(evidence, found)
            gap = np.where(power.tested, _critical(power, level, size) + SURE * power.standard_error, np.inf)
            gaps, floors = np.fmin(gaps, gap / size), np.where(gap / size < gaps, power.allowance / size, floors)
    counted = (size > 0) & (size >= theory.peak / 10) & (theory.times > 0)[:, None]
    counted[-1] |= ~counted.any(axis=0) & (size[-1] > 0)
    places = {}
    for column, name in enumerate(theory.columns):
        if len(rows := np.flatnonzero(counted[:, column])):
            places[name] = rows[np.argsort(gaps[rows, column])[len(rows) // 2]], column
    by_column = {name: float(gaps[place]) for name, place in places.items()}
    main = tuple(x for x in _main_columns(theory) if x in places) or tuple(places)
    if not main:
        return Sensitivity({}, (), "")
    worst = places[max(main, key=by_column.__getitem__)]
    return Sensitivity(by_column, main, _advice(theory, worst, gaps[worst], floors[worst]) * bool(gaps[worst] > WEAK))


def _main_columns(theory: Expectation) -> list[str]:
    """Abundance, the totals that add up over the fish, and what each gear lands."""
    system = theory.system
    landed = [f"{x.name}_{'kept' if system.weight is None else 'yield'}" for x in system.events if x.kind == "gear"]
    return ["abundance", *(x for x in system.totals if is_additive(system, x)), *landed]


def _critical(power: Power, level: float, size: FloatArray) -> FloatArray:
    """The smallest gap that rejects, by bisection in its logarithm."""
    low, high = np.log(1e-7 * size + 1e-300), np.log(1e4 * size + 1e-300)
    for _ in range(13):
        middle = np.exp((low + high) / 2)
        rejects = power.p(middle) <= level
        low, high = np.where(rejects, low, np.log(middle)), np.where(rejects, np.log(middle), high)
    return np.where(np.exp(high) < 9e3 * size, np.exp(high), np.inf)


def _advice(theory: Expectation, place: tuple[int, int], gap: float, floor: float) -> str:
    """What would bring the gap down to the size that a test should find."""
    n, error = theory.replicates, theory.error[place] / abs(theory.mean[place])
    if theory.undecided[place]:
        return "Only a population that stays far from the threshold of its rule can be tested there."
    if math.isinf(gap):
        more = "More fish or more" if n >= MANY_REPLICATES else f"At least {MANY_REPLICATES}"
        return f"{more} replicates would sharpen it."
    if floor > 0.8 * WEAK:
        finer = f"A prediction with a smaller error than {percent(error, '.2g')}"
        return f"{finer if error > floor / 2 else 'A smaller tolerance'} would sharpen it, and then more replicates."
    needed = max(n * ((gap - floor) / (WEAK - floor)) ** 2, n + 1)
    step = 10 ** max(int(math.log10(needed)) - 1, 0)
    return f"About {math.ceil(needed / step) * step:,} replicates would find a gap of {percent(WEAK, 'g')}."
