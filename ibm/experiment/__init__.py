"""Blocks of replicates, sweeps, resuming and workers."""
