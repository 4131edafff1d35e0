"""``viability``: how likely a population is to die out, how soon, and from what size it is safe."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ibm.errors import InputError
from ibm.experiment.running import Progress
from ibm.spec.arguments import as_list, whole_number
from ibm.spec.scenario import Scenario, ScenarioLike, system_of

from ...wording import percent
from ..arguments import chosen_scenario, fraction, has_shared_randomness, replicate_count, size_series
from ..intervals import Interval, wilson
from ..result import Study
from ..runner import Runner, without_histograms
from ..wording import fall, rounded, stated
from .outcomes import Outcomes
from .page import page_of
from .splitting import REPEATS, split
from .variance import demographic_only, variance_components
from .year_effects import with_year_effects_in_updates

FEW = 10  # crossings, below which plain sampling says little


def viability(
    scenario: ScenarioLike,
    *,
    threshold: int | Sequence[int] = 0,
    vary: Mapping[str, Sequence[float]] | None = None,
    risk: float = 0.05,
    rare: bool = False,
    paths: int = 10_000,
    replicates: int | None = None,
    seed: int | None = None,
    parameters: Mapping[str, float | str] | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: Progress | None = None,
) -> Study:
    """The chance that abundance falls to ``threshold`` or below, from the exact times at which it does.

    Of several thresholds the first is the main one; extinction is always reported too. ``vary`` gives the values of a
    size parameter, among which to find the smallest whose chance is at most ``risk``. ``rare`` adds multilevel
    splitting, with ``paths`` runs to each level.

    Tables: ``risk``, ``persistence``, ``crossings``, ``survivors``, ``distribution`` and ``variance``; with ``vary``,
    ``sizes`` and ``smallest``; with ``rare``, ``rare`` and ``levels``.
    """
    chosen = chosen_scenario(scenario, parameters, seed, vary)
    thresholds = list(dict.fromkeys([*(whole_number("threshold", value, 0, 10**9) for value in as_list(threshold)), 0]))
    if len(thresholds) > 20:
        raise InputError("give at most 20 thresholds")
    count, level, system = replicate_count(chosen, replicates, 1000), thresholds[0], system_of(chosen)
    risk, paths = fraction("risk", risk), whole_number("paths", paths, 10 * REPEATS, 10**7)
    name, series = size_series(chosen, vary) if vary else (None, {})
    options = {"replicates": count, "thresholds": thresholds, "overrides": dict(parameters or {})}
    options |= ({"vary": {name: list(series)}, "risk": risk} if name else {}) | ({"paths": paths} if rare else {})
    with Runner("viability", chosen, options, workers, scheduler, out, progress, resume) as runner:
        if runner.finished:
            return runner.finished
        reduced = without_histograms(chosen)
        outcomes = Outcomes.simulate(runner, reduced, count, thresholds)
        restated = with_year_effects_in_updates(reduced)
        nested = has_shared_randomness(system_of(restated))
        tables = {
            "risk": outcomes.risk(),
            "persistence": outcomes.persistence(),
            "crossings": outcomes.crossing_times(),
            "survivors": outcomes.survivors(),
            "distribution": outcomes.distribution(),
            "variance": variance_components(runner, restated, count, level) if nested else demographic_only(outcomes),
        }
        findings, notes = _findings(tables, chosen, level, nested), _notes(outcomes, chosen, level, rare)
        if rare:
            found = split(runner, chosen, start=round(outcomes.first_abundance), threshold=level, paths=paths)
            chance, error = found.risk.estimate, found.relative_error
            plain = outcomes.events / count * (1 - chance) / (chance * error**2) if error > 0 else math.nan
            row = {"threshold": level, "time": system.run.duration} | found.risk.columns("risk")
            row |= {"relative_error": error, "events": found.events, "plain_events": plain}
            tables |= {"rare": pd.DataFrame([row]), "levels": found.levels}
            findings.insert(0, _rare_finding(row, chosen))
            notes += found.notes
        if name:
            tables["sizes"] = _sizes(runner, name, series, count, level, risk)
            tables["smallest"] = _smallest(tables["sizes"], name, risk)
            findings.append(_size_finding(tables["sizes"], tables["smallest"].iloc[0], level))
        return runner.finish(page_of, tables, findings, notes)


def _sizes(
    runner: Runner, name: str, series: Mapping[float, Scenario], count: int, level: int, risk: float
) -> pd.DataFrame:
    rows = []
    for value, scenario in series.items():
        outcomes = Outcomes.simulate(
            runner, without_histograms(scenario, census=[]), count, [level], f"{name} = {value:g}"
        )
        found = wilson(np.isfinite(outcomes.crossings[level]).sum(), count)
        viable = "yes" if found.high <= risk else "no" if found.low > risk else "unclear"
        rows.append({"value": value, "start": outcomes.first_abundance} | found.columns("risk") | {"viable": viable})
    return pd.DataFrame(rows)


def _smallest(sizes: pd.DataFrame, name: str, risk: float) -> pd.DataFrame:
    """From the largest value shown to be too small, to the first from which all are shown to be enough."""
    values = np.r_[np.nan, sizes["value"], np.nan]
    estimate, low, high = (
        np.flatnonzero(np.r_[True, sizes[column] > risk])[-1] for column in ("risk", "risk_low", "risk_high")
    )
    found = Interval(values[estimate + 1], values[low], values[high + 1])
    return pd.DataFrame([{"parameter": name, "accepted_risk": risk} | found.columns("value")])


def _size_finding(sizes: pd.DataFrame, row: pd.Series, level: int) -> str:
    name, goal = row["parameter"], f"the chance of {fall(level)} within {percent(row['accepted_risk'])}"
    if math.isnan(row["value"]):
        return f"The largest value tried, {name} = {sizes['value'].max():g}, does not keep {goal}."
    start = sizes.loc[sizes["value"] == row["value"], "start"].item()
    below = "smaller values may do too" if math.isnan(row["value_low"]) else f"{row['value_low']:g} is too small"
    above = "no value is shown to be" if math.isnan(row["value_high"]) else f"{row['value_high']:g} is"
    return (
        f"Of the values tried, {name} = {row['value']:g} ({rounded(start)} fish at the start) and above keep {goal}. "
        f"With 95% confidence, {above} enough; {below}."
    )


def _by_the_end(scenario: Scenario) -> str:
    run = system_of(scenario).run
    return f"by {run.time_unit} {run.duration:g}"


def _rare_finding(row: Mapping[str, Any], scenario: Scenario) -> str:
    text = f"By splitting, the chance of {fall(row['threshold'])} {_by_the_end(scenario)} is {stated(row, 'risk')}."
    if math.isnan(row["plain_events"]):
        return text
    return f"{text} That took {row['events']:.2g} events; plain sampling would need {row['plain_events']:.2g}."


def _findings(tables: Mapping[str, pd.DataFrame], scenario: Scenario, level: int, nested: bool) -> list[str]:
    end = _by_the_end(scenario)
    findings = [
        f"The chance of {fall(row['threshold'])} {end} is {stated(row, 'risk', percent)}."
        for row in tables["risk"].groupby("threshold", sort=False).tail(1).to_dict("records")
    ]
    median = tables["persistence"].query("statistic == 'median'").iloc[0]
    if not math.isnan(median["time"]):
        findings.append(f"The median time to {fall(level)} is {stated(median, 'time')}.")
    if tables["distribution"]["replicates"].sum() > 1:
        last = tables["survivors"].iloc[-1]
        findings.append(
            f"Survivors end with a mean of {stated(last, 'mean')} fish; nine in ten have from {last['q05']:,.0f} to "
            f"{last['q95']:,.0f}."
        )
    variance_at_end = tables["variance"].iloc[-2]
    if not nested:
        findings.append("All variance is demographic: the scenario has no random parameter, environment or year class.")
    elif not math.isnan(variance_at_end["environmental_share"]):
        share = stated(variance_at_end, "environmental_share", percent)
        findings.append(f"The environment and random parameters cause {share} of the variance in final abundance.")
    return findings


def _notes(outcomes: Outcomes, scenario: Scenario, level: int, rare: bool) -> list[str]:
    notes, crossings = [], outcomes.crossings[level]
    if at_once := int(np.sum(crossings == 0)):
        notes.append(
            f"{at_once:,} of {outcomes.replicates:,} replicates start with {level:,} fish or fewer, and count as "
            "having fallen at time 0. The column 'below' of the risk table gives the share that is so low at each "
            "census."
        )
    if arrivals := [x.name for x in system_of(scenario).events if x.kind == "arrival" and x.times != (0,)]:
        notes.append(
            f"Arrivals ({', '.join(arrivals)}) can refill an empty population. The risk is that of a first fall, "
            "whatever follows; the column 'below' of the risk table gives the share that is so low at each census."
        )
    if not rare and np.isfinite(crossings).sum() < FEW:
        notes.append(f"Fewer than {FEW} replicates fell to the threshold. Use --rare to measure so small a chance.")
    return notes
