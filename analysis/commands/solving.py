"""Show how far the solver has come, once it has taken long enough for anyone to wonder."""

import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from ibm.cli.terminal import tell

SECONDS_IN_TERMINAL, SECONDS_BETWEEN_LINES = 1, 10


@contextmanager
def solver_progress() -> Iterator[None]:
    """In a terminal, a line that is rewritten and then removed. Elsewhere, a line now and then."""
    from ..continuum.progress import reported_to

    terminal = sys.stderr is not None and sys.stderr.isatty()
    due = time.monotonic() + (SECONDS_IN_TERMINAL if terminal else SECONDS_BETWEEN_LINES)
    status: Any = None
    passes, before = 1, 0.0

    def show(task: str, done: float, whole: float) -> None:
        nonlocal due, status, passes, before
        passes, before = passes + (done < before), done
        if time.monotonic() < due:
            return
        due = time.monotonic() + (0.25 if terminal else SECONDS_BETWEEN_LINES)
        line = f"Solving for the {task}: pass {passes}, {done / (whole or 1):.0%}"
        if not terminal:
            tell(line)
        elif status is None:
            from rich.console import Console

            status = stack.enter_context(Console(stderr=True).status(line))
        else:
            status.update(line)

    with ExitStack() as stack, reported_to(show):
        yield
