"""Refine the steps and the cells, each apart, until the estimated error is within the tolerance.

The errors of the two nearly add up. So fine cells are solved with the longest steps, and short steps with cheap cells;
each series is extrapolated, and their corrections are added. A finer level stops at the last census that needs it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from .estimates import Estimate, extrapolated
from .grid.scheme import SECOND, Resolution
from .model.adjoint import Array
from .model.errors import TooLarge
from .plan import Plan

MAX_LEVEL = 8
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
    regular: bool  # there is no mesh, whose errors of several orders may cancel
    manifold: bool  # cells extend in several directions, so a threshold cuts many of them
    steps: list[Resolution] = field(default_factory=list)
    cells: list[Resolution] = field(default_factory=list)
    rows: dict[Resolution, int] = field(default_factory=dict)

    def combined(self, results: Mapping[Resolution, Array]) -> Estimate:
        """The estimate from an array for each resolution. Those of finer levels may be cut short along any axis."""
        parts = [self.along(series, results) for series in (self.steps, self.cells) if len(series) > 1]
        if len(parts) < 2:  # a single level tells nothing of its error
            return parts[0] if parts else Estimate(results[self.base], np.zeros(results[self.base].shape))
        value = parts[0].value + np.nan_to_num(parts[1].value - results[self.base])
        return Estimate(value, parts[0].error + np.nan_to_num(parts[1].error))

    def along(self, series: list[Resolution], results: Mapping[Resolution, Array]) -> Estimate:
        """Each element from the finest levels that hold it."""
        value, error = (np.full(results[series[0]].shape, np.nan) for _ in range(2))
        shapes = [results[x].shape if x in results else None for x in series]
        for last in range(1, len(series)):
            if shapes[last] is not None and shapes[last] not in shapes[last + 1 :]:
                part = tuple(map(slice, shapes[last] or ()))
                levels = [results[x][part] for x in series[max(last - 2, 0) : last + 1]]
                value[part], error[part] = extrapolated(levels, self.regular, self.manifold and series is self.cells)
        return Estimate(value, error)


class Refinement:
    """Chooses the levels for one quantity, and holds its value at each."""

    def __init__(self, plan: Plan, evaluate: Evaluation, shortfall: Shortfall, guess: Guess | None = None) -> None:
        """``guess`` gives an error for the base level alone. It is used if a second level would exceed the budget."""
        self.plan, self.evaluate, self.shortfall = plan, evaluate, shortfall
        self.results: dict[Resolution, Array] = {}
        self.works: dict[Resolution, float] = {}  # for the whole run
        self.spent, self.censuses = 0.0, len(plan.structure.system.run.census)
        self.levels = levels = Levels(
            plan.base, all(extent.values for extent in plan.extents.values()), plan.growth >= 4
        )
        self._add(levels.steps, levels.base, self.censuses)
        if guess and 4 * self.spent > 1.5 * BUDGET * plan.effort and shortfall(guess(self.estimate.value)).max() < POOR:
            return
        if plan.growth > 1 and not plan.joint:
            self._add(levels.cells, Resolution(0, max(levels.base.cells - 1, 0)), self.censuses)
            self._add(levels.cells, self._after(levels.cells), self.censuses)
        self._add(levels.steps, self._after(levels.steps), self.censuses)
        unfinished = [x for x in (levels.steps, levels.cells) if x]
        for series in () if levels.regular else unfinished:  # two levels with a mesh may agree by accident
            if self.spent + self._next_work(series, self.censuses) < BUDGET / 2:
                self._add(series, self._after(series), self.censuses)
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
        needing = np.flatnonzero((overall > 0.8) & (own > 0.2))[-1] + 1
        rows, worst = min(needing + 1, self.levels.rows[series[-1]]), own[helps].max()
        budget = POOR_BUDGET if worst > POOR else NEAR_BUDGET if overall.max() < NEAR else BUDGET
        if self.spent + self._next_work(series, rows) > budget * self.plan.effort:
            return False
        try:
            self._add(series, self._after(series), rows)
        except TooLarge:
            return False
        return True
