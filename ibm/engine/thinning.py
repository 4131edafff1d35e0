"""Find the next event of one fish, or of the population's own clocks, by thinning in windows of age.

A window is as long as its bounds are tight. A standard fish takes most of each bound from the envelope, so it needs
few windows or none.
"""

import math

import numpy as np

from ibm.compiler.jit import inlined, inner
from ibm.compiler.layout import AGE_FACTORS, FISH, RATES
from ibm.compiler.primitives import BORN, Floats, bits_of, float_of, op_times, op_where, shift
from ibm.compiler.sampling import exponential, uniform

from .blueprint import Envelope
from .reading import enclose, point_box, view
from .state import BAD_RATE, KIND, NOT_INTEGRABLE, NOTHING, RUNNING, UNBOUNDED, UNSET, Lane, bound, value
from .structs import as_int

KEY_SHIFT = 47  # an age's cell comes from its leading bits: 32 cells to each doubling
SLACK = 1 + 1e-9
PROBES = 30  # a rate that may be negative or NaN is looked at about this often in a run, however small it is
_MOST_MISSES = 8
Found = tuple[float, int, float, float, float]
# Where a rate is infinite at birth, life starts at the first of these ages that leaves out a negligible hazard.
_LIFTS = np.array([1e-40, 1e-100, 1e-200, 1e-300])


@inlined
def key_of(number: float) -> int:
    return as_int(bits_of(number) >> np.uint64(KEY_SHIFT))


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


@inlined
def _share_flat(lane: Lane, e: int, flat: bool) -> float:
    """Put a rate's bounds on the clock that is constant within a window, or keep it off."""
    lane.flat_ends[2 * e] = lane.ends[2 * e] if flat else 0.0
    lane.flat_ends[2 * e + 1] = lane.ends[2 * e + 1] if flat else 0.0
    return lane.flat_ends[2 * e + 1]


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
        flat += _share_flat(lane, e, not tabled or table.clock_of[e] < 0)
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
        flat += _share_flat(lane, e, model.envelope.clock_of[e] < 0)
    lane.flat_rate = flat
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


@inner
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
            if waste <= 4 or shortest:
                if lane.steady:
                    lane.window = math.inf if until == limit else 8 * span
                elif until < limit or waste > 1:
                    lane.window = min(span * (math.sqrt(1.5 / waste) if waste > 0 else 8.0), 4 / least)
                lane.steady &= until == limit
                return age, until, NOTHING
            span *= min(0.5, math.sqrt(1.5 / waste) + 1e-150)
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
def _ring(table: Envelope, clock: int, cell: int, age: float, exposure: float) -> tuple[float, int]:
    """The age, and its cell, by which a tabulated clock has gathered this much more exposure."""
    cells = table.clocks[clock * (table.cells + 1)]
    target = cells[cell].area + cells[cell].height * (age - table.edges[cell]) + exposure
    if not target < cells[table.cells].area:
        return math.inf, cell
    found = as_int(table.guide[clock * table.guide_size + max(key_of(target) - table.guide_key[clock], 0)])
    found += cells[found + 1].area <= target
    while cells[found + 1].area <= target:
        found += 1
    return max(table.edges[found] + (target - cells[found].area) * cells[found].slowness, age), found


@inlined
def pick(ends: Floats, first: int, last: int, level: float) -> tuple[int, float]:
    """The rate whose share of the summed bounds holds a level, and the level within that share."""
    e, passed, before = first, 0.0, 0.0
    for each in range(first, last - 1):
        passed += ends[2 * each + 1]
        e, before = e + (passed <= level), op_where(passed <= level, passed, before)
    return e, level - before


@inlined
def _propose_flat(lane: Lane, owner: int, age: float, until: float) -> Found:
    """The next proposal before ``until``: its age, its event, a level that is uniform below the bound, the bounds."""
    ring = age + exponential(lane.world) / abs(lane.flat_rate)
    if not ring < until:
        return until, NOTHING, 0.0, 0.0, 0.0
    first, ends = lane.model.first, lane.flat_ends
    e, level = pick(ends, first[RATES + owner], first[RATES + owner + 1], uniform(lane.world) * lane.flat_rate)
    return ring, e, level, ends[2 * e], ends[2 * e + 1]


@inlined
def _propose_tabled(lane: Lane, age: float, until: float, plain: bool) -> Found:
    """The same, for a standard fish: whichever clock rings first."""
    table, world, ends, count = lane.model.envelope, lane.world, lane.ends, lane.model.solo_count
    here, clock = _cell(table, age), 0
    first, cell = _ring(table, 0, here, age, exponential(world))
    for each in range(1, 1 if plain else table.clock_count):
        ring, there = _ring(table, each, here, age, exponential(world) / abs(ends[2 * table.rate_of[each] + 1]))
        if ring < first:
            first, clock, cell = ring, each, there
    if not plain and lane.flat_rate > 0:
        found = _propose_flat(lane, FISH, age, min(first, until))
        if found[1] != NOTHING:
            return found
    if not first < until:
        return until, NOTHING, 0.0, 0.0, 0.0
    if clock == 0:
        shared = shift(table.plain_ends, 2 * cell * count)
        e, level = pick(shared, 0, count, uniform(world) * table.clocks[cell].height)
        return first, e, level, shared[2 * e], shared[2 * e + 1]
    e, shared = table.rate_of[clock], shift(table.ends, 2 * cell * count)
    high = shared[2 * e + 1] * ends[2 * e + 1]
    return first, e, uniform(world) * high, shared[2 * e] * ends[2 * e], high


@inner
def _evaluate(lane: Lane, row: Floats, owner: int, found: Found) -> int:
    age, e, level, low, high = found
    if not level < high:  # by rounding
        return UNSET
    look(lane, row, owner, age, lane.probe)
    rate = value(lane, e, lane.probe, lane.probe)
    if not within(rate, low, high):
        return e + KIND * BAD_RATE
    return e if level < rate else UNSET


@inlined
def _judge(lane: Lane, row: Floats, owner: int, found: Found) -> int:
    """The happening that a proposal comes to; UNSET if it is rejected."""
    lane.found_age = found[0]
    if found[1] == NOTHING:
        return NOTHING
    lane.proposals += 1
    return found[1] if found[2] < found[3] else _evaluate(lane, row, owner, found)


@inner
def next_event(lane: Lane, row: Floats, owner: int, age: float, end: float, standard: bool) -> int:
    """The next happening before the age ``end``; its age is left in ``lane.found_age``.

    Among fish that interact, the rate may change before a proposal is due, so there the first is returned untested.
    """
    table, misses = lane.model.envelope, 0
    lane.steady = False
    while age < end:
        tabled = standard and misses < _MOST_MISSES and table.start <= age < table.stop
        until = min(end, table.stop if tabled else table.start if standard and age < table.start else end)
        if not (tabled and table.plain):
            age, until, fault = _open_window(lane, row, owner, age, until, tabled)
            lane.steady &= until == end and not standard
            if fault != NOTHING:
                lane.found_age = age
                return fault
        for _ in range(_MOST_MISSES if tabled else 1000):
            found = (
                _propose_tabled(lane, age, until, table.plain != 0)
                if tabled
                else _propose_flat(lane, owner, age, until)
            )
            if owner == FISH and lane.model.coupled and found[1] != NOTHING:
                lane.found_age, lane.found_level, lane.found_bound = found[0], found[2], found[4]
                return found[1]
            happening, age = _judge(lane, row, owner, found), found[0]
            if happening >= 0:
                return happening
            if happening == NOTHING:
                break
            misses += 1
        else:
            age = just_after(age)  # in case the bound is too high for the age to move
    lane.found_age = end
    return NOTHING


@inlined
def next_in_life(lane: Lane, row: Floats, age: float, end: float, standard: bool, again: bool) -> int:
    """The same for an independent life, with short cuts for a first proposal that needs no new window.

    ``again`` says that the last search was for this fish, unchanged. If its rates were constant to the end, the full
    search would find the same bounds and make the same draws.
    """
    table, happening = lane.model.envelope, UNSET
    if standard:
        if table.start <= age < end <= table.stop and (table.plain or (table.fixed and _fixed_factors(lane, row))):
            found = _propose_tabled(lane, age, end, True) if table.plain else _propose_tabled(lane, age, end, False)
            happening, age = _judge(lane, row, FISH, found), found[0]
    elif again and lane.steady and age < end:
        found = _propose_flat(lane, FISH, age, end)
        happening, age = _judge(lane, row, FISH, found), found[0]
    return next_event(lane, row, FISH, age, end, standard) if happening == UNSET else happening
