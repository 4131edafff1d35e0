"""Tell whoever listens how far the solver has come in its present pass over the run."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[str, float, float], None]  # what is being computed, the time that is done, and the whole

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def reported_to(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def report(task: str, done: float, whole: float) -> None:
    if listener := _listener.get():
        listener(task, done, whole)
