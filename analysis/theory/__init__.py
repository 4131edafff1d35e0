"""Closed forms of fish population theory, written apart from the simulator so that they can judge it.

Labels such as F5 are defined in docs/reference/theory.md.
"""

from .admissibility import hazard_admissibility
from .birth_death import LinearBirthDeath, birth_death_distribution
from .cannibalism import CannibalRenewal, EggCannibalism
from .catch import CatchLaw
from .cohort import BinomialCohort, LognormalCohort, PoissonCohort, rank_cohort_models
from .competition import Competitors
from .depletion import GammaCatchability, delury_depletion, leslie_depletion
from .energy_budget import EnergyBudget
from .fission import CellFission, fission_biomass
from .gaussian_cohort import GaussianCohort
from .growth import GompertzGrowth, JumpDiffusion, VonBertalanffy
from .logistic import LogisticStock
from .mortality import Mortality
from .per_recruit import PerRecruit
from .renewal import Renewal, linear_fecundity_births
from .school import School
from .spectrum import SizeSpectrum
from .spectrum_fishing import FishedSpectrum
from .spectrum_recovery import SpectrumLifeCycle
from .steady_stock import SteadyStock
from .weibull import TwoPhaseWeibull

__all__ = [
    "BinomialCohort",
    "CannibalRenewal",
    "CatchLaw",
    "CellFission",
    "Competitors",
    "EggCannibalism",
    "EnergyBudget",
    "FishedSpectrum",
    "GammaCatchability",
    "GaussianCohort",
    "GompertzGrowth",
    "JumpDiffusion",
    "LinearBirthDeath",
    "LogisticStock",
    "LognormalCohort",
    "Mortality",
    "PerRecruit",
    "PoissonCohort",
    "Renewal",
    "School",
    "SizeSpectrum",
    "SpectrumLifeCycle",
    "SteadyStock",
    "TwoPhaseWeibull",
    "VonBertalanffy",
    "birth_death_distribution",
    "delury_depletion",
    "fission_biomass",
    "hazard_admissibility",
    "leslie_depletion",
    "linear_fecundity_births",
    "rank_cohort_models",
]
