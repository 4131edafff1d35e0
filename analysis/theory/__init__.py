"""Closed forms of fish population theory, written apart from the simulator so that they can judge it.

Labels such as F5 are defined in docs/theory.md.
"""

from .catch import CatchLaw
from .cohort import BinomialCohort, LognormalCohort, PoissonCohort, rank_cohort_models
from .gaussian_cohort import GaussianCohort

__all__ = ["BinomialCohort", "CatchLaw", "GaussianCohort", "LognormalCohort", "PoissonCohort", "rank_cohort_models"]
