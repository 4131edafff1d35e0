"""Private clocks in the coupled loop: for ``when`` conditions, for rates that no class can bound, and for the events of
the population as a whole. Those of the fish reach to the end of the window, and wait in a heap."""

import math

from ibm.compiler.jit import inlined, inner
from ibm.compiler.layout import CONDITIONS, FISH, SOURCE, WEATHER
from ibm.compiler.primitives import BORN, Floats, shift

from .crossing import first_turn
from .effects import swap_streams
from .reading import round_age
from .state import KIND, NOTHING, Appointment, Lane, is_hole, row_of
from .thinning import just_after, next_event


@inlined
def owner_row(lane: Lane, owner: int) -> Floats:
    return shift(lane.nobody, (owner - SOURCE) * lane.model.width)


@inlined
def has_clocks(lane: Lane) -> bool:
    return lane.any_private != 0 or lane.model.has_conditions != 0


@inner
def _book(lane: Lane, row: Floats, owner: int, age: float, until: float, booking: Appointment) -> None:
    model, end = lane.model, until - row[BORN]
    happening, lane.found_age = NOTHING, end
    if lane.any_private if owner == FISH else model.first[owner] < model.first[owner + 1]:
        happening = next_event(lane, row, owner, age, end, False)
    if model.first[CONDITIONS + owner] < model.first[CONDITIONS + owner + 1]:
        happening = first_turn(lane, row, owner, age, happening)
    booking.happening, booking.age = happening, lane.found_age
    booking.level, booking.bound = lane.found_level, lane.found_bound
    booking.time = min(max(row[BORN] + lane.found_age, lane.time), until) if lane.found_age > age else lane.time
    if happening == NOTHING:
        booking.time = math.inf


@inner
def book_population(lane: Lane, owner: int, age: float) -> None:
    clock = lane.clocks[owner - SOURCE]
    if owner == WEATHER:
        swap_streams(lane)
    lane.window = lane.spans[owner - SOURCE]
    _book(lane, owner_row(lane, owner), owner, age, lane.horizon, clock)
    lane.spans[owner - SOURCE] = lane.window
    if owner == WEATHER:
        swap_streams(lane)


@inlined
def _earlier(lane: Lane, a: int, b: int) -> bool:
    """At one instant, events go in the order of the file."""
    first, second = lane.appointments[a], lane.appointments[b]
    if first.time != second.time:
        return first.time < second.time
    return (first.happening & (KIND - 1)) < (second.happening & (KIND - 1))


@inner
def _settle(lane: Lane, position: int, slot: int) -> None:
    """Put a slot into the hole at a position of the heap, and move it up or down to where it belongs."""
    heap = lane.heap
    while True:
        child = 2 * position + 1
        if child + 1 < lane.heap_size and _earlier(lane, heap[child + 1], heap[child]):
            child += 1
        if position > 0 and _earlier(lane, slot, heap[(position - 1) >> 1]):
            child = (position - 1) >> 1
        elif not (child < lane.heap_size and _earlier(lane, heap[child], slot)):
            break
        heap[position] = heap[child]
        lane.appointments[heap[position]].position = position
        position = child
    heap[position], lane.appointments[slot].position = slot, position


@inner
def cancel(lane: Lane, slot: int) -> None:
    position = lane.appointments[slot].position
    if position >= 0:
        lane.appointments[slot].position = -1
        lane.heap_size -= 1
        if position < lane.heap_size:
            _settle(lane, position, int(lane.heap[lane.heap_size]))


@inner
def book(lane: Lane, slot: int, age: float) -> None:
    """For a fish that is not in the heap."""
    booking = lane.appointments[slot]
    lane.window, booking.position = math.inf, -1
    _book(lane, row_of(lane, slot), FISH, age, lane.window_end, booking)
    if booking.happening != NOTHING:
        lane.heap_size += 1
        _settle(lane, lane.heap_size - 1, slot)


@inner
def book_all(lane: Lane) -> None:
    """Fish that were booked before have lived through this instant, which for a hazard that is infinite at birth can
    hold much of the risk; they go on from its end."""
    lane.heap_size, instant = 0, (just_after(lane.time) - lane.time) / 2
    for slot in range(lane.top):
        row = row_of(lane, slot)
        if not is_hole(row):
            book(lane, slot, lane.time - row[BORN] + instant if lane.booked else round_age(row, lane.time))
    lane.budget, lane.booked = lane.budget - 2 * lane.top, True


@inlined
def first_appointment(lane: Lane) -> tuple[float, int]:
    """Its time and its owner."""
    time, owner = lane.appointments[lane.heap[0]].time if lane.heap_size else math.inf, FISH
    if lane.clocks[0].time < time:
        time, owner = lane.clocks[0].time, SOURCE
    if lane.clocks[1].time < time:
        time, owner = lane.clocks[1].time, WEATHER
    return time, owner
