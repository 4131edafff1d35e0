"""The effects of events: changes to counters and the environment, new fish, and changes of traits."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ibm.formula.tree import ONE, Expr

from ..grid.cohorts import Cohorts, row_hash
from ..grid.mesh import Transfer
from ..grid.scheme import Scheme
from ..model.adjoint import Array, expanded, primal, sum_over
from ..model.channels import LOST, Channel, Source
from ..model.demographic_noise import DemographicNoise
from ..model.errors import Unsolvable
from ..model.frames import FacePair, Frame, Values
from ..model.quadrature import draws_in, moment
from ..model.switches import averaged, averaged_given, inputs
from .new_fish import Parents, new_cohorts
from .partners import Partners


class MeanField(NamedTuple):
    """What the fish share over a step. Rates read ``middle``; the ends place the jumps of conditions."""

    start: float
    end: float
    middle: Values
    first: Values
    last: Values
    partners: dict[Expr | Channel, Partners]


class Segment(NamedTuple):
    """Cohorts that are still to be followed, from ``start`` to the end of the step."""

    cohorts: Cohorts
    start: Array
    noise: DemographicNoise
    generation: int = 0  # how many events by rate lie behind them in this step
    is_new: bool = False  # they are new, so a `when` condition that holds already fires
    depth: int = 0


class EventEffects:
    """Applies the effects of events, and adds up what they change."""

    def __init__(self, scheme: Scheme, mean_field: MeanField) -> None:
        self.scheme, self.mean_field = scheme, mean_field
        self.changes: Values = {}  # of counters and environment values, by realisation
        self.pending: list[Segment] = []
        self.branched = False

    def frame(
        self, cohorts: Cohorts, points: Values, time: Array, span: FacePair | None = None, like: Frame | None = None
    ) -> Frame:
        """A frame in which rates can be read. What an earlier one, ``like``, found of the same paths is reused."""
        structure = self.scheme.structure
        frame = self.scheme.frame(cohorts, points, self.mean_field.middle, time, span)
        if like:
            frame.cache = like.cache
            frame.known.update({x: y for x, y in like.known.items() if self.scheme.is_intrinsic(x)})
        for field in structure.fields:
            if field in self.mean_field.partners:
                frame.given[field] = frame.known[field] = self.mean_field.partners[field].field(cohorts, frame)
        return frame

    def add(self, target: Expr, change: Array) -> None:
        self.changes[target] = self.changes[target] + change if target in self.changes else change

    def with_partner(self, channel: Channel, segment: Segment, frame: Frame, numbers: Array) -> tuple[Frame, Array]:
        """Divide the events by class of partner, along a new first axis, if their effects depend on it."""
        if channel.kernel is None:
            return frame, numbers
        pairs, chances = self.mean_field.partners[channel].chances(segment.cohorts, frame)
        self.scheme.work += chances.shape[0] * np.prod(numbers.shape)
        return pairs, segment.noise.child("partner").multinomial(numbers, chances)

    def record(
        self, channel: Channel, segment: Segment, frame: Frame, numbers: Array, time: Array, width: Array
    ) -> None:
        """Count the events, and make the fish that they bring."""
        scheme, realisation, noise = self.scheme, segment.cohorts.realisation, segment.noise
        rate = ONE if channel.timing == "when" else channel.trigger
        sums = numbers
        if numbers.shape[-1] > 1 and not scheme.reads_mesh(channel.changes.values(), rate):
            sums = sum_over(numbers, -1)
        tallies: Values = {}
        for target, change in channel.changes.items():
            if change not in tallies:
                mean = 1.0 if change is ONE else frame(averaged_given(moment(change, 1), rate))
                amounts = sums if change is ONE else sums * mean
                if noise.tape and draws_in(change):
                    variance = primal(frame(averaged_given(moment(change, 2), rate))) - primal(mean) ** 2
                    amounts = noise.child(target).perturbed(amounts, primal(sums) * variance)
                tallies[change] = scheme.by_realisation(amounts, realisation) if channel.per_fish else amounts
            self.add(target, tallies[change])
        if channel.source:
            parents = Parents(segment.cohorts, frame, numbers, time, width)
            generation = segment.generation + (channel.timing == "rate")
            new = self.admit(
                channel.source, parents, rate, segment._replace(generation=generation), not channel.per_fish
            )
            assert channel.newborn is not None
            self.add(channel.newborn, scheme.by_realisation(new.weights, new.realisation))

    def admit(self, source: Source, parents: Parents, rate: Expr, segment: Segment, from_outside: bool) -> Cohorts:
        """Make the new fish of a source, and queue them for the rest of the step."""
        scheme = self.scheme
        new, start = new_cohorts(scheme, source, parents, rate, segment.noise, from_outside)
        new, start = self._divided(new, start, segment.noise)
        if scheme.is_pilot:
            scheme.pilot_cohorts.append(new)
        noise = scheme.noise_for(new, segment.noise, "young")
        self.pending.append(Segment(new, start, noise, segment.generation, True, segment.depth + 1))
        if from_outside and scheme.structure.weight is not None:
            frame = scheme.frame(new, new.points, self.mean_field.middle, start)
            frame.absorbing = {}
            self.add(
                LOST, -scheme.by_realisation(new.weights * frame(averaged(scheme.structure.weight)), new.realisation)
            )
        return new

    def _divided(self, new: Cohorts, start: Array, noise: DemographicNoise) -> tuple[Cohorts, Array]:
        """Cut new cells at thresholds in traits that never move, which would otherwise cross them for life."""
        if np.ndim(primal(start)) or not self.scheme.static_switches:
            return new, start
        return self.scheme.divided(new, self.scheme.static_switches, self.mean_field.middle, noise), start

    def moved(self, channel: Channel, segment: Segment, frame: Frame, numbers: Array) -> Array:
        """Where on the mesh the fish are after the event."""
        scheme = self.scheme
        sets = {x: tree for x, tree in channel.sets.items() if x in scheme.mesh.axes}
        if not sets:
            return sum_over(numbers, 0)[0] if len(numbers.shape) == 3 else numbers
        transfer = scheme.cache.get(channel)
        if transfer is None:
            sharp = not scheme.structure.sharp.isdisjoint(sets)
            rule = scheme.rule(sharp=sharp)
            start = Frame(scheme.context._replace(rule=rule), frame.given)
            outcomes, chances = start.drawn(sets.values(), numbers.shape)
            limits = [end for x in sets for end in scheme.context.limits.get(x, ()) if end]
            values = {x: outcomes.clamped(x, outcomes(tree)) for x, tree in sets.items()}
            transfer = Transfer(
                scheme.mesh, values, chances, numbers.shape, self.only_mesh([*sets.values(), *limits]), sharp
            )
            if transfer.same_for_all:
                scheme.cache[channel] = transfer
        return self.transferred(transfer, segment, numbers, "jump")

    def only_mesh(self, trees: list[Expr]) -> bool:
        return all(inputs(tree) <= self.scheme.mesh.axes.keys() for tree in trees)

    def transferred(self, transfer: Transfer, segment: Segment, numbers: Array, label: Hashable) -> Array:
        self.scheme.work += 500 + transfer.spread.work * (segment.cohorts.size if transfer.same_for_all else 1)
        if segment.generation == 0 and transfer.losses:
            self.scheme.mesh.note_off_mesh(
                transfer.losses, primal(numbers), float(np.abs(primal(segment.cohorts.weights)).sum())
            )
        return transfer(numbers, segment.noise.child(label))

    def branch(
        self, channel: Channel, segment: Segment, frame: Frame, points: Values, numbers: Array, time: Array
    ) -> None:
        """Fish whose path the event changes go on as cohorts of their own."""
        scheme, cohorts = self.scheme, segment.cohorts
        if len(numbers.shape) == 3:  # only in the pilot run: follow one partner for each fish
            assert scheme.context.random is not None
            pick = np.argmax(np.abs(numbers) / scheme.context.random.exponential(size=numbers.shape), axis=0)[:, 0]
            others = {x: y[pick, 0] for x, y in frame.given.items() if x.op == "trait" and x.value[0] == "other"}
            frame, numbers = frame.extended(others), numbers.sum(axis=0)
        rows = Frame(scheme.context, frame.given | points)
        if scheme.is_pilot:
            rows = rows.drawn(channel.sets.values(), (cohorts.size, 1))[0]
        shape, after = (scheme.rows, cohorts.size, 1), dict(points)
        for x in channel.sets.keys() & points.keys():
            value = expanded(rows.clamped(x, rows(channel.sets[x])), shape)
            after[x] = expanded(value[:1], shape) if x in scheme.structure.discrete else value
        mark = scheme.structure.channels.index(channel) + (time if channel.timing == "calendar" else 0.5)
        history = row_hash([cohorts.history, np.full(cohorts.size, mark)])
        new = cohorts._replace(points=after, weights=self.moved(channel, segment, frame, numbers), history=history)
        if scheme.is_pilot:
            scheme.pilot_cohorts.append(new)
        generation, self.branched = segment.generation + (channel.timing == "rate"), True
        self.pending.append(Segment(new, time, segment.noise.child("branch"), generation, False, segment.depth + 1))

    def fire(self, channel: Channel, segment: Segment, time: Array, width: Array = 0.0) -> None:
        """Apply the event to all the fish of the segment at once."""
        if segment.depth > 60:
            raise Unsolvable(f"{channel.key} keeps firing without time passing")
        cohorts = segment.cohorts
        frame, numbers = self.with_partner(channel, segment, self.frame(cohorts, cohorts.points, time), cohorts.weights)
        self.record(channel, segment, frame, numbers, time, width)
        if not channel.dies:
            self.branch(channel, segment, frame, cohorts.points, numbers, time)
