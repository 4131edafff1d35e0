"""The log of events, which Python drains when it is full."""

from ibm.engine.state.context import Context, copy
from ibm.engine.state.model import GEAR
from ibm.native.jit import inlined, inner
from ibm.native.primitives import Floats, shift

from .current import CurrentEvent

# The start of a record in the event log; the fish follows, as formulas read it.
LOG_EVENT, LOG_COUNT, LOG_FISH, LOG_OTHER, LOG_VIEW = range(5)


class Log(Context):
    """The loops stop with LOG_FULL before an event that would find ``count`` at ``capacity``."""

    current: CurrentEvent

    records: Floats
    count: int
    capacity: int


@inlined
def is_full(log: Log) -> bool:
    return log.model.logged != 0 and log.count == log.capacity


@inner
def log_event(log: Log, number: int, fish: float, other: float) -> None:
    current = log.current
    record = shift(log.records, log.count * (LOG_VIEW + log.model.view_width))
    record[LOG_EVENT], record[LOG_FISH], record[LOG_OTHER] = number, fish, other
    record[LOG_COUNT] = current.outcome if log.model.events[number].kind == GEAR else current.brood
    copy(current.fish, shift(record, LOG_VIEW), log.model.view_width)
    log.count += 1
