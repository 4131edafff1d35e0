"""The continuum limit of a scenario, and the Gaussian fluctuations around it."""

from .forecast import predict
from .prediction import OutOfReach, Prediction

__all__ = ["OutOfReach", "Prediction", "predict"]
