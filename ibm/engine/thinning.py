"""Find the next event of one fish, or of the population's own clocks, by thinning in windows of age.

A window is as long as its bounds are tight. A standard fish takes most of each bound from the envelope, so it needs
few windows or none.
"""

import math

import numpy as np

from ibm.compiler.jit import inlined, inner
from ibm.compiler.layout import AGE_FACTORS, FISH, RATES
from ibm.compiler.primitives import BORN, Floats, bits_of, float_of, op_times, shift
from ibm.compiler.sampling import exponential, uniform

from .reading import enclose, point_box, view
from .state import BAD_RATE, KIND, NOT_INTEGRABLE, NOTHING, RUNNING, UNBOUNDED, Envelope, Lane, bound, value

KEY_SHIFT = 47  # an age's cell comes from its leading bits: 32 cells to each doubling
SLACK = 1 + 1e-9
PROBES = 30  # a rate that may be negative or NaN is looked at about this often in a run, however small it is
_MOST_MISSES = 8
# Where a rate is infinite at birth, life starts at the first of these ages that leaves out a negligible hazard.
_LIFTS = np.array([1e-40, 1e-100, 1e-200, 1e-300])


@inlined
def key_of(number: float) -> int:
    return np.int64(bits_of(number) >> np.uint64(KEY_SHIFT))


@inlined
def just_after(number: float) -> float:
    return float_of(bits_of(number) + np.uint64(1))


@inlined
def usable(low: float, high: float, floor: float) -> tuple[float, float]:
    """Bounds to sample with. A doubtful rate is proposed by its magnitude, so that a bad value is met and reported."""
    if low >= 0 and high >= 0:
        return low, high
    return 0.0, (math.inf if math.isnan(low + high) else max(high, -low, floor))


@inlined
def within(rate: float, low: float, high: float) -> bool:
    return low <= rate * SLACK and rate <= high * SLACK


@inlined
def look(lane: Lane, row: Floats, owner: int, age: float, out: Floats) -> None:
    if owner == FISH:
        view(lane, row, age, row[BORN] + age, out)
    else:
        out[0] = age


@inlined
def box_of(lane: Lane, row: Floats, moving: bool, first: float, last: float) -> None:
    if moving:
        enclose(lane, row, first, last, lane.box)
    else:
        point_box(lane, row, first, last, lane.box)


@inlined
def _cell(table: Envelope, age: float) -> int:
    return max(key_of(age) - table.first_key, 0)


@inner
def _bound_window(lane: Lane, row: Floats, owner: int, first: float, last: float, tabled: bool) -> tuple[float, float]:
    """Leave each rate's bounds in ``lane.ends`` (if tabled, those of its other factor); return their sums."""
    model, ends, aged, table = lane.model, lane.ends, lane.second_ends, lane.model.envelope
    box_of(lane, row, owner == FISH and not (tabled and table.still), first, last)
    bound(lane, RATES + owner, lane.box, lane.box, ends)
    split = owner == FISH and model.tabled and not tabled
    if split:
        bound(lane, AGE_FACTORS, lane.box, lane.box, aged)
    least = most = flat = 0.0
    steady = True
    for e in range(model.first[RATES + owner], model.first[RATES + owner + 1]):
        low, high = usable(ends[2 * e], ends[2 * e + 1], PROBES / model.duration)
        if split:
            aged_low, aged_high = usable(aged[2 * e], aged[2 * e + 1], PROBES / model.duration)
            low, high = op_times(low, aged_low), op_times(high, aged_high)
        if owner == FISH and model.coupled and not lane.tallies[e].private:
            low = high = 0.0
        ends[2 * e], ends[2 * e + 1] = low, high
        steady &= low == high
        if tabled and table.clock_of[e] >= 0:
            scale = table.ends[2 * (_cell(table, first) * model.solo_count + e) + 1]
            low, high = low * scale, high * scale
        else:
            flat += high
        least, most = least + low, most + high
    lane.flat_rate, lane.steady = flat, steady
    return least, most


@inlined
def _fixed_factors(lane: Lane, row: Floats) -> bool:
    """The short way to the bounds, where the other factors are constants of the fish. False if one is not usable."""
    model, ends, flat, sound = lane.model, lane.ends, 0.0, True
    point_box(lane, row, 0.0, 0.0, lane.box)
    bound(lane, RATES, lane.box, lane.box, ends)
    for e in range(model.solo_count):
        sound &= (ends[2 * e] >= 0) & (ends[2 * e + 1] < math.inf)
        flat += ends[2 * e + 1] if model.envelope.clock_of[e] < 0 else 0.0
    lane.flat_rate, lane.steady = flat, False
    return sound


@inner
def _worst(lane: Lane, owner: int) -> int:
    worst = lane.model.first[RATES + owner]
    for e in range(worst, lane.model.first[RATES + owner + 1]):
        if lane.ends[2 * e + 1] > lane.ends[2 * worst + 1]:
            worst = e
    return worst


@inner
def _lift(lane: Lane, row: Floats, owner: int, tabled: bool) -> float:
    """The age to start from, or 0 if there is none."""
    best = 0.0
    for i in range(len(_LIFTS)):
        left_out = _LIFTS[i] * _bound_window(lane, row, owner, _LIFTS[i], _LIFTS[i], tabled)[1]
        if left_out < 1e-17:
            return _LIFTS[i]
        if left_out < 1e-8:
            best = _LIFTS[i]
    return best


@inlined
def _open_window(
    lane: Lane, row: Floats, owner: int, age: float, limit: float, tabled: bool
) -> tuple[float, float, int]:
    """The start and end of a window with tight bounds, and NOTHING; or a fault."""
    span = lane.window
    while lane.status == RUNNING:
        until = max(min(age + span, limit), just_after(age))
        least, most = _bound_window(lane, row, owner, age, until, tabled)
        shortest, span = until == just_after(age), until - age
        if most < math.inf:
            waste = (most - least) * min(span, 1 / least)
            if waste <= 3 or shortest:
                if lane.steady:
                    lane.window = math.inf if until == limit else 8 * span
                elif until < limit or waste > 1:
                    lane.window = min(span * (math.sqrt(1.2 / waste) if waste > 0 else 8.0), 4 / least)
                lane.steady &= until == limit
                return age, until, NOTHING
            span *= min(0.5, math.sqrt(1 / waste) + 1e-150)
        elif age == 0:
            worst = _worst(lane, owner)
            age = _lift(lane, row, owner, tabled)
            if age == 0:
                return age, age, worst + KIND * NOT_INTEGRABLE
        elif shortest:
            break
        else:
            span /= 8
    return age, age, _worst(lane, owner) + KIND * UNBOUNDED


@inlined
def _ring(lane: Lane, table: Envelope, clock: int, cell: int, age: float, scale: float) -> tuple[float, int]:
    """The age and the cell at which a tabulated clock next rings."""
    height, area = shift(table.height, clock * table.cells), shift(table.area, clock * (table.cells + 1))
    target = area[cell] + height[cell] * (age - table.edges[cell]) + exponential(lane.world) / scale
    if not target < area[table.cells]:
        return math.inf, cell
    found = np.int64(table.guide[clock * table.guide_size + max(key_of(target) - table.guide_key[clock], 0)])
    while area[found + 1] <= target:
        found += 1
    return max(table.edges[found] + (target - area[found]) / height[found], age), found


@inlined
def _propose(lane: Lane, owner: int, age: float, until: float, tabled: bool) -> tuple[float, int, float, float, float]:
    """The next proposal before ``until``: its age, its event, a level that is uniform below the bound, the bounds."""
    model, table, ends = lane.model, lane.model.envelope, lane.ends
    clock, cell = -2, 0
    if lane.flat_rate > 0:
        ring = age + exponential(lane.world) / lane.flat_rate
        if ring < until:
            until, clock = ring, -1
    if tabled:
        here = _cell(table, age)
        for each in range(table.clock_count):
            scale = ends[2 * table.rate_of[each] + 1] if each else 1.0
            if scale > 0:
                ring, there = _ring(lane, table, each, here, age, scale)
                if ring < until:
                    until, clock, cell = ring, each, there
    if clock == -2:
        return until, NOTHING, 0.0, 0.0, 0.0
    shared = shift(table.ends, 2 * cell * model.solo_count)
    if clock > 0:
        e = table.rate_of[clock]
        high = shared[2 * e + 1] * ends[2 * e + 1]
        return until, e, uniform(lane.world) * high, shared[2 * e] * ends[2 * e], high
    if clock == 0:
        ends = shared
    level = uniform(lane.world) * (table.height[cell] if clock == 0 else lane.flat_rate)
    e, passed, before = model.first[RATES + owner], 0.0, 0.0
    for each in range(e, model.first[RATES + owner + 1] - 1):
        passed += ends[2 * each + 1] if not tabled or table.clock_of[each] == clock else 0.0
        e, before = (each + 1, passed) if passed <= level else (e, before)
    if tabled and table.clock_of[e] != clock:  # rounding carried the level past the last rate of this clock
        return until, e, 0.0, 0.0, 0.0
    return until, e, level - before, ends[2 * e], ends[2 * e + 1]


@inlined
def next_event(lane: Lane, row: Floats, owner: int, age: float, end: float, standard: bool, again: bool) -> int:
    """The next happening before the age ``end``; its age is left in ``lane.found_age``.

    ``again`` says that the last search was for this fish, unchanged. Among fish that interact, the rate may change
    before the proposal is due, so there the first proposal is returned untested.
    """
    table, misses = lane.model.envelope, 0
    again = again and lane.steady != 0
    while age < end:
        tabled = standard and misses < _MOST_MISSES and table.start <= age < table.stop
        until = min(end, table.stop if tabled else table.start if standard and age < table.start else end)
        if tabled and table.plain:
            lane.flat_rate, lane.steady = 0.0, False
        elif not again and not (tabled and table.fixed and _fixed_factors(lane, row)):
            age, until, fault = _open_window(lane, row, owner, age, until, tabled)
            lane.steady &= until == end and misses < _MOST_MISSES
            if fault != NOTHING:
                lane.found_age = age
                return fault
        again = False
        for _ in range(_MOST_MISSES if tabled else 1000):
            age, e, level, low, high = _propose(lane, owner, age, until, tabled)
            if e == NOTHING:
                break
            lane.found_age = age
            if owner == FISH and lane.model.coupled:
                lane.found_level, lane.found_bound = level, high
                return e
            lane.proposals += 1
            if level < low:
                return e
            if level < high:
                look(lane, row, owner, age, lane.probe)
                rate = value(lane, e, lane.probe, lane.probe)
                if not within(rate, low, high):
                    return e + KIND * BAD_RATE
                if level < rate:
                    return e
            misses += 1
        else:
            age = just_after(age)  # in case the bound is too high for the age to move
    lane.found_age = end
    return NOTHING
