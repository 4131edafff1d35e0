"""Everything that is fixed while a scenario is solved at one resolution."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from ibm.formula.tree import TIME, ZERO, Expr, factors, product, trait

from ..model.adjoint import Array, expanded, primal, scatter, sum_over
from ..model.channels import Source
from ..model.demographic_noise import DemographicNoise
from ..model.frames import Context, FacePair, Frame, Values
from ..model.quadrature import Rule, draws_in
from ..model.realisations import Realisations
from ..model.structure import Structure, traits_in
from ..model.switches import Threshold, averaged_given, inputs, switches_of
from .batches import Batches
from .cells import cut
from .clock import Clock
from .cohorts import Cohorts, centres, faces
from .diffusion import Diffusion
from .flow import Flow
from .mesh import Axis, Extent, Mesh
from .singular_rates import with_path_averages

# Effort is counted, not timed, so that a scenario gives the same numbers on every machine.
SECOND = 1.1e7  # about the work of one second
FRAME_WORK = 2500  # of setting up an evaluation


class Resolution(NamedTuple):
    """How often the time steps have been halved, and how often the cells of the draws, the mesh and the lattices."""

    time: int
    cells: int


class Scheme:
    """The discretisation at one resolution.

    Without extents this is the scheme of the pilot run, a small Monte Carlo solution that finds where the mesh should
    lie: draws are sampled, and every trait belongs to the cohorts. With ``batches``, all realisations share one set of
    cohorts.
    """

    def __init__(
        self,
        structure: Structure,
        resolution: Resolution,
        realisations: Realisations,
        extents: dict[Expr, Extent] | None,
        clocks: Callable[[Expr], Clock],
        *,
        batched: bool = False,
        shifts: Mapping[Expr, float] | None = None,
    ) -> None:
        self.structure, self.resolution, self.realisations = structure, resolution, realisations
        self.is_pilot = extents is None
        self.batches = Batches(realisations) if batched else None
        random = np.random.default_rng(0) if self.is_pilot else None
        self.context = Context(
            structure.system.curves, structure.limits, self.rule(sharp=False), structure.tolerances, random, shifts
        )
        smooth = sum(not extent.values for x, extent in (extents or {}).items() if x in structure.meshed)
        axes = {x: Axis(extent, self._intervals(x, smooth)) for x, extent in (extents or {}).items()}
        self.mesh = Mesh({x: axis for x, axis in axes.items() if x in structure.meshed})
        self.inherited_axes = {x: axis for x, axis in axes.items() if x in structure.inherited}
        self.carried = [x for x in structure.traits if x not in self.mesh.axes]
        self.fineness = 0.2 / 2**resolution.time  # the part of its age that a cohort may span
        self.partner_nodes = 32 * 2**resolution.cells

        tolerance = 3e-4 / 4**resolution.time
        drifts, correlations = structure.drifts, structure.system.correlations
        self.cohort_flow, self.trait_flow, self.environment_flow = (
            Flow({x: drifts[x] for x in group if x in drifts}, self.context, tolerance, clocks)
            for group in (self.carried, structure.traits, structure.environment)
        )
        self.trait_diffusion, self.environment_diffusion = (
            Diffusion({x: structure.volatilities[x] for x in group if x in structure.volatilities}, correlations)
            for group in (structure.traits, structure.environment)
        )
        self.transported = [x for x in self.mesh.axes if structure.moves(x)]
        self.rates = {
            x: with_path_averages(structure, self.context, x.trigger) for x in structure.channels if x.timing == "rate"
        }
        self.risks = [x for x in self.rates if x.per_fish]
        self.trial_risks = [x for x in self.risks if self.is_pilot or structure.affects_mean_field(x)]
        self.seasons = {x: product(y for y in factors(x.trigger) if inputs(y) == {TIME}) for x in self.rates}
        self.conditions = [x for x in structure.channels if x.timing == "when" and x.per_fish]
        compared = {x for tree in structure.dynamics for switch in switches_of(tree) for x in inputs(switch)}
        compared = {trait(x.value[1]) if x.op == "trait" else x for x in compared}
        compared |= {x for channel in structure.channels if channel.timing == "when" for x in inputs(channel.trigger)}
        self.passing = {  # the drifts that can carry a value through a threshold at a known instant
            x: drift for x, drift in drifts.items() if x in compared and inputs(drift).isdisjoint(structure.sums)
        }
        self.directions = {source: self._directions(source) for source in structure.sources}
        self.rows = 1 + 2 * max(map(len, self.directions.values()), default=0)
        self.cache: dict[object, Array] = {}
        static = {*self.carried, *structure.parameters} - drifts.keys()
        self.static_switches = {
            switch: numbers for switch, numbers in structure.switches.items() if inputs(switch) <= static
        }
        self.trajectories: dict[object, Array] = {}  # of newborn, which are often the same from step to step
        self.intrinsic: dict[Expr, bool] = {}
        self.fixed_paths = all(self.is_intrinsic(tree) for x in self.carried for tree in structure.motion(x))
        self.fixed_paths &= not structure.responsive and not self.is_pilot
        self.pilot_cohorts: list[Cohorts] = []  # what the pilot run has seen
        self.work, self.work_limit = 0.0, np.inf

    def rule(self, *, sharp: bool) -> Rule:
        level = self.resolution.cells
        return Rule((0.5 if sharp else 0.7) ** level, min(4.5 + 0.4 * level, 6.1), (0.5 + 0.381966 * level) % 1)

    def _intervals(self, x: Expr, axes: int) -> int:
        structure = self.structure
        moves = structure.moves(x)
        paired = x in traits_in(field.value.joint for field in structure.fields)  # a kernel has a width of its own
        base = (32, 32, 14, 8)[axes] if x in structure.sharp else (16, 16, 12, 8)[axes] if moves else 8
        base = max(base, (24, 24, 12, 8)[axes]) if paired else base
        base = min(base, 14) if x in structure.inherited else base
        return round(base * (2 if x in structure.sharp else 1.6 if moves else 1.45) ** self.resolution.cells)

    def _directions(self, source: Source) -> list[Expr]:
        """The ways in which the cells of a source extend: the time of birth, then each draw that matters."""
        if self.is_pilot:
            return []
        structure = self.structure
        draws = structure.spreading_draws(source, structure.sharp.intersection(self.carried))
        spread = any(x.source is source and x.timing != "calendar" for x in structure.channels)
        placed = self.placed_on_axes(source)
        draws -= {draw for x in placed for draw in draws_in(source.at_birth[x])}
        directions = sorted(draws, key=lambda draw: draw.value) + [x for x in placed if x in structure.sharp]
        return [TIME] * (spread and bool(self.cohort_flow.drifts)) + directions

    def placed_on_axes(self, source: Source) -> list[Expr]:
        return [x for x in self.inherited_axes if traits_in([source.at_birth.get(x, ZERO)], "parent", "other")]

    def frame(
        self, cohorts: Cohorts, points: Values, shared: Values, time: Array, span: FacePair | None = None
    ) -> Frame:
        self.work += FRAME_WORK + cohorts.size * (0.25 * self.mesh.size + self.rows)
        given = centres(points) | self.mesh.nodes | self.local(shared, cohorts.realisation)
        given[TIME] = np.float64(time) if isinstance(time, float) else time
        frame = Frame(self.context, given, faces(points, self.structure.discrete) + self.mesh.face_pairs, span)
        frame.absorbing = self.structure.absorbing
        return frame

    def shifted(self, values: Values, others: Values, time: Array, moment: Array) -> Values:
        """The values a moment later or earlier, as far as comparisons can tell. Their drifts may read ``others``."""
        frame, shifted = Frame(self.context, others | values | {TIME: time}), dict(values)
        for x in self.passing.keys() & values.keys():
            speed = primal(frame(self.passing[x]))
            shifted[x] = values[x] + moment * np.where(np.isfinite(speed), speed, 0.0)
        return shifted

    def is_intrinsic(self, tree: Expr) -> bool:
        """Whether a formula reads nothing but the fish's own traits."""
        known = self.intrinsic.get(tree)
        if known is None:
            known = self.intrinsic[tree] = all(x in self.structure.traits for x in inputs(tree))
        return known

    def at_real_values(self, tree: Expr) -> bool:
        """Whether a formula is read only where fish can be. For a mesh, the pilot run is the judge."""
        return all(self.mesh.axes[x].extent.values for x in inputs(tree) & self.mesh.axes.keys())

    def reads_mesh(self, trees: Iterable[Expr], rate: Expr) -> bool:
        """Whether the mean of these effects, for the fish whom the rate picks, differs over the mesh."""
        return any(not inputs(averaged_given(tree, rate)).isdisjoint(self.mesh.axes) for tree in trees)

    def divided(
        self, cohorts: Cohorts, switches: dict[Expr, set[Threshold]], shared: Values, noise: DemographicNoise
    ) -> Cohorts:
        """Cut the cells at these thresholds. Paths that respond to the population need their cells whole."""
        own = {*self.carried, *self.structure.parameters}
        thresholds = [
            (switch, number) for switch in switches if inputs(switch) <= own for number, _ in sorted(switches[switch])
        ]
        if self.rows == 1 or self.structure.responsive or not thresholds:
            return cohorts

        def evaluate(cohorts: Cohorts, points: Values, switch: Expr) -> Array:
            frame = Frame(self.context, points | self.local(shared, cohorts.realisation))
            return expanded(frame(switch), (self.rows, cohorts.size, 1))

        return cut(cohorts, thresholds, evaluate, self.structure.discrete, lambda x: self.noise_for(x, noise, "cut"))

    def local(self, shared: Values, realisation: Array) -> Values:
        """The values of each realisation, for each cohort."""
        if self.batches:  # the fish read only values that are the same in all realisations
            return {x: value[:1] for x, value in shared.items()}
        return shared if self.realisations.count == 1 else {x: value[realisation] for x, value in shared.items()}

    def probability_of(self, realisation: Array) -> Array:
        return 1.0 if self.batches or self.realisations.count == 1 else self.realisations.chances[realisation]

    def noise_for(self, cohorts: Cohorts, noise: DemographicNoise, label: Hashable) -> DemographicNoise:
        """Independent noise for these cohorts, weighted by the probability of the realisation of each."""
        return noise.child(label, self.probability_of(cohorts.realisation))

    def by_realisation(self, numbers: Array, realisation: Array) -> Array:
        """Sum by realisation an array whose last two axes are cohorts and mesh nodes."""
        if self.batches:
            return self.batches.totals(scatter(numbers, realisation[:, None], (self.batches.count, 1)))
        if self.realisations.count == 1 and len(numbers.shape) == 2:
            return sum_over(numbers, (0, 1))
        return scatter(numbers, realisation[:, None], (self.realisations.count, 1))

    def populations(self, weights: Array) -> Cohorts:
        """Each realisation as one cohort, to which the events of the whole population apply."""
        count = self.realisations.count
        return Cohorts({}, weights, np.arange(count), np.zeros((count, 2)), np.zeros(count))
