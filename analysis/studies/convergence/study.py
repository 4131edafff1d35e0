"""``converge``: how many fish it takes before the continuum solution and the Gaussian theory can be trusted."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ibm.errors import InputError
from ibm.experiment.running import Progress
from ibm.spec.scenario import Scenario, ScenarioLike, system_of

from ...continuum import Prediction, predict
from ...wording import percent
from ..arguments import census_column, chosen_scenario, fraction, has_shared_randomness, replicate_count, size_series
from ..intervals import Interval
from ..result import Study
from ..runner import Runner, without_histograms
from ..wording import rounded, stated
from .gaps import MOST_TIMES, Theory, measure
from .page import page_of
from .scaling import exponent, smallest_size

MOST_BOOST = 10
EXPECTED = {"fluctuation": -0.5, "bias": -1.0}
APPROXIMATIONS = {
    "gap": "The PDE, as a forecast of one population",
    "bias": "The PDE, as the mean of many",
    "sd_gap": "The Gaussian standard deviation",
}


def converge(
    scenario: ScenarioLike,
    *,
    vary: Mapping[str, Sequence[float]],
    column: str = "abundance",
    tolerance: float = 0.05,
    replicates: int | None = None,
    seed: int | None = None,
    parameters: Mapping[str, float | str] | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: Progress | None = None,
) -> Study:
    """Measure the gaps between simulation and theory in a census column, at each value of a size parameter.

    Unless ``replicates`` is given, smaller populations get more of them: they cost less, and only they show the bias.

    Tables: ``gaps`` at each size, the fitted ``exponents``, and the ``smallest`` population at which each approximation
    is within the relative ``tolerance``.
    """
    chosen = chosen_scenario(scenario, parameters, seed, vary)
    name, series = size_series(chosen, vary)
    column, tolerance = census_column(chosen, column), fraction("tolerance", tolerance)
    count = replicate_count(chosen, replicates, 1000)
    options: dict[str, Any] = {
        "replicates": replicates,
        "vary": {name: list(series)},
        "column": column,
        "tolerance": tolerance,
    }
    options["overrides"] = dict(parameters or {})
    with Runner("converge", chosen, options, workers, scheduler, out, progress, resume) as runner:
        if runner.finished:
            return runner.finished
        reduced = {value: _with_fewer_censuses(sized) for value, sized in series.items()}
        accuracy = float(np.clip(tolerance / 50, 1e-6, 1e-3))
        predictions = {value: predict(reduced[value], tolerance=accuracy) for value in reduced}
        populations = {value: x.census["abundance"].iloc[1:].mean() for value, x in predictions.items()}
        if not 0 < 1.5 * min(populations.values()) <= max(populations.values()):
            raise InputError(
                f"{chosen.name}: over these values of '{name}' the expected population runs from "
                f"{rounded(min(populations.values()))} to {rounded(max(populations.values()))} fish; vary a parameter "
                "that scales it, at least by half as much again, and keep it above 0"
            )
        theories = {value: _theory(x, column, chosen) for value, x in predictions.items()}
        rows = []
        for value in sorted(series, key=populations.__getitem__):
            boost = min(MOST_BOOST, max(populations.values()) / populations[value]) if replicates is None else 1
            runs = round(count * boost)
            with np.errstate(all="ignore"):
                found = measure(runner, reduced[value], theories[value], runs, f"{name} = {value:g}")
            rows.append({"value": value, "population": populations[value], "replicates": runs})
            for measured, interval in found.items():
                rows[-1] |= interval.columns(measured)
        gaps = pd.DataFrame(rows)
        exact = all(column in prediction.exact_mean for prediction in predictions.values())
        tables = {"gaps": gaps, "exponents": _exponents(gaps, exact), "smallest": _smallest(gaps, tolerance)}
        notes = list(dict.fromkeys(note for prediction in predictions.values() for note in prediction.notes))
        if has_shared_randomness(system_of(chosen)):
            notes.append("Random parameters and environments do not average out with size, so fluctuations level off.")
        findings = _findings(tables, column, tolerance, exact)
        return runner.finish(page_of, tables, findings, notes)


def _with_fewer_censuses(scenario: Scenario) -> Scenario:
    times = system_of(scenario).run.census[:0:-1]
    return without_histograms(scenario, census=sorted(times[:: math.ceil(len(times) / MOST_TIMES)]))


def _theory(prediction: Prediction, column: str, scenario: Scenario) -> Theory:
    """Time 0 is left out: there the scenario, not its dynamics, sets the values."""
    means = prediction.census[column].to_numpy()
    positions = np.flatnonzero(np.isfinite(means) & (prediction.census["time"] > 0))
    if not np.any(means[positions]):
        raise InputError(f"{scenario.name}: the theory's {column} is 0 or undefined throughout, so gaps have no scale")
    tables = (prediction.census, prediction.error)
    return Theory(
        column, positions, *(x[name].to_numpy()[positions] for name in (column, f"{column}_sd") for x in tables)
    )


def _interval(gaps: pd.DataFrame, name: str) -> Interval:
    return Interval(*(gaps[name + end].to_numpy() for end in ("", "_low", "_high")))


def _exponents(gaps: pd.DataFrame, exact: bool) -> pd.DataFrame:
    rows = []
    for name, expected in EXPECTED.items():
        slope, used = exponent(gaps["population"].to_numpy(), _interval(gaps, name))
        if exact and name == "bias":
            slope, used, expected = Interval(np.nan, np.nan, np.nan), 0, np.nan
        rows.append({"measure": name} | slope.columns("exponent") | {"expected": expected, "sizes_used": used})
    return pd.DataFrame(rows)


def _smallest(gaps: pd.DataFrame, tolerance: float) -> pd.DataFrame:
    rows = []
    for name in APPROXIMATIONS:
        size, finding = smallest_size(gaps["population"].to_numpy(), _interval(gaps, name), tolerance)
        rows.append({"measure": name, "tolerance": tolerance} | size.columns("population") | {"finding": finding})
    return pd.DataFrame(rows)


def _findings(tables: Mapping[str, pd.DataFrame], column: str, tolerance: float, exact: bool) -> list[str]:
    findings, within = [], f"within {percent(tolerance)} for {column}"
    for row in tables["smallest"].to_dict("records"):
        low, high = rounded(row["population_low"]), rounded(row["population_high"])
        if row["finding"] == "not measured":
            text = f"could not be compared for {column}"
        elif row["population_low"] == 0 and row["population_high"] == tables["gaps"]["population"].min():
            text = f"is {within} at every size tried, down to {high} fish"
        elif not math.isnan(row["population"]) and math.isnan(row["population_high"]):
            text = f"seems {within} from {rounded(row['population'])} fish; it takes more replicates to be sure"
        elif not math.isnan(row["population"]):
            text = f"is {within} from a population of {stated(row, 'population')}"
        elif not math.isnan(row["population_high"]):
            text = f"is {within} from {high} fish, and may be so at every size tried"
        elif row["finding"] == "not met at the largest size":
            text = f"is not {within} even at {low} fish"
        else:
            text = f"is not shown to be {within} at any size; try more replicates or larger sizes"
        findings.append(f"{APPROXIMATIONS[row['measure']]}{',' * (row['measure'] != 'sd_gap')} {text}.")
    for row in tables["exponents"].to_dict("records"):
        name = row["measure"]
        if row["sizes_used"]:
            findings.append(
                f"The {name} scales as population to the power {stated(row, 'exponent')}, fitted over "
                f"{row['sizes_used']} sizes; the limit for large populations is {row['expected']:g}."
            )
        elif exact and name == "bias":
            findings.append(f"The bias has no exponent: in this scenario the PDE gives the mean {column} at any size.")
        else:
            findings.append(f"The {name} is too faint to fit an exponent; try more replicates or smaller sizes.")
    return findings
