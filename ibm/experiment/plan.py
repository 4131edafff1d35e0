"""What a run or sweep is to simulate, and its record in run.json."""

import json
import platform
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np

from ibm.compiler.dependencies import Dependencies
from ibm.errors import InputError, suggestion
from ibm.spec.arguments import fresh_seed
from ibm.spec.scenario import Scenario, portable_files, system_of
from ibm.spec.system import System
from ibm.spec.warnings.log import WarningLog
from ibm.spec.warnings.steps import StepBiases
from ibm.store.parts import FORMAT, OPTIONAL_TABLES, Part

from .changes import scenario_digest

METHODS = ("exact", "integrated", "stepped")


@cache
def versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("fish-ibm", "mesa", "numba", "numpy", "pyarrow")}
    return libraries | {"python": platform.python_version()}


def as_json(value: Any) -> Any:
    """The value as it will be read back from run.json."""
    return json.loads(
        json.dumps(value, default=lambda x: x.tolist() if isinstance(x, np.ndarray | np.generic) else str(x))
    )


@dataclass
class Plan:
    scenario: Scenario
    record: tuple[str, ...]
    overrides: dict[str, Any]
    replicates_given: bool
    sweep: dict[str, Any] | None = None  # with the list of "points", each a dictionary of changes
    scenarios: list[Scenario] = field(default_factory=list)  # one for each point
    warnings: WarningLog = field(default_factory=WarningLog)
    step_biases: StepBiases = field(default_factory=StepBiases)

    def fix_run_settings(self, replicates: int | None = None, seed: int | None = None) -> None:
        """Write the seed and the number of replicates into the scenario, so that it alone repeats the run."""
        settings = system_of(self.scenario).run
        if settings.seed is None or replicates not in (None, settings.replicates):
            seed = next(x for x in (settings.seed, seed, fresh_seed()) if x is not None)
            changes = {"run.seed": seed, "run.replicates": replicates or settings.replicates}
            self.scenario = self.scenario.replace(changes)

    def at(self, point: int) -> Scenario:
        return self.scenarios[point] if self.sweep else self.scenario

    @property
    def systems(self) -> list[System]:
        return [system_of(scenario) for scenario in self.scenarios or [self.scenario]]

    def label(self, point: int) -> str:
        """A point as messages call it; empty if nothing is varied."""
        values = ", ".join(f"{x} = {value}" for x, value in self.sweep["points"][point].items()) if self.sweep else ""
        return f"point {point} ({values})" if values else ""

    def add_step_bias(self, part: Part, total: float) -> None:
        self.step_biases.add(self.label(part.point), system_of(self.at(part.point)).run, total, part.size)

    def info(self) -> dict[str, Any]:
        settings, files = system_of(self.scenario).run, portable_files(self.scenario)
        needs = max(map(Dependencies, self.systems), key=lambda x: METHODS.index(x.method))
        return {
            "format": FORMAT,
            "complete": False,
            "scenario": self.scenario.name,
            "seed": settings.seed,
            "replicates": settings.replicates,
            "finished": 0,
            "exact": needs.method == "exact",
            "method": needs.method,
            "cause": needs.cause,
            "step": needs.system.run.step if needs.method == "stepped" else None,
            "fixed_step": needs.system.run.fixed_step,
            "step_bias": None,
            "warnings": self.warnings.records,
            "events": 0,
            "proposals": 0,
            "simulate_seconds": 0.0,
            "stopped": None,
            "record": list(self.record),
            "overrides": as_json(self.overrides),
            "inputs": sorted(files.keys() - {"scenario.toml"}),
            "scenario_sha256": scenario_digest(files),
            "started": datetime.now(UTC).isoformat(timespec="seconds"),
            "versions": dict(versions()),
        } | ({"sweep": self.sweep, "summary": None} if self.sweep else {})


def recorded_tables(record: str | Iterable[str]) -> tuple[str, ...]:
    names = record.split(",") if isinstance(record, str) else record if isinstance(record, Iterable) else [record]
    chosen = {str(name).strip() for name in names} - {""}
    for name in sorted(chosen.difference(OPTIONAL_TABLES)):
        hint = suggestion(name, OPTIONAL_TABLES) or f"; the choices are {' and '.join(OPTIONAL_TABLES)}"
        raise InputError(f"record: '{name}' is not a table that is recorded on request{hint}")
    return tuple(sorted(chosen))
