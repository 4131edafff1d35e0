"""Work out which traits matter, how each is best represented, and what depends on what."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise

from ibm.formula.tree import AGE, ONE, TIME, ZERO, Expr, factors, reads, shared, substitute, trait, walk
from ibm.spec.system import Process, System

from .channels import LOST, Channel, Source, Translator, counter, sum_of
from .errors import Unsolvable
from .instants import find_instants
from .quadrature import DISCRETE, draws_in
from .switches import bend_of, comparison, inputs, switches_of
from .tolerances import Tolerances

MAX_MESH_TRAITS = 3
MAX_SPLITS = 3  # calendar dates on which chance may divide each cohort in two before a mesh is cheaper
MAX_SPLITS_FOR_GOOD = 60  # the same, if only one of the two parts can be divided again


def inside(trees: Iterable[Expr]) -> list[Expr]:
    """The trees, with all that their sums and fields add up, innermost first."""
    found: list[Expr] = []
    for tree in trees:
        for node in walk(tree):
            if node.op in ("sum", "field"):
                found += inside([node.value] if node.op == "sum" else node.value)
        found.append(tree)
    return list(dict.fromkeys(found))


def traits_in(trees: Iterable[Expr], *whose: str) -> set[Expr]:
    return set().union(*(_traits_in(tree, whose) for tree in trees))


@lru_cache(maxsize=4096)
def _traits_in(tree: Expr, whose: tuple[str, ...]) -> frozenset[Expr]:
    found = (node.value for node in inputs(tree) if node.op == "trait")
    return frozenset(trait(name) for owner, name in found if not whose or owner in whose)


def _closure(start: Iterable[Expr], more: Callable[[set[Expr]], Iterable[Expr]]) -> set[Expr]:
    found = set(start)
    while new := set(more(found)) - found:
        found |= new
    return found


class Structure:
    """A scenario as the solver sees it. Traits that no output depends on are left out."""

    def __init__(self, system: System) -> None:
        self.system, translator = system, Translator(system)
        self.weight = translator.weight
        self.channels = [x for event in system.events for x in translator.channels(event) if x.trigger is not ZERO]
        self.founders = [translator.source(origin) for origin in system.initial]
        self.histograms = {name: translator.tree(histogram.value) for name, histogram in system.histograms.items()}
        self.parameters = {
            Expr("parameter", value=name): translator.tree(formula)
            for name, formula in system.parameters.items()
            if name not in system.values
        }
        self.starts = {shared(name): translator.tree(process.start) for name, process in system.environment.items()}
        self.environment = list(self.starts)
        known = translator.totals | {name: translator.tree(formula) for name, formula in system.forcing.items()}
        known |= {name: shared(name) for name in system.environment}
        if self.weight is not None:
            known["production"] = sum_of(self.weight) + LOST
        self.columns = {name: known.get(name, counter(name)) for name in system.columns}
        self.counters = [node for node in walk(*self.columns.values()) if node.op == "counter"]

        processes: dict[Expr, Process] = {trait(name): process for name, process in system.traits.items()}
        processes |= {shared(name): process for name, process in system.environment.items()}
        drifts = {AGE: ONE} | {x: translator.tree(p.drift) for x, p in processes.items() if p.drift}
        volatilities = {x: translator.tree(p.noise) for x, p in processes.items() if p.noise}
        self.drifts, self.volatilities = (
            {x: f for x, f in part.items() if f is not ZERO} for part in (drifts, volatilities)
        )
        self.limits = {
            x: (translator.tree(p.min) if p.min else None, translator.tree(p.max) if p.max else None)
            for x, p in processes.items()
            if p.min or p.max
        }
        self.levels = {x: len(p.levels) for x, p in processes.items() if p.levels}
        self.levels |= dict.fromkeys(translator.latches, 2)
        self._keep_needed([AGE, *map(trait, system.traits), *translator.latches])
        self.counterparts = {b: a for a, b in pairwise(self.channels) if b.mirror and a.key == b.key}
        self.counterparts |= {a: b for b, a in self.counterparts.items()}
        self._find_dependence()
        self._find_shared_randomness()
        ratios = [tree for tree in self.columns.values() if self.random and not self.is_additive(tree)]
        self.terms = [x for x in walk(*ratios) if x.op in ("sum", "counter", "shared")]
        self._choose_representation()
        self.discrete = {*self.levels, *self._stages().difference(self.meshed, self.inherited)}  # never averaged
        self.tolerances = Tolerances(system)
        self.instants = find_instants(system, self.channels, self.founders, self.formulas, self.tolerances.moment)

    @property
    def sources(self) -> list[Source]:
        return [*self.founders, *(channel.source for channel in self.channels if channel.source)]

    def moves(self, x: Expr) -> bool:
        """Whether a value changes between events."""
        return x in self.drifts or x in self.volatilities

    def motion(self, x: Expr) -> list[Expr]:
        """What moves or bounds a value between events."""
        return [tree for tree in (self.drifts.get(x), self.volatilities.get(x), *self.limits.get(x, ())) if tree]

    def motions(self, *, born: bool) -> list[Expr]:
        """What else decides the state of a new fish: limits, and unless it is newly born, drifts."""
        return [tree for x in self.traits for tree in (self.limits.get(x, ()) if born else self.motion(x)) if tree]

    def settings(self, x: Expr) -> Iterator[Expr]:
        """Each formula that a trait may get its value from."""
        parts = [part for source in self.sources for part in (source.at_birth, source.at_age)]
        parts += [channel.sets for channel in self.channels]
        return (part[x] for part in parts if x in part)

    def _keep_needed(self, traits: list[Expr]) -> None:
        read = [*self.columns.values(), *self.histograms.values()]
        read += [tree for x in self.environment for tree in self.motion(x)]
        read += [source.count for source in self.sources if source.count]
        for channel in self.channels:
            read += [channel.trigger, *channel.changes.values(), *channel.assigns.values(), *(channel.kernel or ())]
        needed = _closure(
            traits_in(inside(read)),
            lambda found: traits_in(inside(tree for x in found for tree in (*self.motion(x), *self.settings(x)))),
        )

        def kept(values: dict) -> dict:
            return {x: value for x, value in values.items() if x in needed or x.op == "shared"}

        def trimmed(source: Source) -> Source:
            age = source.age if any(x in self.drifts for x in needed) else ZERO
            return replace(source, age=age, at_birth=kept(source.at_birth), at_age=kept(source.at_age))

        self.traits = [x for x in traits if x in needed]
        self.drifts, self.volatilities, self.limits = kept(self.drifts), kept(self.volatilities), kept(self.limits)
        self.founders = [trimmed(source) for source in self.founders]
        self.channels = [replace(x, sets=kept(x.sets), source=x.source and trimmed(x.source)) for x in self.channels]

    def _find_dependence(self) -> None:
        of_fish = [tree for x in self.traits for tree in self.motion(x)]
        for channel in self.channels:
            of_fish += [channel.trigger, *channel.effects()] if channel.per_fish or channel.source else []
        of_fish += [tree for source in self.founders for tree in source.formulas()]
        of_population = [tree for x in self.environment for tree in self.motion(x)]
        of_population += [tree for channel in self.channels for tree in (channel.trigger, *channel.effects())]
        self.dynamics = inside(of_fish + of_population)
        self.formulas = inside([*self.dynamics, *self.columns.values(), *self.histograms.values()])
        self.feedback_sums, self.sums = (
            list(dict.fromkeys(node for tree in trees for node in walk(tree) if node.op == "sum"))
            for trees in (self.dynamics, self.formulas)
        )
        self.fields = list(dict.fromkeys(x for tree in self.dynamics for x in walk(tree) if x.op == "field"))

        def influenced(found: set[Expr]) -> Iterator[Expr]:
            def reading(trees: Iterable[Expr]) -> bool:
                return any(not found.isdisjoint(inputs(tree)) for tree in trees)

            yield from (x for x in self.environment if reading(self.motion(x)))
            for channel in self.channels:
                yield from channel.changes if channel.per_fish or channel.source or reading([channel.trigger]) else ()
                yield from [channel.newborn] if channel.newborn else []
                for x, value in channel.assigns.items():
                    yield from [x] if channel.per_fish or reading([value, channel.trigger]) else []

        self.driven = _closure([*self.sums, *self.fields, LOST], influenced)  # whatever the fish affect
        self.independent = not (self.reads_fish(of_fish) or any(channel.kernel for channel in self.channels))
        self.paired = bool(self.fields) or any(channel.kernel for channel in self.channels)
        self.coupled = not self.independent or bool(self.feedback_sums)
        continuous = [x for x in self.channels if x.timing != "calendar" and (x.per_fish or x.timing == "rate")]
        in_steps = [tree for x in (*self.traits, *self.environment) for tree in self.motion(x)]
        in_steps += [tree for x in continuous for tree in (x.trigger, *x.effects())]
        self.read_in_steps = {leaf for tree in inside(in_steps) for leaf in inputs(tree)}
        changing = {*self.sums, *self.fields, *(leaf for x in continuous for leaf in x.changes)}
        changing |= {x for x in self.environment if x in self.driven and self.moves(x)}
        # Whether the fish affect, within a step, what is read in that step.
        self.coupled_in_steps = not changing.isdisjoint(self.read_in_steps) or any(x.kernel for x in continuous)

    def reads_fish(self, trees: Iterable[Expr]) -> bool:
        return any(not self.driven.isdisjoint(inputs(tree)) for tree in trees)

    @property
    def timed_by_fish(self) -> list[Channel]:
        """The `when` events of the whole population whose time depends on the fish."""
        return [x for x in self.channels if x.timing == "when" and not x.per_fish and self.reads_fish([x.trigger])]

    def affects_mean_field(self, channel: Channel) -> bool:
        """Whether an event changes at once what the fish share. If not, a trial pass can do without it."""
        if channel.dies or channel.source or channel.kernel or any(x.op == "shared" for x in channel.changes):
            return True
        read = [
            *inside([*self.feedback_sums, *self.fields]),
            *(y for x in self.channels if x.kernel for y in (*x.kernel, *x.effects())),
        ]
        return not traits_in(read).isdisjoint(channel.sets)

    def is_additive(self, tree: Expr) -> bool:
        """Whether a census value adds up over fish and events, unlike a ratio."""
        return tree.op in ("sum", "counter") or (tree.op in ("add", "sub") and all(map(self.is_additive, tree.args)))

    def is_linear(self, tree: Expr) -> bool:
        """Whether a census value is a sum over the fish and their events, with weights that no fish affects."""
        if tree.op == "counter":
            counted = [channel for channel in self.channels if tree in channel.changes]
            return not self.reads_fish(channel.trigger for channel in counted)
        if tree.op == "sum":
            return not self.reads_fish([tree.value])
        if tree.op in ("add", "sub", "neg"):
            return all(self.is_linear(argument) for argument in tree.args)
        if tree.op in ("mul", "div") and not self.reads_fish(tree.args[1:]):
            return self.is_linear(tree.args[0])
        if tree.op == "mul" and not self.reads_fish(tree.args[:1]):
            return self.is_linear(tree.args[1])
        return not self.reads_fish([tree])

    def _find_shared_randomness(self) -> None:
        """Find the randomness that all fish share. It does not fade with their number, so it needs realisations."""
        moments_suffice = self.independent and all(map(self.is_linear, self.columns.values()))
        self.shared_draws: dict[Source, dict[Expr, Expr]] = {}  # and the leaf that stands for each in the count
        self.shared_random_events: set[Channel] = set()  # whether these happen is drawn for each realisation
        single = [x for x in self.channels if not x.per_fish and (x.timing != "rate" or x.source is None)]
        for source in [*self.founders, *(x.source for x in single if x.source)]:
            draws = draws_in(source.count) if source.count and not moments_suffice else ()
            wide = [x for x in draws if x.value[0] not in ("poisson", "binomial")]
            self.shared_draws[source] = chosen = {x: Expr("parameter", value=x) for x in draws_in(*wide)}
            source.count = source.count and substitute(source.count, chosen.get)
        for channel in single:
            uncertain = channel.timing == "rate" or (channel.timing == "calendar" and not is_binary(channel.trigger))
            if uncertain and (channel.source is None or channel.assigns or not moments_suffice):
                self.shared_random_events.add(channel)
        self.fixed_draws = [*draws_in(*self.parameters.values(), *self.starts.values())]
        self.fixed_draws += [draw for source in self.founders for draw in self.shared_draws[source]]
        self.random_paths = bool(self.shared_random_events) or any(
            [
                *(x in self.volatilities for x in self.environment),
                *(reads(channel.assigns.values(), "draw") for channel in single),
                *(self.shared_draws[channel.source] for channel in single if channel.source),
            ]
        )
        self.random = self.random_paths or bool(self.fixed_draws)
        self._find_varying(single)

    def _find_varying(self, single: list[Channel]) -> None:
        """Find what may differ between realisations, and whether the lives of the fish read any of it."""
        random = {*self.parameters, *(x for x in self.environment if x in self.volatilities)}
        random |= {x for x, tree in self.starts.items() if reads(tree, "draw")}
        random |= {x for channel in single for x, tree in channel.assigns.items() if reads(tree, "draw")}
        random |= {x for channel in self.shared_random_events for x in (*channel.assigns, *channel.changes)}

        def influenced(found: set[Expr]) -> Iterator[Expr]:
            def reading(*trees: Expr) -> bool:
                return any(not found.isdisjoint(inputs(tree)) for tree in trees)

            yield from (x for x in self.environment if reading(self.starts[x], *self.motion(x)))
            for channel in self.channels:
                effects = channel.assigns | channel.changes
                yield from (x for x, tree in effects.items() if reading(tree, channel.trigger))

        self.varying = _closure(random | self.driven, influenced)
        lives = [tree for x in self.traits for tree in self.motion(x)] + [*self.histograms.values()]
        lives += [node.value for node in self.sums] + [tree for x in self.sources for tree in x.formulas()]
        lives += [tree for x in self.channels if x not in single for tree in (x.trigger, *x.effects())]
        self.batched = self.random and not any(x.kernel or (x.per_fish and x.assigns) for x in self.channels)
        self.batched &= all(self.varying.isdisjoint(inputs(tree)) for tree in lives)

    def rules(self, trees: Sequence[Expr], of: set[Expr], *, bends: bool = False) -> list[Expr]:
        """The switches in these formulas that read one of the given values, and no single fish."""
        switches = [x for tree in trees for x in switches_of(tree)]
        switches += filter(None, map(bend_of, walk(*trees))) if bends else ()
        found = (x for x in switches if not of.isdisjoint(inputs(x)))
        return [x for x in dict.fromkeys(found) if not (reads(x, "draw") or reads(x, "trait") or reads(x, "field"))]

    def _turns_growth_for_good(self, channel: Channel) -> bool:
        """Whether an event changes a drift, and happens to a fish at most once, as maturing does."""
        steering = traits_in(self.drifts.values())
        undone = any(x is not channel and not x.sets.keys().isdisjoint(channel.sets) for x in self.channels)
        spent = any(substitute(x, channel.sets.get) is ZERO for x in factors(channel.trigger))
        return spent and not undone and not steering.isdisjoint(channel.sets)

    def _choose_representation(self) -> None:
        """Decide which traits follow cohorts exactly, and which need a mesh because chance keeps spreading them."""
        spread, heritable = {x for x in self.traits if x in self.volatilities}, set()
        for channel in self.channels:
            most = MAX_SPLITS_FOR_GOOD if self._turns_growth_for_good(channel) else MAX_SPLITS
            repeated = channel.timing == "calendar" and len(channel.times) > most
            at_random = channel.timing == "rate" or channel.kernel or (repeated and not is_binary(channel.trigger))
            spread |= {x for x, value in channel.sets.items() if at_random or reads(value, "draw")}
            for x, value in (channel.source.at_birth if channel.source else {}).items():
                if x not in self.levels and traits_in([value], "parent", "other") - set(self.levels):
                    heritable.add(x)
        # A fixed heritable trait that steers growth would drag growth onto the mesh. Its nodes are cohorts instead.
        steering = traits_in(tree for x in self.traits if x not in spread | heritable for tree in self.motion(x))
        changing = {*self.drifts, *(x for channel in self.channels for x in channel.sets)}
        in_cohorts = heritable & steering - changing - spread
        spread |= heritable - in_cohorts

        def following(found: set[Expr]) -> Iterator[Expr]:
            for x in self.traits:
                trees = self.motion(x) + [channel.sets[x] for channel in self.channels if x in channel.sets]
                born = [c.source.at_birth.get(x, ZERO) for c in self.channels if c.source and c.per_fish]
                if traits_in(trees) & found or (
                    x not in self.levels and traits_in(born, "self") & found - set(self.levels)
                ):
                    yield x

        spread = _closure(spread, following)
        self.meshed = [x for x in self.traits if x in spread]
        self.inherited = [x for x in self.traits if x in in_cohorts - spread]
        self.switches: dict[Expr, set[tuple[float, bool]]] = {}
        for tree in self.formulas:
            for switch, thresholds in switches_of(tree).items():
                self.switches.setdefault(switch, set()).update(thresholds)
        self.sharp = _closure(  # traits whose fine distribution matters, because some formula jumps with them
            traits_in([*self.switches, *self.histograms.values()]),
            lambda found: traits_in(tree for x in found for tree in (*self.motion(x), *self.settings(x))),
        )
        self.absorbing: dict[Expr, tuple[float, bool]] = {}
        for channel in self.channels:
            if channel.timing == "when" and channel.dies and channel.trigger.op in ("lt", "le"):
                switch, (threshold, _), true_below = comparison(channel.trigger)
                if traits_in([switch]).isdisjoint(spread):
                    self.absorbing[switch] = threshold, not true_below
        moves = [tree for x in self.traits if x not in spread for tree in (*self.motion(x), *self.settings(x))]
        moves += [x.trigger for x in self.channels if x.timing == "when" and (x.per_fish or x.source)]
        moves += [x.age for x in self.sources]
        self.responsive = self.reads_fish(moves)  # the paths of cohorts depend on the population
        self._check_reach()

    def _stages(self) -> set[Expr]:
        """The traits that hold a flag, a stage or a count: they take separate values, with none between."""
        found = {x for x in self.traits if not self.moves(x)}

        def separate(tree: Expr) -> bool:
            if tree.op in ("trait", "draw"):
                return trait(tree.value[1]) in found if tree.op == "trait" else tree.value[0] in DISCRETE
            if tree.op in ("const", "floor", "stairs") or is_binary(tree):
                return True
            return bool(tree.args) and all(map(separate, tree.args[1:] if tree.op == "where" else tree.args))

        while smooth := {x for x in found if not all(map(separate, [*self.settings(x), *self.motion(x)]))}:
            found -= smooth
        return found

    def _check_reach(self) -> None:
        continuous = [x.value[1] for x in self.meshed if x not in self.levels]
        if len(continuous) > MAX_MESH_TRAITS:
            raise Unsolvable(
                f"chance keeps spreading {len(continuous)} traits ({', '.join(continuous)}), and the solver's mesh "
                f"holds at most {MAX_MESH_TRAITS}"
            )
        for channel in self.channels:
            noisy = traits_in([channel.trigger]) & set(self.volatilities)
            moved = {x for other in self.channels if other.key == channel.key for x in other.sets}
            if channel.rearms and noisy - moved:
                raise Unsolvable(f"{channel.key} fires at each crossing of a noisy trait, which crosses without end")

    def spreading_draws(self, source: Source, traits: Iterable[Expr]) -> set[Expr]:
        """The continuous draws that the given traits of a new fish depend on."""
        found: dict[Expr, set[Expr]] = {x: set() for x in self.traits}
        found[AGE] = set(draws_in(source.age))

        def assign(values: dict[Expr, Expr], age: set[Expr]) -> None:
            for x, tree in values.items():
                read = traits_in([tree, *filter(None, self.limits.get(x, ()))], "self")
                found[x] = set(draws_in(tree)).union(*(age if y is AGE else found[y] for y in read))

        assign(source.at_birth, found[AGE] if any(TIME in inputs(x) for x in source.at_birth.values()) else set())
        for x in self.traits * len(self.traits) if source.age is not ZERO else ():
            if x in self.drifts:
                found[x] = found[x].union(found[AGE], *(found[y] for y in traits_in(self.motion(x))))
        assign(source.at_age, found[AGE])
        return {draw for x in traits if x not in self.levels for draw in found[x] if draw.value[0] not in DISCRETE}


def is_binary(tree: Expr) -> bool:
    if tree.op in ("mul", "where"):
        return all(is_binary(argument) for argument in tree.args[-2:])
    return tree in (ZERO, ONE) or tree.op in ("lt", "le", "eq", "ne", "and", "or", "not")
