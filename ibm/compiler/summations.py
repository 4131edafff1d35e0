"""The routines that add totals up over the fish."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product

from ibm.formula.tree import ZERO, Expr, const, substitute, walk

from .layout import given
from .routines import NONE, Routines
from .switches import may_peak


@dataclass(frozen=True)
class SummationCode:
    """Passes over the fish, each a routine and the sums that its outputs go to; then the routine for the totals."""

    passes: list[tuple[int, list[int]]]
    totals: int
    peaks: int
    void_if_false: int  # bits of the thresholds that alone make all terms of the first pass 0
    void_if_true: int


def summation(
    routines: Routines,
    totals: dict[str, Expr],
    also: Iterable[Expr] = (),
    thresholds: Iterable[Expr] = (),
    *,
    fitted: bool = False,
) -> SummationCode:
    """A sum that reads another, such as a variance about the mean, waits for a later pass.

    The first pass is told on which side of the ``thresholds`` each fish is, and does not work that out.
    """
    layout, depth = routines.layout, dict[Expr, int]()
    for node in walk(*totals.values(), *also):
        depth[node] = max((depth[arg] for arg in node.args), default=0) + (node.op == "sum")
    passes, told = [], {threshold: given(i) for i, threshold in enumerate(thresholds)}
    void = [0, 0]
    for level in range(1, max(depth.values(), default=0) + 1):
        sums = [node for node in layout.sums if depth.get(node) == level]
        terms = [substitute(x.args[0], told.get) if level == 1 else x.args[0] for x in sums]
        for i, side in product(range(len(told) if level == 1 else 0), (0, 1)):
            void[side] |= all(substitute(x, {given(i): const(side)}.get) is ZERO for x in terms) << i
        passes.append((routines.fill(dict(enumerate(terms))), [layout.sums[x] for x in sums]))
    results = routines.fill({layout.now + layout.shared[name]: x for name, x in totals.items()})
    return SummationCode(
        passes, results, _peaks(routines, [x for x in depth if x.op == "sum"]) if fitted else NONE, *void
    )


def _peaks(routines: Routines, sums: list[Expr]) -> int:
    """A low power, such as that of weight on length, hides nothing between the points of a fit."""
    needs = routines.needs

    def is_low_power(node: Expr) -> bool:
        return node.op == "pow" and all(0 <= end <= 4 for end in needs.extents.of(node.args[1]))

    flag = may_peak((x.args[0] for x in sums), needs.growth.moving.__contains__, is_low_power)
    return NONE if flag is ZERO else routines.bounds([flag])
