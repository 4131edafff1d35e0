"""Checks of what a study is asked, made before anything runs."""

import numbers
from collections.abc import Mapping
from typing import Any

from ibm.errors import InputError, suggestion
from ibm.formula.tree import reads
from ibm.spec.arguments import adjusted, as_list, whole_number
from ibm.spec.scenario import Scenario, ScenarioLike, system_of
from ibm.spec.system import System
from ibm.spec.times import MAX_REPLICATES


def fraction(name: str, value: Any) -> float:
    if not is_number(value) or not 0 < value < 1:
        raise InputError(f"{name} must be a fraction above 0 and below 1, such as 0.05, not {value!r}")
    return float(value)


def is_number(value: Any) -> bool:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return False
    return bool(abs(value) < 1e308)  # type: ignore[operator]


def chosen_scenario(source: ScenarioLike, parameters: Mapping[str, Any] | None, seed: Any, vary: Any) -> Scenario:
    scenario = adjusted(source, parameters, seed=seed)
    if not isinstance(vary, Mapping | None):
        raise InputError(f"vary: expected a dictionary of names and values, not {vary!r:.40}")
    fixed = {str(name).removeprefix("parameters.") for name in parameters or ()}
    for name in map(str, vary or ()):
        if name in ("run.seed", "run.replicates"):
            raise InputError(f"'{name}' cannot be varied: all parts of a study share it")
        if name.removeprefix("parameters.") in fixed:
            raise InputError(f"'{name}' is both set and varied; do one or the other")
    return scenario


def replicate_count(scenario: Scenario, given: Any, default: int) -> int:
    """Unless it is given, the scenario's own count if that is above the study's default."""
    if given is None:
        return max(default, system_of(scenario).run.replicates)
    return whole_number("replicates", given, 10, MAX_REPLICATES)


def size_series(scenario: Scenario, vary: Mapping[str, Any] | None) -> tuple[str, dict[float, Scenario]]:
    """The one parameter that is varied, and the scenario at each of its values in rising order."""
    if not vary or len(vary) != 1:
        raise InputError("vary exactly one parameter, the one that sets the population's size: --vary size=10,40,160")
    ((name, given),) = vary.items()
    values = as_list(given)
    if not all(map(is_number, values)) or not 2 <= len(set(values)) <= 200:
        raise InputError(f"'{name}' needs from 2 to 200 different numbers to take, such as {name}=10,40,160")
    return name, {float(value): scenario.replace({name: value}) for value in sorted(set(values))}


def census_column(scenario: Scenario, column: Any) -> str:
    columns = system_of(scenario).columns
    if column not in columns:
        hint = suggestion(str(column), columns) or f"; it has {', '.join(columns)}"
        raise InputError(f"{scenario.name}: '{column}' is not a census column{hint}")
    return str(column)


def has_shared_randomness(system: System) -> bool:
    """Whether anything that all fish of a replicate share is left to chance."""
    updates = [event for event in system.events if event.kind == "update"]
    formulas = [x.start for x in system.environment.values()] + [x for y in updates for x in y.effect_formulas()]
    return bool(
        system.parameters.keys() - system.values.keys()
        or any(value.noise for value in system.environment.values())
        or any(event.rate or (event.probability and event.probability.tree.value != 1) for event in updates)
        or reads((formula.tree for formula in formulas), "draw")
    )
