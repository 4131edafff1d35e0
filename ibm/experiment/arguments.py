"""Check the options that the verbs share."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from ibm.errors import InputError, suggestion
from ibm.spec.arguments import whole_number
from ibm.spec.scenario import Scenario, ScenarioLike, as_scenario
from ibm.spec.times import MAX_REPLICATES, MAX_SEED
from ibm.store.parts import OPTIONAL_TABLES


def recorded_tables(record: str | Iterable[str]) -> tuple[str, ...]:
    names = record.split(",") if isinstance(record, str) else record if isinstance(record, Iterable) else [record]
    chosen = {str(name).strip() for name in names} - {""}
    for name in sorted(chosen.difference(OPTIONAL_TABLES)):
        hint = suggestion(name, OPTIONAL_TABLES) or f"; the choices are {' and '.join(OPTIONAL_TABLES)}"
        raise InputError(f"record: '{name}' is not a table that is recorded on request{hint}")
    return tuple(sorted(chosen))


def adjusted(
    source: ScenarioLike,
    parameters: Mapping[str, Any] | None = None,
    replicates: int | None = None,
    seed: int | None = None,
) -> Scenario:
    """The scenario with the options that were given written into it."""
    if not isinstance(source, Scenario | Mapping | str | os.PathLike):
        raise InputError(f"scenario: expected a path, a name, a dictionary or a Scenario, not {source!r:.40}")
    if not isinstance(parameters, Mapping | None):
        raise InputError(f"parameters: expected a dictionary of names and values, not {parameters!r:.40}")
    changes = dict(parameters or {})
    if replicates is not None:
        changes["run.replicates"] = whole_number("replicates", replicates, 1, MAX_REPLICATES)
    if seed is not None:
        changes["run.seed"] = whole_number("seed", seed, 0, MAX_SEED)
    scenario = as_scenario(source)
    return scenario.replace(changes) if changes else scenario
