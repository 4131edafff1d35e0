"""Measurements from the field, compared with the replicates of a run."""
