"""What befalls the fish over one step, or at one instant, given the values that they share."""

from __future__ import annotations

import math
import operator
from functools import reduce
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ibm.formula.tree import TIME

from .cells import narrowed, widest
from .channels import Channel
from .cohorts import Cohorts, centres
from .frames import Frame, Probe, Values
from .linear import Array, expanded, plain, ratio, rearranged, scatter, settled, total, where
from .luck import Luck
from .occurrences import Ambient, Leg, Occurrences
from .partners import Presence
from .prediction import Unreachable
from .scheme import Scheme
from .switches import averaged, inputs
from .transport import transport

MAX_JUMPS = 40  # of one fish in one step
_TINY = 1e-150


class Route(NamedTuple):
    """Paths that no other fish affects, kept with their frame for the next pass or the next brood."""

    first: Values
    middle: Values
    last: Values
    frame: Frame | None = None


class Passage(Occurrences):
    """Follows all legs to the end of the step. An instant is a step of no length."""

    def __init__(self, scheme: Scheme, ambient: Ambient, trial: bool = False, earlier: Passage | None = None) -> None:
        """A trial only needs to know who is there, and what they do to the environment."""
        super().__init__(scheme, ambient)
        self.trial, self.present = trial, list[Presence]()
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
                weights, route = self._events(leg, frame, middle, weights, 2 * half), route._replace(frame=frame)
            routes[key] = route
            if self.trial and conditions:
                return leg.cohorts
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
            wait, *ends = (
                ratio(total(x * mass, 1), total(chance * mass, 1))
                for x in (wait, chance * before * (1 - already), chance * after)
            )
            found.append((channel, chance, wait, ends))
        for i, (channel, chance, wait, ends) in enumerate(found):
            for _, rival, sooner, _ in found[i + 1 :]:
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

    def _events(self, leg: Leg, frame: Frame, points: Values, weights: Array, length: Array) -> Array:
        """Competing risks over the step; fish that jump then face the risks of their new state."""
        scheme, ambient = self.scheme, self.ambient
        hazards = {}
        for channel in scheme.rates:
            if channel.per_fish and np.any(plain(hazard := self._hazard(channel, frame, weights) * length)):
                hazards[channel] = hazard
        scheme.work += len(hazards) * (800 + math.prod(weights.shape) / 8)
        deaths = [channel for channel in hazards if channel.dies]
        ways = [[channel] for channel in hazards if channel.sets] + ([deaths] if deaths else [])
        risks = [reduce(operator.add, (hazards[channel] for channel in way)) for way in ways]
        remaining = list(accumulate(reversed(risks)))[::-1]  # the risk of this and all later ways of leaving
        shares = [settled(risk / (rest + _TINY), 2) for risk, rest in zip(risks[:-1], remaining, strict=False)]
        time, step = (ambient.start + ambient.end) / 2, ambient.end - ambient.start

        counts: dict[Channel | None, Array] = {}  # None: deaths of any cause
        present, staying, inflow = 0.0, 0.0, weights
        chance: Array = 1.0
        moved = [float(np.abs(plain(weights)).sum()) + _TINY]  # how many start each round
        for jumps in range(MAX_JUMPS if leg.generation == 0 else 1):
            numbers, inflow = inflow, None
            again = jumps > 0 and moved[-1] < 0.1 * moved[0]
            if not ways or (again and self.trial):
                staying, present = staying + numbers, present + numbers / (jumps + 1)
                break
            luck, risk = leg.luck.of(0 if again else jumps), remaining[0]
            chance = _one_more(risk, jumps, chance) if jumps else -np.expm1(-risk)
            gone = settled(luck.of("leave").binomial(numbers, chance, again))
            staying = staying + numbers - gone
            if jumps:
                present = present + numbers * ((plain(chance) + _TINY / (jumps + 1)) / (plain(risk) + _TINY))
            else:
                present = numbers - gone * (1 - _time_before_leaving(plain(risk)))
            for number, (channel, *_) in enumerate(ways):
                events = gone if number == len(shares) else luck.of(number).binomial(gone, shares[number], again)
                gone = gone - events if number < len(shares) else 0.0
                tally = None if channel.dies else channel
                if channel.dies or not channel.kernel:
                    counts[tally] = counts[tally] + events if tally in counts else events
                if not channel.dies:
                    own = leg._replace(luck=leg.luck.of((channel, jumps)))
                    pairs, events, extra = self._paired(channel, own, frame, events, None if jumps else leg.luck)
                    landed, staying = self._jump(channel, own, pairs, points, events), staying - extra
                    inflow = landed if inflow is None else inflow + landed
            if inflow is None or scheme.scouting:
                break
            moved.append(abs(float(plain(inflow).sum())) + _TINY)
            if jumps and moved[-1] ** 2 < 5e-3 / 4**scheme.level * moved[-2] * moved[1]:
                break
        present = settled(present)
        if any(map(self._matters, deaths)):
            lump = not any(x.kernel or x.source or scheme.reads_mesh(x.changes.values(), x.trigger) for x in deaths)
            dead, causes = settled(counts[None]), [hazards[x] / (risks[-1] + _TINY) for x in deaths]
            parts = leg.luck.of("cause").shared_out(dead, causes, lump) if len(deaths) > 1 else [dead]
            counts |= dict(zip(deaths, parts, strict=True))
        for channel in filter(self._matters, hazards):
            own, events = leg._replace(luck=leg.luck.of((channel, "count"))), counts.get(channel)
            if not channel.removes:
                expected = present * hazards[channel]
                events = own.luck.around(expected, expected)
            if events is not None:
                pairs, events, extra = self._paired(channel, own, frame, events, leg.luck)
                self.record(channel, own, pairs, events, time, step)
                staying = staying - extra if channel.dies else staying
        self.present.append(Presence(leg.cohorts, frame, present * (length / step)))
        return staying if inflow is None else staying + inflow

    def _paired(
        self, channel: Channel, leg: Leg, frame: Frame, events: Array, luck: Luck | None
    ) -> tuple[Frame, Array, Array]:
        """Events by class of partner, and a disturbance that is already among them but not yet taken from the fish.

        An event that changes both fish is two channels, each with its own chance. What they share is added by a
        common disturbance, and taken off each side alone by one of negative variance.
        """
        pairs, events = self.with_partner(channel, leg, frame, events)
        twin = self.scheme.structure.twins.get(channel)
        if twin is None or luck is None or luck.tape is None or leg.depth:
            return pairs, events, 0.0
        ours, theirs = self.ambient.partners[twin], self.ambient.partners[channel]
        partner, own = np.arange(theirs.count)[:, None, None], ours.class_of(frame)
        pair = partner * ours.count + own if channel.mirror else own * theirs.count + partner
        worlds = self.scheme.worlds
        pair = pair + leg.cohorts.world[:, None] * ours.count * theirs.count
        numbers = scatter(plain(events), pair, (worlds.count, ours.count * theirs.count))
        common = luck.of(channel.key, worlds.chances)
        noise = common.around(0.0, numbers) + common.of(channel.mirror).around(0.0, -numbers)
        extra = rearranged(noise, lambda x: x.ravel()[pair]) * ratio(plain(events), numbers.ravel()[pair])
        return pairs, events + extra, total(extra, 0)[0]

    def _matters(self, channel: Channel) -> bool:
        return not self.trial or bool(channel.source) or any(x.op == "shared" for x in channel.changes)

    def _jump(self, channel: Channel, leg: Leg, pairs: Frame, points: Values, events: Array) -> Array:
        """Where on the mesh the fish land."""
        start, end = self.ambient.start, self.ambient.end
        if channel.kernel and self._matters(channel):
            self.record(channel, leg, pairs, events, (start + end) / 2, end - start)
        if not self.scheme.scouting:
            return self.moved(channel, leg, pairs, events)
        self.branch(channel, leg, pairs, points, events, (leg.start + end) / 2)
        return 0.0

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


def _one_more(risk: Array, count: int, last: Array) -> Array:
    """The chance that a Poisson number of this mean exceeds ``count``, given that it reaches it.

    ``last`` is the same for ``count - 1``. The recursion loses its digits where the risk is small.
    """
    series = risk / (count + 1) * (1 - risk / ((count + 1) * (count + 2)))
    small = plain(risk) < 0.15 * count
    if np.all(small):
        return series
    return where(small, series, np.minimum(np.maximum(1 - risk * (1 - last) / (count * last), 0.0), 1.0))


def _time_before_leaving(risk: Array) -> Array:
    """The mean part of the step that those who leave were there for."""
    if np.max(risk) < 2:
        return 0.5 - risk / (12 + 0.2 * risk * risk)
    return np.where(risk < 1e-3, 0.5 - risk / 12, 1 / risk - 1 / np.expm1(np.minimum(risk, 700)))
