"""On generated fisheries of independent lives, the truth lies within twice the stated error.

The truth is integrated here over the fate of one fish, on fine grids, with none of the solver's code.
"""

import numpy as np
import pytest
from ibm.analysis.continuum import predict
from scipy import integrate, special, stats

YEARS, PARTS = 5, 200  # and parts of a year in the grid of time
COLUMNS = ("abundance", "biomass", "net_kept", "net_yield")


def generated(seed):
    """A scenario, and its means and standard deviations as (census, column)."""
    random = np.random.default_rng(seed)
    m, f, k, limit, decay = random.uniform([0.1, 0.1, 0.15, 200, 0.3], [0.6, 1.0, 0.5, 380, 0.8]).round(2)
    knife, seasonal, varied, uneven = random.random(4) < 0.5
    spread, sigma = 40.0 * varied, 0.5 * uneven
    data = {
        "run": {"duration": YEARS, "census": 1},
        "traits": {
            "linf": {"birth": f"normal(mean=500, sd={spread})" if varied else 500},
            "length": {"birth": 60, "drift": f"{k} * (linf - length)"},
            "weight": {"formula": "1e-8 * length**3"},
        },
        "totals": {"biomass": "sum(weight)", "mean_length": "mean(length)"},  # a ratio makes year classes be sampled
        "initial": [{"count": 1000, "age": f"exponential(rate={decay})"}],
        "events": {
            "natural": {"kind": "death", "rate": m},
            "recruits": {"kind": "arrival", "every": 1, "count": f"poisson(mean=400 * {_effect(sigma)})"},
        },
        "gears": {
            "net": {
                "effort": f"{f} * (time % 1 < {0.4 if seasonal else 2})",
                "selectivity": f"length >= {limit}" if knife else f"1 / (1 + exp(({limit} - length) / 20))",
            }
        },
    }

    def moments(age, linf, chances, years):
        """Of one fish that enters with this age and linf, as (power, census, column)."""
        times = np.arange(years * PARTS + 1) / PARTS
        middles = (times[1:] + times[:-1]) / 2
        edges, inside = (
            linf[:, None] - (linf[:, None] - 60) * np.exp(-k * (age[:, None] + x)) for x in (times, middles)
        )
        sharp = np.clip((edges[:, 1:] - limit) / (np.diff(edges) + 1e-300), 0, 1)
        fishing = (
            f * (middles % 1 < (0.4 if seasonal else 2)) * (sharp if knife else special.expit((inside - limit) / 20))
        )
        alive = np.exp(-np.pad(np.cumsum(m + fishing, axis=1), ((0, 0), (1, 0))) / PARTS)
        kept, found = -np.diff(alive) * fishing / (m + fishing), []
        for power in (1, 2):
            living = (chances @ (alive * x) for x in (1, (1e-8 * edges**3) ** power))
            landed = (np.r_[0, np.cumsum(chances @ (kept * x))] for x in (1, (1e-8 * inside**3) ** power))
            found.append(np.column_stack([*living, *landed])[::PARTS])
        return np.array(found)

    scores = np.linspace(-5.5, 5.5, 45) if varied else np.zeros(1)
    sizes, shares = 500 + spread * scores, stats.norm.pdf(scores) / stats.norm.pdf(scores).sum()
    ages = np.r_[np.linspace(0, 12, 240, endpoint=False), np.linspace(12, 60, 97)]
    rule = integrate.simpson(np.eye(len(ages)), x=ages) * decay * np.exp(-decay * ages)
    founders = sum(x * moments(ages, 0 * ages + linf, rule, YEARS) for linf, x in zip(sizes, shares, strict=True))
    recruit = moments(0 * sizes, sizes, shares, YEARS)
    mean, variance = 1000 * founders[0], 1000 * (founders[1] - founders[0] ** 2)
    mean[1:] += 400 * np.cumsum(recruit[0], axis=0)[:-1]
    variance[1:] += np.cumsum(400 * recruit[1] + np.expm1(sigma**2) * (400 * recruit[0]) ** 2, axis=0)[:-1]
    return data, mean, np.sqrt(np.maximum(variance, 0))


def _effect(sigma):
    return f"lognormal(median={np.exp(-(sigma**2) / 2)}, sigma={sigma})" if sigma else 1


def comparisons(seed):
    """For each mean and standard deviation after time 0: whether twice the error covers it, and a gap of 3% too."""
    data, *truths = generated(seed)
    prediction, found = predict(data), []
    for truth, end in zip(truths, ("", "_sd"), strict=True):
        value, error = (x[[name + end for name in COLUMNS]].to_numpy() for x in (prediction.census, prediction.error))
        found.append([(np.abs(value - x * truth) <= 2 * error + 1e-5 * truth)[1:] for x in (1, 1.03)])
    return np.moveaxis(found, 1, 0)


@pytest.mark.parametrize("seeds", [range(1), pytest.param(range(1, 40), marks=pytest.mark.slow)])
def test_the_truth_is_within_twice_the_error(seeds):
    covered, wrong = np.moveaxis([comparisons(seed) for seed in seeds], 1, 0)
    print(f"covered: {covered[:, 0].mean():.3f} of means, {covered[:, 1].mean():.3f} of sds, in {covered.size} in all")
    assert covered[:, 0].mean() >= 0.95 and covered[:, 1].mean() >= 0.95
    assert not wrong[:, 0].any()
