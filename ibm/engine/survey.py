"""Add up totals and histograms over the living fish."""

import math

from ibm.compiler.jit import inlined, inner
from ibm.compiler.primitives import FIRST_TRAIT, TIME, Floats, shift
from ibm.compiler.program import NONE

from .blueprint import Survey
from .integrator import integrate
from .reading import round_age, view
from .state import BAD_TRAIT, Lane, accumulate, copy, fail, is_hole, row_of
from .structs import call


@inner
def move_environment(lane: Lane, time: float, shared: Floats) -> None:
    """Write the environment as it is at a time within this step."""
    model, values = lane.model, lane.terms
    copy(lane.pond, values, model.environment.width)
    if model.environment.count:
        integrate(lane, model.environment, lane.pond, lane.pond[1], time, values)
    copy(shift(values, FIRST_TRAIT), shift(shared, model.first_environment), model.environment_count)


@inlined
def store_environment(lane: Lane, time: float) -> None:
    lane.pond[1] = time
    copy(shift(lane.now, lane.model.first_environment), shift(lane.pond, FIRST_TRAIT), lane.model.environment_count)


@inlined
def see(lane: Lane, row: Floats, time: float) -> Floats:
    seen = lane.spare
    view(lane, row, round_age(row, time), time, seen)
    for j in range(FIRST_TRAIT, lane.model.view_width):
        if not math.isfinite(seen[j]):
            fail(lane, BAD_TRAIT, j, seen[j], seen)
    return seen


@inlined
def conclude(lane: Lane, survey: Survey, world: Floats, time: float) -> None:
    """From the sums in a world to its totals."""
    if survey.totals != NONE:
        lane.spare[TIME] = time
        call(lane.model.fill, survey.totals, lane.spare, world, world, world, world)


@inlined
def _publish(lane: Lane, survey: Survey, number: int, sums: Floats, world: Floats) -> None:
    each = survey.passes[number]
    for i in range(each.count):
        k = each.sums[i]
        world[lane.model.first_sum + k] = sums[2 * k] + sums[2 * k + 1] if math.isfinite(sums[2 * k]) else sums[2 * k]


@inner
def _bin(lane: Lane, seen: Floats, world: Floats) -> None:
    model = lane.model
    call(model.fill, model.histograms, seen, seen, seen, lane.terms, world)
    for h in range(model.histogram_count):
        low, size, x = model.histogram_first[h], model.histogram_first[h + 1] - model.histogram_first[h], lane.terms[h]
        while size > 1:
            low, size = low + (size >> 1) * (model.edges[low + (size >> 1)] <= x), size - (size >> 1)
        lane.histogram[low + h + (model.edges[low] <= x)] += not math.isnan(x)


@inner
def take_survey(lane: Lane, survey: Survey, sums: Floats, world: Floats, time: float, binned: bool) -> None:
    model = lane.model
    world[model.now] = lane.count
    for number in range(survey.pass_count):
        each = survey.passes[number]
        for i in range(each.count):
            sums[2 * each.sums[i]] = sums[2 * each.sums[i] + 1] = 0.0
        for slot in range(lane.top):
            row = row_of(lane, slot)
            if not is_hole(row):
                seen = see(lane, row, time)
                call(model.fill, each.terms, seen, seen, seen, lane.terms, world)
                for i in range(each.count):
                    accumulate(sums, each.sums[i], lane.terms[i])
                if binned:
                    _bin(lane, seen, world)
        binned = False
        _publish(lane, survey, number, sums, world)
        lane.budget -= lane.top
    conclude(lane, survey, world, time)


@inlined
def refresh_totals(lane: Lane, time: float) -> None:
    take_survey(lane, lane.model.feedback, lane.sums, lane.world, time, False)


@inner
def hold_present(lane: Lane, _: int, time: float) -> None:
    """Between two steps, whatever reads a held value reads it as it is."""
    refresh_totals(lane, time)
    copy(lane.now, lane.held, lane.model.shared_count)


@inner
def hold_undefined(lane: Lane) -> bool:
    """Fish have come, within a step, of a kind whose totals were held at 0 or undefined. Hold those as they are now.

    The mirror is free for this, since a census fills it afresh. Return whether anything changed.
    """
    model, changed = lane.model, False
    copy(lane.world, lane.mirror, model.world_size)
    take_survey(lane, model.feedback, lane.sums, lane.mirror, lane.time, False)
    for k in range(model.first_environment):
        fresh = lane.mirror[model.now + k]
        if (lane.held[k] == 0 or not math.isfinite(lane.held[k])) and fresh != 0 and math.isfinite(fresh):
            lane.held[k] = lane.now[k] = fresh
            changed = True
    return changed


@inner
def take_census(lane: Lane, late_bins: int, time: float) -> None:
    """A census works on a copy of the world, so that it cannot touch the path.

    Histograms are filled on the first pass, or with ``late_bins`` on one of their own, once the totals are known.
    """
    model = lane.model
    copy(lane.world, lane.mirror, model.world_size)
    if model.stepped:
        move_environment(lane, time, shift(lane.mirror, model.now))
    for i in range(model.histogram_first[model.histogram_count] + model.histogram_count):
        lane.histogram[i] = 0
    binned, late_bins = model.histogram_count > 0, late_bins or model.census.pass_count == 0
    take_survey(lane, model.census, lane.sums, lane.mirror, time, binned and not late_bins)
    for slot in range(lane.top if binned and late_bins else 0):
        if not is_hole(row_of(lane, slot)):
            _bin(lane, see(lane, row_of(lane, slot), time), lane.mirror)


@inner
def track(lane: Lane, seen: Floats, sign: float) -> None:
    """Add a fish to the sums that change only by events, or take it out."""
    each = lane.model.tracked.passes
    call(lane.model.fill, each.terms, seen, seen, seen, lane.terms, lane.world)
    for i in range(each.count):
        k, term = each.sums[i], lane.terms[i]
        accumulate(lane.tracked, k, sign * term)
        left = abs(lane.tracked[2 * k] + lane.tracked[2 * k + 1])
        lane.recount |= sign < 0 and (0 < left < 1e-9 * abs(term) or not math.isfinite(term))


@inlined
def publish_tracked(lane: Lane) -> None:
    survey = lane.model.tracked
    lane.now[0] = lane.count
    if lane.recount:
        lane.recount = False
        take_survey(lane, survey, lane.tracked, lane.world, lane.time, False)
    if survey.pass_count:
        _publish(lane, survey, 0, lane.tracked, lane.world)
    conclude(lane, survey, lane.world, lane.time)
