"""The split of variance into what the environment causes and what the fish's own luck adds."""

import numpy as np
import pandas as pd

from ibm.formula.tree import reads
from ibm.spec.scenario import Scenario, system_of
from ibm.spec.system import FloatArray, System

from .bench import Bench, Trial, by_census
from .fates import Fates
from .intervals import Interval, mean_of, student

PONDS = 4  # replicates in each environment
LEAST_ENVIRONMENTS, MOST_VALUES = 50, 4_000_000


def shares_chance(system: System) -> bool:
    """Whether anything that all fish of a replicate share is left to chance."""
    updates = [event for event in system.events if event.kind == "update"]
    formulas = [x.start for x in system.environment.values()] + [x for y in updates for x in y.effect_formulas()]
    return bool(
        system.parameters.keys() - system.values.keys()
        or any(value.noise for value in system.environment.values())
        or any(event.rate or (event.probability and event.probability.tree.value != 1) for event in updates)
        or reads((formula.tree for formula in formulas), "draw")
    )


def nested_split(bench: Bench, scenario: Scenario, replicates: int, threshold: int) -> pd.DataFrame:
    """A one-way analysis of variance. Each environment gives an unbiased term, so no normality is assumed."""
    times = np.array(system_of(scenario).run.census)
    count = max(LEAST_ENVIRONMENTS, min(replicates // PONDS, MOST_VALUES // (PONDS * len(times))))
    numbers = bench.fresh(count * PONDS)
    shared = [number for number in numbers[::PONDS] for _ in range(PONDS)]
    outcomes = [
        np.column_stack([by_census(block, "abundance"), np.isfinite(np.asarray(block.crossings))])
        for block in bench.run(Trial(scenario, numbers, [threshold], environments=shared))
    ]
    values = np.concatenate(outcomes).reshape(count, PONDS, -1)
    within, means = values.var(axis=1, ddof=1), values.mean(axis=1)
    between = (means - means.mean(axis=0)) ** 2 * count / (count - 1) - within / PONDS
    total = np.where(np.ptp(values, axis=(0, 1)) > 0, (within + between).mean(axis=0), np.nan)
    ratio = between.mean(axis=0) / total
    share = mean_of(ratio + (between - ratio * (within + between)) / total)
    return _table(times, mean_of(within), mean_of(between), share)


def demographic_only(fates: Fates) -> pd.DataFrame:
    """Where no chance is shared, all of the variance is demographic."""
    counts, total = fates.counts, fates.replicates
    samples = [(x["abundance"].to_numpy(float), x["replicates"].to_numpy()) for _, x in counts.groupby("time")]
    hits = np.isfinite(next(iter(fates.crossings.values()))).sum()
    variances, errors = [], []
    for values, weights in [*samples, (np.array([0.0, 1.0]), np.array([total - hits, hits]))]:
        squares = (values - weights @ values / total) ** 2 * total / (total - 1)
        variances.append(weights @ squares / total)
        errors.append(np.sqrt(weights @ (squares - variances[-1]) ** 2 / (total * (total - 1))))
    nothing = Interval(*np.zeros((3, len(variances))))
    return _table(fates.times, student(np.array(variances), np.array(errors), total - 1), nothing, nothing)


def _table(times: FloatArray, demographic: Interval, environmental: Interval, share: Interval) -> pd.DataFrame:
    return pd.DataFrame(
        {"outcome": ["abundance"] * len(times) + ["crossed"], "time": np.r_[times, times[-1]]}
        | demographic.clipped(0, np.inf).columns("demographic")
        | environmental.clipped(0, np.inf).columns("environmental")
        | share.clipped(0, 1).columns("environmental_share")
    )
