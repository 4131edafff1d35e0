"""The split of variance into what the environment causes and what demographic noise adds."""

import numpy as np
import pandas as pd

from ibm.spec.scenario import Scenario, system_of
from ibm.spec.system import FloatArray

from ..intervals import Interval, mean_of, student
from ..runner import MOST_VALUES, Runner, Treatment, by_census
from .outcomes import Outcomes

PER_ENVIRONMENT = 4  # replicates
LEAST_ENVIRONMENTS = 50


def variance_components(runner: Runner, scenario: Scenario, replicates: int, threshold: int) -> pd.DataFrame:
    """A one-way analysis of variance. Each environment gives an unbiased term, so no normality is assumed."""
    times = np.array(system_of(scenario).run.census)
    count = max(LEAST_ENVIRONMENTS, min(replicates // PER_ENVIRONMENT, MOST_VALUES // (PER_ENVIRONMENT * len(times))))
    numbers = runner.new_replicates(count * PER_ENVIRONMENT)
    shared = [number for number in numbers[::PER_ENVIRONMENT] for _ in range(PER_ENVIRONMENT)]
    blocks = [
        np.column_stack([by_census(block, "abundance"), np.isfinite(np.asarray(block.crossings))])
        for block in runner.run(Treatment(scenario, numbers, [threshold], environments=shared))
    ]
    values = np.concatenate(blocks).reshape(count, PER_ENVIRONMENT, -1)
    within, means = values.var(axis=1, ddof=1), values.mean(axis=1)
    between = (means - means.mean(axis=0)) ** 2 * count / (count - 1) - within / PER_ENVIRONMENT
    total = np.where(np.ptp(values, axis=(0, 1)) > 0, (within + between).mean(axis=0), np.nan)
    ratio = between.mean(axis=0) / total
    share = mean_of(ratio + (between - ratio * (within + between)) / total)
    return _table(times, mean_of(within), mean_of(between), share)


def demographic_only(outcomes: Outcomes) -> pd.DataFrame:
    """Where no chance is shared, all of the variance is demographic."""
    counts, total = outcomes.counts, outcomes.replicates
    samples = [(x["abundance"].to_numpy(float), x["replicates"].to_numpy()) for _, x in counts.groupby("time")]
    hits = np.isfinite(next(iter(outcomes.crossings.values()))).sum()
    variances, errors = [], []
    for values, weights in [*samples, (np.array([0.0, 1.0]), np.array([total - hits, hits]))]:
        squares = (values - weights @ values / total) ** 2 * total / (total - 1)
        variances.append(weights @ squares / total)
        errors.append(np.sqrt(weights @ (squares - variances[-1]) ** 2 / (total * (total - 1))))
    nothing = Interval(*np.zeros((3, len(variances))))
    return _table(outcomes.times, student(np.array(variances), np.array(errors), total - 1), nothing, nothing)


def _table(times: FloatArray, demographic: Interval, environmental: Interval, share: Interval) -> pd.DataFrame:
    return pd.DataFrame(
        {"outcome": ["abundance"] * len(times) + ["crossed"], "time": np.r_[times, times[-1]]}
        | demographic.clipped(0, np.inf).columns("demographic")
        | environmental.clipped(0, np.inf).columns("environmental")
        | share.clipped(0, 1).columns("environmental_share")
    )
