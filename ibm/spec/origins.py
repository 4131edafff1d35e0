"""Work out, for founders, arrivals and newborn, which formula sets which trait and in what order."""

from dataclasses import replace
from typing import Any

from ibm.errors import InputError, suggestion
from ibm.formula.draws import NOT_NEGATIVE
from ibm.formula.tree import ZERO, Expr, trait, traits_read

from . import schema
from .ages import UnknownAgeError, measured, note_contradictions, with_ages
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
        source = 0 if entry.age is None else entry.age
        age = names.formula(f"{key}.age", source, Place(draws=True, columns=columns), NOT_NEGATIVE)

    present = {"parent": "parent"} | {x: "other" for x in parent.prefixes if x != "parent"} if parent else {}
    place = replace(NEWBORN, prefixes=present, columns=tuple(x for x in columns if x != "age" and x not in traits))
    given = {name: _from_column(key, name) for name in columns if name in traits}
    for name, source in entry.traits.items():
        if name in given:
            names.fail(f"{key}.traits.{name}", "this trait is also given by a column")
        given[name] = read_trait_value(names, f"{key}.traits.{name}", name, source, place)

    def origin_at(age: Formula, *, from_birth: bool = False) -> Origin:
        later = set() if age.tree is ZERO else _set_at_age(given, traits)
        at_birth = {name: given[name] if name in given.keys() - later else traits[name].start for name in traits}
        if not from_birth:
            at_birth |= {name: given[name] for name in _birth_is_moot(traits, given, later)}
        _check_relatives(names, key, at_birth, set(present.values()), later)
        at_age = {name: formula for name, formula in given.items() if name in later}
        return Origin(
            key,
            count,
            age,
            _in_order(names, traits, at_birth),
            _in_order(names, traits, at_age),
            table,
            entry.age is not None or "age" in columns,
        )

    origin = origin_at(age)
    if table is None:
        return origin
    if entry.age is None and "age" not in columns and measured(traits, origin):
        try:
            origin = with_ages(names, traits, origin, origin_at(_from_column(key, "age"), from_birth=True))
        except UnknownAgeError as error:
            sources.ageless.append((origin, str(error)))
        except InputError:  # the fish cannot be described from birth
            sources.ageless.append((origin, "the values at birth are not known without a parent"))
    note_contradictions(names, traits, origin)
    return origin


def _birth_is_moot(traits: dict[str, Process], given: dict[str, Formula], later: set[str]) -> set[str]:
    """Given traits whose birth value would need a relative, and would be overwritten before anything read it."""
    carried = [part for name in traits.keys() - later for part in (traits[name].drift, traits[name].noise) if part]
    born = [given.get(name, traits[name].start) for name in traits.keys() - later]
    unread = later - traits_read([formula.tree for formula in (*carried, *born)])
    inherited = {x for x in unread for whose in ("parent", "other") if traits_read(traits[x].start.tree, whose)}
    return {name for name in inherited if not traits_read(given[name].tree)}


def _check_relatives(names: Names, key: str, values: dict[str, Formula], present: set[str], later: set[str]) -> None:
    for name, formula in values.items():
        for whose, relative in (("parent", "parent"), ("other", "mate")):
            if whose not in present and traits_read(formula.tree, whose):
                fix = "other traits follow from that value up to the age, so give them too, or leave out the age"
                fix = fix if name in later else "give this trait a value here"
                names.fail(f"{key}.traits.{name}", f"{formula.key} reads a {relative}, and these fish have none; {fix}")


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
