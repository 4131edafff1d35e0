"""The random stream (SplitMix64, whose whole state is one word) and exact samplers on it.

The ``draw_`` functions serve generated code. They return NaN for arguments out of range.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from .jit import inlined, inner
from .primitives import STREAM, Floats, bits_of, float_of, op_floor

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_LAYERS = 256
_EXPONENTIAL_TAIL = 7.69711747013104972
_NORMAL_TAIL = 3.6541528853610088


def _ziggurat(
    density: Callable[[float], float], inverse: Callable[[float], float], tail: float, tail_area: float
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The widths of layers of equal area under a density, widest first, and the density at each width."""
    area = tail * density(tail) + tail_area
    widths = [area / density(tail), tail]
    while len(widths) < _LAYERS:
        widths.append(inverse(density(widths[-1]) + area / widths[-1]))
    widths.append(0.0)
    return np.array(widths), np.array([density(width) for width in widths])


_EXPONENTIAL_WIDTH, _EXPONENTIAL_HEIGHT = _ziggurat(
    lambda x: math.exp(-x), lambda y: -math.log(y), _EXPONENTIAL_TAIL, math.exp(-_EXPONENTIAL_TAIL)
)
_NORMAL_WIDTH, _NORMAL_HEIGHT = _ziggurat(
    lambda x: math.exp(-x * x / 2),
    lambda y: math.sqrt(-2 * math.log(y)),
    _NORMAL_TAIL,
    math.sqrt(math.pi / 2) * math.erfc(_NORMAL_TAIL / math.sqrt(2)),
)


@inlined
def scramble(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@inlined
def next_word(world: Floats) -> np.uint64:
    state = bits_of(world[STREAM]) + GOLDEN
    world[STREAM] = float_of(state)
    return scramble(state)


@inlined
def _fraction(word: np.uint64) -> float:
    return (np.int64(word >> np.uint64(12)) + 0.5) * 2.0**-52


@inlined
def uniform(world: Floats) -> float:
    """Strictly between 0 and 1."""
    return _fraction(next_word(world))


@inlined
def below(world: Floats, count: int) -> int:
    return int(uniform(world) * count)


@inlined
def _under(world: Floats, heights: NDArray[np.float64], layer: int, density: float) -> bool:
    return heights[layer] + uniform(world) * (heights[layer + 1] - heights[layer]) < density


@inner
def _exponential_edge(world: Floats, layer: int, x: float) -> float:
    if layer == 0:
        return _EXPONENTIAL_TAIL - math.log(uniform(world))
    return x if _under(world, _EXPONENTIAL_HEIGHT, layer, math.exp(-x)) else -math.log(uniform(world))


@inlined
def exponential(world: Floats) -> float:
    word = next_word(world)
    layer = word & np.uint64(_LAYERS - 1)
    x = _fraction(word) * _EXPONENTIAL_WIDTH[layer]
    return x if x < _EXPONENTIAL_WIDTH[layer + np.uint64(1)] else _exponential_edge(world, np.int64(layer), x)


@inner
def normal(world: Floats) -> float:
    while True:
        word = next_word(world)
        layer = np.int64(word & np.uint64(_LAYERS - 1))
        sign = 1.0 - np.int64((word >> np.uint64(7)) & np.uint64(2))
        x = _fraction(word) * _NORMAL_WIDTH[layer]
        if x < _NORMAL_WIDTH[layer + 1]:
            return sign * x
        while layer == 0:
            beyond = -math.log(uniform(world)) / _NORMAL_TAIL
            if -2 * math.log(uniform(world)) > beyond * beyond:
                return sign * (_NORMAL_TAIL + beyond)
        if _under(world, _NORMAL_HEIGHT, layer, math.exp(-x * x / 2)):
            return sign * x


@inner
def _gamma(world: Floats, shape: float) -> float:
    """Marsaglia and Tsang (2000), for a shape of 1 or more."""
    d = shape - 1 / 3
    c = 1 / math.sqrt(9 * d)
    while True:
        x = normal(world)
        v = 1 + c * x
        if v > 0:
            v, u = v * v * v, uniform(world)
            if u < 1 - 0.0331 * (x * x) * (x * x) or math.log(u) < x * x / 2 + d * (1 - v + math.log(v)):
                return d * v


@inner
def _log_gamma_draw(world: Floats, shape: float) -> float:
    """The logarithm of a gamma variate, which for a tiny shape would itself underflow."""
    return math.log(_gamma(world, shape + 1)) - exponential(world) / shape


@inner
def _binomial(world: Floats, n: float, p: float) -> float:
    """Halve the trials at their median order statistic while many successes are expected; then count the gaps."""
    successes = 0.0
    while n * min(p, 1 - p) > 12:
        rank = op_floor(n / 2) + 1
        lower = _gamma(world, rank)
        median = lower / (lower + _gamma(world, n + 1 - rank))
        if median <= p:
            successes, n, p = successes + rank, n - rank, (p - median) / (1 - median)
        else:
            n, p = rank - 1, p / median
    rare, trials, hazard = 0.0, 0.0, -math.log1p(-min(p, 1 - p))
    while hazard > 0:
        trials += op_floor(exponential(world) / hazard) + 1
        if trials > n:
            break
        rare += 1
    return successes + (rare if p <= 0.5 else n - rare)


@inner
def _poisson(world: Floats, mean: float) -> float:
    """Jump ahead in a Poisson process by gamma variates while many points are expected; then count the gaps."""
    points = 0.0
    while mean > 16:
        rank = op_floor(0.875 * mean)
        reached = _gamma(world, rank)
        if reached >= mean:
            return points + _binomial(world, rank - 1, mean / reached)
        points, mean = points + rank, mean - reached
    mean -= exponential(world)
    while mean > 0:
        points, mean = points + 1, mean - exponential(world)
    return points


def draw_normal(world: Floats, mean: float, sd: float) -> float:
    return mean + sd * normal(world) if sd >= 0 else math.nan


def draw_lognormal(world: Floats, median: float, sigma: float) -> float:
    return median * math.exp(sigma * normal(world)) if median >= 0 and sigma >= 0 else math.nan


def draw_gamma(world: Floats, shape: float, rate: float) -> float:
    if not (0 < shape < math.inf and rate > 0):
        return math.nan
    if shape <= 4 and shape == op_floor(shape):
        total = 0.0
        for _ in range(int(shape)):
            total += exponential(world)
        return total / rate
    return (_gamma(world, shape) if shape >= 1 else math.exp(_log_gamma_draw(world, shape))) / rate


def draw_exponential(world: Floats, rate: float) -> float:
    return exponential(world) / rate if rate > 0 else math.nan


def draw_uniform(world: Floats, low: float, high: float) -> float:
    return low + (high - low) * uniform(world) if low <= high else math.nan


def draw_beta(world: Floats, a: float, b: float) -> float:
    if not (0 < a < math.inf and 0 < b < math.inf):
        return math.nan
    return 1 / (1 + math.exp(_log_gamma_draw(world, b) - _log_gamma_draw(world, a)))


def draw_bernoulli(world: Floats, p: float) -> float:
    return (1.0 if uniform(world) < p else 0.0) if 0 <= p <= 1 else math.nan


def draw_binomial(world: Floats, n: float, p: float) -> float:
    return _binomial(world, n, p) if 0 <= p <= 1 and 0 <= n < math.inf and n == op_floor(n) else math.nan


def draw_poisson(world: Floats, mean: float) -> float:
    return _poisson(world, mean) if 0 <= mean < math.inf else math.nan


def draw_negative_binomial(world: Floats, mean: float, size: float) -> float:
    if not (0 <= mean < math.inf and 0 < size < math.inf):
        return math.nan
    return _poisson(world, min(mean * math.exp(_log_gamma_draw(world, size)) / size, 1e300))
