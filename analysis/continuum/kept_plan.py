"""Plan once and evaluate often: the means of one scenario at many values of its parameters.

The steps, cells, mesh and realisations stay as they were planned, so the means are a repeatable and nearly smooth
function of the parameters. Only the levels that change them much are solved again. What the finer levels added at
the planned values is added as it is, and counted as error elsewhere. The error is not estimated afresh, so it misses
a process that was absent at the planned values, and a rule that is near its threshold and falls the other way; only
``predict`` looks for those.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import product

import numpy as np

from ibm.spec.scenario import ScenarioLike, as_scenario, system_of

from .estimates import Estimate, scale_of
from .means import Means, share_off_mesh
from .model.adjoint import Array
from .model.errors import Unsolvable
from .model.structure import Structure
from .outcomes import Moments
from .plan import COARSEST, Plan
from .prediction import solving
from .refinement import Levels
from .solution import Solution

SMALL = 20  # a correction of no more than so many tolerances is kept, and not solved for again


class KeptPlan:
    """Arrays are (census time, column), with the bins of the histograms after the columns."""

    def __init__(self, scenario: ScenarioLike, tolerance: float = 1e-3) -> None:
        self.scenario = as_scenario(scenario)
        with solving(self.scenario.name):
            self.plan = Plan(Structure(system_of(self.scenario)), tolerance)
            means = Means(self.plan, keep=False)
            best, self.width = means.estimate.value, means.width
            self.levels, value = _cheapest(means)
            gap = np.nan_to_num(means.outcomes.moments.means - means.moments[COARSEST].means)
            needed = np.abs(gap / scale_of(best))[:, : self.width].max() > SMALL * tolerance
            self.many = means.outcomes.solution.realisations if needed else None
            value = value + gap * needed
            self.correction = np.nan_to_num(best - value) / scale_of(value)
            self.error = (means.estimate.error + means.sampling) / scale_of(value)

    def means(self, parameters: Mapping[str, float | str]) -> Estimate:
        """Raises ``OutOfReach`` where the values change what kind of model it is, or take the fish off the mesh."""
        with solving(self.scenario.name):
            plan = self.plan.moved_to(Structure(system_of(self.scenario.replace(parameters))))
            wanted = [*self.levels.steps, *self.levels.cells, *([COARSEST] if self.many else [])]
            solutions = {x: plan.solve(x, plan.few) for x in dict.fromkeys(wanted)}
            for solution in solutions.values():
                _check_listed_values(self.plan, solution)
            results = {x: Moments.of(solution).means for x, solution in solutions.items()}
            value, off_mesh = self.levels.combined(results).value, max(map(share_off_mesh, solutions.values()))
            if self.many:
                many = plan.solve(COARSEST, plan.renewed(self.many))
                value = value + np.nan_to_num(Moments.of(many).means - results[COARSEST])
            if value.shape != self.correction.shape:
                raise Unsolvable("these parameters change the censuses or bins, so they need a plan of their own")
            scale = scale_of(value)
            return Estimate(value + self.correction * scale, (self.error + np.abs(self.correction) + off_mesh) * scale)


def _check_listed_values(planned: Plan, solution: Solution) -> None:
    """A trait with few values has a node for each. Fish with a new value would be given the nearest old one."""
    scheme = solution.stepper.scheme
    for (x, _), share in scheme.mesh.off_mesh.items():
        changed = [*scheme.structure.settings(x)] != [*planned.structure.settings(x)]
        if share > 0 and changed and planned.extents[x].values:
            raise Unsolvable(f"these parameters change the values of {x.value[1]}, so they need a plan of their own")


def _cheapest(means: Means) -> tuple[Levels, Array]:
    """The levels of least work that leave only a small correction, or else come nearest to that, and their means."""
    levels, refinement, best = means.levels, means.refined, means.refined.estimate.value
    steps, cells = ([x for x in series if levels.rows[x] == len(best)] for series in (levels.steps, levels.cells))
    choices = [replace(levels, base=x, steps=[x], cells=[]) for x in (*steps, *cells)]
    for i, j in product(range(1, len(steps)), range(len(cells) + 1)):
        choices.append(
            replace(levels, steps=steps[i - 1 : i + 1], cells=cells[j - 1 : j + 1] if 0 < j < len(cells) else [])
        )
    choices += [replace(levels, steps=[levels.base], cells=cells[j - 1 : j + 1]) for j in range(1, len(cells))]
    choices = [replace(x, steps=list(dict.fromkeys([levels.base, *x.steps]))) if x.cells else x for x in choices]
    values = [x.combined(refinement.results).value for x in choices]

    def cost(number: int) -> tuple[float, float]:
        gap = np.nan_to_num(np.abs(values[number] - best) / scale_of(best))[:, : means.width].max()
        used = {*choices[number].steps, *choices[number].cells}
        return max(gap, SMALL * means.plan.tolerance), sum(refinement.works[x] for x in used)

    chosen = min(range(len(choices)), key=cost)
    return choices[chosen], values[chosen]
