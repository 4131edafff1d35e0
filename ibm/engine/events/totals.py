"""Add up totals and histograms over the living fish."""

import math

from ibm.compiler.routines import NONE
from ibm.engine.growth.integrator import Integrator
from ibm.engine.growth.reading import Growth, age_at, catch_up_all, view
from ibm.engine.state.context import BAD_TRAIT, Context, copy, fail
from ibm.engine.state.model import Pass, Summation
from ibm.engine.state.store import Store, is_hole, row_of
from ibm.engine.state.sums import accumulate
from ibm.native.jit import inlined, inner
from ibm.native.primitives import FIRST_TRAIT, TIME, Floats, shift
from ibm.native.structs import Ints, call

from .environment import Environment, move_environment


class Totals(Context):
    """``sums`` has those of the last pass over the fish, each with its rounding error."""

    environment: Environment
    growth: Growth
    integrator: Integrator
    store: Store

    sums: Floats
    census_world: Floats  # the world as the last census saw it
    histogram: Ints
    listing: Floats  # where ``list_fish`` writes
    seen: Floats  # scratch: the fish being added, and its terms
    terms: Floats


@inlined
def see(totals: Totals, row: Floats, time: float) -> Floats:
    seen = totals.seen
    view(totals.integrator, row, age_at(row, time), time, seen)
    for j in range(FIRST_TRAIT, totals.model.view_width):
        if not math.isfinite(seen[j]):
            fail(totals, BAD_TRAIT, j, seen[j], seen)
    return seen


@inlined
def conclude(totals: Totals, summation: Summation, world: Floats, time: float) -> None:
    """From the sums in a world to its totals."""
    if summation.totals != NONE:
        totals.seen[TIME] = time
        call(totals.model.fill, summation.totals, totals.seen, world, world, world, world)


@inlined
def publish_pass(context: Context, each: Pass, sums: Floats, world: Floats) -> None:
    for i in range(each.count):
        k = each.sums[i]
        world[context.model.shared.first_sum + k] = (
            sums[2 * k] + sums[2 * k + 1] if math.isfinite(sums[2 * k]) else sums[2 * k]
        )


@inner
def _bin(totals: Totals, seen: Floats, world: Floats) -> None:
    model = totals.model
    call(model.fill, model.histograms.values, seen, seen, seen, totals.terms, world)
    for h in range(model.histograms.count):
        low, x = model.histograms.first[h], totals.terms[h]
        size = model.histograms.first[h + 1] - low
        while size > 1:
            low, size = low + (size >> 1) * (model.histograms.edges[low + (size >> 1)] <= x), size - (size >> 1)
        totals.histogram[low + h + (model.histograms.edges[low] <= x)] += not math.isnan(x)


@inner
def add_up(
    totals: Totals, summation: Summation, sums: Floats, world: Floats, time: float, first: int, binned: bool
) -> None:
    """Make the passes from ``first`` on, and work out the totals."""
    store, model = totals.store, totals.model
    world[model.shared.now] = store.count
    for number in range(first, summation.pass_count):
        each = summation.passes[number]
        for i in range(each.count):
            sums[2 * each.sums[i]] = sums[2 * each.sums[i] + 1] = 0.0
        for slot in range(store.top):
            row = row_of(store, slot)
            if not is_hole(row):
                seen = see(totals, row, time)
                call(model.fill, each.terms, seen, seen, seen, totals.terms, world)
                for i in range(each.count):
                    accumulate(sums, each.sums[i], totals.terms[i])
                if binned:
                    _bin(totals, seen, world)
        binned = False
        publish_pass(totals, each, sums, world)
        totals.budget -= store.top
    conclude(totals, summation, world, time)


@inlined
def refresh_totals(totals: Totals, time: float) -> None:
    add_up(totals, totals.model.feedback, totals.sums, totals.world, time, 0, False)


@inner
def hold_present(totals: Totals, time: float) -> None:
    """Between two steps, whatever reads a held value reads it as it is."""
    refresh_totals(totals, time)
    copy(totals.now, totals.held, totals.model.shared.count)


@inner
def take_census(totals: Totals, late_bins: int, time: float) -> None:
    """A census works on a copy of the world, so that it cannot touch the path.

    Histograms are filled on the first pass, or with ``late_bins`` on one of their own, once the totals are known.
    """
    store, model = totals.store, totals.model
    catch_up_all(totals.growth, time)
    copy(totals.world, totals.census_world, model.shared.world_size)
    if model.stepped:
        move_environment(totals.environment, time, shift(totals.census_world, model.shared.now))
    for i in range(model.histograms.first[model.histograms.count] + model.histograms.count):
        totals.histogram[i] = 0
    binned, late_bins = model.histograms.count > 0, late_bins or model.census.pass_count == 0
    add_up(totals, model.census, totals.sums, totals.census_world, time, 0, binned and not late_bins)
    for slot in range(store.top if binned and late_bins else 0):
        if not is_hole(row_of(store, slot)):
            _bin(totals, see(totals, row_of(store, slot), time), totals.census_world)
