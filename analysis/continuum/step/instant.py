"""The population at one instant: what its fish share, and the events that happen then."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ibm.formula.tree import ONE, TIME, Expr

from ..grid.cohorts import Cohorts, pooled
from ..grid.mesh import without_undershoot
from ..grid.pruning import reduced
from ..grid.scheme import Scheme
from ..model.adjoint import Array, collapsed, primal, sum_over, where
from ..model.channels import Channel, Source
from ..model.demographic_noise import DemographicNoise
from ..model.errors import Unsolvable
from ..model.frames import Frame, Values
from ..model.realisations import per_realisation
from ..model.structure import inside
from ..model.switches import averaged, inputs, switches_of
from .crossings import WHOLE, larger
from .effects import EventEffects, MeanField, Segment
from .partners import Occupancy, Partners

MAX_FIRINGS = 50  # of one event in one step


class State(NamedTuple):
    """The population and its environment at one time, in every realisation."""

    time: float
    cohorts: Cohorts
    scalars: Values  # counters and environment values, by realisation
    trigger_state: dict[Channel, Array]  # for each event of the population: whether its condition holds, or its clock
    steps: int = 0
    unread: Array = None  # if the fish's conditions have yet to be read at this instant: which cohorts are new


class Reading(NamedTuple):
    """What a rule compares with its threshold."""

    switch: Expr
    time: float
    dated: bool  # it is read on a date, and not all the time
    value: Array


class InstantEvents:
    """Reads a state, and applies the events of one instant in their order."""

    def __init__(self, scheme: Scheme) -> None:
        self.scheme, self.structure, self.realisations = scheme, scheme.structure, scheme.realisations
        self.parameters: Values = {}
        for x, tree in self.structure.parameters.items():
            self.parameters[x] = self._drawn(self.parameters, tree)
        channels = self.structure.channels
        self.calendar_events = [x for x in channels if x.timing == "calendar"]
        self.when_events = [x for x in channels if x.timing == "when" and not x.per_fish]
        self.conditions = sorted((x for x in channels if x.timing == "when"), key=lambda x: not x.rearms)
        self.readings: list[Reading] | None = None  # kept on request

    def read(self, state: State, trees: Sequence[Expr], *, dated: bool) -> None:
        """Keep the value of each switch in these formulas that the fish affect and all share."""
        if self.readings is None:
            return
        if switches := self.structure.rules(inside(trees), self.structure.driven, bends=True):
            values = state.scalars | self.shared(state, self.structure.sums)[0] | {TIME: np.float64(state.time)}
            frame = Frame(self.scheme.context, values)
            self.readings += [
                Reading(x, state.time, dated, per_realisation(frame(x), self.realisations))
                for x in switches
                if inputs(x) <= values.keys()  # else it holds a year effect, which blurs it
            ]

    def read_census(self, state: State) -> None:
        if state.time in self.structure.system.run.census:
            self.read(state, list(self.structure.columns.values()), dated=True)

    def _drawn(self, given: Values, tree: Expr, target: Expr = ONE) -> Array:
        frame = self.realisations.drawn(Frame(self.scheme.context, given), [tree])
        return per_realisation(frame.clamped(target, frame(tree)), self.realisations)

    def _population_frame(self, mean_field: MeanField, source: Source | None, occasion: object) -> Frame:
        frame = Frame(self.scheme.context, mean_field.middle | {TIME: np.float64(mean_field.end)})
        draws = self.structure.shared_draws.get(source, {}) if source else {}
        frame = self.realisations.drawn(frame, draws, occasion)
        return frame.extended({leaf: frame(draw) for draw, leaf in draws.items()})

    def _external(self, state: State) -> Values:
        """The parameters and the environment."""
        return self.parameters | {x: state.scalars[x] for x in self.structure.environment}

    def shared(
        self, state: State, sums: Sequence[Expr], noise: DemographicNoise | None = None
    ) -> tuple[Values, Occupancy]:
        """All that the fish share at this instant."""
        values = self._external(state)
        cohorts = state.cohorts
        frame = self.scheme.frame(cohorts, cohorts.points, values, np.float64(state.time))
        if noise and noise.tape:
            frame.side_noise = lambda node, share: _with_side_noise(share, cohorts.weights, noise.child(node))
        occupancy = Occupancy(cohorts, frame, cohorts.weights)
        return values | self._sums([occupancy], sums, nested=True), occupancy

    def _sums(self, present: Sequence[Occupancy], sums: Sequence[Expr], nested: bool = False) -> Values:
        found: Values = dict.fromkeys(sums, np.zeros((self.realisations.count, 1)))
        for cohorts, frame, numbers in present if sums else ():
            marginal = sum_over(numbers, 1)
            for node in sums:
                value = frame(averaged(node.value))
                counted = numbers if value.shape and value.shape[-1] > 1 else marginal
                terms = counted * value
                if not np.isfinite(primal(terms).sum()):  # undefined only where no fish are?
                    terms = where(np.abs(primal(counted)) > 1e-9 * np.abs(primal(counted)).sum(), terms, 0.0)
                found[node] = found[node] + self.scheme.by_realisation(terms, cohorts.realisation)
                if nested:
                    local = self.scheme.local({node: found[node]}, cohorts.realisation)
                    frame.given[node] = frame.known[node] = local[node]
        return found

    def _partners(self, present: Sequence[Occupancy], timings: Sequence[str]) -> dict[Expr | Channel, Partners]:
        channels = [x for x in self.structure.channels if x.timing in timings]
        fields = [x for x in self.structure.fields if any(x in inputs(channel.trigger) for channel in channels)]
        found: dict[Expr | Channel, Partners] = {x: Partners(self.scheme, x.value, [], present) for x in fields}
        return found | {x: Partners(self.scheme, x.kernel, [ONE, *x.effects()], present) for x in channels if x.kernel}

    def mean_field(self, state: State, timings: Sequence[str] = ()) -> MeanField:
        """The mean field at this instant, with the partners for the channels of these ``timings``."""
        if not self.structure.coupled:
            values = self._external(state)
            return MeanField(state.time, state.time, values, values, values, {})
        values, occupancy = self.shared(state, self.structure.feedback_sums)
        values = as_feedback(values, [occupancy])
        return MeanField(state.time, state.time, values, values, values, self._partners([occupancy], timings))

    def _fire_calendar_events(self, state: State, noise: DemographicNoise) -> State:
        for channel in self.calendar_events:
            if state.time in channel.times:
                own = noise.child(channel)
                if self.readings is not None:
                    self.read(state, [channel.trigger, *channel.effects()], dated=True)
                if channel.per_fish:
                    state = self._fire_per_fish(channel, state, own)
                else:
                    state = self._fire_for_population(channel, state, None, own)
                state = self._fire_when_events(state, own)
        return state

    def _fire_per_fish(self, channel: Channel, state: State, noise: DemographicNoise) -> State:
        """A calendar event that happens to each fish with its probability."""
        cohorts, time = state.cohorts, state.time
        if not cohorts.size:
            return state
        if channel.removes:
            cohorts = self.scheme.divided(cohorts, switches_of(channel.trigger), self.parameters, noise)
            state = state._replace(cohorts=cohorts)
        effects = EventEffects(self.scheme, self.mean_field(state, ["calendar"]))
        frame = effects.frame(cohorts, cohorts.points, np.float64(time))
        noise = self.scheme.noise_for(cohorts, noise, "pulse")
        chance = frame(averaged(channel.trigger))
        hit = noise.binomial(cohorts.weights, _probability(self.scheme, chance, cohorts.weights, channel))
        if not np.any(primal(hit)):
            return state
        segment = Segment(cohorts._replace(weights=hit), time, noise.child("hit"))
        if channel.removes:
            effects.fire(channel, segment, time)
            state = state._replace(cohorts=cohorts._replace(weights=collapsed(cohorts.weights - hit)))
        else:
            effects.record(channel, segment, *effects.with_partner(channel, segment, frame, hit), time, 0.0)
        if channel.assigns:
            any_hit = self.scheme.by_realisation(primal(hit), cohorts.realisation) > 0
            state = self._assigned(channel, state, self._population_frame(effects.mean_field, None, None), any_hit)
        return self._with_effects(state, effects)

    def _assigned(self, channel: Channel, state: State, frame: Frame, happens: Array) -> State:
        values = {x: where(happens, frame.clamped(x, frame(y)), state.scalars[x]) for x, y in channel.assigns.items()}
        return state._replace(scalars=state.scalars | values)

    def _fire_for_population(
        self, channel: Channel, state: State, happens: Array, noise: DemographicNoise, occasion: object = None
    ) -> State:
        """Fire an event of the whole population.

        ``happens`` says in which realisations. It is None for a calendar event, whose probability decides.
        """
        effects = EventEffects(self.scheme, self.mean_field(state))
        occasion, ones = occasion or state.time, np.ones((self.realisations.count, 1))
        frame = self._population_frame(effects.mean_field, channel.source, occasion)
        if happens is None:
            happens = _probability(self.scheme, frame(channel.trigger) * ones, ones, channel)
            if channel in self.structure.shared_random_events:
                label, chance = (channel.key, occasion), primal(happens)
                self.realisations.note_tail((label, -1), chance[chance < 1])
                self.realisations.note_tail((label, 1), 1 - chance[chance > 0])
                happens = special.ndtr(self.realisations.score(label)) < chance
        if not np.any(primal(happens)):
            return state
        noise = noise.child("once", self.realisations.chances)
        segment = Segment(self.scheme.populations(ones), state.time, noise.child("effect"))
        effects.record(channel, segment, frame, noise.binomial(ones, happens * 1.0), state.time, 0.0)
        frame = self.realisations.drawn(frame, channel.assigns.values(), occasion)
        return self._with_effects(self._assigned(channel, state, frame, primal(happens) > 0), effects)

    def _with_effects(self, state: State, effects: EventEffects) -> State:
        """Add the changes that an event has made, and the fish that it has made or changed."""
        frame, changes = Frame(self.scheme.context, self.parameters), effects.changes
        scalars = {x: frame.clamped(x, y + changes[x]) if x in changes else y for x, y in state.scalars.items()}
        new = [np.zeros(state.cohorts.size, bool), *(np.full(x.cohorts.size, x.is_new) for x in effects.pending)]
        cohorts = pooled([state.cohorts, *(x.cohorts for x in effects.pending)])
        return state._replace(cohorts=cohorts, scalars=scalars, unread=np.concatenate(new))

    def _beside(self, state: State, side: int) -> State:
        """The state just before (-1) or just after (1) an instant. At any other time, the state itself."""
        if not side or state.time not in self.structure.instants:
            return state
        scheme, cohorts, moment = self.scheme, state.cohorts, side * self.structure.tolerances.moment
        others = scheme.local(self._external(state), cohorts.realisation)
        return state._replace(
            time=state.time + moment,
            cohorts=cohorts._replace(points=scheme.shifted(cohorts.points, others, np.float64(state.time), moment)),
            scalars=scheme.shifted(state.scalars, self.parameters, np.float64(state.time), moment),
        )

    def _holding(self, state: State, side: int) -> dict[Channel, Array]:
        """In which realisations each condition of the population holds."""
        if not self.when_events:
            return {}
        frame = self._population_frame(self.mean_field(self._beside(state, side)), None, None)
        return {x: per_realisation(primal(frame(x.trigger)), self.realisations) != 0 for x in self.when_events}

    def _shares(self, state: State, sides: Sequence[int]) -> dict[Channel, Array]:
        """The share of each cell that meets each condition of the fish, now or just after. A lapse needs both."""
        shares: dict[Channel, Array] = {}
        for side in sides:
            near = self._beside(state, side)
            frame = self.scheme.frame(
                near.cohorts, near.cohorts.points, self.mean_field(near).middle, np.float64(near.time)
            )
            frame.absorbing = {}
            for x in self.scheme.conditions:
                share = frame(averaged(x.trigger))
                shares[x] = (np.minimum if x.rearms else larger)(shares[x], share) if side else share
        return shares

    def _fire_when_events(self, state: State, noise: DemographicNoise, *, of_population: bool = True) -> State:
        """Fire the first event in the file whose condition has turned true, and read all afresh, until none is left."""
        scheme, sides = self.scheme, (0, 1) if state.time in self.structure.instants else (0,)
        channels = [x for x in self.conditions if x.per_fish or of_population]
        # The part of an old cell that is past a threshold has had its event. That of a new cell has not.
        new_rows = dict.fromkeys(scheme.conditions, state.unread)
        for firing in range(MAX_FIRINGS * max(len(channels), 1)):
            holding = [self._holding(state, side) for side in sides] if of_population else [{}]
            holds = {x: holding[0][x] | holding[-1][x] for x in holding[0]}
            before = state.trigger_state | {x: state.trigger_state[x] & holds[x] for x in holds}
            state = state._replace(trigger_state=before)
            shares = self._shares(state, sides) if new_rows and state.unread is not None and state.cohorts.size else {}
            for channel in channels:
                own = noise.child((channel, "when", firing))
                if channel in shares:
                    share = shares[channel]
                    chance = where(primal(share) > WHOLE, 1.0, where(_padded(new_rows[channel], state), share, 0.0))
                    new_rows[channel] = None
                    if np.any(primal(chance) * primal(state.cohorts.weights)):
                        state = self._fire_for_fish(channel, state, chance, own)
                        break
                elif channel in holds and np.any(turned := holds[channel] & ~before[channel]):
                    state = state._replace(trigger_state=before | {channel: holds[channel]})
                    state = self._fire_for_population(channel, state, turned, own)
                    break
            else:
                return self._tidied(state)
            new_rows = {x: _padded(rows, state)[:, 0] | state.unread for x, rows in new_rows.items()}
        raise Unsolvable(f"{channel.key} or another `when` event fires without pause")

    def _fire_for_fish(self, channel: Channel, state: State, chance: Array, noise: DemographicNoise) -> State:
        """A `when` event, for all the fish at once."""
        scheme, cohorts = self.scheme, state.cohorts
        effects = EventEffects(scheme, self.mean_field(state))
        taken = scheme.noise_for(cohorts, noise, "taken").binomial(cohorts.weights, chance)
        part = cohorts._replace(weights=taken).take(np.flatnonzero(np.any(primal(taken) != 0, axis=1)))
        effects.fire(channel, Segment(part, state.time, scheme.noise_for(part, noise, "fired")), state.time)
        return self._with_effects(state._replace(cohorts=cohorts._replace(weights=cohorts.weights - taken)), effects)

    def _tidied(self, state: State) -> State:
        if state.unread is None:
            return state
        cohorts = state.cohorts
        if self.scheme.conditions and not (occupied := np.any(primal(cohorts.weights) != 0, axis=1)).all():
            cohorts = cohorts.take(np.flatnonzero(occupied))
        return state._replace(cohorts=reduced(self.scheme, cohorts, state.time, 0.0, True, False), unread=None)


def _padded(rows: Array, state: State) -> Array:
    """A column of flags for the cohorts, false beyond the ``rows`` that are given."""
    flags = np.zeros((state.cohorts.size, 1), bool)
    if rows is not None:
        flags[: len(rows), 0] = rows
    return flags


def as_feedback(values: Values, present: Sequence[Occupancy]) -> Values:
    """The shared values, with no total that is negative only because of the mesh."""
    return {
        x: without_undershoot(value, (part.frame(averaged(x.value)) for part in present)) if x.op == "sum" else value
        for x, value in values.items()
    }


def _probability(scheme: Scheme, chance: Array, weights: Array, channel: Channel) -> Array:
    mass, value = np.abs(primal(weights)), primal(chance)
    outside = np.sum(mass * ~((value > -1e-3) & (value < 1.001))) > 0.02 * mass.sum()
    if outside and scheme.at_real_values(channel.trigger):
        raise Unsolvable(f"the probability of {channel.key} is not between 0 and 1 for some fish")
    return where(np.isfinite(value), np.minimum(np.maximum(chance, 0.0), 1.0), 0.0)


def _with_side_noise(share: Array, weights: Array, noise: DemographicNoise) -> Array:
    """Add the binomial noise of which side each fish is on, in a cell that a threshold cuts."""
    part, number = primal(share), primal(weights)
    if not np.any((part > 0) & (part < 1)):
        return share
    if part.shape[-1] == 1:
        number = number.sum(axis=1, keepdims=True)
    usable = np.abs(number) > 1e-12 * np.abs(number).max()
    disturbance = noise.perturbed(0.0, part * (1 - part) * number)
    return share + disturbance * np.where(usable, 1 / number, 0.0)
