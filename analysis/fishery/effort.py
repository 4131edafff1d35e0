"""The effort that a gear has spent, which no table records: the integral of its formula over time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ibm.formula.tree import ONE, TIME, Expr, apply, reads, traits_read, walk
from ibm.spec.scenario import Scenario, system_of
from ibm.spec.system import FloatArray, System

_FACTORS = ("effort", "catchability", "selectivity")
_CELLS = 2**15
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


def gear_factor(scenario: Scenario, gear: str, factor: str) -> Expr:
    """The tree of a gear's effort, catchability or selectivity: its rate, with the other two set to one."""
    alone = scenario.replace({f"gears.{gear}.{other}": 1 for other in _FACTORS if other != factor})
    return next(x.rate.tree for x in system_of(alone).events if x.kind == "gear" and x.name == gear and x.rate)


@dataclass(frozen=True, eq=False)
class Effort:
    """Effort in each period is ``spent`` times ``scale``, a formula of each replicate's random parameters."""

    spent: FloatArray
    scale: Expr

    def of(self, system: System, parameters: pd.DataFrame | None, replicates: int) -> FloatArray:
        """Unknown if the scale is random and no ``parameters`` are given."""
        drawn = {
            Expr("parameter", value=name): np.nan if parameters is None else parameters[name].to_numpy(float)
            for name in reads(self.scale, "parameter")
        }
        return np.outer(np.broadcast_to(system.evaluate(self.scale, drawn), replicates), self.spent)


def effort_in_periods(scenario: Scenario, gear: str, edges: FloatArray) -> Effort | str:
    """The effort between successive ``edges``, or what it depends on that keeps it from being known."""
    system, tree = system_of(scenario), gear_factor(scenario, gear, "effort")
    if changing := sorted(reads(tree, "shared") | traits_read(tree)):
        return ", ".join(changing)
    schedule = scale = ONE
    for factor in _factors(tree):
        random = sorted(reads(factor, "parameter") - system.values.keys())
        if random and reads(factor, "time"):
            return f"time and the random {', '.join(random)} together"
        schedule, scale = (schedule, scale * factor) if random else (schedule * factor, scale)
    return Effort(_integrals(system, schedule, edges), scale)


def _factors(tree: Expr) -> list[Expr]:
    if tree.op == "mul":
        return [factor for arg in tree.args for factor in _factors(arg)]
    return [*_factors(tree.args[0]), ONE / tree.args[1]] if tree.op == "div" else [tree]


def _integrals(system: System, tree: Expr, edges: FloatArray) -> FloatArray:
    """Gauss's rule on cells that end at every jump, so that a season of any length counts in full."""

    def at(node: Expr, times: FloatArray) -> FloatArray:
        return np.broadcast_to(system.evaluate(node, {TIME: times}), times.shape)

    # Cells that fit a whole number of times into a year could all see the same phase of a fast cycle.
    grid = np.union1d(edges, np.arange(edges[0], edges[-1], (edges[-1] - edges[0]) / (_CELLS * np.sqrt(2))))
    for steps in filter(None, (_stepped(node) for node in walk(tree) if reads(node, "time"))):
        for _ in range(40):
            values = np.nan_to_num(at(steps, grid)) if steps.op != "curve" else _piece(system, steps, grid)
            changes = (np.diff(values) != 0) & (np.diff(grid) > 1e-13 * edges[-1])
            if not changes.any() or len(grid) > 60 * _CELLS:
                break
            before = np.flatnonzero(changes)
            grid = np.insert(grid, before + 1, (grid[before] + grid[before + 1]) / 2)
    half = np.diff(grid) / 2
    cells = half * sum(w * at(tree, grid[:-1] + half * (1 + x)) for x, w in zip(_NODES, _WEIGHTS, strict=True))
    return np.add.reduceat(cells, np.searchsorted(grid, edges[:-1]))


def _stepped(node: Expr) -> Expr | None:
    """A formula whose value changes exactly where the node jumps or bends, if it ever does."""
    if node.op == "mod":
        return apply("floor", node.args[0] / node.args[1])
    return node if node.op in ("lt", "le", "floor", "curve") else None


def _piece(system: System, node: Expr, times: FloatArray) -> FloatArray:
    return 1.0 * np.searchsorted(system.curves[node.value].x, system.evaluate(node.args[0], {TIME: times}), "right")
