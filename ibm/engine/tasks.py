"""The kernels that Python calls. Each does one task in a range of lanes, and returns the first that it has not done."""

import types
from functools import cache
from pathlib import Path
from typing import Any

import numba

from ibm.compiler.cache import compiled
from ibm.compiler.jit import inner
from ibm.compiler.layout import AGE_FACTORS
from ibm.compiler.primitives import AGE, TIME, shift

from .reading import anchor_all, enclose
from .state import FAULT, HALTED, RUNNING, Lane, bound, copy, is_hole, row_of
from .structs import call
from .survey import conclude, see

_SLICE = 1_000_000  # units of work, each some tens of nanoseconds, between two chances for Python to look up
_SIGNATURE = numba.int64(numba.uint64, numba.int64, numba.int64, numba.int64, numba.float64)
_HERE = Path(__file__).parent
_SOURCES = (
    *(file for file in sorted(_HERE.glob("*.py")) if b"\n@in" in file.read_bytes()),  # inner, inlined or intrinsic
    _HERE / "blueprint.py",
    _HERE.parent / "compiler" / "layout.py",
)
_lane_at = Lane.at
_task: Any = None


def _over_lanes(address: int, first: int, last: int, argument: int, time: float) -> int:
    budget = _SLICE
    for index in range(first, last):
        lane = _lane_at(address)[index]
        if budget < 0:
            return index
        if lane.status not in (FAULT, HALTED):
            lane.status, lane.budget = RUNNING, budget
            _task(lane, argument, time)
            budget = lane.budget - 1
            if lane.status not in (RUNNING, HALTED):
                return index
    return last


@cache
def kernel(task: Any) -> Any:
    """``task(lane, argument, time)`` for many lanes. It is bound as a global: as an argument it would not be cached."""
    function = types.FunctionType(_over_lanes.__code__, globals() | {"_task": task}, task.__name__)
    function.__qualname__ = task.__name__
    return compiled(function, _SIGNATURE, _SOURCES)


@inner
def anchor_fish(lane: Lane, _: int, time: float) -> None:
    anchor_all(lane, time)


@inner
def conclude_census(lane: Lane, _: int, time: float) -> None:
    conclude(lane, lane.model.census, lane.mirror, time)


@inner
def list_fish(lane: Lane, _: int, time: float) -> None:
    """Write each living fish to ``lane.listing``: as formulas read it, then its id and its parent's."""
    model, out = lane.model, lane.listing
    for slot in range(lane.top):
        row = row_of(lane, slot)
        if not is_hole(row):
            copy(see(lane, row, time), out, model.view_width)
            copy(shift(row, model.id_column), shift(out, model.view_width), 2)
            out = shift(out, model.view_width + 2)


@inner
def bound_cells(lane: Lane, cells: int, _: float) -> None:
    """Make the standard newborn, and bound the shared factors of its rates in each cell of the envelope."""
    model, table = lane.model, lane.model.envelope
    lane.fresh[TIME] = lane.fresh[AGE] = 0.0
    call(model.fill, model.standard_newborn, lane.fresh, lane.fresh, lane.fresh, model.prototype, lane.world)
    for cell in range(cells):
        enclose(lane, model.prototype, table.edges[cell], table.edges[cell + 1], lane.box)
        bound(lane, AGE_FACTORS, lane.box, lane.box, shift(table.ends, 2 * cell * model.solo_count))
