"""Run-time parts of interval arithmetic and of lookup curves, for the operations that need branches."""

import math

from .jit import inlined, inner
from .primitives import CURVES, Floats, bits_of, floats_at, linear_flow, op_floor, op_max, op_min, shift

Range = tuple[float, float]
BLOCK = 16  # points of a curve, whose least and greatest values are stored
_flow = inner(linear_flow)


@inlined
def _hull(a: float, b: float, c: float, d: float) -> Range:
    return op_min(op_min(a, b), op_min(c, d)), op_max(op_max(a, b), op_max(c, d))


def div_range(a: float, b: float, c: float, d: float) -> Range:
    """[a, b] / [c, d]. True divisions, so that a ratio exactly on a threshold is bounded as it is computed."""
    if c > 0:
        return a / (d if a >= 0 else c), b / (c if b >= 0 else d)
    if d < 0:
        return b / (d if b >= 0 else c), a / (c if a >= 0 else d)
    if c == 0 and a >= 0:
        return (a / d if a > 0 else 0.0), (math.inf if b > 0 or d == 0 else 0.0)
    if c == 0 and b <= 0:
        return -math.inf, (b / d if b < 0 else 0.0)
    return -math.inf, math.inf


def pow_range(a: float, b: float, c: float, d: float) -> Range:
    """[a, b] ** [c, d], over the points where that is a number."""
    if c != d:
        return (-math.inf, math.inf) if a < 0 else _hull(a**c, a**d, b**c, b**d)
    if a < 0 and c != op_floor(c):
        a, b = 0.0, max(b, 0.0)
    first, second = a**c, b**c
    if a < 0 <= b:
        if c < 0 and c % 2 == 1:
            return -math.inf, math.inf
        return _hull(first, second, 0.0**c, first)
    return op_min(first, second), op_max(first, second)


def linear_flow_range(
    x: float, x_high: float, a: float, a_high: float, b: float, b_high: float, t: float, t_high: float
) -> Range:
    """The flow rises with x and a, and is monotone in t. It is monotone in b too, as long as it keeps its sign."""
    if not t >= 0 or (b < b_high and not (x * a >= 0 and x_high * a_high >= 0)):
        return -math.inf, math.inf
    low, high = math.inf, -math.inf
    for corner in range(4 if b < b_high else 2):
        rate, time = b_high if corner & 2 else b, t_high if corner & 1 else t
        low, high = op_min(low, _flow(x, a, rate, time)), op_max(high, _flow(x_high, a_high, rate, time))
    return low, high


def mod_range(a: float, b: float, c: float, d: float) -> Range:
    if not (c > 0 or d < 0) or math.isnan(a + b):
        return math.nan, math.nan
    if c == d and b - a < 0.999 * abs(c):
        first, last = (a - op_floor(a), b - op_floor(b)) if c == 1 else (a % c, b % c)
        if first <= last:
            return first, last
    return min(c, 0.0), max(d, 0.0)


@inlined
def _wave(a: float, b: float, at_a: float, at_b: float, crest: float) -> Range:
    first, last = (a - crest) / (2 * math.pi), (b - crest) / (2 * math.pi)
    slack = 1e-15 * (1 + abs(first) + abs(last))
    high = 1.0 if op_floor(last + slack) >= first - slack else op_max(at_a, at_b)
    low = -1.0 if op_floor(last + 0.5 + slack) >= first + 0.5 - slack else op_min(at_a, at_b)
    return low, high


def sin_range(a: float, b: float) -> Range:
    return _wave(a, b, math.sin(a), math.sin(b), math.pi / 2)


def cos_range(a: float, b: float) -> Range:
    return _wave(a, b, math.cos(a), math.cos(b), 0.0)


@inlined
def _curve(world: Floats, index: float) -> tuple[Floats, Floats, int, bool]:
    """The store holds, per curve, its offset, its length and whether it is a step curve; then the x, y and blocks."""
    store = floats_at(bits_of(world[CURVES]))
    head = shift(store, 3 * int(index))
    xs = shift(store, int(head[0]))
    return xs, shift(xs, int(head[1])), int(head[1]), head[2] != 0


@inlined
def _points_up_to(xs: Floats, size: int, x: float) -> int:
    """Most series are evenly spaced, so a guess is tried before the search."""
    if xs[0] <= x < xs[size - 1]:
        guess = min(int((x - xs[0]) / (xs[size - 1] - xs[0]) * (size - 1)), size - 2)
        if xs[guess] <= x < xs[guess + 1]:
            return guess + 1
    low, high = 0, size
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if xs[middle] <= x else (low, middle)
    return low


@inlined
def _look_up(xs: Floats, ys: Floats, size: int, step: bool, x: float) -> tuple[float, int]:
    """The value, and the number of points at or before x."""
    low = _points_up_to(xs, size, x)
    if math.isnan(x):
        return x, 0
    if low == 0 or low == size or step:
        return ys[max(low - 1, 0)], low
    left, right = ys[low - 1], ys[low]
    value = left + (right - left) * ((x - xs[low - 1]) / (xs[low] - xs[low - 1]))
    return min(max(value, min(left, right)), max(left, right)), low


def curve_value(world: Floats, index: float, x: float) -> float:
    xs, ys, size, step = _curve(world, index)
    return _look_up(xs, ys, size, step, x)[0]


def curve_range(world: Floats, index: float, a: float, b: float) -> Range:
    xs, ys, size, step = _curve(world, index)
    at_a, first = _look_up(xs, ys, size, step, a)
    at_b, last = _look_up(xs, ys, size, step, b)
    low, high = op_min(at_a, at_b), op_max(at_a, at_b)
    blocks = shift(ys, size)
    while first < last:
        if first % BLOCK == 0 and first + BLOCK <= last:
            low, high = op_min(low, blocks[2 * (first // BLOCK)]), op_max(high, blocks[2 * (first // BLOCK) + 1])
            first += BLOCK
        else:
            low, high, first = op_min(low, ys[first]), op_max(high, ys[first]), first + 1
    return low, high


def curve_next(world: Floats, index: float, x: float) -> float:
    """The first point of the curve after x."""
    xs, _, size, _ = _curve(world, index)
    passed = _points_up_to(xs, size, x)
    return xs[passed] if passed < size else math.inf


def curve_wave(world: Floats, index: float, x: float) -> float:
    """The distance to the nearest point of the curve, with a sign that changes at each."""
    xs, _, size, _ = _curve(world, index)
    passed = _points_up_to(xs, size, x)
    distance = min(x - xs[passed - 1] if passed > 0 else math.inf, xs[passed] - x if passed < size else math.inf)
    return distance if passed % 2 else -distance
