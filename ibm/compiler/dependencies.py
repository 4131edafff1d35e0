"""What each formula reads decides which loop runs, what is held for a step, and whether the run is exact."""

from collections.abc import Iterable, Iterator

from ibm.formula.tree import AGE, TIME, Expr, reads, substitute, trait, traits_read, walk
from ibm.spec.system import Event, Formula, Origin, System

from .flows import closed_flow

ELAPSED = Expr("elapsed")


class Dependencies:
    def __init__(self, system: System) -> None:
        self.system = system
        self.timed = [event for event in system.events if event.times is None]
        self.totals: dict[str, Expr] = {}  # with the totals that they read written out
        for name, formula in system.totals.items():
            self.totals[name] = self.written_out(formula.tree)

        self.drifting = [name for name, process in system.traits.items() if process.drift]
        moving = {AGE, TIME, *map(trait, self.drifting)}
        self.flows = {
            name: closed_flow(process.drift.tree, trait(name), ELAPSED, moving.__contains__)
            for name, process in system.traits.items()
            if process.drift
        }
        self.integrated = [name for name, flow in self.flows.items() if flow is None]
        # One equation that reads nothing else that moves has a monotone solution, even without a closed form.
        self.non_monotone = any(
            (moving - {trait(name)}).intersection(walk(self.drift(name))) for name in self.integrated
        )

        self.moving_environment = [name for name, process in system.environment.items() if process.moves]
        self.set_by_fish = {name for event in self.timed if event.per_fish for name in shared_targets(event)}
        self.counted = {"abundance", *(name for name, tree in self.totals.items() if self._changes_by_events(tree))}
        self.continuous = {*self.moving_environment, *self.totals.keys() - self.counted}
        self.held_in_drifts = self.continuous | self.counted | self.set_by_fish

        self.step_cause = next(self._step_causes(), None)
        self.coupling = next(self._couplings(), None)
        self.standard = self._standard_traits()

    def written_out(self, tree: Expr) -> Expr:
        return substitute(tree, lambda node: self.totals.get(node.value) if node.op == "shared" else None)

    def drift(self, name: str) -> Expr:
        formula = self.system.traits[name].drift
        assert formula is not None
        return formula.tree

    @property
    def method(self) -> str:
        return "stepped" if self.step_cause else "integrated" if self.integrated else "exact"

    @property
    def cause(self) -> str | None:
        """Why the run is not exact."""
        if self.integrated and not self.step_cause:
            return f"traits.{self.integrated[0]}.drift has no closed form"
        return self.step_cause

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

    def _changes_by_events(self, total: Expr) -> bool:
        if TIME in walk(total) or reads(total, "shared").intersection(self.moving_environment):
            return False
        terms = [node.args[0] for node in walk(total) if node.op == "sum"]
        still = {name for name, process in self.system.traits.items() if not process.moves}
        seldom_set = self.system.environment.keys() - self.set_by_fish
        return traits_read(terms) <= still and reads(terms, "shared") <= seldom_set and not reads(terms, "sum")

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
        if self.cause:
            yield self.cause

    def _standard_traits(self) -> set[str]:
        """The traits that are a function of age alone, in every fish that is born with the usual values."""
        system = self.system
        changed = {a.target.value[1] for event in system.events for a in event.sets if a.target.op == "trait"}
        given = {name for origin in system.origins for name in self.given_traits(origin)}
        standard = {
            name
            for name, process in system.traits.items()
            if not process.noise and name not in (*changed, *self.integrated) and (process.drift or name not in given)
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

    def of_age_alone(self, tree: Expr, standard: Iterable[str]) -> bool:
        allowed = {AGE, *map(trait, standard), *(Expr("parameter", value=name) for name in self.system.values)}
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
