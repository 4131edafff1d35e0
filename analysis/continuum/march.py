"""Advance the whole population through time. Each move is a pure function of the state, so it can be replayed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ibm.formula.tree import ONE, TIME, Expr

from .channels import Channel, Source
from .cohorts import Cohorts, together
from .entrants import Parents
from .frames import Frame, Values
from .linear import Array, plain, settled, total, where
from .luck import Luck
from .mesh import without_undershoot
from .occurrences import Ambient, Leg, Occurrences
from .partners import Partners, Presence
from .passage import Passage
from .prediction import TooLarge, Unreachable
from .scheme import Scheme
from .switches import averaged, inputs, keys_of
from .upkeep import scouted, tidied
from .worlds import per_world

MAX_FIRINGS = 50  # of one update in one step


class State(NamedTuple):
    time: float
    cohorts: Cohorts
    ledger: Values  # counters and environment values, by world
    memory: dict[Channel, Array]  # for each event of the population: whether its condition holds, or its clock
    steps: int = 0


class March:
    def __init__(self, scheme: Scheme) -> None:
        self.scheme, self.structure, self.worlds = scheme, scheme.structure, scheme.worlds
        self.parameters: Values = {}
        for x, tree in self.structure.parameters.items():
            self.parameters[x] = self._drawn(self.parameters, tree)
        channels = self.structure.channels
        self.dated = [x for x in channels if x.timing == "calendar"]
        self.watched = [x for x in channels if x.timing == "when" and not x.per_fish]
        self.clocked = [x for x in channels if x.timing == "rate" and not x.per_fish and not x.source]
        self.unsettled = any(not inputs(x.trigger).isdisjoint(scheme.mesh.axes) for x in scheme.conditions)
        self.calm = False  # leave out the noise of the environment
        self.paths: dict[float, Array] = {}  # the Brownian motions of the environment, by time

    def _drawn(self, given: Values, tree: Expr, target: Expr = ONE) -> Array:
        frame = self.worlds.drawn(Frame(self.scheme.context, given), [tree])
        return per_world(frame.held(target, frame(tree)), self.worlds)

    def start(self, luck: Luck) -> State:
        scheme, structure = self.scheme, self.structure
        zeros = np.zeros((self.worlds.count, 1))
        ledger = dict.fromkeys(structure.counters, zeros)
        ledger |= {x: self._drawn(self.parameters, tree, x) for x, tree in structure.starts.items()}
        points = {x: np.zeros((scheme.rows, 0, 1)) for x in scheme.carried}
        nobody = Cohorts(points, np.zeros((0, scheme.mesh.size)), np.zeros(0, int), np.zeros((0, 2)), np.zeros(0))
        memory = dict.fromkeys(self.watched, zeros > 0) | {x: (zeros, self._wait(x, 0.0)) for x in self.clocked}
        state = State(0.0, nobody, ledger, memory)
        founding = Occurrences(scheme, self.ambient(state))
        for source in structure.founders:
            leg = Leg(scheme.populations(zeros + 1), 0.0, luck.of(source, self.worlds.chances))
            frame = self._population_frame(founding.ambient, source, None)
            founding.admit(source, Parents(leg.cohorts, frame, zeros + 1, 0.0, 0.0), ONE, leg, True)
        state = self._settled(state, founding, luck)
        return self.dates(self._watch(state._replace(cohorts=tidied(scheme, state.cohorts, 0.0, 0.0)), luck), luck)

    def _population_frame(self, ambient: Ambient, source: Source | None, occasion: object) -> Frame:
        frame = Frame(self.scheme.context, ambient.middle | {TIME: np.float64(ambient.end)})
        draws = self.structure.shared_draws.get(source, {}) if source else {}
        frame = self.worlds.drawn(frame, draws, occasion)
        return frame.extended({leaf: frame(draw) for draw, leaf in draws.items()})

    def shared(self, state: State, sums: Sequence[Expr], luck: Luck | None = None) -> tuple[Values, Presence]:
        """All that the fish share at this instant."""
        values = self.parameters | {x: state.ledger[x] for x in self.structure.environment}
        cohorts = state.cohorts
        frame = self.scheme.frame(cohorts, cohorts.points, values, np.float64(state.time))
        if luck and luck.tape:
            frame.scatter = lambda node, share: _with_chance_of_side(share, cohorts.weights, luck.of(node))
        presence = Presence(cohorts, frame, cohorts.weights)
        return values | self._sums([presence], sums, nested=True), presence

    def _sums(self, present: Sequence[Presence], sums: Sequence[Expr], nested: bool = False) -> Values:
        found: Values = dict.fromkeys(sums, np.zeros((self.worlds.count, 1)))
        for cohorts, frame, numbers in present if sums else ():
            marginal = total(numbers, 1)
            for node in sums:
                value = frame(averaged(node.value))
                counted = numbers if value.shape and value.shape[-1] > 1 else marginal
                terms = counted * value
                if not np.isfinite(plain(terms).sum()):  # undefined only where no fish are?
                    terms = where(np.abs(plain(counted)) > 1e-9 * np.abs(plain(counted)).sum(), terms, 0.0)
                found[node] = found[node] + self.scheme.by_world(terms, cohorts.world)
                if nested:
                    frame.given[node] = frame.known[node] = self.scheme.local({node: found[node]}, cohorts.world)[node]
        return found

    def _partners(self, present: Sequence[Presence], timings: Sequence[str]) -> dict[Expr | Channel, Partners]:
        channels = [x for x in self.structure.channels if x.timing in timings]
        fields = [x for x in self.structure.fields if any(x in inputs(channel.trigger) for channel in channels)]
        found: dict[Expr | Channel, Partners] = {x: Partners(self.scheme, x.value, [], present) for x in fields}
        return found | {x: Partners(self.scheme, x.kernel, [ONE, *x.effects()], present) for x in channels if x.kernel}

    def ambient(self, state: State, timings: Sequence[str] = ()) -> Ambient:
        if not self.structure.coupled:
            values = self.parameters | {x: state.ledger[x] for x in self.structure.environment}
            return Ambient(state.time, state.time, values, values, values, {})
        values, presence = self.shared(state, self.structure.feedback_sums)
        values = _as_feedback(values, [presence])
        return Ambient(state.time, state.time, values, values, values, self._partners([presence], timings))

    def advance(self, state: State, end: float, luck: Luck) -> State:
        """One step, and then whatever the calendar holds at its end."""
        if self.scheme.work > self.scheme.allowance:
            raise TooLarge("it needs more time steps and classes of fish than the solver allows itself")
        state = self._clocks(state, end, luck)
        for _ in range(MAX_FIRINGS):
            luck = luck.of(state.time)
            new = self._step(state, end, luck)
            if self.watched and self.worlds.count == 1 and self._turns_true(new):
                new = self._step(state, self._moment(state, end), luck.of("to the crossing"))
            state = self._watch(new, luck)
            if state.time == end:
                return self.dates(state, luck)
        raise Unreachable(f"{self.watched[0].key} or another `when` event of the population fires without pause")

    def _step(self, state: State, end: float, luck: Luck) -> State:
        """With feedback, a trial pass finds the mean of what is shared over the step, and a second pass uses it."""
        scheme, structure = self.scheme, self.structure
        now = self.ambient(state, ["rate"])
        first, partners = now.middle, now.partners
        sums = {x: first[x] for x in structure.feedback_sums}
        changes: Values = {}
        passage = None
        for final in (False, True) if structure.coupled else (True,):
            middle, last = self._environment(state, end, sums, changes)
            last_sums = {x: 2 * plain(value) - plain(first[x]) for x, value in sums.items()}
            if final and scheme.conditions:
                last_sums = {x: 2 * value - first[x] for x, value in sums.items()}
            ambient = Ambient(state.time, end, first | sums | middle, first, first | last_sums | last, partners)
            passage = Passage(scheme, ambient, not final, passage)
            passage.pending.append(Leg(state.cohorts, state.time, luck.of("fish", scheme.odds(state.cohorts.world))))
            passage.arrivals(luck)
            arrived, changes = passage.run(), passage.changes
            if not final:
                sums = _as_feedback(self._sums(passage.present, structure.feedback_sums), passage.present)
                partners = self._partners(passage.present, ["rate"]) if passage.present else partners
        assert passage is not None
        if not changes.keys().isdisjoint(structure.environment):
            last = self._environment(state, end, sums, changes)[1]
        ledger = {x: value + changes[x] if x in changes else value for x, value in state.ledger.items()} | last
        cohorts = together(arrived) if arrived else state.cohorts.take(np.zeros(0, int))
        if scheme.scouting:
            cohorts = scouted(scheme, cohorts, ambient.middle, end, end - state.time)
        else:
            cohorts = tidied(scheme, cohorts, end, end - state.time, passage.branched, state.steps % 4 == 3)
        state = State(end, cohorts, ledger, state.memory, state.steps + 1)
        return self._settled(state, Occurrences(scheme, ambient), luck) if self.unsettled else state

    def _environment(self, state: State, end: float, sums: Values, changes: Values) -> tuple[Values, Values]:
        """Its values in the middle and at the end of the step. Noise and events act between two halves of drift."""
        scheme, names = self.scheme, self.structure.environment
        if not names:
            return {}, {}
        half, values = (end - state.time) / 2, self.parameters | sums | {x: state.ledger[x] for x in names}

        def drifted(values: Values, start: float) -> Values:
            frame = Frame(scheme.context, values | scheme.environment_flow(values, np.float64(start), half))
            return {x: per_world(frame(x), self.worlds) for x in names}

        before = drifted(values, state.time)
        frame = Frame(scheme.context, values | before | {TIME: np.float64(state.time + half)})
        after, noise = dict(before), scheme.environment_noise
        if noise.noises and not self.calm:
            if end in self.paths:
                scores = (self.paths[end] - self.paths[state.time]) / np.sqrt(2 * half)
            else:
                scores = np.array([self.worlds.score((i, end)) for i in range(noise.root.shape[1])])
            after |= noise.reflected(frame.extended(noise(frame, 2 * half, scores)))
        after = {x: frame.held(x, value + changes[x]) if x in changes else value for x, value in after.items()}
        middle = {x: before[x] if after[x] is before[x] else (before[x] + after[x]) / 2 for x in names}
        return middle, drifted(values | after, state.time + half)

    def _settled(self, state: State, happened: Occurrences, luck: Luck) -> State:
        """Take in what an instant brought, and fire the conditions that hold as a result."""
        scheme = self.scheme
        legs = [Leg(state.cohorts, state.time, luck.of("settle", scheme.odds(state.cohorts.world))), *happened.pending]
        state = self._booked(state, happened.changes)._replace(cohorts=together([leg.cohorts for leg in legs]))
        if scheme.conditions:
            passage = Passage(scheme, self.ambient(state))
            passage.pending = legs
            cohorts = together([state.cohorts.take(np.zeros(0, int)), *passage.run()])
            state = self._booked(state, passage.changes)._replace(cohorts=cohorts)
        return state._replace(cohorts=tidied(scheme, state.cohorts, state.time, 0.0, True, False))

    def _booked(self, state: State, changes: Values) -> State:
        frame = Frame(self.scheme.context, self.parameters)
        ledger = {x: frame.held(x, value + changes[x]) if x in changes else value for x, value in state.ledger.items()}
        return state._replace(ledger=ledger)

    def dates(self, state: State, luck: Luck) -> State:
        for channel in self.dated:
            if state.time in channel.times:
                own = luck.of(channel)
                state = self._pulse(channel, state, own) if channel.per_fish else self._once(channel, state, None, own)
                state = self._watch(state, own)
        return state

    def _pulse(self, channel: Channel, state: State, luck: Luck) -> State:
        cohorts, time = state.cohorts, state.time
        if not cohorts.size:
            return state
        if channel.removes:
            cohorts = self.scheme.divided(cohorts, keys_of(channel.trigger), self.parameters, luck)
            state = state._replace(cohorts=cohorts)
        happened = Occurrences(self.scheme, self.ambient(state, ["calendar"]))
        frame = happened.frame(cohorts, cohorts.points, np.float64(time))
        luck = luck.of("pulse", self.scheme.odds(cohorts.world))
        chance = frame(averaged(channel.trigger))
        hit = luck.binomial(cohorts.weights, _probability(chance, cohorts.weights, channel))
        if not np.any(plain(hit)):
            return state
        leg = Leg(cohorts._replace(weights=hit), time, luck.of("hit"))
        if channel.removes:
            happened.fire(channel, leg, time)
            state = state._replace(cohorts=cohorts._replace(weights=settled(cohorts.weights - hit)))
        else:
            happened.record(channel, leg, *happened.with_partner(channel, leg, frame, hit), time, 0.0)
        if channel.assigns:
            any_hit = self.scheme.by_world(plain(hit), cohorts.world) > 0
            state = self._assigned(channel, state, self._population_frame(happened.ambient, None, None), any_hit)
        return self._settled(state, happened, luck)

    def _assigned(self, channel: Channel, state: State, frame: Frame, happens: Array) -> State:
        values = {x: where(happens, frame.held(x, frame(y)), state.ledger[x]) for x, y in channel.assigns.items()}
        return state._replace(ledger=state.ledger | values)

    def _once(self, channel: Channel, state: State, happens: Array, luck: Luck, occasion: object = None) -> State:
        """An event of the whole population, in the worlds where it happens; on the calendar, by its probability."""
        happened = Occurrences(self.scheme, self.ambient(state))
        occasion, ones = occasion or state.time, np.ones((self.worlds.count, 1))
        frame = self._population_frame(happened.ambient, channel.source, occasion)
        if happens is None:
            happens = _probability(frame(channel.trigger) * ones, ones, channel)
            if channel in self.structure.gambles:
                happens = special.ndtr(self.worlds.score((channel, occasion))) < plain(happens)
        if not np.any(plain(happens)):
            return state
        luck = luck.of("once", self.worlds.chances)
        leg = Leg(self.scheme.populations(ones), state.time, luck.of("effect"))
        happened.record(channel, leg, frame, luck.binomial(ones, happens * 1.0), state.time, 0.0)
        frame = self.worlds.drawn(frame, channel.assigns.values(), occasion)
        return self._settled(self._assigned(channel, state, frame, plain(happens) > 0), happened, luck)

    def _holds(self, channel: Channel, state: State) -> Array:
        frame = self._population_frame(self.ambient(state), None, None)
        return per_world(plain(frame(channel.trigger)), self.worlds) != 0

    def _turns_true(self, state: State) -> bool:
        return any(np.any(self._holds(x, state) & ~state.memory[x]) for x in self.watched)

    def _moment(self, state: State, end: float) -> float:
        """When in the step a condition of the population turns true."""
        cohorts = state.cohorts
        cohorts = cohorts._replace(
            points={x: plain(y) for x, y in cohorts.points.items()}, weights=plain(cohorts.weights)
        )
        state = state._replace(cohorts=cohorts, ledger={x: plain(value) for x, value in state.ledger.items()})
        low, high = state.time, end
        for _ in range(12):
            time = (low + high) / 2
            low, high = (low, time) if self._turns_true(self._step(state, time, Luck(None))) else (time, high)
        return high

    def _watch(self, state: State, luck: Luck) -> State:
        for firing in range(MAX_FIRINGS):
            fired = False
            for channel in self.watched:
                holds, held = self._holds(channel, state), state.memory[channel]
                state = state._replace(memory=state.memory | {channel: holds})
                if np.any(holds & ~held):
                    state, fired = self._once(channel, state, holds & ~held, luck.of((channel, firing))), True
            if not fired:
                return state
        raise Unreachable(f"{self.watched[0].key} or another `when` event of the population fires without pause")

    def _wait(self, channel: Channel, firings: Array) -> Array:
        """The integrated rate that each world waits for before its next firing."""
        scores = np.zeros((self.worlds.count, 1))
        for number in np.unique(firings):
            scores = np.where(firings == number, self.worlds.score((channel, "wait", number)), scores)
        return -special.log_ndtr(-scores)

    def _clocks(self, state: State, end: float, luck: Luck) -> State:
        """Updates at a rate. Each fires at the end of a step, and the ends stand for half a step on either side."""
        for channel in () if self.calm else self.clocked:
            frame = self._population_frame(self.ambient(state)._replace(end=(state.time + end) / 2), None, None)
            firings, left = state.memory[channel]
            used = plain(frame(channel.trigger)) * (end - state.time)
            left = left - used
            for firing in range(MAX_FIRINGS):
                due = left < -used / 2
                if not due.any():
                    break
                state = self._once(channel, state, due, luck.of((channel, firing)), (state.time, firing))
                firings = firings + due
                left = left + due * self._wait(channel, firings)
            else:
                raise Unreachable(f"{channel.key} fires too often to be followed")
            state = state._replace(memory=state.memory | {channel: (firings, left)})
        return state


def _as_feedback(values: Values, present: Sequence[Presence]) -> Values:
    """The shared values, with no total that is negative only because of the mesh."""
    return {
        x: without_undershoot(value, (part.frame(averaged(x.value)) for part in present)) if x.op == "sum" else value
        for x, value in values.items()
    }


def _probability(chance: Array, weights: Array, channel: Channel) -> Array:
    mass, value = np.abs(plain(weights)), plain(chance)
    if np.sum(mass * ~((value > -1e-3) & (value < 1.001))) > 0.02 * mass.sum():
        raise Unreachable(f"the probability of {channel.key} is not between 0 and 1 for some fish")
    return where(np.isfinite(value), np.minimum(np.maximum(chance, 0.0), 1.0), 0.0)


def _with_chance_of_side(share: Array, weights: Array, luck: Luck) -> Array:
    """In a cell that a threshold cuts, which side each fish is on is a matter of chance too."""
    part, number = plain(share), plain(weights)
    if not np.any((part > 0) & (part < 1)):
        return share
    if part.shape[-1] == 1:
        number = number.sum(axis=1, keepdims=True)
    usable = np.abs(number) > 1e-12 * np.abs(number).max()
    noise = luck.around(0.0, part * (1 - part) * number)
    return share + noise * np.where(usable, 1 / number, 0.0)
