"""Read a stored fish: as it is at an age, or as a box that holds it between two ages. Reading changes nothing."""

from ibm.engine.state.context import Context, copy
from ibm.engine.state.store import Store, is_hole, row_of
from ibm.native.jit import inlined, inner
from ibm.native.primitives import AGE, BORN, FIRST_TRAIT, TIME, Floats, op_floor, op_max, op_min, shift
from ibm.native.structs import call
from ibm.spec.ties import TIE

from .integrator import Integrator, catch_up, integrate, restart_path, widen_by_path


class Growth(Context):
    """After ``enclose``, ``at_first`` and ``at_last`` hold the fish at the ends of the path."""

    integrator: Integrator
    store: Store

    at_first: Floats
    at_last: Floats
    extreme: Floats  # scratch: a flow with its growth clocks at their furthest, and the age that they are read at
    other_age: Floats


@inlined
def flow(context: Context, row: Floats, age: float, time: float, out: Floats) -> None:
    """The traits that have a closed form. The others are left as they are stored."""
    out[TIME], out[AGE] = time, age
    call(context.model.flow, 0, row, row, row, out, context.world)


@inlined
def view(integrator: Integrator, row: Floats, age: float, time: float, out: Floats) -> None:
    flow(integrator, row, age, time, out)
    if integrator.model.traits.count:
        integrate(integrator, integrator.model.traits, row, age, out)


@inlined
def rounded(number: float, time: float) -> float:
    """A time or an age, as a short decimal if it ties with one. This is for the tables; no tie rests on it."""
    decimal = op_floor(number * 1e9 + 0.5) / 1e9
    return decimal if abs(decimal - number) <= TIE / 4 * time else number


@inlined
def age_at(row: Floats, time: float) -> float:
    return max(rounded(time - row[BORN], time), 0.0)


@inlined
def anchor(context: Context, row: Floats, seen: Floats) -> None:
    """Store a fish as it has been seen."""
    row[AGE] = max(row[AGE], seen[AGE])
    copy(shift(seen, FIRST_TRAIT), shift(row, FIRST_TRAIT), context.model.view_width - FIRST_TRAIT)
    if context.model.traits.count:
        restart_path(row, context.model.view_width, seen[AGE])


@inner
def anchor_all(growth: Growth, time: float) -> None:
    """Needed before anything that a drift reads is changed."""
    store = growth.store
    for slot in range(store.top):
        row = row_of(store, slot)
        if not is_hole(row):
            view(growth.integrator, row, age_at(row, time), time, growth.at_last)
            anchor(growth, row, growth.at_last)
    growth.budget -= store.top


@inner
def catch_up_all(growth: Growth, time: float) -> None:
    for slot in range(growth.store.top if growth.model.traits.count else 0):
        row = row_of(growth.store, slot)
        if not is_hole(row):
            catch_up(growth.integrator, row, time - row[BORN])


@inlined
def enclose_flow(growth: Growth, row: Floats, first: float, last: float, box: Floats) -> None:
    """The box, but for the integrated traits. A closed flow is monotone, and stays between its ends."""
    start, end = growth.at_first, growth.at_last
    flow(growth, row, first, row[BORN] + first, start)
    flow(growth, row, last, row[BORN] + last, end)
    for j in range(growth.model.view_width):
        box[2 * j], box[2 * j + 1] = op_min(start[j], end[j]), op_max(start[j], end[j])


@inner
def enclose(growth: Growth, row: Floats, first: float, last: float, box: Floats) -> None:
    model, motion = growth.model, growth.model.traits
    enclose_flow(growth, row, first, last, box)
    for side in range(2 * motion.reversing):
        extreme = growth.extreme
        extreme[AGE], growth.other_age[0] = (first, last) if side else (last, first)
        call(model.flow, 1, row, growth.other_age, row, extreme, growth.world)
        for i in range(FIRST_TRAIT, model.view_width):
            box[2 * i], box[2 * i + 1] = op_min(box[2 * i], extreme[i]), op_max(box[2 * i + 1], extreme[i])
    if motion.count:
        integrate(growth.integrator, motion, row, first, growth.at_first)
        for i in range(motion.count):
            j = motion.integrated[i]
            box[2 * j] = box[2 * j + 1] = growth.at_first[j]
        widen_by_path(growth.integrator, row, first, last, box)
        integrate(growth.integrator, motion, row, last, growth.at_last)
