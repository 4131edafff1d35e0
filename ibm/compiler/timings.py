"""The routines that say when events happen: rates, conditions and probabilities, and their bounds."""

from dataclasses import dataclass

from ibm.formula.tree import ONE, TIME, Expr, factors, product, reads, traits_read, truth
from ibm.spec.system import Event

from .dependencies import timing_of
from .emit import Routine
from .feedback import responses
from .intervals import condition_bounds, rate_bounds
from .layout import AGE_FACTORS, ARRIVALS, CALENDAR, CONDITIONS, FISH, PAIR_RATES, RATES, UPDATES
from .routines import Routines
from .switches import gaps, without_birth_date


@dataclass(frozen=True)
class ConditionCode:
    """The conditions of one owner: those of its events, then any thresholds of totals."""

    count: int
    events: int
    gap_count: int
    truths: int  # a routine that gives each condition, then each gap
    after: int  # one that gives the conditions of the events just after an instant
    reads_held: bool


def owner_of(event: Event) -> int:
    return {"arrival": ARRIVALS, "update": UPDATES}.get(event.kind, FISH)


def group_of(event: Event) -> int:
    """The routine of ``bounds`` that covers the event. Events are numbered so that each group is one range."""
    if event.times is not None:
        return CALENDAR
    return PAIR_RATES if event.pair else (RATES if event.rate else CONDITIONS) + owner_of(event)


def varies(leaf: Expr) -> bool:
    return leaf.op == "trait" or leaf is TIME


class Timings:
    """``value`` gives each event's rate, condition or probability under the event's own number."""

    def __init__(self, routines: Routines, events: list[Event], *, coupled: bool) -> None:
        self._routines, self._needs = routines, routines.needs
        needs, in_step = routines.needs, routines.layout.locator(held=routines.needs.continuous)
        groups: dict[int, dict[int, Expr]] = {}
        for number, event in enumerate(events):
            timing = needs.ties.resolve(timing_of(event).tree, instant=not event.rate)
            routines.emitter.add("value", Routine(value=timing), in_step if event.rate else routines.now, number)
            if event.rate:
                groups.setdefault(group_of(event), {})[number] = timing
        self.fish_rates = [x for group in (RATES, PAIR_RATES) for x in groups.get(group, {}).values()]
        self.banded = reads(self.fish_rates, "shared") & (needs.counted | needs.set_by_fish) - needs.continuous
        self.rate_traits = traits_read(self.fish_rates) | traits_read(self.fish_rates, "other")
        self.age_factors: list[Expr] = []  # of the rates of single fish, if they are tabulated
        self.other_factors: list[Expr] = []
        if not coupled and RATES in groups:
            self._split_rates(groups)
        for group, trees in groups.items():
            in_box = self._varies_in_band if coupled and group in (RATES, PAIR_RATES) else varies
            ends = {2 * e + side: end for e, x in trees.items() for side, end in enumerate(rate_bounds(x, in_box))}
            routines.emitter.add("bounds", Routine(ends), in_step, group)
        self.conditions = [self._conditions(events, owner) for owner in (FISH, ARRIVALS, UPDATES)]
        self.gates = responses(x.when.tree for x in events if x.when and x.per_fish)
        self.gate_routine = routines.fill(dict(enumerate(self.gates)))

    def _varies_in_band(self, leaf: Expr) -> bool:
        return varies(leaf) or (leaf.op == "shared" and leaf.value in self.banded)

    def _split_rates(self, groups: dict[int, dict[int, Expr]]) -> None:
        """Write each rate as a function of age alone, to be tabulated once for all fish, times the rest."""
        aged, rest = {}, {}
        for number, rate in groups[RATES].items():
            parts = factors(rate)
            shared_by_all = [self._needs.of_age_alone(part, self._needs.standard) for part in parts]
            aged[number] = product(x for x, yes in zip(parts, shared_by_all, strict=True) if yes)
            rest[number] = product(x for x, yes in zip(parts, shared_by_all, strict=True) if not yes)
            if rest[number] is not ONE and not reads(aged[number], "trait"):
                aged[number], rest[number] = ONE, rate
        if reads(aged.values(), "trait") or all(x is ONE for x in rest.values()):
            groups[AGE_FACTORS], groups[RATES] = aged, rest
            self.age_factors, self.other_factors = list(aged.values()), list(rest.values())

    def _conditions(self, events: list[Event], owner: int) -> ConditionCode:
        routines, needs = self._routines, self._needs
        own = [x.when.tree for x in events if x.when and owner_of(x) == owner]
        trees = own + (needs.thresholds if owner == FISH else [])
        truths = [needs.ties.resolve(truth(tree)) for tree in trees]
        signs = gaps(trees, needs.growth.moving.__contains__, needs.ties)
        if trees:
            ends = [end for tree in truths for end in condition_bounds(without_birth_date(tree), varies)]
            routines.emitter.add("bounds", Routine(dict(enumerate(ends))), routines.now, CONDITIONS + owner)
        routine = routines.verbatim(dict(enumerate(truths + signs)))
        after = routines.verbatim(
            {i: needs.ties.resolve(truth(x), after=needs.growth.moving) for i, x in enumerate(own)}
        )
        return ConditionCode(
            len(trees), len(own), len(signs), routine, after, bool(reads(own, "shared") & needs.continuous)
        )
