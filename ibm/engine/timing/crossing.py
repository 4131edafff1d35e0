"""Find the first age at which a condition turns: a ``when``, or a threshold within a total.

Interval bounds pass over the stretches where nothing can turn. A turn is then placed at the root of the comparison
that causes it, so that all that ties with it is still tied, and the conditions are read there.

A fish keeps a bit for each condition. A ``when`` holds at an instant if it is true then or just after; a threshold, if
it is true just after. Where all comparisons turn at ages or times that the fish share, those are listed beforehand.
"""

import math

import numpy as np

from ibm.compiler.layout import ARRIVALS, FISH
from ibm.compiler.routines import NONE
from ibm.engine.growth.integrator import Integrator
from ibm.engine.growth.reading import Growth, enclose
from ibm.engine.state.context import BAD_RATE, FAULT, Context, bound, fail, fill, instant, just_after, time_scale, value
from ibm.engine.state.model import FIRES, KIND, NOTHING, RESUMES, SETTLES, TURNS
from ibm.native.jit import inlined, inner
from ibm.native.primitives import BORN, TIME, Floats, bits_of, float_of
from ibm.native.structs import as_int
from ibm.native.vectors import lowest_bit

from .thinning import Search, look


class Crossing(Context):
    """Scratch space. A reading holds the truth of each condition, then the gap of each comparison."""

    growth: Growth
    integrator: Integrator
    search: Search

    seen: Floats
    box: Floats
    ends: Floats
    at_first: Floats  # three readings
    at_last: Floats
    between: Floats
    tied: int  # in the last reading, a threshold turned only just after the instant
    turns: Floats  # for ``list_turns``: a place for so many
    turn_count: int


@inlined
def bits_in(context: Context, row: Floats) -> int:
    return as_int(bits_of(row[context.model.conditions_column]))


@inlined
def set_bits(context: Context, row: Floats, bits: int) -> None:
    row[context.model.conditions_column] = float_of(np.uint64(bits))


@inlined
def _read(context: Context, routine: int, count: int, seen: Floats, reading: Floats) -> int:
    bits = 0
    fill(context, routine, seen, reading)
    for i in range(count):
        bits |= as_int(reading[i] != 0) << i
    return bits


@inner
def _truths_at(crossing: Crossing, row: Floats, owner: int, age: float) -> int:
    conditions = crossing.model.conditions[owner]
    look(crossing.integrator, row, FISH if conditions.of_fish else ARRIVALS, age, crossing.seen)
    return _read(crossing, conditions.truths, conditions.count, crossing.seen, crossing.between)


@inner
def holding(crossing: Crossing, row: Floats, owner: int, age: float) -> int:
    bits, conditions = _truths_at(crossing, row, owner, age), crossing.model.conditions[owner]
    after = bits
    if ~bits & conditions.of_events or conditions.count > conditions.events:
        later = age + instant(crossing, row[BORN], age)
        look(crossing.integrator, row, FISH if conditions.of_fish else ARRIVALS, later, crossing.seen)
        after = _read(crossing, conditions.after, conditions.count, crossing.seen, crossing.between)
    crossing.tied = (bits ^ after) & ~conditions.of_events != 0
    return after | bits & conditions.of_events


@inner
def is_steady(
    crossing: Crossing, row: Floats, owner: int, first: float, last: float, routine: int, bands: Floats
) -> bool:
    """Whether the bounds of a routine show that no condition turns. The fish at the two ages is left in ``growth``."""
    growth, ends, bits = crossing.growth, crossing.ends, bits_in(crossing, row)
    if crossing.model.conditions[owner].of_fish:
        enclose(growth, row, first, last, crossing.box)
    else:
        crossing.box[2 * TIME], crossing.box[2 * TIME + 1] = growth.at_first[TIME], growth.at_last[TIME] = first, last
    bound(crossing, routine, crossing.box, bands, ends)
    for i in range(crossing.model.conditions[owner].count):
        if ends[2 * i] == 0 if bits >> i & 1 else ends[2 * i + 1] != 0:
            return False
    return True


@inlined
def _may_turn(crossing: Crossing, row: Floats, owner: int, first: float, last: float) -> bool:
    return not is_steady(crossing, row, owner, first, last, crossing.model.conditions[owner].bounds, crossing.box)


@inner
def _root(crossing: Crossing, row: Floats, owner: int, gap: int, near: float, far: float) -> float:
    """Where a gap changes sign, from any guess, by the method of Anderson and Bjorck, or bisection if that is slow."""
    kept, at_kept, age, at_age = near, crossing.at_first[gap], far, crossing.at_last[gap]
    flat, width, finest = at_age == 0, math.inf, 4e-16 * time_scale(crossing, row[BORN], far)
    conditions = crossing.model.conditions[owner]
    guess = conditions.guesses[gap - conditions.count]
    for turn in range(200):
        slow = turn % 4 == 3 and abs(age - kept) > width / 2 and abs(at_age) > 1e-3 * abs(at_kept)
        width = abs(age - kept) if turn % 4 == 3 or turn == 0 else width
        new = age - at_age * (age - kept) / (at_age - at_kept)
        if not (flat or slow) and abs(new - age) <= finest:
            return new
        new = value(crossing, guess, row, row) if turn == 0 and guess != NONE else new
        if flat or slow or not min(age, kept) < new < max(age, kept):
            new = age + (kept - age) / 2
        if abs(age - kept) <= finest:
            break
        _truths_at(crossing, row, owner, new)
        at_new = crossing.between[gap]
        if at_new == 0 and not flat:
            return new
        if (at_new * at_kept > 0) if at_kept else at_new == 0:
            kept, at_kept = age, at_age
        elif not flat:
            scale = 1 - at_new / at_age
            at_kept *= scale if scale > 0 else 0.5
        age, at_age = new, at_new
    return max(age, kept)


@inner
def _bisect(crossing: Crossing, row: Floats, owner: int, before: float, after: float) -> float:
    """For a turn that no gap shows."""
    for _ in range(60):
        middle = before + (after - before) / 2
        if not before < middle < after:
            break
        turned = _truths_at(crossing, row, owner, middle) != bits_in(crossing, row)
        before, after = (before, middle) if turned else (middle, after)
    return after


@inner
def _next_candidate(crossing: Crossing, row: Floats, owner: int, start: float, end: float, enclosed: bool) -> float:
    """An age before which nothing turns. ``enclosed``: the last box was for this stretch, and was not decided."""
    growth, conditions, bits = crossing.growth, crossing.model.conditions[owner], bits_in(crossing, row)
    candidate, span, resolution = math.inf, math.inf, 0.0
    while start < end and crossing.status != FAULT:
        until = min(max(start + span, just_after(start)), end)
        span, crossing.budget = until - start, crossing.budget - 1
        if not (enclosed or _may_turn(crossing, row, owner, start, until)):
            start, span, resolution = until, 1.5 * span, 0.0
            continue
        if _read(crossing, conditions.truths, conditions.count, growth.at_first, crossing.at_first) != bits:
            return start
        turned, root, enclosed = (
            _read(crossing, conditions.truths, conditions.count, growth.at_last, crossing.at_last) != bits,
            math.inf,
            False,
        )
        for gap in range(conditions.count, conditions.count + conditions.gap_count):
            if root == math.inf and crossing.at_first[gap] != 0 and crossing.at_first[gap] * crossing.at_last[gap] <= 0:
                root = _root(crossing, row, owner, gap, start, until)
        if root < math.inf:
            candidate, end = root, root - instant(crossing, row[BORN], root)
        elif span > max(resolution, instant(crossing, row[BORN], until) / 64):
            span /= 2
        elif turned:
            turn = _bisect(crossing, row, owner, start, until)  # a slow crossing ties with its root long before it
            return candidate if candidate < turn + 100 * instant(crossing, row[BORN], turn) else turn
        else:  # the bounds cannot tell; the values must
            start, resolution = until, min(4 * span, 1e-4 * crossing.model.duration)
            span = resolution
    return candidate


@inlined
def _change(crossing: Crossing, row: Floats, owner: int, held: int) -> int:
    """Lapses and thresholds come first, and then events in the order of the file."""
    conditions, bits = crossing.model.conditions[owner], bits_in(crossing, row)
    if (held ^ bits) & (bits | ~conditions.of_events):
        return KIND * SETTLES
    return conditions.first + lowest_bit(held ^ bits) + KIND * TURNS if held != bits else NOTHING


@inner
def _search(crossing: Crossing, row: Floats, owner: int, age: float, end: float) -> tuple[int, float]:
    if not _may_turn(crossing, row, owner, age, end):
        return NOTHING, end
    # A turn within the first instant is at its start, so that it keeps its place in the order of the file.
    turn = _next_candidate(crossing, row, owner, age, end, True)
    turn = age if turn <= age + instant(crossing, row[BORN], age) else turn
    while turn <= end:
        found = _change(crossing, row, owner, holding(crossing, row, owner, turn))
        if found != NOTHING:
            return found, turn
        turn = _next_candidate(crossing, row, owner, turn + 1.01 * instant(crossing, row[BORN], turn), end, False)
    return NOTHING, end


@inlined
def _first_after(points: Floats, count: int, x: float) -> float:
    low, high = 0, count - 1
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if points[middle] <= x else (low, middle)
    return points[low]


@inner
def _look_up(crossing: Crossing, row: Floats, age: float, end: float) -> tuple[int, float]:
    """The same from the lists. After each turn there is a second look, for what was true only up to it."""
    conditions = crossing.model.conditions[FISH]
    while age <= end:
        width = instant(crossing, row[BORN], age)
        by_time = _first_after(conditions.times, conditions.time_count, row[BORN] + age - width) - row[BORN]
        turn = min(_first_after(conditions.ages, conditions.age_count, age - width), by_time)
        near = turn <= age + width
        held = holding(crossing, row, FISH, age) if near else _truths_at(crossing, row, FISH, age)
        if held != bits_in(crossing, row):
            found = _change(crossing, row, FISH, held if near else holding(crossing, row, FISH, age))
            if found != NOTHING:
                return found, age
        age = age + 128 * width if near else turn
    return NOTHING, end


@inlined
def first_turn(crossing: Crossing, row: Floats, owner: int, age: float, pending: int, standard: bool) -> int:
    """A turn that comes before the event that the search has found, or by the instant where it ended; else that."""
    conditions, end = crossing.model.conditions[owner], max(crossing.search.found_age, just_after(age))
    end += instant(crossing, row[BORN], end) if pending < 0 else 0.0
    listed = conditions.age_count > 0 and (standard or conditions.any_growth != 0)
    found, turn = _look_up(crossing, row, age, end) if listed else _search(crossing, row, owner, age, end)
    if found == NOTHING:
        return pending
    crossing.search.found_age = turn
    return found


@inner
def list_turns(crossing: Crossing, owner: int, end: float) -> None:
    """Follow the standard newborn, born at time 0, and note where each of an owner's conditions turns true."""
    row, room, age, crossing.turn_count = crossing.model.prototype, crossing.turn_count, 0.0, 0
    set_bits(crossing, row, 0)
    while crossing.model.conditions[owner].count and crossing.turn_count < room:
        found, age = _search(crossing, row, owner, age, end)
        if found == NOTHING:
            return
        held = holding(crossing, row, owner, age)
        if held & ~bits_in(crossing, row):
            crossing.turns[crossing.turn_count], crossing.turn_count = age, crossing.turn_count + 1
        set_bits(crossing, row, held)


@inlined
def turn_on(context: Context, row: Floats, owner: int, event: int, on: bool) -> None:
    bit = 1 << (event - context.model.conditions[owner].first)
    set_bits(context, row, bits_in(context, row) | bit if on else bits_in(context, row) & ~bit)


@inner
def _settle(crossing: Crossing, row: Floats, owner: int, age: float) -> None:
    waiting = crossing.model.conditions[owner].of_events & ~bits_in(crossing, row)
    set_bits(crossing, row, holding(crossing, row, owner, age) & ~waiting)


@inlined
def takes_effect(crossing: Crossing, row: Floats, owner: int, age: float, pending: int) -> bool:
    """Whether what is due is an event. If not, it is dealt with here."""
    kind, event = pending >> 8, pending & (KIND - 1)
    if kind == FIRES:
        return True
    if kind == TURNS:
        turn_on(crossing, row, owner, event, True)
        return True
    if kind == SETTLES:
        _settle(crossing, row, owner, age)
    elif kind != RESUMES:
        _report(crossing, row, owner, age, kind, event)
    return False


@inner
def _report(crossing: Crossing, row: Floats, owner: int, age: float, fault: int, event: int) -> None:
    seen = crossing.seen
    look(crossing.integrator, row, owner, age, seen)
    rate = value(crossing, event, seen, seen)
    fail(crossing, fault if rate >= 0 else BAD_RATE, crossing.model.events[event].timing_formula, rate, seen)


@inlined
def undo(context: Context, row: Floats, owner: int, pending: int) -> None:
    """Put an event back, to be tried again when there is room."""
    if pending >> 8 == TURNS:
        turn_on(context, row, owner, pending & (KIND - 1), False)
