"""What the kernels work on. A ``Lane`` is one replicate, or one share of a large one."""

import math

from ibm.compiler.jit import inlined, inner
from ibm.compiler.primitives import Floats, shift

from .blueprint import Model
from .structs import Bytes, Ints, Short, Single, Singles, Slots, Struct, call

# Why a kernel left a lane.
RUNNING, NEEDS_ROOM, LOG_FULL, PAUSED, FAULT, HALTED = range(6)

# Faults. The first three can also be found ahead of time, and then wait in a fish's next happening.
BAD_RATE, UNBOUNDED, NOT_INTEGRABLE = 2, 3, 4
BAD_VALUE, BAD_TRAIT, TOO_MANY, NO_PROGRESS, TOO_STIFF = range(5, 10)

# A happening is NOTHING, UNSET, or the number of an event plus KIND times FIRES, TURNS (its condition does) or a fault.
NOTHING, UNSET, KIND = -1, -2, 256
FIRES, TURNS = 0, 1

DEATH, JUMP, BIRTH, ARRIVAL, UPDATE, GEAR = range(6)
STAYS, CHANGED, DIES = range(3)
RELEASED, KEPT, RELEASE_DEATH = range(3)
OF_SELF, OF_OTHER, OF_ENVIRONMENT = range(3)

# What must be worked out afresh when a shared value changes. BANDED: new bounds, but only once it leaves its band.
REBOUND, RESCHEDULE, REGROUP, BANDED, SOURCE_CLOCK, WEATHER_CLOCK = (1 << bit for bit in range(6))

# The start of a record in the event log; the fish follows, as formulas read it.
LOG_EVENT, LOG_COUNT, LOG_FISH, LOG_OTHER, LOG_VIEW = range(5)

MOST_CLASSES = 32
CLOSE = 4e-13  # times that differ by less than this fraction are one instant


class Life(Struct):
    """What a fish carries when lives are followed one at a time."""

    stream: float  # its bits
    due: float  # the age of its next happening
    window: Single
    happening: Short
    standard: Short


class Appointment(Struct):
    """The next happening on a private clock."""

    time: float
    age: float
    level: float  # a proposal is accepted if the rate is above this
    bound: float
    happening: int
    position: int  # in the heap; negative if not there


class Proposal(Struct):
    c: int
    index: int
    d: int  # the partner's class; negative for an event of one fish
    place: int
    level: float


class Tally(Struct):
    count: int
    kept: int
    deaths: int
    missed: int  # rejections in this window
    private: int  # no class can bound this rate well, so each fish has its own clock for it
    landed: float  # with the next, a compensated sum
    landed_error: float


class Lane(Struct):
    model: Model
    status: int
    budget: int
    time: float
    horizon: float  # the next entry on the calendar that can change anything
    count: int
    top: int  # slots in use, with the holes that deaths leave
    capacity: int
    ceiling: int
    rows: Floats
    world: Floats
    now: Floats
    held: Floats
    band: Floats
    mirror: Floats  # the world as a census sees it
    weather: float  # the bits of the stream for parameters and the environment
    shard: int
    shards: int
    next_id: int
    proposals: int
    accepted: int
    tallies: Tally
    balance: Floats  # weight lost, less weight brought in
    bags: Floats
    sums: Floats
    tracked: Floats
    recount: int  # a tracked sum has cancelled, leaving only rounding
    histogram: Ints
    log: Floats
    log_count: int
    log_capacity: int
    last_instant: float
    repeats: int
    most_fish: int
    fault: int
    fault_formula: int
    fault_value: float
    fault_view: Floats
    # Scratch.
    me: Floats
    other: Floats
    probe: Floats
    spare: Floats
    fresh: Floats
    box: Floats
    second_box: Floats
    ends: Floats
    second_ends: Floats
    flat_ends: Floats
    results: Floats
    terms: Floats
    stages: Floats
    listing: Floats
    brood: int
    importing: int  # the brood comes from outside, and is dealt out among the shards
    outcome: int
    # A search for the next happening.
    window: float
    flat_rate: float
    steady: int
    found_age: float
    found_level: float
    found_bound: float
    # Independent lives, and calendar events.
    cursor: int
    settled: int
    originals: int
    candidates: int
    hits: int
    changes: Floats
    nobody: Floats  # a row for each owner that is not a fish
    clocks: Appointment  # likewise
    # The coupled loop.
    stale: int
    grouped: int  # the fish have been put into classes or, with independent lives, may have plans
    due: float
    window_start: float
    window_end: float
    span: float
    rejections: int
    allowance: int
    evaluations: int
    accepted_before: int
    strikes: int
    regroups: int
    band_width: float
    last_shared: Floats
    members: Slots
    free: Slots
    place: Slots
    label: Bytes
    class_count: int
    size: Ints
    start: Ints
    crowded: int
    cap: Floats
    per_fish: Floats
    cumulative: Floats
    total: float
    solo: Floats
    solo_ends: Floats
    pair_ends: Floats
    by_victim: Floats  # the bound on all pair rates together, per class of the fish and of its partner
    by_partner: Floats  # the same, transposed
    queue: Proposal
    batch: int
    drawn: int
    taken: int
    reaches: Floats
    boxes: Floats
    keys: Floats
    gaps: Floats
    limits: Singles
    planned: Ints
    effort: float  # spent on bounds in this window, in rejections
    usual_effort: float
    lasting: int  # the boxes may serve more than one window
    unbounded: int  # the boxes must be fitted afresh
    unpaired: int  # the bounds hold only while there is no pair
    fitted: int  # the window, its length and the time at which the boxes were last fitted
    fitted_span: float
    fitted_time: float
    placed: int  # ``label`` and ``place`` are kept up, since fish may have to be found by their slot
    nursery: int  # the class of newborn that are all alike, once it is known to hold them for this window
    any_private: int
    booked: int
    appointments: Appointment
    heap: Slots
    heap_size: int
    has_heap: int
    spans: Floats  # the last window of each clock of the population
    # Steps.
    pond: Floats  # the environment, stored like a fish
    step: float
    opened: Floats
    trend: Floats  # the change of each total in this step, and what events have added to the environment
    last_trend: Floats
    # Crossings of abundance.
    next_level: float
    levels_crossed: int
    crossings: Floats
    reseeds: Floats


life_at = Life.at


@inlined
def row_of(lane: Lane, slot: int) -> Floats:
    return shift(lane.rows, slot * lane.model.width)


@inlined
def is_hole(row: Floats) -> bool:
    return math.isnan(row[0])


@inlined
def copy(source: Floats, target: Floats, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@inlined
def fill(lane: Lane, routine: int, me: Floats, out: Floats) -> float:
    return call(lane.model.fill, routine, me, me, me, out, lane.world)


@inlined
def value(lane: Lane, routine: int, me: Floats, other: Floats) -> float:
    return call(lane.model.value, routine, me, other, me, me, lane.world)


@inlined
def bound(lane: Lane, routine: int, box: Floats, other: Floats, ends: Floats) -> None:
    call(lane.model.bounds, routine, box, other, box, ends, lane.world)


@inlined
def add_exactly(total: float, error: float, term: float) -> tuple[float, float]:
    """A sum that keeps its rounding error, so that the order of the terms does not show in the result."""
    new = total + term
    part = new - total
    return new, error + ((total - (new - part)) + (term - part))


@inlined
def accumulate(sums: Floats, index: int, term: float) -> None:
    sums[2 * index], sums[2 * index + 1] = add_exactly(sums[2 * index], sums[2 * index + 1], term)


@inner
def fail(lane: Lane, fault: int, formula: int, seen: float, view: Floats) -> None:
    if lane.status != FAULT:
        lane.status, lane.fault, lane.fault_formula, lane.fault_value = FAULT, fault, formula, seen
        copy(view, lane.fault_view, lane.model.view_width)
