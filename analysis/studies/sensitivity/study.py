"""``sensitivity``: which parameters an outcome depends on, apart from the noise of single replicates."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ibm.errors import InputError, RunError
from ibm.experiment.running import Progress
from ibm.spec.arguments import as_list, whole_number
from ibm.spec.scenario import Scenario, ScenarioLike, system_of
from ibm.spec.system import FloatArray
from ibm.spec.times import MAX_REPLICATES

from ...wording import percent
from ..arguments import census_column, chosen_scenario, is_number
from ..result import Study
from ..runner import Runner, Treatment, by_census, without_histograms
from ..wording import rounded, stated
from .indices import Ranges, design, morris_indices, sobol_indices
from .page import page_of

SAMPLES = {"sobol": 256, "morris": 20}
MOST_GROUPS, MOST_POINTS = 4, 200_000
_POINT_COLUMNS = ("sample", "mean", "sd", "defined")


def sensitivity(
    scenario: ScenarioLike,
    *,
    vary: Mapping[str, Sequence[float]],
    method: str = "sobol",
    column: str = "abundance",
    time: float | None = None,
    samples: int | None = None,
    replicates: int = 8,
    seed: int | None = None,
    parameters: Mapping[str, float | str] | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: Progress | None = None,
) -> Study:
    """Sobol or Morris indices of the mean of a census column at ``time``, by default the end.

    ``vary`` gives each parameter's lowest and highest value. With k of them, each of the ``samples`` takes k + 2 points
    for Sobol's method and k + 1 for Morris's, and each point takes ``replicates`` runs.

    Tables: ``indices``, the replicate ``noise``, and the outcome at all ``points``.
    """
    chosen = chosen_scenario(scenario, parameters, seed, vary)
    if method not in SAMPLES:
        raise InputError(f"the method is 'sobol' or 'morris', not {method!r}")
    ranges, column = _ranges(chosen, vary), census_column(chosen, column)
    count = whole_number("replicates", replicates, 2, MAX_REPLICATES)
    samples = SAMPLES[method] if samples is None else samples
    samples = whole_number("samples", samples, 4, MOST_POINTS // (len(ranges) + 2))
    if method == "sobol" and samples.bit_count() != 1:
        raise InputError(f"Sobol's method needs a power of 2 for samples, such as {1 << samples.bit_length()}")
    duration = system_of(chosen).run.duration
    if time is not None and not (is_number(time) and 0 <= time <= duration):
        raise InputError(f"time must lie within the run, from 0 to {duration:g}, not {time!r}")
    options: dict[str, Any] = {"method": method, "vary": ranges, "column": column, "time": time, "samples": samples}
    options |= {"replicates": count, "overrides": dict(parameters or {})}
    with Runner("sensitivity", chosen, options, workers, scheduler, out, progress, resume) as runner:
        if runner.finished:
            return runner.finished
        random = runner.generator()
        points = design(method, ranges, samples, int(random.integers(1, 2**31)))
        reduced = without_histograms(chosen, census=[] if time is None else [time])
        means, table = _simulate(runner, reduced, ranges, points, count, column, time)
        noise = (table["sd"] ** 2).to_numpy().reshape(samples, -1)
        if method == "sobol":
            indices, sources = sobol_indices(ranges, means, noise, random)
        else:
            indices, sources = morris_indices(ranges, points, means, noise, random)
        indices = indices.sort_values("total" if method == "sobol" else "mu_star", ascending=False, ignore_index=True)
        outcome = f"{column} at {'the end' if time is None else f'time {time:g}'}"
        findings = (_sobol_findings if method == "sobol" else _morris_findings)(indices, sources, outcome)
        notes = []
        if missing := count * len(table) - table["defined"].sum():
            notes.append(f"{column} was undefined in {missing:,} runs; the indices describe its mean where defined.")
        tables = {"indices": indices, "noise": sources, "points": table}
        return runner.finish(page_of, tables, findings, notes)


def _ranges(scenario: Scenario, vary: Mapping[str, Any] | None) -> Ranges:
    if not vary:
        raise InputError("give each parameter's range, such as --vary natural=0.2:0.5")
    ranges = {}
    for name, given in vary.items():
        ends = as_list(given)
        if len(ends) != 2 or not all(map(is_number, ends)) or not ends[0] < ends[1]:
            raise InputError(f"'{name}' needs a lowest and a higher highest value, such as {name}=0.2:0.5")
        for end in ends:
            scenario.replace({name: end})
        ranges[name] = (float(ends[0]), float(ends[1]))
    return ranges


def _moments(values: FloatArray, numbers: FloatArray, groups: int) -> FloatArray:
    """For each group of replicates: how many values are defined, their mean, and their squares about it."""
    parts = [values[(numbers % groups == k) & np.isfinite(values)] for k in range(groups)]
    return np.array([(len(x), x.mean(), len(x) * x.var()) if len(x) else (0, 0, 0) for x in parts], dtype=float).T


def _simulate(
    runner: Runner, scenario: Scenario, ranges: Ranges, points: FloatArray, count: int, column: str, time: float | None
) -> tuple[FloatArray, pd.DataFrame]:
    """The points of one sample share random numbers, which steadies their differences; samples are independent."""
    groups, (samples, each, _) = min(count, MOST_GROUPS), points.shape
    flat = points.reshape(samples * each, -1)

    def label(point: FloatArray) -> str:
        return ", ".join(f"{name} = {value:g}" for name, value in zip(ranges, point, strict=True))

    def treatments() -> Iterator[Treatment]:
        for sample in points:
            numbers = runner.new_replicates(count)
            for point in sample:
                changes = dict(zip(ranges, point.tolist(), strict=True))
                yield Treatment(scenario.replace(changes), numbers, label=label(point))

    blocks: list[list[FloatArray]] = [[] for _ in flat]
    for index, block in runner.run_each(treatments(), len(flat) * count):
        position = -1 if time is None else np.argmin(np.abs(by_census(block, "time")[0] - time))
        values, numbers = (by_census(block, name)[:, position] for name in (column, "replicate"))
        blocks[index].append(_moments(values, numbers, groups))
    defined, centres, squares = np.array(blocks).transpose(2, 0, 1, 3)  # each by point, block and group
    for point in flat[(defined.sum(axis=1) == 0).any(axis=1)]:
        raise RunError(
            f"{scenario.name}: {column} is undefined in too many replicates at {label(point)}; "
            "narrow the ranges, add replicates, or choose a column that always has a value"
        )
    means, total = np.average(centres, axis=1, weights=defined), defined.sum(axis=(1, 2))
    mean = np.average(centres, axis=(1, 2), weights=defined)
    variance = (squares + defined * (centres - mean[:, None, None]) ** 2).sum(axis=(1, 2)) / (total - 1)
    table = pd.DataFrame(flat, columns=[f"parameters.{x}" if x in _POINT_COLUMNS else x for x in ranges])
    table[list(_POINT_COLUMNS)] = pd.DataFrame(
        dict(enumerate((np.arange(len(flat)) // each, mean, np.sqrt(variance), total.astype(int))))
    )
    return means.T.reshape(groups, samples, each), table


def _sobol_findings(indices: pd.DataFrame, sources: pd.DataFrame, outcome: str) -> list[str]:
    first, noise = indices.iloc[0], sources.iloc[1]
    if math.isnan(noise["share"]):
        return [f"The {outcome} is the same in every run, so it has no indices."]
    about_noise = (
        f"In single runs over these ranges, replicate noise makes {stated(noise, 'share', percent)} of the variance."
    )
    if math.isnan(first["total"]):
        return [f"No effect on {outcome} stands clear of the noise; add replicates or widen the ranges.", about_noise]
    return [
        f"For the mean {outcome}, {first['parameter']} has the largest total index: {stated(first, 'total')}. Alone it "
        f"explains {stated(first, 'first', percent)} of the variance that the parameters cause.",
        about_noise,
    ]


def _morris_findings(indices: pd.DataFrame, sources: pd.DataFrame, outcome: str) -> list[str]:
    first, faint = indices.iloc[0], indices.loc[indices["mu_star_low"] <= indices["noise"], "parameter"]
    findings = [
        f"For the mean {outcome}, {first['parameter']} has the largest mean absolute effect over its range: "
        f"{stated(first, 'mu_star')}, where noise alone would give {rounded(first['noise'])}."
    ]
    if len(faint):
        findings.append(f"No effect stands clear of the noise for: {', '.join(faint)}.")
    return [*findings, f"Replicates at one point vary with a variance of {stated(sources.iloc[0], 'variance')}."]
