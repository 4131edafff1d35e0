"""Decide how each drifting trait is followed: by a closed form, by one on a growth clock, or by the integrator.

Seasonal growth is mostly separable, dx/dt = g(t) f(x). Then x follows the flow of f on the growth clock, which is the
integral of the pace g, and is tabulated once for all fish.
"""

import math
from typing import NamedTuple

import numpy as np

from ibm.formula.tree import AGE, TIME, ZERO, Expr, apply, product, trait, walk
from ibm.spec.extents import Extents
from ibm.spec.system import System
from ibm.spec.ties import Ties

from .flows import closed_flow, runs_backwards
from .separation import Separator

ELAPSED = Expr("elapsed")
_LONGEST_HISTORY = 1000  # durations


class GrowthClock(NamedTuple):
    pace: Expr  # never negative
    variable: Expr  # time or age
    backwards: bool = False  # it counts the stretches in which a pace that changes sign is negative


class GrowthForms:
    def __init__(self, system: System, ties: Ties, extents: Extents) -> None:
        self._system, self._extents = system, extents
        self.moving = {AGE, TIME, *(trait(name) for name, x in system.traits.items() if x.drift)}
        self.drifts = {
            name: ties.resolve(x.drift.tree, instant=False, strict=self.moving)
            for name, x in system.traits.items()
            if x.drift
        }
        self.flows = {name: self._flow(drift, name) for name, drift in self.drifts.items()}
        self.integrated = [name for name, flow in self.flows.items() if flow is None]
        self.clocks_of = {name: clocks_in(flow) for name, flow in self.flows.items() if flow and clocks_in(flow)}
        self.clocks = list(dict.fromkeys(clock for clocks in self.clocks_of.values() for clock in clocks))
        self.reversing = [name for name, clocks in self.clocks_of.items() if any(x.backwards for x in clocks)]

    def _unsigned(self, tree: Expr) -> bool:
        return self._extents.of(tree)[0] >= 0

    def _flow(self, drift: Expr, name: str) -> Expr | None:
        x = trait(name)
        others = (self.moving - {x}).intersection(walk(drift))
        if not others:
            return closed_flow(drift, x, ELAPSED, self._unsigned)
        if len(others) == 1 and others < {TIME, AGE} and (flow := self._on_clock(drift, name, *others)):
            return flow
        if drift.op == "where" and not self.moving.intersection(walk(drift.args[0])):
            first, second = (self._flow(branch, name) for branch in drift.args[1:])
            return first and second and apply("where", drift.args[0], first, second)
        return None

    def _on_clock(self, drift: Expr, name: str, variable: Expr) -> Expr | None:
        parts = Separator(variable, self._unsigned).split(drift)
        if parts is None or self._extents.oldest > _LONGEST_HISTORY * self._system.run.duration:
            return None
        pace, rest, process = product(parts.pace), product(parts.rest), self._system.traits[name]
        drawn = {x: (1.0, 1.0) for x in walk(pace) if x.op == "curve" and math.isinf(np.ptp(self._extents.of(x)))}
        if math.isinf(np.ptp(self._extents.of(pace, drawn))):  # weather without bounds is finite all the same
            return None
        if self._unsigned(pace):
            return closed_flow(rest, trait(name), _reading(pace, variable), self._unsigned)
        if process.min or process.max or not runs_backwards(rest, trait(name)):
            return None
        gained, lost = _reading(apply("max", pace, ZERO), variable), _reading(apply("max", -pace, ZERO), variable, True)
        return closed_flow(rest, trait(name), gained - lost, self._unsigned)


def _reading(pace: Expr, variable: Expr, backwards: bool = False) -> Expr:
    """How far the clock has run since the fish was stored."""
    return Expr("growth_clock", value=GrowthClock(pace, variable, backwards))


def clocks_in(flow: Expr) -> list[GrowthClock]:
    return [node.value for node in walk(flow) if node.op == "growth_clock"]
