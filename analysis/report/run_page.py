"""The page of a run. Each section is left out, or says why, if the run lacks what it needs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ibm.errors import InputError
from ibm.formula.tree import traits_read

from ..aggregate.reading import evenly
from ..fishery.effort import gear_factor
from ..fishery.ensemble import Ensemble
from ..wording import counted, interval
from .fluctuations import covariances, draw_matrix, draw_pairs, plot_deviation, plot_qq
from .heading import MOST_PANELS, left_out, new_page, warn_if_incomplete
from .page import Page, Panel, Tone
from .sizes import plot_observed, plot_sizes
from .style import with_unit
from .time_series import FEWEST_FOR_BANDS, MOST_POINTS, plot_series, predicted
from .verdict import add_checks, add_verdict

if TYPE_CHECKING:
    from ..checks import Validation
    from ..continuum import Prediction
    from ..observed.comparison import Comparison

MOST_HISTOGRAMS, MOST_GEARS, MOST_QQ = 4, 4, 4


def run_page(
    ensemble: Ensemble, validation: Validation | None, comparisons: Sequence[Comparison], show: Sequence[str]
) -> Page:
    prediction = validation.prediction if validation is not None else None
    states = [x for x in ensemble.system.columns if x not in ensemble.running]
    counts = [x for x in ensemble.system.columns if x in ensemble.running]
    leading = list(show) or states[:MOST_PANELS]
    ensemble.read(["abundance", *(x for x in leading if x in ensemble.system.columns), *counts[:MOST_PANELS]])

    page = new_page(
        ensemble.run,
        counted(ensemble.replicates, "replicate"),
        f"{ensemble.extinct:,} extinct" * bool(ensemble.extinct),
    )
    warn_if_incomplete(page, ensemble.run)
    if validation is None:
        page.verdict("Not tested against theory", "The theory was left out on request.")
    else:
        add_verdict(page, validation)
    page.warnings({"warnings": [{"message": x} for comparison in comparisons for x in comparison.warnings]})
    for comparison in comparisons:
        tone: Tone = "warning" if comparison.unusual is None else "bad" if comparison.unusual else "neutral"
        page.verdict(comparison.summary, " ".join(comparison.findings), tone=tone)
    _outcome(page, ensemble, prediction, [x for x in leading if x not in ensemble.measures])
    for comparison in comparisons:
        _observed(page, ensemble, comparison)

    by_gear = {gear: _catchabilities(ensemble, gear, leading) for gear in ensemble.catches.gears[:MOST_GEARS]}
    elsewhere = set() if show else {name for names in by_gear.values() for name in names}
    page.section("Population", _fan_text(ensemble, prediction))
    fans = _fans(ensemble, prediction, [x for x in _with_psd(ensemble, leading) if x not in elsewhere])
    page.figures(fans, caption="" if show else left_out(states, MOST_PANELS))
    if not show:
        totals = _fans(ensemble, prediction, counts[:MOST_PANELS])
        page.figures(totals, fold="Running totals of events and catches", caption=left_out(counts, MOST_PANELS))
    _sizes(page, ensemble, prediction)
    _fishery(page, ensemble, prediction, by_gear)
    _fluctuations(page, ensemble, prediction, [x for x in leading if x in ensemble.system.columns])
    if validation is not None:
        add_checks(page, validation)
    page.provenance(ensemble.scenario, ensemble.run.info)
    page.notes(ensemble.system.notes)
    return page


def _with_psd(ensemble: Ensemble, names: Sequence[str]) -> list[str]:
    derived = ensemble.psd_name if ensemble.psd_name not in ensemble.system.columns else None
    return list(dict.fromkeys(filter(None, [*names, derived])))


def _panel(description: str, plot: Callable[..., object], *arguments: Any, **options: Any) -> Panel:
    return Panel(description, lambda ax: plot(*arguments, ax=ax, **options))


def _fans(ensemble: Ensemble, prediction: Prediction | None, names: Sequence[str]) -> list[Panel]:
    return [_panel(f"{name} over time", plot_series, ensemble, name, prediction=prediction) for name in names]


def _outcome(page: Page, ensemble: Ensemble, prediction: Prediction | None, names: Sequence[str]) -> None:
    rows, replicates = [], ensemble.replicates
    for name in _with_psd(ensemble, names):
        spread = ensemble.series(name)
        row = {f"at time {ensemble.times[-1]:g}": with_unit(name, ensemble.unit(name)), "mean": spread.mean[-1]}
        if prediction is not None:
            row |= {"PDE": predicted(ensemble, prediction, name)[-1]}
        if replicates > 1:
            row |= {"se": spread.mean_se[-1], "sd": np.sqrt(spread.variance[-1])}
        if prediction is not None:
            row |= {"Gaussian sd": predicted(ensemble, prediction, f"{name}_sd")[-1]}
        if replicates >= FEWEST_FOR_BANDS:
            row |= {"95% of replicates": interval(*spread.quantiles[[0, -1], -1])}
        rows.append(row)
    caption = "se is the Monte Carlo error of the mean; sd is the spread between replicates. " * (replicates > 1)
    if extinct := ensemble.extinct:
        caption += f"No fish is left in {extinct:,} of {counted(replicates, 'replicate')}; those count as zero, and "
        caption += "are left out where a value is undefined."
    if rows:
        page.table(pd.DataFrame(rows), caption=caption)


def _observed(page: Page, ensemble: Ensemble, comparison: Comparison) -> None:
    page.section(
        f"Measured {comparison.measure}",
        f"The survey in {comparison.name} was repeated on each replicate, and ranked among the results. One that is "
        "not unusual shows no conflict with the scenario; it does not confirm it, least of all if the scenario was "
        "fitted to these data.",
    )
    kinds = {"": False} | ({} if comparison.time is None else {", as cumulative shares": True})
    page.figures(
        _panel(f"Measured and simulated values{words}", plot_observed, ensemble, comparison, cumulative=cumulative)
        for words, cumulative in kinds.items()
    )
    page.notes(comparison.notes)
    page.table(comparison.table.rename(columns=lambda name: name.replace("_", " ")), fold="The numbers")


def _fan_text(ensemble: Ensemble, prediction: Prediction | None) -> str:
    spread = ensemble.series("abundance")
    if spread.replicates < FEWEST_FOR_BANDS:
        text = "The replicates are too few for bands, so each is drawn."
    else:
        text = "Blue is the simulation: the mean, and the middle 50% and 95% of the replicates at each census."
        if len(spread.sample) < spread.replicates:
            text += f" Means use all replicates; bands use the first {len(spread.sample):,}."
    if prediction is not None:
        text += " Orange is the theory, derived from the same scenario and fitted to nothing: the continuum (PDE) "
        text += "solution, and the Gaussian band in which 95% of the replicates should lie."
    if len(ensemble.times) > MOST_POINTS:
        return f"{text} Of the {len(ensemble.times):,} censuses, {MOST_POINTS} evenly spaced ones are drawn."
    return f"{text} Lines join the censuses, and do not show what happens between them."


def _sizes(page: Page, ensemble: Ensemble, prediction: Prediction | None) -> None:
    traits = list(ensemble.system.histograms)
    if not traits:
        return
    page.section(
        "Distributions", "The fish in each bin. Where the young far outnumber the old, the axis is logarithmic."
    )
    for trait in traits[:MOST_HISTOGRAMS]:
        filled = np.flatnonzero(ensemble.histogram(trait).mean.sum(axis=1) > 0)
        shares = (0, 0.15, 0.45, 1) if len(traits) == 1 else (0.3, 1)
        chosen = np.unique(filled[np.ceil(np.multiply(shares, len(filled) - 1)).astype(int)] if len(filled) else [0])
        page.figures(
            _panel(f"{trait} at time {time:g}", plot_sizes, ensemble, trait, time=time, prediction=prediction)
            for time in ensemble.times[chosen]
        )
    page.notes([f"Not drawn: {', '.join(traits[MOST_HISTOGRAMS:])}."] * (len(traits) > MOST_HISTOGRAMS))


def _catchabilities(ensemble: Ensemble, gear: str, names: Sequence[str]) -> list[str]:
    """The totals that follow nothing but the traits that make a fish catchable, size apart."""
    traits = traits_read(gear_factor(ensemble.scenario, gear, "catchability")) - {"length", "weight", "age"}
    read = {name: traits_read(x.tree) for name, x in ensemble.system.totals.items() if name in names}
    return [name for name, own in read.items() if own and own <= traits][:2]


def _fishery(page: Page, ensemble: Ensemble, prediction: Prediction | None, by_gear: dict[str, list[str]]) -> None:
    if not by_gear:
        return
    edges = ensemble.catches.edges
    page.section(
        "Fishery",
        "Catch counts every capture, so a released fish can count again; harvest counts the fish kept. Effort is in "
        "the unit of the gear's formula, added up over time. Realised catchability is the catch per effort for each "
        "fish alive at the start of the period, whatever its size. It falls if the easiest fish go first or learn, "
        "and also when many are too small for the gear.",
    )
    for gear, totals in by_gear.items():
        own = [name for name, x in ensemble.measures.items() if x.gear == gear]
        drawn = [f"{gear}_{x}" for x in ("catch", "harvest", "harvest_weight", "cpue", "realised_catchability")]
        page.figures(_fans(ensemble, prediction, [*(x for x in drawn if x in own), *totals]))
        rows = evenly(len(edges) - 1, 200)
        table = {"period": [f"{edges[k]:g} to {edges[k + 1]:g}" for k in rows]}
        for name in own:
            title, unit = ensemble.measures[name].title, ensemble.measures[name].unit
            table[with_unit(title.lower(), "" if unit == "effort" else unit)] = list(ensemble.series(name).mean[rows])
        part = f" {len(rows)} of {len(edges) - 1:,} periods are shown." * (len(rows) < len(edges) - 1)
        page.table(pd.DataFrame(table), caption=f"Means over the replicates.{part}", fold=f"{gear}, period by period")
    rest = ensemble.catches.gears[MOST_GEARS:]
    page.notes([*ensemble.catches.notes, *[f"Not drawn: {', '.join(rest)}; ibm export has every gear."] * bool(rest)])


def _fluctuations(page: Page, ensemble: Ensemble, prediction: Prediction | None, names: Sequence[str]) -> None:
    varying = [name for name in names if (ensemble.series(name).variance > 0).any()]
    if ensemble.replicates < FEWEST_FOR_BANDS or not varying:
        few = ensemble.replicates < FEWEST_FOR_BANDS
        reason = f"They take at least {FEWEST_FOR_BANDS} replicates." if few else "All replicates are alike."
        page.section("Fluctuations", f"Covariances and QQ plots are not drawn. {reason}")
        return
    column, remark = varying[0], ""
    try:
        found = covariances(ensemble, column, prediction)
    except InputError as error:
        found, remark = covariances(ensemble, column, None), f" The theory gives none: {error}"
    page.section(
        "Fluctuations",
        "A replicate that is above the mean at one census tends to stay above it for a while, or to swing below. The "
        f"covariance across times measures that memory.{remark}",
    )
    drawn = {"ensemble": ensemble, "found": found}
    panels = [_panel(f"Simulated covariance of {column}", draw_matrix, theory=False, **drawn)]
    if found.expected is not None:
        panels.append(_panel(f"Predicted covariance of {column}", draw_matrix, theory=True, **drawn))
        panels.append(_panel("Simulated against predicted covariance", draw_pairs, **drawn))
    panels.append(_panel(f"Standard deviation of {column}", plot_deviation, ensemble, column, prediction=prediction))
    page.figures(panels, caption="Bars and bands are 95% intervals for each value alone.")
    page.text(
        "In a QQ plot, normally distributed replicates follow the line. A shift is a gap in the mean, another slope "
        "a gap in the spread, and a bend is skew. Neighbouring points stray from the band together."
    )
    page.figures(_panel(f"QQ plot of {x}", plot_qq, ensemble, x, prediction=prediction) for x in varying[:MOST_QQ])
