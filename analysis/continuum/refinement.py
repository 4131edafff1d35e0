"""Solve a scenario at rising resolution until the estimated error is within the tolerance."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ibm.formula.tree import Expr

from .estimates import Estimate, between_worlds, excess, extrapolated, mean_over, sampling_error
from .frames import Context, Frame
from .linear import Array
from .mesh import Outline
from .prediction import TooLarge, Unreachable
from .quadrature import Rule, draws_in
from .scheme import SECOND, Scheme
from .solution import Solution, solve
from .structure import Structure
from .survey import outlines_from, stretched, widened
from .timeline import coarse_times, halved
from .worlds import GROUPS, Grid, Sample, Worlds

MEAN_BUDGET, COVARIANCE_BUDGET = 6 * SECOND, 9 * SECOND  # no optional level is begun that would exceed these
HARD_LIMIT = 60 * SECOND  # for any one solution
MAX_LEVEL = 8
MAX_FULL = 1500  # entries for which the whole covariance matrix is computed at once
SD_SLACK = 5  # standard deviations may be this many tolerances off


class Ladder:
    """The solutions of one scenario at levels 0, 1, 2..."""

    def __init__(self, structure: Structure, tolerance: float) -> None:
        self.structure, self.tolerance = structure, tolerance
        self.patience = max(1e-3 / tolerance, 1.0)
        self.context = Context(structure.system.curves, structure.limits, Rule(1.0, 4.5, 0.5))
        self.times = coarse_times(structure, self.context)
        self.sample: Worlds | None = None
        if structure.random_paths or len(structure.fixed_draws) > 2:
            self.sample = Sample(GROUPS)
        self.outlines: dict[Expr, Outline] = {}
        if structure.meshed or structure.inherited:
            scout = Scheme(structure, 0, self._worlds(0), None)
            self.outlines = outlines_from(scout, solve(scout, self.times, None, HARD_LIMIT).march.parameters)
        self.stray = 0.0
        self.tails: list[tuple[Expr, int]] = []
        self.solutions = [self._first()]
        self.covariances: list[Estimate] = []
        self.full = False

    def _worlds(self, level: int) -> Worlds:
        if self.sample or not self.structure.random:
            return self.sample or Worlds()
        draws = self.structure.fixed_draws
        spacing = (0.6 if len(draws) == 1 else 0.75) ** level
        return Grid(draws, Rule(spacing, 4.5 + 0.4 * level, (0.5 + 0.382 * level) % 1), Frame(self.context, {}))

    def _first(self) -> Solution:
        """Level 0 settles the steps, the extent of the mesh and the number of worlds."""
        for attempt in range(8):
            scheme = Scheme(self.structure, 0, self._worlds(0), self.outlines)
            solution = solve(scheme, self.times, None, HARD_LIMIT / 2)
            self.times = solution.times
            self.tails = [place for place, stray in scheme.mesh.strays.items() if stray > 1e-9]
            lost = [place for place, stray in scheme.mesh.strays.items() if stray > 0.03 * self.tolerance]
            if not lost or attempt == 7:
                break
            for x, side in lost:
                self.outlines[x] = widened(self.structure, x, self.outlines[x], side)
        if self.sample:
            each = (
                sum(x.cohorts.size * (scheme.mesh.size + scheme.rows) + GROUPS for x in solution.states or ()) / GROUPS
            )
            affordable = MEAN_BUDGET * self.patience / (100 if self.structure.coupled else 40) / (each or np.inf) + 1
            self.sample = Sample(2 ** min(max(int(math.log2(affordable)), 6), 14))
            return self.solved(0)
        return self._with_exact_start(solution)

    def _with_exact_start(self, solution: Solution) -> Solution:
        """Founders are often all alike, which a mesh blurs. So the first census is taken without it, if it can be."""
        structure, scheme = self.structure, solution.march.scheme
        early = [x for x in structure.channels if x.per_fish and (0 in x.times or x.timing == "when")]
        if not structure.meshed or any(x.kernel or draws_in(*x.sets.values()) for x in early):
            return solution
        try:
            start = solve(Scheme(structure, scheme.level, scheme.worlds, {}), self.times[:1], self.times[:1], SECOND)
        except TooLarge:
            return solution
        solution.values[0], solution.histograms[0], solution.start = start.values[0], start.histograms[0], start
        solution.on_edges[0] = 0
        return solution

    def solved(self, level: int) -> Solution:
        outlines = dict(self.outlines)
        for x, side in self.tails:
            outlines[x] = stretched(self.structure, x, outlines[x], side, level)
        scheme = Scheme(self.structure, level, self._worlds(level), outlines)
        return self._with_exact_start(solve(scheme, halved(self.times, level), self.times, HARD_LIMIT * self.patience))

    def _next_work(self, works: Sequence[float]) -> float:
        return works[-1] * max(works[-1] / works[-2], 2.0)

    def means(self) -> tuple[Estimate, Estimate]:
        """The census and the histograms, each as (census time, column or bin)."""
        solutions = self.solutions
        while True:
            if len(solutions) >= 2:
                works = [solution.work for solution in solutions]
                census, bins = (
                    extrapolated([mean_over(x.march.worlds, getattr(x, name)) for x in solutions])
                    for name in ("values", "histograms")
                )
                peak = np.abs(bins.value).max(initial=0.0) + 1e-9
                worst = max(excess(census, self.least_means()).max(), bins.error.max(initial=0.0) / peak / SD_SLACK)
                budget = MEAN_BUDGET * (2 if len(solutions) == 2 else 1)
                if worst <= self.tolerance and (len(solutions) >= 3 or self._next_work(works) > 2 * SECOND):
                    break
                if len(solutions) > MAX_LEVEL or sum(works) + self._next_work(works) > budget * self.patience:
                    break
            try:
                solutions.append(self.solved(len(solutions)))
            except TooLarge:
                if len(solutions) < 2:
                    raise
                break
        finest = solutions[-1]
        self.stray = sum(finest.march.scheme.mesh.strays.values())
        if self.stray > 0.05:
            (x, _), _ = max(finest.march.scheme.mesh.strays.items(), key=lambda item: item[1])
            raise Unreachable(f"the values of {x.value[1]} spread too widely for the solver's mesh")
        census, bins = (
            Estimate(x.value, x.error + sampling_error(finest.march.worlds, values) + self.stray * np.abs(x.value))
            for x, values in ((census, finest.values), (bins, finest.histograms))
        )
        return census, Estimate(bins.value, bins.error + finest.on_edges)

    def _covariance(self, solution: Solution, entries: Sequence[tuple[int, int]], full: bool) -> Estimate:
        from .fluctuations import covariance_within_worlds

        level = solution.march.scheme.level  # the truncation shrinks with the level, so the error estimate sees it
        size = max(state.cohorts.weights.size for state in solution.states or ())
        negligible = min(2e-3 / 2**level, 2 * self.tolerance) if size > 1000 else 1e-6
        within = covariance_within_worlds(solution, entries, full, negligible)
        if not np.all(np.isfinite(within)):
            raise Unreachable("its fluctuations grow without bound; ask for the means only")
        positions, columns = np.array(entries, int).reshape(-1, 2).T
        first = np.flatnonzero(positions == 0)
        if solution.start and solution.start.states and len(first):
            exact = covariance_within_worlds(solution.start, [entries[int(i)] for i in first], full, negligible)
            within[np.ix_(first, first) if full else first] = exact
            if full:
                deviations = np.sqrt(np.maximum(np.diag(within), 0))
                bound = np.outer(deviations[first], deviations)
                within[first] = np.clip(within[first], -bound, bound)
                within[:, first] = within[first].T
        between = between_worlds(solution.march.worlds, solution.values[positions, columns], full)
        groups = np.sqrt(solution.march.worlds.count) if solution.march.worlds.sampled else np.inf
        return Estimate(within + between.value, between.error + np.abs(within) / groups)

    def least_deviations(self) -> Array:
        """Standard deviations that are nothing beside the mean of their column."""
        return 1e-4 * np.nan_to_num(np.abs(mean_over(self.solutions[0].march.worlds, self.solutions[0].values))).max(
            axis=0
        )

    def least_means(self) -> Array:
        """Means that are nothing beside the differences between worlds."""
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
            before = solution.march.scheme.work
            self.covariances.append(self._covariance(solution, entries, self.full))
            works.append(4 * (solution.march.scheme.work - before))
            if level:
                variances = [(np.diag(x.value) if self.full else x.value).reshape(shape) for x in self.covariances]
                estimate = _root(extrapolated(variances))
                spent = sum(works) + self._next_work(works) > COVARIANCE_BUDGET * self.patience
                sampling = self.covariances[-1].error
                sampling = (np.diag(sampling) if self.full else sampling).reshape(shape)
                unsampled = Estimate(estimate.value, estimate.error - sampling / (2 * estimate.value + 1e-300))
                if spent or excess(unsampled, self.least_deviations()).max() <= SD_SLACK * self.tolerance:
                    break
        if estimate is None:
            raise TooLarge("its covariance needs more memory than the solver allows itself; ask for the means only")
        variance = extrapolated(variances)
        return _root(Estimate(variance.value, variance.error + sampling + 2 * self.stray * np.abs(variance.value)))

    def covariance(self, entries: Sequence[tuple[int, int]]) -> Estimate:
        if self.full:
            index = np.array([position * len(self.structure.columns) + column for position, column in entries], int)
            levels = [Estimate(*(x[np.ix_(index, index)] for x in level)) for level in self.covariances]
        else:
            levels = [self._covariance(x, entries, True) for x in self.solutions[: len(self.covariances)][-3:]]
        value, error = (x[0] for x in extrapolated([level.value[None] for level in levels]))
        # An element is no more certain than the two variances that scale it.
        shared = np.sqrt(np.outer(np.diag(error), np.diag(error))) / 2
        return Estimate(value, np.maximum(error, shared) + levels[-1].error + 2 * self.stray * np.abs(value))


def _root(variance: Estimate) -> Estimate:
    """The standard deviation. What is left of a variance that cancels is rounding, and counts as error."""
    value: Array = np.maximum(variance.value, 0.0)
    floor = 1e-9 * np.nan_to_num(value).max(axis=0)
    error = variance.error + np.abs(variance.value - value)
    value, error = np.where(value > floor, value, 0.0), error + np.where(value > floor, 0.0, value)
    root = np.sqrt(value)
    return Estimate(root, np.maximum(np.sqrt(value + error) - root, root - np.sqrt(np.maximum(value - error, 0.0))))
