"""Find the hazards that are infinite at birth, and part them from any other terms in their rates.

Bounding such a hazard for one fish takes dozens of windows. On its own, it can be tabulated once for all fish.
"""

import math
from dataclasses import replace

import numpy as np

from ibm.formula.tree import AGE, ZERO, Expr, const, factors, product, substitute, trait, traits_read
from ibm.spec.system import Event

from .dependencies import Dependencies
from .effects import standard_newborn
from .layout import Layout


def is_singular(needs: Dependencies, layout: Layout, rate: Expr) -> bool:
    """Whether the factors that can be tabulated are infinite for the smallest of typical newborn."""
    born = standard_newborn(needs, layout).outputs
    known = {trait(name): const(low) for name, (low, _) in needs.typical.ranges.items()}
    known |= {trait(name): born[layout.columns[name]] for name in needs.standard} | {AGE: ZERO}
    return not np.isfinite(
        needs.system.evaluate(substitute(product(filter(needs.is_tabled, factors(rate))), known.get))
    )


def parted_rates(needs: Dependencies, layout: Layout) -> dict[str, list[Expr]]:
    """By the key of each event whose rate is the sum of such a hazard and others: those two parts."""
    found = {}
    for event in needs.timed:
        if event.rate and event.per_fish and not (event.pair or event.bag or needs.is_tabled(event.rate.tree)):
            terms = _terms(event.rate.tree)
            singular = [x for x in terms if is_singular(needs, layout, x)]
            parts = [sum(part, ZERO) for part in (singular, [x for x in terms if x not in singular])]
            sizes = {trait(name): (0.0, math.inf) for name in traits_read(singular).intersection(needs.drifting)}
            if ZERO not in parts and all(needs.extents.of(part, sizes)[0] >= 0 for part in parts):
                found[event.key] = parts
    return found


def in_parts(event: Event, rates: list[Expr] | None) -> list[Event]:
    """The parts share the event's name, and their counts are added up."""
    return [replace(event, rate=replace(event.rate, tree=x)) for x in rates] if event.rate and rates else [event]


def _terms(tree: Expr) -> list[Expr]:
    return [term for arg in tree.args for term in _terms(arg)] if tree.op == "add" else [tree]
