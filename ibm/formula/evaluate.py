"""Evaluate a tree on numbers or NumPy arrays."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .operations import OPERATIONS
from .tree import Expr, walk


def evaluate(root: Expr, values: Mapping[Expr, Any], curves: Mapping[str, Callable[[Any], Any]] | None = None) -> Any:
    """The value of ``root``. ``values`` must hold each leaf, sum and draw in it; arrays are broadcast."""
    known: dict[Expr, Any] = {}
    with np.errstate(all="ignore"):
        for node in walk(root, stop=values.__contains__):
            if node in values:
                known[node] = values[node]
            elif node.op == "const":
                known[node] = np.float64(node.value)
            elif node.op == "curve" and curves is not None:
                known[node] = curves[node.value](known[node.args[0]])
            elif node.op in OPERATIONS:
                known[node] = OPERATIONS[node.op](*(known[arg] for arg in node.args))
            else:
                raise KeyError(node)
    return known[root]
