"""The continuum limit of a scenario, and the Gaussian fluctuations around it.

Start at ``solver.predict``. It has ``refinement`` compute a ``solution`` at one resolution after another, and
``fluctuations`` the covariance of each. These drivers use three subpackages, whose imports point down the list:
``step`` takes one time step, ``grid`` holds the discretisation, and ``model`` restates the scenario.
"""

from .prediction import OutOfReach, Prediction
from .solver import predict

__all__ = ["OutOfReach", "Prediction", "predict"]
