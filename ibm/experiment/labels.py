"""Add to a block's tables what a reader needs without this package: units, and the point of a sweep."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from ibm.spec.system import System

if TYPE_CHECKING:
    from ibm.model.block import BlockResult

_IDS = {"events": ("fish", "other"), "fish": ("parent",)}


def labelled(result: BlockResult, system: System, sweep: dict[str, Any] | None, point: int) -> dict[str, pa.Table]:
    units = system.units | {"time": system.run.time_unit, "age": system.run.time_unit}
    tables = {}
    for name, table in result.tables.items():
        if sweep:
            table = _with_point(table, name, {"point": point} | sweep["points"][point])
        measured = units if name not in ("histograms", "parameters") else {"time": units["time"]}
        fields = [x.with_metadata({"unit": measured[x.name]}) if measured.get(x.name) else x for x in table.schema]
        metadata = {"events": str(result.events), "proposals": str(result.proposals)} if name == "census" else {}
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
