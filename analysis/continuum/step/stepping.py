"""Time stepping of the whole population. Each step is a pure function of the state, so it can be replayed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ibm.formula.tree import ONE, TIME, Expr

from ..grid.cohorts import Cohorts, pooled
from ..grid.mesh import without_undershoot
from ..grid.pruning import reduced, resampled
from ..grid.scheme import Scheme
from ..model.adjoint import Array, collapsed, primal, sum_over, where
from ..model.channels import Channel, Source
from ..model.demographic_noise import DemographicNoise
from ..model.errors import TooLarge, Unsolvable
from ..model.frames import Frame, Values
from ..model.realisations import per_realisation
from ..model.switches import averaged, inputs, switches_of
from .effects import EventEffects, MeanField, Segment
from .fish_step import FishStep
from .new_fish import Parents
from .partners import Occupancy, Partners

MAX_FIRINGS = 50  # of one update in one step


class State(NamedTuple):
    """The population and its environment at one time, in every realisation."""

    time: float
    cohorts: Cohorts
    scalars: Values  # counters and environment values, by realisation
    trigger_state: dict[Channel, Array]  # for each event of the population: whether its condition holds, or its clock
    steps: int = 0


class TimeStepper:
    """Advances a state: the fish, the environment, and the events of the whole population."""

    def __init__(self, scheme: Scheme) -> None:
        self.scheme, self.structure, self.realisations = scheme, scheme.structure, scheme.realisations
        self.parameters: Values = {}
        for x, tree in self.structure.parameters.items():
            self.parameters[x] = self._drawn(self.parameters, tree)
        channels = self.structure.channels
        self.calendar_events = [x for x in channels if x.timing == "calendar"]
        self.when_events = [x for x in channels if x.timing == "when" and not x.per_fish]
        self.rate_events = [x for x in channels if x.timing == "rate" and not x.per_fish and not x.source]
        self.conditions_on_mesh = any(not inputs(x.trigger).isdisjoint(scheme.mesh.axes) for x in scheme.conditions)
        self.without_shared_noise = False  # leave out the environment's diffusion and the updates at a rate
        self.brownian_paths: dict[float, Array] = {}  # the Brownian motions of the environment, by time

    def _drawn(self, given: Values, tree: Expr, target: Expr = ONE) -> Array:
        frame = self.realisations.drawn(Frame(self.scheme.context, given), [tree])
        return per_realisation(frame.clamped(target, frame(tree)), self.realisations)

    def start(self, noise: DemographicNoise) -> State:
        """The state at time 0, after the events of that instant."""
        scheme, structure = self.scheme, self.structure
        zeros = np.zeros((self.realisations.count, 1))
        scalars = dict.fromkeys(structure.counters, zeros)
        scalars |= {x: self._drawn(self.parameters, tree, x) for x, tree in structure.starts.items()}
        points = {x: np.zeros((scheme.rows, 0, 1)) for x in scheme.carried}
        no_fish = Cohorts(points, np.zeros((0, scheme.mesh.size)), np.zeros(0, int), np.zeros((0, 2)), np.zeros(0))
        clocks = {x: (zeros, self._waiting_hazard(x, 0.0)) for x in self.rate_events}
        state = State(0.0, no_fish, scalars, dict.fromkeys(self.when_events, zeros > 0) | clocks)
        founding = EventEffects(scheme, self.mean_field(state))
        for source in structure.founders:
            segment = Segment(scheme.populations(zeros + 1), 0.0, noise.child(source, self.realisations.chances))
            frame = self._population_frame(founding.mean_field, source, None)
            founding.admit(source, Parents(segment.cohorts, frame, zeros + 1, 0.0, 0.0), ONE, segment, True)
        state = self._after_instant(state, founding, noise)
        state = state._replace(cohorts=reduced(scheme, state.cohorts, 0.0, 0.0))
        return self._fire_calendar_events(self._fire_when_events(state, noise), noise)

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
        values = _as_feedback(values, [occupancy])
        return MeanField(state.time, state.time, values, values, values, self._partners([occupancy], timings))

    def advance(self, state: State, end: float, noise: DemographicNoise) -> State:
        """One step, and then whatever the calendar holds at its end."""
        if self.scheme.work > self.scheme.work_limit:
            raise TooLarge("it needs more time steps and classes of fish than the solver allows itself")
        state = self._fire_rate_events(state, end, noise)
        for _ in range(MAX_FIRINGS):
            noise = noise.child(state.time)
            new = self._step(state, end, noise)
            if self.when_events and self.realisations.count == 1 and self._turns_true(new):
                new = self._step(state, self._crossing_time(state, end), noise.child("to the crossing"))
            state = self._fire_when_events(new, noise)
            if state.time == end:
                return self._fire_calendar_events(state, noise)
        raise self._endless_firing()

    def _step(self, state: State, end: float, noise: DemographicNoise) -> State:
        """One step, without the calendar.

        With feedback it is a predictor-corrector: a trial pass finds the mean field over the step, and a second pass
        uses it.
        """
        scheme, structure = self.scheme, self.structure
        now = self.mean_field(state, ["rate"])
        first, partners = now.middle, now.partners
        sums = {x: first[x] for x in structure.feedback_sums}
        changes: Values = {}
        fish_step = None
        for final in (False, True) if structure.coupled else (True,):
            middle, last = self._environment(state, end, sums, changes)
            last_sums = {x: 2 * primal(value) - primal(first[x]) for x, value in sums.items()}
            if final and scheme.conditions:
                last_sums = {x: 2 * value - first[x] for x, value in sums.items()}
            mean_field = MeanField(state.time, end, first | sums | middle, first, first | last_sums | last, partners)
            fish_step = FishStep(scheme, mean_field, not final, fish_step)
            fish_step.pending.append(Segment(state.cohorts, state.time, scheme.noise_for(state.cohorts, noise, "fish")))
            fish_step.arrivals(noise)
            arrived, changes = fish_step.run(), fish_step.changes
            if not final:
                sums = _as_feedback(self._sums(fish_step.present, structure.feedback_sums), fish_step.present)
                partners = self._partners(fish_step.present, ["rate"]) if fish_step.present else partners
        assert fish_step is not None
        if not changes.keys().isdisjoint(structure.environment):
            last = self._environment(state, end, sums, changes)[1]
        scalars = {x: value + changes[x] if x in changes else value for x, value in state.scalars.items()} | last
        cohorts = pooled(arrived) if arrived else state.cohorts.take(np.zeros(0, int))
        if scheme.is_pilot:
            cohorts = resampled(scheme, cohorts, mean_field.middle, end, end - state.time)
        else:
            cohorts = reduced(scheme, cohorts, end, end - state.time, fish_step.branched, state.steps % 4 == 3)
        state = State(end, cohorts, scalars, state.trigger_state, state.steps + 1)
        return self._after_instant(state, EventEffects(scheme, mean_field), noise) if self.conditions_on_mesh else state

    def _environment(self, state: State, end: float, sums: Values, changes: Values) -> tuple[Values, Values]:
        """The environment in the middle and at the end of the step. Noise and events act between two half drifts."""
        scheme, names = self.scheme, self.structure.environment
        if not names:
            return {}, {}
        half, values = (end - state.time) / 2, self.parameters | sums | {x: state.scalars[x] for x in names}

        def drifted(values: Values, start: float) -> Values:
            frame = Frame(scheme.context, values | scheme.environment_flow(values, np.float64(start), half))
            return {x: per_realisation(frame(x), self.realisations) for x in names}

        before = drifted(values, state.time)
        frame = Frame(scheme.context, values | before | {TIME: np.float64(state.time + half)})
        after, diffusion = dict(before), scheme.environment_diffusion
        if diffusion.volatilities and not self.without_shared_noise:
            if end in self.brownian_paths:
                scores = (self.brownian_paths[end] - self.brownian_paths[state.time]) / np.sqrt(2 * half)
            else:
                scores = np.array([self.realisations.score((i, end)) for i in range(diffusion.root.shape[1])])
            after |= diffusion.reflected(frame.extended(diffusion(frame, 2 * half, scores)))
        after = {x: frame.clamped(x, value + changes[x]) if x in changes else value for x, value in after.items()}
        middle = {x: before[x] if after[x] is before[x] else (before[x] + after[x]) / 2 for x in names}
        return middle, drifted(values | after, state.time + half)

    def _after_instant(self, state: State, effects: EventEffects, noise: DemographicNoise) -> State:
        """Apply the effects of an instant, and fire the fish's conditions that hold as a result."""
        scheme = self.scheme
        present = Segment(state.cohorts, state.time, scheme.noise_for(state.cohorts, noise, "instant"))
        segments = [present, *effects.pending]
        state = self._with_changes(state, effects.changes)._replace(cohorts=pooled([x.cohorts for x in segments]))
        if scheme.conditions:
            fish_step = FishStep(scheme, self.mean_field(state))
            fish_step.pending = segments
            cohorts = pooled([state.cohorts.take(np.zeros(0, int)), *fish_step.run()])
            state = self._with_changes(state, fish_step.changes)._replace(cohorts=cohorts)
        return state._replace(cohorts=reduced(scheme, state.cohorts, state.time, 0.0, True, False))

    def _with_changes(self, state: State, changes: Values) -> State:
        frame = Frame(self.scheme.context, self.parameters)
        scalars = {
            x: frame.clamped(x, value + changes[x]) if x in changes else value for x, value in state.scalars.items()
        }
        return state._replace(scalars=scalars)

    def _fire_calendar_events(self, state: State, noise: DemographicNoise) -> State:
        for channel in self.calendar_events:
            if state.time in channel.times:
                own = noise.child(channel)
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
        hit = noise.binomial(cohorts.weights, _probability(chance, cohorts.weights, channel))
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
        return self._after_instant(state, effects, noise)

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
            happens = _probability(frame(channel.trigger) * ones, ones, channel)
            if channel in self.structure.shared_random_events:
                happens = special.ndtr(self.realisations.score((channel, occasion))) < primal(happens)
        if not np.any(primal(happens)):
            return state
        noise = noise.child("once", self.realisations.chances)
        segment = Segment(self.scheme.populations(ones), state.time, noise.child("effect"))
        effects.record(channel, segment, frame, noise.binomial(ones, happens * 1.0), state.time, 0.0)
        frame = self.realisations.drawn(frame, channel.assigns.values(), occasion)
        return self._after_instant(self._assigned(channel, state, frame, primal(happens) > 0), effects, noise)

    def _holds(self, channel: Channel, state: State) -> Array:
        frame = self._population_frame(self.mean_field(state), None, None)
        return per_realisation(primal(frame(channel.trigger)), self.realisations) != 0

    def _turns_true(self, state: State) -> bool:
        return any(np.any(self._holds(x, state) & ~state.trigger_state[x]) for x in self.when_events)

    def _crossing_time(self, state: State, end: float) -> float:
        """When in the step a condition of the population turns true."""
        cohorts = state.cohorts
        cohorts = cohorts._replace(
            points={x: primal(y) for x, y in cohorts.points.items()}, weights=primal(cohorts.weights)
        )
        state = state._replace(cohorts=cohorts, scalars={x: primal(value) for x, value in state.scalars.items()})
        low, high = state.time, end
        for _ in range(12):
            time = (low + high) / 2
            crossed = self._turns_true(self._step(state, time, DemographicNoise(None)))
            low, high = (low, time) if crossed else (time, high)
        return high

    def _fire_when_events(self, state: State, noise: DemographicNoise) -> State:
        """Fire the events of the population whose condition has turned true, until none is left."""
        for firing in range(MAX_FIRINGS):
            fired = False
            for channel in self.when_events:
                holds, before = self._holds(channel, state), state.trigger_state[channel]
                state = state._replace(trigger_state=state.trigger_state | {channel: holds})
                if np.any(holds & ~before):
                    state = self._fire_for_population(channel, state, holds & ~before, noise.child((channel, firing)))
                    fired = True
            if not fired:
                return state
        raise self._endless_firing()

    def _endless_firing(self) -> Unsolvable:
        return Unsolvable(f"{self.when_events[0].key} or another `when` event of the population fires without pause")

    def _waiting_hazard(self, channel: Channel, firings: Array) -> Array:
        """The integrated rate that each realisation waits for before its next firing."""
        scores = np.zeros((self.realisations.count, 1))
        for number in np.unique(firings):
            scores = np.where(firings == number, self.realisations.score((channel, "wait", number)), scores)
        return -special.log_ndtr(-scores)

    def _fire_rate_events(self, state: State, end: float, noise: DemographicNoise) -> State:
        """Fire the population's updates that happen at a rate, each at the end of a step nearest to its time."""
        for channel in () if self.without_shared_noise else self.rate_events:
            frame = self._population_frame(self.mean_field(state)._replace(end=(state.time + end) / 2), None, None)
            firings, left = state.trigger_state[channel]
            used = primal(frame(channel.trigger)) * (end - state.time)
            left = left - used
            for firing in range(MAX_FIRINGS):
                due = left < -used / 2
                if not due.any():
                    break
                state = self._fire_for_population(
                    channel, state, due, noise.child((channel, firing)), (state.time, firing)
                )
                firings = firings + due
                left = left + due * self._waiting_hazard(channel, firings)
            else:
                raise Unsolvable(f"{channel.key} fires too often to be followed")
            state = state._replace(trigger_state=state.trigger_state | {channel: (firings, left)})
        return state


def _as_feedback(values: Values, present: Sequence[Occupancy]) -> Values:
    """The shared values, with no total that is negative only because of the mesh."""
    return {
        x: without_undershoot(value, (part.frame(averaged(x.value)) for part in present)) if x.op == "sum" else value
        for x, value in values.items()
    }


def _probability(chance: Array, weights: Array, channel: Channel) -> Array:
    mass, value = np.abs(primal(weights)), primal(chance)
    if np.sum(mass * ~((value > -1e-3) & (value < 1.001))) > 0.02 * mass.sum():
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
