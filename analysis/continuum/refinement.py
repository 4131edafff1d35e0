"""Solve a scenario at rising resolution until the estimated error is within the tolerance."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ibm.formula.tree import Expr, walk

from .estimates import Estimate, between_realisations, extrapolated, mean_over, relative_error, sampling_error
from .grid.extent import extents_from, stretched, widened
from .grid.mesh import Extent
from .grid.scheme import SECOND, Scheme
from .grid.time_steps import coarse_times, halved
from .model.adjoint import Array
from .model.errors import TooLarge, Unsolvable
from .model.frames import Context, Frame
from .model.quadrature import Rule, draws_in
from .model.realisations import GROUPS, ProductRule, Realisations, SobolSample
from .model.structure import Structure, is_binary
from .solution import Solution, solve

MEAN_BUDGET, COVARIANCE_BUDGET = 6 * SECOND, 9 * SECOND  # no optional level is begun that would exceed these
HARD_LIMIT = 60 * SECOND  # for any one solution
MAX_LEVEL = 8
MAX_FULL = 1500  # entries for which the whole covariance matrix is computed at once
SD_SLACK = 5  # standard deviations may be this many tolerances off


class Refinement:
    """The solutions of one scenario at levels 0, 1, 2..."""

    def __init__(self, structure: Structure, tolerance: float) -> None:
        self.structure, self.tolerance = structure, tolerance
        self.effort_factor = max(1e-3 / tolerance, 1.0)
        self.context = Context(structure.system.curves, structure.limits, Rule(1.0, 4.5, 0.5), structure.tolerances)
        self.times = coarse_times(structure, self.context)
        self.sample: Realisations | None = None
        if structure.random_paths or len(structure.fixed_draws) > 2:
            self.sample = SobolSample(GROUPS)
        self.extents: dict[Expr, Extent] = {}
        if structure.meshed or structure.inherited:
            pilot = Scheme(structure, 0, self._realisations(0), None)
            self.extents = extents_from(pilot, solve(pilot, self.times, None, HARD_LIMIT).stepper.parameters)
        self.off_mesh = 0.0
        self.tails: list[tuple[Expr, int]] = []
        self.solutions = [self._first()]
        self.covariances: list[Estimate] = []
        self.full = False

    def _realisations(self, level: int) -> Realisations:
        if self.sample or not self.structure.random:
            return self.sample or Realisations()
        draws = self.structure.fixed_draws
        spacing = (0.6 if len(draws) == 1 else 0.75) ** level
        return ProductRule(draws, Rule(spacing, 4.5 + 0.4 * level, (0.5 + 0.382 * level) % 1), Frame(self.context, {}))

    def _first(self) -> Solution:
        """Level 0 settles the steps, the extent of the mesh and the number of realisations."""
        for attempt in range(8):
            scheme = Scheme(self.structure, 0, self._realisations(0), self.extents)
            solution = solve(scheme, self.times, None, HARD_LIMIT / 2)
            self.times = solution.times
            self.tails = [place for place, off_mesh in scheme.mesh.off_mesh.items() if off_mesh > 1e-9]
            lost = [place for place, off_mesh in scheme.mesh.off_mesh.items() if off_mesh > 0.03 * self.tolerance]
            if not lost or attempt == 7:
                break
            for x, side in lost:
                self.extents[x] = widened(self.structure, x, self.extents[x], side)
        if self.sample:
            each = (
                sum(x.cohorts.size * (scheme.mesh.size + scheme.rows) + GROUPS for x in solution.states or ()) / GROUPS
            )
            affordable = (
                MEAN_BUDGET * self.effort_factor / (100 if self.structure.coupled else 40) / (each or np.inf) + 1
            )
            self.sample = SobolSample(2 ** min(max(int(math.log2(affordable)), 6), 14))
            return self.solved(0)
        return self._with_exact_start(solution)

    def _with_exact_start(self, solution: Solution) -> Solution:
        """Founders are often all alike, which a mesh blurs. So the first census is taken without it, if it can be."""
        structure, scheme = self.structure, solution.stepper.scheme
        early = [x for x in structure.channels if x.per_fish and (0 in x.times or x.timing == "when")]
        if not structure.meshed or any(x.kernel or draws_in(*x.sets.values()) for x in early):
            return solution
        try:
            start = solve(
                Scheme(structure, scheme.level, scheme.realisations, {}), self.times[:1], self.times[:1], SECOND
            )
        except TooLarge:
            return solution
        solution.values[0], solution.histograms[0], solution.start = start.values[0], start.histograms[0], start
        solution.on_edges[0] = 0
        return solution

    def solved(self, level: int) -> Solution:
        """The solution at one level."""
        extents = dict(self.extents)
        for x, side in self.tails:
            extents[x] = stretched(self.structure, x, extents[x], side, level)
        scheme = Scheme(self.structure, level, self._realisations(level), extents)
        return self._with_exact_start(
            solve(scheme, halved(self.times, level), self.times, HARD_LIMIT * self.effort_factor)
        )

    def _next_work(self, works: Sequence[float]) -> float:
        return works[-1] * max(works[-1] / works[-2], 2.0)

    def means(self) -> tuple[Estimate, Estimate]:
        """The census and the histograms, each as (census time, column or bin)."""
        solutions = self.solutions
        while True:
            if len(solutions) >= 2:
                works = [solution.work for solution in solutions]
                census, bins = (
                    extrapolated([mean_over(x.stepper.realisations, getattr(x, name)) for x in solutions])
                    for name in ("values", "histograms")
                )
                peak = np.abs(bins.value).max(initial=0.0) + 1e-9
                worst = max(
                    relative_error(census, self.least_means()).max(), bins.error.max(initial=0.0) / peak / SD_SLACK
                )
                budget = MEAN_BUDGET * (2 if len(solutions) == 2 else 1)
                if worst <= self.tolerance and (len(solutions) >= 3 or self._next_work(works) > 2 * SECOND):
                    break
                if len(solutions) > MAX_LEVEL or sum(works) + self._next_work(works) > budget * self.effort_factor:
                    break
            try:
                solutions.append(self.solved(len(solutions)))
            except TooLarge:
                if len(solutions) < 2:
                    raise
                break
        finest = solutions[-1]
        self.off_mesh = sum(finest.stepper.scheme.mesh.off_mesh.values())
        if self.off_mesh > 0.05:
            (x, _), _ = max(finest.stepper.scheme.mesh.off_mesh.items(), key=lambda item: item[1])
            raise Unsolvable(f"the values of {x.value[1]} spread too widely for the solver's mesh")
        census, bins = (
            Estimate(
                x.value, x.error + sampling_error(finest.stepper.realisations, values) + self.off_mesh * np.abs(x.value)
            )
            for x, values in ((census, finest.values), (bins, finest.histograms))
        )
        return census, Estimate(bins.value, bins.error + finest.on_edges)

    def first_division_by_none(self) -> float | None:
        """The first census at which the dynamics divide by a count of fish that is below 1."""
        structure, solution = self.structure, self.solutions[0]
        divisors = {node.args[1] for node in walk(*structure.dynamics) if node.op == "div"}
        counts = [x for x in structure.feedback_sums if x in divisors and is_binary(x.value)]
        censuses = set(structure.system.run.census)
        for state in (solution.states or ()) if counts else ():
            if state.time in censuses and state.cohorts.size:
                values, _ = solution.stepper.shared(state, structure.feedback_sums)
                if any(np.mean(values[x]) < 1 for x in counts):
                    return state.time
        return None

    def _covariance(self, solution: Solution, entries: Sequence[tuple[int, int]], full: bool) -> Estimate:
        from .fluctuations import covariance_within_realisations

        level = solution.stepper.scheme.level  # the truncation shrinks with the level, so the error estimate sees it
        size = max(state.cohorts.weights.size for state in solution.states or ())
        negligible = min(2e-3 / 2**level, 2 * self.tolerance) if size > 1000 else 1e-6
        within = covariance_within_realisations(solution, entries, full, negligible)
        if not np.all(np.isfinite(within)):
            raise Unsolvable("its fluctuations grow without bound; ask for the means only")
        positions, columns = np.array(entries, int).reshape(-1, 2).T
        first = np.flatnonzero(positions == 0)
        if solution.start and solution.start.states and len(first):
            exact = covariance_within_realisations(solution.start, [entries[int(i)] for i in first], full, negligible)
            within[np.ix_(first, first) if full else first] = exact
            if full:
                deviations = np.sqrt(np.maximum(np.diag(within), 0))
                bound = np.outer(deviations[first], deviations)
                within[first] = np.clip(within[first], -bound, bound)
                within[:, first] = within[first].T
        between = between_realisations(solution.stepper.realisations, solution.values[positions, columns], full)
        groups = np.sqrt(solution.stepper.realisations.count) if solution.stepper.realisations.sampled else np.inf
        return Estimate(within + between.value, between.error + np.abs(within) / groups)

    def least_deviations(self) -> Array:
        """For each column, the size below which a standard deviation is negligible beside the mean."""
        coarsest = self.solutions[0]
        return 1e-4 * np.nan_to_num(np.abs(mean_over(coarsest.stepper.realisations, coarsest.values))).max(axis=0)

    def least_means(self) -> Array:
        """For each column, the size below which a mean is negligible beside the spread between realisations."""
        return np.nan_to_num(np.std(self.solutions[-1].values, axis=2)).max(axis=0) if self.sample else 0.0

    def deviations(self) -> Estimate:
        """The standard deviations, as (census time, column)."""
        shape = self.solutions[0].values.shape[:2]
        entries = list(np.ndindex(shape))
        self.full = len(entries) <= MAX_FULL
        works: list[float] = []
        estimate = None
        for level in range(MAX_LEVEL):
            if level == len(self.solutions):
                self.solutions.append(self.solved(level))
            solution = self.solutions[level]
            if solution.states is None:
                break
            before = solution.stepper.scheme.work
            self.covariances.append(self._covariance(solution, entries, self.full))
            works.append(4 * (solution.stepper.scheme.work - before))
            if level:
                variances = [(np.diag(x.value) if self.full else x.value).reshape(shape) for x in self.covariances]
                estimate = _root(extrapolated(variances))
                spent = sum(works) + self._next_work(works) > COVARIANCE_BUDGET * self.effort_factor
                sampling = self.covariances[-1].error
                sampling = (np.diag(sampling) if self.full else sampling).reshape(shape)
                unsampled = Estimate(estimate.value, estimate.error - sampling / (2 * estimate.value + 1e-300))
                if spent or relative_error(unsampled, self.least_deviations()).max() <= SD_SLACK * self.tolerance:
                    break
        if estimate is None:
            raise TooLarge("its covariance needs more memory than the solver allows itself; ask for the means only")
        variance = extrapolated(variances)
        return _root(Estimate(variance.value, variance.error + sampling + 2 * self.off_mesh * np.abs(variance.value)))

    def covariance(self, entries: Sequence[tuple[int, int]]) -> Estimate:
        """The covariance matrix of (census, column) entries. ``deviations`` must have been called."""
        if self.full:
            index = np.array([position * len(self.structure.columns) + column for position, column in entries], int)
            levels = [Estimate(*(x[np.ix_(index, index)] for x in level)) for level in self.covariances]
        else:
            levels = [self._covariance(x, entries, True) for x in self.solutions[: len(self.covariances)][-3:]]
        value, error = (x[0] for x in extrapolated([level.value[None] for level in levels]))
        # An element is no more certain than the two variances that scale it.
        shared = np.sqrt(np.outer(np.diag(error), np.diag(error))) / 2
        return Estimate(value, np.maximum(error, shared) + levels[-1].error + 2 * self.off_mesh * np.abs(value))


def _root(variance: Estimate) -> Estimate:
    """The standard deviation. What is left of a variance that cancels is rounding, and counts as error."""
    value: Array = np.maximum(variance.value, 0.0)
    floor = 1e-9 * np.nan_to_num(value).max(axis=0)
    error = variance.error + np.abs(variance.value - value)
    value, error = np.where(value > floor, value, 0.0), error + np.where(value > floor, 0.0, value)
    root = np.sqrt(value)
    return Estimate(root, np.maximum(np.sqrt(value + error) - root, root - np.sqrt(np.maximum(value - error, 0.0))))
