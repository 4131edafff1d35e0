"""Steps for feedback: rates and drifts read values that change continuously as held for a short time.

A value is held at what growth and drift would make it halfway through. What the true value's integral has run ahead
of the held one's, through events, is owed, and is paid in the next hold. So the error is of second order.

Unless the step is fixed, a hold lasts while the formulas that read each value change by less than a few percent.
"""

import math

from ibm.compiler.routines import NONE
from ibm.engine.growth.breaks import smooth_until
from ibm.engine.state.context import Context, copy, fill, instant
from ibm.engine.state.store import Store
from ibm.native.jit import inlined, inner
from ibm.native.primitives import FIRST_TRAIT, Floats, shift
from ibm.native.structs import Struct

from .environment import Environment, move_environment, store_environment
from .responses import CHANGE, HALVINGS, Responses, allowed_change, note_errors, read_wholes, take_sample
from .totals import Totals, add_up

_JUMP = 0.25  # events that move a value by this much end a hold, even of a fixed step
_MOST_PARTS = 4096
_LEAST_USUAL = 4 * CHANGE / 2**HALVINGS
_PASSING = 64  # holds; a value that stays longer at a threshold is kept there by feedback, which corrects the errors
_MARGIN = 8  # instants on either side of a break, which get a hold of their own


class Held(Struct):
    """One value, in the hold that is open."""

    opened: float
    slope: float  # through growth and drift
    jumped: float  # through events, since then
    area: float  # the integral of ``jumped``
    owed: float
    allowed: float  # the change that the formulas would hardly notice
    lingered: int  # holds in a row that were as short as they usually get
    limit: float  # a greater jump ends the hold
    lowest: float  # this and the next are over the whole run
    highest: float
    activity: float  # events per fish and relative changes, added up over all holds
    changes: float  # the same, weighted by the square of each hold's change
    allowances: float  # and by that of its allowed change


class Holds(Context):
    """While one is open, ``now`` has each total as it was at ``start``, with what events have changed since."""

    environment: Environment
    responses: Responses
    store: Store
    totals: Totals

    values: Held  # per value that is held
    is_open: int
    cut: int  # it must end at once
    start: float
    noted: float  # the time up to which ``area`` is known
    planned: float  # a length for the next
    accepted_before: int
    vacant: int  # a value is held at 0 or is undefined, as for a kind of fish that is absent
    box: Floats  # scratch, as is the next
    flags: Floats


@inlined
def _change(new: float, old: float) -> float:
    """Infinite if only one of the two is defined."""
    if new == old or not (math.isfinite(new) or math.isfinite(old)):
        return 0.0
    return new - old if math.isfinite(new - old) else math.inf


@inner
def note_jumps(holds: Holds) -> bool:
    """After an event. Return whether it has cut the hold short."""
    stepping, elapsed, holds.noted = holds.model.stepping, holds.time - holds.noted, holds.time
    for i in range(stepping.held_count if holds.is_open else 0):
        held, k = holds.values[i], stepping.held[i]
        held.area += held.jumped * elapsed if elapsed else 0.0
        of_fish = k < holds.model.shared.first_environment
        held.jumped = _change(holds.now[k], held.opened) if of_fish else holds.environment.jumps[k]
        holds.cut |= abs(held.jumped) > held.limit
    return holds.cut != 0


@inner
def note_newcomers(holds: Holds, world: Floats) -> bool:
    """Cut the hold short if a world has a value that was held at 0 or undefined, before a new fish can read that."""
    for i in range(holds.model.stepping.held_count):
        opened, now = holds.values[i].opened, world[holds.model.shared.now + holds.model.stepping.held[i]]
        holds.cut |= not 0 < abs(opened) < math.inf and _change(now, opened) != 0
    return holds.cut != 0


@inner
def add_growth(holds: Holds) -> None:
    """For the effects of a ``when``: add to each total in ``now`` what growth has added to it in this hold."""
    for i in range(holds.model.stepping.held_count if holds.is_open else 0):
        k, grown = holds.model.stepping.held[i], holds.values[i].slope * (holds.time - holds.start)
        if k < holds.model.shared.first_environment and math.isfinite(grown) and holds.now[k] != 0:
            holds.now[k] += grown


@inlined
def _size(held: Held) -> float:
    """A value that changes sign is not small just because it is near 0."""
    peak = max(held.highest, -held.lowest)
    return max(abs(held.opened), peak * (0.3 if held.lowest < 0 < held.highest else 1e-6))


@inlined
def _usual(held: Held) -> float:
    """The allowed change, without the extra care at a threshold, which chance events would make too costly."""
    return max(held.allowed, _LEAST_USUAL * _size(held))


@inner
def _allow(holds: Holds) -> None:
    stepping = holds.model.stepping
    holds.vacant = False
    take_sample(holds.responses)
    for i in range(stepping.held_count):
        held, k = holds.values[i], stepping.held[i]
        held.opened, held.jumped, held.area, holds.environment.jumps[k] = holds.now[k], 0.0, 0.0, 0.0
        holds.vacant |= not 0 < abs(held.opened) < math.inf
        if not math.isfinite(held.opened):
            held.allowed = held.limit = held.owed = 0.0
            continue
        held.lowest, held.highest = min(held.lowest, held.opened), max(held.highest, held.opened)
        held.allowed = allowed_change(
            holds.responses, k, _size(held), HALVINGS * (2 if held.lingered < _PASSING else 1)
        )
        held.lingered = held.lingered + 1 if held.allowed <= _LEAST_USUAL * _size(held) else 0
        held.limit = 2 * _usual(held) / stepping.refine if stepping.adaptive else _JUMP * _size(held)


@inner
def _before_break(holds: Holds, end: float) -> float:
    """A hold never spans the start or end of a season that a total or the environment reads."""
    routine, time, margin = holds.model.stepping.breaks, holds.time, _MARGIN * instant(holds, 0.0, end)
    if routine == NONE:
        return end
    found = smooth_until(holds, routine, holds.box, holds.flags, 0.0, time - margin / 2, end + margin / 2)
    if found >= end + margin / 2:
        return end
    return found - margin if found - time > 2 * margin else end if found + 2 * margin > end else found + margin


@inner
def _judge_fixed(holds: Holds, length: float) -> None:
    stepping, responses = holds.model.stepping, holds.responses
    for half in (1, 2, 0):
        for i in range(stepping.held_count):
            held = holds.values[i]
            holds.now[stepping.held[i]] = held.opened + held.slope * length * half / 2 if half else held.opened
        if half:
            read_wholes(responses, responses.disturbed if half == 1 else responses.further)
    note_errors(responses, length)


@inner
def _predict(holds: Holds, length: float) -> float:
    """Leave the middle of a hold in ``census_world``. Return its greatest change, over the allowed one."""
    model, totals, stepping, excess = holds.model, holds.totals, holds.model.stepping, 0.0
    world, middle, status = totals.census_world, holds.time + length / 2, holds.status
    copy(holds.world, world, model.shared.world_size)
    move_environment(holds.environment, middle, shift(world, model.shared.now))
    if stepping.holds_totals:
        add_up(totals, model.feedback, totals.sums, world, middle, 0, False)
    holds.status = status  # a fault ahead may never come
    for i in range(stepping.held_count):
        held, k = holds.values[i], stepping.held[i]
        change = _change(world[model.shared.now + k], held.opened) if model.shared.continuous[k] else 0.0
        world[model.shared.now + k] = held.opened + (change if math.isfinite(change) else 0.0)
        excess = max(excess, 2 * abs(change) / held.allowed if change else 0.0)
    return excess * stepping.refine


@inner
def open_hold(holds: Holds, end: float) -> float:
    """For totals that are true. Return when the hold ends."""
    model, stepping, time = holds.model, holds.model.stepping, holds.time
    holds.is_open, holds.start, holds.noted, holds.accepted_before = True, time, time, holds.accepted
    copy(holds.now, holds.held, model.shared.count)
    store_environment(holds.environment, time)
    if not stepping.held_count:
        return end
    _allow(holds)
    end = _before_break(holds, end)
    least = max(stepping.step / _MOST_PARTS, 8 * instant(holds, 0.0, end))
    length = max(holds.planned, least) if stepping.adaptive else math.inf
    while True:
        parts = math.ceil((end - time) / length * (1 - 1e-9))
        hold = (end - time) / max(parts, 1)
        excess = _predict(holds, hold)
        if excess <= 1.2 or length <= least or not stepping.adaptive:
            break
        length = max(hold * max(0.9 / excess, 1 / 16), least)
    holds.planned = min(length, stepping.step)
    if model.shared.environment_count:
        fill(holds, model.environment.limits, holds.environment.stored, holds.environment.limits)
    for i in range(stepping.held_count):
        held, k = holds.values[i], stepping.held[i]
        middle = holds.totals.census_world[model.shared.now + k]
        held.slope = _change(middle, held.opened) / (hold / 2) if hold else 0.0
        most = min(held.allowed / 2 if stepping.adaptive else held.limit, abs(middle) / 2)
        most = most if math.isfinite(middle) else 0.0
        held.owed = min(max(held.owed, -most * stepping.step), most * stepping.step)
        holds.held[k] = middle + min(max(held.owed / hold, -most), most)
        if k >= model.shared.first_environment:
            ends = shift(holds.environment.limits, 2 * (k - model.shared.first_environment + FIRST_TRAIT))
            holds.held[k] = min(max(holds.held[k], ends[0]), ends[1])
    if not stepping.adaptive:
        _judge_fixed(holds, hold)
    return end if parts <= 1 else time + hold


@inner
def close_hold(holds: Holds) -> None:
    """Once the totals are true again: see what is owed, and how long the next hold may be."""
    stepping, length, excess = holds.model.stepping, holds.time - holds.start, 0.0
    turnover = (holds.accepted - holds.accepted_before) / (holds.store.count + 1)
    for i in range(stepping.held_count if length > 0 else 0):
        held, k = holds.values[i], stepping.held[i]
        total = _change(holds.now[k], held.opened)
        grown = total - held.jumped if math.isfinite(total + held.jumped) else 0.0
        missed = held.area + length * (grown / 2 - _change(holds.held[k], held.opened))
        held.owed += missed if math.isfinite(missed) else 0.0
        # A jump that ends the hold does no harm. A season may bring a value back to where it was.
        change = max(abs(grown + 2 * held.area / length), abs(held.slope * length + 2 * held.area / length))
        if math.isfinite(change + held.opened) and length > 4 * _MARGIN * instant(holds, 0.0, holds.time):
            activity = turnover + (min(change / max(held.highest, -held.lowest), 1.0) if change else 0.0)
            held.activity, held.changes = held.activity + activity, held.changes + activity * change**2
            held.allowances += activity * held.allowed**2
            excess = max(excess, change / _usual(held) if change else 0.0)
    growth = min(max(0.9 / (excess * stepping.refine), 0.5), 2.0)
    holds.planned = (
        max(length, holds.planned / 4) * growth if holds.cut or growth < 1 else max(holds.planned, length * growth)
    )
    holds.is_open = holds.cut = False
    copy(holds.now, holds.held, holds.model.shared.count)
