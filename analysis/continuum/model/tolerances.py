"""The scenario's rule for equal values, in the form that the solver needs.

The solver shares a cell between the sides of a threshold, so its comparisons must keep their plain form. It asks the
rule how far apart equal values may be, and allows for that when it evaluates them.
"""

from ibm.formula.tree import Expr, const, reads, substitute
from ibm.spec.system import System
from ibm.spec.ties import TIE, Ties

BESIDE = 1e-9  # a point this far from a threshold, relatively, stands for one side of it


class Tolerances(dict[tuple[Expr, Expr], Expr]):
    """For two of the solver's trees, the tree of the largest difference that is a tie."""

    def __init__(self, system: System) -> None:
        self.ties, self.fixed, self.duration = Ties(system), system.values, system.run.duration
        self.moment = 256 * TIE * self.duration  # how long before or after an instant its ties are over

    def __missing__(self, pair: tuple[Expr, Expr]) -> Expr:
        def fixed(node: Expr) -> Expr | None:
            unread = node.op == "parameter" and node.value not in reads(pair, "parameter")
            return const(self.fixed.get(node.value, 0.0)) if unread else None

        first, last = map(_as_in_scenario, pair)
        # Ages are added up step by step, so they may carry the rounding of any time in the run.
        self[pair] = substitute(self.ties.tolerance(first, last, const(self.duration)), fixed)
        return self[pair]


def _as_in_scenario(tree: Expr) -> Expr:
    def plain(node: Expr) -> Expr | None:
        op = {"gap": "sub", "stairs": "curve"}.get(node.op)
        return Expr(op, tuple(map(_as_in_scenario, node.args)), node.value) if op else None

    return substitute(tree, plain)
