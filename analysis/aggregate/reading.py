"""Read a run's tables as arrays with a row per replicate, a few replicates at a time."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ibm.errors import InputError, suggestion
from ibm.spec.scenario import system_of
from ibm.spec.system import FloatArray
from ibm.store.results import Run, load

RunLike: TypeAlias = "Run | str | os.PathLike[str]"

BLOCK = 1_000_000  # numbers handed on at once


def as_run(source: RunLike) -> Run:
    if isinstance(source, str | os.PathLike):
        return load(source)
    if not isinstance(source, Run):
        raise InputError(f"expected a run or the path of a run folder, not {type(source).__name__}")
    return source


def is_sweep(run: Run) -> bool:
    return bool(run.info.get("sweep"))


def evenly(positions: int | NDArray[np.intp], most: int) -> NDArray[np.intp]:
    """At most so many of these positions, or of those below a count: evenly spread, with both ends."""
    every = np.arange(positions) if isinstance(positions, int) else positions
    return every[np.linspace(0, len(every) - 1, min(most, len(every))).round().astype(int)]


class Reader:
    """One run, or one point of a sweep."""

    def __init__(self, source: RunLike, point: int | None = None) -> None:
        self.run, self.point = as_run(source), point
        self.scenario = self.run.scenario
        self.name = str(self.run.folder or self.scenario.name)
        if is_sweep(self.run) and point is None:
            raise InputError(f"{self.name}: this is a sweep, whose points cannot be pooled; choose one with point=")
        if point is not None and not is_sweep(self.run):
            raise InputError(f"{self.name}: this is not a sweep, so it has no point {point}")
        if point is not None:
            points = self.run.info["sweep"]["points"]
            if point not in range(len(points)):
                raise InputError(f"{self.name}: the sweep has points 0 to {len(points) - 1}, not {point!r}")
            self.scenario = self.scenario.replace(points[int(point)])
        self.system = system_of(self.scenario)
        self.times = np.array(self.system.run.census)

    def columns(self, wanted: str | Iterable[str] | None) -> list[str]:
        known = self.system.columns
        chosen = list(known if wanted is None else [wanted] if isinstance(wanted, str) else wanted)
        for name in chosen:
            if name not in known:
                raise InputError(f"{self.name}: '{name}' is not a census column{suggestion(str(name), known)}")
        if not chosen:
            raise InputError(f"{self.name}: name at least one census column")
        return chosen

    def positions(self, times: Sequence[float] | FloatArray) -> NDArray[np.intp]:
        """Where these times stand among the censuses."""
        wanted = np.asarray(times, dtype=float)
        found = np.searchsorted((self.times[1:] + self.times[:-1]) / 2, wanted)
        unmatched = ~(np.abs(self.times[found] - wanted) <= 1e-9 * self.times[-1])
        if unmatched.any():
            time, nearest = wanted[unmatched][0], self.times[found[unmatched][0]]
            raise InputError(f"{self.name}: {time:g} is not a census time; the nearest is {nearest:g}")
        return found

    def edges(self, trait: str) -> FloatArray:
        """Of a histogram, with its open ends."""
        known = self.system.histograms
        if trait not in known:
            hint = suggestion(trait, known) or f"; it has {', '.join(known) or 'none'}"
            raise InputError(f"{self.name}: the scenario has no histogram of '{trait}'{hint}")
        return np.r_[-np.inf, known[trait].edges, np.inf]

    def census(self, columns: Sequence[str]) -> Iterator[FloatArray]:
        """Arrays of (replicate, time, column). An undefined value is NaN."""
        parts = self._parts("census", ["replicate", "time", *columns])
        for rows, places in self._whole("census", parts, len(self.times)):
            block = np.empty((len(rows), len(columns)))
            block[places] = self._numbers("census", rows, columns)
            block[np.isinf(block)] = np.nan
            yield from _split(block.reshape(-1, len(self.times), len(columns)))

    def histogram(self, trait: str) -> Iterator[FloatArray]:
        """Arrays of (replicate, time, bin)."""
        edges = self.edges(trait)
        bins = len(edges) - 1
        parts = self._parts("histograms", ["replicate", "time", "trait", "low", "count"])
        for rows, places in self._whole("histograms", (x[x["trait"] == trait] for x in parts), len(self.times), edges):
            block = np.empty(len(rows))
            block[places] = self._numbers("histograms", rows, ["count"])[:, 0]
            if not np.isfinite(block).all():
                raise InputError(f"{self.name}: a count in the histograms of '{trait}' is missing")
            yield from _split(block.reshape(-1, len(self.times), bins))

    def _numbers(self, table: str, rows: pd.DataFrame, columns: Sequence[str]) -> FloatArray:
        try:
            return rows[list(columns)].to_numpy(dtype=float, na_value=np.nan)
        except (TypeError, ValueError):
            raise InputError(f"{self.name}: the {table} table holds text where numbers belong") from None

    def _parts(self, table: str, columns: list[str]) -> Iterator[pd.DataFrame]:
        return self.run.parts(table, columns, point=self.point)

    def _whole(
        self, table: str, parts: Iterable[pd.DataFrame], censuses: int, edges: FloatArray | None = None
    ) -> Iterator[tuple[pd.DataFrame, NDArray[np.intp]]]:
        """The rows of whole replicates, and the place of each in order of replicate, time and bin.

        Another program may have rewritten the parts, so rows come in any order and a replicate may span two parts.
        """
        bins = 1 if edges is None else len(edges) - 1
        waiting, found = None, False
        for part in parts:
            rows = part if waiting is None or waiting.empty else pd.concat([waiting, part])
            whole = (rows.groupby("replicate", dropna=False)["time"].transform("size") == censuses * bins).to_numpy()
            rows, waiting = rows[whole], rows[~whole]
            if rows.empty:
                continue
            replicate, time = self._numbers(table, rows, ["replicate", "time"]).T
            places = np.unique(replicate, return_inverse=True)[1] * censuses + self.positions(time)
            if edges is not None:
                places = places * bins + np.searchsorted(edges[1:-1], rows["low"].to_numpy(), side="right")
            if np.bincount(places).max() > 1:
                raise InputError(f"{self.name}: the {table} table holds the same row twice")
            found = True
            yield rows, places
        if waiting is not None and not waiting.empty:
            replicate = waiting["replicate"].iloc[0]
            count = (waiting["replicate"] == replicate).sum()
            raise InputError(
                f"{self.name}: replicate {replicate} has {count} rows in the {table} table, not {censuses * bins}"
            )
        if not found:
            where = "" if self.point is None else f" at point {self.point}"
            raise InputError(f"{self.name}: the {table} table holds no replicate{where}")


def _split(block: FloatArray) -> list[FloatArray]:
    return np.array_split(block, min(1 + block.size // BLOCK, len(block)))
