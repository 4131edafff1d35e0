"""Find the first age at which a ``when`` condition turns, by bisection on its interval bounds."""

from ibm.compiler.layout import CONDITIONS, FISH
from ibm.engine.state.context import BAD_RATE, CLOSE, RUNNING, Context, bound, fail, value
from ibm.engine.state.model import FIRES, KIND, TURNS
from ibm.native.jit import inlined, inner
from ibm.native.primitives import BORN, Floats

from .thinning import Search, box_of, just_after, look


@inlined
def holds(context: Context, row: Floats, event: int) -> bool:
    """Whether the condition was true when last looked at. The row keeps one bit for each."""
    return (int(row[context.model.conditions_column]) >> (event - context.model.first[CONDITIONS])) & 1 == 1


@inlined
def flip(context: Context, row: Floats, event: int) -> None:
    column = context.model.conditions_column
    row[column] = int(row[column]) ^ (1 << (event - context.model.first[CONDITIONS]))


@inner
def _turned(search: Search, row: Floats, owner: int, age: float) -> int:
    """The first condition that has turned by this age, those that fire before those that lapse; or -1."""
    look(search.integrator, row, owner, age, search.seen)
    lapsed = -1
    for e in range(search.model.first[CONDITIONS + owner], search.model.first[CONDITIONS + owner + 1]):
        if (value(search, e, search.seen, search.seen) != 0) != holds(search, row, e):
            if not holds(search, row, e):
                return e
            lapsed = e
    return lapsed


@inner
def _may_turn(search: Search, row: Floats, owner: int, first: float, last: float) -> bool:
    box_of(search, row, owner == FISH, first, last)
    ends = search.condition_ends
    bound(search, CONDITIONS + owner, search.box, search.box, ends)
    for e in range(search.model.first[CONDITIONS + owner], search.model.first[CONDITIONS + owner + 1]):
        if ends[2 * e] == 0 if holds(search, row, e) else ends[2 * e + 1] != 0:
            return True
    return False


@inner
def _narrow(search: Search, row: Floats, owner: int, before: float, after: float, event: int) -> int:
    for _ in range(70):
        middle = before + (after - before) / 2
        if not before < middle < after:
            break
        turned = _turned(search, row, owner, middle)
        if turned >= 0:
            after, event = middle, turned
        else:
            before = middle
    search.found_age = after
    return event + KIND * TURNS


@inner
def first_turn(search: Search, row: Floats, owner: int, age: float, pending: int) -> int:
    """A turn that comes before the event found at ``search.found_age``; else that event.

    Ages and times are worked out from one another, so they are only good to an instant. The search starts an instant
    late, lest a turn be met twice, and ends an instant late, so that a turn always precedes its time on the calendar.
    """
    duration, end = search.model.duration, max(search.found_age, age)
    start = age + CLOSE * max(row[BORN] + age, age, duration / 1000)
    if pending < 0:
        end += CLOSE * max(row[BORN] + end, end)
    if not _may_turn(search, row, owner, age, max(start, end)):
        return pending
    event = _turned(search, row, owner, age) if age == 0 else -1
    if event < 0 or holds(search, row, event):
        event = _turned(search, row, owner, start)
    if event >= 0:
        lapses_after_birth = age == 0 and holds(search, row, event)
        if lapses_after_birth and start > end:
            return pending
        search.found_age = start if lapses_after_birth else age
        return event + KIND * TURNS
    finest = resolution = 1e-9 * duration
    span = (end - start) / 2
    while start < end and search.status == RUNNING:
        until = min(max(start + span, just_after(start)), end)
        if not _may_turn(search, row, owner, start, until):
            resolution = finest
            span *= 1.5
        elif span > resolution:
            span /= 3
            continue
        else:
            event = _turned(search, row, owner, until)
            if event >= 0:
                return _narrow(search, row, owner, start, until, event)
            span = resolution = min(2 * resolution, 1e-4 * duration)  # the bounds cannot tell; the values must
        start = until
    return pending


@inlined
def takes_effect(search: Search, row: Floats, owner: int, age: float, pending: int) -> bool:
    """Whether what is due is an event. If it is a lapse or a fault, it is dealt with here."""
    kind, event = pending >> 8, pending & (KIND - 1)
    if kind == FIRES:
        return True
    if kind == TURNS:
        flip(search, row, event)
        return holds(search, row, event)
    report(search, row, owner, age, kind, event)
    return False


@inner
def report(search: Search, row: Floats, owner: int, age: float, fault: int, event: int) -> None:
    look(search.integrator, row, owner, age, search.seen)
    rate = value(search, event, search.seen, search.seen)
    fail(search, fault if rate >= 0 else BAD_RATE, search.model.events[event].timing_formula, rate, search.seen)


@inlined
def undo(context: Context, row: Floats, pending: int) -> None:
    """Put an event back, to be tried again when there is room."""
    if pending >> 8 == TURNS:
        flip(context, row, pending & (KIND - 1))
