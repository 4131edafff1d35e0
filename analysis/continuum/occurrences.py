"""The effects of events: accounts, new fish and changes of state."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ibm.formula.tree import ONE, Expr, reads

from .channels import LOST, Channel, Source
from .cohorts import Cohorts, fingerprint
from .entrants import Parents, entrants
from .frames import Frame, Probe, Values
from .linear import Array, expanded, plain, total
from .luck import Luck
from .mesh import Transfer
from .partners import Partners
from .prediction import Unreachable
from .quadrature import moment
from .scheme import Scheme
from .switches import averaged, averaged_given, inputs


class Ambient(NamedTuple):
    """What the fish share over a step. Rates read ``middle``; the ends place the jumps of conditions."""

    start: float
    end: float
    middle: Values
    first: Values
    last: Values
    partners: dict[Expr | Channel, Partners]


class Leg(NamedTuple):
    """Cohorts on their way to the end of the step."""

    cohorts: Cohorts
    start: Array
    luck: Luck
    generation: int = 0  # how many events by rate lie behind them in this step
    fresh: bool = False  # they are new, so a `when` condition that holds already fires
    depth: int = 0


class Occurrences:
    """Applies the effects of events, and keeps their accounts."""

    def __init__(self, scheme: Scheme, ambient: Ambient) -> None:
        self.scheme, self.ambient = scheme, ambient
        self.changes: Values = {}  # of counters and environment values, by world
        self.pending: list[Leg] = []
        self.branched = False

    def frame(
        self, cohorts: Cohorts, points: Values, time: Array, span: Probe | None = None, like: Frame | None = None
    ) -> Frame:
        """A frame in which rates can be read. What an earlier one, ``like``, found of the same paths is reused."""
        structure = self.scheme.structure
        frame = self.scheme.frame(cohorts, points, self.ambient.middle, time, span)
        if like:
            frame.notes = like.notes
            frame.known.update({x: y for x, y in like.known.items() if self.scheme.is_intrinsic(x)})
        for field in structure.fields:
            if field in self.ambient.partners:
                frame.given[field] = frame.known[field] = self.ambient.partners[field].field(cohorts, frame)
        return frame

    def add(self, target: Expr, change: Array) -> None:
        self.changes[target] = self.changes[target] + change if target in self.changes else change

    def with_partner(self, channel: Channel, leg: Leg, frame: Frame, numbers: Array) -> tuple[Frame, Array]:
        """Divide the events by class of partner, along a new first axis, if their effects depend on it."""
        if channel.kernel is None:
            return frame, numbers
        pairs, chances = self.ambient.partners[channel].chances(leg.cohorts, frame)
        self.scheme.work += chances.shape[0] * np.prod(numbers.shape)
        return pairs, leg.luck.of("partner").multinomial(numbers, chances)

    def record(self, channel: Channel, leg: Leg, frame: Frame, numbers: Array, time: Array, width: Array) -> None:
        """Count the events, and make the fish that they bring."""
        scheme, world, luck = self.scheme, leg.cohorts.world, leg.luck
        rate = ONE if channel.timing == "when" else channel.trigger
        sums = numbers
        if numbers.shape[-1] > 1 and not scheme.reads_mesh(channel.changes.values(), rate):
            sums = total(numbers, -1)
        tallies: Values = {}
        for target, change in channel.changes.items():
            if change not in tallies:
                mean = 1.0 if change is ONE else frame(averaged_given(moment(change, 1), rate))
                amounts = sums if change is ONE else sums * mean
                if luck.tape and reads(change, "draw"):
                    variance = plain(frame(averaged_given(moment(change, 2), rate))) - plain(mean) ** 2
                    amounts = luck.of(target).around(amounts, plain(sums) * variance)
                tallies[change] = scheme.by_world(amounts, world)
            self.add(target, tallies[change])
        if channel.source:
            parents = Parents(leg.cohorts, frame, numbers, time, width)
            generation = leg.generation + (channel.timing == "rate")
            new = self.admit(channel.source, parents, rate, leg._replace(generation=generation), not channel.per_fish)
            assert channel.newborn is not None
            self.add(channel.newborn, scheme.by_world(new.weights, new.world))

    def admit(self, source: Source, parents: Parents, rate: Expr, leg: Leg, from_outside: bool) -> Cohorts:
        scheme = self.scheme
        new, start = entrants(scheme, source, parents, rate, leg.luck)
        new, start = self._divided(new, start, leg.luck)
        if scheme.scouting:
            scheme.sightings.append(new)
        luck = leg.luck.of("young", scheme.odds(new.world))
        self.pending.append(Leg(new, start, luck, leg.generation, True, leg.depth + 1))
        if from_outside and scheme.structure.weight is not None:
            frame = scheme.frame(new, new.points, self.ambient.middle, start)
            frame.caps = {}
            self.add(LOST, -scheme.by_world(new.weights * frame(averaged(scheme.structure.weight)), new.world))
        return new

    def _divided(self, new: Cohorts, start: Array, luck: Luck) -> tuple[Cohorts, Array]:
        """A threshold in a trait that never moves would cut the same cell for life."""
        if np.ndim(plain(start)) or not self.scheme.static_keys:
            return new, start
        return self.scheme.divided(new, self.scheme.static_keys, self.ambient.middle, luck), start

    def moved(self, channel: Channel, leg: Leg, frame: Frame, numbers: Array) -> Array:
        """Where on the mesh the fish are after the event."""
        scheme = self.scheme
        sets = {x: tree for x, tree in channel.sets.items() if x in scheme.mesh.axes}
        if not sets:
            return total(numbers, 0)[0] if len(numbers.shape) == 3 else numbers
        transfer = scheme.cache.get(channel)
        if transfer is None:
            sharp = not scheme.structure.sharp.isdisjoint(sets)
            rule = scheme.rule(sharp=sharp)
            start = Frame(scheme.context._replace(rule=rule), frame.given)
            outcomes, chances = start.drawn(sets.values(), numbers.shape)
            limits = [end for x in sets for end in scheme.context.limits.get(x, ()) if end]
            values = {x: outcomes.held(x, outcomes(tree)) for x, tree in sets.items()}
            transfer = Transfer(
                scheme.mesh, values, chances, numbers.shape, self.only_mesh([*sets.values(), *limits]), sharp
            )
            if transfer.alike:
                scheme.cache[channel] = transfer
        return self.transferred(transfer, leg, numbers, "jump")

    def only_mesh(self, trees: list[Expr]) -> bool:
        return all(inputs(tree) <= self.scheme.mesh.axes.keys() for tree in trees)

    def transferred(self, transfer: Transfer, leg: Leg, numbers: Array, label: Hashable) -> Array:
        self.scheme.work += 500 + transfer.spread.work * (leg.cohorts.size if transfer.alike else 1)
        if leg.generation == 0 and transfer.losses:
            self.scheme.mesh.note_strays(
                transfer.losses, plain(numbers), float(np.abs(plain(leg.cohorts.weights)).sum())
            )
        return transfer(numbers, leg.luck.of(label))

    def branch(self, channel: Channel, leg: Leg, frame: Frame, points: Values, numbers: Array, time: Array) -> None:
        """Fish whose path the event changes go on as cohorts of their own."""
        scheme, cohorts = self.scheme, leg.cohorts
        if len(numbers.shape) == 3:  # only while scouting: follow one partner for each fish
            assert scheme.context.random is not None
            pick = np.argmax(np.abs(numbers) / scheme.context.random.exponential(size=numbers.shape), axis=0)[:, 0]
            others = {x: y[pick, 0] for x, y in frame.given.items() if x.op == "trait" and x.value[0] == "other"}
            frame, numbers = frame.extended(others), numbers.sum(axis=0)
        rows = Frame(scheme.context, frame.given | points)
        if scheme.scouting:
            rows = rows.drawn(channel.sets.values(), (cohorts.size, 1))[0]
        shape, after = (scheme.rows, cohorts.size, 1), dict(points)
        for x in channel.sets.keys() & points.keys():
            value = expanded(rows.held(x, rows(channel.sets[x])), shape)
            after[x] = expanded(value[:1], shape) if x in scheme.structure.levels else value
        mark = scheme.structure.channels.index(channel) + (time if channel.timing == "calendar" else 0.5)
        line = fingerprint([cohorts.line, np.full(cohorts.size, mark)])
        new = cohorts._replace(points=after, weights=self.moved(channel, leg, frame, numbers), line=line)
        generation, self.branched = leg.generation + (channel.timing == "rate"), True
        self.pending.append(Leg(new, time, leg.luck.of("branch"), generation, False, leg.depth + 1))

    def fire(self, channel: Channel, leg: Leg, time: Array, width: Array = 0.0) -> None:
        """The event befalls all the fish of the leg at once."""
        if leg.depth > 60:
            raise Unreachable(f"{channel.key} keeps firing without time passing")
        cohorts = leg.cohorts
        frame, numbers = self.with_partner(channel, leg, self.frame(cohorts, cohorts.points, time), cohorts.weights)
        self.record(channel, leg, frame, numbers, time, width)
        if not channel.dies:
            self.branch(channel, leg, frame, cohorts.points, numbers, time)
