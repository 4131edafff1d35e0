"""Andersen (2017)."""

import math
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
from ibm.analysis import theory
from scipy import integrate

from .comparison import Exhibit, Panel, counts, means
from .trial import Trial


def _spectrum(trial: Trial, egg_mass: float, recruitment: float = 1) -> theory.SizeSpectrum:
    given = trial.given
    return theory.SizeSpectrum(
        growth=given.growth, predation=given.predation, egg_mass=egg_mass, recruitment=recruitment
    )


def size_spectrum(trial: Trial) -> list[Panel]:
    given, upkeep = trial.given, 1.25
    spectrum, largest = _spectrum(trial, given.egg_weight, given.eggs), (given.growth / upkeep) ** 4
    edges, found = trial.run().histogram("weight")
    centres = np.sqrt(edges[:-1] * edges[1:])
    free = counts("No upkeep", centres, found, spectrum.abundance(edges[:-1], edges[1:]))
    # Only the bins that the first eggs have passed are steady.
    reached = edges[edges < spectrum.bounded_mass(trial.settings.duration, max_mass=largest)]
    steady = [
        integrate.quad(partial(spectrum.bounded_density, max_mass=largest), *ends)[0] for ends in pairwise(reached)
    ]
    found = trial.run(upkeep=upkeep).histogram("weight")[1]
    bounded = counts(f"Growth stops at {largest:g} g", centres[: len(steady)], found[:, : len(steady)], steady)
    cohort = trial.run(eggs=0, pulse=given.eggs)
    biomass = means("Cohort", cohort.times, cohort["biomass"] / given.eggs, spectrum.cohort_biomass)
    return [
        Panel("Weight (g)", "Fish per third of a decade", [free, bounded], log="x"),
        Panel("Age (years)", "Biomass per egg (g)", [biomass]),
    ]


def trawl_or_gillnet(trial: Trial) -> list[Panel]:
    given, weights = trial.given, [3, 15, 60, 170, 400, 700, 950]
    runs = [trial.run(gear_weight=weight) for weight in weights]
    spectrum = _spectrum(trial, given.start_weight)
    fished = theory.FishedSpectrum(
        spectrum=spectrum, fishing=given.fishing, gear_mass=given.gear_weight, max_mass=given.max_weight
    )

    def panel(*gears: tuple[str, theory.spectrum_fishing.Gear]) -> Panel:
        series = [
            means(
                name.replace("_", " ").capitalize(),
                weights,
                np.column_stack([run[f"{name}_yield"][:, -1] / given.recruits for run in runs]),
                partial(_yield, replace(fished, gear=gear)),
            )
            for name, gear in gears
        ]
        return Panel("Gear weight (g)", "Yield per recruit (g)", series, log="x")

    return [
        panel(("trawl", "trawl"), ("gillnet", "gillnet")),
        panel(("knife_edge", "knife_edge"), ("flat", "constant")),
    ]


def _yield(fished: theory.FishedSpectrum, gear_mass: float) -> float:
    return replace(fished, gear_mass=gear_mass).yield_rate()


def recovery_and_collapse(trial: Trial) -> list[Panel]:
    given, spectrum = trial.given, _spectrum(trial, trial.given.egg_weight)
    cycle = theory.SpectrumLifeCycle(
        spectrum=spectrum, maturity_mass=given.maturity_weight, efficiency=given.efficiency
    )
    collapse, span = cycle.collapse_fishing(gear_mass=given.gear_weight), cycle.maturity_age
    pace = float(spectrum.growth_rate(given.maturity_weight)) / given.maturity_weight
    once, repeated = [], []
    for fishing in (given.fishing, collapse, 1.5 * collapse):
        run, label = trial.run(fishing=fishing), f"Fishing {fishing:.2g}"

        def survival(mass: np.ndarray | float, fishing: float = fishing) -> np.ndarray:
            return spectrum.survival(mass) * np.maximum(mass / given.gear_weight, 1) ** -fishing

        maturing = survival(given.maturity_weight)
        offspring = cycle.net_reproduction() * maturing / spectrum.survival(given.maturity_weight)
        generation, age = np.divmod(run.times, span)
        alive = given.eggs * offspring**generation * survival(spectrum.mass(age))
        once.append(counts(label, run.times, run["single_spawners"], alive))
        # Adults obey dA/dt = offspring pace A(t - span) - hazard A(t), whose solution has a term for each generation.
        adults = np.zeros_like(run.times)
        for k in range(int(generation[-1])):
            since = np.maximum(run.times - (k + 1) * span, 0)
            term = (
                (offspring * pace * since) ** k
                / math.factorial(k)
                * np.exp(-(given.predation + fishing) * pace * since)
            )
            adults += given.eggs * maturing * term * (since > 0)
        repeated.append(counts(label, run.times, run["repeat_adults"], adults))
    return [
        Panel("Year", "Fish that spawn once", once, log="y"),
        Panel("Year", "Adults that spawn repeatedly", repeated[:2], log="y"),
    ]


EXHIBITS = [
    Exhibit(
        "size-spectrum",
        "How are numbers and biomass spread over sizes?",
        "Numbers follow a power law (A1), and fall below it where upkeep slows growth (A9). A cohort gains biomass "
        "all its life, although nearly all of its fish are eaten (A2).",
        size_spectrum,
        quick=20,
        strict=300,
        control=("predation", 1.01),
    ),
    Exhibit(
        "trawl-or-gillnet",
        "Which gear, and which mesh, take the most from a size spectrum?",
        "A gillnet does best when set for much larger fish than a trawl (A5). The right panel has the two sharp gears: "
        "fishing in proportion to predation (A3), and at a flat rate (A4).",
        trawl_or_gillnet,
        quick=20,
        strict=200,
        control=("predation", 1.02),
    ),
    Exhibit(
        "recovery-and-collapse",
        "How fast does a depleted stock recover, and how much fishing stops it?",
        "Fish that spawn once multiply by the same factor in each generation (A6), and that factor is 1 at the middle "
        "level of fishing (A7). Repeat spawners follow the delay equation whose growth rate is that of A6.",
        recovery_and_collapse,
        quick=20,
        strict=100,
        control=("predation", 1.03),
    ),
]
