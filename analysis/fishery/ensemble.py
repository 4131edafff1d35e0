"""How each quantity of a run is spread over its replicates. Tables are read part by part, and once."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from ibm.errors import InputError, suggestion
from ibm.spec.system import FloatArray, System
from ibm.store.moments import Moments

from ..aggregate.reading import Reader, RunLike
from .measures import Catches
from .psd import psd_lengths

CHANCES = (0.025, 0.25, 0.5, 0.75, 0.975)
MOST_KEPT, LEAST_KEPT, KEPT_NUMBERS = 10_000, 200, 1_000_000


class Spread(Moments):
    """Moments of all replicates, and the first replicates in full. They are independent, so those are a fair sample."""

    def __init__(self, blocks: Iterable[FloatArray] = ()) -> None:
        self._kept: list[FloatArray] = []
        super().__init__(blocks)

    def add(self, block: FloatArray) -> None:
        room = min(max(KEPT_NUMBERS // block[0].size, LEAST_KEPT), MOST_KEPT) - self.replicates
        if room > 0:
            self._kept.append(block[:room].copy())
        super().add(block)

    @cached_property
    def sample(self) -> FloatArray:
        self._kept = [np.concatenate(self._kept)]
        return self._kept[0]

    @cached_property
    def quantiles(self) -> FloatArray:
        """Of the sample, at each of ``CHANCES``, leaving out undefined values."""
        ordered, last = np.sort(self.sample, axis=0), np.maximum((~np.isnan(self.sample)).sum(axis=0) - 1, 0)
        rank = np.multiply.outer(CHANCES, last)
        below, above = (np.take_along_axis(ordered, x.astype(int), axis=0) for x in (np.floor(rank), np.ceil(rank)))
        return below + (above - below) * (rank % 1)


def running_columns(system: System) -> set[str]:
    """The census columns that are totals since time 0."""
    return set(system.columns) - {"abundance", *system.totals, *system.environment, *system.forcing}


class Ensemble:
    """A run or one point of a sweep. Its series are the census columns, the catch measures and PSD."""

    def __init__(
        self,
        run: RunLike,
        *,
        point: int | None = None,
        period: float | None = None,
        psd: tuple[float, float] | None = None,
    ) -> None:
        self.reader = reader = Reader(run, point)
        self.run, self.scenario, self.system, self.times = reader.run, reader.scenario, reader.system, reader.times
        self.catches = Catches(self.scenario, period)
        self.psd = psd_lengths(self.system, psd)
        recorded = next((name for name in self.system.columns if name.lower() == "psd"), None)
        self.psd_name = recorded if psd is None else "psd_{:g}_{:g}".format(*psd) if recorded else "psd"
        self.measures = {name: x for name, x in self.catches.measures.items() if name not in self.system.columns}
        self.names = list(dict.fromkeys([*self.system.columns, *self.measures, *filter(None, [self.psd_name])]))
        self.running = running_columns(self.system)
        self._series: dict[str, Spread] = {}
        self._histograms: dict[str, Spread] = {}

    def unit(self, name: str) -> str:
        if name == self.psd_name and self.psd and name not in self.system.columns:
            return "%"
        return self.measures[name].unit if name in self.measures else self.system.units.get(name, "")

    def times_of(self, name: str) -> FloatArray:
        """For a catch measure, the ends of the periods."""
        return self.catches.edges[1:] if name in self.measures else self.times

    def read(self, columns: Sequence[str]) -> None:
        """Take several census columns in one pass."""
        if wanted := [name for name in self.reader.columns(columns) if name not in self._series]:
            self._gather(dict(zip(wanted, np.moveaxis(x, 2, 0), strict=True)) for x in self.reader.census(wanted))

    def _gather(self, blocks: Iterable[dict[str, FloatArray]]) -> None:
        found: dict[str, Spread] = {}
        for block in blocks:
            for name, values in block.items():
                found.setdefault(name, Spread()).add(values)
        self._series |= found

    def check_name(self, name: str) -> None:
        if name not in self.names:
            hint = suggestion(name, self.names) or f"; there are {', '.join(self.names[:40])}"
            raise InputError(f"{self.reader.name}: '{name}' is not a census column or a catch measure{hint}")

    def series(self, name: str) -> Spread:
        """Shaped (times,), with the times of ``times_of``."""
        self.check_name(name)
        if name in self._series:
            return self._series[name]
        if name in self.system.columns:
            self.read([name])
        elif name in self.measures:
            self._gather({x: y for x, y in block.items() if x in self.measures} for block in self._catch_blocks())
        elif self.psd:
            edges = self.system.histograms["length"].edges
            self._series[name] = Spread(self.psd.of(edges, block) for block in self.reader.histogram("length"))
        return self._series[name]

    def _catch_blocks(self) -> Iterator[dict[str, FloatArray]]:
        columns, done = self.catches.columns, 0
        parameters = self._parameters() if self.catches.parameters else None
        for block in self.reader.census(columns):
            drawn = None if parameters is None else parameters.iloc[done : done + len(block)]
            done += len(block)
            yield self.catches.of(dict(zip(columns, np.moveaxis(block, 2, 0), strict=True)), drawn)

    def _parameters(self) -> pd.DataFrame:
        point, columns = self.reader.point, ["replicate", *self.catches.parameters]
        parts = self.run.parts("parameters", columns if point is None else ["point", *columns])
        table = pd.concat(x if point is None else x[x["point"] == point] for x in parts)
        return table.sort_values("replicate")

    def histogram(self, trait: str) -> Spread:
        """Shaped (times, bins), the two open bins included."""
        if trait not in self._histograms:
            self._histograms[trait] = Spread(self.reader.histogram(trait))
        return self._histograms[trait]

    def counts_at(self, trait: str, position: int) -> FloatArray:
        """The bins of one census in the first replicates, of which more fit than for all censuses."""
        counts = Spread()
        for block in self.reader.histogram(trait):
            counts.add(block[:, position])
            if counts.replicates >= MOST_KEPT:
                break
        return counts.sample

    def position(self, time: float | None) -> int:
        """Of a census; by default the last."""
        return len(self.times) - 1 if time is None else int(self.reader.positions([time])[0])

    @property
    def replicates(self) -> int:
        return self.series("abundance").replicates

    @cached_property
    def extinct(self) -> int:
        """The replicates that end with no fish."""
        if self.series("abundance").low[-1] > 0:
            return 0
        return sum(int((block[:, -1] == 0).sum()) for block in self.reader.census(["abundance"]))


EnsembleLike: TypeAlias = "RunLike | Ensemble"


def as_ensemble(
    source: EnsembleLike, point: int | None, period: float | None = None, psd: tuple[float, float] | None = None
) -> Ensemble:
    return source if isinstance(source, Ensemble) else Ensemble(source, point=point, period=period, psd=psd)
