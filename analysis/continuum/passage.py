"""What befalls the fish over one step, or at one instant, given the values that they share."""

from __future__ import annotations

import numpy as np

from ibm.formula.tree import TIME

from .channels import Channel
from .cohorts import Cohorts, centres
from .frames import Frame, Probe, Values
from .linear import Array, expanded, plain, ratio, settled, total, where
from .luck import Luck
from .mesh import Transfer
from .occurrences import Ambient, Leg, Occurrences
from .partners import Presence
from .prediction import Unreachable
from .scheme import Scheme
from .switches import averaged, inputs


class Passage(Occurrences):
    """Follows all legs to the end of the step. An instant is a step of no length."""

    def __init__(self, scheme: Scheme, ambient: Ambient) -> None:
        super().__init__(scheme, ambient)
        self.present: list[Presence] = []
        self.strain = 0.0  # above 1, the step is too long for the events in it

    def run(self) -> list[Cohorts]:
        arrived = []
        while self.pending:
            leg = self.pending.pop(0)
            held = np.any(plain(leg.cohorts.weights) != 0, axis=1)
            if not held.all():
                leg = self._part(leg, np.flatnonzero(held))
            if leg.cohorts.size:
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

    def _travel(self, leg: Leg, end: Array, eventful: bool, conditions: bool = True) -> Cohorts:
        scheme, ambient = self.scheme, self.ambient
        middle, last = self._path(leg, end)
        first, final = (scheme.local(x, leg.cohorts.world) for x in (ambient.first, ambient.last))
        span = Probe(centres(leg.cohorts.points) | first | {TIME: leg.start}, centres(last) | final | {TIME: end})
        time, weights = (leg.start + end) / 2, leg.cohorts.weights
        if scheme.conditions and conditions:
            weights = self._crossings(leg, middle, last, span)
        if ambient.end > ambient.start:
            half = (end - leg.start) / 2
            weights = self._transported(leg, leg.cohorts.points, weights, leg.start, half, noise_last=True)
            if eventful:
                weights = self._events(leg, self.frame(leg.cohorts, middle, time, span), middle, weights, 2 * half)
            weights = self._transported(leg, middle, weights, time, half, noise_last=False)
        return leg.cohorts._replace(points=last, weights=weights)

    def _crossings(self, leg: Leg, middle: Values, last: Values, span: Probe) -> Array:
        """Take out the fish for whom a condition turns true, follow them to that moment, and fire the event."""
        scheme, ambient, cohorts = self.scheme, self.ambient, leg.cohorts
        frames = [scheme.frame(cohorts, cohorts.points, ambient.first, leg.start)] * 3
        if ambient.end > ambient.start:
            frames[1] = scheme.frame(cohorts, middle, ambient.middle, (leg.start + ambient.end) / 2, span)
            frames[2] = scheme.frame(cohorts, last, ambient.last, ambient.end)
        found, weights = [], cohorts.weights
        for frame in frames:
            frame.caps = {}
        for channel in scheme.conditions:
            before, mean, after = (frame(averaged(channel.trigger)) for frame in frames)
            if not (np.any(plain(before)) or np.any(plain(after))):
                continue
            already = (plain(before) > 1 - 1e-9) & (plain(after) > 1 - 1e-9 if channel.rearms else True)
            already = where(already, 1.0, before if leg.fresh else 0.0)
            later = (
                (1 - already) * np.clip(plain(after) - plain(before) > 1e-12, 0, 1) * ratio(after - before, 1 - before)
            )
            chance = expanded(already + later, weights.shape)
            wait = later * np.minimum(np.maximum(ratio(after - mean, after - before), 0.0), 1.0)
            mass = np.abs(plain(weights))
            found.append((channel, chance, ratio(total(wait * mass, 1), total(chance * mass, 1))))
        for i, (channel, chance, wait) in enumerate(found):
            for _, rival, sooner in found[i + 1 :]:
                chance = chance * (1 - rival * (plain(sooner) < plain(wait) - 1e-9))
            if not np.any(plain(chance) * plain(weights)):
                continue
            luck = leg.luck.of(channel)
            crossing = luck.binomial(weights, chance)
            weights = weights - crossing
            index = np.flatnonzero(np.any(plain(crossing) != 0, axis=1))
            part = self._part(leg._replace(cohorts=cohorts._replace(weights=crossing), luck=luck), index)
            time, width = leg.start, 0.0
            if ambient.end > ambient.start:
                wait, length = wait[index], ambient.end - part.start
                time = part.start + wait * length
                part = part._replace(cohorts=self._travel(part, time, leg.generation < 2, conditions=False))
                extended = np.zeros((len(index), 1), bool)
                for x in inputs(channel.trigger) & last.keys():
                    extended |= np.ptp(plain(last[x])[:, index], axis=0) > 0
                width = extended * 2 * np.minimum(plain(wait), 1 - plain(wait)) * plain(length)
            self.fire(channel, part._replace(luck=part.luck.of("fired")), time, width)
        return weights

    def _transported(
        self, leg: Leg, points: Values, weights: Array, start: Array, length: Array, noise_last: bool
    ) -> Array:
        """Drift and noise on the mesh, over half a step. The two halves mirror each other."""
        scheme = self.scheme
        if not scheme.transported:
            return weights
        trees = [tree for x in scheme.transported for tree in scheme.structure.motion(x)]
        steady = self.only_mesh(trees) and np.ndim(plain(length)) == 0
        key = ("transport", float(f"{length:.10g}"), noise_last) if steady else None
        transfer = scheme.cache.get(key)
        if transfer is None:
            values = scheme.mesh.nodes | scheme.local(self.ambient.middle, leg.cohorts.world) | centres(points)
            noise, chances = scheme.trait_noise, np.ones((1, 1, 1))
            if noise.noises and not noise_last:
                values |= noise(Frame(scheme.context, values | {TIME: start}, scheme.mesh.probes), length)
            values |= scheme.trait_flow(values, start, length)
            if noise.noises and noise_last:
                values |= noise(Frame(scheme.context, values | {TIME: start + length}), length)
            frame = Frame(scheme.context, values)
            transfer = Transfer(
                scheme.mesh, {x: frame(x) for x in scheme.transported}, noise.chances if noise.noises else chances
            )
            scheme.work += scheme.mesh.size * transfer.work
            if steady:
                scheme.cache[key] = transfer
        return self.transferred(transfer, leg, weights, ("transport", noise_last))

    def _events(self, leg: Leg, frame: Frame, points: Values, weights: Array, length: Array) -> Array:
        """Competing risks over the step; fish that jump then face the risks of their new state for half of it."""
        scheme, ambient = self.scheme, self.ambient
        hazards = {}
        for channel in scheme.rates:
            if channel.per_fish and np.any(plain(hazard := self._hazard(channel, frame, weights) * length)):
                hazards[channel] = hazard
        leaving = [channel for channel in hazards if channel.removes]
        scheme.work += len(hazards) * (800 + np.prod(weights.shape) / 3)
        remaining: list[Array] = []  # the hazard of this and all later ways of leaving
        for channel in reversed(leaving):
            remaining.insert(0, hazards[channel] + remaining[0] if remaining else hazards[channel])
        shares = [ratio(hazards[x], rest) for x, rest in zip(leaving[:-1], remaining, strict=False)]
        time, step = (ambient.start + ambient.end) / 2, ambient.end - ambient.start

        counts: dict[Channel, Array] = {}
        present, staying, inflow = 0.0, 0.0, weights
        for part in (1.0, 0.5) if leg.generation == 0 else (1.0,):
            luck, numbers, inflow = leg.luck.of(part), inflow, None
            found, exposed = {}, numbers
            if leaving:
                risk = settled(remaining[0]) * part
                gone = luck.of("leave").binomial(numbers, -np.expm1(-risk))
                numbers = numbers - gone
                exposed = numbers + gone * _time_before_leaving(plain(risk))
                for channel, share in zip(leaving, shares, strict=False):
                    found[channel] = luck.of(channel).binomial(gone, share)
                    gone = gone - found[channel]
                found[leaving[-1]] = gone
            staying, present = staying + numbers, present + exposed * part
            for channel, events in found.items():
                own = leg._replace(luck=luck.of((channel, "effect")))
                pairs, events = self.with_partner(channel, own, frame, events)
                if channel.kernel:
                    self.record(channel, own, pairs, events, time, step)
                else:
                    counts[channel] = counts[channel] + events if channel in counts else events
                if channel.sets and scheme.scouting:
                    self.branch(channel, own, pairs, points, events, (leg.start + ambient.end) / 2)
                elif channel.sets:
                    landed = self.moved(channel, own, pairs, events)
                    inflow = landed if inflow is None else inflow + landed
            if inflow is None:
                break
            if part == 1:
                self._note_strain(leg, inflow, weights, 0.3)
        present = settled(present)
        for channel, hazard in hazards.items():
            own, pairs, events = leg._replace(luck=leg.luck.of((channel, "count"))), frame, counts.get(channel)
            if not channel.removes:
                expected = present * hazard
                pairs, events = self.with_partner(channel, own, frame, own.luck.around(expected, expected))
            if events is not None:
                self.record(channel, own, pairs, events, time, step)
            if events is not None and leg.generation == 1 and (channel.dies or channel.source):
                self._note_strain(leg, events, weights, 0.25)
        self.present.append(Presence(leg.cohorts, frame, present * (length / step)))
        return staying if inflow is None else staying + inflow

    def _note_strain(self, leg: Leg, events: Array, weights: Array, allowed: float) -> None:
        if self.scheme.level == 0:
            self.strain = max(self.strain, abs(plain(events).sum() / (plain(weights).sum() + 1e-300)) / allowed)

    def _hazard(self, channel: Channel, frame: Frame, weights: Array) -> Array:
        """Nodes of the mesh may lie where no fish goes and a rate means nothing."""
        rate = frame(self.scheme.rates[channel])
        values = plain(rate)
        if np.isfinite(values.sum()) and values.min() >= 0:
            return rate
        usable = np.isfinite(values)
        mass = np.abs(plain(weights))
        if np.sum(mass * ~usable) > 1e-6 * mass.sum():
            raise Unreachable(f"the rate of {channel.key} is not a finite number for some fish")
        at_centres = plain(frame(channel.trigger))
        if np.sum(mass * (at_centres < -1e-3 * np.abs(at_centres).max())) > 0.02 * mass.sum():
            raise Unreachable(f"the rate of {channel.key} is negative for some fish")
        return where(usable & (values >= 0), rate, 0.0)

    def arrivals(self, luck: Luck) -> None:
        """Events of the population that happen at a rate."""
        scheme, ambient = self.scheme, self.ambient
        time, step = (ambient.start + ambient.end) / 2, ambient.end - ambient.start
        for channel in scheme.rates:
            if not channel.per_fish and channel.source:
                span = Probe(ambient.first | {TIME: ambient.start}, ambient.last | {TIME: ambient.end})
                frame = Frame(scheme.context, ambient.middle | {TIME: np.float64(time)}, span=span)
                ones, own = np.ones((scheme.worlds.count, 1)), luck.of(channel, scheme.worlds.chances)
                expected = self._hazard(channel, frame, ones) * step * ones
                if np.any(plain(expected)):
                    leg = Leg(scheme.populations(ones), ambient.start, own)
                    self.record(channel, leg, frame, own.around(expected, expected), time, step)


def _time_before_leaving(risk: Array) -> Array:
    """The mean part of the step that those who leave were there for."""
    if np.max(risk) < 0.3:
        return 0.5 - risk / 12
    return np.where(risk < 1e-3, 0.5 - risk / 12, 1 / risk - 1 / np.expm1(np.minimum(risk, 700)))
