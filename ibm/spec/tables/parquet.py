"""Read the wanted columns of a Parquet file."""

from collections.abc import Collection
from typing import Any

from .grid import Cell, Grid, TableError, check_size, check_unpacked, is_count, label, matches
from .workbook import cell_of


def read_parquet(content: bytes, wanted: Collection[str]) -> Grid:
    import pyarrow as pa

    try:
        return _read(content, wanted)
    except (pa.ArrowException, OSError, ValueError, OverflowError, LookupError) as error:
        raise TableError(f"not a readable Parquet file ({type(error).__name__})") from None


def _read(content: bytes, wanted: Collection[str]) -> Grid:
    import pyarrow as pa
    import pyarrow.parquet as pq

    file = pq.ParquetFile(pa.BufferReader(content))
    facts, schema = file.metadata, file.schema_arrow
    labels = {label(name) for name in wanted}
    used = [name for name in schema.names if label(name) in labels]
    groups = [facts.row_group(i) for i in range(facts.num_row_groups)]
    rows = max(facts.num_rows, sum(group.num_rows for group in groups))
    check_size(rows, facts.num_columns, rows * len(used))
    if not used or len(used) != len(labels) or matches(used, wanted) != len(labels):
        return Grid(schema.names, [])
    for name in used:
        if pa.types.is_nested(schema.field(name).type):
            raise TableError("the column holds lists or records, not single values", column=name)
    numeric = [x.name for x in schema if pa.types.is_integer(x.type) or pa.types.is_floating(x.type)]
    used += [x for x in numeric if x not in used and schema.names.count(x) == 1 and is_count(x)][:1]
    chunks = (group.column(i) for group in groups for i in range(group.num_columns))
    check_unpacked(sum(chunk.total_uncompressed_size for chunk in chunks if chunk.path_in_schema in used))
    # As a dictionary, a long text that every row repeats is held once.
    file = pq.ParquetFile(pa.BufferReader(content), read_dictionary=used)
    table = file.read(columns=used, use_threads=False)
    columns = [[cell for chunk in table[name].chunks for cell in _cells(chunk)] for name in used]
    return Grid(used, list(enumerate(zip(*columns, strict=True), 1)))


def _cells(chunk: Any) -> list[Cell]:
    import pyarrow as pa

    if pa.types.is_dictionary(chunk.type):
        values = _cells(chunk.dictionary)
        return ["" if index is None else values[index] for index in chunk.indices.to_pylist()]
    if pa.types.is_float32(chunk.type) or pa.types.is_decimal(chunk.type):
        chunk = chunk.cast(pa.string()).cast(pa.float64())  # 304.8 as it was typed, not 304.79998
    elif pa.types.is_binary(chunk.type):
        chunk = chunk.cast(pa.string())
    return [cell_of(value) for value in chunk.to_pylist()]
