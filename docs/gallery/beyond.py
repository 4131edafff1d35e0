"""Systems beyond the five papers, against equations that are solved here or, for the bass pond, by `predict`."""

import numpy as np
from ibm.analysis.continuum import predict
from scipy import integrate

from .comparison import Exhibit, Panel, counts, means, midpoints, squared_variation
from .trial import FloatArray, Trial


def bass_pond(trial: Trial) -> list[Panel]:
    years = 12
    run, scenario = trial.run({"duration": years}), trial.scenario.replace({"run.duration": years})
    limit = predict(scenario, parameters=vars(trial.given), tolerance=0.01, covariance=False)
    bias = squared_variation(run["biomass"])
    stock = [
        means(label, run.times, run[name], limit.census[name], bias * limit.census[name] + limit.error[name])
        for label, name in (("All", "abundance"), ("Adults", "adults"))
    ]
    edges, found = run.histogram("length")
    bins = limit.histograms[limit.histograms["time"] == years].iloc[1:-1]
    sizes = counts("Last census", midpoints(edges), found, bins["count"], bias * bins["count"] + bins["count_error"])
    return [Panel("Year", "Bass", stock), Panel("Length (mm)", "Fish in the bin", [sizes], log="y")]


def bass_bluegill(trial: Trial) -> list[Panel]:
    given, prey, predators = trial.given, [], []

    def change(_: float, state: FloatArray, hazard: float) -> list[float]:
        bluegill, bass, reserves = state
        eaten = given.attack * bluegill * bass
        return [
            given.bluegill_births * bluegill * (1 - bluegill / given.capacity) - eaten,
            given.conversion * given.burn * reserves - hazard * bass,
            eaten - (given.burn + hazard) * reserves,
        ]

    for label, fishing in (("No fishing", 0), ("Bass fished", given.fishing)):
        run, start = trial.run(fishing=fishing), [given.start_bluegill, given.start_bass, 0]
        path = integrate.solve_ivp(
            change, run.times[[0, -1]], start, t_eval=run.times, args=(given.natural + fishing,), rtol=1e-10, atol=1e-10
        )
        bluegill, bass, _ = given.hectares * path.y
        bias = squared_variation(run["bluegill"]) + squared_variation(run["bass"])
        prey.append(means(label, run.times, run["bluegill"], bluegill, bias * bluegill))
        predators.append(means(label, run.times, run["bass"], bass, bias * bass))
    return [Panel("Year", "Bluegill", prey), Panel("Year", "Bass", predators)]


def angling_selection(trial: Trial) -> list[Panel]:
    given, run = trial.given, trial.run()
    generation = run.times
    # Survival exp(-effort x) shifts a normal law and keeps its variance, so the breeder's equation holds throughout.
    response = given.effort * given.heritability * given.spread**2 * generation
    caught = -np.expm1(-given.effort * (1 - response[:-1]) + (given.effort * given.spread) ** 2 / 2)
    # Sampling the parents costs about 1 / (their number) of the genetic variance in a generation, and segregation
    # restores half of what is missing. A third of the fry breed, so that is 6 / fry; selection among so few adds 3.
    bias = 9 / given.fry * response
    catchability = means("Fry", generation, run["mean_catchability"], 1 - response, bias)
    catch = means("Catch", generation[1:], np.diff(run["angling_kept"]) / given.fry, caught, bias[1:])
    return [Panel("Generation", "Mean catchability", [catchability]), Panel("Generation", "Share caught", [catch])]


def daphnia_limit(trial: Trial, times: FloatArray, step: float = 0.04) -> FloatArray:
    """Animals per volume, their mean size and the algae, by the midpoint rule with a new cohort in each step."""
    given, algae = trial.given, trial.given.start_algae
    ages = -np.log((np.arange(500) + 0.5) / 500) / given.natural
    size, number = -algae / (1 + algae) * np.expm1(-ages), np.full(500, given.start_density / 500)
    path = []
    for _ in range(round(times[-1] / step) + 1):
        path.append((number.sum(), number @ size / number.sum(), algae))
        middle = size, number, algae
        for span in (step / 2, step):
            sizes, numbers, food = middle
            feeding = food / (1 + food)
            grazing, growth = feeding * numbers @ sizes**2, given.algal_growth * food * (1 - food / given.capacity)
            grown = size + span * np.maximum(feeding - sizes[: size.size], 0)
            born = span * given.fecundity * grazing * np.exp(-given.natural * span / 2)
            middle = (
                np.append(grown, -feeding * np.expm1(-span / 2)),
                np.append(number * np.exp(-given.natural * span), born),
                algae + span * (growth - grazing),
            )
        size, number, algae = middle
    return np.array(path)[np.round(times / step).astype(int)].T


def daphnia(trial: Trial) -> list[Panel]:
    run, volume = trial.run(), trial.given.volume
    found = {"Animals per volume": run["abundance"] / volume, "Mean size": run["mean_size"], "Algae": run["algae"]}
    # Animals never shrink, so each keeps the best size that the fluctuating food has allowed. That bias is of the first
    # order in the fluctuations: it is the standard deviation of the feeding level.
    bias = np.sqrt(squared_variation(run["feeding"][:, run.times >= run.times[-1] / 2]))
    return [
        Panel("Time", label, [means("Mean field", run.times, values, limit, bias * limit)])
        for (label, values), limit in zip(found.items(), daphnia_limit(trial, run.times), strict=True)
    ]


EXHIBITS = [
    Exhibit(
        "bass-pond",
        "What stock does a fished pond hold when only cannibalism limits it?",
        "About 70 bass a hectare, with the young year classes standing apart in length. There is no closed form: the "
        "lines are the mean field of `ibm predict`, whose stated numerical error is added to the allowance.",
        bass_pond,
        quick=20,
        strict=300,
        control=("attack", 1.05),
    ),
    Exhibit(
        "bass-bluegill",
        "What does fishing for bass do to the bluegill that they eat?",
        "It leaves more of them. Both stocks swing towards the equilibrium of three differential equations, for "
        "bluegill, bass and the reserves of all bass.",
        bass_bluegill,
        quick=10,
        strict=100,
        control=("attack", 1.05),
    ),
    Exhibit(
        "angling-selection",
        "Does angling breed fish that are harder to catch?",
        "Yes. By the breeder's equation, mean catchability falls in each generation by the effort times its additive "
        "genetic variance. The allowance is for the genetic variance that a finite stock loses.",
        angling_selection,
        quick=20,
        strict=200,
        control=("heritability", 1.05),
    ),
    Exhibit(
        "daphnia",
        "Do individuals that share their food settle where the continuum model does?",
        "Nearly. The lines follow cohorts of the continuum model, and end at its known equilibrium. Animals never "
        "shrink, so they keep what good spells give them, and a finite population is a little larger in size. "
        "That bias is of the first order, so the allowance is the coefficient of variation of the feeding level.",
        daphnia,
        quick=10,
        strict=50,
        control=("natural", 1.1),
    ),
]
