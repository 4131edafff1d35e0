"""The Mesa model and its calendar."""
