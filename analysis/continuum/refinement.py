"""Solve a scenario at rising resolution until the estimated error is within the tolerance."""

from collections.abc import Mapping

from ibm.spec.scenario import ScenarioLike, as_scenario

from .prediction import OutOfReach, Prediction


def predict(
    scenario: ScenarioLike,
    *,
    parameters: Mapping[str, float | str] | None = None,
    tolerance: float = 1e-3,
    covariance: bool = True,
) -> Prediction:
    """The expected census of a scenario and, unless ``covariance`` is false, its Gaussian fluctuations."""
    raise OutOfReach(f"{as_scenario(scenario).name}: the continuum solver is not written yet")
