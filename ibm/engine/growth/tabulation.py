"""Tabulate a growth clock: fit a polynomial to its pace between the breaks, and integrate that."""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from ibm.compiler.routines import NONE
from ibm.engine.state.context import Context, fill
from ibm.engine.state.sums import add_exactly
from ibm.native.jit import inner
from ibm.native.primitives import AGE, TIME, Floats, shift
from ibm.native.tables import BASE, CELL, DEGREE, EDGE, POWERS, SCALE

from .breaks import margin_at, smooth_until

_TOLERANCE = 1e-10  # for the last two Chebyshev coefficients; what they leave out is a hundred times less
_NODES = (1 - np.cos(np.pi * (np.arange(DEGREE) + 0.5) / DEGREE)) / 2
_TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _NODES - 1, DEGREE - 1))
_INTEGRALS = [Chebyshev.basis(k, [0, 1]).convert(kind=Polynomial).integ().coef[1:] for k in range(DEGREE)]
_TO_POWERS = (np.array([np.pad(x, (0, DEGREE - len(x))) for x in _INTEGRALS]).T @ _TO_CHEBYSHEV).ravel()
_TO_TAIL = _TO_CHEBYSHEV[-2:].ravel()


class Tabulation(Context):
    """The host describes a clock and gives ``room`` cells. ``count`` comes back as ``room`` if they are too few."""

    pace: int  # this and the next are routines
    breaks: int
    start: float
    end: float
    cells: Floats
    room: int
    count: int
    point: Floats  # scratch, as are the rest
    box: Floats
    flags: Floats
    paces: Floats  # at the nodes


@inner
def _fit(tabulation: Tabulation, cell: Floats, width: float, peak: float) -> tuple[bool, float]:
    """Whether a polynomial fits the pace in a cell, and the greatest pace there."""
    point, paces, least, most = tabulation.point, tabulation.paces, math.inf, 0.0
    for i in range(DEGREE - 1, -1, -1):
        point[TIME] = point[AGE] = cell[EDGE] + width * _NODES[i]
        fill(tabulation, tabulation.pace, point, shift(paces, i))
        least, most = min(least, paces[i]), max(most, paces[i])
    tail = 0.0
    for k in range(DEGREE + 2):
        total = 0.0
        for i in range(DEGREE):
            total += (_TO_POWERS[k * DEGREE + i] if k < DEGREE else _TO_TAIL[(k - DEGREE) * DEGREE + i]) * (
                paces[i] - least
            )
        if k < DEGREE:
            cell[POWERS + k] = width * (total + (0.0 if k else least))
        else:
            tail += abs(total)
    rounding = 4e-15 * abs(cell[EDGE]) / width * (most - least)
    return not tail > _TOLERANCE * max(most, peak / 1000) + rounding, most


@inner
def tabulate(tabulation: Tabulation, _: int, __: float) -> None:
    edge, end, count = tabulation.start, tabulation.end, 0
    smooth, span, base, error, peak = edge, end - edge, 0.0, 0.0, 0.0
    while edge < end and count + 1 < tabulation.room:
        cell = shift(tabulation.cells, count * CELL)
        cell[EDGE], cell[BASE] = edge, base + error
        if edge >= smooth:
            smooth = min(edge + 8 * span, end if edge >= 0 else 0.0)
            if tabulation.breaks != NONE:
                smooth = smooth_until(
                    tabulation, tabulation.breaks, tabulation.box, tabulation.flags, 0.0, edge, smooth
                )
        until = smooth if edge + span >= smooth else edge + (smooth - edge) / math.ceil((smooth - edge) / span)
        fits, most = _fit(tabulation, cell, until - edge, peak)
        if not fits and until - edge > 16 * margin_at(tabulation, 0.0, edge):
            span = (until - edge) / 2
            continue
        area = 0.0
        for k in range(DEGREE):
            area += cell[POWERS + k]
        base, error = add_exactly(base, error, area)
        cell[SCALE], span = 1 / (until - edge), max(1.3 * (until - edge), span / 2)
        edge, count, peak = until, count + 1, max(peak, most)
    tabulation.cells[count * CELL + EDGE] = edge
    tabulation.count = count if edge >= end else tabulation.room
