"""Advance the fish over one step, in a given mean field."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from ibm.formula.tree import AGE, TIME

from ..grid.cells import narrowed, widest
from ..grid.cohorts import Cohorts, centres
from ..grid.scheme import Scheme
from ..grid.transport import transport
from ..model.adjoint import Array, primal, sum_over, where
from ..model.channels import Channel
from ..model.frames import FacePair, Frame, Values
from ..model.switches import inputs
from .competing_risks import CompetingRisks
from .crossings import Crossings
from .effects import MeanField, Segment


class Trajectory(NamedTuple):
    """Paths that no other fish affects, kept with their frame for the next pass or the next newborn."""

    first: Values
    middle: Values
    last: Values
    frame: Frame | None = None


class FishStep(CompetingRisks):
    """Follows all segments to the end of the step."""

    def __init__(
        self, scheme: Scheme, mean_field: MeanField, trial: bool, watched: bool, earlier: FishStep | None
    ) -> None:
        super().__init__(scheme, mean_field, trial, watched)
        self.trajectories: dict[object, Trajectory] = {} if earlier is None else earlier.trajectories
        self.deferred = False  # some condition turns true just at the end, where its event must wait for its turn

    def run(self) -> list[Cohorts]:
        """The cohorts at the end of the step, with those that events make on the way."""
        arrived = []
        while self.pending:
            segment = self.pending.pop(0)
            occupied = sum_over(np.abs(primal(segment.cohorts.weights)), 1)[:, 0] != 0
            if not occupied.all():
                segment = self._part(segment, np.flatnonzero(occupied))
            if segment.cohorts.size and not (self.trial and segment.generation == 2):
                arrived.append(self._advance(segment, self.mean_field.end, segment.generation < 2))
        return arrived

    def _part(self, segment: Segment, index: Array) -> Segment:
        cohorts = segment.cohorts.take(index)
        start = segment.start[index] if np.ndim(primal(segment.start)) else segment.start
        return segment._replace(
            cohorts=cohorts, start=start, noise=self.scheme.noise_for(cohorts, segment.noise, "part")
        )

    def _path(self, segment: Segment, end: Array) -> tuple[Values, Values]:
        """The points halfway and at the end. The faces of a newborn cell set out when their fish are born."""
        scheme, points, start = self.scheme, segment.cohorts.points, segment.start
        flow = scheme.cohort_flow
        if not flow.drifts:
            return points, points
        if segment.is_new and scheme.rows > 1:
            lag = np.zeros((scheme.rows, segment.cohorts.size, 1))
            lag[2, :, 0] = (segment.cohorts.born[:, 1] - segment.cohorts.born[:, 0]) / 2
            lag[1] = -lag[2]
            start = start + lag
        half = np.maximum(end - start, 0.0) / 2
        shared, before = scheme.local(self.mean_field.middle, segment.cohorts.realisation), flow.substeps
        middle = points | flow(shared | points, start, half)
        last = middle | flow(shared | middle, start + half, half)
        if AGE in last:  # by way of the time of birth, so that rounding does not pile up over the steps
            last[AGE] = points[AGE] - start + np.maximum(end, start)
        scheme.work += (flow.substeps - before) * (600 + segment.cohorts.size * scheme.rows / 2)
        return middle, last

    def _along(self, segment: Segment, length: Array, part: Array) -> Values:
        """The traits at the centre of each cell when a part of the segment has passed."""
        values = self.scheme.local(self.mean_field.middle, segment.cohorts.realisation)
        values = {x: primal(value) for x, value in (values | centres(segment.cohorts.points)).items()}
        return values | self.scheme.cohort_flow(values, primal(segment.start), part * primal(length))

    def _trajectory_cache(self, segment: Segment, end: Array) -> tuple[dict, object]:
        """The cache and the key for a segment's trajectory, which holds on to its points so that their id is unique."""
        points = segment.cohorts.points
        if not self.scheme.fixed_paths or np.ndim(primal(end - segment.start)):
            return {}, None
        reusable = segment.is_new and segment.generation == 1
        if len(self.scheme.trajectories) > 50:
            self.scheme.trajectories.clear()
        return self.scheme.trajectories if reusable else self.trajectories, (id(points), f"{end - segment.start:.10g}")

    def _advance(self, segment: Segment, end: Array, with_events: bool, conditions: bool = True) -> Cohorts:
        """Follow a segment to ``end``: threshold crossings, half a transport, events at a rate, and the other half."""
        scheme, mean_field = self.scheme, self.mean_field
        trajectories, key = self._trajectory_cache(segment, end)
        trajectory = trajectories.get(key) or Trajectory(segment.cohorts.points, *self._path(segment, end))
        _, middle, last, like = trajectory
        first, final = (scheme.local(x, segment.cohorts.realisation) for x in (mean_field.first, mean_field.last))
        span = FacePair(
            centres(segment.cohorts.points) | first | {TIME: segment.start}, centres(last) | final | {TIME: end}
        )
        time, weights = (segment.start + end) / 2, segment.cohorts.weights
        if scheme.conditions and conditions:
            weights = self._crossings(segment, middle, last, span)
        half = (end - segment.start) / 2
        weights = self._transported(segment, segment.cohorts.points, weights, segment.start, half, noise_last=True)
        if with_events:
            frame = self.frame(segment.cohorts, middle, time, span, like)
            frame.along = partial(self._along, segment, 2 * half)
            weights = self.exposed(segment, frame, middle, weights, 2 * half)
            trajectory = trajectory._replace(frame=frame)
        trajectories[key] = trajectory
        if self.trial and conditions:
            return segment.cohorts
        weights = self._transported(segment, middle, weights, time, half, noise_last=False)
        return segment.cohorts._replace(points=last, weights=weights)

    def _crossings(self, segment: Segment, middle: Values, last: Values, span: FacePair) -> Array:
        """Take out the fish for whom a condition turns true, follow them to that moment, and fire the event."""
        scheme, mean_field, cohorts = self.scheme, self.mean_field, segment.cohorts
        found, weights = [], cohorts.weights
        crossings = Crossings(scheme, mean_field, segment, middle, last, span)
        for channel in scheme.conditions:
            if crossing := crossings.of(channel):
                found.append((channel, *crossing))
        self.deferred |= crossings.deferred
        for i, (channel, chance, wait, ends) in enumerate(found):
            for _, rival, sooner, _ in found[i + 1 :]:
                chance = chance * (1 - rival * (primal(sooner) < primal(wait) - 1e-9))
            if not np.any(primal(chance) * primal(weights)):
                continue
            noise = segment.noise.child(channel)
            taken = noise.binomial(weights, chance)
            weights = weights - taken
            index = np.flatnonzero(np.any(primal(taken) != 0, axis=1))
            part = self._part(segment._replace(cohorts=cohorts._replace(weights=taken), noise=noise), index)
            wait, length = wait[index], mean_field.end - part.start
            time = part.start + wait * length
            part, width = self._piece(channel, part, last, index, [x[index] for x in ends])
            part = part._replace(cohorts=self._advance(part, time, segment.generation < 2, conditions=False))
            width = np.minimum(width, 2 * np.minimum(primal(wait), 1 - primal(wait))) * primal(length)
            self.fire(channel, part._replace(noise=part.noise.child("fired")), time, width)
        return weights

    def _piece(
        self, channel: Channel, segment: Segment, last: Values, index: Array, ends: list[Array]
    ) -> tuple[Segment, Array]:
        """The part of each cell that crosses in this step, and how many steps the whole cell takes to cross."""
        scheme, points = self.scheme, segment.cohorts.points
        moving = [x for x in scheme.cohort_flow.drifts if x in inputs(channel.trigger)]
        if scheme.rows == 1 or not moving:
            return segment, 0.0
        x = moving[0]
        rows, low, high = widest(primal(last[x])[:, index])
        gain = primal(last[x])[0, index] - primal(points[x])[0]
        ahead = np.where((high - low) * gain > 0, 1.0, -1.0)
        if not segment.is_new:
            first, final = (where(ahead > 0, 0.5 - ends[1 - i], ends[i] - 0.5) for i in (0, 1))
            segment = segment._replace(cohorts=narrowed(segment.cohorts, rows, first, final, scheme.structure.discrete))
        return segment, np.nan_to_num(np.abs((high - low) / gain))

    def _transported(
        self, segment: Segment, points: Values, weights: Array, start: Array, length: Array, noise_last: bool
    ) -> Array:
        """Drift and noise on the mesh, over half a step. The two halves mirror each other."""
        scheme = self.scheme
        if not scheme.transported:
            return weights
        trees = [tree for x in scheme.transported for tree in scheme.structure.motion(x)]
        trees += [channel.trigger for channel in scheme.conditions if scheme.trait_diffusion.volatilities]
        steady = self.only_mesh(trees) and np.ndim(primal(length)) == 0
        key = ("transport", float(f"{length:.10g}"), noise_last) if steady else None
        transfer = scheme.cache.get(key)
        if transfer is None:
            values = (
                scheme.mesh.nodes | scheme.local(self.mean_field.middle, segment.cohorts.realisation) | centres(points)
            )
            transfer = transport(scheme, values, start, length, noise_last, weights.shape, steady)
            if steady:
                scheme.cache[key] = transfer
        return self.transferred(transfer, segment, weights, ("transport", noise_last))
