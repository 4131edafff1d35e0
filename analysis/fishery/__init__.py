"""What a manager reads from a run: catch, harvest, effort and size structure."""

from typing import Any

import ibm

from .tables import summary_tables

__all__ = ["export", "summary_tables"]


def __getattr__(name: str) -> Any:
    """``ibm.export`` was released under this name too. It belongs to a layer above, so it is not imported here."""
    if name == "export":
        return ibm.export
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
