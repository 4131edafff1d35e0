"""Random draws as weighted nodes, and as exact moments where a formula allows."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from ibm.formula.tree import ONE, ZERO, Expr, apply, const, reads, walk

from .adjoint import Array, differenced, primal
from .errors import Unsolvable

LISTED = "listed"  # a law whose arguments are its values and then their chances
DISCRETE = ("bernoulli", "binomial", "poisson", "negative_binomial", LISTED)
MAX_SUPPORT = 1000  # a count that takes more values than this has neighbouring ones lumped


class Rule(NamedTuple):
    """The midpoint rule in normal scores: spectrally accurate for smooth integrands, and its cells tile the line."""

    spacing: float
    reach: float
    offset: float  # differs between resolutions, so that a jump in the integrand cannot hide at one place
    bend: float = 1e3  # cells widen beyond this score, where few fish are


@lru_cache(maxsize=64)
def scores(rule: Rule) -> tuple[Array, Array]:
    """The nodes and their probabilities."""
    reach = rule.bend * math.asinh(rule.reach / rule.bend)
    half = math.ceil(reach / rule.spacing)
    even = (np.arange(-half - 1, half + 1) + rule.offset) * rule.spacing
    even = even[np.abs(even) <= reach + rule.spacing / 2] / rule.bend
    z = rule.bend * np.sinh(even)
    density = np.exp(-z * z / 2) * np.cosh(even)
    return z, density / density.sum()


def shifted(rule: Rule, z: Array, cells: Array) -> Array:
    return rule.bend * np.sinh(np.arcsinh(z / rule.bend) + cells * rule.spacing / rule.bend)


def quantile(law: str, arguments: list[Array], z: Array) -> Array:
    """The value of a draw at the normal score ``z``."""
    a, b = arguments[0], arguments[-1]
    if law == "normal":
        return a + b * z
    if law == "lognormal":
        return a * np.exp(b * z)
    if law == "exponential":
        return -special.log_ndtr(-z) / a
    if law == "uniform":
        return a + (b - a) * special.ndtr(z)
    if law == "gamma":
        return differenced(lambda shape: special.gammainccinv(shape, special.ndtr(-z)), a) / b
    if law == "beta":
        return differenced(lambda p, q: special.betaincinv(p, q, special.ndtr(z)), a, b)
    if law == "bernoulli":
        return (special.ndtr(-z) < primal(a)) * 1.0
    if law == LISTED:
        values, chances = np.split(np.array(arguments), 2)
        return values[np.searchsorted(np.cumsum(chances)[:-1], special.ndtr(z))]
    from scipy import stats

    a, b, u = primal(a), primal(b), special.ndtr(z)
    if law == "negative_binomial":
        return stats.nbinom.ppf(u, b, b / (a + b))
    return stats.binom.ppf(u, a, b) if law == "binomial" else getattr(stats, law).ppf(u, a)


def support(law: str, arguments: list[Array], ndim: int) -> tuple[Array, Array]:
    """The values of a discrete draw and their probabilities, along a new axis before ``ndim`` others."""
    a, b = arguments[0], arguments[-1]
    if law == "bernoulli":
        k = np.arange(2.0).reshape(-1, *[1] * ndim)
        return k, k * a + (1 - k) * (1 - a)
    if law == LISTED:
        values, chances = np.reshape(arguments, (2, -1, *[1] * ndim))
        return values, chances
    mean = primal(a * b if law == "binomial" else a)
    spread = 1 + mean / primal(b) if law == "negative_binomial" else 1.0
    reach = 7 * np.sqrt(mean * spread) + 12 * spread
    low, high = np.maximum(mean - reach, 0), np.minimum(mean + reach, primal(a) if law == "binomial" else np.inf)
    if not np.max(high) - np.min(low) < MAX_SUPPORT:
        return _lumped(law, a, b, low, high, ndim)
    k = np.arange(math.floor(np.min(low)), np.max(high) + 1.0).reshape(-1, *[1] * ndim)

    def mass(a: Array, b: Array) -> Array:
        if law == "poisson":
            log = special.xlogy(k, a) - a
        elif law == "binomial":
            log = special.gammaln(a + 1) - special.gammaln(a - k + 1) + special.xlogy(k, b) + special.xlog1py(a - k, -b)
        else:
            log = special.gammaln(k + b) - special.gammaln(b) + special.xlogy(k, a / (a + b)) - b * np.log1p(a / b)
        return np.nan_to_num(np.exp(log - special.gammaln(k + 1)))

    chance = differenced(mass, a, b)
    likely = primal(chance).reshape(len(k), -1).max(axis=1) > 1e-12
    return k[likely], chance[likely]


def _lumped(law: str, a: Array, b: Array, low: Array, high: Array, ndim: int) -> tuple[Array, Array]:
    """Equal runs of values from ``low`` to ``high``, each at its middle. Every element has runs of its own."""
    if not np.all(np.isfinite(high - low)):
        raise Unsolvable(f"the mean of a {law}() draw is infinite or undefined")
    width = np.ceil((high - low + 2) / MAX_SUPPORT)
    ends = np.floor(low) - 1 + width * np.arange(MAX_SUPPORT + 1).reshape(-1, *[1] * ndim)

    def mass(a: Array, b: Array) -> Array:
        k = np.maximum(ends, 0)
        if law == "poisson":
            below = special.pdtr(k, a)
        elif law == "binomial":
            below = np.where(k < a, special.betaincc(k + 1, a - k, b), 1.0)
        else:
            below = special.betainc(b, k + 1, b / (a + b))
        below = np.where(ends < 0, 0.0, below)
        return np.diff(below, axis=0) / (below[-1] - below[0])

    return ends[1:] - (width - 1) / 2, differenced(mass, a, b)


@lru_cache(maxsize=4096)
def draws_in(*trees: Expr) -> tuple[Expr, ...]:
    """The draws, each after those that its arguments read."""
    return tuple(node for node in walk(*trees) if node.op == "draw")


@lru_cache(maxsize=4096)
def moment(tree: Expr, power: int) -> Expr:
    """The mean of a formula (power 1) or of its square (power 2) over its draws."""
    if not reads(tree, "draw"):
        return tree if power == 1 else tree * tree
    a, b = tree.args[0], tree.args[-1]
    apart = not reads(a, "draw") & reads(b, "draw")
    if tree.op == "draw" and (known := _moments(tree.value[0], a, b)):
        return moment(known[power - 1], 1)
    if tree.op == "neg":
        return moment(a, 2) if power == 2 else -moment(a, 1)
    if tree.op in ("add", "sub") and power == 1:
        return apply(tree.op, moment(a, 1), moment(b, 1))
    if tree.op in ("add", "sub") and apart:
        return apply(tree.op, moment(a, 2) + moment(b, 2), moment(a, 1) * moment(b, 1) * 2)
    if tree.op == "mul" and a is b and power == 1:
        return moment(a, 2)
    if (tree.op == "mul" and apart) or (tree.op == "div" and not reads(b, "draw")):
        return apply(tree.op, moment(a, power), moment(b, power))
    if tree.op == "where" and not reads(a, "draw"):
        return apply("where", a, moment(tree.args[1], power), moment(b, power))
    return Expr("expect", (tree if power == 1 else tree * tree,))


def _moments(law: str, a: Expr, b: Expr) -> tuple[Expr, Expr] | None:
    if law == "normal":
        return a, a * a + b * b
    if law == "lognormal":
        return a * apply("exp", b * b / 2), a * a * apply("exp", b * b * 2)
    if law == "gamma":
        return a / b, a * (a + 1) / (b * b)
    if law == "exponential":
        return ONE / a, const(2) / (a * a)
    if law == "uniform":
        return (a + b) / 2, (a * a + a * b + b * b) / 3
    if law == "beta":
        return a / (a + b), a * (a + 1) / ((a + b) * (a + b + 1))
    if law == "bernoulli":
        return a, a
    if law == "binomial":
        return a * b, a * b * (ONE - b + a * b)
    if law == "poisson":
        return a, a + a * a
    return (a, a + a * a * (ONE + ONE / b)) if law == "negative_binomial" else None


@lru_cache(maxsize=1024)
def rounding_variance(count: Expr) -> Expr:
    """What rounding a count at random adds to its variance."""
    return ZERO if _whole(count) else moment(Expr("rounding", (count,)), 1)


def _whole(tree: Expr) -> bool:
    if tree.op in ("add", "sub", "mul", "min", "max", "where"):
        return all(_whole(argument) for argument in tree.args[-2:])
    if tree.op == "draw" and tree.value[0] == LISTED:
        return all(map(_whole, tree.args[: len(tree.args) // 2]))
    if tree.op == "draw":
        return tree.value[0] in DISCRETE
    return tree.op in ("floor", "lt", "le", "eq", "ne") or (tree.op == "const" and tree.value.is_integer())
