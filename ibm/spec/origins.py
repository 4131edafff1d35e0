"""Work out, for founders, arrivals and newborn, which formula sets which trait and in what order."""

from dataclasses import replace
from typing import Any

from ibm.errors import suggestion
from ibm.formula.draws import NOT_NEGATIVE
from ibm.formula.tree import ZERO, Expr, trait, traits_read

from . import schema
from .names import Names, Place
from .sources import Sources
from .system import Assignment, Formula, Origin, Process

NEWBORN = Place(fish="self", prefixes={"parent": "parent", "mate": "other", "other": "other"}, draws=True)


def read_origin(
    names: Names, traits: dict[str, Process], sources: Sources, key: str, entry: schema.Founders, parent: Place | None
) -> Origin:
    """``parent`` is the place of a birth's own formulas; None for fish that come from outside."""
    table = sources.fish(key, entry)
    columns = tuple(table.columns) if table else ()
    if parent is None and entry.count is None and table is None and key.startswith("initial"):
        names.fail(f"{key}.count", "this key is required, unless there is a file")
    count = None
    if entry.count is not None or table is None:
        source = 1 if entry.count is None else entry.count
        count = names.formula(f"{key}.count", source, parent or Place(draws=True), NOT_NEGATIVE)

    if "age" in columns:
        if entry.age is not None:
            names.fail(f"{key}.age", "age is also given by a column")
        age = _from_column(key, "age")
    else:
        age = names.formula(f"{key}.age", entry.age or 0, Place(draws=True, columns=columns), NOT_NEGATIVE)

    present = {"parent": "parent"} | {x: "other" for x in parent.prefixes if x != "parent"} if parent else {}
    place = replace(NEWBORN, prefixes=present)
    given = {name: _from_column(key, name) for name in columns if name != "age"}
    for name, source in entry.traits.items():
        if name in given:
            names.fail(f"{key}.traits.{name}", "this trait is also given by a column")
        given[name] = read_trait_value(names, f"{key}.traits.{name}", name, source, place)

    later = set() if age.tree is ZERO else _set_at_age(given, traits)
    at_birth = {name: given[name] if name in given.keys() - later else traits[name].start for name in traits}
    for name, formula in at_birth.items():
        for whose in {"parent", "other"} - set(present.values()):
            if traits_read(formula.tree, whose):
                names.fail(
                    f"{key}.traits.{name}",
                    f"give this trait a value here: {formula.key} reads a "
                    f"{'parent' if whose == 'parent' else 'mate'}, and these fish have none",
                )
    at_age = {name: formula for name, formula in given.items() if name in later}
    return Origin(key, count, age, _in_order(names, traits, at_birth), _in_order(names, traits, at_age), table)


def read_trait_value(names: Names, key: str, name: str, source: Any, place: Place) -> Formula:
    declared = names.document.traits
    if name not in declared:
        names.fail(key, f"'{name}' is not a trait that can be set{suggestion(name, declared)}")
    if declared[name].formula is not None:
        names.fail(key, f"'{name}' is derived by its formula, so it cannot be set")
    return names.formula(key, source, place, levels=names.levels.get(name))


def _from_column(key: str, name: str) -> Formula:
    return Formula(f"{key}.columns.{name}", name, Expr("column", value=name))


def _set_at_age(given: dict[str, Formula], traits: dict[str, Process]) -> set[str]:
    """The given values that describe the fish as it is now, not as it was born."""
    changing = {"age"} | {name for name, process in traits.items() if process.moves}
    while more := {name for name in given.keys() - changing if traits_read(given[name].tree) & changing}:
        changing |= more
    return changing & given.keys()


def _in_order(names: Names, traits: dict[str, Process], values: dict[str, Formula]) -> tuple[Assignment, ...]:
    needs = {
        name: traits_read([part.tree for part in (formula, traits[name].min, traits[name].max) if part])
        for name, formula in values.items()
    }
    order = names.in_order(needs, {name: formula.key for name, formula in values.items()})
    return tuple(Assignment(trait(name), values[name]) for name in order)
