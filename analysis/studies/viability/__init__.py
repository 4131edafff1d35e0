"""How likely a population is to die out."""

from .study import viability

__all__ = ["viability"]
