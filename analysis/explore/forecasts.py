"""Continuum solutions for the page, remembered by their parameter values."""

import threading
from functools import lru_cache

from ibm.errors import IbmError
from ibm.spec.scenario import Scenario

from ..continuum import Prediction, predict

TOLERANCE = 0.01  # about the width of a line


class Forecasts:
    def __init__(self, source: Scenario) -> None:
        self._source, self._lock = source, threading.Lock()
        self._solve = lru_cache(maxsize=64)(self._solve_anew)

    def of(self, chosen: Scenario) -> Prediction | str:
        """The means for a variant of the scenario, or the reason why there are none. This may take a while."""
        with self._lock:
            return self._solve(tuple(chosen.parameters.items()))

    def _solve_anew(self, parameters: tuple[tuple[str, float | str], ...]) -> Prediction | str:
        try:
            return predict(self._source, parameters=dict(parameters), tolerance=TOLERANCE, covariance=False)
        except IbmError as error:
            return str(error)
