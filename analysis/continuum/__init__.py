"""The continuum limit of a scenario, and the Gaussian fluctuations around it."""

from .prediction import OutOfReach, Prediction
from .refinement import predict

__all__ = ["OutOfReach", "Prediction", "predict"]
