"""Sums that change smoothly as fish grow, such as spawning biomass, at a constant cost for each event that reads them.

Up to some end, each fish's terms are a polynomial in the time left, and the polynomials of all fish are added up. A
fish that comes, goes or crosses a threshold adds or takes its own. The errors are added up too, and when they are no
longer negligible, the sums are fitted anew. Where that does not pay, they are added up fish by fish for a while.
"""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from ibm.compiler.layout import FISH
from ibm.compiler.routines import NONE
from ibm.engine.events.totals import Totals, conclude, refresh_totals
from ibm.engine.growth.reading import Growth, enclose_flow, flow
from ibm.engine.state.context import Context, bound
from ibm.engine.state.store import Store, is_hole, row_of
from ibm.engine.timing.crossing import bits_in
from ibm.native.jit import inlined, inner
from ibm.native.primitives import BORN, Floats, shift
from ibm.native.structs import call
from ibm.native.vectors import WIDTH, load, plus, spread, store, times

TOLERANCE = 1e-8  # relative, for an estimate of the error that is about ten times too high
NODES = WIDTH + 1
SUM_SIZE = NODES + 1  # the coefficients, then the error
_WORTH = 12  # a fit costs about as much as this many passes over the fish

_POINTS = (1 + np.cos(np.pi * np.arange(NODES) / (NODES - 1))) / 2  # from the present to the end
_TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _POINTS - 1, NODES - 1))
_BASES = [Chebyshev.basis(k, [0, 1]).convert(kind=Polynomial).coef for k in range(NODES)]
_TO_POWERS = np.array([np.pad(x, (0, NODES - len(x))) for x in _BASES]).T @ _TO_CHEBYSHEV
WEIGHTS = np.ascontiguousarray(_TO_POWERS[1:, :-1].T)  # per node: what it adds to each power but the constant
_LAST, _BUT_ONE = 2.0 ** (3 - 2 * NODES), 2.0 ** (5 - 2 * NODES)  # the Chebyshev coefficients in the highest powers


class Interpolation(Context):
    """While ``fitted`` and before ``end``, ``sums`` holds the polynomials of exactly the living fish."""

    growth: Growth
    store: Store
    totals: Totals

    sums: Floats
    fitted: int
    end: float
    span: float  # of the next fit
    reads: int  # since the last fit
    pause: int  # reads that must go by before the next fit, and the length of the last such pause
    last_pause: int
    last_read: int  # the count of events then
    sides: Floats  # scratch, as are the rest
    seen: Floats
    box: Floats
    terms: Floats  # per node
    powers: Floats
    weights: Floats  # ``WEIGHTS``


@inlined
def tell_sides(context: Context, row: Floats, sides: Floats) -> None:
    """A fish's bits for the thresholds, as the terms of tracked sums read them."""
    conditions = context.model.conditions[FISH]
    for i in range(conditions.events, conditions.count):
        sides[i - conditions.events] = bits_in(context, row) >> i & 1


@inlined
def is_fitted(interpolation: Interpolation) -> bool:
    return interpolation.fitted != 0 and interpolation.time < interpolation.end


@inlined
def _is_void(context: Context, row: Floats) -> bool:
    summation = context.model.interpolated
    sides = bits_in(context, row) >> context.model.conditions[FISH].events
    return (~sides & summation.void_if_false | sides & summation.void_if_true) != 0


@inner
def fit_fish(interpolation: Interpolation, row: Floats, sign: float) -> None:
    """Add a fish's polynomials, or take them out."""
    each, terms, seen, left = (
        interpolation.model.interpolated.passes,
        interpolation.terms,
        interpolation.seen,
        interpolation.end - interpolation.time,
    )
    if _is_void(interpolation, row):
        return
    tell_sides(interpolation, row, interpolation.sides)
    if interpolation.model.interpolated.peaks != NONE:
        box = interpolation.box
        enclose_flow(interpolation.growth, row, interpolation.time - row[BORN], interpolation.end - row[BORN], box)
        bound(interpolation, interpolation.model.interpolated.peaks, box, box, terms)
        interpolation.sums[NODES] += math.inf if terms[0] else 0.0
    nothing = True
    for turn in range(NODES):
        node = (NODES - turn) % NODES  # both ends first: a term with no peak that is 0 at both is 0 throughout
        time, out = interpolation.end - left * _POINTS[node], shift(terms, node * each.count)
        flow(interpolation, row, time - row[BORN], time, seen)
        call(interpolation.model.fill, each.terms, seen, interpolation.sides, seen, out, interpolation.world)
        for i in range(each.count):
            nothing &= out[i] == 0
        if nothing and turn == 1:
            return
    for i in range(each.count):
        sums, powers, last = (
            shift(interpolation.sums, i * SUM_SIZE),
            interpolation.powers,
            terms[WIDTH * each.count + i],
        )
        total = spread(0.0)
        for node in range(WIDTH):
            total = plus(
                total, times(spread(terms[node * each.count + i] - last), load(interpolation.weights, node * WIDTH))
            )
        store(powers, 0, total)
        sums[0], scale, inverse = sums[0] + sign * last, sign, 1 / left
        for k in range(WIDTH):
            scale *= inverse
            sums[k + 1] += scale * powers[k]
        highest, next_highest = powers[WIDTH - 1], powers[WIDTH - 2] + WIDTH / 2 * powers[WIDTH - 1]
        sums[NODES] += _LAST * abs(highest) + _BUT_ONE / 30 * abs(next_highest) + 1e-14 * abs(last)


@inner
def _read(interpolation: Interpolation) -> float:
    """Put the sums into the world. Return their greatest error, over the tolerance."""
    each, left, worst = interpolation.model.interpolated.passes, interpolation.end - interpolation.time, 0.0
    for i in range(each.count):
        sums, total = shift(interpolation.sums, i * SUM_SIZE), 0.0
        for k in range(NODES - 1, -1, -1):
            total = total * left + sums[k]
        interpolation.world[interpolation.model.shared.first_sum + each.sums[i]] = total
        error = sums[NODES] / (TOLERANCE * abs(total)) if sums[NODES] else 0.0
        worst = max(worst, error if math.isfinite(total + error) else math.inf)
    return worst


@inner
def _fit(interpolation: Interpolation) -> bool:
    fish = interpolation.store
    interpolation.end = min(interpolation.time + interpolation.span, interpolation.horizon)
    interpolation.fitted, interpolation.reads = True, 0
    if interpolation.end - interpolation.time < 1e-9 * interpolation.model.duration:
        return False
    for i in range(interpolation.model.interpolated.passes.count * SUM_SIZE):
        interpolation.sums[i] = 0.0
    for slot in range(fish.top):
        if not is_hole(row_of(fish, slot)):
            fit_fish(interpolation, row_of(fish, slot), 1.0)
    error, interpolation.budget = _read(interpolation), interpolation.budget - 4 * fish.top
    scaled = (interpolation.end - interpolation.time) * min(max((0.15 / error) ** (1 / 8), 0.25), 4.0)
    interpolation.span = max(scaled, 1e-6 * interpolation.model.duration)
    return error <= 1


@inner
def interpolate_totals(interpolation: Interpolation) -> None:
    """Bring the totals that effects read up to the present, in the cheapest way."""
    since, interpolation.last_read = interpolation.accepted - interpolation.last_read, interpolation.accepted
    known = is_fitted(interpolation) and _read(interpolation) <= 1
    if not known and interpolation.fitted:
        wasted = interpolation.reads < _WORTH
        interpolation.last_pause = 2 * interpolation.last_pause + 1 if wasted else 0
        interpolation.pause, interpolation.fitted = interpolation.last_pause, False
    if not known and interpolation.pause <= 0 and 4 * _WORTH * since < interpolation.store.count:
        known = _fit(interpolation)
        interpolation.end = interpolation.end if known else -math.inf
    interpolation.reads, interpolation.pause = interpolation.reads + 1, interpolation.pause - 1
    if known:
        interpolation.now[0] = interpolation.store.count
        conclude(interpolation.totals, interpolation.model.interpolated, interpolation.world, interpolation.time)
    else:
        refresh_totals(interpolation.totals, interpolation.time)
