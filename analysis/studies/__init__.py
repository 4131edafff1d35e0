"""Questions that take many runs: when the theory holds, how likely extinction is, and which parameters matter."""

from .convergence import converge
from .extinction import viability
from .influence import sensitivity
from .study import Study

__all__ = ["Study", "converge", "sensitivity", "viability"]
