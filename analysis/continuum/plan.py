"""What is settled once for a scenario: its coarsest steps, the extent of its mesh, and its realisations."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable, Mapping

import numpy as np

from ibm.formula.tree import Expr

from .estimates import Scatter
from .grid.clock import Clock
from .grid.extent import extents_from, stretched, widened, with_cuts
from .grid.mesh import Extent
from .grid.scheme import SECOND, Resolution, Scheme
from .grid.time_steps import coarse_times, halved
from .model.adjoint import Array
from .model.errors import TooLarge, Unsolvable
from .model.frames import Context, Frame
from .model.quadrature import DISCRETE, Rule, draws_in, moment, rounding_variance
from .model.realisations import GROUPS, RARE, ProductRule, Realisations, SobolSample, Tail
from .model.structure import Structure, inside, traits_in
from .solution import Solution, solve

COARSEST = Resolution(0, 0)
HARD_LIMIT = 60 * SECOND  # for any one solution
FREE_CLASSES = 1500  # arrays of this size cost little more than the calls that make them


class Plan:
    """Solves a scenario at any resolution. ``first`` is the coarsest solution, by which the plan was made."""

    def __init__(self, structure: Structure, tolerance: float) -> None:
        self.tolerance, self.effort = tolerance, max(1e-3 / tolerance, 1.0)
        self._adopt(structure)
        self.times = coarse_times(structure, self.context)
        self.sampled = structure.random_paths or len(structure.fixed_draws) > 2
        self.dimensions, self.rare, self.numbers = 128, dict[Tail, float](), dict[Hashable, int]()
        self.extents: dict[Expr, Extent] = {}
        self.tails: list[tuple[Expr, int]] = []
        scouts = self.sample(GROUPS) if self.sampled else self.product(0)
        if structure.meshed or structure.inherited:
            pilot = Scheme(structure, COARSEST, scouts, None, self.clock)
            self.extents = extents_from(pilot, solve(pilot, self.times, None, HARD_LIMIT).stepper.parameters)
        scouts = self.sample(16 * GROUPS) if self.sampled and structure.batched else scouts
        scouts.tails = {}
        self.first: Solution | None = self._scouted(scouts)
        self.rare = {tail: chance for tail, chance in scouts.tails.items() if 0 < chance < RARE}
        self.dimensions, scouts.tails = len(self.numbers) + 1, None
        self.classes = self.first.classes / (1 if structure.batched else scouts.count)  # of one realisation
        scheme = self.first.stepper.scheme
        self.growth = self._growth(scheme)
        self.smooth = any(  # some draw has nodes, and not cells
            x.value[0] not in DISCRETE and x not in scheme.directions[source]
            for source in structure.sources
            for x in draws_in(*source.formulas())
        )
        self.few = scouts  # the realisations that are solved at every resolution
        if self.sampled:
            count = scouts.count if structure.batched else power_of_two(FREE_CLASSES / (self.classes + 1), GROUPS, 1024)
            # Brownian paths are made afresh once the steps are known.
            if self.rare or count > scouts.count or any(x in structure.volatilities for x in structure.environment):
                self.numbers, self.first = {}, None
                self.few = self.sample(count)

    def _adopt(self, structure: Structure) -> None:
        self.structure, self.clocks = structure, dict[Expr, Clock]()
        self.context = Context(structure.system.curves, structure.limits, Rule(1.0, 4.5, 0.5), structure.tolerances)

    def clock(self, speed: Expr) -> Clock:
        if speed not in self.clocks:
            self.clocks[speed] = Clock(speed, self.context, self.structure.instants)
        return self.clocks[speed]

    def sample(self, count: int, groups: int = GROUPS) -> SobolSample:
        return SobolSample(count, self.dimensions, self.rare if count >= 4 * GROUPS else {}, self.numbers, groups)

    def product(self, level: int) -> Realisations:
        draws = self.structure.fixed_draws
        return ProductRule(draws, level, Frame(self.context, {})) if draws else Realisations()

    @property
    def joint(self) -> bool:
        """Whether steps and cells must be refined together, as where fish move over a mesh at every step."""
        return any(map(self.structure.moves, self.structure.meshed))

    @property
    def has_mesh(self) -> bool:
        return not all(extent.values for extent in self.extents.values())

    @property
    def scatter(self) -> tuple[Scatter, Scatter]:
        """That of the levels of steps, and of cells."""
        steps = Scatter.MUCH if self.has_mesh else Scatter.LITTLE
        return steps, Scatter.MUCH if self.has_mesh or self.smooth else Scatter.LEAST if self.growth >= 4 else steps

    @property
    def base(self) -> Resolution:
        """The coarsest steps, with the finest cells that cost little more than the coarsest."""
        most = math.sqrt(FREE_CLASSES) if self.structure.paired and self.structure.meshed else FREE_CLASSES / 3
        level = np.log(most / (self.classes + 1)) / np.log(self.growth) if self.growth > 1 else 0
        return Resolution(0, 0 if self.joint else int(np.clip(level, 0, 3 if self.structure.paired else 6)))

    def _growth(self, scheme: Scheme) -> float:
        """About how many times as many classes of fish each level of cells has; 1 if nothing can be refined."""
        structure = self.structure
        growth = [1.5 if structure.paired else 1.0]
        for source in structure.sources:
            smooth = [x for x in draws_in(*source.formulas()) if x.value[0] not in DISCRETE]
            growth.append(math.prod(2.0 if x in scheme.directions[source] else 1.5 for x in smooth))
        effects = [tree for x in structure.channels for tree in (*x.sets.values(), *x.changes.values())]
        effects += [moment(x.count, 2) + rounding_variance(x.count) for x in structure.sources if x.count]
        growth += [1.5 for x in draws_in(*effects) if x.value[0] not in DISCRETE]
        return max(growth) * 1.7 ** sum(not extent.values for extent in self.extents.values())

    def _scouted(self, realisations: Realisations) -> Solution:
        """Settle the steps, and widen the mesh until the fish stay on it."""
        for attempt in range(8):
            structure = self.structure
            scheme = Scheme(structure, COARSEST, realisations, self.extents, self.clock, batched=structure.batched)
            solution = solve(scheme, self.times, None, HARD_LIMIT / 2, keep=not structure.random)
            self.times = solution.times
            self.tails = [place for place, off_mesh in scheme.mesh.off_mesh.items() if off_mesh > 1e-9]
            lost = [place for place, off_mesh in scheme.mesh.off_mesh.items() if off_mesh > 0.03 * self.tolerance]
            if not lost or attempt == 7:
                break
            for x, side in lost:
                self.extents[x] = widened(structure, x, self.extents[x], side)
        return self._with_exact_start(solution)

    def _with_exact_start(self, solution: Solution) -> Solution:
        """Founders are often all alike, which a mesh blurs. So the first census is taken without it, if it can be."""
        structure, scheme = self.structure, solution.stepper.scheme
        early = [x for x in structure.channels if x.per_fish and (0 in x.times or x.timing == "when")]
        counted = traits_in(inside([*structure.columns.values(), *structure.histograms.values()]))
        if not any(x in counted and not self.extents[x].values for x in structure.meshed):
            return solution
        if any(x.kernel or draws_in(*x.sets.values()) for x in early):
            return solution
        bare = Scheme(structure, scheme.resolution, scheme.realisations, {}, self.clock, batched=bool(scheme.batches))
        try:
            start = solve(bare, self.times[:1], self.times[:1], SECOND, keep=solution.states is not None)
        except TooLarge:
            return solution
        solution.values[0], solution.histograms[0], solution.start = start.values[0], start.histograms[0], start
        solution.on_edges[0], solution.terms[0] = 0, start.terms[0]
        return solution

    def solve(
        self,
        resolution: Resolution,
        realisations: Realisations,
        censuses: int | None = None,
        *,
        keep: bool = False,
        shifts: Mapping[Expr, float] | None = None,
    ) -> Solution:
        """The solution up to the last of so many censuses. With ``keep``, the adjoint can replay it."""
        structure, extents = self.structure, dict(self.extents)
        for x, side in self.tails:
            extents[x] = stretched(structure, x, extents[x], side, resolution.cells)
        batched = structure.batched and not keep
        scheme = Scheme(structure, resolution, realisations, extents, self.clock, batched=batched, shifts=shifts)
        times, until = halved(self.times, resolution.time), structure.system.run.census[:censuses][-1]
        return self._with_exact_start(
            solve(scheme, times, self.times, HARD_LIMIT * self.effort, until=until, keep=keep)
        )

    def moved_to(self, structure: Structure) -> Plan:
        """The same plan for other values of the parameters. Steps move with the instants that they end at."""
        plan, before = copy.copy(self), self.structure
        if _kind(structure) != _kind(before):
            raise Unsolvable("these parameters change what is followed or drawn, so they need a plan of their own")
        plan._adopt(structure)
        old, new = (np.array(sorted(x.instants)) for x in (before, structure))
        plan.times = _moved_times(self.times, old, new)
        plan.extents = {x: y if y.values else with_cuts(structure, x, y) for x, y in self.extents.items()}
        plan.few = plan.renewed(self.few)
        return plan

    def renewed(self, realisations: Realisations) -> Realisations:
        """Those of other parameters, for this plan's. A product rule holds the chances of discrete draws."""
        return self.product(realisations.level) if isinstance(realisations, ProductRule) else realisations


def power_of_two(count: float, least: int, most: int) -> int:
    """The largest that is no more than ``count``, within limits."""
    return int(np.clip(2 ** int(math.log2(np.clip(count, 1, 1e9))), least, most))


def _kind(structure: Structure) -> tuple[object, ...]:
    """What a plan rests on."""
    return structure.meshed, structure.inherited, structure.random_paths, [x.value for x in structure.fixed_draws]


def _moved_times(times: Array, old: Array, new: Array) -> Array:
    """The times, stretched between the instants if these correspond, and else with the new instants among them."""
    if len(old) == len(new) and np.all(np.diff(new) < 1.5 * np.diff(old) + 0.1 * np.diff(times).max()):
        return np.interp(times, old, new)
    distances = np.abs(times - new[np.searchsorted((new[1:] + new[:-1]) / 2, times)])
    return np.union1d(times[distances > 1e-6 * new[-1]], new)
