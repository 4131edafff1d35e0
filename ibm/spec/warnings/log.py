"""Gather the warnings of one run or study, word them, and issue each once."""

import inspect
import warnings
from collections.abc import Callable, Iterable
from typing import Any

from ibm.errors import ScenarioWarning

from ..scenario import Scenario, system_of
from ..system import System
from .finding import Finding
from .steps import noisy_conditions

Record = dict[str, str]  # name, key and message, as run.json keeps them

RULES: tuple[Callable[[System], Iterable[Finding]], ...] = (noisy_conditions,)


class WarningLog:
    """Of the findings with one name and key, as at the points of a sweep, the first is kept."""

    def __init__(self) -> None:
        self._records: dict[tuple[str, str], Record] = {}
        self._issued = 0

    @property
    def records(self) -> list[Record]:
        return list(self._records.values())

    def add(self, scenario: Scenario, findings: Iterable[Finding]) -> None:
        """Keep those that the scenario does not accept."""
        for name, key, cause, remedy in findings:
            if (name, key) not in self._records and name not in scenario.to_dict()["run"].get("accept", ()):
                message = f'{scenario.name}, {key}: {cause}; {remedy}. To accept this, add "{name}" to run.accept'
                self._records[name, key] = {"name": name, "key": key, "message": message}

    def issue(self) -> None:
        """Issue those that have been added since the last call."""
        new, self._issued = self.records[self._issued :], len(self._records)
        issue(new)

    def examine(self, *scenarios: Scenario) -> None:
        """Keep and issue what is known without running."""
        for scenario in scenarios:
            for rule in RULES:
                self.add(scenario, rule(system_of(scenario)))
        self.issue()


def warn_about(scenario: Scenario) -> list[Record]:
    """Issue what is known without running."""
    log = WarningLog()
    log.examine(scenario)
    return log.records


def issue(records: Iterable[Record]) -> None:
    """Python shows each against the user's own line, however deep in this package it was found."""
    for record in records:
        frame, level = inspect.currentframe(), 1
        while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "ibm":
            frame, level = frame.f_back, level + 1
        warnings.warn(ScenarioWarning(record["message"], record["name"], record["key"]), stacklevel=level)


def are_records(value: Any) -> bool:
    """Whether what a file holds has the shape of ``WarningLog.records``."""
    return isinstance(value, list) and all(
        isinstance(x, dict) and all(isinstance(x.get(key), str) for key in ("name", "key", "message")) for x in value
    )
