"""Find the next event of one fish, or of the population's own clocks, by thinning in windows of age.

A window is as long as its bounds are tight. A typical fish takes most of each bound from the envelope, so it needs
few windows or none.
"""

import math

import numpy as np

from ibm.compiler.layout import AGE_FACTORS, FISH, RATES
from ibm.engine.growth.integrator import Integrator
from ibm.engine.growth.reading import Growth, enclose, view
from ibm.engine.state.context import BAD_RATE, NOT_INTEGRABLE, RUNNING, UNBOUNDED, Context, bound, just_after, value
from ibm.engine.state.model import KIND, NOTHING, UNSET, Envelope
from ibm.engine.state.store import point_box
from ibm.native.jit import inlined, inner
from ibm.native.primitives import BORN, Floats, bits_of, op_times, op_where, shift
from ibm.native.sampling import exponential, uniform
from ibm.native.structs import Ints, as_int

KEY_SHIFT = 47  # an age's cell comes from its leading bits: 32 cells to each doubling
SLACK = 1 + 1e-9
PROBES = 30  # a rate that may be negative or NaN is looked at about this often in a run, however small it is
TABLED, UNTABLED = 1, 2
MOST_MISSES = 8
Found = tuple[float, int, float, float, float]
# Where a rate is infinite at birth, life starts at the first of these ages that leaves out a negligible hazard.
_LIFTS = np.array([1e-40, 1e-100, 1e-200, 1e-300])


class Search(Context):
    """One search for the next event: the caller sets ``span``, and reads what was found before the next search."""

    growth: Growth
    integrator: Integrator

    span: float  # of the next window
    flat_rate: float  # the sum of the high ends in ``flat_ends``
    steady: int  # the rates were constant to the end of the last search
    found_age: float
    found_level: float  # a proposal that is returned untested is accepted if the rate is above this
    found_bound: float
    private: Ints  # per event of the coupled loop: no class can bound its rate well, so each fish has a clock for it
    any_private: int  # 0, TABLED if the envelope covers all of those, or UNTABLED
    seen: Floats  # the fish where a rate or a condition is read
    box: Floats
    ends: Floats  # this and the next two hold a low and a high end per event
    age_ends: Floats
    flat_ends: Floats


@inlined
def key_of(number: float) -> int:
    return as_int(bits_of(number) >> np.uint64(KEY_SHIFT))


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
def look(integrator: Integrator, row: Floats, owner: int, age: float, out: Floats) -> None:
    if owner == FISH:
        view(integrator, row, age, row[BORN] + age, out)
    else:
        out[0] = age


@inlined
def _box_of(search: Search, row: Floats, moving: bool, first: float, last: float) -> None:
    if moving:
        enclose(search.growth, row, first, last, search.box)
    else:
        point_box(row, search.model.view_width, first, last, search.box)


@inlined
def _cell(table: Envelope, age: float) -> int:
    return max(key_of(age) - table.first_key, 0)


@inlined
def _share_flat(search: Search, e: int, flat: bool) -> float:
    """Put a rate's bounds on the clock that is constant within a window, or keep it off."""
    search.flat_ends[2 * e] = search.ends[2 * e] if flat else 0.0
    search.flat_ends[2 * e + 1] = search.ends[2 * e + 1] if flat else 0.0
    return search.flat_ends[2 * e + 1]


@inner
def _bound_window(
    search: Search, row: Floats, owner: int, first: float, last: float, tabled: bool
) -> tuple[float, float]:
    """Leave each rate's bounds in ``search.ends`` (if tabled, those of its other factor); return their sums."""
    model, ends, aged, table = search.model, search.ends, search.age_ends, search.model.envelope
    _box_of(search, row, owner == FISH and not (tabled and table.still), first, last)
    bound(search, RATES + owner, search.box, search.box, ends)
    split = owner == FISH and model.tabled and not tabled
    if split:
        bound(search, AGE_FACTORS, search.box, search.box, aged)
    least = most = flat = 0.0
    steady = True
    for e in range(model.first[RATES + owner], model.first[RATES + owner + 1]):
        low, high = usable(ends[2 * e], ends[2 * e + 1], PROBES / model.duration)
        if split:
            aged_low, aged_high = usable(aged[2 * e], aged[2 * e + 1], PROBES / model.duration)
            low, high = op_times(low, aged_low), op_times(high, aged_high)
        if owner == FISH and model.coupled and not search.private[e]:
            low = high = 0.0
        ends[2 * e], ends[2 * e + 1] = low, high
        steady &= low == high
        if tabled and table.clock_of[e] >= 0:
            scale = table.ends[2 * (_cell(table, first) * model.solo_count + e) + 1]
            low, high = low * scale, high * scale
        flat += _share_flat(search, e, not tabled or table.clock_of[e] < 0)
        least, most = least + low, most + high
    search.flat_rate, search.steady = flat, steady
    return least, most


@inlined
def _other_factors(search: Search, row: Floats, age: float, end: float) -> bool:
    """The short way to the bounds, where one serves for a whole life. False if one is not usable."""
    model, ends, flat, sound = search.model, search.ends, 0.0, True
    point_box(row, model.view_width, age, end, search.box)
    bound(search, RATES, search.box, search.box, ends)
    for e in range(model.solo_count):
        sound &= (ends[2 * e] >= 0) & (ends[2 * e + 1] < math.inf)
        flat += _share_flat(search, e, model.envelope.clock_of[e] < 0)
    search.flat_rate = flat
    return sound


@inner
def _worst(search: Search, owner: int) -> int:
    worst = search.model.first[RATES + owner]
    for e in range(worst, search.model.first[RATES + owner + 1]):
        if search.ends[2 * e + 1] > search.ends[2 * worst + 1]:
            worst = e
    return worst


@inner
def _lift(search: Search, row: Floats, owner: int, tabled: bool) -> float:
    """The age to start from, or 0 if there is none."""
    best = 0.0
    for i in range(len(_LIFTS)):
        left_out = _LIFTS[i] * _bound_window(search, row, owner, _LIFTS[i], _LIFTS[i], tabled)[1]
        if left_out < 1e-17:
            return _LIFTS[i]
        if left_out < 1e-8:
            best = _LIFTS[i]
    return best


@inner
def _open_window(
    search: Search, row: Floats, owner: int, age: float, limit: float, tabled: bool
) -> tuple[float, float, int]:
    """The start and end of a window with tight bounds, and NOTHING; or a fault."""
    span = search.span
    while search.status == RUNNING:
        until = max(min(age + span, limit), just_after(age))
        least, most = _bound_window(search, row, owner, age, until, tabled)
        shortest, span = until == just_after(age), until - age
        if most < math.inf:
            waste = (most - least) * min(span, 1 / least)
            if waste <= 4 or shortest:
                if search.steady:
                    search.span = math.inf if until == limit else 8 * span
                elif until < limit or waste > 1:
                    search.span = min(span * (math.sqrt(1.5 / waste) if waste > 0 else 8.0), 4 / least)
                search.steady &= until == limit
                return age, until, NOTHING
            span *= min(0.5, math.sqrt(1.5 / waste) + 1e-150)
        elif age == 0:
            worst = _worst(search, owner)
            age = _lift(search, row, owner, tabled)
            if age == 0:
                return age, age, worst + KIND * NOT_INTEGRABLE
        elif shortest:
            break
        else:
            span /= 8
    return age, age, _worst(search, owner) + KIND * UNBOUNDED


@inlined
def _next_firing(table: Envelope, clock: int, cell: int, age: float, exposure: float) -> tuple[float, int]:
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
def _propose_flat(search: Search, owner: int, age: float, until: float) -> Found:
    """The next proposal before ``until``: its age, its event, a level that is uniform below the bound, the bounds."""
    firing = age + exponential(search.world) / abs(search.flat_rate)
    if not firing < until:
        return until, NOTHING, 0.0, 0.0, 0.0
    first, ends = search.model.first, search.flat_ends
    e, level = pick(ends, first[RATES + owner], first[RATES + owner + 1], uniform(search.world) * search.flat_rate)
    return firing, e, level, ends[2 * e], ends[2 * e + 1]


@inlined
def _propose_tabled(search: Search, age: float, until: float, plain: bool) -> Found:
    """The same, for a typical fish: whichever clock fires first."""
    table, world, ends, count = search.model.envelope, search.world, search.ends, search.model.solo_count
    here, clock = _cell(table, age), 0
    first, cell = _next_firing(table, 0, here, age, exponential(world))
    for each in range(1, 1 if plain else table.clock_count):
        firing, there = _next_firing(
            table, each, here, age, exponential(world) / abs(ends[2 * table.rate_of[each] + 1])
        )
        sooner = as_int(firing < first)
        first, clock, cell = min(firing, first), clock + sooner * (each - clock), cell + sooner * (there - cell)
    if not plain and search.flat_rate > 0:
        found = _propose_flat(search, FISH, age, min(first, until))
        if found[1] != NOTHING:
            return found
    if not first < until:
        return until, NOTHING, 0.0, 0.0, 0.0
    shared, share = shift(table.plain_ends, 2 * cell * count), uniform(world)
    e, level = pick(shared, 0, count, share * table.clocks[cell].height)
    if plain:
        return first, e, level, shared[2 * e], shared[2 * e + 1]
    e, shared = e + (clock > 0) * (table.rate_of[clock] - e), shift(table.ends, 2 * cell * count)
    high = shared[2 * e + 1] * ends[2 * e + 1]  # the other factor of a rate on clock 0 is 1
    return first, e, op_where(clock, share * high, level), shared[2 * e] * ends[2 * e], high


@inner
def _evaluate(search: Search, row: Floats, owner: int, found: Found) -> int:
    age, e, level, low, high = found
    if not level < high:  # by rounding
        return UNSET
    look(search.integrator, row, owner, age, search.seen)
    rate = value(search, e, search.seen, search.seen)
    if not within(rate, low, high):
        return e + KIND * BAD_RATE
    return e if level < rate else UNSET


@inlined
def _judge(search: Search, row: Floats, owner: int, found: Found) -> int:
    """The event that a proposal comes to; UNSET if it is rejected."""
    search.found_age = found[0]
    if found[1] == NOTHING:
        return NOTHING
    search.proposals += 1
    return found[1] if found[2] < found[3] else _evaluate(search, row, owner, found)


@inner
def next_event(search: Search, row: Floats, owner: int, age: float, end: float, typical: bool) -> int:
    """The next event before the age ``end``; its age is left in ``search.found_age``.

    Among fish that interact, the rate may change before a proposal is due, so there the first is returned untested.
    """
    table, misses = search.model.envelope, 0
    plain = table.plain != 0 and search.any_private < UNTABLED
    search.steady = False
    while age < end:
        tabled = typical and misses < MOST_MISSES and table.start <= age < table.stop
        until = min(end, table.stop if tabled else table.start if typical and age < table.start else end)
        if not (tabled and plain):
            age, until, fault = _open_window(search, row, owner, age, until, tabled)
            search.steady &= until == end and not typical
            if fault != NOTHING:
                search.found_age = age
                return fault
        for _ in range(MOST_MISSES if tabled else 1000):
            found = _propose_tabled(search, age, until, plain) if tabled else _propose_flat(search, owner, age, until)
            if owner == FISH and search.model.coupled and found[1] != NOTHING:
                search.found_age, search.found_level, search.found_bound = found[0], found[2], found[4]
                return found[1]
            pending, age = _judge(search, row, owner, found), found[0]
            if pending >= 0:
                return pending
            if pending == NOTHING:
                break
            misses += 1
        else:
            age = just_after(age)  # in case the bound is too high for the age to move
    search.found_age = end
    return NOTHING


@inlined
def next_in_life(search: Search, row: Floats, age: float, end: float, typical: bool, again: bool) -> int:
    """The same for an independent life, with short cuts for proposals that need no new window.

    ``again`` says that the last search was for this fish, unchanged. If its rates were constant to the end, the full
    search would find the same bounds and make the same draws.
    """
    table, pending = search.model.envelope, UNSET
    if typical:
        if table.start <= age < end <= table.stop and (
            table.plain or (table.lifelong and _other_factors(search, row, age, end))
        ):
            for _ in range(MOST_MISSES):
                found = (
                    _propose_tabled(search, age, end, True) if table.plain else _propose_tabled(search, age, end, False)
                )
                pending, age = _judge(search, row, FISH, found), found[0]
                if pending != UNSET:
                    break
    elif again and search.steady and age < end:
        found = _propose_flat(search, FISH, age, end)
        pending, age = _judge(search, row, FISH, found), found[0]
    return next_event(search, row, FISH, age, end, typical) if pending == UNSET else pending
