"""Ferrandis (2007)."""

import numpy as np
from ibm.analysis import theory

from .comparison import Exhibit, Panel, covariances, means, variances
from .trial import Trial


def weibull_cohort(trial: Trial) -> list[Panel]:
    given, run = trial.given, trial.run()
    life = theory.TwoPhaseWeibull(
        natural=given.natural, fishing=given.fishing, shape=given.shape, first_capture=given.first_capture
    )
    age, alive, catch = run.times, run["abundance"], run["fishery_kept"]
    laws = [life.catch_law(size=given.fish, start=0, end=end) for end in age]
    mean, covariance = np.array([law.mean for law in laws]), np.array([law.covariance for law in laws])
    fates = [
        means("Alive", age, alive, mean[:, 2]),
        means("Caught", age, catch, mean[:, 0]),
        means("Died naturally", age, run["natural_deaths"], mean[:, 1]),
    ]
    spread = [
        variances("Alive", age, alive, covariance[:, 2, 2]),
        variances("Caught", age, catch, covariance[:, 0, 0]),
        covariances("Alive with caught", age, alive, catch, covariance[:, 0, 2]),
    ]
    return [Panel("Age (years)", "Fish", fates), Panel("Age (years)", "Variance or covariance", spread)]


def juvenile_mortality(trial: Trial) -> list[Panel]:
    given, run = trial.given, trial.run()
    alive, spread = [], []
    for label, law in (("Beverton-Holt", "beverton_holt"), ("Sparholt", "sparholt")):
        life = getattr(theory.Mortality, law)(newborn=given.newborn, adult=given.adult, decline=given.decline)
        cohort = theory.BinomialCohort(size=given.fish, survival=life.survival(run.times))
        alive.append(means(label, run.times, run[f"{law}_alive"], cohort.mean))
        spread.append(variances(label, run.times, run[f"{law}_alive"], cohort.variance))
    return [Panel("Age (years)", "Fish alive", alive, log="y"), Panel("Age (years)", "Variance", spread)]


def noisy_cohort(trial: Trial) -> list[Panel]:
    given, alive, spread = trial.given, [], []
    for fish in (given.fish, 10 * given.fish):
        run = trial.run(fish=fish)
        age, share = run.times, run["abundance"] / fish
        # The integral of the stress is normal with this variance, and given the stress the cohort is binomial.
        # The floor under the hazard is 4.5 standard deviations away, and adds less than 1e-6 to it.
        log_variance = given.noise**2 * (age + given.memory * np.expm1(-age / given.memory))
        mean = np.exp(-(given.natural + given.noise**2 / 2) * age + log_variance / 2)
        relative = np.expm1(log_variance) + (1 / mean - np.exp(log_variance)) / fish
        alive.append(means(f"{fish:,} fish", age, share, mean))
        spread.append(variances(f"{fish:,} fish", age, share / mean, relative))
    limit = theory.LognormalCohort(size=1, survival=np.exp(-given.natural * age), ages=age, noise=given.noise)
    return [
        Panel("Age (years)", "Share alive", alive, log="y", guides={"Lognormal law": limit.mean}),
        Panel(
            "Age (years)",
            "Variance over squared mean",
            spread,
            guides={"Lognormal law": limit.variance / limit.mean**2},
        ),
    ]


EXHIBITS = [
    Exhibit(
        "weibull-cohort",
        "How many of a cohort are caught, and how sure is that number?",
        "Under a two-phase Weibull hazard (F10) the three fates are multinomial, so catch and survivors vary against "
        "each other (F8).",
        weibull_cohort,
        quick=400,
        strict=6000,
        control=("shape", 1.01),
    ),
    Exhibit(
        "juvenile-mortality",
        "Does it matter by which law a high newborn hazard falls to the adult one?",
        "It does: with the same three parameters, Beverton and Holt's law (F2) leaves five times as many adults as "
        "Sparholt's (F3). Both cohorts are binomial (F5).",
        juvenile_mortality,
        quick=80,
        strict=1000,
        control=("decline", 1.01),
    ),
    Exhibit(
        "noisy-cohort",
        "How near does a cohort in a noisy environment come to the lognormal law?",
        "The solid lines are the exact moments of this model, and the dashed ones the lognormal law (F7). That law "
        "overstates the variance early, while spells still last, and omits the chance in individual deaths, which "
        "matters late and in small cohorts.",
        noisy_cohort,
        quick=50,
        strict=400,
        control=("natural", 1.02),
    ),
]
