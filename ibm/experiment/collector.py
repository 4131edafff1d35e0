"""Gather finished blocks into parts, so that quick blocks do not each cost a set of files."""

from __future__ import annotations

import json
import logging
import time
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from ibm.errors import RunError
from ibm.spec.scenario import system_of
from ibm.spec.system import System
from ibm.spec.warnings.undefined import undefined_in_census
from ibm.store.parts import Part, Store
from ibm.store.sizes import WORTH_SAYING, in_words, room_for_tables, shortage

from .block_sizes import MOST_BYTES
from .plan import Plan

if TYPE_CHECKING:
    from ibm.model.block import BlockResult

HOLD_SECONDS = 0.5
SAMPLE_BYTES = 32_000_000

log = logging.getLogger("ibm")

_IDS = {"events": ("fish", "other"), "fish": ("parent",)}
_COUNTS = ("events", "proposals", "step_bias")  # kept in each part, for a resume to add up


class Collector:
    def __init__(self, plan: Plan, store: Store) -> None:
        self._plan, self._store = plan, store
        self._held: dict[Part, BlockResult] = {}
        self._bytes, self._flushed = 0, time.monotonic()
        self._before, self._forecast_made = (len(store.parts), store.bytes_added), False

    def add(self, part: Part, result: BlockResult) -> None:
        self._held[part] = result
        self._bytes += sum(table.nbytes for table in result.tables.values())
        if self._bytes > MOST_BYTES / 4 or time.monotonic() - self._flushed > HOLD_SECONDS:
            self.flush()

    def forecast(self, total: int) -> None:
        """Once the parts are a fair sample, say how large the tables will be, and stop if they are sure not to fit."""
        store, (parts, size) = self._store, self._before
        if self._forecast_made or (size := store.bytes_added - size) < SAMPLE_BYTES:
            return
        self._forecast_made, sample = True, sum(part.size for part in store.parts[parts:])
        rest = size / sample * (total - sum(part.size for part in store.parts))
        text, room = f"the tables will grow by about {in_words(rest)}", room_for_tables(store.path)
        if rest > room:
            text = f"{self._plan.scenario.name}: {text}, {shortage(store.path, room)}"
            # The points of a sweep may differ in size, and so may a few replicates.
            if store.point_count == 1 and rest > room * (1 + 10 / sample**0.5):
                raise RunError(text)
            log.warning(text)
        elif rest > WORTH_SAYING:
            log.info(f"At this rate {text}.")

    def flush(self) -> None:
        held, self._held, self._bytes, self._flushed = self._held, {}, 0, time.monotonic()
        chains: list[list[Part]] = []
        for part in sorted(held):
            if chains and (chains[-1][-1].point, chains[-1][-1].stop) == (part.point, part.start):
                chains[-1].append(part)
            else:
                chains.append([part])
        for chain in chains:
            whole = chain[0]._replace(stop=chain[-1].stop)
            result = held[chain[0]].followed_by([held[part] for part in chain[1:]])
            self._store.add(
                whole, _labelled(result, system_of(self._plan.at(whole.point)), self._plan.sweep, whole.point)
            )
            self._store.info["events"] += result.events
            self._store.info["proposals"] += result.proposals
            self._plan.add_step_bias(whole, result.step_bias)
            scenario = self._plan.at(whole.point)
            self._plan.warnings.add(scenario, undefined_in_census(system_of(scenario), result.tables["census"]))


def _labelled(result: BlockResult, system: System, sweep: dict[str, Any] | None, point: int) -> dict[str, pa.Table]:
    """With what a reader needs without this package: units, and the point of a sweep."""
    units = system.units | {"time": system.run.time_unit, "age": system.run.time_unit}
    tables = {}
    for name, table in result.tables.items():
        if sweep:
            table = _with_point(table, name, {"point": point} | sweep["points"][point])
        measured = units if name not in ("histograms", "parameters") else {"time": units["time"]}
        fields = [x.with_metadata({"unit": measured[x.name]}) if measured.get(x.name) else x for x in table.schema]
        metadata = {key: str(getattr(result, key)) for key in _COUNTS} if name == "census" else {}
        if name in _IDS:
            metadata["pandas"] = _nullable_integers(_IDS[name])
        tables[name] = pa.Table.from_arrays(table.columns, schema=pa.schema(fields, metadata))
    return tables


def _with_point(table: pa.Table, name: str, values: dict[str, Any]) -> pa.Table:
    for position, (key, value) in enumerate(values.items()):
        if key in table.column_names and name == "parameters":
            continue  # it holds the value already
        column = f"{key}_varied" if key in table.column_names else key
        table = table.add_column(
            min(position, table.column_names.index("replicate")), column, pa.repeat(value, len(table))
        )
    return table


def _nullable_integers(names: tuple[str, ...]) -> str:
    """Ids can be null and need all their bits. Unless told so, pandas reads such a column as floats."""
    kind = {"pandas_type": "int64", "numpy_type": "Int64", "metadata": None}
    columns = [{"name": name, "field_name": name} | kind for name in names]
    return json.dumps({"index_columns": [], "column_indexes": [], "columns": columns})
