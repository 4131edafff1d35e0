"""The routines that say when events happen: rates, conditions and probabilities, and their bounds."""

from dataclasses import dataclass

import numpy as np

from ibm.formula.tree import (
    AGE,
    ONE,
    TIME,
    Expr,
    apply,
    factors,
    product,
    reads,
    substitute,
    trait,
    traits_read,
    truth,
    walk,
)
from ibm.spec.system import Event

from .dependencies import responses, timing_of
from .emit import Routine
from .groups import Groups
from .growth.forms import ELAPSED
from .growth.inversion import solve
from .intervals import condition_bounds, rate_bounds
from .layout import AGE_FACTORS, ARRIVALS, CALENDAR, CONDITIONS, FISH, PAIR_RATES, RATES, UPDATES, handed
from .routines import NONE, Routines
from .singular import is_singular
from .switches import gaps, without_birth_date

_MOST_SHARED_PARTS = 30


@dataclass(frozen=True)
class ConditionCode:
    """The conditions of one owner: those of its events, then any thresholds of totals."""

    count: int
    events: int
    gap_count: int
    guesses: list[int]  # per gap, a routine of ``value`` for the age at which it may close, or NONE
    truths: int  # a routine that gives each condition, then each gap
    after: int  # one that gives each condition just after an instant
    bounds: int
    of_fish: bool
    reads_held: bool


def owner_of(event: Event) -> int:
    return {"arrival": ARRIVALS, "update": UPDATES}.get(event.kind, FISH)


def range_of(event: Event) -> int:
    """Events are numbered so that each kind of timing is one range. For rates, it is also their bounding routine."""
    if event.times is not None:
        return CALENDAR
    return PAIR_RATES if event.pair else (RATES if event.rate else CONDITIONS) + owner_of(event)


def varies(leaf: Expr) -> bool:
    return leaf.op in ("trait", "handed") or leaf is TIME


class Timings:
    """``value`` gives each event's rate, condition or probability under the event's own number."""

    def __init__(self, routines: Routines, events: list[Event], groups: Groups, *, coupled: bool) -> None:
        self._routines, self._needs = routines, routines.needs
        needs, in_step = routines.needs, routines.layout.locator(held=routines.needs.continuous)
        ranges: dict[int, dict[int, Expr]] = {}
        for number, event in enumerate(events):
            timing = groups.within(timing_of(event).tree) if event.pair else timing_of(event).tree
            timing = needs.ties.resolve(timing, instant=not event.rate)
            routines.emitter.add("value", Routine(value=timing), in_step if event.rate else routines.now, number)
            if event.rate:
                ranges.setdefault(range_of(event), {})[number] = timing
        self.fish_rates = [x for kind in (RATES, PAIR_RATES) for x in ranges.get(kind, {}).values()]
        self.banded = reads(self.fish_rates, "shared") & (needs.counted | needs.set_by_fish) - needs.continuous
        self.age_factors: list[Expr] = []  # of the rates of single fish, if they are tabulated
        self.other_factors: list[Expr] = []
        self.typical_traits: list[str] = []  # the envelope holds for fish that are born with these in their ranges
        self.envelope_bounds = AGE_FACTORS
        self.singular: list[int] = []  # in the coupled loop, these alone are: the rates that are infinite at birth
        if RATES in ranges:
            self._split_rates(ranges, coupled)
        in_classes = [
            x for kind in (RATES, PAIR_RATES) for e, x in ranges.get(kind, {}).items() if e not in self.singular
        ]
        self.rate_traits = traits_read(in_classes) | traits_read(in_classes, "other")
        for kind, trees in ranges.items():
            in_box = self._varies_in_band if coupled and kind in (RATES, PAIR_RATES) else varies
            ends = {2 * e + side: end for e, x in trees.items() for side, end in enumerate(rate_bounds(x, in_box))}
            routines.emitter.add("bounds", Routine(ends), in_step, kind)
        self._bound_typical()
        own = [[x.when.tree for x in events if x.when and owner_of(x) == owner] for owner in (FISH, ARRIVALS, UPDATES)]
        self.conditions = [self._conditions(own[FISH], needs.thresholds, True)]
        self.conditions += [self._conditions(each, [], False) for each in own[ARRIVALS:]]
        parts = self._shared_parts(own[FISH] + needs.thresholds)
        self.shared_turns = parts is not None
        self.turns_read_growth = bool(parts and traits_read(parts[0]) - {"age"})
        for each, of_fish in zip(parts or (), (True, False), strict=False):
            self.conditions.append(self._conditions(each + [apply("not", x) for x in each], [], of_fish))
        self._add_gates(own[FISH])

    def _add_gates(self, conditions: list[Expr]) -> None:
        """A gate gets bands if it is a number that events move."""
        needs, routines, gates = self._needs, self._routines, responses(conditions)
        changing, shared = needs.counted | needs.set_by_fish, {x: reads(x, "shared") for x in gates}
        banded = [x for x in gates if truth(x) is not x and shared[x] & changing and not shared[x] & needs.continuous]
        self.gates, self.banded_gates = list(dict.fromkeys(banded + gates)), len(banded)
        self.gate_routine = routines.fill(dict(enumerate(self.gates)))
        leaves = {gate: handed(i) for i, gate in enumerate(banded)}
        trees = [needs.ties.resolve(substitute(truth(x), leaves.get)) for x in conditions + needs.thresholds if banded]
        ends = [end for x in trees for end in condition_bounds(without_birth_date(x), varies)]
        self.conditions_in_bands = routines.bounds(ends)

    def _varies_in_band(self, leaf: Expr) -> bool:
        return varies(leaf) or (leaf.op == "shared" and leaf.value in self.banded)

    def _split_rates(self, ranges: dict[int, dict[int, Expr]], coupled: bool) -> None:
        """Write each rate as a factor that age alone bounds, to be tabulated once for all fish, times the rest."""
        aged, rest = {}, {}
        for number, rate in ranges[RATES].items():
            parts = factors(rate)
            shared_by_all = [self._needs.is_tabled(part) for part in parts]
            aged[number] = product(x for x, yes in zip(parts, shared_by_all, strict=True) if yes)
            rest[number] = product(x for x, yes in zip(parts, shared_by_all, strict=True) if not yes)
            self.singular += [number] if coupled and is_singular(self._needs, self._routines.layout, rate) else []
            if number not in self.singular if coupled else rest[number] is not ONE and not reads(aged[number], "trait"):
                aged[number], rest[number] = ONE, rate
        if self.singular if coupled else reads(aged.values(), "trait") or all(x is ONE for x in rest.values()):
            ranges[AGE_FACTORS], ranges[RATES] = aged, rest
            self.age_factors, self.other_factors = list(aged.values()), list(rest.values())

    def _bound_typical(self) -> None:
        """From a box of ages and birth values, and the run of each growth clock."""
        needs = self._needs
        runs = {Expr("growth_clock", value=clock): handed(i) for i, clock in enumerate(needs.growth.clocks)}
        trees = [substitute(substitute(factor, needs.paths.get), runs.get) for factor in self.age_factors]
        self.typical_traits = sorted(traits_read(trees) - needs.standard - {"age"})
        if self.typical_traits:
            self.envelope_bounds = self._routines.bounds([end for x in trees for end in rate_bounds(x, varies)])

    def _shared_parts(self, trees: list[Expr]) -> tuple[list[Expr], list[Expr]] | None:
        """The comparisons of age alone and of time alone, if nothing else can turn the conditions as a fish grows."""
        needs = self._needs

        def is_shared(node: Expr) -> bool:
            alone = needs.of_age_alone(node, needs.standard) or needs.reads_only(node, {TIME})
            return truth(node) is node and alone

        found = list(walk(*map(truth, trees), stop=is_shared))
        parts = [x for x in found if is_shared(x) and needs.growth.moving.intersection(walk(x))]
        if needs.growth.moving.intersection(found) or needs.integrated or needs.extents.oldest == np.inf:
            return None
        ages, times = [x for x in parts if TIME not in walk(x)], [x for x in parts if TIME in walk(x)]
        return (ages, times) if 0 < len(parts) <= _MOST_SHARED_PARTS else None

    def _guess(self, gap: Expr) -> int:
        """From the stored fish, where the gap moves with one closed flow."""
        growth, routines = self._needs.growth, self._routines
        flows = {trait(name): flow for name, flow in growth.flows.items() if flow}
        tree = substitute(gap, flows.get)
        unknowns = [node for node in walk(tree) if node is ELAPSED or node.op == "growth_clock"]
        if len(unknowns) != 1 or growth.moving.intersection(walk(gap)) - flows.keys():
            return NONE
        if (wait := solve(tree, unknowns[0])) is None:
            return NONE
        if unknowns[0] is not ELAPSED:
            wait = Expr("clock_wait", (*routines.layout.clocks[unknowns[0].value], wait))
        return routines.emitter.add("value", Routine(value=AGE + wait), routines.now)

    def _conditions(self, own: list[Expr], thresholds: list[Expr], of_fish: bool) -> ConditionCode:
        routines, needs, trees = self._routines, self._needs, list(map(truth, own + thresholds))
        truths = [needs.ties.resolve(tree) for tree in trees]
        signs = gaps(trees, needs.growth.moving.__contains__, needs.ties)
        return ConditionCode(
            count=len(trees),
            events=len(own),
            gap_count=len(signs),
            guesses=[self._guess(gap) for gap in signs],
            truths=routines.verbatim(dict(enumerate(truths + signs))),
            after=routines.verbatim({i: needs.ties.resolve(x, after=needs.growth.moving) for i, x in enumerate(trees)}),
            bounds=routines.bounds([end for x in truths for end in condition_bounds(without_birth_date(x), varies)]),
            of_fish=of_fish,
            reads_held=bool(reads(own, "shared") & needs.continuous),
        )
