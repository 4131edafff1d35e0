"""What a scenario's form says about the laws of its census."""

from __future__ import annotations

import math
from collections.abc import Iterator

from ibm.formula.tree import ONE, ZERO, Expr, is_constant, reads, walk
from ibm.spec.system import Event, Origin, System, counter_columns
from ibm.spec.ties import Ties

from ..aggregate.demography import gains_and_losses

SMOOTH, JUMPS = "smooth", "jumps"
_DISCRETE = ("bernoulli", "binomial", "poisson")
_CONDITIONS = ("lt", "le", "eq", "ne", "and", "or", "not")


def _fixed(system: System, tree: Expr) -> float | None:
    """The value of a formula of the parameters that are not random."""
    try:
        return float(system.evaluate(Ties(system).resolve(tree))) if is_constant(tree) else None
    except KeyError:
        return None


def _is_condition(system: System, tree: Expr) -> bool:
    if tree.op in ("mul", "where"):
        return all(_is_condition(system, x) for x in tree.args[-2:])
    return tree.op in _CONDITIONS or _fixed(system, tree) in (0, 1)


def _draws(*trees: Expr) -> set[str]:
    return {name for name, _ in reads(trees, "draw")}


def counters(system: System) -> list[str]:
    return [name for event in system.events for name in counter_columns(event, weighed=False)]


def head_counts(system: System) -> list[str]:
    """The columns that count living fish."""
    totals = ((name, formula.tree) for name, formula in system.totals.items())
    return ["abundance", *(name for name, x in totals if x.op == "sum" and _is_condition(system, x.args[0]))]


def is_additive(system: System, column: str) -> bool:
    """Whether a column adds up a contribution from each fish or event, unlike a mean or a ratio."""

    def plain(tree: Expr) -> bool:
        names = reads(tree, "shared")
        return not any(x.op == "sum" for x in walk(tree)) and not names

    def additive(tree: Expr) -> bool:
        if tree.op == "shared":
            return tree.value not in system.environment and is_additive(system, tree.value)
        if tree.op in ("add", "sub", "neg"):
            return all(map(additive, tree.args))
        if tree.op in ("mul", "div") and plain(tree.args[1]):
            return additive(tree.args[0])
        if tree.op == "mul" and plain(tree.args[0]):
            return additive(tree.args[1])
        return plain(tree.args[0] if tree.op == "sum" else tree)

    formula = system.totals.get(column) or system.forcing.get(column)
    return additive(formula.tree) if formula else column not in system.environment


def once_per_fish(system: System) -> set[str]:
    """The columns to which each fish adds 0 or 1."""
    gears = (x for x in system.events if x.kind == "gear" and x.probability)
    always_kept = (f"{x.name}_caught" for x in gears if x.probability and _fixed(system, x.probability.tree) == 1)
    gains, losses = gains_and_losses(system)
    return {*head_counts(system), *gains, *losses, *always_kept}


def trials(system: System) -> float | None:
    """The most fish that a replicate can ever hold, if each enters as an independent trial; infinite for Poisson entry.

    None if fish come in clusters: broods, or batches that arrive together or not at all.
    """

    def entering(origin: Origin) -> float | None:
        if origin.count is None:
            assert origin.table is not None
            return float(origin.table.counts.sum())
        tree = origin.count.tree
        if (count := _fixed(system, tree)) is not None:
            return math.ceil(count)
        single = tree.op == "draw" and tree.value[0] in _DISCRETE and not _draws(*tree.args)
        return math.inf if single or not _draws(tree) else None

    def arriving(event: Event, origin: Origin) -> float | None:
        each = entering(origin)
        if event.kind == "birth" or each is None:
            return None
        if event.times is not None and event.probability and _is_condition(system, event.probability.tree):
            return each * len(event.times) if event.times else 0.0
        return math.inf if each <= 1 else None

    found = [*map(entering, system.initial), *(arriving(x, x.origin) for x in system.events if x.origin)]
    return None if None in found else float(sum(filter(None, found)))


def is_one_cohort(system: System) -> bool:
    """Whether all fish are founders, drawn from one law."""
    return len(system.origins) == len(system.initial) == 1 and system.initial[0].count is not None


def is_spread(system: System, value: Expr) -> bool:
    """Whether no two fish can share this value: a trait that all draw from a continuous law, and nothing resets."""
    process = system.traits.get(value.value[1]) if value.op == "trait" else None
    if process is None or process.min or process.max:
        return False
    if any(x.target.op == "trait" and x.target.value[1] == value.value[1] for y in system.events for x in y.sets):
        return False
    starts = [{x.target: x.value.tree for x in origin.assignments}[value] for origin in system.origins]
    return all(x.op == "draw" and x.value[0] not in (*_DISCRETE, "negative_binomial") for x in starts)


def shared_chance(system: System) -> tuple[str, str] | None:
    """Chance that all fish share, and so does not make a large population normal: its sort and its key.

    It jumps if it may be a rare, large event, and is smooth if it is a continuous draw or a noise.
    """

    def of_draws(key: str, names: set[str]) -> Iterator[tuple[str, str]]:
        if names:
            yield (JUMPS if names & set(_DISCRETE) else SMOOTH), key

    def found() -> Iterator[tuple[str, str]]:
        for formula in (*system.parameters.values(), *(x.start for x in system.environment.values())):
            yield from of_draws(formula.key, _draws(formula.tree))
        yield from ((SMOOTH, x.noise.key) for x in system.environment.values() if x.noise and x.noise.tree is not ZERO)
        events = [x for x in system.events if not x.per_fish]
        for origin in (*system.initial, *(x.origin for x in events if x.origin)):
            if origin.count:
                yield from of_draws(origin.count.key, _draws(origin.count.tree) - {"poisson", "binomial"})
        for event in events:
            yield from of_draws(event.key, _draws(*(x.value.tree for x in event.sets)))
            single = event.origin and event.origin.count and event.origin.count.tree is ONE
            chancy = event.rate or (event.probability and not _is_condition(system, event.probability.tree))
            if chancy and not single:
                yield JUMPS, event.key

    return min(found(), default=None, key=lambda x: x[0] != JUMPS)
