"""The routines that make new fish, and that work out what an event does."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ibm.formula import tree
from ibm.formula.tree import ONE, ZERO, Expr, conjuncts, substitute, trait, traits_read, truth
from ibm.spec.events import change_of
from ibm.spec.system import Assignment, Event, Formula, Origin, System

from .dependencies import Dependencies
from .emit import Routine
from .layout import ANGLERS, COUNT, FIRST_SETTING, KEEP, RELEASE_MORTALITY, Layout
from .rewrite import expose_failed_draws


class Setting(NamedTuple):
    target: Expr
    formula: Formula
    value: Expr
    additive: bool = False  # the value is a change, to be added up over the fish


def newborn(system: System, layout: Layout, origin: Origin) -> Routine:
    """The traits at birth; the value is the age."""
    age = expose_failed_draws(origin.age.tree)
    known = {tree.AGE: ZERO, tree.TIME: tree.TIME - age}
    return Routine(_in_turn(system, layout, origin.at_birth, known), age)


def standard_newborn(needs: Dependencies, layout: Layout) -> Routine:
    """The birth values that all standard fish share."""
    traits = {name: process for name, process in needs.system.traits.items() if name in needs.standard}
    read = {name: traits_read(x.tree for x in (p.start, p.min, p.max) if x) for name, p in traits.items()}
    steps = [Assignment(trait(name), traits[name].start) for name in _each_after(read)]
    return Routine(_in_turn(needs.system, layout, steps, {tree.AGE: ZERO}))


def _each_after(read: dict[str, set[str]]) -> Iterator[str]:
    """The names, each after those that it reads."""
    waiting = list(read)
    while waiting:
        name = next((name for name in waiting if not read[name].intersection(waiting)), waiting[0])
        waiting.remove(name)
        yield name


def grown(system: System, layout: Layout, origin: Origin) -> Routine:
    """The traits that are given for a fish that has been carried to its age."""
    return Routine(_in_turn(system, layout, origin.at_age, {}))


def _in_turn(system: System, layout: Layout, steps: Iterable[Assignment], known: dict[Expr, Expr]) -> dict[int, Expr]:
    outputs = {}
    for step in steps:
        name = step.target.value[1]
        value = system.traits[name].limited(expose_failed_draws(step.value.tree))
        outputs[layout.columns[name]] = known[step.target] = substitute(value, known.get)
    return outputs


def settings(system: System, event: Event, assignments: Iterable[Assignment]) -> list[Setting]:
    """What is set, with traits held within their limits. A trait whose limit is moved is held within it afresh."""
    found = []
    new: dict[Expr, tuple[Formula, Expr]] = {}
    for assignment in assignments:
        if assignment.target.op == "trait":
            new[assignment.target] = assignment.value, expose_failed_draws(assignment.value.tree)
            continue
        change = change_of(assignment) if not event.rate and event.per_fish else None
        value = expose_failed_draws(change or assignment.value.tree)
        found.append(Setting(assignment.target, assignment.value, value, change is not None))
    for whose in ("self", "other"):
        found += _held_traits(system, whose, {x.value[1]: item for x, item in new.items() if x.value[0] == whose})
    return found


def _held_traits(system: System, whose: str, new: dict[str, tuple[Formula, Expr]]) -> list[Setting]:
    limits = {name: [end for end in (x.min, x.max) if end] for name, x in system.traits.items()}
    read = {name: traits_read(end.tree for end in ends) - {name} for name, ends in limits.items()}
    final: dict[str, Expr] = {}
    found, placeholder = [], Expr("given", value=-1)
    for name in _each_after(read):
        if name in new or read[name] & final.keys():
            formula, value = new.get(name) or (limits[name][0], trait(name, whose))
            swaps = {trait(x): final.get(x, trait(x, whose)) for x in system.traits} | {placeholder: value}
            final[name] = substitute(system.traits[name].limited(placeholder), swaps.get)
            found.append(Setting(trait(name, whose), formula, final[name]))
    return found


def consequences(event: Event, values: Iterable[Setting]) -> dict[int, Expr]:
    """Empty where there is nothing to compute: a plain death, or a birth of one."""
    outputs = {FIRST_SETTING + i: setting.value for i, setting in enumerate(values)}
    if event.origin and event.origin.count and (outputs or event.origin.count.tree is not ONE):
        outputs[COUNT] = expose_failed_draws(event.origin.count.tree)
    if event.kind == "gear":
        assert event.probability is not None and event.release_mortality is not None
        if outputs or event.bag or event.probability.tree is not ONE:
            outputs |= {KEEP: event.probability.tree, RELEASE_MORTALITY: event.release_mortality.tree}
        if event.bag:
            outputs[ANGLERS] = event.bag.anglers.tree
    if event.when:  # ``age > 2`` fires at an age of exactly 2, and its effects must find it true
        met = {part: ONE for part in conjuncts(event.when.tree) if truth(part) is part}
        return {slot: substitute(value, met.get) for slot, value in outputs.items()}
    return outputs
