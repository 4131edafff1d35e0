"""Simulated values beside their theory, and the rule by which they agree."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from .trial import FloatArray, Trial

Theory = ArrayLike | Callable[[float], ArrayLike]

TAIL = stats.norm.sf(4)
ROUNDING = 1e-9  # relative; all that is granted to a value with no sampling error
FEWEST_FISH = 50  # expected over all replicates, for a mean count to be near enough to normal


@dataclass(frozen=True)
class Series:
    """`allowance` is the bias expected where the theory is only a limit. `curve` draws the theory between points."""

    label: str
    x: FloatArray
    theory: FloatArray
    simulated: FloatArray
    error: FloatArray
    allowance: FloatArray
    replicates: int
    curve: Callable[[float], ArrayLike] | None = None

    @property
    def gap(self) -> FloatArray:
        return self.simulated - self.theory

    @property
    def tolerance(self) -> FloatArray:
        """Four standard errors, widened by Student's law since they are estimated, plus the allowance."""
        width = stats.t.isf(TAIL, max(self.replicates - 1, 1))
        return width * self.error + self.allowance + ROUNDING * np.abs(self.theory).max()

    @property
    def agrees(self) -> bool:
        return self.x.size > 0 and bool(np.all(np.abs(self.gap) <= self.tolerance))

    def only(self, kept: ArrayLike) -> Self:
        chosen = np.asarray(kept, dtype=bool)
        arrays = ("x", "theory", "simulated", "error", "allowance")
        return replace(self, **{name: getattr(self, name)[chosen] for name in arrays})


@dataclass(frozen=True)
class Panel:
    """`marks` are named places on the x axis; `guides` are curves, over the first series' x, that are not tested."""

    x_label: str
    y_label: str
    series: list[Series]
    log: str = ""  # the axes that are logarithmic
    marks: dict[str, float] = field(default_factory=dict)
    guides: dict[str, FloatArray] = field(default_factory=dict)

    @property
    def agrees(self) -> bool:
        return all(series.agrees for series in self.series)


@dataclass(frozen=True)
class Exhibit:
    """`control` is a parameter and a factor: told that wrong value, the theory must disagree at the strict size."""

    name: str
    question: str
    answer: str
    compare: Callable[[Trial], list[Panel]]
    quick: int
    strict: int
    control: tuple[str, float]


def means(
    label: str,
    x: ArrayLike,
    values: ArrayLike,
    theory: Theory,
    allowance: ArrayLike = 0,
) -> Series:
    """`values` has a row per replicate and a column per x."""
    points, rows = np.asarray(x, dtype=float), np.asarray(values, dtype=float)
    curve = theory if callable(theory) else None
    expected = np.array([theory(point) for point in points] if callable(theory) else theory, dtype=float)
    error = rows.std(axis=0, ddof=1) / np.sqrt(len(rows)) if len(rows) > 1 else np.zeros_like(points)
    full = np.zeros_like(points)
    return Series(label, points, expected + full, rows.mean(axis=0), error, np.abs(allowance) + full, len(rows), curve)


def counts(label: str, x: ArrayLike, values: ArrayLike, theory: ArrayLike, allowance: ArrayLike = 0) -> Series:
    """As `means`, without the points at which too few fish are expected."""
    series = means(label, x, values, theory, allowance)
    return series.only(series.theory * series.replicates >= FEWEST_FISH)


def covariances(
    label: str, x: ArrayLike, first: FloatArray, second: FloatArray, theory: Theory, allowance: ArrayLike = 0
) -> Series:
    """A variance that is low by chance also has a low standard error, so that of normal data is a floor under it."""
    size = len(first)
    products = (first - first.mean(axis=0)) * (second - second.mean(axis=0)) * size / (size - 1)
    series = means(label, x, products, theory, allowance)
    spreads = series.theory**2 if first is second else first.var(axis=0) * second.var(axis=0)
    return replace(series, error=np.maximum(series.error, np.sqrt((spreads + series.theory**2) / (size - 1))))


def variances(label: str, x: ArrayLike, values: FloatArray, theory: Theory, allowance: ArrayLike = 0) -> Series:
    return covariances(label, x, values, values, theory, allowance)


def squared_variation(values: FloatArray) -> float:
    """The largest squared coefficient of variation at any census.

    A mean-field limit drops the second-order term in the expansion of each rate about the mean. For rates that bend on
    the scale of the mean itself, that term has this relative size, which falls as one over the number of fish.
    """
    return float(np.max(values.var(axis=0, ddof=1) / values.mean(axis=0) ** 2))


def midpoints(edges: FloatArray) -> FloatArray:
    return (edges[:-1] + edges[1:]) / 2
