"""Recognise weather: environment values that frequent calendar updates draw, with no regard to the fish.

Such values can be drawn ahead for a whole run. Rates and drifts then read them as a series, and the fish need not stop
at each update.
"""

from dataclasses import replace

import numpy as np

from ibm.formula.tree import TIME, ZERO, Expr, reads, shared, substitute
from ibm.spec.extents import Extents
from ibm.spec.system import Curve, Event, Formula, System

_FEWEST_UPDATES = 50


class Weather:
    """``system`` is the one that the engine runs. Its ``curves`` for the weather hold only the range of each value."""

    def __init__(self, system: System, *, wanted: bool) -> None:
        updates = [event for event in system.events if event.kind == "update"]
        self.events = updates if wanted and _is_weather(system, updates) else []
        self.names = sorted(_targets(self.events))
        self.times = np.unique([time for event in self.events for time in event.times or ()])
        self.system = self._with_series(system) if self.events else system

    def is_read(self, tree: Expr) -> bool:
        return bool(reads(tree, "curve").intersection(map(curve_of, self.names)))

    def _with_series(self, system: System) -> System:
        extents, curves = Extents(system), dict(system.curves)
        x = np.r_[2 * self.times[0] - self.times[1], self.times]
        for name in self.names:
            curves[curve_of(name)] = Curve(x, np.resize(extents.of(shared(name)), len(x)), step=True)
        series = {shared(name): Expr("curve", (TIME,), curve_of(name)) for name in self.names}

        def as_series(formula: Formula | None) -> Formula | None:
            return formula and replace(formula, tree=substitute(formula.tree, series.get))

        return replace(
            system,
            curves=curves,
            traits={name: replace(x, drift=as_series(x.drift)) for name, x in system.traits.items()},
            events=tuple(replace(event, rate=as_series(event.rate)) for event in system.events),
        )


def curve_of(name: str) -> str:
    return f"environment.{name}"


def _targets(events: list[Event]) -> set[str]:
    return {x.target.value for event in events for x in (*event.sets, *event.on_keep) if x.target.op == "shared"}


def _is_weather(system: System, updates: list[Event]) -> bool:
    """All updates must qualify, since they draw from one stream."""
    names, others = _targets(updates), [event for event in system.events if event.kind != "update"]
    if (
        any(x.times is None for x in updates)
        or len({time for x in updates for time in x.times or ()}) < _FEWEST_UPDATES
    ):
        return False
    at_instants = [x for event in others if event.times is None for x in (event.when, *event.effect_formulas())]
    at_instants += [*system.totals.values(), system.derived.get("weight"), *(x.noise for x in system.traits.values())]
    drifts = [x.drift.tree for x in system.traits.values() if x.drift]
    aged = any(event.origin and event.origin.age.tree is not ZERO for event in others)  # these grew in today's weather
    return (
        reads((x.tree for event in updates for x in event.effect_formulas()), "shared") <= names
        and not names & (_targets(others) | reads((x.tree for x in at_instants if x), "shared"))
        and not (aged and names & reads(drifts, "shared"))
        and not any(process.moves for process in system.environment.values())
    )
