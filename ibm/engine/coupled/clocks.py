"""Private clocks in the coupled loop: for ``when`` conditions, for rates that no class can bound, and for the events of
the population as a whole. Those of the fish reach to the end of the window, and wait in a heap."""

import math

from ibm.compiler.layout import ARRIVALS, CONDITIONS, FISH, UPDATES
from ibm.engine.growth.reading import round_age
from ibm.engine.state.context import Context, swap_streams
from ibm.engine.state.model import KIND, NOTHING
from ibm.engine.state.store import Store, is_hole, row_of
from ibm.engine.timing.crossing import first_turn
from ibm.engine.timing.thinning import Search, just_after, next_event
from ibm.native.jit import inlined, inner
from ibm.native.primitives import BORN, Floats, shift
from ibm.native.structs import Slots, Struct

from .window import Window


class ScheduledEvent(Struct):
    """The next event on a private clock."""

    time: float
    age: float
    level: float  # a proposal is accepted if the rate is above this
    bound: float
    event: int
    position: int  # in the heap; negative if not there


class Clocks(Context):
    """``heap`` orders the slots whose event is due within the window, and each of those knows its position there."""

    search: Search
    store: Store
    window: Window

    of_fish: ScheduledEvent  # per slot
    of_population: ScheduledEvent  # per owner that is not a fish
    spans: Floats  # likewise: the last window of its search
    heap: Slots
    heap_size: int
    has_heap: int  # Python has made room for ``heap`` and ``of_fish``
    scheduled: int  # the fish have been scheduled before, since the last restart


@inlined
def owner_row(store: Store, owner: int) -> Floats:
    return shift(store.population_rows, (owner - ARRIVALS) * store.model.width)


@inlined
def has_clocks(search: Search) -> bool:
    return search.any_private != 0 or search.model.has_conditions != 0


@inner
def _schedule(search: Search, row: Floats, owner: int, age: float, until: float, clock: ScheduledEvent) -> None:
    model, end = search.model, until - row[BORN]
    pending, search.found_age = NOTHING, end
    if search.any_private if owner == FISH else model.first[owner] < model.first[owner + 1]:
        pending = next_event(search, row, owner, age, end, False)
    if model.first[CONDITIONS + owner] < model.first[CONDITIONS + owner + 1]:
        pending = first_turn(search, row, owner, age, pending)
    clock.event, clock.age = pending, search.found_age
    clock.level, clock.bound = search.found_level, search.found_bound
    clock.time = min(max(row[BORN] + search.found_age, search.time), until) if search.found_age > age else search.time
    if pending == NOTHING:
        clock.time = math.inf


@inner
def schedule_population(clocks: Clocks, owner: int, age: float) -> None:
    search = clocks.search
    clock = clocks.of_population[owner - ARRIVALS]
    if owner == UPDATES:
        swap_streams(clocks)
    search.span = clocks.spans[owner - ARRIVALS]
    _schedule(search, owner_row(clocks.store, owner), owner, age, clocks.horizon, clock)
    clocks.spans[owner - ARRIVALS] = search.span
    if owner == UPDATES:
        swap_streams(clocks)


@inlined
def _earlier(clocks: Clocks, a: int, b: int) -> bool:
    """At one instant, events go in the order of the file."""
    first, second = clocks.of_fish[a], clocks.of_fish[b]
    if first.time != second.time:
        return first.time < second.time
    return (first.event & (KIND - 1)) < (second.event & (KIND - 1))


@inner
def _settle(clocks: Clocks, position: int, slot: int) -> None:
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
            _settle(clocks, position, int(clocks.heap[clocks.heap_size]))


@inner
def schedule(clocks: Clocks, slot: int, age: float) -> None:
    """For a fish that is not in the heap."""
    clock = clocks.of_fish[slot]
    clocks.search.span, clock.position = math.inf, -1
    _schedule(clocks.search, row_of(clocks.store, slot), FISH, age, clocks.window.end, clock)
    if clock.event != NOTHING:
        clocks.heap_size += 1
        _settle(clocks, clocks.heap_size - 1, slot)


@inner
def schedule_all(clocks: Clocks) -> None:
    """Fish that were scheduled before have lived through this instant, which for a hazard that is infinite at birth can
    hold much of the risk; they go on from its end."""
    store = clocks.store
    clocks.heap_size, instant = 0, (just_after(clocks.time) - clocks.time) / 2
    for slot in range(store.top):
        row = row_of(store, slot)
        if not is_hole(row):
            schedule(
                clocks, slot, clocks.time - row[BORN] + instant if clocks.scheduled else round_age(row, clocks.time)
            )
    clocks.budget, clocks.scheduled = clocks.budget - 2 * store.top, True


@inlined
def first_scheduled(clocks: Clocks) -> tuple[float, int]:
    """Its time and its owner."""
    time, owner = clocks.of_fish[clocks.heap[0]].time if clocks.heap_size else math.inf, FISH
    if clocks.of_population[0].time < time:
        time, owner = clocks.of_population[0].time, ARRIVALS
    if clocks.of_population[1].time < time:
        time, owner = clocks.of_population[1].time, UPDATES
    return time, owner
