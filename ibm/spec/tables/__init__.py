"""Read tables as people save them: delimited text, workbooks and Parquet. Private."""

from .reader import Columns, Query, Wanted, list_headers, read_columns, run_query

__all__ = ["Columns", "Query", "Wanted", "list_headers", "read_columns", "run_query"]
