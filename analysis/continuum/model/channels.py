"""Restate a scenario's formulas and events in the few forms that the solver knows.

Fixed parameters become numbers and totals are written out. Two kinds of leaf are new: ``sum``, whose value is the
formula that is added up over the fish, and ``field``, a sum over partners that also depends on the fish itself.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import NamedTuple

from ibm.formula.digits import keep_digits
from ibm.formula.tree import ONE, ZERO, Expr, apply, const, substitute, trait, traits_read, truth, walk
from ibm.spec.events import change_of
from ibm.spec.system import Assignment, Event, FishTable, Formula, Origin, System
from ibm.spec.ties import is_clock

from .discrete_draws import with_discrete_draws
from .errors import Unsolvable


def counter(name: str) -> Expr:
    return Expr("counter", value=name)


def sum_of(tree: Expr) -> Expr:
    return ZERO if tree is ZERO else Expr("sum", value=tree)


LOST = counter("weight lost")  # by deaths, less what arrived and what was there at the start


class Kernel(NamedTuple):
    """How much a partner counts: a factor of its own (written as of "self") times one of both fish."""

    partner: Expr
    joint: Expr


@dataclass(eq=False)
class Source:
    """How new fish are made; see ``Origin``."""

    key: str
    count: Expr | None
    age: Expr
    at_birth: dict[Expr, Expr]
    at_age: dict[Expr, Expr]
    table: FishTable | None

    def formulas(self) -> list[Expr]:
        return [self.age, *self.at_birth.values(), *self.at_age.values()]


@dataclass(frozen=True, eq=False)
class Channel:
    """One way in which an event can turn out."""

    key: str
    timing: str  # rate, when or calendar
    trigger: Expr  # the rate, the condition or the probability
    per_fish: bool = True
    dies: bool = False
    times: frozenset[float] = frozenset()
    sets: dict[Expr, Expr] = field(default_factory=dict)  # of the fish's traits
    partner_sets: dict[Expr, Expr] = field(default_factory=dict)  # of the partner's
    changes: dict[Expr, Expr] = field(default_factory=dict)  # added to counters and environment values
    assigns: dict[Expr, Expr] = field(default_factory=dict)  # environment values set for the whole population
    source: Source | None = None
    newborn: Expr | None = None  # the counter of new fish
    kernel: Kernel | None = None  # picks the partner, where an effect depends on it
    mirror: bool = False  # the same pair event as the channel before, as the partner meets it
    rearms: bool = False  # only notes that the condition of a `when` event has turned false again

    @property
    def removes(self) -> bool:
        return self.dies or bool(self.sets)

    def effects(self) -> list[Expr]:
        trees = [x for part in (self.sets, self.changes, self.assigns) for x in part.values()]
        return trees + ([*self.source.formulas(), self.source.count or ONE] if self.source else [])


class Translator:
    def __init__(self, system: System) -> None:
        self.system = system
        self.totals: dict[str, Expr] = {"abundance": sum_of(ONE)}
        for name, formula in system.totals.items():
            self.totals[name] = self.tree(formula)
        self.weight = None if system.weight is None else self.tree(system.weight)
        self.latches: list[Expr] = []

    def tree(self, formula: Formula | Expr) -> Expr:
        done = substitute(formula.tree if isinstance(formula, Formula) else formula, self._leaf)
        return with_discrete_draws(substitute(keep_digits(done), self._operation), self.system.curves)

    def _leaf(self, node: Expr) -> Expr | None:
        if node.op == "parameter" and node.value in self.system.values:
            return const(self.system.values[node.value])
        if node.op == "sum" and node.args:
            return sum_of(self.tree(node.args[0]))
        return self.totals.get(node.value) if node.op == "shared" else None

    def _operation(self, node: Expr) -> Expr | None:
        if node.op in ("eq", "ne") and any(map(self._drifts, walk(node))):  # the fish pass through the value
            a, b = (substitute(x, self._operation) for x in node.args)
            equal = apply("and", apply("le", a, b), apply("le", b, a))
            return equal if node.op == "eq" else apply("not", equal)
        if node.op != "mod" and not (node.op == "curve" and self.system.curves[node.value].step):
            return None
        a, b = (substitute(x, self._operation) for x in (node.args[0], node.args[-1]))
        if node.op == "mod":
            return Expr("gap", (a, b * apply("floor", a / b)))
        return Expr("stairs", (a,), node.value)

    def _drifts(self, node: Expr) -> bool:
        process = self.system.traits.get(node.value[1]) if node.op == "trait" else None
        return is_clock(node) or bool(process and process.drift)

    def source(self, origin: Origin) -> Source:
        at_birth, at_age = ({x.target: self.tree(x.value) for x in part} for part in (origin.at_birth, origin.at_age))
        count = None if origin.count is None else self.tree(origin.count)
        return Source(origin.key, count, self.tree(origin.age), at_birth, at_age, origin.table)

    def channels(self, event: Event) -> Iterator[Channel]:
        if event.kind == "gear":
            yield from self._gear(event)
            return
        timing = "rate" if event.rate else "when" if event.when else "calendar"
        formula = event.rate or event.when or event.probability
        assert formula is not None
        channel = Channel(event.key, timing, self.tree(formula), event.per_fish, times=frozenset(event.times or ()))
        if event.origin:
            changes = {counter(f"{event.name}_parent_deaths"): ONE} if event.dies else {}
            channel = replace(channel, source=self.source(event.origin), newborn=counter(event.name))
        else:
            changes = {counter(event.name): ONE}
        channel = self._with_effects(channel, event.kind == "death" or event.dies, event.sets, changes)
        if timing == "when":
            channel = replace(channel, trigger=truth(channel.trigger))
        if event.pair:
            yield from _paired(channel)
            return
        if event.mate:
            if timing == "when":
                raise Unsolvable(f"{event.key} looks for a mate at the instant a condition turns true")
            yield from _mated(channel, truth(self.tree(event.mate)))
            return
        yield from self._latched(channel) if timing == "when" and event.per_fish else [channel]

    def _gear(self, gear: Event) -> Iterator[Channel]:
        if gear.bag:
            raise Unsolvable(f"{gear.key} has a bag limit, which depends on each angler's catch of the day")
        assert gear.rate and gear.probability and gear.release_mortality
        rate, keep, harm = (self.tree(x) for x in (gear.rate, gear.probability, gear.release_mortality))
        landed = {} if self.weight is None else {"yield": self.weight}
        for outcome, chance, sets, counts in (
            ("kept", keep, gear.on_keep, {"kept": ONE} | landed),
            ("harmed", (ONE - keep) * harm, (), {"release_deaths": ONE}),
            ("released", (ONE - keep) * (ONE - harm), gear.sets, {}),
        ):
            changes = {counter(f"{gear.name}_{ending}"): x for ending, x in ({"caught": ONE} | counts).items()}
            yield self._with_effects(Channel(gear.key, "rate", rate * chance), outcome != "released", sets, changes)

    def _with_effects(
        self, channel: Channel, dies: bool, assignments: tuple[Assignment, ...], changes: dict[Expr, Expr]
    ) -> Channel:
        sets, partner_sets, assigns = {}, {}, {}
        once = not channel.per_fish and (channel.timing != "rate" or channel.source is None)
        for assignment in assignments:
            target, value = assignment.target, self.tree(assignment.value)
            if value is target:  # it changes nothing, so it must not put a trait on the mesh
                continue
            if target.op == "trait" and target.value[0] == "other":
                partner_sets[trait(target.value[1])] = value
            elif target.op == "trait":
                sets[target] = value
            elif not once and (change := change_of(assignment)) is not None:
                changes = changes | {target: self.tree(change)}
            elif once or channel.timing == "calendar":
                assigns[target] = value
            else:
                raise Unsolvable(
                    f"{assignment.value.key} lets a single fish reset a value that all share, so the value has no "
                    f"limit for large populations; only '{target.value} + change' has"
                )
        if dies and self.weight is not None:
            changes = changes | {LOST: self.weight}
        sets = {} if dies else sets
        return replace(channel, dies=dies, sets=sets, partner_sets=partner_sets, changes=changes, assigns=assigns)

    def _latched(self, channel: Channel) -> list[Channel]:
        """Every `when` event must take the fish out of its condition. If it may not, a hidden trait does."""
        if channel.dies or substitute(channel.trigger, channel.sets.get) is ZERO:
            return [channel]
        latch, condition = trait(f"{channel.key} has fired"), channel.trigger
        self.latches.append(latch)
        return [
            replace(channel, trigger=condition * (ONE - latch), sets=channel.sets | {latch: ONE}),
            Channel(channel.key, "when", (ONE - condition) * latch, sets={latch: ZERO}, rearms=True),
        ]


def as_self(tree: Expr) -> Expr:
    return substitute(tree, lambda node: trait(node.value[1]) if node.op == "trait" else None)


def _factors(tree: Expr) -> list[Expr]:
    if tree.op in ("mul", "and"):
        return [x for side in tree.args for x in _factors(side if tree.op == "mul" else truth(side))]
    if tree.op == "div":
        return [*_factors(tree.args[0]), *(ONE / x for x in _factors(tree.args[1]))]
    return [tree]


def _separated(tree: Expr) -> tuple[Expr, Kernel]:
    """The factor that reads no partner, and the rest."""
    groups: list[list[Expr]] = [[ONE], [ONE], [ONE]]
    for factor in _factors(tree):
        groups[0 if not traits_read(factor, "other") else 2 if traits_read(factor) else 1].append(factor)
    own, partner, joint = (reduce(Expr.__mul__, group) for group in groups)
    return own, Kernel(as_self(partner), joint)


def _over_partners(kernel: Kernel) -> Expr:
    return sum_of(kernel.partner) if kernel.joint is ONE else Expr("field", value=kernel)


def _summed_over_partners(tree: Expr) -> Expr:
    if tree.op in ("add", "sub"):
        return apply(tree.op, *map(_summed_over_partners, tree.args))
    own, kernel = _separated(tree)
    if kernel.joint.op in ("add", "sub") and kernel.partner is ONE:
        return own * _summed_over_partners(kernel.joint)
    return own * _over_partners(kernel)


def _needs_partner(channel: Channel) -> bool:
    return bool(channel.partner_sets or traits_read(channel.effects(), "other"))


def _swapped(tree: Expr) -> Expr:
    roles = {"self": "other", "other": "self"}
    return substitute(tree, lambda node: trait(node.value[1], roles[node.value[0]]) if node.op == "trait" else None)


def _paired(channel: Channel) -> list[Channel]:
    if not _needs_partner(channel):
        return [replace(channel, trigger=_summed_over_partners(channel.trigger))]
    sides = [replace(channel, partner_sets={})]
    if channel.partner_sets:
        sets = {x: _swapped(value) for x, value in channel.partner_sets.items()}
        sides.append(Channel(channel.key, "rate", _swapped(channel.trigger), sets=sets, mirror=True))
    parts = [_separated(side.trigger) for side in sides]
    return [
        replace(side, trigger=own * _over_partners(kernel), kernel=kernel)
        for side, (own, kernel) in zip(sides, parts, strict=True)
    ]


def _mated(channel: Channel, condition: Expr) -> list[Channel]:
    own, kernel = _separated(condition)
    if not channel.partner_sets:
        trigger = channel.trigger * own * truth(_over_partners(kernel))
        return [replace(channel, trigger=trigger, kernel=kernel if _needs_partner(channel) else None)]
    if kernel.joint is not ONE:
        raise Unsolvable(f"{channel.key} changes a mate that is chosen by comparison with the parent")
    return _paired(replace(channel, trigger=channel.trigger * condition * Expr("ratio", (ONE, sum_of(kernel.partner)))))
