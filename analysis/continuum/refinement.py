"""Refine the steps and the cells, each apart, until the estimated error is within the tolerance.

The errors of the two nearly add up. So fine cells are solved with the longest steps, and short steps with cheap cells;
each series is extrapolated, and their corrections are added. A finer level stops at the last census that needs it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from .estimates import Estimate, Scatter, extrapolated
from .grid.scheme import SECOND, Resolution
from .model.adjoint import Array
from .model.errors import TooLarge
from .plan import Plan

MAX_LEVEL = 8
MIXED = 0.03  # of the smaller correction, for how each depends on the other
BUDGET = 2.5 * SECOND  # no further level is begun that would exceed this
NEAR, NEAR_BUDGET = 6.0, 6 * SECOND  # or this, once the error is within so many tolerances
POOR, POOR_BUDGET = 40.0, 10 * SECOND  # or this, for an error of so many tolerances

Evaluation = Callable[[Resolution, int], tuple[Array, float]]  # to so many censuses: values by census, and the work
Guess = Callable[[Array], Estimate]
Shortfall = Callable[[Estimate], Array]  # at each census, the worst error as a multiple of what is allowed


@dataclass
class Levels:
    """The resolutions that were solved. Both series hold ``base``; ``rows`` says how many censuses each has."""

    base: Resolution
    scatter_of_steps: Scatter
    scatter_of_cells: Scatter
    steps: list[Resolution] = field(default_factory=list)
    cells: list[Resolution] = field(default_factory=list)
    rows: dict[Resolution, int] = field(default_factory=dict)

    def combined(self, results: Mapping[Resolution, Array]) -> Estimate:
        """The estimate from an array for each resolution. Those of finer levels may be cut short along any axis."""
        parts = [self.along(series, results) for series in (self.steps, self.cells) if len(series) > 1]
        if len(parts) < 2:  # a single level tells nothing of its error
            return parts[0] if parts else Estimate(results[self.base], np.zeros(results[self.base].shape))
        value = parts[0].value + np.nan_to_num(parts[1].value - results[self.base])
        mixed = MIXED * np.nan_to_num(np.minimum(*(np.abs(x.value - results[self.base]) for x in parts)))
        return Estimate(value, parts[0].error + np.nan_to_num(parts[1].error) + mixed)

    def along(self, series: list[Resolution], results: Mapping[Resolution, Array]) -> Estimate:
        """Each element from the finest levels that hold it. One that only the base holds gets no error here."""
        value, error = results[self.base].copy(), np.zeros(results[self.base].shape)
        scatter = self.scatter_of_cells if series is self.cells else self.scatter_of_steps
        finest: dict[tuple[int, ...], list[Array]] = {}  # for each shape
        for last, count in product(range(1, len(series)), (2, 3)):
            if count <= last + 1 and all(x in results for x in series[last + 1 - count : last + 1]):
                levels = [results[x] for x in series[last + 1 - count : last + 1]]
                finest[min(x.shape for x in levels)] = levels
        for shape in sorted(finest, reverse=True):
            part = tuple(map(slice, shape))
            value[part], error[part] = extrapolated([x[part] for x in finest[shape]], scatter)
        return Estimate(value, error)


class Refinement:
    """Chooses the levels for one quantity, and holds its value at each."""

    def __init__(
        self,
        plan: Plan,
        evaluate: Evaluation,
        shortfall: Shortfall,
        guess: Guess | None = None,
        *,
        cells: bool = True,
        effort: float = 1.0,
    ) -> None:
        """``guess`` gives an error for the base level alone. It serves where it is small, or a second level is dear.

        Without ``cells``, only the steps are refined. ``effort`` scales the budget for the levels after the second.
        """
        self.effort = effort * plan.effort
        self.plan, self.evaluate, self.shortfall = plan, evaluate, shortfall
        self.results: dict[Resolution, Array] = {}
        self.works: dict[Resolution, float] = {}
        self.worst: dict[Resolution, float] = {}  # the last shortfall of each series, by its second level
        self.spent, self.censuses = 0.0, len(plan.structure.system.run.census)
        self.levels = levels = Levels(plan.base, *plan.scatter)
        self._add(levels.steps, levels.base, self.censuses)
        self.compared = self.censuses  # how many censuses have more than one level
        if guess:
            guessed = shortfall(guess(self.estimate.value))
            too_dear = 4 * self.spent > 1.5 * BUDGET * plan.effort and guessed.max() < POOR
            self.compared = min(np.flatnonzero(guessed > 0.5).max(initial=-2) + 2, self.censuses)
            if too_dear:  # of a run with very many censuses, the first part can be afforded
                self.compared = min(self.compared, self.censuses // 10 * (self.censuses > 100))
        if not self.compared:
            return
        if cells and plan.growth > 1 and not plan.joint:
            self._add(levels.cells, Resolution(0, max(levels.base.cells - 1, 0)), self.compared)
            self._add(levels.cells, self._after(levels.cells), self.compared)
        self._add(levels.steps, self._after(levels.steps), self.compared)
        unfinished = [x for x in (levels.steps, levels.cells) if x]
        for series in unfinished if plan.has_mesh else ():  # two levels with a mesh may agree by accident
            if self.spent + self._next_work(series, self.compared) < BUDGET / 2:
                self._add(series, self._after(series), self.compared)
        while unfinished and (overall := shortfall(self.estimate)).max() > 1:
            errors = [shortfall(Estimate(self.estimate.value, levels.along(x, self.results).error)) for x in unfinished]
            worst = int(np.argmax([x[overall > 1].max() for x in errors]))
            if not self._refined(unfinished[worst], errors[worst], overall):
                del unfinished[worst]

    @property
    def estimate(self) -> Estimate:
        return self.levels.combined(self.results)

    def _after(self, series: list[Resolution]) -> Resolution:
        time, cells = series[-1]
        return (
            Resolution(time, cells + 1)
            if series is self.levels.cells
            else Resolution(time + 1, cells + self.plan.joint)
        )

    def _add(self, series: list[Resolution], resolution: Resolution, rows: int) -> None:
        if resolution not in self.results:
            self.results[resolution], work = self.evaluate(resolution, rows)
            self.works[resolution], self.levels.rows[resolution] = work, rows
            self.spent += work
        series.append(resolution)

    def _next_work(self, series: list[Resolution], rows: int) -> float:
        before, last = (self.works[x] / self.levels.rows[x] for x in series[-2:])
        growth = last / before
        return (
            last
            * rows
            * (max(growth, 2.0) if series is self.levels.steps else min(max(growth**2, 1.1), max(growth, 4.0)))
        )

    def _refined(self, series: list[Resolution], own: Array, overall: Array) -> bool:
        """Add a level to the series, if that would help and the budget allows."""
        helps = (overall > 1) & (own > 0.3 * overall) & (np.arange(len(own)) < self.levels.rows[series[-1]])
        if not helps.any() or len(series) > MAX_LEVEL:
            return False
        before, self.worst[series[1]] = self.worst.get(series[1], np.inf), own[helps].max()
        if len(series) > 3 and own[helps].max() > max(0.8 * before, NEAR):  # it is getting nowhere
            return False
        needing = np.flatnonzero((overall > 0.8) & (own > 0.2))[-1] + 1
        rows, worst = min(needing + 1, self.levels.rows[series[-1]], self.compared), own[helps].max()
        budget = POOR_BUDGET if worst > POOR else NEAR_BUDGET if overall.max() < NEAR else BUDGET
        if self.spent + self._next_work(series, rows) > budget * self.effort:
            return False
        try:
            self._add(series, self._after(series), rows)
        except TooLarge:
            return False
        return True
