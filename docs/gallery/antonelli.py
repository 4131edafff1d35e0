"""Antonelli and Rutz."""

from dataclasses import replace

import numpy as np
from ibm.analysis import theory

from .comparison import Exhibit, Panel, covariances, means, squared_variation, variances
from .trial import Trial


def balanced_harvest(trial: Trial) -> list[Panel]:
    given, run = trial.given, trial.run()
    area, time, perch, roach = given.hectares, run.times, run["perch"], run["roach"]

    def pair(harvest: float) -> theory.Competitors:
        return theory.Competitors(
            rate=given.growth,
            self_limitation=(given.perch_on_perch, given.roach_on_roach),
            competition=(given.roach_on_perch, given.perch_on_roach),
            harvest=(harvest, harvest),
        )

    start = np.array([given.start_perch, given.start_roach]) / area
    path = pair(given.harvest).path(time, start=start, turnover=given.turnover)
    mean, covariance = area * path.density, area * path.covariance
    bias = max(squared_variation(perch), squared_variation(roach))
    stocks = [
        means("Perch", time, perch, mean[:, 0], bias * mean[:, 0]),
        means("Roach", time, roach, mean[:, 1], bias * mean[:, 1]),
    ]
    spread = [
        variances("Perch", time, perch, covariance[:, 0, 0], bias * covariance[:, 0, 0]),
        covariances("Perch with roach", time, perch, roach, covariance[:, 0, 1], bias * covariance[:, 0, 0]),
    ]

    levels, alone = [0.2, 0.7, 2], theory.LogisticStock(rate=given.growth, capacity=given.growth / given.perch_on_perch)
    yields = []
    for label, steady, landed in (
        ("Both", lambda x: pair(x).equilibrium, lambda x: area * pair(x).yield_rates.sum()),
        ("Perch alone", lambda x: (alone.equilibrium(x), 0), lambda x: area * alone.yield_rate(x)),
    ):
        runs = [
            trial.run({"duration": 6}, harvest=x, start_perch=area * steady(x)[0], start_roach=area * steady(x)[1])
            for x in levels
        ]
        found = np.column_stack([each.rate("net_kept", since=0) for each in runs])
        allowance = found.mean(axis=0) * [squared_variation(each["abundance"]) for each in runs]
        yields.append(means(label, levels, found, landed, allowance))
    return [
        Panel("Year", "Fish", stocks),
        Panel("Year", "Variance or covariance", spread),
        Panel("Harvest", "Steady catch (fish a year)", yields),
    ]


def gompertz_growth(trial: Trial) -> list[Panel]:
    given, run = trial.given, trial.run()
    deficit, age = np.log(given.max_weight / given.birth_weight), run.times
    law = theory.GompertzGrowth(max_mass=given.max_weight, rate=given.pace, log_deficit=deficit)
    sizes = [
        means("Weight (g)", age, run["mean_weight"], law.mass),
        means("Modules", age, run["mean_modules"], law.module_count(age, capacity=given.max_modules)),
    ]
    biomass = means(
        "Cohort", age, run["biomass"] / 1e3, given.fish * np.exp(-given.natural * age) * law.mass(age) / 1e3
    )
    return [Panel("Age (years)", "Size of one animal", sizes), Panel("Age (years)", "Biomass (kg)", [biomass])]


def coupled_school(trial: Trial) -> list[Panel]:
    given, run = trial.given, trial.run()
    coupling = given.pace / np.repeat([given.small, given.medium, given.large], given.members)
    school = theory.School(rate=given.pace, coupling=coupling, harvest=given.harvest)
    growth = school.path(run.times, start=np.full(coupling.size, given.start_growth)).growth
    bias = (given.pace * trial.settings.step) ** 2  # the relative error of a second-order step
    members = [
        means("Small", run.times, run["small_growth"], growth[:, 0], bias * growth[:, 0]),
        means("Large", run.times, run["large_growth"], growth[:, -1], bias * growth[:, -1]),
    ]
    levels = given.harvest * np.array([0.25, 0.5, 1, 2, 3])
    found = np.column_stack([trial.run({"duration": 60}, harvest=x)["yield_rate"][:, -1] for x in levels])
    yields = means("Steady state", levels, found, lambda x: replace(school, harvest=x).yield_rate, bias * found[0])
    best = {"Greatest yield": float(np.mean(school.at_max_yield().harvest))}
    return [
        Panel("Year", "Growth (g a year)", members),
        Panel("Harvest (per g)", "Yield (g a year)", [yields], marks=best),
    ]


EXHIBITS = [
    Exhibit(
        "balanced-harvest",
        "What does a balanced harvest of two competitors yield, and how much do the stocks vary?",
        "Both stocks settle (R1, R3), with the linear-noise covariance (R11). Yield is greatest at the harvest that "
        "halves them (R2), as it is for one species alone (R4).",
        balanced_harvest,
        quick=20,
        strict=200,
        control=("perch_on_perch", 1.05),
    ),
    Exhibit(
        "gompertz-growth",
        "How is Gompertz growth related to logistic growth?",
        "A weight that follows one and a count of modules that follows the other slow down together (R5). All animals "
        "grow alike, so the left panel must agree to rounding.",
        gompertz_growth,
        quick=40,
        strict=600,
        control=("pace", 1.0001),
    ),
    Exhibit(
        "coupled-school",
        "How does a school share out growth when each member depends on all the others?",
        "In proportion to the members' couplings, whatever the harvest (R7); yield has one peak (R8). Nothing is "
        "random, so the gap is that of the time step, and the allowance is the square of pace times step.",
        coupled_school,
        quick=1,
        strict=1,
        control=("pace", 1.001),
    ),
]
