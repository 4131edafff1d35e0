"""Find the fish for whom the condition of a `when` event turns true in a step."""

from __future__ import annotations

import numpy as np

from ..grid.scheme import Scheme
from ..model.adjoint import Array, expanded, primal, ratio, sum_over, where
from ..model.channels import Channel
from ..model.frames import FacePair, Frame, Values
from ..model.switches import averaged, switches_of
from .effects import MeanField, Segment

WHOLE = 1 - 1e-9  # a larger share of a cell is all of it
_JUMP = 1e-5  # a share that changes by more than this in a moment has jumped


def larger(share: Array, other: Array) -> Array:
    """The share of a cell at an instant, or that a moment away if it has jumped to more."""
    return where(primal(other) > primal(share) + _JUMP, other, share)


class Crossings:
    """Reads conditions along the path of a segment. At an instant they may jump, so each side of it is read."""

    def __init__(
        self, scheme: Scheme, mean_field: MeanField, segment: Segment, middle: Values, last: Values, span: FacePair
    ) -> None:
        self.scheme, self.segment, self.span = scheme, segment, span
        start, end, moment = segment.start, mean_field.end, scheme.structure.tolerances.moment
        self.to_instant = end in scheme.structure.instants
        inset = moment * (self.to_instant or mean_field.start in scheme.structure.instants)
        self.places = {
            "start": (segment.cohorts.points, mean_field.first, start, inset),
            "middle": (middle, mean_field.middle, (start + end) / 2, 0.0),
            "before the end": (last, mean_field.last, end, np.maximum(-moment, primal(start) + moment - end)),
            "end": (last, mean_field.last, end, 0.0),
            "after the end": (last, mean_field.last, end, moment),
        }
        self.frames: dict[str, Frame] = {}
        self.deferred = False  # some whole cell turns at the instant that ends the step

    def _share(self, channel: Channel, place: str) -> Array:
        if place not in self.frames:
            scheme, cohorts, (points, shared, time, shift) = self.scheme, self.segment.cohorts, self.places[place]
            if np.any(shift):
                points = scheme.shifted(points, scheme.local(shared, cohorts.realisation), time, shift)
            frame = scheme.frame(cohorts, points, shared, time + shift, self.span if place == "middle" else None)
            frame.absorbing, self.frames[place] = {}, frame
        return self.frames[place](averaged(channel.trigger))

    def _final_share(self, channel: Channel) -> Array:
        """The share that has met the condition by the end, but for whole cells that meet it only at that instant."""
        if not self.to_instant:
            return self._share(channel, "end")
        inside = self._share(channel, "before the end")
        if channel.rearms:
            return where(primal(inside) > 1 - _JUMP, 1.0, inside)
        share = larger(larger(self._share(channel, "end"), self._share(channel, "after the end")), inside)
        sudden = (primal(share) > WHOLE) & (primal(inside) < _JUMP)
        self.deferred |= bool(np.any(sudden * primal(self.segment.cohorts.weights)))
        return where(sudden, 0.0, share)

    def of(self, channel: Channel) -> tuple[Array, Array, list[Array]] | None:
        """The chance that the condition turns true, the part of the segment until then, and its shares at the ends."""
        segment, weights = self.segment, self.segment.cohorts.weights
        # With two thresholds, the condition may turn true and false again within the step.
        transient = sum(len(x) or 2 for x in switches_of(channel.trigger).values()) > 1
        after = self._final_share(channel)
        if not (segment.depth or transient or np.any(primal(after))):
            return None
        before = self._share(channel, "start")
        if not (transient or np.any(primal(before)) or np.any(primal(after))):
            return None
        before, mean = where(primal(before) < _JUMP, 0.0, before), self._share(channel, "middle")
        already = (primal(before) > WHOLE) & (primal(after) > WHOLE if channel.rearms else True)
        already = where(already, 1.0, before if segment.is_new else 0.0)
        later = (1 - already) * (primal(after) - primal(before) > 1e-12) * ratio(after - before, 1 - before)
        wait = later * np.minimum(np.maximum(ratio(after - mean, after - before), 0.0), 1.0)
        if transient:
            passed = (primal(mean) > 1e-6) & (primal(before) == 0) & (primal(after) == 0) & (not channel.rearms)
            later, wait = later + passed, wait + passed / 2
        chance, mass = expanded(already + later, weights.shape), np.abs(primal(weights))
        crossing = sum_over(chance * mass, 1)
        parts = (wait, chance * before * (1 - already), chance * after)
        wait, *ends = (ratio(sum_over(x * mass, 1), crossing) for x in parts)
        return chance, wait, ends
