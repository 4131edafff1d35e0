"""Private clocks in the coupled loop: for ``when`` conditions, for rates that no class can bound, and for the events of
the population as a whole. Those of the fish that are due within the window wait in a heap."""

import math

from ibm.compiler.layout import ARRIVALS, FISH, UPDATES
from ibm.engine.growth.reading import age_at, rounded
from ibm.engine.state.context import INSTANT, Context, instant, just_after, swap_streams
from ibm.engine.state.model import KIND, NOTHING, RESUMES, SETTLES, TURNS
from ibm.engine.state.store import Store, is_hole, row_of
from ibm.engine.timing.crossing import Crossing, first_turn
from ibm.engine.timing.thinning import MOST_MISSES, TABLED, Search, next_event
from ibm.native.jit import inlined, inner
from ibm.native.primitives import AGE, BORN, Floats, shift
from ibm.native.structs import Slot, Slots, Struct, as_int

from .gates import GRADES, Gates, centre_bands, grade_of
from .window import Window

SETTLING = 1
_LEAST_AGE = 1e-305  # too little to show in any trait
_REACH = 16  # windows, for clocks that last


class ScheduledEvent(Struct):
    """The next event on a private clock."""

    time: float
    age: float
    level: float  # a proposal is accepted if the rate is above this
    bound: float
    event: int
    order: int  # within an instant: 0 for a rate, SETTLING, or more than that by the event's rank
    position: Slot  # in the heap; negative if not there
    grade: Slot  # see ``Gates``; negative if the fish is in no list
    before: Slot  # its neighbours in the list of its grade, or -1
    after: Slot


class HeapEntry(Struct):
    """A copy of what orders a clock, so that sifting stays within the heap."""

    time: float
    order: Slot
    slot: Slot


class Clocks(Context):
    """``heap`` orders the slots whose event is due within the window, and each of those knows its position there."""

    crossing: Crossing
    gates: Gates
    search: Search
    store: Store
    window: Window

    of_fish: ScheduledEvent  # per slot
    of_population: ScheduledEvent  # per owner that is not a fish
    spans: Floats  # likewise: the last window of its search
    heap: HeapEntry
    heap_size: int
    graded: Slots  # per grade, the first of its fish, or -1
    gathered: Slots  # scratch
    has_heap: int  # Python has made room for ``heap`` and ``of_fish``
    scheduled: int  # the fish have been scheduled before, since the last restart


@inlined
def owner_row(store: Store, owner: int) -> Floats:
    return shift(store.population_rows, (owner - ARRIVALS) * store.model.width)


@inlined
def has_clocks(search: Search) -> bool:
    return search.any_private != 0 or search.model.conditions[FISH].count != 0


@inlined
def clocks_last(search: Search) -> bool:
    """From one window to the next. Bounds that rest on the bands of a window do not."""
    return search.any_private == 0 or (search.any_private == TABLED and search.model.envelope.unshared != 0)


@inner
def _schedule(
    clocks: Clocks, row: Floats, owner: int, lived: float, age: float, until: float, clock: ScheduledEvent
) -> None:
    """Rates are searched from ``lived``, and conditions from ``age``, unless that is negative."""
    model, search, end = clocks.model, clocks.search, until - row[BORN]
    pending, search.found_age = NOTHING, end
    if search.any_private if owner == FISH else model.first[owner] < model.first[owner + 1]:
        typical = owner == FISH and model.tabled != 0 and row[model.life_column] != 0
        pending = next_event(search, row, owner, lived, end, typical)
    if age >= 0 and model.conditions[owner].count:
        pending = first_turn(clocks.crossing, row, owner, age, pending, model.grouping.standard != 0)
    clock.event, clock.age, clock.time, clock.order = pending, search.found_age, math.inf, 0
    if pending != NOTHING:
        clock.level, clock.bound, time, slack = search.found_level, search.found_bound, row[BORN] + clock.age, 0.0
        if pending >> 8 in (TURNS, SETTLES):
            clock.order = SETTLING + (1 + model.events[pending & (KIND - 1)].rank if pending >> 8 == TURNS else 0)
            time, slack = rounded(time, time), instant(clocks, 0.0, time)
        time = until if time + slack >= until else time
        clock.time = time if clock.age > age + slack and time > clocks.time else clocks.time


@inner
def schedule_population(clocks: Clocks, owner: int, age: float) -> None:
    search = clocks.search
    clock = clocks.of_population[owner - ARRIVALS]
    if owner == UPDATES:
        swap_streams(clocks)
    search.span = clocks.spans[owner - ARRIVALS]
    _schedule(clocks, owner_row(clocks.store, owner), owner, age, age, clocks.horizon, clock)
    clocks.spans[owner - ARRIVALS] = search.span
    if owner == UPDATES:
        swap_streams(clocks)


@inlined
def _precedes(first: ScheduledEvent, second: ScheduledEvent) -> bool:
    return first.time < second.time if first.time != second.time else first.order < second.order


@inlined
def _earlier(time: float, order: int, entry: HeapEntry) -> bool:
    return (time < entry.time) | (time == entry.time) & (order < entry.order)


@inlined
def _put(clocks: Clocks, position: int, time: float, order: int, slot: int) -> None:
    entry, clocks.of_fish[slot].position = clocks.heap[position], position
    entry.time, entry.order, entry.slot = time, order, slot


@inner
def _sift(clocks: Clocks, position: int, slot: int) -> None:
    """Put a slot into a hole in the heap. The hole sinks to the bottom, which takes no branch, and the slot rises."""
    heap, time, order = clocks.heap, clocks.of_fish[slot].time, clocks.of_fish[slot].order
    while 2 * position + 1 < clocks.heap_size:
        child, second = 2 * position + 1, heap[min(2 * position + 2, clocks.heap_size - 1)]
        child += _earlier(second.time, second.order, heap[child])
        _put(clocks, position, heap[child].time, heap[child].order, heap[child].slot)
        position = child
    while position > 0 and _earlier(time, order, heap[(position - 1) >> 1]):
        parent = heap[(position - 1) >> 1]
        _put(clocks, position, parent.time, parent.order, parent.slot)
        position = (position - 1) >> 1
    _put(clocks, position, time, order, slot)


@inner
def _leave_heap(clocks: Clocks, slot: int) -> None:
    position = as_int(clocks.of_fish[slot].position)
    if position >= 0:
        clocks.of_fish[slot].position = -1
        clocks.heap_size -= 1
        if position < clocks.heap_size:
            _sift(clocks, position, as_int(clocks.heap[clocks.heap_size].slot))


@inlined
def cancel(clocks: Clocks, slot: int) -> None:
    clock = clocks.of_fish[slot]
    _leave_heap(clocks, slot)
    if clock.grade >= 0:
        if clock.before >= 0:
            clocks.of_fish[clock.before].after = clock.after
        else:
            clocks.graded[clock.grade] = clock.after
        if clock.after >= 0:
            clocks.of_fish[clock.after].before = clock.before
        clock.grade = -1


@inlined
def _enlist(clocks: Clocks, slot: int) -> None:
    """Put a clock in the heap if it is due within the window, and in the list of its grade."""
    clock = clocks.of_fish[slot]
    clock.position = -1
    if clock.time <= clocks.window.end * (1 + 2 * INSTANT):
        clocks.heap_size += 1
        _sift(clocks, clocks.heap_size - 1, slot)
    if clock.grade >= 0:
        clock.before, clock.after, clocks.graded[clock.grade] = -1, clocks.graded[clock.grade], slot
        if clock.after >= 0:
            clocks.of_fish[clock.after].before = slot


@inlined
def _lived_age(clocks: Clocks, row: Floats) -> float:
    """The age up to which a fish has met its risks.

    A hazard that is infinite at birth can have much of its risk within the last digit of the time. So all that is due
    at a rate happens before clocks are drawn again, and then a fish has lived to the end of that digit. A newborn that
    has not been given the chance is still stored at age 0.
    """
    age = clocks.time - row[BORN]
    return age + (just_after(clocks.time) - clocks.time) / 2 if age > 0 or row[AGE] > 0 else 0.0


@inner
def _schedule_fish(clocks: Clocks, slot: int, age: float, exact: bool, highest: int) -> None:
    clock, row, window, lasts = (
        clocks.of_fish[slot],
        row_of(clocks.store, slot),
        clocks.window,
        clocks_last(clocks.search),
    )
    until = window.end + lasts * _REACH * (window.end - window.start)
    grade, holds = grade_of(clocks.gates, row, age, highest) if clocks.model.shared.banded_gates else (-1, math.inf)
    until = min(until, holds)
    until = until if until + instant(clocks, 0.0, until) < clocks.horizon else clocks.horizon
    clocks.search.span, clock.grade = math.inf, grade
    _schedule(clocks, row, FISH, age if exact else _lived_age(clocks, row), age if grade <= 0 else -1.0, until, clock)
    if clocks.search.any_private and row[AGE] == 0 and clocks.time < min(clock.time, until):
        row[AGE] = _LEAST_AGE
    if clock.event == NOTHING and until < (clocks.horizon if lasts else window.end):
        clock.event, clock.age, clock.time = KIND * RESUMES, until - row[BORN], until
    _enlist(clocks, slot)


@inlined
def schedule(clocks: Clocks, slot: int, age: float) -> None:
    """For a fish that is new, or whose clock has been cancelled."""
    _schedule_fish(clocks, slot, age, False, GRADES - 1)


@inlined
def schedule_on(clocks: Clocks, slot: int) -> None:
    """For a fish whose clock has come up and left it as it was. Too many misses take it off the envelope."""
    clock, row = clocks.of_fish[slot], row_of(clocks.store, slot)
    cancel(clocks, slot)
    if clocks.model.tabled and clock.event < KIND:
        row[clocks.model.life_column] = max(row[clocks.model.life_column] - 1 / MOST_MISSES, 0.0)
    _schedule_fish(clocks, slot, clock.age, clock.order == 0, GRADES - 1)


@inner
def enlist_all(clocks: Clocks, afresh: bool) -> None:
    """At the start of a window, or with ``afresh`` when no clock holds any longer."""
    store, clocks.heap_size = clocks.store, 0
    for grade in range(GRADES):
        clocks.graded[grade] = -1
    if afresh:
        centre_bands(clocks.gates, -1)
    for slot in range(store.top):
        if not afresh:
            _enlist(clocks, slot)
        elif not is_hole(row_of(store, slot)):
            schedule(clocks, slot, age_at(row_of(store, slot), clocks.time))
    clocks.budget, clocks.scheduled = clocks.budget - 2 * store.top, True


@inner
def schedule_nearby(clocks: Clocks) -> None:
    """The fish of each grade whose bands have been left."""
    left, count = clocks.gates.left, 0
    for grade in range(GRADES):
        while left >> grade & 1 and clocks.graded[grade] >= 0:
            clocks.gathered[count], count = clocks.graded[grade], count + 1
            cancel(clocks, as_int(clocks.graded[grade]))
    centre_bands(clocks.gates, left)
    highest = 1
    while left >> highest and highest < GRADES - 1:
        highest += 1
    for i in range(count):
        slot = as_int(clocks.gathered[i])
        _schedule_fish(clocks, slot, age_at(row_of(clocks.store, slot), clocks.time), False, highest)
    clocks.budget -= 4 * count


@inlined
def first_scheduled(clocks: Clocks) -> tuple[ScheduledEvent, int]:
    """The clock, and its owner."""
    clock, owner = clocks.of_population[0], ARRIVALS
    if _precedes(clocks.of_population[1], clock):
        clock, owner = clocks.of_population[1], UPDATES
    if clocks.heap_size and not _precedes(clock, clocks.of_fish[clocks.heap[0].slot]):
        clock, owner = clocks.of_fish[clocks.heap[0].slot], FISH
    return clock, owner


@inner
def gather(clocks: Clocks) -> None:
    """Give the present time to all conditions that turn within this instant, so that their order alone counts."""
    soon, count = clocks.time + instant(clocks, 0.0, clocks.time), 0
    for owner in range(2):
        clock = clocks.of_population[owner]
        clock.time = clocks.time if clock.order and clock.time <= soon else clock.time
    others = False
    for position in range(min(clocks.heap_size, 3)):
        time = clocks.of_fish[clocks.heap[position].slot].time
        others |= time <= soon and (position > 0 or time > clocks.time)
    while others and clocks.heap_size and clocks.of_fish[clocks.heap[0].slot].time <= soon:
        clocks.gathered[count], count = clocks.heap[0].slot, count + 1
        _leave_heap(clocks, as_int(clocks.heap[0].slot))
    for i in range(count):
        clock = clocks.of_fish[clocks.gathered[i]]
        clock.time = clocks.time if clock.order else clock.time
        clocks.heap_size += 1
        _sift(clocks, clocks.heap_size - 1, as_int(clocks.gathered[i]))


@inner
def stand_by(clocks: Clocks) -> None:
    """Let nothing be due, until the clocks are started afresh."""
    clocks.window.end, clocks.window.stale, clocks.heap_size = clocks.time, 0, 0
    clocks.of_population[0].time = clocks.of_population[1].time = math.inf
