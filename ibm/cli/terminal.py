"""Print text, tables and progress. Nothing that is printed is read as markup or as a terminal's control code."""

import errno
import math
import os
import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TextIO

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_SECONDS_BETWEEN_LINES = 10


def _print(text: str, stream: TextIO | None) -> None:
    """A command does not stop, or change its status, because nobody is listening any more."""
    if stream is not None:
        encoding = getattr(stream, "encoding", None) or "utf-8"
        shown = _CONTROL.sub(lambda found: repr(found[0])[1:-1], text).encode(encoding, "backslashreplace")
        try:
            print(shown.decode(encoding), file=stream, flush=True)
        except OSError as error:
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), stream.fileno())
            if stream is sys.stdout and error.errno not in (errno.EPIPE, errno.EINVAL):  # EINVAL on Windows
                raise


def say(text: str = "") -> None:
    """Print a result."""
    _print(text, sys.stdout)


def tell(text: str) -> None:
    """Print progress, a remark or an error."""
    _print(text, sys.stderr)


def number(value: Any, digits: int = 4) -> str:
    """So many significant digits, or all those before the point."""
    if not isinstance(value, float):
        return f"{value:,}" if type(value) is int else "" if value is None else str(value)
    return (
        "-"
        if math.isnan(value)
        else f"{value:,.0f}"
        if 10 ** (digits - 1) <= abs(value) < 1e12
        else f"{value:,.{digits}g}"
    )


def interval(low: float, high: float) -> str:
    return "" if math.isnan(low) else " to ".join(number(x, _digits(low, high)) for x in (low, high))


def estimate(mean: float, low: float, high: float) -> tuple[str, str]:
    """A mean and its interval, to the same precision."""
    return number(mean, _digits(low, high)), interval(low, high)


def _digits(low: float, high: float) -> int:
    """Enough to tell the two apart."""
    ratio = max(abs(low), abs(high)) / (high - low) if 0 < high - low < math.inf else 1
    return min(max(4, math.ceil(math.log10(ratio)) + 2), 10)


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]], *, left: int = 1) -> None:
    """The first ``left`` columns are aligned to the left."""
    lines = [list(header), *([number(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = (x.ljust(widths[k]) if k < left else x.rjust(widths[k]) for k, x in enumerate(line))
        say("  ".join(cells).rstrip())


@contextmanager
def progress_bar() -> Iterator[Callable[[int, int], None]]:
    """Gives a function to call with the number done and the total. Outside a terminal it prints a line now and then."""
    if sys.stderr is None or not sys.stderr.isatty():
        last = time.monotonic()

        def print_line(done: int, total: int) -> None:
            nonlocal last
            if done and time.monotonic() - last > _SECONDS_BETWEEN_LINES:
                last = time.monotonic()
                tell(f"{done:,} of {total:,} replicates")

        yield print_line
        return

    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn, TimeRemainingColumn

    columns = (BarColumn(), MofNCompleteColumn(), "replicates", TimeElapsedColumn(), "left", TimeRemainingColumn())
    bar = Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=4, redirect_stdout=False)
    task = bar.add_task("", total=None)
    with bar:
        yield lambda done, total: bar.update(task, completed=done, total=total)
