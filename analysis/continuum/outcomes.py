"""Average over the chance that all fish share.

Many realisations are solved at the coarsest resolution only. A few are solved at every resolution, and the difference
that refinement makes to those is added.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .estimates import scale_of
from .model.adjoint import Array
from .model.errors import TooLarge
from .model.realisations import GROUPS
from .model.switches import inputs
from .plan import COARSEST, Plan, power_of_two
from .solution import Solution

STANDARD_ERRORS = 3.0
SAMPLING_SLACK = 20  # a sampling error may be this many tolerances
SD_SLACK = 5  # a standard deviation may be this many times further off than a mean
MOST_SAMPLED = 2**14
MOST_VALUES = 8_000_000  # of the census, over all realisations
USUAL_EFFORT, MOST_EFFORT = 1.5e6, 1.2e7  # classes of fish times steps, in a sample


class Moments(NamedTuple):
    """Over the realisations, as (census time, ...). The last axis of ``by_group`` holds the groups' own ``means``."""

    means: Array  # of the columns, and then of the bins
    variances: Array  # of the columns
    by_group: Array
    variances_by_group: Array

    @classmethod
    def of(cls, solution: Solution) -> Moments:
        realisations, values = solution.realisations, solution.values
        mean = realisations.mean(values)
        squares = (values - mean[..., None]) ** 2
        squares *= np.fmax.reduce(values, axis=2, keepdims=True) > np.fmin.reduce(values, axis=2, keepdims=True)
        shares = realisations.chances.reshape(realisations.groups, -1).sum(axis=1)
        return cls(
            np.concatenate([mean, solution.histograms @ shares], axis=1),
            np.nan_to_num(realisations.mean(squares)),
            np.concatenate([realisations.group_means(values), solution.histograms], axis=1),
            realisations.group_means(squares),
        )


def sampling_error(by_group: Array) -> Array:
    """From the disagreement of independent groups, along the last axis."""
    count = np.isfinite(by_group).sum(axis=-1)
    gaps = np.nan_to_num(by_group - (np.nansum(by_group, axis=-1) / count)[..., None])
    return np.nan_to_num(STANDARD_ERRORS * np.sqrt((gaps**2).sum(axis=-1) / (count * (count - 1))), posinf=0.0)


class Outcomes:
    """The many realisations, with the errors that their number leaves in the means and variances."""

    def __init__(self, plan: Plan, few: Solution) -> None:
        self.plan = plan
        self.solution, self.moments = few, Moments.of(few)
        self.mean_error, self.variance_error = (np.zeros(x.shape) for x in self.moments[:2])
        each = len(plan.times) * (1 if plan.structure.batched else plan.classes + 3)
        affordable = min(MOST_EFFORT * plan.effort / each, MOST_VALUES / few.values[..., 0].size)
        if plan.sampled:
            self._sample(power_of_two(min(USUAL_EFFORT / each, affordable), 4 * GROUPS, 4096))
            count, shortfall = self.solution.realisations.count, self._shortfall() / SAMPLING_SLACK
            more = power_of_two(min(2.5 * count * shortfall**1.5, affordable), count, MOST_SAMPLED)
            if shortfall > 0.9 and more > count:
                self._sample(more)
        elif plan.structure.random:
            self._integrate(affordable)

    def _sample(self, count: int) -> None:
        self.solution = self.plan.solve(COARSEST, self.plan.sample(count))
        self.moments = Moments.of(self.solution)
        self.mean_error, self.variance_error = map(sampling_error, self.moments[2:])
        # Groups may agree because each has the same number of some outcome. One more or less is beyond their notice.
        means, variances = np.abs(self.moments.means[:, : self.variance_error.shape[1]]), self.moments.variances
        self.mean_error[:, : means.shape[1]] += np.fmin(means, np.sqrt(variances)) * GROUPS / count / 4
        self.variance_error += variances * GROUPS / count / 4

    def _integrate(self, affordable: float) -> None:
        """Finer product rules, until two agree."""
        changes = self.mean_error, self.variance_error
        for level in range(1, 12):
            rule, before, earlier = self.plan.product(level), self.moments, changes
            if level > 1 and (rule.count > affordable / 4 or self._shortfall() < 0.3):
                return
            try:
                self.solution = self.plan.solve(COARSEST, rule)
            except TooLarge:
                if level == 1:
                    raise
                return
            self.moments = Moments.of(self.solution)
            changes = tuple(np.nan_to_num(np.abs(x - y)) for x, y in zip(self.moments[:2], before, strict=False))
            self.mean_error, self.variance_error = (np.maximum(x, y / 8) for x, y in zip(changes, earlier, strict=True))

    def _shortfall(self) -> float:
        """The worst error of a column, in tolerances."""
        variances = self.moments.variances
        means, errors = (x[:, : variances.shape[1]] for x in (self.moments.means, self.mean_error))
        sd = scale_of(np.sqrt(variances), 1e-2 * np.nan_to_num(np.abs(means)))
        worst = np.maximum(errors / scale_of(means, np.sqrt(variances)), self.variance_error / (2 * SD_SLACK * sd**2))
        return float(worst.max()) / self.plan.tolerance

    def unseen(self) -> Array:
        """For each column, how large a change a rare outcome might make, if no sampled one changes it at all.

        Discrete draws have their rare outcomes in the sample. A threshold on a continuous draw need not have.
        """
        structure, values = self.plan.structure, self.solution.values
        drawn = {leaf for draws in structure.shared_draws.values() for leaf in draws.values()}
        hidden = structure.rules(structure.formulas, (structure.varying - structure.driven) | drawn)
        if not (hidden or getattr(self.solution.realisations, "omitted", False)) or not structure.random:
            return np.zeros(values.shape[1])
        peaks = np.nan_to_num(np.abs(self.moments.means)).max(axis=0)
        trees = structure.columns.values()
        sizes = [
            max(peak, 1.0, peaks[0] * structure.reads_fish([tree])) * (not structure.varying.isdisjoint(inputs(tree)))
            for peak, tree in zip(peaks, trees, strict=False)
        ]
        return np.where(self.moments.variances.any(axis=0), 0.0, sizes)
