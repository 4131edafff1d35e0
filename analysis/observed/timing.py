"""Find the census or the period that each measurement belongs to."""

from __future__ import annotations

import numpy as np

from ibm.formula.tree import reads
from ibm.spec.system import FloatArray
from ibm.spec.tables.grid import rows_named

from ..fishery.ensemble import Ensemble
from ..fishery.measures import census_position
from .ranks import rank_series
from .reading import Measurements, Observed, days_in_unit, sample_time

DAYS_APART = 3  # real months and years stray this far from even twelfths of 365.25 days


def _positions(
    ensemble: Ensemble, source: Observed, known: FloatArray, times: FloatArray, *, dated: bool
) -> np.ndarray:
    """Among the ``known`` times, or -1. A date goes to the nearest, if an uneven calendar accounts for the gap."""
    if not dated:
        return census_position(known, times)
    days = days_in_unit(source, ensemble.system)
    nearest = np.searchsorted((known[1:] + known[:-1]) / 2, times)
    return np.where(np.abs(known[nearest] - times) * days <= (DAYS_APART if days > 7 else 1e-6), nearest, -1)


def sample_position(ensemble: Ensemble, source: Observed, notes: list[str]) -> int:
    time, dated = sample_time(source, ensemble.system)
    if not dated:
        return ensemble.position(time)
    position = int(_positions(ensemble, source, ensemble.times, np.array([time]), dated=True)[0])
    if position < 0:
        source.fail(f"{source.at} is time {time:g}, which is not a census time. Run again with a census then")
    notes.append(f"{source.at} is taken as the census at time {ensemble.times[position]:g}.")
    return position


def _marked(ensemble: Ensemble, data: Measurements, side: str | None) -> tuple[FloatArray, np.ndarray]:
    """The times that the file's may be, and the position of each of those among them."""
    assert data.times is not None
    known = ensemble.catches.edges[:-1] if side == "start" else ensemble.times_of(data.measure)
    return known, _positions(ensemble, data.source, known, data.times, dated=data.dated)


def series_positions(ensemble: Ensemble, data: Measurements, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's position in the simulated series, and the rows within the run in order of time."""
    source, times, rows, side = data.source, data.times, np.array(data.rows), data.source.time_marks
    periodic, duration = data.measure in ensemble.measures, ensemble.times[-1]
    assert times is not None
    if side and not periodic:
        source.fail(f"--time-marks is for a catch measure, which belongs to a period; {data.measure} is read at a time")
    known, found = _marked(ensemble, data, side)
    ends = _positions(ensemble, source, np.array([0, duration]), times, dated=data.dated) >= 0
    outside = (found < 0) & (ends | (times <= 0) | (times > duration))
    other_side = "; if a time is the start of its period, pass --time-marks start" * (periodic and not side)
    if outside.all():
        spans = f"{times.min():g} to {times.max():g}, and the run covers 0 to {duration:g}"
        source.fail(f"its times are {spans}; give the time at which the run starts with --time-origin{other_side}")
    if (unmatched := (found < 0) & ~outside).any():
        time, what = times[unmatched][0], f"the {side or 'end'} of a period" if periodic else "a census time"
        cause = f"time {time:g} is not {what}; the nearest is {known[np.abs(known - time).argmin()]:g}"
        source.fail(f"{cause}. Run again with a census at each observed time", rows[unmatched][0])
    if outside.any():
        notes.append(f"Left out {rows_named(rows[outside].tolist())}: outside the time that the run covers.")
    if data.dated:
        notes.append(f"Dates count from {source.time_origin}, and each goes to the nearest census.")
    order = np.flatnonzero(~outside)[np.argsort(found[~outside], kind="stable")]
    if (twice := np.flatnonzero(np.diff(found[order]) == 0)).size:
        first, second = order[twice[0] : twice[0] + 2]
        source.fail(f"row {rows[first]} has the same time; choose one series with --where", rows[second])
    return found, order


def doubt_about_periods(ensemble: Ensemble, data: Measurements, level: float) -> list[str]:
    """A warning, if the times are taken as the ends of periods by default, and look like their starts."""
    if data.source.time_marks or data.measure not in ensemble.measures:
        return []
    as_ends, as_starts = (_marked(ensemble, data, side)[1] for side in ("end", "start"))
    if (as_starts == 0).any():
        sign = "the file has a value at time 0, when no period has ended"
    elif series := _effort_on_the_same_clock(ensemble, data):
        sign = f"in {series} the same time starts a period's effort"
    elif (both := (as_ends >= 0) & (as_starts >= 0)).sum() > 2 and data.errors is None:
        paths = ensemble.series(data.measure).sample
        p_end, p_start = (rank_series(data.values[both], paths[:, x[both]]).p_value for x in (as_ends, as_starts))
        if not p_end <= level < p_start / 2:
            return []
        sign = "the values fit the periods that start at those times, and not these"
    else:
        return []
    cause = f"each value is compared with the period that ends at its time, but {sign}, so it may be one period off"
    return [f"{cause}; say which is meant with --time-marks start or --time-marks end"]


def _effort_on_the_same_clock(ensemble: Ensemble, data: Measurements) -> str | None:
    """A series that the gear's rate reads, and whose times count from the same number or date as the file's."""
    gear = next(
        x for x in ensemble.system.events if x.name == ensemble.measures[data.measure].gear and x.kind == "gear"
    )
    assert gear.rate is not None
    origin = str(data.source.time_origin).removesuffix(".0").removesuffix("-01-01")
    for name, entry in ensemble.scenario.to_dict().get("environment", {}).items():
        if f"environment.{name}" in reads(gear.rate.tree, "curve"):
            clock = entry.get("columns", {}).get("time")
            clock = clock if isinstance(clock, dict) else {}
            start = str(clock.get("since", clock.get("plus", 0))).lstrip("-")
            if start.removesuffix(".0").removesuffix("-01-01") == origin:
                return f"environment.{name}"
    return None
