"""Run folders and Parquet."""
