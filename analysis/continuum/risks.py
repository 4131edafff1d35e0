"""Events that happen at a rate, over one step."""

from __future__ import annotations

import math
import operator
from functools import reduce
from itertools import accumulate

import numpy as np

from ibm.formula.tree import TIME

from .channels import Channel
from .frames import Frame, Probe, Values
from .linear import Array, plain, ratio, rearranged, scatter, settled, total, where
from .luck import Luck
from .occurrences import Ambient, Leg, Occurrences
from .partners import Presence
from .prediction import Unreachable
from .scheme import Scheme

MAX_JUMPS = 40  # of one fish in one step
_TINY = 1e-150


class Risks(Occurrences):
    def __init__(self, scheme: Scheme, ambient: Ambient, trial: bool) -> None:
        """A trial only needs to know who is there, and what they do to the environment."""
        super().__init__(scheme, ambient)
        self.trial, self.present = trial, list[Presence]()

    def exposed(self, leg: Leg, frame: Frame, points: Values, weights: Array, length: Array) -> Array:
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
        if any(self._matters(channel, leg) for channel in deaths):
            lump = not any(x.kernel or x.source or scheme.reads_mesh(x.changes.values(), x.trigger) for x in deaths)
            dead, causes = settled(counts[None]), [hazards[x] / (risks[-1] + _TINY) for x in deaths]
            parts = leg.luck.of("cause").shared_out(dead, causes, lump) if len(deaths) > 1 else [dead]
            counts |= dict(zip(deaths, parts, strict=True))
        for channel in (x for x in hazards if self._matters(x, leg)):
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

    def _matters(self, channel: Channel, leg: Leg) -> bool:
        return (
            not self.trial
            or bool(channel.source and not leg.generation)
            or any(x.op == "shared" for x in channel.changes)
        )

    def _jump(self, channel: Channel, leg: Leg, pairs: Frame, points: Values, events: Array) -> Array:
        """Where on the mesh the fish land."""
        start, end = self.ambient.start, self.ambient.end
        if channel.kernel and self._matters(channel, leg):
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
