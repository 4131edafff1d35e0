"""Which of the three cohort laws explains a run best (Ferrandis 2007, sections 5 to 7)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ibm.errors import InputError
from ibm.store.moments import Moments

from ..theory import BinomialCohort, LognormalCohort, PoissonCohort, rank_cohort_models
from .demography import gains_and_losses
from .reading import Reader, RunLike

DECISIVE = 6  # a lead in BIC that counts as strong evidence
MOST_STEPS = 200_000  # the ranking uses the first replicates that hold this many census intervals


class CohortRanking(NamedTuple):
    """
    models     best first: ``model``, ``log_likelihood``, ``bic``, ``delta_bic`` and the fitted ``noise``
    variances  per ``time``: ``survival``, the ``observed`` variance with ``observed_se``, that of each law, and
               ``poisson_error``, the relative excess of the Poisson variance over the binomial
    replicates how many the likelihoods were summed over
    """

    models: pd.DataFrame
    variances: pd.DataFrame
    replicates: int

    @property
    def best(self) -> str:
        return str(self.models["model"].iloc[0])

    @property
    def summary(self) -> str:
        others = " and ".join(f"{x.model} ({x.delta_bic:+,.0f})" for x in self.models[1:].itertuples())
        last = self.variances[self.variances["survival"] > 0].iloc[-1]
        doubt = "" if self.models["delta_bic"].iloc[1] >= DECISIVE else ", but the lead is too small to tell them apart"
        return (
            f"By BIC the {self.best} cohort law fits best, ahead of {others}{doubt}. The Poisson law overstates the "
            f"variance of independent lives by {last['poisson_error']:,.0%} at time {last['time']:g}."
        )


def rank_cohorts(run: RunLike, *, point: int | None = None) -> CohortRanking:
    """Rank the binomial, Poisson and lognormal laws by their likelihood on the abundance of a closed cohort.

    All three get the same survival curve, that of the pooled replicates, so only the fluctuations decide.
    """
    reader = Reader(run, point)
    if gains := gains_and_losses(reader.system)[0]:
        raise InputError(f"{reader.name}: the cohort laws need a closed cohort, and events.{gains[0]} adds fish")
    moments, kept, room = Moments(), [], max(MOST_STEPS // len(reader.times), 2)
    for block in reader.census(["abundance"]):
        kept.append(block[: max(room - moments.replicates, 0), :, 0].copy())
        moments.add(block[:, :, 0])
    paths, start = np.concatenate(kept), float(moments.mean[0])
    if len(paths) < 2 or not moments.mean[-1] < start:
        raise InputError(f"{reader.name}: ranking the cohort laws needs two replicates or more, and some deaths")
    survival = np.minimum.accumulate(moments.mean / start)
    fits = rank_cohort_models(paths, ages=reader.times, survival=survival)
    models = pd.DataFrame(fits).astype({"noise": float})
    models.insert(3, "delta_bic", models["bic"] - fits[0].bic)
    noise = next(fit.noise for fit in fits if fit.noise is not None)
    poisson = PoissonCohort(size=start, survival=survival)
    lognormal = LognormalCohort(size=start, survival=survival, ages=reader.times, noise=noise)
    inherited = moments.variance[0] * survival**2  # from founders whose number varies
    with np.errstate(over="ignore", invalid="ignore"):  # a cohort that dies at once is fitted by an immense noise
        shared = np.where(survival > 0, lognormal.variance + inherited * np.exp(lognormal.log_variance), 0.0)
    variances = {
        "time": reader.times,
        "survival": survival,
        "observed": moments.variance,
        "observed_se": moments.variance_se,
        "binomial": BinomialCohort(size=start, survival=survival).variance + inherited,
        "poisson": poisson.variance + inherited,
        "lognormal": shared,
        "poisson_error": poisson.variance_error,
    }
    return CohortRanking(models, pd.DataFrame(variances), len(paths))
