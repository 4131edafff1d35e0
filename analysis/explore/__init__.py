"""The explorer: one replicate on Mesa's SolaraViz page, against the continuum solution."""

from .opening import explore

__all__ = ["explore"]
