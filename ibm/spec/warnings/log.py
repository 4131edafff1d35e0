"""Gather the warnings of one run or study, word them, and issue each once."""

import inspect
import warnings
from collections.abc import Callable, Iterable
from typing import Any

from ibm.errors import ScenarioWarning

from ..scenario import Scenario, system_of
from ..system import System
from .conditions import out_of_reach
from .finding import Finding
from .sizes import off_the_curve
from .slips import dates, law_arguments, unused, varied_but_unused
from .steps import noisy_conditions
from .undefined import undefined_at_entry

Record = dict[str, str]  # name, key and message, as run.json keeps them

RULES: tuple[Callable[[System], Iterable[Finding]], ...] = (
    lambda system: system.findings,
    dates,
    law_arguments,
    undefined_at_entry,
    off_the_curve,
    out_of_reach,
    unused,
)
MOST_POINTS = 32  # of a sweep, that the rules are applied to


class WarningLog:
    """Of the findings with one name and key, as at the points of a sweep, the first is kept."""

    def __init__(self) -> None:
        self._records: dict[tuple[str, str], Record] = {}
        self._issued = 0
        self._first: System | None = None

    @property
    def records(self) -> list[Record]:
        return list(self._records.values())

    def add(self, scenario: Scenario, findings: Iterable[Finding]) -> None:
        """Keep those that the scenario does not accept."""
        for name, key, cause, remedy, _ in findings:
            if (name, key) not in self._records and name not in scenario.to_dict()["run"].get("accept", ()):
                message = f'{scenario.name}, {key}: {cause}; {remedy}. To accept this, add "{name}" to run.accept'
                self._records[name, key] = {"name": name, "key": key, "message": message}

    def recall(self, scenario: Scenario, records: Iterable[Record]) -> None:
        """On resuming, keep what only the results of the earlier replicates showed."""
        accepted = scenario.to_dict()["run"].get("accept", ())
        for record in (x for x in records if x["name"] == "undefined-value" and x["name"] not in accepted):
            self._records.setdefault((record["name"], record["key"]), record)

    def issue(self) -> None:
        """Issue those that have been added since the last call."""
        new, self._issued = self.records[self._issued :], len(self._records)
        issue(new)

    def examine(self, *scenarios: Scenario) -> None:
        """Keep and issue what is known without running.

        The first call has the scenario or the points of a sweep. Later ones have what a study has made of it, with
        parts cut out, so they are spared the rules that look for the author's slips.
        """
        points = scenarios[:: -(len(scenarios) // -MOST_POINTS)] if self._first is None else ()
        for scenario in scenarios:
            self._first = self._first or system_of(scenario)
            self.add(scenario, noisy_conditions(system_of(scenario)))
            self.add(scenario, varied_but_unused(self._first, system_of(scenario)))
        for scenario in points:
            found = (finding for rule in RULES for finding in rule(system_of(scenario)))
            self.add(scenario, (x for x in found if ("varied-but-unused", x.key) not in self._records))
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
