"""Gather a block's censuses, fish and events, and make Arrow tables of them."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ibm.engine.events.current import KEPT, RELEASE_DEATH, RELEASED
from ibm.engine.events.log import LOG_COUNT, LOG_EVENT, LOG_FISH, LOG_OTHER, LOG_VIEW
from ibm.engine.host.census import read_census
from ibm.engine.host.population import Population
from ibm.formula import tree
from ibm.formula.tree import Expr, reads
from ibm.native.primitives import TIME

Columns = dict[str, Any]
_OUTCOMES = {RELEASED: "released", KEPT: "kept", RELEASE_DEATH: "release_death"}


def _numbers(values: NDArray[Any]) -> pa.Array:
    """An undefined value is null."""
    undefined = ~np.isfinite(values)
    return pa.array(values, mask=undefined if undefined.any() else None)


def _ids(bits: NDArray[np.float64]) -> pa.Array:
    ids = np.ascontiguousarray(bits).view(np.int64)
    return pa.array(ids, mask=ids < 0)


def _labels(positions: Any, names: Sequence[str | None]) -> pa.Array:
    return pa.array(names, pa.string()).take(pa.array(np.asarray(positions, dtype=np.int64)))


class Recorder:
    def __init__(self, shards: Sequence[Population], record: Collection[str]) -> None:
        self._shards, self._record = shards, record
        self._times: list[float] = []
        self._columns: list[Columns] = []
        self._bins: list[NDArray[np.int64]] = []
        self._fish: list[tuple[NDArray[np.int64], NDArray[np.float64], NDArray[np.float64]]] = []

    @property
    def _first(self) -> Population:
        return self._shards[0]

    def add_census(self, time: float) -> None:
        columns, bins = read_census(self._shards)
        self._times.append(time)
        self._columns.append(columns)
        self._bins.append(bins)
        if "fish" in self._record:
            self._fish.append(self._living())

    def _living(self) -> tuple[NDArray[np.int64], NDArray[np.float64], NDArray[np.float64]]:
        """Each fish's index in the block, the fish, and the shared values that derived traits may read."""
        indices, fish = (np.concatenate(parts) for parts in zip(*(x.list_fish() for x in self._shards), strict=True))
        layout = self._first.description.layout
        shared = self._first.storage.arrays["totals.census_world"][:, layout.now : layout.held]
        return indices, fish, shared[indices] if self._derived_reads_shared() else np.empty((len(indices), 0))

    def _derived_reads_shared(self) -> bool:
        return bool(reads((x.tree for x in self._first.description.system.derived.values()), "shared"))

    def living_fish(self) -> pa.Table:
        """As of the last ``take_census``, in the order in which they are stored."""
        return self._fish_table(*self._living())

    def tables(self) -> dict[str, pa.Table]:
        first = self._first
        system, layout, count = first.description.system, first.description.layout, first.count
        replicates, times = np.asarray(first.replicates[:count], dtype=np.int64), np.array(self._times)
        census: Columns = {"replicate": np.repeat(replicates, len(times)), "time": np.tile(times, count)}
        for name in system.columns:
            census[name] = _numbers(np.stack([row[name][:count] for row in self._columns], axis=1).ravel())
        drawn = {name: first.array("context.world")[:, position].copy() for name, position in layout.parameters.items()}
        tables = {"census": pa.table(census), "parameters": pa.table({"replicate": replicates} | drawn)}
        tables["histograms"] = self._histograms(census["replicate"], census["time"])
        if "fish" in self._record:
            indices, fish, shared = (np.concatenate(parts) for parts in zip(*self._fish, strict=True))
            order = np.lexsort((np.ascontiguousarray(fish[:, -2]).view(np.int64), fish[:, TIME], indices))
            order = order[indices[order] < count]
            tables["fish"] = self._fish_table(indices[order], fish[order], shared[order])
        if "events" in self._record:
            tables["events"] = self._events()
        return tables

    def _histograms(self, replicate: NDArray[np.int64], time: NDArray[np.float64]) -> pa.Table:
        histograms = self._first.description.system.histograms
        edges = [np.r_[-np.inf, histogram.edges, np.inf] for histogram in histograms.values()]
        which = np.repeat(np.arange(len(edges)), [len(x) - 1 for x in edges]) if edges else np.zeros(0)
        return pa.table(
            {
                "replicate": np.repeat(replicate, len(which)),
                "time": np.repeat(time, len(which)),
                "trait": _labels(np.tile(which, len(time)), list(histograms)),
                "low": np.tile(np.concatenate([[], *(x[:-1] for x in edges)]), len(time)),
                "high": np.tile(np.concatenate([[], *(x[1:] for x in edges)]), len(time)),
                "count": np.stack([bins[: self._first.count] for bins in self._bins], axis=1).ravel(),
            }
        )

    def _fish_table(
        self, indices: NDArray[np.int64], fish: NDArray[np.float64], shared: NDArray[np.float64]
    ) -> pa.Table:
        head = {"replicate": np.asarray(self._first.replicates, dtype=np.int64)[indices], "time": fish[:, TIME].copy()}
        names = {"id": _ids(fish[:, -2]), "parent": _ids(fish[:, -1])}
        return pa.table(head | names | self._traits(indices, fish, shared))

    def _traits(
        self, indices: NDArray[np.int64], fish: NDArray[np.float64], shared: NDArray[np.float64], absent: Any = False
    ) -> Columns:
        """A derived trait that reads a shared value is null where those values were not kept."""
        description = self._first.description
        system, layout, world = description.system, description.layout, self._first.storage.arrays["context.world"]
        stored = {name: np.where(absent, np.nan, fish[:, column]) for name, column in layout.columns.items()}
        known: dict[Expr, Any] = {tree.trait(name): values for name, values in stored.items()}
        known[tree.TIME] = fish[:, TIME].copy()
        for name in reads((x.tree for x in system.derived.values()), "parameter") - system.values.keys():
            known[Expr("parameter", value=name)] = world[:, layout.parameters[name]][indices]
        known |= {tree.shared(name): shared[:, k].copy() for name, k in layout.shared.items() if shared.shape[1]}
        columns: Columns = {}
        for name, values in stored.items():
            levels = system.traits[name].levels if name != "age" else ()
            columns[name] = (
                _labels(np.nan_to_num(values, nan=len(levels)), [*levels, None]) if levels else _numbers(values)
            )
        for name, formula in system.derived.items():
            unknown = reads(formula.tree, "shared") and not shared.shape[1]
            values = np.full(len(indices), np.nan if unknown else system.evaluate(formula.tree, known))
            columns[name] = _numbers(np.where(absent, np.nan, values))
        return columns

    def _events(self) -> pa.Table:
        description = self._first.description
        logs = [log for shard in self._shards for log in shard.drained_logs()]
        records = np.concatenate([np.empty((0, LOG_VIEW + description.view_width)), *(x for _, x in logs)])
        indices = np.repeat([index for index, _ in logs], [len(x) for _, x in logs]).astype(np.int64)
        keys = [records[:, LOG_VIEW + TIME], indices]
        if not description.program.coupled:  # there the order of writing depends on the censuses
            keys.insert(0, np.ascontiguousarray(records[:, LOG_FISH]).view(np.int64))
        order = np.lexsort(keys)
        records, indices = records[order], indices[order]
        events = [code.event for code in description.program.events]
        number, count = (records[:, column].astype(np.int64) for column in (LOG_EVENT, LOG_COUNT))
        kinds = np.array([event.kind for event in events], dtype=str)[number]
        fish = records[:, LOG_VIEW:]
        head = {
            "replicate": np.asarray(self._first.replicates, dtype=np.int64)[indices],
            "time": fish[:, TIME].copy(),
            "event": _labels(number, [event.name for event in events]),
            "fish": _ids(records[:, LOG_FISH]),
            "other": _ids(records[:, LOG_OTHER]),
            "outcome": _labels(np.where(kinds == "gear", count, len(_OUTCOMES)), [*_OUTCOMES.values(), None]),
            "count": pa.array(count, mask=~np.isin(kinds, ("birth", "arrival"))),
        }
        return pa.table(
            head | self._traits(indices, fish, np.empty((len(indices), 0)), np.isin(kinds, ("arrival", "update")))
        )
