"""The errors and warnings that users see. Each error carries the exit status of the command that meets it."""

import difflib
from collections.abc import Iterable
from typing import Any


class IbmError(Exception):
    """A problem that is reported as a message, with no traceback."""

    exit_status = 3


class InputError(IbmError, ValueError):
    """A scenario, table, option or run folder that cannot be used. Nothing has been changed."""

    exit_status = 2


class RunError(IbmError, RuntimeError):
    """A run stopped at a limit or a fault. Finished replicates are kept."""

    run: Any = None  # the incomplete Run, when ibm.run or ibm.sweep raised this


class ScenarioWarning(UserWarning):
    """A scenario runs, but its results may mislead. ``name`` is what ``run.accept`` takes; ``key`` is the entry."""

    def __init__(self, message: str, name: str = "", key: str = "") -> None:
        super().__init__(message)
        self.name, self.key = name, key


def missing_extra(feature: str, package: str, extra: str) -> InputError:
    """The project is not on PyPI, so the advice must not be to install it by name."""
    return InputError(f'{feature} needs {package}; in the folder of fish-ibm\'s source, run: pip install ".[{extra}]"')


def suggestion(word: str, known: Iterable[str]) -> str:
    """The tail of a message that offers the nearest known word, or nothing if none is near."""
    by_lower = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower()[:100], by_lower, n=1)
    return f"; did you mean '{by_lower[close[0]]}'?" if close else ""
