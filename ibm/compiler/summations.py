"""The routines that add totals up over the fish."""

from collections.abc import Iterable
from dataclasses import dataclass

from ibm.formula.tree import Expr, substitute, walk

from .layout import given
from .routines import Routines


@dataclass(frozen=True)
class SummationCode:
    """Passes over the fish, each a routine and the sums that its outputs go to; then the routine for the totals."""

    passes: list[tuple[int, list[int]]]
    totals: int


def summation(
    routines: Routines, totals: dict[str, Expr], also: Iterable[Expr] = (), thresholds: Iterable[Expr] = ()
) -> SummationCode:
    """A sum that reads another, such as a variance about the mean, waits for a later pass.

    The first pass is told on which side of the ``thresholds`` each fish is, and does not work that out.
    """
    layout, depth = routines.layout, dict[Expr, int]()
    for node in walk(*totals.values(), *also):
        depth[node] = max((depth[arg] for arg in node.args), default=0) + (node.op == "sum")
    passes, told = [], {threshold: given(i) for i, threshold in enumerate(thresholds)}
    for level in range(1, max(depth.values(), default=0) + 1):
        sums = [node for node in layout.sums if depth.get(node) == level]
        terms = [substitute(x.args[0], told.get) if level == 1 else x.args[0] for x in sums]
        passes.append((routines.fill(dict(enumerate(terms))), [layout.sums[x] for x in sums]))
    return SummationCode(passes, routines.fill({layout.now + layout.shared[name]: x for name, x in totals.items()}))
