"""The kernels that Python calls. Each does a task for a range of replicates, and returns the first that is not done."""

import inspect
import types
from functools import cache
from pathlib import Path
from typing import Any

import numba

from ibm.engine.events.totals import Totals, conclude, see
from ibm.engine.growth.reading import Growth, anchor_all, enclose_flow
from ibm.engine.state.context import FAULT, HALTED, RUNNING, bound, copy
from ibm.engine.state.store import is_hole, row_of
from ibm.engine.timing.thinning import Search
from ibm.native.cache import compiled
from ibm.native.jit import inner
from ibm.native.primitives import AGE, TIME, op_max, op_min, shift
from ibm.native.structs import as_int, call

from .replicate import STATE

_SLICE = 1_000_000  # units of work, each some tens of nanoseconds, between two chances for Python to look up
_SIGNATURE = numba.int64(numba.uint64, numba.int64, numba.int64, numba.int64, numba.float64)
_STRIDE = STATE.itemsize
_HOST = Path(__file__).parent
_SOURCES = (
    *(file for file in sorted(_HOST.parent.rglob("*.py")) if file.parent != _HOST),
    _HOST / "replicate.py",
    _HOST / "tasks.py",
    _HOST.parents[1] / "compiler" / "layout.py",
    _HOST.parents[1] / "spec" / "ties.py",
)
_task: Any = None
_part_at: Any = None


def _over_replicates(address: int, first: int, last: int, argument: int, time: float) -> int:
    budget = _SLICE
    for index in range(first, last):
        part = _part_at(as_int(address) + index * _STRIDE)
        if budget < 0:
            return index
        if part.status not in (FAULT, HALTED):
            part.status, part.budget = RUNNING, budget
            _task(part, argument, time)
            budget = part.budget - 1
            if part.status not in (RUNNING, HALTED):
                return index
    return last


@cache
def kernel(task: Any) -> Any:
    """``task(part, argument, time)`` for many replicates. It is bound as a global: an argument would not be cached."""
    part = next(iter(inspect.signature(task.py_func).parameters.values())).annotation
    names = globals() | {"_task": task, "_part_at": part.at}
    function = types.FunctionType(_over_replicates.__code__, names, task.__name__)
    function.__qualname__ = task.__name__
    return compiled(function, _SIGNATURE, _SOURCES)


@inner
def anchor_fish(growth: Growth, _: int, time: float) -> None:
    anchor_all(growth, time)


@inner
def conclude_census(totals: Totals, _: int, time: float) -> None:
    conclude(totals, totals.model.census, totals.census_world, time)


@inner
def list_fish(totals: Totals, _: int, time: float) -> None:
    """Write each living fish to ``totals.listing``: as formulas read it, then its id and its parent's."""
    model, out = totals.model, totals.listing
    for slot in range(totals.store.top):
        row = row_of(totals.store, slot)
        if not is_hole(row):
            copy(see(totals, row, time), out, model.view_width)
            copy(shift(row, model.id_column), shift(out, model.view_width), 2)
            out = shift(out, model.view_width + 2)


@inner
def bound_cells(search: Search, cells: int, _: float) -> None:
    """Make the standard newborn, and widen each cell of the envelope to hold the shared factors of the rates."""
    model, table, newborn = search.model, search.model.envelope, search.seen
    box, found = search.box, search.age_ends
    newborn[TIME] = newborn[AGE] = 0.0
    call(model.fill, model.standard_newborn, newborn, newborn, newborn, model.prototype, search.world)
    for cell in range(cells):
        enclose_flow(search.growth, model.prototype, table.edges[cell], table.edges[cell + 1], box)
        ends = shift(table.ends, 2 * cell * model.solo_count)
        for piece in range(table.piece_count):
            for i in range(table.checked_count):
                copy(shift(table.pieces, 2 * (piece * table.checked_count + i)), shift(box, 2 * table.checked[i]), 2)
            bound(search, table.routine, box, shift(table.runs, 2 * cell * table.run_count), found)
            for e in range(model.solo_count):
                ends[2 * e], ends[2 * e + 1] = (
                    op_min(ends[2 * e], found[2 * e]),
                    op_max(ends[2 * e + 1], found[2 * e + 1]),
                )
