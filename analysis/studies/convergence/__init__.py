"""How many fish it takes before the theory holds."""

from .study import converge

__all__ = ["converge"]
