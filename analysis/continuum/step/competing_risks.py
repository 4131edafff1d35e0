"""Events that happen at a rate, over one step."""

from __future__ import annotations

import math
import operator
from functools import reduce
from itertools import accumulate

import numpy as np

from ibm.formula.tree import TIME

from ..grid.scheme import Scheme
from ..model.adjoint import Array, collapsed, primal, ratio, rearranged, scatter, sum_over, where
from ..model.channels import Channel
from ..model.demographic_noise import DemographicNoise
from ..model.errors import Unsolvable
from ..model.frames import FacePair, Frame, Values
from .effects import EventEffects, MeanField, Segment
from .partners import Occupancy

MAX_JUMPS = 40  # of one fish in one step
_TINY = 1e-150


class CompetingRisks(EventEffects):
    """Divides the fish among the events that may happen to them in a step.

    A ``watched`` pass notes which fish are present. A ``trial`` finds only that, and what they do to the environment.
    """

    def __init__(self, scheme: Scheme, mean_field: MeanField, trial: bool, watched: bool) -> None:
        super().__init__(scheme, mean_field)
        self.trial, self.watched, self.present = trial, watched, list[Occupancy]()

    def exposed(self, segment: Segment, frame: Frame, points: Values, weights: Array, length: Array) -> Array:
        """Expose fish to their hazards, and return the survivors. Those that jump face the risks of their new state."""
        scheme, mean_field = self.scheme, self.mean_field
        hazards = {}
        for channel in scheme.trial_risks if self.trial else scheme.risks:
            if (
                frame.value(scheme.seasons[channel]).any()
                and (rate := self._hazard(channel, frame, weights)) is not None
            ):
                hazards[channel] = rate * length
        scheme.work += len(hazards) * (800 + math.prod(weights.shape) / 8)
        deaths = [channel for channel in hazards if channel.dies]
        ways = [[channel] for channel in hazards if channel.sets] + ([deaths] if deaths else [])
        risks = [reduce(operator.add, (hazards[channel] for channel in way)) for way in ways]
        remaining = list(accumulate(reversed(risks)))[::-1]  # the risk of this and all later ways of leaving
        shares = [collapsed(risk / (rest + _TINY), 2) for risk, rest in zip(risks[:-1], remaining, strict=False)]
        time, step = (mean_field.start + mean_field.end) / 2, mean_field.end - mean_field.start

        counts: dict[Channel | None, Array] = {}  # None: deaths of any cause
        watched = self.watched or not all(channel.removes for channel in hazards)  # the time that fish are present
        present, staying, inflow = 0.0, 0.0, weights
        chance: Array = 1.0
        moved = [float(np.abs(primal(weights)).sum()) + _TINY]  # how many start each round
        for jumps in range(MAX_JUMPS if segment.generation == 0 else 1):
            numbers, inflow = inflow, None
            again = jumps > 0 and moved[-1] < 0.1 * moved[0]
            if not ways or (again and self.trial):
                staying, present = staying + numbers, present + numbers / (jumps + 1)
                break
            noise, risk = segment.noise.child(0 if again else jumps), remaining[0]
            chance = _one_more(risk, jumps, chance) if jumps else -np.expm1(-risk)
            gone = collapsed(noise.child("leave").binomial(numbers, chance, again))
            staying = staying + numbers - gone
            if watched and jumps:
                present = present + numbers * ((primal(chance) + _TINY / (jumps + 1)) / (primal(risk) + _TINY))
            elif watched:
                present = numbers - gone * (1 - _time_before_leaving(primal(risk)))
            for number, (channel, *_) in enumerate(ways):
                events = gone if number == len(shares) else noise.child(number).binomial(gone, shares[number], again)
                gone = gone - events if number < len(shares) else 0.0
                tally = None if channel.dies else channel
                if channel.dies or not channel.kernel:
                    counts[tally] = counts[tally] + events if tally in counts else events
                if not channel.dies:
                    own = segment._replace(noise=segment.noise.child((channel, jumps)))
                    pairs, events, extra = self._paired(channel, own, frame, events, None if jumps else segment.noise)
                    landed, staying = self._jump(channel, own, pairs, points, events), staying - extra
                    inflow = landed if inflow is None else inflow + landed
            if inflow is None or scheme.is_pilot:
                break
            moved.append(abs(float(primal(inflow).sum())) + _TINY)
            if jumps and moved[-1] ** 2 < 5e-3 / 4**scheme.resolution.time * moved[-2] * moved[1]:
                break
        present = collapsed(present)
        if any(self._matters(channel, segment) for channel in deaths):
            lump = not any(x.kernel or x.source or scheme.reads_mesh(x.changes.values(), x.trigger) for x in deaths)
            dead, causes = collapsed(counts[None]), [hazards[x] / (risks[-1] + _TINY) for x in deaths]
            parts = segment.noise.child("cause").split(dead, causes, lump) if len(deaths) > 1 else [dead]
            counts |= dict(zip(deaths, parts, strict=True))
        for channel in (x for x in hazards if self._matters(x, segment)):
            own, events = segment._replace(noise=segment.noise.child((channel, "count"))), counts.get(channel)
            if not channel.removes:
                expected = present * hazards[channel]
                events = own.noise.perturbed(expected, expected)
            if events is not None:
                pairs, events, extra = self._paired(channel, own, frame, events, segment.noise)
                self.record(channel, own, pairs, events, time, step)
                staying = staying - extra if channel.dies else staying
        if self.watched:
            self.present.append(Occupancy(segment.cohorts, frame, present * (length / step)))
        return staying if inflow is None else staying + inflow

    def _paired(
        self, channel: Channel, segment: Segment, frame: Frame, events: Array, noise: DemographicNoise | None
    ) -> tuple[Frame, Array, Array]:
        """Divide events by class of partner. Also returns their noise that is not yet taken from the fish.

        An event that changes both fish is two channels, each with its own noise. What they share is added by a common
        disturbance, and taken off each side alone by one of negative variance.
        """
        pairs, events = self.with_partner(channel, segment, frame, events)
        counterpart = self.scheme.structure.counterparts.get(channel)
        if counterpart is None or noise is None or noise.tape is None or segment.depth:
            return pairs, events, 0.0
        ours, theirs = self.mean_field.partners[counterpart], self.mean_field.partners[channel]
        partner, own = np.arange(theirs.count)[:, None, None], ours.class_of(frame)
        pair = partner * ours.count + own if channel.mirror else own * theirs.count + partner
        realisations = self.scheme.realisations
        pair = pair + segment.cohorts.realisation[:, None] * ours.count * theirs.count
        numbers = scatter(primal(events), pair, (realisations.count, ours.count * theirs.count))
        common = noise.child(channel.key, realisations.chances)
        disturbance = common.perturbed(0.0, numbers) + common.child(channel.mirror).perturbed(0.0, -numbers)
        extra = rearranged(disturbance, lambda x: x.ravel()[pair]) * ratio(primal(events), numbers.ravel()[pair])
        return pairs, events + extra, sum_over(extra, 0)[0]

    def _matters(self, channel: Channel, segment: Segment) -> bool:
        return (
            not self.trial
            or bool(channel.source and not segment.generation)
            or any(x.op == "shared" for x in channel.changes)
        )

    def _jump(self, channel: Channel, segment: Segment, pairs: Frame, points: Values, events: Array) -> Array:
        """Where on the mesh the fish land."""
        start, end = self.mean_field.start, self.mean_field.end
        if channel.kernel and self._matters(channel, segment):
            self.record(channel, segment, pairs, events, (start + end) / 2, end - start)
        if not self.scheme.is_pilot:
            return self.moved(channel, segment, pairs, events)
        self.branch(channel, segment, pairs, points, events, (segment.start + end) / 2)
        return 0.0

    def _hazard(self, channel: Channel, frame: Frame, weights: Array) -> Array:
        """The rate, or None if it is 0. An undefined or negative one is 0 where hardly any fish are, else an error."""
        rate = frame(self.scheme.rates[channel])
        values = primal(rate)
        if (most := values.max()) < math.inf and values.min() >= 0:
            return rate if most > 0 else None
        usable = np.isfinite(values)
        mass = np.abs(primal(weights))
        if np.sum(mass * ~usable) > 1e-6 * mass.sum():
            raise Unsolvable(f"the rate of {channel.key} is not a finite number for some fish")
        at_centres = primal(frame(channel.trigger))
        negative = np.sum(mass * (at_centres < -1e-3 * np.abs(at_centres).max())) > 0.02 * mass.sum()
        if negative and self.scheme.at_real_values(channel.trigger):
            raise Unsolvable(f"the rate of {channel.key} is negative for some fish")
        return where(usable & (values >= 0), rate, 0.0)

    def arrivals(self, noise: DemographicNoise) -> None:
        """Events of the population that happen at a rate."""
        scheme, mean_field = self.scheme, self.mean_field
        time, step = (mean_field.start + mean_field.end) / 2, mean_field.end - mean_field.start
        for channel in scheme.rates:
            if not channel.per_fish and channel.source:
                span = FacePair(mean_field.first | {TIME: mean_field.start}, mean_field.last | {TIME: mean_field.end})
                frame = Frame(scheme.context, mean_field.middle | {TIME: np.float64(time)}, span=span)
                ones, own = np.ones((scheme.realisations.count, 1)), noise.child(channel, scheme.realisations.chances)
                if (rate := self._hazard(channel, frame, ones)) is not None:
                    expected = rate * step * ones
                    segment = Segment(scheme.populations(ones), mean_field.start, own)
                    self.record(channel, segment, frame, own.perturbed(expected, expected), time, step)


def _one_more(risk: Array, count: int, last: Array) -> Array:
    """The chance that a Poisson number of this mean exceeds ``count``, given that it reaches it.

    ``last`` is the same for ``count - 1``. The recursion loses its digits where the risk is small.
    """
    series = risk / (count + 1) * (1 - risk / ((count + 1) * (count + 2)))
    small = primal(risk) < 0.15 * count
    if np.all(small):
        return series
    return where(small, series, np.minimum(np.maximum(1 - risk * (1 - last) / (count * last), 0.0), 1.0))


def _time_before_leaving(risk: Array) -> Array:
    """The mean part of the step that those who leave were there for."""
    if risk.max() < 2:
        return 0.5 - risk / (12 + 0.2 * risk * risk)
    return np.where(risk < 1e-3, 0.5 - risk / 12, 1 / risk - 1 / np.expm1(np.minimum(risk, 700)))
