"""The spread between replicates, against the Gaussian theory."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import stats

from ibm.errors import InputError
from ibm.spec.system import FloatArray

from ..aggregate import covariance
from ..aggregate.reading import evenly
from ..fishery.ensemble import Ensemble, EnsembleLike, Spread, as_ensemble
from .style import FAINT, SIMULATED, THEORY, axes_or_new, label_axes, legend_below, with_unit
from .time_series import MOST_POINTS, Z, predicted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..continuum import Prediction

MOST_TIMES = 8


class Covariances(NamedTuple):
    """Of one column at a few censuses."""

    column: str
    times: FloatArray
    observed: FloatArray
    se: FloatArray
    expected: FloatArray | None


def covariances(ensemble: Ensemble, column: str, prediction: Prediction | None) -> Covariances:
    varies = np.flatnonzero(_varying(ensemble, column).variance > 0)
    later = varies[1:] if len(varies) > MOST_TIMES else varies
    if prediction is not None and len(prediction.census) == len(ensemble.times):
        from ..continuum.prediction import joint_censuses

        ready = np.intersect1d(later, joint_censuses(prediction))  # any others would take a further solution
        later = ready if len(ready) >= MOST_TIMES else later
    times = ensemble.times[evenly(later, MOST_TIMES)]
    entries = [(column, time) for time in times]
    observed = covariance(ensemble.run, entries, point=ensemble.reader.point)
    expected = None if prediction is None else prediction.covariance(entries)
    known = expected is not None and np.isfinite(expected).any()
    return Covariances(column, times, observed.value, observed.se, expected if known else None)


def _varying(ensemble: Ensemble, column: str) -> Spread:
    spread = ensemble.series(ensemble.reader.columns(column)[0])
    if not (spread.variance > 0).any():
        raise InputError(f"{ensemble.reader.name}: '{column}' does not vary between replicates")
    return spread


def plot_covariance(
    run: EnsembleLike,
    column: str = "abundance",
    *,
    ax: Axes | None = None,
    prediction: Prediction | None = None,
    theory: bool = False,
    point: int | None = None,
) -> Axes:
    """The covariance of a column between censuses: the simulated one or, with ``theory``, that of the ``prediction``.

    Given the same prediction, both have one colour scale.
    """
    ensemble = as_ensemble(run, point)
    return draw_matrix(axes_or_new(ax), ensemble, covariances(ensemble, column, prediction), theory=theory)


def draw_matrix(ax: Axes, ensemble: Ensemble, found: Covariances, *, theory: bool) -> Axes:
    matrix = found.expected if theory else found.observed
    if matrix is None:
        raise InputError(f"the theory's covariance of '{found.column}' needs a prediction that has one")
    reach = np.nanmax(np.abs([x for x in (found.observed, found.expected) if x is not None]))
    cells = np.arange(len(matrix) + 1) - 0.5
    mesh = ax.pcolormesh(cells, cells, matrix, cmap="RdBu", vmin=-reach, vmax=reach, edgecolors="white", lw=0.6)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_ticks(range(len(matrix)), [f"{time:.4g}" for time in found.times])
    ax.grid(False)
    ax.spines[:].set_visible(False)
    bar = ax.figure.colorbar(mesh, ax=ax)
    bar.outline.set_visible(False)  # type: ignore[operator]
    label_axes(bar.ax, "", _squared(ensemble, found.column))
    time = with_unit("time", ensemble.system.run.time_unit)
    label_axes(ax, time, time, f"{'Predicted' if theory else 'Simulated'}: {found.column}")
    return ax


def _squared(ensemble: Ensemble, column: str, what: str = "covariance") -> str:
    unit = ensemble.unit(column)
    return with_unit(what, unit and (f"{unit}²" if unit.isalpha() else f"({unit})²"))


def plot_covariance_pairs(
    run: EnsembleLike,
    column: str = "abundance",
    *,
    prediction: Prediction,
    ax: Axes | None = None,
    point: int | None = None,
) -> Axes:
    """Each simulated variance and covariance across times against the predicted one, with its 95% interval."""
    ensemble = as_ensemble(run, point)
    return draw_pairs(axes_or_new(ax), ensemble, covariances(ensemble, column, prediction))


def draw_pairs(ax: Axes, ensemble: Ensemble, found: Covariances) -> Axes:
    if found.expected is None:
        raise InputError(f"the prediction has no covariance of '{found.column}'")
    size = len(found.times)
    for cells, marker, label in (
        (np.diag_indices(size), "s", "variances"),
        (np.triu_indices(size, 1), "o", "covariances"),
    ):
        if len(cells[0]):
            x, y, error = found.expected[cells], found.observed[cells], Z * found.se[cells]
            ax.errorbar(
                x,
                y,
                error,
                fmt=marker,
                ms=4,
                lw=0.7,
                color=SIMULATED,
                mfc="white" if marker == "o" else None,
                label=label,
            )
    ax.axline((0, 0), slope=1, color=THEORY, lw=1.2, ls=(0, (4, 2)), label="equal")
    labels = (_squared(ensemble, found.column, what) for what in ("predicted", "simulated"))
    label_axes(ax, *labels, f"Element by element: {found.column}")  # type: ignore[call-arg]
    ax.locator_params(axis="x", nbins=5)
    legend_below(ax)
    return ax


def plot_deviation(
    run: EnsembleLike,
    column: str = "abundance",
    *,
    ax: Axes | None = None,
    prediction: Prediction | None = None,
    point: int | None = None,
) -> Axes:
    """The standard deviation between replicates over time, with its 95% interval and the Gaussian theory's."""
    ensemble, ax = as_ensemble(run, point), axes_or_new(ax)
    spread, shown = _varying(ensemble, column), evenly(len(ensemble.times), MOST_POINTS)
    times, variance, margin = ensemble.times[shown], spread.variance[shown], Z * spread.variance_se[shown]
    low, high = np.sqrt(np.maximum(variance - margin, 0)), np.sqrt(variance + margin)
    ax.fill_between(times, low, high, color=SIMULATED, alpha=0.2, lw=0, label="95% interval")
    ax.plot(times, np.sqrt(variance), color=SIMULATED, lw=1.8, label="simulated")
    if prediction is not None and np.isfinite(sd := predicted(ensemble, prediction, f"{column}_sd")).any():
        ax.plot(times, sd[shown], color=THEORY, lw=1.5, ls=(0, (4, 2)), label="Gaussian theory")
    ax.set_ylim(bottom=0)
    time, quantity = with_unit("time", ensemble.system.run.time_unit), with_unit("sd", ensemble.unit(column))
    label_axes(ax, time, quantity, f"Standard deviation: {column}")
    legend_below(ax)
    return ax


def plot_qq(
    run: EnsembleLike,
    column: str = "abundance",
    *,
    time: float | None = None,
    ax: Axes | None = None,
    prediction: Prediction | None = None,
    point: int | None = None,
) -> Axes:
    """The replicates at a census, in order, against the predicted normal law, or else that of their own mean and sd.

    The census is by default the last at which most replicates differ.
    """
    ensemble, ax = as_ensemble(run, point), axes_or_new(ax)
    spread = _varying(ensemble, column)
    varied = np.flatnonzero(spread.quantiles[3] > spread.quantiles[1])
    at = [*np.flatnonzero(spread.variance > 0), *varied][-1] if time is None else ensemble.position(time)
    values = np.sort(spread.sample[:, at][~np.isnan(spread.sample[:, at])])
    mean, sd, law = spread.mean[at], np.sqrt(spread.variance[at]), "fitted normal law"
    if prediction is not None and (deviation := predicted(ensemble, prediction, f"{column}_sd")[at]) > 0:
        mean, sd, law = predicted(ensemble, prediction, column)[at], deviation, "Gaussian theory"
    size = len(values)
    ranks = np.unique(np.clip(stats.norm.cdf(np.linspace(-4, 4, 400)) * size, 0, size - 1).astype(int))[:size]
    ranks = np.arange(size) if size <= 300 else ranks
    x = stats.norm.ppf((ranks + 0.5) / size)
    low, high = (mean + sd * stats.norm.ppf(stats.beta.ppf(p, ranks + 1, size - ranks)) for p in (0.025, 0.975))
    ax.fill_between(x, low, high, color=FAINT, alpha=0.22, lw=0, label="95% for each point")
    ax.plot(x, values[ranks], "o", ms=2.6, mew=0, color=SIMULATED, label="replicates")
    ax.plot(x, mean + sd * x, color=THEORY, lw=1.2, ls=(0, (4, 2)), label=law)
    title = f"{column} at time {ensemble.times[at]:g}"
    label_axes(ax, "normal quantile (standard deviations)", with_unit(column, ensemble.unit(column)), title)
    legend_below(ax)
    return ax
