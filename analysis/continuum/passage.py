"""What befalls the fish over one step, or at one instant, given the values that they share."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from ibm.formula.tree import TIME

from .cells import narrowed, widest
from .channels import Channel
from .cohorts import Cohorts, centres
from .frames import Frame, Probe, Values
from .linear import Array, expanded, plain, ratio, total, where
from .occurrences import Ambient, Leg
from .risks import Risks
from .scheme import Scheme
from .switches import averaged, inputs, keys_of
from .transport import transport


class Route(NamedTuple):
    """Paths that no other fish affects, kept with their frame for the next pass or the next brood."""

    first: Values
    middle: Values
    last: Values
    frame: Frame | None = None


class Passage(Risks):
    """Follows all legs to the end of the step. An instant is a step of no length."""

    def __init__(self, scheme: Scheme, ambient: Ambient, trial: bool = False, earlier: Passage | None = None) -> None:
        super().__init__(scheme, ambient, trial)
        self.routes: dict[object, Route] = {} if earlier is None else earlier.routes

    def run(self) -> list[Cohorts]:
        arrived = []
        while self.pending:
            leg = self.pending.pop(0)
            held = total(np.abs(plain(leg.cohorts.weights)), 1)[:, 0] != 0
            if not held.all():
                leg = self._part(leg, np.flatnonzero(held))
            if leg.cohorts.size and not (self.trial and leg.generation == 2):
                arrived.append(self._travel(leg, self.ambient.end, leg.generation < 2))
        return arrived

    def _part(self, leg: Leg, index: Array) -> Leg:
        cohorts = leg.cohorts.take(index)
        start = leg.start[index] if np.ndim(plain(leg.start)) else leg.start
        return leg._replace(cohorts=cohorts, start=start, luck=leg.luck.of("part", self.scheme.odds(cohorts.world)))

    def _path(self, leg: Leg, end: Array) -> tuple[Values, Values]:
        """The points halfway and at the end. The faces of a newborn cell set out when their fish are born."""
        scheme, points, start = self.scheme, leg.cohorts.points, leg.start
        flow = scheme.cohort_flow
        if not flow.drifts or self.ambient.end == self.ambient.start:
            return points, points
        if leg.fresh and scheme.rows > 1:
            lag = np.zeros((scheme.rows, leg.cohorts.size, 1))
            lag[2, :, 0] = (leg.cohorts.born[:, 1] - leg.cohorts.born[:, 0]) / 2
            lag[1] = -lag[2]
            start = start + lag
        half = np.maximum(end - start, 0.0) / 2
        shared, before = scheme.local(self.ambient.middle, leg.cohorts.world), flow.substeps
        middle = points | flow(shared | points, start, half)
        last = middle | flow(shared | middle, start + half, half)
        scheme.work += (flow.substeps - before) * (600 + leg.cohorts.size * scheme.rows / 2)
        return middle, last

    def _shelf(self, leg: Leg, end: Array) -> tuple[dict, object]:
        """Where the route of this leg is kept. A route holds on to its points, so their id stays theirs."""
        points = leg.cohorts.points
        if not self.scheme.fixed_paths or np.ndim(plain(end - leg.start)):
            return {}, None
        lasting = leg.fresh and leg.generation == 1
        if len(self.scheme.routes) > 50:
            self.scheme.routes.clear()
        return self.scheme.routes if lasting else self.routes, (id(points), f"{end - leg.start:.10g}")

    def _travel(self, leg: Leg, end: Array, eventful: bool, conditions: bool = True) -> Cohorts:
        scheme, ambient = self.scheme, self.ambient
        routes, key = self._shelf(leg, end)
        route = routes.get(key) or Route(leg.cohorts.points, *self._path(leg, end))
        _, middle, last, like = route
        first, final = (scheme.local(x, leg.cohorts.world) for x in (ambient.first, ambient.last))
        span = Probe(centres(leg.cohorts.points) | first | {TIME: leg.start}, centres(last) | final | {TIME: end})
        time, weights = (leg.start + end) / 2, leg.cohorts.weights
        if scheme.conditions and conditions:
            weights = self._crossings(leg, middle, last, span)
        if ambient.end > ambient.start:
            half = (end - leg.start) / 2
            weights = self._transported(leg, leg.cohorts.points, weights, leg.start, half, noise_last=True)
            if eventful:
                frame = self.frame(leg.cohorts, middle, time, span, like)
                weights, route = self.exposed(leg, frame, middle, weights, 2 * half), route._replace(frame=frame)
            routes[key] = route
            if self.trial and conditions:
                return leg.cohorts
            weights = self._transported(leg, middle, weights, time, half, noise_last=False)
        return leg.cohorts._replace(points=last, weights=weights)

    def _crossings(self, leg: Leg, middle: Values, last: Values, span: Probe) -> Array:
        """Take out the fish for whom a condition turns true, follow them to that moment, and fire the event."""
        scheme, ambient, cohorts = self.scheme, self.ambient, leg.cohorts
        found, weights = [], cohorts.weights

        @cache
        def frame(part: float) -> Frame:
            if part == 0.5:
                made = scheme.frame(cohorts, middle, ambient.middle, (leg.start + ambient.end) / 2, span)
            elif part == 1:
                made = scheme.frame(cohorts, last, ambient.last, ambient.end)
            else:
                made = scheme.frame(cohorts, cohorts.points, ambient.first, leg.start)
            made.caps = {}
            return made

        for channel in scheme.conditions:
            if crossing := _crossing(channel, leg, frame, ambient.end > ambient.start):
                found.append((channel, *crossing))
        for i, (channel, chance, wait, ends) in enumerate(found):
            for _, rival, sooner, _ in found[i + 1 :]:
                chance = chance * (1 - rival * (plain(sooner) < plain(wait) - 1e-9))
            if not np.any(plain(chance) * plain(weights)):
                continue
            luck = leg.luck.of(channel)
            taken = luck.binomial(weights, chance)
            weights = weights - taken
            index = np.flatnonzero(np.any(plain(taken) != 0, axis=1))
            part = self._part(leg._replace(cohorts=cohorts._replace(weights=taken), luck=luck), index)
            time, width = leg.start, 0.0
            if ambient.end > ambient.start:
                wait, length = wait[index], ambient.end - part.start
                time = part.start + wait * length
                part, width = self._piece(channel, part, last, index, [x[index] for x in ends])
                part = part._replace(cohorts=self._travel(part, time, leg.generation < 2, conditions=False))
                width = np.minimum(width, 2 * np.minimum(plain(wait), 1 - plain(wait))) * plain(length)
            self.fire(channel, part._replace(luck=part.luck.of("fired")), time, width)
        return weights

    def _piece(self, channel: Channel, leg: Leg, last: Values, index: Array, ends: list[Array]) -> tuple[Leg, Array]:
        """The part of each cell that crosses in this step, and how many steps the whole cell takes to cross."""
        scheme, points = self.scheme, leg.cohorts.points
        moving = [x for x in scheme.cohort_flow.drifts if x in inputs(channel.trigger)]
        if scheme.rows == 1 or not moving:
            return leg, 0.0
        x = moving[0]
        rows, low, high = widest(plain(last[x])[:, index])
        gain = plain(last[x])[0, index] - plain(points[x])[0]
        ahead = np.where((high - low) * gain > 0, 1.0, -1.0)
        if not leg.fresh:
            first, final = (where(ahead > 0, 0.5 - ends[1 - i], ends[i] - 0.5) for i in (0, 1))
            leg = leg._replace(cohorts=narrowed(leg.cohorts, rows, first, final, scheme.structure.levels))
        return leg, np.nan_to_num(np.abs((high - low) / gain))

    def _transported(
        self, leg: Leg, points: Values, weights: Array, start: Array, length: Array, noise_last: bool
    ) -> Array:
        """Drift and noise on the mesh, over half a step. The two halves mirror each other."""
        scheme = self.scheme
        if not scheme.transported:
            return weights
        trees = [tree for x in scheme.transported for tree in scheme.structure.motion(x)]
        trees += [channel.trigger for channel in scheme.conditions if scheme.trait_noise.noises]
        steady = self.only_mesh(trees) and np.ndim(plain(length)) == 0
        key = ("transport", float(f"{length:.10g}"), noise_last) if steady else None
        transfer = scheme.cache.get(key)
        if transfer is None:
            values = scheme.mesh.nodes | scheme.local(self.ambient.middle, leg.cohorts.world) | centres(points)
            transfer = transport(scheme, values, start, length, noise_last, weights.shape, steady)
            if steady:
                scheme.cache[key] = transfer
        return self.transferred(transfer, leg, weights, ("transport", noise_last))


def _crossing(
    channel: Channel, leg: Leg, frame: Callable[[float], Frame], moves: bool
) -> tuple[Array, Array, list[Array]] | None:
    """The chance that the condition turns true, the part of the leg until then, and the shares true at its ends."""
    condition, weights = averaged(channel.trigger), leg.cohorts.weights
    window = moves and sum(len(x) or 2 for x in keys_of(channel.trigger).values()) > 1  # may open and close again
    after = frame(1 if moves else 0)(condition)
    if moves and not (leg.depth or window or np.any(plain(after))):
        return None
    before = frame(0)(condition)
    if not (window or np.any(plain(before)) or np.any(plain(after))):
        return None
    mean = frame(0.5 if moves else 0)(condition)
    already = (plain(before) > 1 - 1e-9) & (plain(after) > 1 - 1e-9 if channel.rearms else True)
    already = where(already, 1.0, before if leg.fresh else 0.0)
    later = (1 - already) * (plain(after) - plain(before) > 1e-12) * ratio(after - before, 1 - before)
    wait = later * np.minimum(np.maximum(ratio(after - mean, after - before), 0.0), 1.0)
    if window:
        passed = (plain(mean) > 1e-6) & (plain(before) == 0) & (plain(after) == 0) & (not channel.rearms)
        later, wait = later + passed, wait + passed / 2
    chance, mass = expanded(already + later, weights.shape), np.abs(plain(weights))
    crossing = total(chance * mass, 1)
    parts = (wait, chance * before * (1 - already), chance * after)
    wait, *ends = (ratio(total(x * mass, 1), crossing) for x in parts)
    return chance, wait, ends
