"""Statistical tests of a run."""
