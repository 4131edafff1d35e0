"""The variance of each census value, and the covariances between them: within realisations, and between."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import ndimage

from .estimates import Estimate, root, scale_of
from .fluctuations import covariance_within_realisations
from .grid.scheme import Resolution
from .means import Means
from .model.adjoint import Array
from .model.errors import TooLarge
from .model.realisations import Realisations
from .model.switches import inputs
from .outcomes import SAMPLING_SLACK, SD_SLACK, STANDARD_ERRORS, sampling_error
from .plan import COARSEST, FREE_CLASSES, power_of_two
from .refinement import Refinement
from .solution import Solution

MAX_JOINT = 800  # entries whose whole covariance matrix is computed along with the variances
LEAST_JOINT = 12  # censuses among them
MOST_EFFORT = 5e5  # classes of fish times steps, over the realisations of one sweep
GUESS_FACTOR = 3.0  # a standard deviation is taken to be this many times further off than the means
LEAST_GUESS = 0.01  # and at least this far, unless a second level shows less early in the run
SWEEP_WORK = 2.5  # a step on the tape, in plain steps


class Deviations:
    """Arrays are (census time, column). This holds no solution, so it is small enough to keep and to pickle.

    variance  with the error that the resolution leaves
    sampling  the error that the number of realisations leaves
    joint     the censuses whose covariances are known; others need a further sweep
    """

    def __init__(self, means: Means, doubt: Array) -> None:
        """``doubt`` is an error in the variances that no resolution would lessen."""
        self.doubt = doubt
        self.plan, self.shape = means.plan, means.least.shape
        value, self.between = means.estimate.value[:, : means.width], means.between
        self.least = 1e-4 * np.nan_to_num(np.abs(value)).max(axis=0)  # a smaller sd is negligible beside the mean
        self.sampling, self.realisations = means.between_sampling, self._typical(means)
        most = max(MAX_JOINT // means.width, LEAST_JOINT)
        self.joint = np.unique(np.linspace(0, self.shape[0] - 1, most).round().astype(int))
        self.places = (self.joint[:, None] * means.width + np.arange(means.width)).ravel()
        self.solutions, self.matrices = means.solutions if means.keep else {}, dict[Resolution, Array]()
        self.cell_error = _cell_error(means)
        refinement = Refinement(
            self.plan,
            self._evaluate,
            self._shortfall,
            partial(_guessed, means),
            cells=not self.cell_error.any(),
            effort=0.1 if np.any(np.sqrt(doubt) > 100 * self.least) else 1.0,  # more digits would mean nothing
        )
        self.levels, within, self.solutions = refinement.levels, refinement.estimate, {}
        self.guessed, known = not refinement.compared and within.value.any(), within.error.copy()
        within.error[...] += self.cell_error * np.abs(within.value)
        if (rows := refinement.compared) < self.shape[0]:
            base = refinement.results[self.levels.base]
            seen = (np.abs(within.value - base) + within.error)[:rows] / scale_of(within.value[:rows], self.least**2)
            least = np.minimum(seen[rows // 2 :].max(axis=0), LEAST_GUESS) if rows else LEAST_GUESS
            within.error[rows:] += _guessed(means, base, least).error[rows:]
        self.gain = np.ones(self.shape)  # from the typical realisations to more of them
        if self.plan.structure.random:
            within = self._over_outcomes(means, within)
        variance = within.value + self.between.value
        self.variance = Estimate(variance, within.error + self.between.error + 2 * means.off_mesh * np.abs(variance))
        self.further_error = self.variance.error - known * self.gain + self.sampling  # beyond that of the matrices
        many = means.outcomes
        self.outcomes, self.values = many.solution.realisations, many.solution.values
        self.spread = np.sqrt(np.nan_to_num(self.between.value / many.moments.variances, posinf=0.0))

    def _typical(self, means: Means) -> Realisations:
        """The realisations within which demographic noise is followed: as many as cost little."""
        plan = self.plan
        if plan.structure.timed_by_fish or means.few.count == 1:
            return Realisations()
        if not plan.sampled:
            return means.few if means.few.count * plan.classes <= FREE_CLASSES else Realisations()
        count = power_of_two(FREE_CLASSES / 4 / (plan.classes + 1), 1, 256)
        return plan.sample(count, 1) if count >= 8 else Realisations()

    def _swept(self, solution: Solution, places: Array, joint: Array) -> tuple[Array, Array]:
        if solution.states is None:
            raise TooLarge("its covariance needs more memory than the solver allows itself; ask for the means only")
        level = max(solution.stepper.scheme.resolution)  # the truncation shrinks with it, so the error estimate sees it
        negligible = min(8e-3 / 2**level, 8 * self.plan.tolerance) if solution.classes > 300 else 1e-6
        entries = np.column_stack(np.divmod(places, self.shape[1]))
        return covariance_within_realisations(solution, entries, joint, negligible)

    def _evaluate(self, resolution: Resolution, censuses: int) -> tuple[Array, float]:
        solution = self.solutions.pop(resolution, None)
        if solution is None or solution.states is None or len(solution.values) < censuses:
            solution = self.plan.solve(resolution, self.realisations, censuses, keep=True)
        if resolution == self.plan.base:
            self.typical = _sizes(solution)
        scheme, count = solution.stepper.scheme, censuses * self.shape[1]
        before = scheme.work
        variances, self.matrices[resolution] = self._swept(solution, np.arange(count), self.places[self.places < count])
        return variances.reshape(censuses, -1), SWEEP_WORK * (scheme.work - before)

    def _shortfall(self, within: Estimate) -> Array:
        variance = within.value + self.between.value
        sd, error = root(Estimate(variance, within.error + self.cell_error * np.abs(within.value)))
        allowed = (
            SD_SLACK * self.plan.tolerance * scale_of(sd, self.least)
            + root(Estimate(variance, self.sampling + self.doubt)).error / 2
        )
        return (np.nan_to_num(error) / allowed).max(axis=1)

    def _over_outcomes(self, means: Means, within: Estimate) -> Estimate:
        """Allow for how demographic variance differs between realisations. If that matters, follow it in more."""
        plan, doubt = self.plan, self._doubt(means, self.typical)
        sd = scale_of(np.sqrt(np.abs(within.value + self.between.value)), self.least)
        matters = np.any(doubt * within.value > 1.5 * SAMPLING_SLACK * SD_SLACK * plan.tolerance * sd**2)
        count = power_of_two(MOST_EFFORT * plan.effort / len(plan.times) / (plan.classes + 1), 1, 1024)
        if matters and count >= 4 * self.realisations.count and not plan.structure.timed_by_fish:
            places, none = np.arange(within.value.size), np.zeros(0, int)
            more, fewer = (plan.solve(COARSEST, x, keep=True) for x in (plan.sample(count, 1), self.realisations))
            after, before = (self._swept(x, places, none)[0].reshape(self.shape) for x in (more, fewer))
            self.gain = np.where((before > 0) & (after > 0), after / before, 1.0)
            within, doubt = (
                Estimate(within.value * self.gain, within.error * self.gain),
                self._doubt(means, _sizes(more)),
            )
        self.sampling = self.sampling + doubt * np.abs(within.value)
        return within

    def _doubt(self, means: Means, typical: tuple[Array, int]) -> Array:
        """The relative error of a demographic variance that is averaged over few realisations.

        It follows the size of the sums that a column is made of. So it is about as far off as their means are, and
        bends with their scatter.
        """
        structure, many = self.plan.structure, means.outcomes.solution
        (found, count), (mean, _) = typical, _sizes(many)
        values = np.concatenate([many.values, many.terms], axis=1)
        scatter = np.nan_to_num(np.sqrt(many.realisations.mean((values - mean[..., None]) ** 2)) / scale_of(mean))
        gap = 2 * np.nan_to_num(np.abs(found - mean)) / scale_of(mean) + (2 * scatter**2 + scatter / 4) / np.sqrt(count)
        doubts = np.minimum(np.minimum(gap, STANDARD_ERRORS * scatter), 1.0)
        for column, tree in enumerate(structure.columns.values()):
            parts = [means.width + i for i, term in enumerate(structure.terms) if term in inputs(tree)]
            doubts[:, column] = doubts[:, [column, *parts]].max(axis=1)
        return doubts[:, : means.width]

    def covariance(self, places: Array) -> Estimate:
        """The covariance matrix of the entries at these places of the flattened (census time, column) array."""
        places, back = np.unique(places, return_inverse=True)
        if not np.isin(places, self.places).all():
            self._sweep_again(places)
        index: Array = np.searchsorted(self.places, places)
        parts = {x: y[np.ix_(*[index[index < len(y)]] * 2)][None] for x, y in self.matrices.items()}
        value, error = (x[0] for x in self.levels.combined({x: y for x, y in parts.items() if y.size}))
        gain, further = np.sqrt(self.gain.ravel()[places]), np.sqrt(np.abs(self.further_error.ravel()[places]))
        value, error = value * np.outer(gain, gain), error * np.outer(gain, gain)
        # An element is no more certain than the two variances that scale it.
        error = np.maximum(error, np.sqrt(np.outer(np.diag(error), np.diag(error))) / 2)
        between = self._between(places)
        error = np.maximum(error + np.outer(further, further), error + between.error)
        return Estimate(*(x[np.ix_(back, back)] for x in (value + between.value, error)))

    def _sweep_again(self, places: Array) -> None:
        """Replace the matrices by those of other entries. Those that were known stay, if there is room."""
        both = np.union1d(self.places, places)
        places, matrices = both if len(both) <= 2 * MAX_JOINT else places, {}
        for resolution, censuses in self.levels.rows.items():
            some = places[places < censuses * self.shape[1]]
            matrices[resolution] = np.zeros((0, 0))
            if len(some):
                solution = self.plan.solve(resolution, self.realisations, some[-1] // self.shape[1] + 1, keep=True)
                matrices[resolution] = self._swept(solution, some, np.arange(len(some)))[1]
        self.places, self.matrices = places, matrices

    def _between(self, places: Array) -> Estimate:
        outcomes, values = self.outcomes, self.values.reshape(-1, self.outcomes.count)[places]
        gaps = np.nan_to_num(values - outcomes.mean(values)[:, None], posinf=0.0, neginf=0.0)
        weights = outcomes.chances[:, 0] / (np.isfinite(values) @ outcomes.chances + 1e-300)
        gaps *= self.spread.ravel()[places, None] * np.sqrt(weights)
        by_group = np.stack([x @ x.T for x in np.split(gaps, outcomes.groups, axis=1)], axis=-1)
        return Estimate(by_group.sum(axis=-1), outcomes.groups * sampling_error(by_group))


def _inferred(means: Means, gaps: Array) -> Array:
    """The relative error of variances where the means have these gaps: from their own, or most columns', near then."""
    gaps = np.nan_to_num(np.abs(gaps[:, : means.width])) / scale_of(means.estimate.value[:, : means.width])
    gaps = np.maximum(gaps, np.quantile(gaps, 0.75, axis=1, keepdims=True))
    return 2 * GUESS_FACTOR * ndimage.maximum_filter1d(gaps, 2 * max(len(gaps) // 10, 1) + 1, axis=0)


def _guessed(means: Means, variances: Array, least: Array = LEAST_GUESS) -> Estimate:
    """Variances at the base level, with an error inferred from that of the means there."""
    relative = _inferred(means, means.refined.estimate.value - means.refined.results[means.levels.base])
    return Estimate(variances, np.maximum(relative, 2 * least) * np.abs(variances))


def _cell_error(means: Means) -> Array:
    """The relative error that the base's cells leave in variances, if the means show it to be negligible; else 0."""
    levels, results, none = means.levels, means.refined.results, np.zeros(means.least.shape)
    if means.plan.has_mesh or levels.cells[1:2] != [levels.base]:
        return none
    relative = np.maximum(_inferred(means, results[levels.base] - results[levels.cells[0]]), means.plan.tolerance / 2)
    return relative if relative.max() < SD_SLACK * means.plan.tolerance else none


def _sizes(solution: Solution) -> tuple[Array, int]:
    """The mean of each column and term, and over how many realisations."""
    realisations = solution.realisations
    return realisations.mean(np.concatenate([solution.values, solution.terms], axis=1)), realisations.count
