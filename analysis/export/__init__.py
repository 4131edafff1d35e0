"""Summary tables as xlsx and CSV files."""
