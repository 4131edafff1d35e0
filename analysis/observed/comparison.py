"""Lay measurements beside the replicates of a run, and say how unusual they are."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import binomtest

from ibm.spec.system import FloatArray
from ibm.spec.warnings.log import issue

from ..aggregate.reading import RunLike
from ..fishery.ensemble import CHANCES, Ensemble, Spread
from ..wording import number
from .classes import binned
from .ranks import Rank, rank_sample, rank_series, simulated_samples
from .reading import Measurements, Observed, read_observed
from .timing import doubt_about_periods, sample_position, series_positions

LEVEL = 0.05
_FAR_OFF = 4  # a factor between medians that hints at a wrong unit


@dataclass(frozen=True, kw_only=True, eq=False)
class Comparison:
    """Measurements beside the same measurements of each replicate.

    p_value  the chance, if the scenario is true, of measurements at least as far from the ensemble's mean
    surveys  the number of replicates that could be measured alike; ``p_value`` is never below 1 / (surveys + 1)
    table    per bin (``low``, ``high``) or ``time``: the ``observed`` value, and the ``simulated`` mean with the
             range ``simulated_low`` to ``simulated_high`` that holds 95% of the simulated surveys
    time     the census of a sample of fish; None for a series
    warnings signs that the file was not read as it is meant; each is also issued as an ``ibm.ScenarioWarning``
    """

    name: str
    measure: str
    p_value: float
    surveys: int
    time: float | None
    table: pd.DataFrame
    findings: tuple[str, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...] = ()

    @property
    def unusual(self) -> bool | None:
        """Whether ``p_value`` is 5% or less; None if the replicates are too few for it ever to be."""
        return None if (self.surveys + 1) * LEVEL < 1 else self.p_value <= LEVEL

    @property
    def summary(self) -> str:
        if self.unusual is None:
            return f"Too few replicates to judge {self.name}: it takes 19, and {self.surveys} can be compared"
        chance = f"p {'≤' if self.p_value * (self.surveys + 1) < 1.5 else '='} {self.p_value:.2g}"
        return f"{self.name} is {'' if self.unusual else 'not '}unusual for this scenario ({chance})"


def compare(
    run: RunLike,
    observed: Observed | str | os.PathLike[str],
    *,
    period: float | None = None,
    psd: tuple[float, float] | None = None,
    point: int | None = None,
) -> Comparison:
    """Compare a sample of fish or a time series with a run. ``period`` and ``psd`` are as in ``ibm.report``."""
    return compare_with(Ensemble(run, point=point, period=period, psd=psd), observed)


def compare_with(ensemble: Ensemble, observed: Observed | str | os.PathLike[str]) -> Comparison:
    source = observed if isinstance(observed, Observed) else Observed(observed)
    data = read_observed(source, ensemble.system, ensemble.names)
    generator = np.random.default_rng([ensemble.run.info["seed"], 1])
    unit = ensemble.unit(data.measure)
    conversion = f" times {source.times:g}" * (source.times != 1) + f" plus {source.plus:g}" * (source.plus != 0)
    notes = [f"The file's values{conversion} are taken as {data.measure}{f' in {unit}' * bool(unit)}.", *data.notes]
    if data.counts is not None:
        found = _compare_sample(ensemble, data, data.counts, generator, notes)
    else:
        found = _compare_series(ensemble, data, generator, notes)
    issue({"name": "observed", "key": "", "message": message} for message in found.warnings)
    return found


def _compare_sample(
    ensemble: Ensemble, data: Measurements, fish: FloatArray, generator: np.random.Generator, notes: list[str]
) -> Comparison:
    source, trait, position = data.source, data.measure, sample_position(ensemble, data.source, notes)
    time, edges, unit = float(ensemble.times[position]), ensemble.reader.edges(trait), ensemble.unit(trait)
    observed, used, doubts = binned(data, fish, edges, notes)
    inside = _bins_between(source, edges)
    limits = np.r_[False, inside[1:] != inside[:-1], False]
    in_psd = np.isclose(edges[:, None], ensemble.psd[:2]).any(axis=1) if trait == "length" and ensemble.psd else False
    for cut in edges[(limits | in_psd) & ~used][:1]:
        doubts.append(f"{cut:g} lies within a class, whose fish are divided in proportion; use the edge of a class")
    used |= limits
    if left := round(observed[~inside].sum()):
        notes.append(f"Left out {left:,} measured fish outside the sizes asked for.")
    observed, counts = observed * inside, ensemble.counts_at(trait, position) * inside
    size = round(observed.sum())
    if not size:
        source.fail("no fish is left to compare" + "; check --between and --times" * bool(left))
    samples = simulated_samples(counts, size, generator)
    if len(samples) < len(counts):
        notes.append(f"{len(counts) - len(samples):,} of {len(counts):,} replicates have no such fish to sample.")
    psd = _psd_finding(ensemble, observed, samples) if trait == "length" and ensemble.psd else []
    centres = np.r_[edges[1], (edges[1:-2] + edges[2:-1]) / 2, edges[-2]]
    if len(samples):
        _check_units(_median(np.nan_to_num(data.values, neginf=0), fish), _median(centres, samples.sum(axis=0)), notes)
    starts = np.flatnonzero(used)[:-1]
    observed, samples = (np.add.reduceat(x, starts, axis=-1) for x in (observed * (size / observed.sum()), samples))
    edges, inside = edges[used], inside[starts]
    rank = rank_sample(observed, samples)
    findings = [_rank_finding(rank, f"samples of {size:,} fish at time {time:g}")]
    if len(samples) and len(observed) > 1:
        gaps = 100 * (observed - samples.mean(axis=0)).cumsum()[:-1] / size
        at = int(np.abs(gaps).argmax())
        share, limit = 100 * observed[: at + 1].sum() / size, f"{edges[at + 1]:g} {unit}".strip()
        findings.append(f"The largest gap: {share:.0f}% of the measured fish are under {limit}, against ")
        findings[-1] += f"{abs(share - gaps[at]):.0f}% of the simulated."
    findings += psd
    notes.append(
        "The survey is taken to catch all sizes "
        + ("in the range" if source.between else "alike; if it misses small or large fish, set --between")
        + (" alike." if source.between else ".")
    )
    bins = pd.DataFrame({"low": edges[:-1], "high": edges[1:]} | _beside(observed, samples))[inside]
    return _result(data, rank, time, bins.reset_index(drop=True), findings, notes, doubts)


def _bins_between(source: Observed, edges: FloatArray) -> np.ndarray:
    ends = []
    for size in source.between or (-np.inf, np.inf):
        if not (matches := np.isclose(edges, size, rtol=1e-9, atol=0)).any():
            near = edges[1:-1][np.abs(edges[1:-1] - size).argmin()]
            source.fail(f"--between needs edges of the histogram's bins, or inf; the nearest to {size:g} is {near:g}")
        ends.append(int(matches.argmax()))
    if len(ends) != 2 or ends[0] >= ends[1]:
        source.fail("--between needs two sizes, the smaller first")
    bins = np.arange(len(edges) - 1)
    return (ends[0] <= bins) & (bins < ends[1])


def _psd_finding(ensemble: Ensemble, observed: FloatArray, samples: FloatArray) -> list[str]:
    assert ensemble.psd
    edges, lengths = ensemble.system.histograms["length"].edges, ensemble.psd
    stock, quality = (round(float(x)) for x in lengths.counts(edges, observed))
    if not stock:
        return [f"No measured fish has the stock length of {lengths.stock:g}, so the sample has no PSD."]
    low, high = binomtest(quality, stock).proportion_ci(method="wilson")
    text = f"Measured PSD is {100 * quality / stock:.1f} (95% interval {100 * low:.0f} to {100 * high:.0f}): "
    text += f"{quality:,} of the {stock:,} fish of {lengths.stock:g} or more reach {lengths.quality:g}."
    simulated = lengths.of(edges, samples)
    if (simulated := simulated[np.isfinite(simulated)]).size > 1:
        low, middle, high = np.quantile(simulated, CHANCES[::2])
        text += f" The simulated samples give {middle:.0f}, and 95% of them {low:.0f} to {high:.0f}."
    return [text]


def _compare_series(
    ensemble: Ensemble, data: Measurements, generator: np.random.Generator, notes: list[str]
) -> Comparison:
    known, periodic = ensemble.times_of(data.measure), data.measure in ensemble.measures
    found, order = series_positions(ensemble, data, notes)
    observed, paths = data.values[order], ensemble.series(data.measure).sample[:, found[order]]
    if data.errors is None:
        notes.append("The values are taken as free of sampling error; if they are estimates, give --error.")
    else:
        paths = paths + generator.normal(size=paths.shape) * data.errors[order]
        notes.append("Each simulated value has a normal error added, with the standard error in the file.")
    if periodic:
        notes.append(f"Each value belongs to the period that {data.source.time_marks or 'end'}s at its time.")
        notes += ["The table and the figure show it at the period's end."] * (data.source.time_marks == "start")
    elif data.measure in ensemble.running:
        notes.append(f"{data.measure} is a running total since time 0, not an amount per period.")
    rank = rank_series(observed, paths)
    if rank.simulated < len(paths):
        notes.append(
            f"{len(paths) - rank.simulated:,} of {len(paths):,} replicates lack a value at one of these times."
        )
    paths = paths[np.isfinite(paths).all(axis=1)]
    table = pd.DataFrame({"time": known[found[order]]} | _beside(observed, paths))
    if data.errors is not None:
        table["observed_se"] = data.errors[order]
    findings = [_rank_finding(rank, "series")]
    if len(paths) > 1:
        above, below = (observed > table["simulated_high"]).sum(), (observed < table["simulated_low"]).sum()
        findings.append(
            f"Of the {len(table):,} values, {above:,} lie above and {below:,} below the middle 95% of replicates. "
            f"Their mean is {number(float(observed.mean()))}, against {number(float(paths.mean()))} simulated."
        )
        _check_units(float(np.median(observed)), float(np.median(paths)), notes)
    return _result(data, rank, None, table, findings, notes, doubt_about_periods(ensemble, data, LEVEL))


def _beside(observed: FloatArray, simulated: FloatArray) -> dict[str, FloatArray]:
    spread = Spread([simulated if len(simulated) else np.full((1, len(observed)), np.nan)])
    low, *_, high = spread.quantiles
    return {"observed": observed, "simulated": spread.mean, "simulated_low": low, "simulated_high": high}


def _rank_finding(rank: Rank, what: str) -> str:
    lie = {0: "none lies", 1: "one lies"}.get(rank.as_far, f"{rank.as_far:,} lie")
    return f"Of {rank.simulated:,} simulated {what}, {lie} as far from the mean as the measured one."


def _median(values: FloatArray, weights: FloatArray) -> float:
    order = np.argsort(values)
    return float(values[order][np.searchsorted(weights[order].cumsum(), weights.sum() / 2)])


def _check_units(observed: float, simulated: float, notes: list[str]) -> None:
    if observed * simulated > 0 and not 1 / _FAR_OFF < observed / simulated < _FAR_OFF:
        medians = f"The measured median is {number(observed)} and the simulated one about {number(simulated)}"
        notes.insert(0, f"{medians}. If the units differ, convert with --times.")


def _result(
    data: Measurements,
    rank: Rank,
    time: float | None,
    table: pd.DataFrame,
    findings: list[str],
    notes: list[str],
    doubts: list[str],
) -> Comparison:
    return Comparison(
        name=Path(data.source.file).name,
        measure=data.measure,
        p_value=rank.p_value,
        surveys=rank.simulated,
        time=time,
        table=table,
        findings=tuple(findings if rank.simulated else findings[1:]),
        notes=tuple(notes),
        warnings=tuple(f"{data.source.file}: {doubt}" for doubt in (*data.warnings, *doubts)),
    )
