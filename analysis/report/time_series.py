"""Fan charts: a quantity over time in all replicates, with the theory on top."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ibm.spec.system import FloatArray

from ..aggregate.reading import evenly
from ..fishery.ensemble import Ensemble, EnsembleLike, as_ensemble
from ..fishery.measures import census_position
from .style import SIMULATED, THEORY, axes_or_new, label_axes, legend_below, with_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..continuum import Prediction

FEWEST_FOR_BANDS = 10
MOST_POINTS = 600
Z = 1.959964


def plot_series(
    run: EnsembleLike,
    name: str = "abundance",
    *,
    ax: Axes | None = None,
    prediction: Prediction | None = None,
    period: float | None = None,
    psd: tuple[float, float] | None = None,
    point: int | None = None,
) -> Axes:
    """A fan chart of a census column, a catch measure such as ``angling_cpue``, or PSD.

    With a ``prediction``, the continuum solution is drawn on top and, for a census column, its Gaussian 95% band.
    Catch and harvest are per unit of time, so that periods of unequal length can be compared.
    """
    ensemble, ax = as_ensemble(run, point, period, psd), axes_or_new(ax)
    measure = ensemble.measures.get(name)
    scale = 1 / np.diff(ensemble.catches.edges) if measure and measure.adds_up else 1.0
    shown = draw_fan(ax, ensemble, name, scale)
    if prediction is not None:
        mean, sd = (x * scale for x in _theory(ensemble, name, prediction))
        times, style = ensemble.times_of(name)[shown], _line_style(len(shown))
        if np.isfinite(mean).any():
            ax.plot(times, mean[shown], color=THEORY, lw=1.5, ls=(0, (4, 2)), label="PDE", **style)
        if (sd > 0).any():
            bottom, top = ax.get_ylim()
            for side, label in ((-1, "Gaussian 95%"), (1, None)):
                ax.plot(times, (mean + side * Z * sd)[shown], color=THEORY, lw=1.1, ls=":", label=label)
            # Where few fish are left the band can grow without bound, and would flatten all else.
            ax.set_ylim(*np.clip(ax.get_ylim(), 2 * bottom - top, 2 * top - bottom) if top > bottom else ())
    label_series(ax, ensemble, name, per_time=bool(measure and measure.adds_up))
    return ax


def draw_fan(ax: Axes, ensemble: Ensemble, name: str, scale: Any = 1.0) -> Any:
    """Returns the positions drawn, as a long series is thinned."""
    spread, times = ensemble.series(name), ensemble.times_of(name)
    shown = evenly(len(times), MOST_POINTS)
    times, style = times[shown], _line_style(len(shown))
    if not spread.count.any():
        ax.text(0.5, 0.5, "undefined in every replicate", ha="center", transform=ax.transAxes)
    elif spread.replicates >= FEWEST_FOR_BANDS:
        low, lower, _, upper, high = (spread.quantiles * scale)[:, shown]
        for bottom, top, alpha, label in ((low, high, 0.16, "95%"), (lower, upper, 0.32, "50%")):
            ax.fill_between(times, bottom, top, color=SIMULATED, alpha=alpha, lw=0, label=label)
            if len(times) == 1:
                ax.vlines(times, bottom, top, color=SIMULATED, alpha=alpha, lw=8)
    elif spread.replicates > 1:
        lines = ax.plot(times, (spread.sample * scale)[:, shown].T, color=SIMULATED, alpha=0.35, lw=0.8, **style)
        lines[0].set_label("replicates")
    label = "mean" if spread.replicates > 1 else "simulated"
    ax.plot(times, (spread.mean * scale)[shown], color=SIMULATED, lw=1.8, label=label, **style)
    return shown


def label_series(ax: Axes, ensemble: Ensemble, name: str, *, per_time: bool) -> None:
    measure, unit, time_unit = ensemble.measures.get(name), ensemble.unit(name), ensemble.system.run.time_unit
    title, quantity = name, with_unit(name, unit)
    if measure:
        title = f"{measure.title}: {measure.gear}"
        quantity = f"{unit} per {time_unit if per_time else 'period'}" if measure.adds_up else unit
    elif name == ensemble.psd_name and ensemble.psd:
        title, quantity = "PSD: {1:g} and over, of {0:g} and over".format(*ensemble.psd), "PSD (%)"
    elif name in ensemble.running:
        quantity = with_unit("running total", unit)
    label_axes(ax, with_unit("end of period" if measure else "time", time_unit), quantity, title)
    duration, (bottom, top) = ensemble.times[-1], ax.get_ylim()
    ax.set_xlim(-0.02 * duration, 1.02 * duration)
    if np.fmin.reduce(ensemble.series(name).low) >= 0 and bottom < 0.4 * top:
        ax.set_ylim(-0.02 * top, top)
    legend_below(ax, 5)


def _line_style(points: int) -> dict[str, Any]:
    """Few points get markers: the line between them is only a guide."""
    return {"marker": "o", "ms": 3.5} if points <= 6 else {}


def predicted(ensemble: Ensemble, prediction: Prediction, column: str) -> FloatArray:
    """A column of the prediction at the run's censuses; NaN where it has none."""
    found = census_position(prediction.census["time"].to_numpy(), ensemble.times)
    values = prediction.census[column].to_numpy(float)[found] if column in prediction.census else np.nan
    return np.where(found >= 0, values, np.nan)


def predicted_bins(ensemble: Ensemble, prediction: Prediction, trait: str) -> FloatArray:
    """Expected counts as (times, bins); NaN where the prediction has other times or bins."""
    table, lows = prediction.histograms[prediction.histograms["trait"] == trait], ensemble.reader.edges(trait)[:-1]
    times = prediction.census["time"].to_numpy()
    if not np.array_equal(table["low"], np.tile(lows, len(times))):
        return np.full((len(ensemble.times), len(lows)), np.nan)
    found = census_position(times, ensemble.times)
    return np.where(found[:, None] >= 0, table["count"].to_numpy().reshape(len(times), -1)[found], np.nan)


def _theory(ensemble: Ensemble, name: str, prediction: Prediction) -> tuple[FloatArray, FloatArray]:
    if name in ensemble.system.columns:
        return predicted(ensemble, prediction, name), predicted(ensemble, prediction, f"{name}_sd")
    if name in ensemble.measures:
        census = {column: predicted(ensemble, prediction, column)[None] for column in ensemble.catches.columns}
        mean = ensemble.catches.of(census)[name][0]
    else:
        assert ensemble.psd
        mean = ensemble.psd.of(
            ensemble.system.histograms["length"].edges, predicted_bins(ensemble, prediction, "length")
        )
    return mean, mean * np.nan
