"""Bound the growth of all typical fish at once, where fish differ in their growth or in the seasons that they meet.

A fish is typical if it is born with values in some ranges. Any ranges give the same law, since each newborn is checked
against them, and other fish are bounded one by one.
"""

import math
from collections.abc import Callable

from ibm.compiler.weather import Weather
from ibm.formula.tree import AGE, ONE, TIME, ZERO, Expr, apply, reads, rebuild, substitute, trait, traits_read, walk
from ibm.spec.extents import Extent, Extents
from ibm.spec.system import System

from .forms import ELAPSED, GrowthForms, clocks_in

_DEVIATIONS = 3
_MANY_FISH = 10_000  # to pay for bounds that hold for one replicate alone


class Typical:
    """``paths`` gives some moving traits from age, growth clocks and birth values, whose ``ranges`` are known."""

    def __init__(
        self,
        system: System,
        growth: GrowthForms,
        extents: Extents,
        weather: Weather,
        is_fixed: Callable[[Expr, set[Expr]], bool],
    ) -> None:
        """``is_fixed``: a tree reads nothing but these leaves and what all replicates share."""
        set_later = [x.target for event in system.events for x in (*event.sets, *event.on_keep)]
        changed = traits_read(set_later) | traits_read(set_later, "other")
        self.ranges = {
            name: ends
            for name, ends in _birth_ranges(system, extents).items()
            if name not in changed and not system.traits[name].noise
        }
        steady = {
            trait(name)
            for name, x in system.traits.items()
            if name in self.ranges and not x.drift and all(is_fixed(end.tree, set()) for end in (x.min, x.max) if end)
        }
        is_large = _entrants(system, extents) >= _MANY_FISH
        self.paths: dict[Expr, Expr] = {}
        for name, flow in growth.flows.items():
            if flow and name in self.ranges and name not in growth.reversing:
                path = substitute(system.traits[name].limited(flow), {ELAPSED: AGE}.get)
                readings = {node for node in walk(path) if node.op == "growth_clock"}
                paces = [clock.pace for clock in clocks_in(path)]
                if is_fixed(path, {AGE, trait(name), *steady, *readings}) and all(
                    is_fixed(pace, {AGE, TIME}) and (is_large or not weather.is_read(pace)) for pace in paces
                ):
                    self.paths[trait(name)] = path


def _entrants(system: System, extents: Extents) -> float:
    """Roughly how many fish are founded or arrive."""
    expected = [(1.0, origin) for origin in system.initial]
    for event in system.events:
        if event.origin and event.kind == "arrival":
            times = extents.of(event.rate.tree)[1] * system.run.duration if event.rate else len(event.times or ())
            expected.append((times, event.origin))
    return sum(times * extents.of(origin.count.tree)[1] for times, origin in expected if origin.count)


def _birth_ranges(system: System, extents: Extents) -> dict[str, Extent]:
    """Over the origins whose values do not come from a parent or from the state of the run."""
    found: dict[str, Extent] = {}
    for origin in system.origins:
        known: dict[Expr, Extent] = {AGE: (0, 0)}
        for step in origin.at_birth:
            name = step.target.value[1]
            tree = rebuild(system.traits[name].limited(step.value.tree), _without_tails)
            inherited = traits_read(tree, "parent") | traits_read(tree, "other") | reads(tree, "shared")
            low, high = known[step.target] = (-math.inf, math.inf) if inherited else extents.of(tree, known)
            if math.isfinite(high - low):
                least, most = found.get(name, (low, high))
                found[name] = min(least, low), max(most, high)
    return found


def _without_tails(_: Expr, node: Expr) -> Expr:
    if node.op != "draw":
        return node
    law, first, last = node.value[0], node.args[0], node.args[-1]
    if law == "normal":
        ends = first - last * _DEVIATIONS, first + last * _DEVIATIONS
    elif law == "lognormal":
        ends = first * apply("exp", -last * _DEVIATIONS), first * apply("exp", last * _DEVIATIONS)
    elif law in ("gamma", "exponential"):
        shape = first if law == "gamma" else ONE
        reach = apply("sqrt", shape) * _DEVIATIONS
        ends = apply("max", shape - reach, ZERO) / last, (shape + reach + 2) / last
    else:
        return node
    return Expr("draw", ends, ("uniform", node.value[1]))
