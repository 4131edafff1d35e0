"""The unit of a total, where it follows plainly from the units of the traits."""

from collections.abc import Mapping

from ibm.formula.tree import ABUNDANCE, Expr, truth


def unit_of(tree: Expr, known: Mapping[Expr, str]) -> str:
    if tree in known:
        return known[tree]
    if tree.op == "div" and tree.args[0].op == "sum" and unit_of(tree.args[1], known) == "fish":
        unit = unit_of(tree.args[0], known)
        return "" if unit == "fish" else unit  # a mean
    if tree.op == "sum":
        term = tree.args[0]
        if truth(term) is term:
            return known[ABUNDANCE]
        measured = [part for part in term.args if truth(part) is not part] if term.op == "mul" else []
        return known.get(term) or (known.get(measured[0], "") if len(measured) == 1 else "")
    return ""
