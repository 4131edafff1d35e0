"""Check the options that the verbs and ``FishModel`` share."""

import numbers
import os
import secrets
from collections.abc import Iterable, Mapping
from typing import Any

from ibm.errors import InputError

from .scenario import Scenario, ScenarioLike, as_scenario
from .times import MAX_REPLICATES, MAX_SEED


def whole_number(name: str, value: Any, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low <= value <= high or value % 1:  # type: ignore[operator]
        raise InputError(f"{name}: expected a whole number from {low:,} to {high:,}, not {value!r:.40}")
    return int(value)  # type: ignore[call-overload]


def fresh_seed() -> int:
    return secrets.randbits(48)  # R and JavaScript read JSON numbers as doubles, which hold this many bits


def as_list(values: Any) -> list[Any]:
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]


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
