"""Keep the totals that events and rates read up to date, fish by fish.

A sum whose terms change only at thresholds, such as the count of adults, is exact: each fish has a bit for each
threshold, and a turn of that bit is an event. In a run with steps, sums that change smoothly are tracked as well.
"""

import math

from ibm.compiler.layout import FISH
from ibm.engine.events.totals import Totals, add_up, conclude, publish_pass, see
from ibm.engine.growth.reading import age_at
from ibm.engine.state.context import Context
from ibm.engine.state.store import Store, is_hole, row_of
from ibm.engine.state.sums import accumulate
from ibm.engine.timing.crossing import Crossing, bits_in, holding, set_bits
from ibm.native.jit import inlined, inner
from ibm.native.primitives import Floats
from ibm.native.structs import call

from .interpolation import Interpolation, fit_fish, is_fitted, tell_sides


class Tracking(Context):
    """Between events, ``sums`` holds the terms of all fish by their present bits, unless ``recount`` is set."""

    crossing: Crossing
    interpolation: Interpolation
    store: Store
    totals: Totals

    sums: Floats  # each with its rounding error
    recount: int
    tied_at: float  # the last instant at which a fish was exactly on a threshold that it passes only just after
    sides: Floats  # scratch: one fish's bits as numbers, and its terms
    terms: Floats


@inlined
def has_thresholds(context: Context) -> bool:
    return context.model.conditions[FISH].count > context.model.conditions[FISH].events


@inlined
def note_tie(tracking: Tracking) -> None:
    """After a fish's bits have been set."""
    tracking.tied_at = tracking.time if tracking.crossing.tied else tracking.tied_at


@inlined
def is_tracking(context: Context) -> bool:
    return context.model.tracked.pass_count + context.model.interpolated.pass_count > 0


@inner
def find_sides(tracking: Tracking, row: Floats, age: float) -> None:
    """For a fish that is not being tracked."""
    of_events = tracking.model.conditions[FISH].of_events
    set_bits(
        tracking, row, bits_in(tracking, row) & of_events | holding(tracking.crossing, row, FISH, age) & ~of_events
    )
    note_tie(tracking)


@inner
def track(tracking: Tracking, row: Floats, sign: float) -> None:
    """Add a fish to the sums, or take it out."""
    model, each = tracking.model, tracking.model.tracked.passes
    if is_fitted(tracking.interpolation):
        fit_fish(tracking.interpolation, row, sign)
    if not model.tracked.pass_count:
        return
    tell_sides(tracking, row, tracking.sides)
    seen = see(tracking.totals, row, tracking.time) if model.stepped else row
    call(model.fill, each.terms, seen, tracking.sides, seen, tracking.terms, tracking.world)
    for i in range(each.count):
        k, term = each.sums[i], tracking.terms[i]
        accumulate(tracking.sums, k, sign * term)
        left = abs(tracking.sums[2 * k] + tracking.sums[2 * k + 1])
        tracking.recount |= sign < 0 and (0 < left < 1e-9 * abs(term) or not math.isfinite(term))


@inner
def track_afresh(tracking: Tracking) -> None:
    store, summation, time = tracking.store, tracking.model.tracked, tracking.time
    tracking.now[0], tracking.recount, tracking.interpolation.fitted = store.count, False, False
    for i in range(summation.passes.count):
        tracking.sums[2 * summation.passes.sums[i]] = tracking.sums[2 * summation.passes.sums[i] + 1] = 0.0
    for slot in range(store.top if summation.pass_count or has_thresholds(tracking) else 0):
        row = row_of(store, slot)
        if not is_hole(row):
            if has_thresholds(tracking):
                find_sides(tracking, row, age_at(row, time))
            if summation.pass_count:
                track(tracking, row, 1.0)
            tracking.budget -= 1
    publish_pass(tracking, summation.passes, tracking.sums, tracking.world)
    add_up(tracking.totals, summation, tracking.sums, tracking.world, time, 1, False)


@inlined
def publish(tracking: Tracking, world: Floats) -> None:
    summation = tracking.model.tracked
    world[tracking.model.shared.now] = tracking.store.count
    publish_pass(tracking, summation.passes, tracking.sums, world)
    conclude(tracking.totals, summation, world, tracking.time)
