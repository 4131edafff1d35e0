"""What a manager reads from a run: catch, harvest and size structure, comparisons with surveys, and exports."""

from .tables import export, summary_tables

__all__ = ["export", "summary_tables"]
