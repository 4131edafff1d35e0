"""Statistical tests of a run against theory."""

from typing import TYPE_CHECKING, Any

from .result import Check, Validation

if TYPE_CHECKING:
    from .validation import validate

__all__ = ["Check", "Validation", "validate"]


def __getattr__(name: str) -> Any:
    """``ibm --help`` reads the defaults from here, and must not wait for SciPy."""
    if name == "validate":
        from .validation import validate

        return validate
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
