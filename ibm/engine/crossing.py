"""Find the first age at which a ``when`` condition turns, by bisection on its interval bounds."""

from ibm.compiler.jit import inlined, inner
from ibm.compiler.layout import CONDITIONS, FISH
from ibm.compiler.primitives import BORN, Floats

from .state import BAD_RATE, CLOSE, FIRES, KIND, RUNNING, TURNS, Lane, bound, fail, value
from .thinning import box_of, just_after, look


@inlined
def holds(lane: Lane, row: Floats, event: int) -> bool:
    """Whether the condition was true when last looked at. The row keeps one bit for each."""
    return (int(row[lane.model.conditions_column]) >> (event - lane.model.first[CONDITIONS])) & 1 == 1


@inlined
def flip(lane: Lane, row: Floats, event: int) -> None:
    column = lane.model.conditions_column
    row[column] = int(row[column]) ^ (1 << (event - lane.model.first[CONDITIONS]))


@inner
def _turned(lane: Lane, row: Floats, owner: int, age: float) -> int:
    """The first condition that has turned by this age, those that fire before those that lapse; or -1."""
    look(lane, row, owner, age, lane.probe)
    lapsed = -1
    for e in range(lane.model.first[CONDITIONS + owner], lane.model.first[CONDITIONS + owner + 1]):
        if (value(lane, e, lane.probe, lane.probe) != 0) != holds(lane, row, e):
            if not holds(lane, row, e):
                return e
            lapsed = e
    return lapsed


@inner
def _may_turn(lane: Lane, row: Floats, owner: int, first: float, last: float) -> bool:
    box_of(lane, row, owner == FISH, first, last)
    ends = lane.second_ends
    bound(lane, CONDITIONS + owner, lane.box, lane.box, ends)
    for e in range(lane.model.first[CONDITIONS + owner], lane.model.first[CONDITIONS + owner + 1]):
        if ends[2 * e] == 0 if holds(lane, row, e) else ends[2 * e + 1] != 0:
            return True
    return False


@inner
def _narrow(lane: Lane, row: Floats, owner: int, before: float, after: float, event: int) -> int:
    for _ in range(70):
        middle = before + (after - before) / 2
        if not before < middle < after:
            break
        turned = _turned(lane, row, owner, middle)
        if turned >= 0:
            after, event = middle, turned
        else:
            before = middle
    lane.found_age = after
    return event + KIND * TURNS


@inner
def first_turn(lane: Lane, row: Floats, owner: int, age: float, happening: int) -> int:
    """A turn that comes before the happening found at ``lane.found_age``; else that happening.

    Ages and times are worked out from one another, so they are only good to an instant. The search starts an instant
    late, lest a turn be met twice, and ends an instant late, so that a turn always precedes its time on the calendar.
    """
    duration, end = lane.model.duration, max(lane.found_age, age)
    start = age + CLOSE * max(row[BORN] + age, age, duration / 1000)
    if happening < 0:
        end += CLOSE * max(row[BORN] + end, end)
    if not _may_turn(lane, row, owner, age, max(start, end)):
        return happening
    event = _turned(lane, row, owner, age) if age == 0 else -1
    if event < 0 or holds(lane, row, event):
        event = _turned(lane, row, owner, start)
    if event >= 0:
        lapses_after_birth = age == 0 and holds(lane, row, event)
        if lapses_after_birth and start > end:
            return happening
        lane.found_age = start if lapses_after_birth else age
        return event + KIND * TURNS
    finest = resolution = 1e-9 * duration
    span = (end - start) / 2
    while start < end and lane.status == RUNNING:
        until = min(max(start + span, just_after(start)), end)
        if not _may_turn(lane, row, owner, start, until):
            resolution = finest
            span *= 1.5
        elif span > resolution:
            span /= 3
            continue
        else:
            event = _turned(lane, row, owner, until)
            if event >= 0:
                return _narrow(lane, row, owner, start, until, event)
            span = resolution = min(2 * resolution, 1e-4 * duration)  # the bounds cannot tell; the values must
        start = until
    return happening


@inlined
def takes_effect(lane: Lane, row: Floats, owner: int, age: float, happening: int) -> bool:
    """Whether a happening that is due is an event. If not, it is dealt with here."""
    kind, event = happening >> 8, happening & (KIND - 1)
    if kind == FIRES:
        return True
    if kind == TURNS:
        flip(lane, row, event)
        return holds(lane, row, event)
    report(lane, row, owner, age, kind, event)
    return False


@inner
def report(lane: Lane, row: Floats, owner: int, age: float, fault: int, event: int) -> None:
    look(lane, row, owner, age, lane.probe)
    rate = value(lane, event, lane.probe, lane.probe)
    fail(lane, fault if rate >= 0 else BAD_RATE, lane.model.events[event].timing_formula, rate, lane.probe)


@inlined
def undo(lane: Lane, row: Floats, happening: int) -> None:
    """Put a happening back, to be tried again when there is room."""
    if happening >> 8 == TURNS:
        flip(lane, row, happening & (KIND - 1))
