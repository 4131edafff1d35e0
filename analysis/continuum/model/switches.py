"""Average a discontinuous formula over a cell of fish, which keeps the scheme second order.

Each comparison asks on which side of a threshold some smooth switching function, or switch, lies. The formula is
rewritten as a sum over the sides, weighted by ``below`` nodes: the share of the cell whose switch is under the
threshold. Thresholds on one switch are treated jointly, different switches as independent; a cell that two switches cut
is rare enough to cost no order.
"""

from functools import lru_cache

from ibm.formula.tree import ONE, TIME, ZERO, Expr, apply, const, substitute, truth, walk

from .errors import Unsolvable

Threshold = tuple[float, bool]  # the number, and whether a switch equal to it counts as below
EDGES = Expr("edges")  # stands for all the edges of a histogram at once
MAX_CASES = 2000
_INPUTS = ("trait", "time", "shared", "sum", "field", "counter", "parameter", "column")


@lru_cache(maxsize=4096)
def inputs(tree: Expr) -> frozenset[Expr]:
    return frozenset(node for node in walk(tree) if node.op in _INPUTS)


def is_discontinuous(node: Expr) -> bool:
    return node.op in ("lt", "le", "floor", "stairs")


def bend_of(node: Expr) -> Expr | None:
    """The switch of a formula that turns sharply without a jump: at a kink, or in a logistic, which may be steep."""
    if node.op == "add" and ONE in node.args:
        return next((Expr("bend", (x,)) for x in node.args if x.op == "exp"), None)
    return Expr("bend", (node,)) if node.op in ("min", "max", "abs", "curve") else None


def comparison(node: Expr) -> tuple[Expr, Threshold, bool]:
    """The switch and threshold of a comparison, and whether it is true below the threshold."""
    a, b = node.args
    if b.op == "const":
        return a, (b.value, node.op == "le"), True
    if a.op == "const":
        return b, (a.value, node.op == "lt"), False
    if repr(a) < repr(b):
        return Expr("sub", (a, b)), (0.0, node.op == "le"), True
    return Expr("sub", (b, a)), (0.0, node.op == "lt"), False


@lru_cache(maxsize=4096)
def _discontinuities(tree: Expr) -> dict[Expr, tuple[Expr, ...]]:
    """The discontinuous nodes by switch, innermost first. Those of time alone are left out: steps end there."""
    found: dict[Expr, tuple[Expr, ...]] = {}
    for node in walk(tree, stop=lambda x: x.op in ("nearest", "expect", "rounding")):
        if is_discontinuous(node) and not inputs(node) <= {TIME}:
            switch = comparison(node)[0] if node.op in ("lt", "le") and EDGES not in node.args else node
            found[switch] = (*found.get(switch, ()), node)
    return found


def switches_of(tree: Expr) -> dict[Expr, set[Threshold]]:
    """Each switch that the formula jumps on, with its thresholds if they are constants."""
    return {
        switch.args[0] if switch in nodes else switch: set()
        if switch in nodes
        else {comparison(node)[1] for node in nodes}
        for switch, nodes in _discontinuities(tree).items()
    }


@lru_cache(maxsize=4096)
def averaged(tree: Expr) -> Expr:
    return _Averaging().of(tree)


@lru_cache(maxsize=4096)
def averaged_given(tree: Expr, rate: Expr) -> Expr:
    """The average over those fish of a cell to whom an event of this rate happens."""
    if _discontinuities(tree).keys().isdisjoint(_discontinuities(rate)):
        return averaged(tree)
    return Expr("ratio", (averaged(tree * rate), averaged(rate)))


class _Averaging:
    def __init__(self) -> None:
        self.done: dict[Expr, Expr] = {}

    def of(self, tree: Expr) -> Expr:
        if tree not in self.done:
            if len(self.done) > MAX_CASES:
                raise Unsolvable("a formula combines too many conditions")
            self.done[tree] = self._rewritten(tree)
        return self.done[tree]

    def _rewritten(self, tree: Expr) -> Expr:
        by_switch = _discontinuities(tree)
        if not by_switch:
            return tree
        a, b = tree.args[0], tree.args[-1]
        if tree.op == "and":
            return self.of(truth(a) * truth(b))
        apart = tree.op == "mul" and _discontinuities(a).keys().isdisjoint(_discontinuities(b))
        if tree.op in ("add", "sub", "neg") or apart or (tree.op == "div" and not _discontinuities(b)):
            return apply(tree.op, *(self.of(argument) for argument in tree.args))
        result = ZERO
        for share, values in _cases(*next(iter(by_switch.items()))):
            case = self.of(substitute(tree, values.get))
            if case is not ZERO:
                result = result + (share * case if case.op == "const" else Expr("gate", (share, case)))
        return result


def _cases(switch: Expr, nodes: tuple[Expr, ...]) -> list[tuple[Expr, dict[Expr, Expr]]]:
    """Each side of the thresholds of one switch: its share of the cell, and the values of the nodes there."""
    if switch.op in ("floor", "stairs"):
        knot, before, after = (Expr("nearest", switch.args, (switch.value, part)) for part in range(3))
        share = Expr("below", (switch.args[0], knot), False)
        return [(share, {switch: before}), (ONE - share, {switch: after})]
    if switch in nodes:
        share = Expr("below", switch.args, False)
        return [(share, {switch: ONE}), (ONE - share, {switch: ZERO})]
    sides = {node: comparison(node)[1:] for node in nodes}
    thresholds = sorted({threshold for threshold, _ in sides.values()})
    shares = [ZERO, *(Expr("below", (switch, const(number)), closed) for number, closed in thresholds), ONE]
    return [
        (shares[i + 1] - shares[i], {x: const((i <= thresholds.index(t)) == low) for x, (t, low) in sides.items()})
        for i in range(len(thresholds) + 1)
    ]
