"""The continuum limit of a scenario, and the Gaussian fluctuations around it.

Start at ``solver.predict``. A ``plan`` gives a ``solution`` at any resolution, and ``refinement`` chooses which, first
for the ``means`` and then for the ``deviations``. A ``kept_plan`` repeats the means for other parameters. These drivers
use three subpackages, whose imports point down the list: ``step`` takes one time step, ``grid`` holds the
discretisation, and ``model`` restates the scenario.
"""

from .prediction import OutOfReach, Prediction
from .solver import predict

__all__ = ["OutOfReach", "Prediction", "predict"]
