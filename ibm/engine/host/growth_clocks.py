"""Make the tables of the growth clocks, and point each replicate's world to its own."""

import numpy as np
from numpy.typing import NDArray

from ibm.compiler.motion import GrowthClockCode
from ibm.compiler.weather import curve_of
from ibm.engine.growth.tabulation import tabulate
from ibm.formula.tree import TIME, reads
from ibm.native.tables import CELL, EDGE

from .memory import assign
from .runner import Runner
from .storage import MOST_BYTES


def make_growth_clocks(runner: Runner, oldest: float) -> None:
    """One table serves all replicates, unless the pace reads something drawn. ``oldest`` is any age at time 0."""
    description, size = runner.description, 0
    program, duration = description.program, description.system.run.duration * (1 + 1e-9)
    oldest = max(oldest, program.needs.extents.oldest)
    for index in range(runner.count if program.growth_clocks else 0):
        for number, code in enumerate(program.growth_clocks):
            start, end = (-oldest, duration) if code.clock.variable is TIME else (0.0, oldest + duration)
            drawn = reads(code.clock.pace, "curve").intersection(map(curve_of, program.needs.weather.names))
            if not drawn and reads(code.clock.pace, "parameter") <= description.system.values.keys():
                if (number, oldest) not in program.tables:
                    program.tables.setdefault((number, oldest), _table(runner, index, code, start, end))
                table = program.tables[number, oldest]
            else:
                table = description.memory.keep(_table(runner, index, code, start, end))
                size += table.nbytes
            runner.array("context.world").view(np.uint64)[index, description.layout.first_clock + number] = (
                table.ctypes.data
            )
        if size > MOST_BYTES:
            runner.storage.count = index + 1
            return


def _table(runner: Runner, index: int, code: GrowthClockCode, start: float, end: float) -> NDArray[np.float64]:
    state, room, count = runner.states[index : index + 1], 0, 0
    while count == room:
        room = max(8 * room, 1 << 14)
        cells = np.empty((room, CELL))
        fields = {"pace": code.pace, "breaks": code.breaks, "start": start, "end": end, "cells": cells, "room": room}
        assign(state, {f"tabulation.{name}": value for name, value in fields.items()})
        runner.call(tabulate, index, index + 1, 0)
        count = int(state["tabulation.count"][0])
    points = 2 * count
    before = start + (end - start) * (np.arange(points) - 1e-6) / points
    guide = np.maximum(np.searchsorted(cells[:count, EDGE], before, side="right") - 1, 0)
    return np.concatenate([[count, points, points / (end - start)], cells[: count + 1].ravel(), guide])
