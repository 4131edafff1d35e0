"""Sobol and Morris indices of a model's mean, from runs that are noisy.

Each function takes ``means[group, point]``: the mean outcome of independent groups of replicates. The groups differ by
noise alone, which shows how much of any statistic is noise.
"""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ibm.errors import missing_extra
from ibm.spec.system import FloatArray

from ..intervals import TAIL, Interval, Z, mean_of, percentiles, student

RESAMPLES, MORRIS_LEVELS = 400, 4

Ranges = Mapping[str, tuple[float, float]]


def _problem(ranges: Ranges) -> dict[str, Any]:
    return {"num_vars": len(ranges), "names": list(ranges), "bounds": [list(ends) for ends in ranges.values()]}


def design(method: str, ranges: Ranges, samples: int, seed: int) -> FloatArray:
    """The points to run, shaped (sample, point within it, parameter)."""
    try:
        from SALib.sample import morris, sobol
    except ImportError:
        raise missing_extra("sensitivity", "SALib", "sensitivity") from None
    if method == "sobol":
        points = sobol.sample(_problem(ranges), samples, calc_second_order=False, seed=seed)
    else:
        points = morris.sample(_problem(ranges), samples, num_levels=MORRIS_LEVELS, seed=seed)
    return points.reshape(samples, -1, len(ranges))


def _variances(outcomes: FloatArray, picks: np.ndarray) -> FloatArray:
    """SALib's first-order indices, then its total ones, then 1, all times the variance; a column per row of picks."""
    from SALib.analyze.sobol import first_order, total_order

    unit = outcomes.std() or 1.0
    a, *mixed, b = ((outcomes - outcomes.mean()) / unit).T
    a, b = a[picks.T], b[picks.T]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of constant values, which noise can well be
        shares = [index(a, ab[picks.T], b) for index in (first_order, total_order) for ab in mixed]
    return np.array([*shares, np.ones(len(picks))]) * np.r_[a, b].var(axis=0) * unit**2


def sobol_indices(
    ranges: Ranges, means: FloatArray, noise: FloatArray, random: np.random.Generator
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The indices, and the split of variance. ``noise`` is the variance between replicates at each point.

    Each estimator is quadratic in the outcomes. So its value for the groups' deviations from their mean, over one less
    than their number, is an unbiased estimate of what noise adds to it.
    """
    groups, samples, _ = means.shape
    picks = np.vstack([np.arange(samples), random.integers(samples, size=(RESAMPLES, samples))])
    centre = means.mean(axis=0)
    raw = _variances(centre, picks)
    added = np.mean([_variances(group - centre, picks) for group in means], axis=0) / (groups - 1)
    signal, replicate_noise = (raw - added)[-1], noise.mean(axis=1)[picks].mean(axis=1)
    with np.errstate(all="ignore"):
        shares = np.where(signal > 0, (raw - added)[:-1] / signal, np.nan)
        noise_share = np.where(
            replicate_noise + signal > 0, np.minimum(replicate_noise / (replicate_noise + signal), 1), np.nan
        )
        uncorrected = raw[len(ranges) : -1, 0] / raw[-1, 0]
    # Without a variance that stands clear of the noise, any index is possible.
    resolved = np.mean(signal > 0) >= 1 - TAIL
    low, high = np.nanquantile(shares, [TAIL, 1 - TAIL], axis=1) if resolved else np.outer([0, 1], np.ones(len(shares)))
    first, total = np.split(np.clip([shares[:, 0] if resolved else low * np.nan, low, high], 0, 1), 2, axis=1)
    indices = {"parameter": list(ranges)} | Interval(*first).columns("first") | Interval(*total).columns("total")
    variances, parts = np.maximum([signal, replicate_noise], 0), np.array([1 - noise_share, noise_share])
    sources = (
        {"source": ["parameters", "replicate noise"]}
        | percentiles(variances[:, 0], variances[:, 1:]).columns("variance")
        | percentiles(parts[:, 0], parts[:, 1:]).columns("share")
    )
    return pd.DataFrame(indices | {"total_with_noise": uncorrected}), pd.DataFrame(sources)


def morris_indices(
    ranges: Ranges, points: FloatArray, means: FloatArray, noise: FloatArray, random: np.random.Generator
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Effects are per whole range of a parameter. ``noise`` in the table is the mu* that noise alone would give."""
    from SALib.analyze.morris import analyze

    def effects(outcomes: FloatArray) -> Any:
        inputs, seed = points.reshape(-1, len(ranges)), int(random.integers(1, 2**31))
        return analyze(_problem(ranges), inputs, outcomes.ravel(), RESAMPLES, num_levels=MORRIS_LEVELS, seed=seed)

    groups, samples, _ = means.shape
    centre = means.mean(axis=0)
    found = {name: np.asarray(values) for name, values in effects(centre).items()}
    floor = np.mean([effects((group - centre) / np.sqrt(groups - 1))["mu_star"] for group in means], axis=0)
    # SALib's half-width is normal, with a variance that is too small in a few trajectories.
    half = found["mu_star_conf"] * np.sqrt(samples / (samples - 1)) * stats.t.isf(TAIL, samples - 1) / Z
    size = Interval(found["mu_star"], found["mu_star"] - half, found["mu_star"] + half).clipped(0, np.inf)
    signed = student(found["mu"], found["sigma"] / np.sqrt(samples), samples - 1)
    indices = {"parameter": list(ranges)} | size.columns("mu_star") | signed.columns("mu")
    replicate_noise = mean_of(noise.mean(axis=1)).clipped(0, np.inf).columns("variance")
    return (
        pd.DataFrame(indices | {"sigma": found["sigma"], "noise": floor}),
        pd.DataFrame([{"source": "replicate noise"} | replicate_noise]),
    )
