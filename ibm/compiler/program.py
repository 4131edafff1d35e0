"""Compile a system: every routine that the engine needs, and the numbers that select them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from ibm.formula import tree
from ibm.formula.tree import ONE, Expr, factors, product, reads, shared, substitute, trait, traits_read, walk
from ibm.spec.system import Event, Formula, Origin, System

from . import effects, motion
from .dependencies import Dependencies, timing_of
from .effects import Setting
from .emit import Emitter, Routine
from .intervals import condition_bounds, rate_bounds, value_bounds
from .layout import (
    AGE_FACTORS,
    ARRIVALS,
    CONDITIONS,
    DRIFTS,
    ENVIRONMENT_DRIFTS,
    FISH,
    PAIR_RATES,
    RATES,
    UPDATES,
    Layout,
)
from .rewrite import expose_failed_draws

NONE = -1  # in place of a routine that is not needed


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
    sets: list[Setting]
    on_keep: list[Setting]
    origin: OriginCode | None


@dataclass(frozen=True)
class SummationCode:
    """Passes over the fish, each a routine and the sums that its outputs go to; then the routine for the totals."""

    passes: list[tuple[int, list[int]]]
    totals: int


@dataclass(frozen=True)
class MotionCode:
    drift: int
    limits: int
    noise_increment: int
    integrated: list[int]
    noisy: dict[str, int]


def owner_of(event: Event) -> int:
    return {"arrival": ARRIVALS, "update": UPDATES}.get(event.kind, FISH)


def group_of(event: Event) -> int:
    """The routine of ``bounds`` that covers the event. Events are numbered so that each group is one range."""
    if event.times is not None:
        return DRIFTS
    return PAIR_RATES if event.pair else (RATES if event.rate else CONDITIONS) + owner_of(event)


class Program:
    def __init__(self, system: System, *, coupled: bool = False) -> None:
        self.system = system
        self.needs = needs = Dependencies(system)
        self.layout = layout = Layout(needs)
        self.coupled = coupled or needs.coupling is not None
        self._emitter = Emitter(layout.first_constant, system.curves)
        self._emitter.called.add("op_max")
        self._now = layout.locator()

        ordered = sorted(system.events, key=group_of)
        fish_rates = [event.rate.tree for event in ordered if event.rate and event.per_fish]
        self.banded = reads(fish_rates, "shared") & (needs.counted | needs.set_by_fish) - needs.continuous
        self.rate_traits = traits_read(fish_rates) | traits_read(fish_rates, "other")
        self.age_factors: list[Expr] = []  # of the rates of single fish, if they are tabulated
        self.other_factors: list[Expr] = []
        self._add_timings(ordered)
        self.events = [self._event(event) for event in ordered]
        self.initial = [self._origin(origin, founders=True) for origin in system.initial]
        self._add_motion()
        self._add_summations()

        self.standard_newborn = self._fill(effects.standard_newborn(needs, layout).outputs)
        self.weight = NONE if system.weight is None else self._value(system.weight)
        self.histograms = self._fill(dict(enumerate(x.value for x in system.histograms.values())))
        self.parameters = self._fill(self._random_parameters(), hoist=False)
        starts = {x: motion.held_within(expose_failed_draws(p.start.tree), p) for x, p in system.environment.items()}
        self.start = self._fill({layout.now + layout.shared[name]: value for name, value in starts.items()})
        self.constants = self._emitter.constants(self._now)
        self.world_size = layout.first_constant + len(self._emitter.hoisted)
        self.source = self._emitter.source()

    def _fill(self, outputs: Mapping[int, Expr], *, hoist: bool = True) -> int:
        return self._emitter.add("fill", Routine(outputs), self._now, hoist=hoist) if outputs else NONE

    def _value(self, value: Expr) -> int:
        return self._emitter.add("value", Routine(value=value), self._now)

    def _random_parameters(self) -> dict[int, Expr]:
        known: dict[Expr, Expr] = {}
        for name, formula in self.system.parameters.items():
            if name not in self.system.values:
                known[Expr("parameter", value=name)] = substitute(expose_failed_draws(formula.tree), known.get)
        return {self.layout.parameters[node.value]: value for node, value in known.items()}

    def _add_timings(self, events: list[Event]) -> None:
        """``value`` gives each event's rate, condition or probability under the event's own number."""
        in_step = self.layout.locator(held=self.needs.continuous)
        groups: dict[int, dict[int, Expr]] = {}
        for number, event in enumerate(events):
            timing = timing_of(event).tree
            self._emitter.add("value", Routine(value=timing), in_step if event.times is None else self._now, number)
            if event.times is None:
                groups.setdefault(group_of(event), {})[number] = timing
        if not self.coupled and RATES in groups:
            self._split_rates(groups)
        for group, trees in groups.items():
            bound = condition_bounds if CONDITIONS <= group <= CONDITIONS + UPDATES else rate_bounds
            varies = self._varies_in_band if group in (RATES, PAIR_RATES) else _varies
            ends = {2 * number + side: end for number, x in trees.items() for side, end in enumerate(bound(x, varies))}
            self._emitter.add("bounds", Routine(ends), in_step, group)

    def _varies_in_band(self, leaf: Expr) -> bool:
        return _varies(leaf) or (self.coupled and leaf.op == "shared" and leaf.value in self.banded)

    def _split_rates(self, groups: dict[int, dict[int, Expr]]) -> None:
        """Write each rate as a function of age alone, to be tabulated once for all fish, times the rest."""
        aged, rest = {}, {}
        for number, rate in groups[RATES].items():
            parts = factors(rate)
            shared_by_all = [self.needs.of_age_alone(part, self.needs.standard) for part in parts]
            aged[number] = product(x for x, yes in zip(parts, shared_by_all, strict=True) if yes)
            rest[number] = product(x for x, yes in zip(parts, shared_by_all, strict=True) if not yes)
            if rest[number] is not ONE and not reads(aged[number], "trait"):
                aged[number], rest[number] = ONE, rate
        if reads(aged.values(), "trait") or all(x is ONE for x in rest.values()):
            groups[AGE_FACTORS], groups[RATES] = aged, rest
            self.age_factors, self.other_factors = list(aged.values()), list(rest.values())

    def _event(self, event: Event) -> EventCode:
        sets, on_keep = (effects.settings(self.system, event, x) for x in (event.sets, event.on_keep))
        routine = effects.consequences(event, sets + on_keep)
        return EventCode(
            event,
            effects=NONE if routine is None else self._fill(routine.outputs),
            mate=NONE if event.mate is None else self._value(event.mate.tree),
            sets=sets,
            on_keep=on_keep,
            origin=self._origin(event.origin) if event.origin else None,
        )

    def _origin(self, origin: Origin, *, founders: bool = False) -> OriginCode:
        locate = self.layout.locator(table=origin.table.columns if origin.table else ())
        newborn, grown = (make(self.system, self.layout, origin) for make in (effects.newborn, effects.grown))
        return OriginCode(
            origin,
            count=self._value(expose_failed_draws(origin.count.tree)) if founders and origin.count else NONE,
            newborn=self._emitter.add("fill", newborn, locate),
            grown=self._emitter.add("fill", grown, locate) if origin.at_age else NONE,
        )

    def _add_motion(self) -> None:
        system, needs, layout = self.system, self.needs, self.layout
        in_step = layout.locator(held=needs.held_in_drifts)
        self._emitter.add("flow", motion.flow(needs, layout), in_step, 0)
        traits = {trait(name): (layout.columns[name], process) for name, process in system.traits.items()}
        self.trait_motion = self._motion(traits, [trait(name) for name in needs.integrated], DRIFTS, ())
        values = {
            shared(name): (layout.environment_columns[name], process) for name, process in system.environment.items()
        }
        drifting = [shared(name) for name, process in system.environment.items() if process.drift]
        self.environment_motion = self._motion(values, drifting, ENVIRONMENT_DRIFTS, needs.moving_environment)

    def _motion(self, movers: motion.Movers, integrated: list[Expr], group: int, stored: Sequence[str]) -> MotionCode:
        locate = self.layout.locator(held=self.needs.held_in_drifts, stored=stored)
        drifts = {position: x.drift.tree for leaf, (position, x) in movers.items() if x.drift and leaf in integrated}
        moving = {shared(name) for name in stored}
        bounds = {at: value_bounds(x, lambda leaf: _varies(leaf) or leaf in moving) for at, x in drifts.items()}
        if group == DRIFTS or tree.TIME in walk(*drifts.values()):
            ends = {2 * position + side: pair[side] for position, pair in bounds.items() for side in (0, 1)}
            self._emitter.add("bounds", Routine(ends), locate, group)
        noise_increment = motion.noise_increment(movers)
        has_limits = bool(drifts) or any(leaf.op == "shared" for leaf in movers)
        return MotionCode(
            drift=self._emitter.add("fill", Routine(drifts), locate) if drifts else NONE,
            limits=self._fill(motion.limits(movers).outputs) if has_limits else NONE,
            noise_increment=self._emitter.add("fill", noise_increment, locate) if noise_increment.outputs else NONE,
            integrated=list(drifts),
            noisy={x.value if x.op == "shared" else x.value[1]: at for x, (at, p) in movers.items() if p.noise},
        )

    def _add_summations(self) -> None:
        system, needs = self.system, self.needs

        def totals_in(formulas: Iterable[Formula]) -> dict[str, Expr]:
            names = reads((formula.tree for formula in formulas), "shared")
            return {name: total for name, total in needs.totals.items() if name in names}

        def read_by(events: Iterable[Event]) -> list[Formula]:
            return [formula for event in events for formula in (timing_of(event), *needs.effect_formulas(event))]

        founding = needs.founding_formulas()
        founding += [system.derived["weight"]] if "weight" in system.derived else []
        tracked = {name: x for name, x in totals_in(read_by(needs.timed)).items() if name in needs.counted}
        self.tracked = self._summation(tracked)
        self.feedback = self._summation(totals_in([*read_by(system.events), *needs.motions(), *founding]))
        forcing = {name: needs.written_out(formula.tree) for name, formula in system.forcing.items()}
        self.census = self._summation(needs.totals | forcing, [self.layout.biomass] if self.layout.biomass else [])

    def _summation(self, totals: dict[str, Expr], also: Iterable[Expr] = ()) -> SummationCode:
        """A sum that reads another, such as a variance about the mean, waits for a later pass."""
        depth: dict[Expr, int] = {}
        for node in walk(*totals.values(), *also):
            depth[node] = max((depth[arg] for arg in node.args), default=0) + (node.op == "sum")
        passes = []
        for level in range(1, max(depth.values(), default=0) + 1):
            sums = [node for node in self.layout.sums if depth.get(node) == level]
            passes.append((self._fill(dict(enumerate(x.args[0] for x in sums))), [self.layout.sums[x] for x in sums]))
        layout = self.layout
        return SummationCode(passes, self._fill({layout.now + layout.shared[name]: x for name, x in totals.items()}))


def _varies(leaf: Expr) -> bool:
    return leaf.op == "trait" or leaf is tree.TIME
