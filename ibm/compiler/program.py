"""Compile a system: every routine that the engine needs, and the numbers that select them."""

from dataclasses import dataclass
from typing import Any

from ibm.formula.tree import ZERO, Expr, substitute
from ibm.spec.system import Event, Origin, System

from . import effects, motion
from .dependencies import Dependencies, timing_of
from .effects import Setting
from .emit import Routine
from .feedback import held_breaks, held_readers, held_responses, noise_rates
from .groups import Groups, of_mate_alone
from .rewrite import expose_failed_draws
from .routines import NONE, Locator, Routines
from .singular import in_parts, parted_rates
from .summations import summation
from .timings import Timings, range_of


@dataclass(frozen=True)
class OriginCode:
    origin: Origin
    count: int  # for founders
    newborn: int
    grown: int


@dataclass(frozen=True)
class EventCode:
    event: Event
    effects: int
    mate: int
    mate_alone: int  # the part of that which does not read the parent
    sets: list[Setting]
    on_keep: list[Setting]
    origin: OriginCode | None


class Program:
    def __init__(self, system: System, *, coupled: bool = False, after: "Program | None" = None) -> None:
        """``coupled`` forces that loop, for a run that is watched, and whose streams may change on the way.

        A program that takes over a running population ``after`` another numbers its events as that did.
        """
        self.needs = needs = Dependencies(system, forecast=not coupled)
        self.system, self.groups = needs.system, Groups(needs)
        system = needs.system
        self._routines = routines = Routines(needs)
        self.layout = layout = routines.layout
        self.coupled = coupled or needs.coupling is not None
        # What the engine makes once for all replicates.
        self.tables: dict[tuple[int | str, float], Any] = {}

        self.parted: dict[str, list[Expr]] = after.parted if after else parted_rates(needs, layout)
        ordered = sorted(
            (x for event in system.events for x in in_parts(event, self.parted.get(event.key))), key=range_of
        )
        self.timings = Timings(routines, ordered, self.groups, coupled=self.coupled)
        self.events = [self._event(event) for event in ordered]
        self.initial = [self._origin(origin, founders=True) for origin in system.initial]
        self.growth_clocks = motion.add_flows(routines)
        self.trait_motion, self.environment_motion = motion.of_traits(routines), motion.of_environment(routines)
        self._add_summations()
        self._add_feedback()

        self.standard_newborn = routines.fill(effects.standard_newborn(needs, layout).outputs)
        self.weight = NONE if system.weight is None else routines.value(system.weight)
        self.histograms = routines.verbatim(
            dict(enumerate(needs.ties.binned(x.value) for x in system.histograms.values()))
        )
        self.parameters = routines.fill(self._random_parameters(), hoist=False)
        starts = {name: x.limited(expose_failed_draws(x.start.tree)) for name, x in system.environment.items()}
        self.start = routines.fill({layout.now + layout.shared[name]: value for name, value in starts.items()})
        self.constants = routines.emitter.constants(routines.now)
        self.world_size = layout.first_constant + len(routines.emitter.hoisted)
        self.source = routines.emitter.source()

    def _random_parameters(self) -> dict[int, Expr]:
        known: dict[Expr, Expr] = {}
        for name, formula in self.system.parameters.items():
            if name not in self.system.values:
                known[Expr("parameter", value=name)] = substitute(expose_failed_draws(formula.tree), known.get)
        return {self.layout.parameters[node.value]: value for node, value in known.items()}

    def _event(self, event: Event) -> EventCode:
        """Within a step, an event at a rate reads the totals that the rates read."""
        held = self.needs.continuous & self.needs.totals.keys() if event.rate and self.needs.step_cause else set()
        routines, locate = self._routines, self.layout.locator(held=held)
        sets, on_keep = (effects.settings(self.system, event, x) for x in (event.sets, event.on_keep))
        return EventCode(
            event,
            effects=routines.fill(effects.consequences(event, sets + on_keep), locate),
            mate=NONE if event.mate is None else routines.value(event.mate.tree, locate),
            mate_alone=NONE if event.mate is None else routines.value(of_mate_alone(event.mate.tree), locate),
            sets=sets,
            on_keep=on_keep,
            origin=self._origin(event.origin, held=held) if event.origin else None,
        )

    def _origin(self, origin: Origin, *, founders: bool = False, held: set[str] | None = None) -> OriginCode:
        routines = self._routines
        locate: Locator = self.layout.locator(held=held or (), table=origin.table.columns if origin.table else ())
        newborn, grown = (make(self.system, self.layout, origin) for make in (effects.newborn, effects.grown))
        return OriginCode(
            origin,
            count=routines.value(expose_failed_draws(origin.count.tree)) if founders and origin.count else NONE,
            newborn=routines.add("fill", newborn, locate),
            grown=routines.add("fill", grown, locate) if origin.at_age else NONE,
        )

    def _add_summations(self) -> None:
        system, needs, routines = self.system, self.needs, self._routines
        formulas = [x for event in system.events for x in (timing_of(event), *needs.effect_formulas(event))]
        formulas += [*needs.motions(), *needs.founding_formulas(), *filter(None, [system.derived.get("weight")])]
        forcing = {name: needs.written_out(formula.tree) for name, formula in system.forcing.items()}
        self.tracked = summation(routines, needs.tracked, thresholds=needs.thresholds)
        self.interpolated = summation(routines, needs.interpolated, thresholds=needs.thresholds, fitted=True)
        self.feedback = summation(routines, needs.totals_in(formulas))
        self.census = summation(routines, needs.totals | forcing, [self.layout.biomass] if self.layout.biomass else [])

    def _add_feedback(self) -> None:
        needs, routines = self.needs, self._routines
        self.responses = held_responses(needs)
        self.response_routine = routines.fill(dict(enumerate(self.responses)))
        flows, conditions = held_readers(needs)
        self.responders, self.flow_count = flows + conditions, len(flows)
        self.responder_routine = routines.fill(dict(enumerate(self.responders)))
        self.held_breaks = routines.bounds(held_breaks(needs))
        self.noise_rates = [
            NONE if rate is ZERO else routines.emitter.add("value", Routine(value=rate), routines.now)
            for rate in noise_rates(needs)
        ]
