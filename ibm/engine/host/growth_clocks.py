"""Make the tables of the growth clocks, and point each replicate's world to its own."""

import numpy as np
from numpy.typing import NDArray

from ibm.compiler.motion import GrowthClockCode
from ibm.compiler.program import Program
from ibm.engine.growth.tabulation import tabulate
from ibm.formula.tree import TIME, reads
from ibm.native.tables import BASE, CELL, CELL_COUNT, EDGE, HEADER, LAST_START, PLACE, POWERS, SCALE

from .memory import assign
from .runner import Runner
from .storage import MOST_BYTES

_BIRTH_DATES = 4096  # stretches into which they are cut


Table = NDArray[np.float64]


def make_growth_clocks(runner: Runner, oldest: float) -> list[list[Table]]:
    """Per replicate and clock. One table serves all replicates, unless the pace reads something drawn."""
    description, size, tables = runner.description, 0, list[list[Table]]()
    program, duration = description.program, description.system.run.duration * (1 + 1e-9)
    for index in range(runner.count if program.growth_clocks else 0):
        tables.append([])
        for number, code in enumerate(program.growth_clocks):
            start, end = (-oldest, duration) if code.clock.variable is TIME else (0.0, oldest + duration)
            if (
                not program.needs.weather.is_read(code.clock.pace)
                and reads(code.clock.pace, "parameter") <= description.system.values.keys()
            ):
                if (number, oldest) not in program.tables:
                    program.tables.setdefault((number, oldest), _table(runner, index, code, start, end))
                table = program.tables[number, oldest]
            else:
                table = description.memory.keep(_table(runner, index, code, start, end))
                size += table.nbytes
            place = runner.array("context.world")[index, description.layout.first_clock + PLACE * number :]
            place.view(np.uint64)[0], place[LAST_START] = table.ctypes.data, np.nan
            tables[-1].append(table)
        if size > MOST_BYTES / 2:  # an envelope may take as much again
            runner.storage.count = index + 1
            break
    return tables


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


def clock_runs(program: Program, tables: list[Table], oldest: float, edges: NDArray[np.float64]) -> NDArray[np.float64]:
    """Per cell of age and clock: the least and the most that it has run, whenever the fish was born."""
    runs, duration = np.zeros((len(edges) - 1, len(program.growth_clocks), 2)), program.system.run.duration
    for number, (code, table) in enumerate(zip(program.growth_clocks, tables, strict=True)):
        if code.clock.variable is TIME:
            dates, step = np.linspace(-oldest, duration * (1 + 1e-9), _BIRTH_DATES + 1, retstep=True)
            steps, cell_of = np.unique(np.minimum(edges / step, _BIRTH_DATES - 2).astype(int), return_inverse=True)
            at = _readings(table, dates)
            # A life of n whole steps and a part covers n - 1 steps of the grid, and lies within n + 2.
            least = np.array([np.min(at[max(n - 1, 0) :] - at[: len(at) - max(n - 1, 0)]) for n in steps])[cell_of]
            most = np.array([np.max(at[n + 2 :] - at[: -n - 2]) for n in steps])[cell_of]
        else:
            least = most = _readings(table, edges)
        runs[:, number, 0], runs[:, number, 1] = np.maximum(least[:-1], 0) * (1 - 1e-8), most[1:] * (1 + 1e-8)
    return runs


def _readings(table: NDArray[np.float64], points: NDArray[np.float64]) -> NDArray[np.float64]:
    cells = table[HEADER : HEADER + CELL * int(table[CELL_COUNT])].reshape(-1, CELL)
    cell = cells[np.maximum(np.searchsorted(cells[:, EDGE], points, side="right") - 1, 0)]
    u = np.clip((points - cell[:, EDGE]) * cell[:, SCALE], 0, 1)
    return cell[:, BASE] + u * np.polynomial.polynomial.polyval(u, cell[:, POWERS:].T, tensor=False)
