"""Statistical tests of a run against theory."""

from .result import Check, Validation

__all__ = ["Check", "Validation"]
