"""The summary tables of a run or sweep, as pandas frames."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ibm.errors import InputError, suggestion

from ..aggregate import life_table, quantiles, size_spectrum, summary
from ..aggregate.reading import RunLike, as_run, is_sweep
from ..wording import flattened
from .ensemble import CHANCES, Ensemble, Spread

if TYPE_CHECKING:
    from ibm.store.results import Run

_QUANTILES = ("q025", "q25", "median", "q75", "q975")


def _census(ensemble: Ensemble) -> Iterator[pd.DataFrame]:
    table = summary(ensemble.run, point=ensemble.reader.point)
    found = quantiles(ensemble.run, probabilities=CHANCES, point=ensemble.reader.point)["value"].to_numpy()
    table.insert(1, "unit", table["column"].map(ensemble.unit))
    table[list(_QUANTILES)] = found.reshape(len(table), -1)
    yield table.drop(columns=["variance", "variance_se"])


def _statistics(spread: Spread) -> dict[str, Any]:
    moments = {"mean": spread.mean, "mean_se": spread.mean_se, "sd": np.sqrt(spread.variance)}
    return (
        {"replicates": spread.count.astype(np.int64)} | moments | dict(zip(_QUANTILES, spread.quantiles, strict=True))
    )


def _fishery(ensemble: Ensemble) -> Iterator[pd.DataFrame]:
    edges = ensemble.catches.edges
    for name, measure in ensemble.measures.items():
        head = {"gear": measure.gear, "measure": name.removeprefix(f"{measure.gear}_"), "unit": measure.unit}
        yield pd.DataFrame(head | {"start": edges[:-1], "end": edges[1:]} | _statistics(ensemble.series(name)))


def _psd(ensemble: Ensemble) -> Iterator[pd.DataFrame]:
    if ensemble.psd and ensemble.psd_name:
        head = ensemble.psd._asdict() | {"time": ensemble.times}
        yield pd.DataFrame(head | _statistics(ensemble.series(ensemble.psd_name)))


def _histograms(ensemble: Ensemble) -> Iterator[pd.DataFrame]:
    for trait in ensemble.system.histograms:
        table = size_spectrum(ensemble.run, trait, point=ensemble.reader.point)
        yield pd.DataFrame({"trait": trait, "unit": ensemble.unit(trait)} | dict(table.items()))


def _life(ensemble: Ensemble) -> Iterator[pd.DataFrame]:
    yield life_table(ensemble.run, point=ensemble.reader.point)


_BY_POINT: dict[str, Callable[[Ensemble], Iterator[pd.DataFrame]]] = {
    "census": _census,
    "fishery": _fishery,
    "psd": _psd,
    "histograms": _histograms,
    "life": _life,
}
TABLES = ("summary", *_BY_POINT, "about")
_NEEDS = {"fishery": "a gear", "psd": "--psd STOCK,QUALITY", "histograms": "a histogram"}


def summary_tables(
    run: RunLike,
    *,
    tables: str | Sequence[str] = (),
    period: float | None = None,
    psd: tuple[float, float] | None = None,
) -> dict[str, pd.DataFrame]:
    """The tables that ``export`` writes: those named, or else all that the run can give."""
    loaded, asked = as_run(run), checked_tables(tables)
    name = loaded.folder or loaded.scenario.name
    if not loaded.info.get("finished", 1):
        raise InputError(f"{name}: no replicate has finished, so there is nothing to summarise")
    final = loaded.summary()
    points = final["point"].unique().tolist() if is_sweep(loaded) else [None]
    pieces: dict[str, list[pd.DataFrame]] = {table: [] for table in asked or TABLES}
    notes: list[str] = []
    for point in points if pieces.keys() - {"summary"} else ():
        ensemble = Ensemble(loaded, point=point, period=period, psd=psd)
        notes += ensemble.catches.notes
        for table in pieces.keys() & _BY_POINT.keys():
            pieces[table] += (_with_point(x, loaded, point) for x in _BY_POINT[table](ensemble))
    if "summary" in pieces:
        pieces["summary"].append(final)
    if "about" in pieces:
        pieces["about"].append(_about(loaded, ensemble.system.run.time_unit, list(dict.fromkeys(notes))))
    for table in asked:
        if not pieces[table]:
            raise InputError(f"{name}: the table '{table}' needs {_NEEDS[table]}")
    return {table: pd.concat(found, ignore_index=True) for table, found in pieces.items() if found}


def checked_tables(tables: str | Sequence[str]) -> list[str]:
    names = list(dict.fromkeys([tables] if isinstance(tables, str) else tables))
    for name in names:
        if name not in TABLES:
            raise InputError(
                f"there is no table '{name}'{suggestion(name, TABLES) or '; there are ' + ', '.join(TABLES)}"
            )
    return names


def _with_point(table: pd.DataFrame, run: Run, point: int | None) -> pd.DataFrame:
    values: Mapping[str, Any] = {} if point is None else {"point": point} | run.info["sweep"]["points"][point]
    for position, (name, value) in enumerate(values.items()):
        table.insert(
            position, f"{name}_varied" if name in table else name, str(value) if type(value) is list else value
        )
    return table


def _about(run: Run, time_unit: str, notes: list[str]) -> pd.DataFrame:
    rows = [("description", run.scenario.description), ("time unit", time_unit), *flattened(run.info)]
    return pd.DataFrame([*rows, *(("note", note) for note in notes)], columns=["entry", "value"])
