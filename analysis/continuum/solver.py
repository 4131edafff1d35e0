"""The solver's entry point: from a scenario to its prediction."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
import pandas as pd

from ibm.errors import InputError
from ibm.spec.scenario import ScenarioLike, as_scenario, system_of
from ibm.spec.system import FloatArray, System

from .estimates import Estimate, relative_error
from .model.errors import Unsolvable
from .model.structure import Structure
from .prediction import OutOfReach, Prediction
from .refinement import SD_SLACK, Refinement

WORST_USABLE = 0.25  # a relative error in abundance beyond which nothing is reported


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
    with _solving(system):
        return _predicted(Structure(system), tolerance, covariance)


@contextmanager
def _solving(system: System) -> Iterator[None]:
    """Report a failure inside the solver as ``OutOfReach``, with the scenario's name."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (Unsolvable, RecursionError) as error:
        reason = "a formula is nested too deeply" if isinstance(error, RecursionError) else error
        raise OutOfReach(f"{system.name}: out of the continuum solver's reach: {reason}") from None


def _predicted(structure: Structure, tolerance: float, covariance: bool) -> Prediction:
    system, refinement = structure.system, Refinement(structure, tolerance)
    columns, times = system.columns, np.array(system.run.census)
    means, bins = refinement.means()
    if relative_error(means)[0] > max(WORST_USABLE, tolerance):
        raise Unsolvable("its solution does not settle as the resolution rises; it may be chaotic or too stiff")
    shortfalls = dict(zip(columns, relative_error(means, refinement.least_means()) / tolerance, strict=True))
    estimates, notes = {"": means}, []
    timed = [
        x.key for x in structure.channels if x.timing == "when" and not x.per_fish and structure.reads_fish([x.trigger])
    ]
    if covariance and timed:
        notes.append(f"No covariance is given: chance decides when {timed[0]} fires, which shifts all that follows.")
        estimates["_sd"] = Estimate(means.value * np.nan, means.value * np.nan)
    elif covariance:
        estimates["_sd"] = Estimate(*(np.where(np.isfinite(means.value), x, np.nan) for x in refinement.deviations()))
        names = [f"{column}_sd" for column in columns]
        shortfalls |= dict(
            zip(
                names,
                relative_error(estimates["_sd"], refinement.least_deviations()) / tolerance / SD_SLACK,
                strict=True,
            )
        )
    if clash := [x for x in columns if covariance and f"{x}_sd" in columns]:
        raise Unsolvable(
            f"the column '{clash[0]}_sd' has the name of the standard deviation of '{clash[0]}'; rename it"
        )
    worst = max(shortfalls, key=shortfalls.__getitem__)
    if shortfalls[worst] > 1:
        relative = shortfalls[worst] * tolerance * (1 if worst in columns else SD_SLACK)
        notes.append(f"The tolerance was not reached: the error of {worst} may be {100 * relative:.2g}%.")
    if (time := refinement.first_division_by_none()) is not None:
        notes.append(
            f"A rate or an effect divides by a count that is below one fish at time {time:g}. What it affects is a "
            "limit for large populations, and the error does not cover the wait for the first fish."
        )
    if refinement.sample:
        notes.append(f"Chance that all fish share was averaged over {refinement.sample.count:,} sampled outcomes.")

    def table(part: int) -> pd.DataFrame:
        data = {f"{x}{end}": y[part][:, i] for i, x in enumerate(columns) for end, y in estimates.items()}
        return pd.DataFrame({"time": times} | data)

    def source(entries: Sequence[tuple[str, int]]) -> tuple[FloatArray, FloatArray]:
        places = [(position, columns.index(column)) for column, position in entries]
        defined = np.array([np.isfinite(estimates["_sd"].value[place]) for place in places], bool)
        unknown = np.where(np.outer(defined, defined), 0.0, np.nan)
        if not defined.any():
            return unknown, unknown
        with _solving(system):
            value, error = refinement.covariance(places)
        return value + unknown, error + unknown

    free = frozenset(x for x, tree in structure.columns.items() if not structure.reads_fish([tree]))
    linear = frozenset(
        x for x, tree in structure.columns.items() if structure.independent and structure.is_linear(tree)
    )
    if not covariance or refinement.full:
        refinement.solutions.clear()
    return Prediction(
        census=table(0),
        error=table(1),
        histograms=_histograms(system, times, bins),
        columns=columns,
        independent=structure.independent and not structure.random,
        exact_mean=linear | free,
        exact_covariance=frozenset() if timed else linear | free,
        tolerance=tolerance,
        converged=bool(shortfalls[worst] <= 1),
        notes=tuple(notes),
        _source=source if covariance else None,
    )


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
