"""How far a held value may move in one step, judged by what that does to the formulas that read it."""

import math

from ibm.engine.state.context import Context, copy, fill
from ibm.engine.state.store import Store, is_hole, row_of
from ibm.native.jit import inlined, inner
from ibm.native.primitives import TIME, Floats, shift
from ibm.native.structs import Struct

from .totals import Totals, see

CHANGE = 0.03
HALVINGS = 6
SAMPLE = 4  # fish
_BEND = 0.01


class Response(Struct):
    """One rate, drift or condition, at the fish that have been sampled so far."""

    peak: float
    size: float  # this and the next are integrals over the steps, if they are fixed
    error: float


class Responses(Context):
    """Formulas are read in two ways: the parts that read no fish, and the whole at a sample of the fish."""

    store: Store
    totals: Totals

    formulas: Response
    sampled: int
    sample: Floats  # scratch, as are the rest
    parts: Floats  # this and the next are as the step opens
    wholes: Floats
    disturbed: Floats
    further: Floats


@inner
def read_wholes(responses: Responses, out: Floats) -> None:
    stepping, width = responses.model.stepping, responses.model.view_width
    for n in range(responses.sampled if stepping.whole_count else 0):
        fill(responses, stepping.wholes, shift(responses.sample, n * width), shift(out, n * stepping.whole_count))


@inner
def take_sample(responses: Responses) -> None:
    """With no fish, the formulas of the population are read all the same."""
    store, stepping, width, count = responses.store, responses.model.stepping, responses.model.view_width, 0
    for j in range(width):
        responses.sample[j] = responses.time if j == TIME else math.nan
    for part in range(SAMPLE if stepping.whole_count else 0):
        for slot in range(part * store.top // SAMPLE, (part + 1) * store.top // SAMPLE):
            if not is_hole(row_of(store, slot)):
                seen = see(responses.totals, row_of(store, slot), responses.time)
                copy(seen, shift(responses.sample, count * width), width)
                count += 1
                break
    responses.sampled = max(count, 1)
    if stepping.part_count:
        fill(responses, stepping.parts, responses.sample, responses.parts)
    read_wholes(responses, responses.wholes)


@inlined
def _a_part_moves(responses: Responses) -> bool:
    stepping, moves = responses.model.stepping, False
    if stepping.part_count:
        fill(responses, stepping.parts, responses.sample, responses.disturbed)
    for r in range(stepping.part_count):
        moves |= abs(responses.disturbed[r] - responses.parts[r]) > 1.001 * CHANGE * abs(responses.parts[r])
    return moves


@inlined
def _a_whole_bends(responses: Responses) -> bool:
    """From ``disturbed`` to ``further``, against its peak: a threshold counts, and a drift that passes 0 does not."""
    count, bends = responses.model.stepping.whole_count, False
    for i in range(responses.sampled * count):
        below, above, formula = responses.disturbed[i], responses.further[i], responses.formulas[i % count]
        bend = abs(below + above - 2 * responses.wholes[i])
        if math.isfinite(bend):
            formula.peak = max(formula.peak, abs(below), abs(above))
            bends |= bend > _BEND * formula.peak
    return bends


@inner
def allowed_change(responses: Responses, k: int, size: float, halvings: int) -> float:
    """For the shared value ``k``, of about this size. Only a threshold can cause more than the usual halvings."""
    now, change = responses.now[k], 4 * CHANGE * size
    for halving in range(halvings):
        noticed = False
        for side in range(2):
            responses.now[k] = now + (change if side else -change)
            noticed |= halving < HALVINGS and _a_part_moves(responses)
        read_wholes(responses, responses.further)
        responses.now[k] = now - change
        read_wholes(responses, responses.disturbed)
        if not (_a_whole_bends(responses) or noticed):
            break
        change /= 2
    responses.now[k] = now
    return change


@inner
def note_errors(responses: Responses, length: float) -> None:
    """Simpson's rule against the midpoint, with the middle of a step in ``disturbed`` and its end in ``further``."""
    count = responses.model.stepping.whole_count
    for i in range(responses.sampled * count):
        middle, formula = responses.disturbed[i], responses.formulas[i % count]
        error = abs(responses.wholes[i] + responses.further[i] - 2 * middle) / 6
        if math.isfinite(error):
            formula.error += length * error
            formula.size += length * (abs(middle) + error)
