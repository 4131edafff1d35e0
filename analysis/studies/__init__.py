"""Questions that take many runs: when the theory holds, how likely extinction is, and which parameters matter."""

from .convergence import converge
from .result import Study
from .sensitivity import sensitivity
from .viability import viability

__all__ = ["Study", "converge", "sensitivity", "viability"]
