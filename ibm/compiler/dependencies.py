"""What each formula reads decides which loop runs, what is held for a step, and whether the run is exact."""

from collections.abc import Iterable, Iterator

from ibm.formula.tree import AGE, TIME, Expr, apply, reads, rebuild, trait, traits_read, truth, walk
from ibm.spec.extents import Extents
from ibm.spec.system import Event, Formula, Origin, System
from ibm.spec.ties import Ties

from .growth.forms import GrowthForms
from .growth.typical import Typical
from .weather import Weather

_MOST_CONDITIONS = 62  # a fish keeps a bit for each


class Dependencies:
    def __init__(self, system: System, *, forecast: bool = True) -> None:
        """``forecast``: weather may be drawn ahead."""
        self.weather = Weather(system, wanted=forecast)
        self.system = system = self.weather.system
        self.timed = [event for event in system.events if event.times is None]
        self.ties, self.extents = Ties(system), Extents(system)
        self.growth = GrowthForms(system, self.ties, self.extents)
        self.drifting, self.integrated = list(self.growth.drifts), self.growth.integrated
        self.totals: dict[str, Expr] = {}  # with the totals that they read written out
        for name, formula in system.totals.items():
            self.totals[name] = self.written_out(formula.tree)

        self.moving_environment = [name for name, process in system.environment.items() if process.moves]
        self.set_by_fish = {name for event in self.timed if event.per_fish for name in shared_targets(event)}
        running = self.totals_in(self.running_formulas())
        self.thresholds = self._thresholds(running.values())
        self.counted = {"abundance", *(name for name, tree in self.totals.items() if self._changes_by_events(tree))}
        self.continuous = {*self.moving_environment, *self.totals.keys() - self.counted}
        self.held_in_drifts = self.continuous | self.counted | self.set_by_fish

        self.step_cause = next(self._step_causes(), None)
        self.coupling = next(self._couplings(), None)
        self.standard = self._standard_traits()
        self.typical = Typical(system, self.growth, self.extents, self.weather, self.reads_only)
        self.paths = {x: path for x, path in self.typical.paths.items() if x.value[1] not in self.standard}
        # The totals that each event keeps up, and the values that a step must not let run far.
        self.tracked = {name: tree for name, tree in running.items() if self.step_cause or name in self.counted}
        self.held = self._held() if self.step_cause else set()
        # The others are read by effects alone. All of them are interpolated, or else added up at each such event.
        self.untracked = {name: tree for name, tree in running.items() if name not in self.tracked}
        self.interpolated = self.untracked if all(map(self._is_smooth, self.untracked.values())) else {}

    def totals_in(self, formulas: Iterable[Formula]) -> dict[str, Expr]:
        names = reads((formula.tree for formula in formulas), "shared")
        return {name: total for name, total in self.totals.items() if name in names}

    def running_formulas(self) -> list[Formula]:
        """What is read between two entries of the calendar."""
        return [x for event in self.timed for x in (timing_of(event), *self.effect_formulas(event))] + self.motions()

    def written_out(self, tree: Expr) -> Expr:
        """With the totals that it reads, and with each kink that growth can pass as a threshold."""

        def spelt(old: Expr, new: Expr) -> Expr:
            if old.op == "sum":
                return Expr("sum", (rebuild(new.args[0], self._as_threshold, stop=lambda x: x.op == "sum"),))
            return self.totals.get(old.value, new) if old.op == "shared" else new

        return rebuild(tree, spelt)

    def _as_threshold(self, _: Expr, node: Expr) -> Expr:
        if node.op not in ("min", "max", "abs") or not (self.growth.moving - {TIME}).intersection(walk(node)):
            return node
        first, second = node.args[0], -node.args[0] if node.op == "abs" else node.args[1]
        return apply("where", apply("lt", first, second), *((first, second) if node.op == "min" else (second, first)))

    @property
    def method(self) -> str:
        return "stepped" if self.step_cause else "integrated" if self.cause else "exact"

    @property
    def cause(self) -> str | None:
        """Why the run is not exact."""
        numerical = [*self.integrated, *self.growth.clocks_of]
        return self.step_cause or (f"traits.{numerical[0]}.drift has no closed form" if numerical else None)

    def effect_formulas(self, event: Event) -> list[Formula]:
        """What is read at the instant of an event, with the weight of the fish that it takes or brings."""
        weighed = "weight" in self.system.derived and (event.dies or event.kind in ("death", "gear", "arrival"))
        return [*event.effect_formulas(), *([self.system.derived["weight"]] if weighed else [])]

    def founding_formulas(self) -> list[Formula]:
        """What is read to make the founders, besides their counts."""
        initial = self.system.initial
        return [*(step.value for origin in initial for step in origin.assignments), *(origin.age for origin in initial)]

    def motions(self) -> list[Formula]:
        processes = (*self.system.traits.values(), *self.system.environment.values())
        return [part for process in processes for part in (process.drift, process.noise) if part]

    def _thresholds(self, totals: Iterable[Expr]) -> list[Expr]:
        """The conditions within sums that growth or time can turn. Each turn is followed as an event of its own."""
        sums = [node for node in walk(*totals) if node.op == "sum" and not reads(node.args[0], "sum")]
        noisy = {name for name, process in self.system.traits.items() if process.noise}

        def is_threshold(node: Expr) -> bool:
            turns = truth(node) is node and bool(self.growth.moving.intersection(walk(node)))
            return turns and not traits_read(node) & noisy and reads(node, "shared") <= self._seldom_set()

        found = list(filter(is_threshold, walk(*(node.args[0] for node in sums), stop=is_threshold)))
        return found if len(found) + sum(bool(event.when) for event in self.timed) <= _MOST_CONDITIONS else []

    def _seldom_set(self) -> set[str]:
        return self.system.environment.keys() - self.set_by_fish - set(self.moving_environment)

    def _changes_by_events(self, total: Expr) -> bool:
        outside = list(walk(total, stop=lambda node: node.op == "sum"))
        if TIME in outside or reads(total, "shared").intersection(self.moving_environment):
            return False
        inside = set(walk(*(node.args[0] for node in outside if node.op == "sum"), stop=self.thresholds.__contains__))
        moving = self.growth.moving | {trait(name) for name, process in self.system.traits.items() if process.noise}
        shared = {node.value for node in inside if node.op == "shared"}
        return not inside & moving and shared <= self._seldom_set() and all(node.op != "sum" for node in inside)

    def _is_smooth(self, total: Expr) -> bool:
        terms = [node.args[0] for node in walk(total) if node.op == "sum"]
        inside = set(walk(*terms, stop=self.thresholds.__contains__)).difference(self.thresholds)
        rough = {TIME, *map(trait, (*self.integrated, *self.growth.reversing))}
        jumps = (x for x in inside if x.op in ("floor", "mod", "curve") or truth(x) is x)
        return (
            not inside & rough
            and not any(
                self.growth.moving.intersection(walk(x, stop=self.thresholds.__contains__)) - {*self.thresholds}
                for x in jumps
            )
            and reads(terms, "shared") <= self._seldom_set()
            and not reads(terms, "sum")
        )

    def _held(self) -> set[str]:
        everywhere = reads([*(x.tree for x in self.running_formulas()), *self.tracked.values()], "shared")
        in_sums = reads([node for node in walk(*self.tracked.values()) if node.op == "sum"], "shared")
        in_drifts = reads((x.tree for x in self.motions()), "shared")
        return (everywhere & self.continuous) | ((in_drifts | in_sums) & self.held_in_drifts)

    def _step_causes(self) -> Iterator[str]:
        for process in self.system.traits.values():
            if process.noise:
                yield f"{process.noise.key} is a noise"
        for process in self.system.environment.values():
            if formula := process.noise or process.drift:
                yield f"{formula.key} changes the environment continuously"
        for formula in self.motions():
            for name in sorted(reads(formula.tree, "shared") & self.held_in_drifts):
                yield f"{formula.key} reads '{name}', which the fish change"
        for formula in map(timing_of, self.timed):
            for name in sorted(reads(formula.tree, "shared") & self.continuous):
                yield f"{formula.key} reads '{name}', which changes continuously"

    def _couplings(self) -> Iterator[str]:
        """Reasons why lives cannot be followed one at a time."""
        for event in self.system.events:
            for found, what in (
                (event.pair, "is a pair event"),
                (event.mate, "needs a mate"),
                (event.bag, "has a bag limit"),
            ):
                if found:
                    yield f"{event.key} {what}"
        for event in self.timed:
            for name in sorted(shared_targets(event)):
                yield f"{event.key} sets '{name}'"
            for formula in (timing_of(event), *self.effect_formulas(event)):
                for name in sorted(reads(formula.tree, "shared") - self.system.environment.keys()):
                    yield f"{formula.key} reads '{name}'"
        if self.step_cause:
            yield self.step_cause

    def _standard_traits(self) -> set[str]:
        """The traits that are a function of age alone, in every fish that is born with the usual values."""
        system = self.system
        changed = {a.target.value[1] for event in system.events for a in event.sets if a.target.op == "trait"}
        given = {name for origin in system.origins for name in self.given_traits(origin)}
        standard = {
            name
            for name, process in system.traits.items()
            if not process.noise
            and name not in (*changed, *self.integrated, *self.growth.reversing)
            and (process.drift or name not in given)
        }
        while True:
            parts = {name: system.traits[name] for name in standard}
            kept = {
                name
                for name, x in parts.items()
                if all(self.of_age_alone(part.tree, standard) for part in (x.start, x.drift, x.min, x.max) if part)
            }
            if kept == standard:
                return standard
            standard = kept

    def is_tabled(self, factor: Expr) -> bool:
        """Whether age alone bounds it, for all typical fish."""
        inputs = traits_read(self.paths[node] for node in walk(factor) if node in self.paths)
        return self.of_age_alone(factor, self.standard | inputs)

    def of_age_alone(self, tree: Expr, standard: Iterable[str]) -> bool:
        return self.reads_only(tree, {AGE, *map(trait, standard)})

    def reads_only(self, tree: Expr, leaves: set[Expr]) -> bool:
        """Besides parameters that are the same in all replicates."""
        allowed = leaves | {Expr("parameter", value=name) for name in self.system.values}
        return all(node.op != "draw" and (node.args or node.op == "const" or node in allowed) for node in walk(tree))

    def given_traits(self, origin: Origin) -> set[str]:
        """The traits that an origin does not leave to their birth value."""
        traits = self.system.traits
        at_birth = [a for a in origin.at_birth if a.value.tree is not traits[a.target.value[1]].start.tree]
        return {assignment.target.value[1] for assignment in (*at_birth, *origin.at_age)}


def timing_of(event: Event) -> Formula:
    formula = event.rate or event.when or event.probability
    assert formula is not None
    return formula


def shared_targets(event: Event) -> set[str]:
    return {a.target.value for a in (*event.sets, *event.on_keep) if a.target.op == "shared"}


def time_terms(trees: Iterable[Expr]) -> list[Expr]:
    """The largest parts of the trees that read only the time, where they are dear enough to be worth keeping."""

    def of_time(node: Expr) -> bool:
        return all(x is TIME or x.op in ("const", "parameter") or x.args for x in walk(node)) and TIME in walk(node)

    dear = ("curve", "exp", "expm1", "log", "pow", "sin", "cos", "erf")
    return [x for x in walk(*trees, stop=of_time) if of_time(x) and any(y.op in dear for y in walk(x))]


def responses(trees: Iterable[Expr]) -> list[Expr]:
    """The largest parts of the trees that read shared values, and neither a fish nor the time nor a draw."""
    trees, private, public = list(trees), set[Expr](), set[Expr]()
    for node in walk(*trees):
        if node.op in ("trait", "draw", "column", "sum") or node is TIME or private.intersection(node.args):
            private.add(node)
        elif node.op == "shared" or public.intersection(node.args):
            public.add(node)
    return [node for node in walk(*trees, stop=public.__contains__) if node in public]
