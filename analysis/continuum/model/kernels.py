"""The compiled loops. None depends on the scenario, so each is compiled once, when first used, and kept on disk."""

import math
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np

from ibm.native.cache import compiled

from .adjoint import Array

_inlined = numba.njit(inline="always")


def _compiled(*types: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile on first use, for arguments of these types. All arrays are contiguous."""
    signature = f"({', '.join(types)},)".replace(":]", "::1]")

    def lazily(function: Callable[..., Any]) -> Callable[..., Any]:
        machine_code = cache(lambda: compiled(function, signature, (Path(__file__),), vector=True))
        return lambda *arguments: machine_code()(*arguments)

    return lazily


@_compiled("u8[:,:]", "u8[:]")
def row_hashes(table: Array, hashes: Array) -> None:
    """A hash of each column of the bits of a table of floats, which ignores their last 18 bits and the sign of 0."""
    for i in range(table.shape[1]):
        mixed = np.uint64(1)
        for k in range(table.shape[0]):
            digits = (table[k, i] + np.uint64(1 << 17)) >> np.uint64(18)
            mixed = (mixed ^ (digits * np.uint64(digits != np.uint64(1 << 45)))) * np.uint64(0x9E3779B97F4A7C15)
            mixed ^= mixed >> np.uint64(29)
        hashes[i] = mixed


@_compiled("u8[:]", "i8[:]", "i8[:]", "i8[:]")
def group(hashes: Array, slots: Array, first: Array, label: Array) -> int:
    """Number the distinct hashes in order of appearance. ``slots`` is a table of -1 whose size is a power of two."""
    count, mask = 0, np.uint64(len(slots) - 1)
    for i in range(len(hashes)):
        at = (hashes[i] >> np.uint64(7)) & mask
        while slots[at] >= 0 and hashes[first[slots[at]]] != hashes[i]:
            at = (at + np.uint64(1)) & mask
        if slots[at] < 0:
            slots[at], first[count] = count, i
            count += 1
        label[i] = slots[at]
    return count


@_compiled("f8[:,:]", "f8[:,:]")
def cell_ranges(values: Array, out: Array) -> None:
    """From a value at the centre of each cell and on its pairs of faces: how far the middle of its range lies from
    the first, its largest width, and the other widths merged into one.
    """
    for i in range(values.shape[1]):
        shift = wide = squares = 0.0
        for k in range(1, values.shape[0], 2):
            offset, width = (values[k, i] + values[k + 1, i]) / 2 - values[0, i], abs(values[k + 1, i] - values[k, i])
            if abs(offset) < math.inf:
                shift, squares = shift + offset, squares + width * width
                wide = width if width > wide else wide
        rest = squares - wide * wide
        out[0, i], out[1, i], out[2, i] = shift, wide, math.sqrt(rest) if rest > 0 else 0.0


@_inlined
def _share(room: float, wide: float, narrow: float, tie: float, sharp: float) -> tuple[float, float]:
    """The chance that the sum of two centred uniform variables is under ``room``, and its slope."""
    inside = (wide + narrow) / 2 - abs(room)
    if not inside > tie:
        return sharp, 0.0
    if inside < narrow:
        tail, slope = inside * inside / (2 * narrow * wide), inside / (narrow * wide)
    else:
        tail, slope = (inside - narrow / 2) / wide, 1 / wide
    return 1 - tail if room > 0 else tail, slope


@_compiled("f8[:]", "f8[:,:]", "f8[:]", "f8[:]", "b1", "f8[:,:]")
def cell_shares(middle: Array, widths: Array, threshold: Array, tie: Array, closed: bool, out: Array) -> None:
    """The part of each cell that is below its threshold, and the slope of that. One threshold may stand for all."""
    for i in range(len(middle)):
        level, close = threshold[i * (len(threshold) > 1)], tie[i * (len(tie) > 1)]
        sharp = middle[i] <= level + close if closed else middle[i] < level - close
        out[0, i], out[1, i] = _share(level - middle[i], widths[0, i], widths[1, i], close, 1.0 * sharp)


@_compiled("f8[:,:]", "f8[:]", "f8[:]", "i8[:]", "f8[:,:]")
def add_to_bins(cells: Array, edges: Array, ties: Array, rows: Array, counts: Array) -> None:
    """Share each cell among the bins in its row of ``counts``. A cell has a number, a middle, two widths and a tie."""
    for i in range(cells.shape[1]):
        number, middle, wide, narrow, before = cells[0, i], cells[1, i], cells[2, i], cells[3, i], 0.0
        k, end = 0, len(edges)
        while k < end:  # the first edge that is not below the whole cell
            half = (k + end) // 2
            k, end = (half + 1, end) if edges[half] < middle - (wide + narrow) / 2 else (k, half)
        while k < len(edges) and before < 1:
            tie = cells[4, i] + ties[k]
            below = _share(edges[k] - middle, wide, narrow, tie, 1.0 * (middle < edges[k] - tie))[0]
            counts[rows[i], k] += number * (below - before)
            k, before = k + 1, below
        counts[rows[i], k] += number * (1 - before)


@_compiled("f8[:]", "f8[:,:]", "b1", "f8", "i8[:,:]", "f8[:,:,:]")
def spread_on_lattice(
    middle: Array, widths: Array, logarithmic: bool, spacing: float, nodes: Array, out: Array
) -> None:
    """Three points with the variance of each cell, each shared between two nodes: their weights, and the slopes."""
    for i in range(len(middle)):
        apart = math.sqrt((widths[0, i] ** 2 + widths[1, i] ** 2) / 8)
        for k in range(3):
            value = middle[i] + (k - 1) * apart
            value = middle[i] / 4 if logarithmic and value < middle[i] / 4 else value
            place = (math.log(value) if logarithmic else value) / spacing
            left, slope = np.floor(place), 1 / (3 * spacing * (value if logarithmic else 1.0))
            nodes[k, i], nodes[k + 3, i] = left, left + 1
            out[0, k, i], out[0, k + 3, i] = (left + 1 - place) / 3, (place - left) / 3
            out[1, k, i], out[1, k + 3, i] = -slope, slope


@_inlined
def _sweep(rows: Array, columns: Array, slopes: Array, adjoints: Array) -> None:
    """Propagate the adjoints backwards through the entries of a tape."""
    for entry in range(len(rows) - 1, -1, -1):
        slope = slopes[entry]
        if slope != 0 and abs(slope) < math.inf:
            source, target = np.uint64(rows[entry]), np.uint64(columns[entry])
            for k in range(adjoints.shape[1]):
                adjoints[target, k] += slope * adjoints[source, k]


@_compiled("i4[:]", "i4[:]", "f4[:]", "f4[:,:]")
def sweep_single(rows: Array, columns: Array, slopes: Array, adjoints: Array) -> None:
    _sweep(rows, columns, slopes, adjoints)


@_compiled("i4[:]", "i4[:]", "f8[:]", "f8[:,:]")
def sweep_double(rows: Array, columns: Array, slopes: Array, adjoints: Array) -> None:
    _sweep(rows, columns, slopes, adjoints)
