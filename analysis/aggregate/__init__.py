"""Statistics over the replicates of a run, each with its Monte Carlo error. Tables are read one part at a time."""

from .censuses import Covariance, covariance, quantiles, summary
from .cohorts import CohortRanking, rank_cohorts
from .demography import catch_table, life_table, size_spectrum

__all__ = [
    "CohortRanking",
    "Covariance",
    "catch_table",
    "covariance",
    "life_table",
    "quantiles",
    "rank_cohorts",
    "size_spectrum",
    "summary",
]
