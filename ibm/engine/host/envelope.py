"""Tabulate, once for all standard fish, bounds on the factors of their rates that depend on age alone."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ibm.engine.state.model import Cell
from ibm.engine.timing.thinning import KEY_SHIFT
from ibm.formula.tree import ONE, traits_read, walk
from ibm.formula.tree import TIME as TIME_LEAF

from .description import Description
from .memory import assign

_PER_DOUBLING = 1 << (52 - KEY_SHIFT)
_MOST_AREA = 1e8  # beyond this, differences of the running integral would lose too many digits
_DEPTHS = (24, 128, 1000)  # doublings of age that are tried

Floats = NDArray[np.float64]


def _keys(numbers: Any) -> Any:
    return np.asarray(numbers, dtype=np.float64).view(np.int64) >> KEY_SHIFT


def _numbers(keys: Any) -> Floats:
    return (np.asarray(keys, dtype=np.int64) << KEY_SHIFT).view(np.float64)


def build_envelope(description: Description, bound_cells: Callable[[int], object]) -> None:
    program, record = description.program, description.envelope
    if not program.timings.age_factors:
        bound_cells(0)
        return

    def bounds(edges: Floats) -> Floats:
        ends = np.zeros((len(edges) - 1, len(program.timings.age_factors), 2))
        assign(record, {"edges": edges, "ends": ends})
        bound_cells(len(ends))
        return ends

    edges, ends = _cells(bounds, 2.0 ** np.ceil(np.log2(16 * description.system.run.duration)))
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
    moving = {"age", *program.needs.drifting}
    fields = {
        "start": edges[first],
        "stop": edges[first + sound.sum()],
        "plain": all(plain[e] for e in tabled),
        "still": not traits_read(program.timings.other_factors) & (moving - {"age"}),
        "fixed": not traits_read(program.timings.other_factors) & moving
        and TIME_LEAF not in walk(*program.timings.other_factors),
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
            hazard = ends[1:, :, 1].sum(axis=1) * edges[1:-1]
            negligible = np.flatnonzero(np.maximum.accumulate(hazard) < 1e-17)
            if len(negligible):
                cell = negligible[-1]
                ends[cell] = ends[cell + 1, :, :1]
                return np.r_[0, edges[cell + 1 :]], ends[cell:]
    return edges, ends
