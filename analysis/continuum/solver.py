"""The solver's entry point: from a scenario to its prediction."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ibm.errors import InputError
from ibm.spec.scenario import ScenarioLike, as_scenario, system_of
from ibm.spec.system import FloatArray, System

from ..wording import listed, percent
from .estimates import Estimate, root, scale_of
from .means import Means
from .model.adjoint import Array
from .model.errors import Unsolvable
from .model.structure import Structure
from .outcomes import SAMPLING_SLACK, SD_SLACK
from .plan import Plan
from .prediction import Prediction, solving
from .thresholds import Branches, other_branches

WORST_USABLE = 0.25  # a relative error in abundance beyond which nothing is reported
NOTICEABLE = 0.2  # the part of a variance that a branch must add to count


def predict(
    scenario: ScenarioLike,
    *,
    parameters: Mapping[str, float | str] | None = None,
    tolerance: float = 1e-3,
    covariance: bool = True,
) -> Prediction:
    """The expected census of a scenario and, unless ``covariance`` is false, its Gaussian fluctuations.

    The resolution rises until the relative error of each mean is within ``tolerance``, and that of each standard
    deviation within five times as much, or until a fixed effort is spent. Raises ``OutOfReach`` with the reason if
    the scenario cannot be solved.
    """
    if isinstance(tolerance, bool) or not isinstance(tolerance, int | float) or not 1e-8 <= tolerance <= 0.5:
        raise InputError(f"the tolerance is a relative error between 1e-8 and 0.5, not {tolerance!r}")
    chosen = as_scenario(scenario)
    system = system_of(chosen.replace(parameters) if parameters else chosen)
    with solving(system.name):
        if clash := [x for x in system.columns if covariance and f"{x}_sd" in system.columns]:
            raise Unsolvable(
                f"the column '{clash[0]}_sd' has the name of the standard deviation of '{clash[0]}'; rename it"
            )
        return _predicted(Means(Plan(Structure(system), tolerance), keep=covariance), covariance)


class _Table:
    """The means or the variances, with their errors by cause: resolution, sampling, and a branch that is not taken."""

    def __init__(self, estimate: Estimate, sampling: Array) -> None:
        self.value, self.numerical, self.sampling = *estimate, sampling
        self.branches = np.zeros(sampling.shape)

    @property
    def error(self) -> Array:
        return self.numerical + self.sampling + self.branches

    def columns(self, count: int) -> _Table:
        part = _Table(Estimate(self.value[:, :count], self.numerical[:, :count]), self.sampling[:, :count])
        part.branches = self.branches[:, :count]
        return part

    def roots(self, defined: Array) -> _Table:
        value, numerical = root(Estimate(self.value, self.numerical))
        known, whole = (root(Estimate(self.value, x)).error for x in (self.numerical + self.sampling, self.error))
        blank = np.where(defined, 0.0, np.nan)
        roots = _Table(Estimate(value + blank, numerical + blank), known - numerical + blank)
        roots.branches = whole - known + blank
        return roots

    def shortfalls(self, tolerance: float, least: Array) -> Array:
        """The worst relative error of each column that falls short, and 0 for the others."""
        scale = scale_of(self.value, least)
        short = self.numerical + self.branches > tolerance * scale + self.sampling
        short |= self.sampling > SAMPLING_SLACK * tolerance * scale
        return np.where(short, self.error / scale, 0.0).max(axis=0)


def _predicted(means: Means, covariance: bool) -> Prediction:
    structure, tolerance, width = means.plan.structure, means.plan.tolerance, means.width
    system, columns, times = structure.system, structure.system.columns, np.array(structure.system.run.census)
    first, error = (x[:, 0] for x in means.estimate)
    if np.max(error / scale_of(first)) > max(WORST_USABLE, tolerance):
        raise Unsolvable("its solution does not settle as the resolution rises; it may be chaotic or too stiff")
    mean, variance = _Table(means.estimate, means.sampling), _Table(means.between, means.between_sampling)
    notes, branches, deviations = _notes(means), other_branches(means), None
    if covariance:
        from .deviations import Deviations

        deviations = Deviations(means, branches.variance_error[:, :width] if branches else 0.0)
        variance = _Table(deviations.variance, deviations.sampling)
    _allow_for_unseen(means, mean, variance, notes)
    near_threshold = _allow_for_branches(means, branches, mean, variance, notes) if branches else {}
    tables = {"": mean.columns(width)}
    shortfalls = dict(zip(columns, tables[""].shortfalls(tolerance, means.least), strict=True))
    if deviations:
        deviations.further_error += variance.error - deviations.variance.error - deviations.sampling
        tables["_sd"] = variance.roots(np.isfinite(tables[""].value))
        found = tables["_sd"].shortfalls(SD_SLACK * tolerance, deviations.least)
        if deviations.guessed and found.any():
            notes.append("The standard deviations are from one resolution. Their errors are inferred from the means'.")
        shortfalls |= {f"{x}_sd": error for x, error in zip(columns, found, strict=True)}
    short = sorted(filter(shortfalls.get, shortfalls), key=shortfalls.__getitem__, reverse=True)
    if short:
        worst = shortfalls[short[0]]
        size = percent(worst, ".2g") if worst < 0.99 else "more than its value"
        notes.insert(0, f"The tolerance was not reached in {listed(short)}: the error of {short[0]} may be {size}.")

    def table(part: str) -> pd.DataFrame:
        arrays = {end: getattr(x, part) for end, x in tables.items()}
        return pd.DataFrame(
            {"time": times} | {x + end: y[:, i] for i, x in enumerate(columns) for end, y in arrays.items()}
        )

    exact = frozenset(
        x
        for x, tree in structure.columns.items()
        if not structure.reads_fish([tree]) or (structure.independent and structure.is_linear(tree))
    )
    return Prediction(
        census=table("value"),
        error=table("error"),
        sampling_error=table("sampling"),
        histograms=_histograms(system, times, Estimate(mean.value[:, width:], mean.error[:, width:])),
        columns=columns,
        independent=structure.independent and not structure.random,
        exact_mean=exact,
        exact_covariance=exact,
        tolerance=tolerance,
        converged=not short,
        unconverged=tuple(short),
        near_threshold=near_threshold,
        notes=tuple(notes),
        _source=deviations,
    )


def _notes(means: Means) -> list[str]:
    notes = []
    if (time := means.first_division_by_none()) is not None:
        notes.append(
            f"A rate or an effect divides by a count that is below one fish at time {time:g}. What it affects is a "
            "limit for large populations, and the error does not cover the wait for the first fish."
        )
    structure = means.plan.structure
    tallies = {x for channel in structure.channels if channel.per_fish for x in channel.changes}
    if structure.rules(structure.dynamics, tallies.intersection(structure.environment)):
        notes.append(
            "A rule has a threshold on a value that changes fish by fish, as a quota has. The prediction stops at it "
            "exactly. The last fish overshoots it in a run, and the error does not cover that."
        )
    if means.plan.sampled:
        count = means.outcomes.solution.realisations.count
        notes.append(f"Chance that all fish share was averaged over {count:,} sampled outcomes.")
    return notes


def _allow_for_unseen(means: Means, mean: _Table, variance: _Table, notes: list[str]) -> None:
    """An outcome that none of n holds may still have a chance of 3 / n."""
    sizes, chance = means.outcomes.unseen(), 3 / means.outcomes.solution.realisations.count
    if sizes.any():
        chance = chance if means.plan.sampled else 1e-5  # beyond the reach of the product rule
        mean.sampling = mean.sampling + np.pad(chance * sizes, (0, mean.value.shape[1] - len(sizes)))
        variance.sampling = variance.sampling + chance * sizes**2
        names = [x for x, size in zip(means.plan.structure.columns, sizes, strict=True) if size]
        notes.append(
            f"No outcome that was solved changes {listed(names)}. One with a chance below {chance:.1g} may have been "
            "missed, and the error allows for that."
        )


def _allow_for_branches(
    means: Means, branches: Branches, mean: _Table, variance: _Table, notes: list[str]
) -> dict[str, float]:
    """Widen the errors where another branch would show beside the scatter. Returns those columns, and from when."""
    structure, width = means.plan.structure, means.width
    least = SD_SLACK * means.plan.tolerance * scale_of(mean.value[:, :width])
    shows = branches.variance_error[:, :width] > np.maximum(NOTICEABLE * variance.value, least**2)
    shows = np.maximum.accumulate(shows)
    bins = np.repeat(shows.any(axis=1, keepdims=True), mean.value.shape[1] - width, axis=1)
    mean.branches = branches.mean_error * np.concatenate([shows, bins], axis=1)
    variance.branches = branches.variance_error[:, :width] * shows
    times = structure.system.run.census
    since = {x: times[int(np.argmax(rows))] for x, rows in zip(structure.columns, shows.T, strict=True) if rows.any()}
    if since:
        notes.insert(
            0,
            f"A total comes within a few standard deviations of a threshold in {listed(branches.keys)}, so chance "
            f"decides what follows. From time {min(since.values()):g}, {listed(list(since))} may have no Gaussian law. "
            "The values are for the branch that a large population takes, and their errors cover the others.",
        )
    return since


def _histograms(system: System, times: FloatArray, bins: Estimate) -> pd.DataFrame:
    edges = {name: np.concatenate([[-np.inf], x.edges, [np.inf]]) for name, x in system.histograms.items()}
    traits = np.array([name for name, x in edges.items() for _ in x[1:]], dtype=str)
    low, high = (np.array([edge for x in edges.values() for edge in x[part]]) for part in (slice(-1), slice(1, None)))
    counts = np.maximum(bins.value, 0.0)
    return pd.DataFrame(
        {
            "time": np.repeat(times, len(traits)),
            "trait": np.tile(traits, len(times)),
            "low": np.tile(low, len(times)),
            "high": np.tile(high, len(times)),
            "count": counts.ravel(),
            "count_error": np.maximum(bins.error, counts - bins.value).ravel(),
        }
    )
