"""Read a growth clock: the integral of a pace, tabulated as a polynomial in each cell.

A table starts with a header. Its cells follow, with one more that marks the end, and then a guide from evenly spaced
points to the cell that holds each.
"""

from .jit import inlined
from .primitives import Floats, bits_of, floats_at, shift

DEGREE = 8
CELL_COUNT, GUIDE_COUNT, GUIDE_SCALE, HEADER = range(4)
# A cell: where it starts, the integral up to there, 1 / its width, and the integral within it over u, in powers of u,
# which runs from 0 to 1.
EDGE, BASE, SCALE, POWERS = range(4)
CELL = POWERS + DEGREE
# A clock's place in a world: its table's address; and the last start that was looked up, since a fish is read often.
LAST_START, LAST_BASE, LAST_WITHIN, LAST_SCALE, PLACE = range(1, 6)


@inlined
def _cell_at(table: Floats, x: float) -> tuple[Floats, float]:
    cells, count = shift(table, HEADER), int(table[CELL_COUNT])
    x = max(min(x, cells[count * CELL + EDGE]), cells[EDGE])
    guess = min((x - cells[EDGE]) * table[GUIDE_SCALE], table[GUIDE_COUNT] - 1)
    index = int(cells[(count + 1) * CELL + (int(guess) if guess > 0 else 0)])
    index += (index + 1 < count) & (cells[(index + 1) * CELL + EDGE] <= x)
    while index + 1 < count and cells[(index + 1) * CELL + EDGE] <= x:
        index += 1
    cell = shift(cells, index * CELL)
    return cell, (x - cell[EDGE]) * cell[SCALE]


@inlined
def _within(cell: Floats, u: float) -> float:
    c, square = shift(cell, POWERS), u * u
    low, high = c[0] + c[1] * u + (c[2] + c[3] * u) * square, c[4] + c[5] * u + (c[6] + c[7] * u) * square
    return u * (low + high * (square * square))


def clock_run(world: Floats, slot: float, start: float, elapsed: float) -> float:
    """How far the clock runs. A very short stretch keeps its digits, which a hazard that is infinite at birth needs."""
    place = shift(world, int(slot))
    table = floats_at(bits_of(place[0]))
    if start != place[LAST_START] or elapsed * place[LAST_SCALE] < 1e-3:
        if elapsed == 0:
            return 0.0
        first, u = _cell_at(table, start)
        short = elapsed * first[SCALE]
        if short < 1e-3 and u + short <= 1:
            value = slope = 0.0
            for k in range(DEGREE - 1, -1, -1):
                value = value * u + first[POWERS + k]
                slope = slope * (u + short) + value
            return max(slope * short, 0.0)
        place[LAST_START], place[LAST_SCALE] = start, first[SCALE]
        place[LAST_BASE], place[LAST_WITHIN] = first[BASE], _within(first, u)
    last, v = _cell_at(table, start + elapsed)
    return max((last[BASE] - place[LAST_BASE]) + (_within(last, v) - place[LAST_WITHIN]), 0.0)


def clock_wait(world: Floats, slot: float, start: float, run: float) -> float:
    """About how long the clock needs to run so far."""
    table = floats_at(bits_of(world[int(slot)]))
    cell, u = _cell_at(table, start)
    target, cell, size = cell[BASE] + _within(cell, u) + run, shift(table, HEADER), int(table[CELL_COUNT])
    while size > 1:
        cell, size = shift(cell, CELL * (size >> 1) * (cell[CELL * (size >> 1) + BASE] < target)), size - (size >> 1)
    target, u, at_u, v = target - cell[BASE], 0.0, 0.0, (target - cell[BASE]) / _within(cell, 1.0)
    for _ in range(8):
        at_v = _within(cell, v)
        u, at_u, v = v, at_v, v + (target - at_v) * (v - u) / (at_v - at_u)
        if not abs(v - u) > 1e-9:
            break
    return cell[EDGE] + v / cell[SCALE] - start
