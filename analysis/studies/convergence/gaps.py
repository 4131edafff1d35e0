"""How far the replicates at one size lie from the continuum solution and from the Gaussian theory.

Every gap is a root mean square over the census times, relative to that of the theory, so errors of opposite sign never
cancel. Replicates are summed in batches, which bounds the memory and gives the bootstrap its units.
"""

from dataclasses import dataclass

import numpy as np

from ibm.spec.scenario import Scenario
from ibm.spec.system import FloatArray

from ..intervals import TAIL, Interval, Z, percentiles
from ..runner import Runner, Treatment, by_census

BATCHES, RESAMPLES, MOST_TIMES = 200, 1000, 200


@dataclass(frozen=True)
class Theory:
    """One census column at some of the census times, with the solver's estimates of its own error."""

    column: str
    positions: np.ndarray
    mean: FloatArray
    mean_error: FloatArray
    sd: FloatArray
    sd_error: FloatArray


def _sums(values: FloatArray, numbers: FloatArray, theory: Theory, batches: int) -> FloatArray:
    """Per batch and time: the defined values, the sums of their gaps and squared gaps, and those inside the band."""
    gaps = values[:, theory.positions] - theory.mean
    inside = (np.abs(gaps) <= Z * theory.sd) & (theory.sd > 0)
    terms = np.stack([np.isfinite(gaps), np.nan_to_num(gaps), np.nan_to_num(gaps) ** 2, inside], axis=1)
    sums = np.zeros((batches, *terms.shape[1:]))
    np.add.at(sums, numbers[:, 0].astype(np.int64) % batches, terms)
    return sums


def _size(values: FloatArray) -> FloatArray:
    return np.sqrt(np.mean(values**2, axis=-1))


def measure(runner: Runner, scenario: Scenario, theory: Theory, replicates: int, label: str) -> dict[str, Interval]:
    batches = min(BATCHES, replicates)
    sums = np.zeros((batches, 4, len(theory.positions)))
    for block in runner.run(Treatment(scenario, runner.new_replicates(replicates), label=label)):
        sums += _sums(by_census(block, theory.column), by_census(block, "replicate"), theory, batches)
    usable = (sums[:, 0] > 0).sum(axis=0) >= batches / 2
    if not usable.any():
        return dict.fromkeys(("gap", "fluctuation", "bias", "sd_gap", "coverage"), Interval(np.nan, np.nan, np.nan))
    picks = runner.generator().multinomial(batches, np.full(batches, 1 / batches), RESAMPLES)
    # The first row is the sample itself, and the others are resamples.
    count, first, second, inside = np.einsum("rb,bkt->krt", np.vstack([np.ones(batches), picks]), sums[..., usable])
    bias, scale, sd = first / count, _size(theory.mean[usable]), theory.sd[usable]
    spread = np.sqrt(np.maximum(second - count * bias**2, 0) / (count - 1))
    plain = {
        "gap": _size(np.sqrt(second / count)) / scale,
        "fluctuation": _size(spread) / scale,
        "coverage": inside.sum(axis=1) / (count * (sd > 0)).sum(axis=1),
    }
    found = {name: percentiles(values[0], values[1:]) for name, values in plain.items()}
    found["bias"] = distance(bias / scale, float(_size(theory.mean_error[usable]) / scale))
    found["sd_gap"] = distance((spread - sd) / _size(sd), float(_size(theory.sd_error[usable]) / _size(sd)))
    return found


def distance(curves: FloatArray, slack: float) -> Interval:
    """The size of a curve that is seen through noise, given the estimate and then its resamples as rows.

    Noise alone has a size, so its mean square is taken off. The interval holds the sizes at which a curve of this shape
    plus the noise could look as large as the estimate does. ``slack`` widens it by the solver's error.
    """
    if not np.isfinite(curves).all():
        return Interval(np.nan, np.nan, np.nan)
    seen, noise = float(_size(curves[0])), curves[1:] - curves[0]
    squares, along = _size(noise) ** 2, np.mean(noise * curves[0], axis=1) / (seen or 1)
    sizes = np.linspace(0, seen + 2 * np.sqrt(squares.max()), 2001)[:, None]
    least, most = np.quantile(sizes**2 + 2 * sizes * along + squares, [TAIL, 1 - TAIL], axis=1)
    estimate = np.sqrt(max(seen**2 - squares.mean(), 0))
    low = sizes[most >= seen**2].min(initial=estimate)
    # A curve that happens to look smaller than typical noise does not show that the truth is nothing.
    high = sizes[least <= max(seen**2, np.median(squares))].max(initial=estimate)
    return Interval(estimate, max(low - slack, 0.0), high + slack)
