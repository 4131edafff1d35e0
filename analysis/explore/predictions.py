"""Continuum solutions for the page, remembered by their parameter values."""

import threading
from functools import lru_cache

from ibm.errors import IbmError
from ibm.spec.scenario import Scenario

from ..continuum import Prediction, predict

TOLERANCE = 0.01  # about the width of a line

_SOLVING = threading.Lock()  # a second tab waits for the first one's solution


def prediction_of(source: Scenario, chosen: Scenario) -> Prediction | str:
    """The means for the parameters chosen, or the reason why there are none. This may take a while."""
    with _SOLVING:
        return _solve(source, tuple(chosen.parameters.items()))


@lru_cache(maxsize=32)
def _solve(source: Scenario, parameters: tuple[tuple[str, float | str], ...]) -> Prediction | str:
    try:
        return predict(source, parameters=dict(parameters), tolerance=TOLERANCE, covariance=False)
    except IbmError as error:
        return str(error)
