"""Private clocks in the coupled loop: for ``when`` conditions, for rates that no class can bound, and for the events of
the population as a whole. Those of the fish reach to the end of the window, and wait in a heap."""

import math

from ibm.compiler.layout import ARRIVALS, FISH, UPDATES
from ibm.engine.growth.reading import age_at, rounded
from ibm.engine.state.context import Context, instant, just_after, swap_streams
from ibm.engine.state.model import KIND, NOTHING, SETTLES, TURNS
from ibm.engine.state.store import Store, is_hole, row_of
from ibm.engine.timing.crossing import Crossing, first_turn
from ibm.engine.timing.thinning import Search, next_event
from ibm.native.jit import inlined, inner
from ibm.native.primitives import BORN, Floats, shift
from ibm.native.structs import Slots, Struct, as_int

from .window import Window

SETTLING = 1


class ScheduledEvent(Struct):
    """The next event on a private clock."""

    time: float
    age: float
    level: float  # a proposal is accepted if the rate is above this
    bound: float
    event: int
    order: int  # within an instant: 0 for a rate, SETTLING, or more than that by the event's rank
    position: int  # in the heap; negative if not there


class Clocks(Context):
    """``heap`` orders the slots whose event is due within the window, and each of those knows its position there."""

    crossing: Crossing
    search: Search
    store: Store
    window: Window

    of_fish: ScheduledEvent  # per slot
    of_population: ScheduledEvent  # per owner that is not a fish
    spans: Floats  # likewise: the last window of its search
    heap: Slots
    heap_size: int
    gathered: Slots  # scratch
    has_heap: int  # Python has made room for ``heap`` and ``of_fish``
    scheduled: int  # the fish have been scheduled before, since the last restart


@inlined
def owner_row(store: Store, owner: int) -> Floats:
    return shift(store.population_rows, (owner - ARRIVALS) * store.model.width)


@inlined
def has_clocks(search: Search) -> bool:
    return search.any_private != 0 or search.model.conditions[FISH].count != 0


@inner
def _schedule(clocks: Clocks, row: Floats, owner: int, age: float, until: float, clock: ScheduledEvent) -> None:
    model, search, end = clocks.model, clocks.search, until - row[BORN]
    pending, search.found_age = NOTHING, end
    if search.any_private if owner == FISH else model.first[owner] < model.first[owner + 1]:
        pending = next_event(
            search, row, owner, age, end, owner == FISH and model.tabled & model.grouping.standard != 0
        )
    if model.conditions[owner].count:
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
    _schedule(clocks, owner_row(clocks.store, owner), owner, age, clocks.horizon, clock)
    clocks.spans[owner - ARRIVALS] = search.span
    if owner == UPDATES:
        swap_streams(clocks)


@inlined
def _precedes(first: ScheduledEvent, second: ScheduledEvent) -> bool:
    return first.time < second.time if first.time != second.time else first.order < second.order


@inlined
def _earlier(clocks: Clocks, a: int, b: int) -> bool:
    return _precedes(clocks.of_fish[a], clocks.of_fish[b])


@inner
def _sift(clocks: Clocks, position: int, slot: int) -> None:
    """Put a slot into the hole at a position of the heap, and move it up or down to where it belongs."""
    heap = clocks.heap
    while True:
        child = 2 * position + 1
        if child + 1 < clocks.heap_size and _earlier(clocks, heap[child + 1], heap[child]):
            child += 1
        if position > 0 and _earlier(clocks, slot, heap[(position - 1) >> 1]):
            child = (position - 1) >> 1
        elif not (child < clocks.heap_size and _earlier(clocks, heap[child], slot)):
            break
        heap[position] = heap[child]
        clocks.of_fish[heap[position]].position = position
        position = child
    heap[position], clocks.of_fish[slot].position = slot, position


@inner
def cancel(clocks: Clocks, slot: int) -> None:
    position = clocks.of_fish[slot].position
    if position >= 0:
        clocks.of_fish[slot].position = -1
        clocks.heap_size -= 1
        if position < clocks.heap_size:
            _sift(clocks, position, int(clocks.heap[clocks.heap_size]))


@inner
def schedule(clocks: Clocks, slot: int, age: float) -> None:
    """For a fish that is not in the heap."""
    clock = clocks.of_fish[slot]
    clocks.search.span, clock.position = math.inf, -1
    _schedule(clocks, row_of(clocks.store, slot), FISH, age, clocks.window.end, clock)
    if clock.event != NOTHING:
        clocks.heap_size += 1
        _sift(clocks, clocks.heap_size - 1, slot)


@inner
def schedule_all(clocks: Clocks) -> None:
    """Fish that were scheduled before have lived through this instant, which for a hazard that is infinite at birth can
    hold much of the risk; they go on from its end."""
    store, time = clocks.store, clocks.time
    clocks.heap_size, half_digit = 0, (just_after(time) - time) / 2
    for slot in range(store.top):
        row = row_of(store, slot)
        if not is_hole(row):
            schedule(clocks, slot, time - row[BORN] + half_digit if clocks.scheduled else age_at(row, time))
    clocks.budget, clocks.scheduled = clocks.budget - 2 * store.top, True


@inlined
def first_scheduled(clocks: Clocks) -> tuple[ScheduledEvent, int]:
    """The clock, and its owner."""
    clock, owner = clocks.of_population[0], ARRIVALS
    if _precedes(clocks.of_population[1], clock):
        clock, owner = clocks.of_population[1], UPDATES
    if clocks.heap_size and not _precedes(clock, clocks.of_fish[clocks.heap[0]]):
        clock, owner = clocks.of_fish[clocks.heap[0]], FISH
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
        time = clocks.of_fish[clocks.heap[position]].time
        others |= time <= soon and (position > 0 or time > clocks.time)
    while others and clocks.heap_size and clocks.of_fish[clocks.heap[0]].time <= soon:
        clocks.gathered[count], count = clocks.heap[0], count + 1
        cancel(clocks, as_int(clocks.heap[0]))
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
