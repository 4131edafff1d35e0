"""Tabulate, once for all typical fish, bounds by age on the factors of their rates that they share."""

from collections.abc import Callable, Sequence
from itertools import pairwise, product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ibm.compiler.growth.forms import clocks_in
from ibm.compiler.program import Program
from ibm.engine.state.model import Cell
from ibm.engine.timing.thinning import KEY_SHIFT
from ibm.formula.tree import ONE, Expr, factors, reads, traits_read, walk
from ibm.formula.tree import TIME as TIME_LEAF

from .description import Description
from .growth_clocks import Table, clock_runs
from .memory import assign
from .runner import Runner
from .tasks import bound_cells

_PER_DOUBLING = 1 << (52 - KEY_SHIFT)
_MOST_AREA = 1e8  # beyond this, differences of the running integral would lose too many digits
_MOST_PIECES = 64
_DEPTHS = (24, 128, 1000)  # doublings of age that are tried

Floats = NDArray[np.float64]


def _keys(numbers: Any) -> Any:
    return np.asarray(numbers, dtype=np.float64).view(np.int64) >> KEY_SHIFT


def _numbers(keys: Any) -> Floats:
    return (np.asarray(keys, dtype=np.int64) << KEY_SHIFT).view(np.float64)


def make_envelopes(runner: Runner, clocks: list[list[Table]], oldest: float) -> None:
    """One serves all replicates, unless growth follows the weather that each has drawn."""
    description, program, memory = runner.description, runner.description.program, runner.description.memory
    runner.call(bound_cells, 0, 1, 0)
    if not program.timings.age_factors:
        return
    paths = [path for leaf, path in program.needs.paths.items() if leaf in walk(*program.timings.age_factors)]
    if not any(program.needs.weather.is_read(clock.pace) for path in paths for clock in clocks_in(path)):
        if ("envelope", oldest) not in program.tables:
            program.tables["envelope", oldest] = _bound(runner, 0, clocks, oldest)
        _lay_out(description, *program.tables["envelope", oldest])
        return
    for index in range(runner.count):
        _lay_out(description, *_bound(runner, index, clocks, oldest))
        own = memory.keep(description.record.copy())
        assign(own, {"envelope": memory.keep(description.envelope.copy())})
        runner.states["context.model"][index] = own.ctypes.data


def _bound(runner: Runner, index: int, clocks: list[list[Table]], oldest: float) -> tuple[Floats, Floats]:
    """The edges of the cells, and the ends of each rate's factor in each."""
    program, record = runner.description.program, runner.description.envelope
    names = program.timings.typical_traits
    pieces = _pieces([program.needs.typical.ranges[name] for name in names])

    def bounds(edges: Floats) -> Floats:
        ends = np.tile([np.inf, -np.inf], (len(edges) - 1, len(program.timings.age_factors), 1))
        runs = clock_runs(program, clocks[index], oldest, edges) if names and clocks else np.zeros((1, 0))
        fields = {"pieces": pieces, "piece_count": len(pieces), "runs": runs, "run_count": runs.shape[1]}
        assign(record, fields | {"edges": edges, "ends": ends, "routine": program.timings.envelope_bounds})
        runner.call(bound_cells, index, index + 1, len(ends))
        return ends

    return _cells(bounds, 2.0 ** np.ceil(np.log2(16 * program.system.run.duration)))


def _lay_out(description: Description, edges: Floats, ends: Floats) -> None:
    program, record, ends = description.program, description.envelope, ends.copy()
    with np.errstate(all="ignore"):
        areas = ends[..., 1].sum(axis=1) * np.diff(edges)
        sound = np.all(ends >= 0, axis=(1, 2)) & (areas < _MOST_AREA)
    first = int(np.argmax(sound))
    sound[first:] = np.cumprod(sound[first:]) * (np.cumsum(np.where(sound, areas, 0))[first:] < _MOST_AREA)
    ends[~sound] = 0

    tabled = program.timings.singular or range(len(program.timings.other_factors))
    plain = [factor is ONE and e in tabled for e, factor in enumerate(program.timings.other_factors)]
    scaled = [e for e, factor in enumerate(program.timings.age_factors) if factor is not ONE and not plain[e]]
    height = np.array([ends[:, plain, 1].sum(axis=1), *(ends[:, e, 1] for e in scaled)])
    area = np.cumsum(np.insert(height * np.diff(edges), 0, 0, axis=1), axis=1)
    clocks = np.zeros(area.shape, Cell.dtype)
    clocks["area"], clocks["height"][:, :-1] = area, height
    clocks["slowness"] = 1 / np.maximum(clocks["height"], 1e-300)
    guide_size = 40 * _PER_DOUBLING
    guide_key = np.maximum(_keys(area[:, -1]) + 1 - guide_size, 0)
    lowest = [np.r_[0, _numbers(key + np.arange(1, guide_size))] for key in guide_key]
    guide = [np.searchsorted(row[1:], targets, side="right") for row, targets in zip(area, lowest, strict=True)]
    fields = {
        "start": edges[first],
        "stop": edges[first + sound.sum()],
        "plain": all(plain[e] for e in tabled),
        "still": not traits_read(program.timings.other_factors) & set(program.needs.drifting),
        "lifelong": all(_is_even(program, x) for factor in program.timings.other_factors for x in factors(factor)),
        "unshared": not reads((program.timings.other_factors[e] for e in tabled), "shared"),
        "first_key": _keys(edges[1]) - 1,
        "cells": len(ends),
        "edges": description.memory.floats(edges),
        "ends": description.memory.floats(ends),
        "clock_count": len(height),
        "clock_of": description.memory.ints(
            [0 if x else scaled.index(e) + 1 if e in scaled else -1 for e, x in enumerate(plain)]
        ),
        "rate_of": description.memory.ints([0, *scaled]),
        "plain_ends": description.memory.floats(ends * np.array(plain)[:, None]),
        "clocks": description.memory.keep(clocks),
        "guide": description.memory.keep(np.array(guide, dtype=np.int32)),
        "guide_size": guide_size,
        "guide_key": description.memory.ints(guide_key),
    }
    assign(record, fields)


def _is_even(program: Program, factor: Expr) -> bool:
    """Whether its greatest value in a whole life is a fair bound: it stays put, or is a long season."""
    if not program.needs.growth.moving.intersection(walk(factor)):
        return True
    if not program.needs.reads_only(factor, {TIME_LEAF}):
        return False
    times = program.system.run.duration * (np.arange(1000) * (5**0.5 - 1) / 2 % 1)  # in step with no season
    values = program.system.evaluate(factor, {TIME_LEAF: times})
    return bool(np.max(values) <= 4 * np.mean(values))


def _pieces(ranges: Sequence[tuple[float, float]]) -> Floats:
    """Interval arithmetic is loose where a formula reads a value twice, and less so on smaller boxes."""
    count = min(int(_MOST_PIECES ** (1 / max(sum(low < high for low, high in ranges), 1)) + 1e-9), 8)
    cuts = [np.linspace(low, high, count + 1 if low < high else 2) for low, high in ranges]
    return np.array(list(product(*map(pairwise, cuts))), dtype=np.float64)


def _cells(bounds: Callable[[Floats], Floats], oldest: float) -> tuple[Floats, Floats]:
    """Cells shrink towards birth until the first one is tight or, for a rate that is infinite there, negligible."""
    last = _keys(oldest)
    for depth in _DEPTHS:
        edges = np.r_[0, _numbers(np.arange(max(last - depth * _PER_DOUBLING, _PER_DOUBLING), last + 1))]
        ends = bounds(edges)
        with np.errstate(all="ignore"):
            low, high = np.minimum.accumulate(ends[..., 0]), np.maximum.accumulate(ends[..., 1])
            gap = (high - low).sum(axis=1)
            tight = np.flatnonzero((gap * edges[1:] < 1e-3) & (low >= 0).all(axis=1))
            if len(tight):
                cell = tight[-1]
                ends[cell, :, 0], ends[cell, :, 1] = low[cell], high[cell]
                return np.r_[0, edges[cell + 1 :]], ends[cell:]
            if not np.isinf(ends[0, :, 1]).any():
                continue
            if np.isinf(ends[-_DEPTHS[0] * _PER_DOUBLING, :, 1]).any():  # the bounds fail well after birth
                break
            hazard = ends[1:, :, 1].sum(axis=1) * edges[1:-1]
            hazard[: np.argmax(np.isfinite(hazard))] = 0  # a size has underflowed there
            negligible = np.flatnonzero(
                (np.maximum.accumulate(hazard) < 1e-17) & np.isfinite(ends[1:, :, 1]).all(axis=1)
            )
            if len(negligible):
                cell = negligible[-1]
                ends[cell] = ends[cell + 1, :, :1]
                return np.r_[0, edges[cell + 1 :]], ends[cell:]
    return edges, ends
