"""Gracia-Bondia and Varilly (1988)."""

import math
from dataclasses import fields

import numpy as np
from ibm.analysis import theory
from scipy import integrate

from .comparison import Exhibit, Panel, counts, means, midpoints, squared_variation, variances
from .trial import Trial


def _budget(trial: Trial) -> theory.EnergyBudget:
    known = vars(trial.given) | {"mortality": trial.given.natural}
    return theory.EnergyBudget(**{field.name: known[field.name] for field in fields(theory.EnergyBudget)})


def energy_budget(trial: Trial) -> list[Panel]:
    budget, growth, lengths = _budget(trial), [], []
    foods = {"Ample food": trial.given.food, "Critical": budget.critical_food(), "Too little": 1.3}
    for label, food in (foods | {"None mature": 0.95 * budget.maturation_food()}).items():
        run = trial.run(food=food, founder_age=1 / (budget.turnover(food=food) or 1))
        stock = trial.given.founders * np.exp(budget.growth_rate(food=food) * run.times)
        growth.append(counts(f"{label} ({food:.2f})", run.times, run["abundance"], stock))
        if label in ("Ample food", "Critical"):
            edges, found = run.histogram("length")
            below = np.minimum(edges, np.nextafter(budget.max_length(food=food), 0))
            longer = np.exp(-budget.turnover(food=food) * budget.age(below, food=food))
            lengths.append(counts(label, midpoints(edges), found, -stock[-1] * np.diff(longer)))
    return [Panel("Year", "Fish", growth, log="y"), Panel("Length (cm)", "Fish in the bin", lengths)]


def food_competition(trial: Trial) -> list[Panel]:
    given, budget, levels = trial.given, _budget(trial), [0.05, 0.2, 0.4, 0.7]

    def steady(fishing: float) -> theory.energy_budget.FoodEquilibrium:
        return budget.food_equilibrium(supply=given.supply, loss=given.loss, harvest=fishing)

    runs = [
        trial.run(
            {"duration": 10},
            fishing=fishing,
            start_food=steady(fishing).food,
            founders=steady(fishing).abundance * given.volume,
            founder_age=1 / (given.natural + fishing),
        )
        for fishing in levels
    ]
    bias = np.array([squared_variation(run["biomass"]) for run in runs])

    def panel(label: str, name: str, scale: float, values: list[np.ndarray]) -> Panel:
        found = np.column_stack(values)
        series = means(
            "Steady state", levels, found, lambda x: scale * getattr(steady(x), name), bias * found.mean(axis=0)
        )
        return Panel("Fishing mortality (a year)", label, [series])

    return [
        panel("Food (g per cubic metre)", "food", 1, [run.average("food", since=2) for run in runs]),
        panel("Fish", "abundance", given.volume, [run.average("abundance", since=2) for run in runs]),
        panel(
            "Yield (kg a year)",
            "yield_rate",
            given.volume / 1e3,
            [run.rate("fishery_yield", since=2) / 1e3 for run in runs],
        ),
    ]


def ricker_curve(trial: Trial) -> list[Panel]:
    given, stocks = trial.given, [25, 75, 150, 200, 300, 450, 700]
    law = theory.EggCannibalism(vulnerability=given.attack * trial.settings.duration)
    left = np.column_stack([trial.run(spawners=stock)["eggs"][:, -1] for stock in stocks])

    def ricker(stock: float) -> float:
        return float(law.ricker(stock, fecundity=given.fecundity))

    return [
        Panel("Spawners", "Recruits", [means("Mean", stocks, left, ricker)]),
        Panel("Spawners", "Variance of recruits", [variances("Poisson", stocks, left, ricker)]),
    ]


def egg_cannibalism(trial: Trial) -> list[Panel]:
    given, fecundities = trial.given, [2, 3, 4, 6]

    def steady(fecundity: float) -> theory.cannibalism.CannibalEquilibrium:
        law = theory.CannibalRenewal(vulnerability=given.vulnerability, fecundity=fecundity, mortality=given.natural)
        return law.equilibrium()

    # The slowest of these stocks closes its gap at the rate log(2) a year, so it is started where it should stay.
    runs = [trial.run({"duration": 12}, fecundity=x, founders=steady(x).predators) for x in fecundities]
    adults = np.column_stack([run.average("adults", since=4) for run in runs])
    bias = adults.mean(axis=0) * [squared_variation(run["adults"]) for run in runs]
    series = means("Equilibrium", fecundities, adults, lambda x: steady(x).predators, bias)
    return [Panel("Eggs a year per adult", "Adults", [series])]


def sibling_cannibalism(trial: Trial) -> list[Panel]:
    given, fecundities = trial.given, [4, 6, 10, 16]
    law = theory.EggCannibalism(vulnerability=math.sqrt(given.attack) * given.juvenile_stage)

    def recruits(fecundity: float) -> float:
        return law.sibling_equilibrium(fecundity / given.natural).recruits

    runs = [trial.run({"duration": 6}, fecundity=x, founders=recruits(x) / given.natural) for x in fecundities]
    found = np.column_stack([run.rate("recruits", since=3) for run in runs])
    bias = found.mean(axis=0) * [squared_variation(run["juveniles"][:, 1:]) for run in runs]
    peak = law.sibling_peak()
    marks = {"Peak": given.natural * peak.eggs / peak.recruits}
    series = means("Equilibrium", fecundities, found, recruits, bias)
    return [Panel("Young a year per adult", "Recruits a year", [series], marks=marks)]


def birth_as_fission(trial: Trial) -> list[Panel]:
    given, biomass, production = trial.given, [], []

    def expected(time: float) -> float:
        start = given.founders * given.birth_weight
        return float(theory.fission_biomass(time, growth=given.growth, mortality=given.natural, start=start))

    for fecundity in (given.fecundity, given.fecundity / 4):
        run, label = trial.run(fecundity=fecundity), f"Fecundity {fecundity:g}"
        biomass.append(means(label, run.times, run["biomass"], expected))
        grown = [given.growth * integrate.quad(expected, 0, time)[0] for time in run.times]
        production.append(means(label, run.times, run["production"], grown))
    return [Panel("Year", "Biomass (g)", biomass), Panel("Year", "Running production (g)", production)]


def cell_fission(trial: Trial) -> list[Panel]:
    given, run = trial.given, trial.run()
    law, day = theory.CellFission(growth=given.growth, division=given.division), run.times
    cells = law.abundance(day, start=given.founders)
    about_mean = (
        run["total_square_size"] - 2 * law.stable_mean * run["total_size"] + law.stable_mean**2 * run["abundance"]
    )
    # A division removes half of a cell's squared size and adds a cell, so the variance relaxes at 1.5 times its rate.
    variance = -law.stable_variance * np.expm1(-1.5 * given.division * day)
    sizes = [
        means("Mean (ng)", day, run["total_size"] / cells, law.stable_mean),
        means("Variance (ng²)", day, about_mean / cells, variance),
    ]
    return [Panel("Day", "Cells", [means("Cells", day, run["abundance"], cells)], log="y"), Panel("Day", "Size", sizes)]


EXHIBITS = [
    Exhibit(
        "energy-budget",
        "How much food does a stock need?",
        "Enough to mature is not enough: the stock holds level only at the critical food (G4). Started with stable "
        "ages, it grows at the rate of G3 and keeps the lengths of G2.",
        energy_budget,
        quick=30,
        strict=300,
        control=("max_intake", 1.01),
    ),
    Exhibit(
        "food-competition",
        "What does a stock yield when its food sets its size?",
        "The fish graze the food down to the critical level, which fishing raises, and yield peaks at a middling "
        "effort (G8). Runs start at the steady state, and are averaged over years 2 to 10.",
        food_competition,
        quick=10,
        strict=50,
        control=("max_intake", 1.02),
    ),
    Exhibit(
        "ricker-curve",
        "Where does Ricker's stock-recruitment curve come from?",
        "From single meetings of adults and eggs (G5). Recruits are Poisson, so their variance lies on the same curve.",
        ricker_curve,
        quick=30,
        strict=300,
        control=("attack", 1.01),
    ),
    Exhibit(
        "egg-cannibalism",
        "Can the eating of eggs alone hold a stock steady?",
        "Yes, at the logarithm of lifetime eggs over their vulnerability (G6). Runs are averaged over years 4 to 12.",
        egg_cannibalism,
        quick=10,
        strict=60,
        control=("vulnerability", 1.03),
    ),
    Exhibit(
        "sibling-cannibalism",
        "Do more eggs give more recruits when the young eat each other?",
        "Only until an adult leaves 4.9 young in its life (G9). Runs are averaged over years 3 to 6.",
        sibling_cannibalism,
        quick=10,
        strict=40,
        control=("attack", 1.03),
    ),
    Exhibit(
        "birth-as-fission",
        "Do births add to production?",
        "Not when the parent pays for them in weight: biomass and production are the same at any fecundity (G7).",
        birth_as_fission,
        quick=40,
        strict=400,
        control=("growth", 1.01),
    ),
    Exhibit(
        "cell-fission",
        "What sizes do cells have when they split at random?",
        "Their mean is growth over the rate of division, and their variance tends to a third of its square (G11).",
        cell_fission,
        quick=40,
        strict=600,
        control=("division", 1.02),
    ),
]
