"""The expected census and histograms, and the variance that shared chance adds."""

from __future__ import annotations

import numpy as np

from ibm.formula.tree import walk

from .estimates import Estimate, scale_of
from .grid.scheme import Resolution
from .model.adjoint import Array
from .model.errors import Unsolvable
from .model.realisations import Realisations
from .model.structure import is_binary
from .outcomes import SD_SLACK, Moments, Outcomes, sampling_error
from .plan import COARSEST, Plan
from .refinement import Refinement
from .solution import Solution


class Means:
    """Arrays are (census time, column); in ``estimate`` and ``sampling`` the bins follow the columns.

    estimate  the means, with the error that the resolution leaves
    sampling  the error that the number of realisations leaves in them
    between   the variance between realisations, and ``between_sampling`` the like error of that
    """

    def __init__(self, plan: Plan, *, keep: bool) -> None:
        """With ``keep``, solutions that the covariance can use are kept."""
        structure, self.plan = plan.structure, plan
        self.keep, self.width = keep and not structure.random, len(structure.columns)
        self.few = plan.few
        first = plan.first or plan.solve(COARSEST, self.few)
        self.solutions, self.moments, plan.first = {COARSEST: first}, {COARSEST: Moments.of(first)}, None
        self.outcomes = outcomes = Outcomes(plan, first)
        self.least = np.sqrt(outcomes.moments.variances)  # a mean below its scatter needs no more digits than that has
        self.refined = refinement = Refinement(plan, self._evaluate, self._shortfall)
        self.levels, (value, error) = refinement.levels, refinement.estimate
        finest = [self.solutions[series[-1]] for series in (self.levels.steps, self.levels.cells) if series]
        self.off_mesh = max(map(share_off_mesh, finest))
        error = error + self.off_mesh * np.abs(value)
        error[:, self.width :] += self.solutions[
            max(x for x, n in self.levels.rows.items() if n == len(value))
        ].on_edges
        self.estimate, self.sampling = Estimate(value, error), outcomes.mean_error
        self.between, self.between_sampling = Estimate(*np.zeros((2, *self.least.shape))), outcomes.variance_error
        if structure.random:
            self._add_outcomes()

    def _evaluate(self, resolution: Resolution, censuses: int) -> tuple[Array, float]:
        if resolution not in self.solutions:
            self.solutions[resolution] = self.plan.solve(resolution, self.few, censuses, keep=self.keep)
            self.moments[resolution] = Moments.of(self.solutions[resolution])
        return self.moments[resolution].means, self.solutions[resolution].work

    def _shortfall(self, estimate: Estimate) -> Array:
        columns, bins = np.split(estimate.value, [self.width], axis=1)
        peak = SD_SLACK * np.abs(bins).max(initial=0.0) + 1e-9
        allowed = self.plan.tolerance * np.concatenate(
            [scale_of(columns, self.least), np.full(bins.shape, peak)], axis=1
        )
        return (np.nan_to_num(estimate.error) / (allowed + self.outcomes.mean_error / 2)).max(axis=1)

    def _add_outcomes(self) -> None:
        """Move the estimate from the few realisations to the many."""
        many, few, (value, error) = self.outcomes.moments, self.moments[COARSEST], self.estimate
        correction, gap = np.nan_to_num(value - few.means), np.nan_to_num(many.means - few.means)
        self.estimate = Estimate(np.where(np.isfinite(many.means), many.means + correction, value), error)
        # The few may lack an outcome, and with it the correction that it needs.
        relative = np.abs(correction / scale_of(value))[:, : self.width].max()
        self.sampling = self.sampling + np.abs(gap) * min(relative, 1.0)
        if self.plan.sampled:
            by_group = self.levels.combined({x: y.by_group for x, y in self.moments.items()}).value
            self.sampling = np.hypot(self.sampling, sampling_error(by_group - few.by_group))
        refined = self.levels.combined({x: y.variances for x, y in self.moments.items()})
        known = few.variances > 1e-6 * many.variances
        factor = np.where(known, refined.value / few.variances, 1.0)
        usual = np.clip(factor, 0.25, 4.0)
        variances = many.variances * usual
        missed = np.where(known, np.abs(factor - usual) * few.variances, np.abs(refined.value - few.variances))
        error = np.where(known, refined.error * np.minimum(many.variances / few.variances, 4.0), refined.error)
        self.between = Estimate(variances, error + missed)
        doubt = np.where(
            known, np.abs(usual - 1) * np.minimum(np.abs(few.variances / many.variances - 1), 1), 2 * relative
        )
        self.between_sampling = self.between_sampling * usual + np.nan_to_num(doubt) * many.variances

    def first_division_by_none(self) -> float | None:
        """The first census at which the dynamics divide by a count of fish that is below 1."""
        structure = self.plan.structure
        divisors = {node.args[1] for node in walk(*structure.dynamics) if node.op == "div"}
        counts = [x for x in structure.feedback_sums if x in divisors and is_binary(x.value)]
        if not counts:
            return None
        solution, censuses = self.solutions[COARSEST], set(structure.system.run.census)
        solution = solution if solution.states else self.plan.solve(COARSEST, Realisations(), keep=True)
        for state in solution.states or ():
            if state.time in censuses and state.cohorts.size:
                values, _ = solution.stepper.shared(state, structure.feedback_sums)
                if any(np.mean(values[x]) < 1 for x in counts):
                    return state.time
        return None


def share_off_mesh(solution: Solution) -> float:
    """The share of the fish that fell off the mesh."""
    losses = solution.stepper.scheme.mesh.off_mesh
    if sum(losses.values()) > 0.05:
        x, _ = max(losses, key=losses.__getitem__)
        raise Unsolvable(f"the values of {x.value[1]} spread too widely for the solver's mesh")
    return sum(losses.values())
