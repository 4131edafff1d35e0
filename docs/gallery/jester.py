"""Jester, Garling, Tipton and Lackey (1977)."""

import numpy as np
from ibm.analysis import theory

from .comparison import Exhibit, Panel, counts, means, midpoints
from .trial import Trial


def falling_catchability(trial: Trial) -> list[Panel]:
    given, run = trial.given, trial.run()
    law = theory.GammaCatchability(
        shape=given.gamma_shape, rate=given.gamma_rate, effort=given.effort, natural=given.natural
    )
    time, start = run.times, given.fish * law.mean(0)
    stock = means("Stock", time, run["abundance"] / given.fish, law.survival)
    index = means("Catch per effort", time, run["catch_per_effort"] / start, law.catch_per_effort(time) / law.mean(0))
    return [
        Panel("Year", "Mean catchability", [means("Survivors", time, run["mean_catchability"], law.mean)]),
        Panel("Year", "Share of the first value", [stock, index], log="y"),
    ]


def _steady_stock(trial: Trial, **more: float) -> theory.SteadyStock:
    given = trial.given
    return theory.SteadyStock(max_weight=given.max_weight, growth_rate=given.k, natural=given.natural, **more)


def size_structure(trial: Trial) -> list[Panel]:
    sizes, flows = [], []
    for label, fishing in (("Unfished", 0), ("Fished", trial.given.fishing)):
        run = trial.run(fishing=fishing)
        stock = _steady_stock(trial, fishing=fishing, recruitment=trial.given.recruitment)
        edges, found = run.histogram("weight")
        sizes.append(counts(label, midpoints(edges), found, -np.diff(stock.number_above(edges))))
        flows.append(
            means(
                f"Production, {label.lower()}", run.times, run["production"] / 1e3, stock.production * run.times / 1e3
            )
        )
    flows.append(means("Yield", run.times, run["fishery_yield"] / 1e3, stock.yield_rate * run.times / 1e3))
    return [Panel("Weight (g)", "Fish in the bin", sizes, log="y"), Panel("Year", "Running total (kg)", flows)]


def best_size_limit(trial: Trial) -> list[Panel]:
    stock, weights = _steady_stock(trial, fishing=trial.given.fishing), [0, 40, 80, 120, 180, 260]

    def landed(**parameters: float) -> np.ndarray:
        return trial.run(**parameters)["angling_yield"][:, -1] / trial.given.recruits

    limited = np.column_stack([landed(min_weight=weight) for weight in weights])
    released = np.column_stack([landed(min_weight=0, start_age=float(stock.growth.age(x))) for x in weights])
    best = {"Best limit": stock.best_min_weight()}
    return [
        Panel(
            "Size limit (g)",
            "Yield per recruit (g)",
            [means("Yield", weights, limited, stock.yield_per_recruit)],
            marks=best,
        ),
        Panel(
            "Weight (g)",
            "Weight landed (g)",
            [means("If released", weights, released, stock.release_value)],
            marks=best,
            guides={"If kept": np.array(weights, dtype=float)},
        ),
    ]


def stable_ages(trial: Trial) -> list[Panel]:
    given, run = trial.given, trial.run()
    renewal = theory.Renewal(fecundity=lambda age: given.fecundity * age, mortality=given.natural)
    exact = theory.linear_fecundity_births(
        run.times, slope=given.fecundity, mortality=given.natural, founders=given.founders
    )
    stable = renewal.asymptotic_births(run.times, founders=given.founders)
    edges, found = run.histogram("age")
    gain, end = renewal.growth_rate() + given.natural, run.times[-1]
    # The integral over a bin of births at time end - age, times survival: the stable term and one that fades.
    born = np.cosh(gain * (end - edges)) * given.founders * np.exp(-given.natural * end)
    return [
        Panel(
            "Year",
            "Births a year",
            [means("Births", run.times, run["birth_rate"], exact)],
            guides={"Stable growth": stable},
        ),
        Panel(
            "Age (years)", "Fish in the bin", [counts("Last census", midpoints(edges), found, -np.diff(born))], log="y"
        ),
    ]


def stomach_and_growth(trial: Trial) -> list[Panel]:
    given, run = trial.given, trial.run()
    day, meal = run.times, given.efficiency * given.meal_size
    gain = theory.JumpDiffusion(
        drift=-given.upkeep,
        variance_rate=given.upkeep_noise**2,
        jump_rate=given.meal_rate,
        jump_mean=meal,
        jump_variance=meal**2,
    )
    # Campbell's theorem gives the moments of the stomach, a sum of meals that each decay.
    full = given.meal_rate * given.meal_size / given.digestion
    mean = -full * np.expm1(-given.digestion * day)
    variance = -full * given.meal_size * np.expm1(-2 * given.digestion * day)

    def moments(name: str, mean: np.ndarray, variance: np.ndarray) -> Panel:
        about_mean = run[f"mean_square_{name}"] - 2 * mean * run[f"mean_{name}"] + mean**2
        series = [means("Mean (g)", day, run[f"mean_{name}"], mean), means("Variance (g²)", day, about_mean, variance)]
        return Panel("Day", name.capitalize(), series)

    return [moments("stomach", mean, variance), moments("gain", gain.mean(day), gain.variance(day))]


EXHIBITS = [
    Exhibit(
        "falling-catchability",
        "Why does catch per effort fall faster than the stock?",
        "The most catchable fish go first, so the survivors' mean catchability falls along a hyperbola (J4).",
        falling_catchability,
        quick=60,
        strict=600,
        control=("effort", 1.02),
    ),
    Exhibit(
        "size-structure",
        "How does fishing change the size structure, and what does the stock produce and yield?",
        "Fishing thins the large fish most (J3). Production is total mortality times biomass, and yield is fishing "
        "mortality times biomass (J8).",
        size_structure,
        quick=40,
        strict=400,
        control=("natural", 1.02),
    ),
    Exhibit(
        "best-size-limit",
        "Which minimum size gives the greatest yield?",
        "The weight at which a released fish is expected to come back just as heavy (J5, J6). On the right, each "
        "cohort starts at the weight shown, with no limit.",
        best_size_limit,
        quick=20,
        strict=200,
        control=("k", 1.02),
    ),
    Exhibit(
        "stable-ages",
        "How soon does a population forget that it began as one cohort?",
        "Within about two generations births grow exponentially, and ages are exponential too (J7).",
        stable_ages,
        quick=40,
        strict=600,
        control=("fecundity", 1.02),
    ),
    Exhibit(
        "stomach-and-growth",
        "How far apart do fish drift when meals and the cost of living are random?",
        "Stomach contents settle to a steady spread. The gain in weight, counting what the stomach will add, has a "
        "mean and a variance that both rise in proportion to time (J1).",
        stomach_and_growth,
        quick=20,
        strict=150,
        control=("meal_size", 1.02),
    ),
]
