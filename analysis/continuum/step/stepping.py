"""Time stepping of the whole population. Each step is a pure function of the state, so it can be replayed."""

from __future__ import annotations

import numpy as np
from scipy import special

from ibm.formula.tree import ONE, TIME

from ..grid.cohorts import Cohorts, pooled
from ..grid.pruning import reduced, resampled
from ..grid.scheme import Scheme
from ..model.adjoint import Array, primal
from ..model.channels import Channel
from ..model.demographic_noise import DemographicNoise
from ..model.errors import TooLarge, Unsolvable
from ..model.frames import Frame, Values
from ..model.realisations import per_realisation
from ..model.switches import inputs
from .effects import EventEffects, MeanField, Segment
from .fish_step import FishStep
from .instant import MAX_FIRINGS, InstantEvents, State, as_feedback
from .new_fish import Parents


class TimeStepper(InstantEvents):
    """Advances a state: the fish, the environment, and the events of the whole population."""

    def __init__(self, scheme: Scheme) -> None:
        super().__init__(scheme)
        self.rate_events = [
            x for x in self.structure.channels if x.timing == "rate" and not x.per_fish and not x.source
        ]
        self.conditions_on_mesh = any(not inputs(x.trigger).isdisjoint(scheme.mesh.axes) for x in scheme.conditions)
        self.conditions_off_path = any(inputs(x.trigger) - {TIME, *scheme.carried} for x in scheme.conditions)
        self.without_shared_noise = False  # leave out the environment's diffusion and the updates at a rate
        self.brownian_paths: dict[float, Array] = {}  # the Brownian motions of the environment, by time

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
        state = self._fire_when_events(self._with_effects(state, founding), noise)
        state = state._replace(cohorts=reduced(scheme, state.cohorts, 0.0, 0.0))
        return self._fire_calendar_events(state, noise)

    def advance(self, state: State, end: float, noise: DemographicNoise) -> State:
        """One step, and then whatever the calendar holds at its end."""
        if self.scheme.work > self.scheme.work_limit:
            raise TooLarge("it needs more time steps and classes of fish than the solver allows itself")
        state = self._lapsed(self._fire_rate_events(state, end, noise), 1)
        for _ in range(MAX_FIRINGS):
            noise = noise.child(state.time)
            new = self._step(state, end, noise)
            if self.when_events and self.realisations.count == 1 and self._turns_true(new):
                new = self._step(state, self._crossing_time(state, end), noise.child("to the crossing"))
            state = self._fire_when_events(self._lapsed(new, -1), noise)
            if state.time == end:
                return self._fire_calendar_events(state, noise)
        raise Unsolvable(f"{self.when_events[0].key} or another `when` event of the population fires without pause")

    def _step(self, state: State, end: float, noise: DemographicNoise) -> State:
        """One step, without the calendar.

        With feedback it is a predictor-corrector: a trial pass finds the mean field over the step, and a second pass
        uses it.
        """
        scheme, structure = self.scheme, self.structure
        now = self.mean_field(self._beside(state, 1) if structure.coupled else state, ["rate"])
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
                sums = as_feedback(self._sums(fish_step.present, structure.feedback_sums), fish_step.present)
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
        waits = fish_step.deferred or (self.conditions_off_path and end in structure.instants)
        if waits or self.conditions_on_mesh:
            state = state._replace(unread=np.zeros(cohorts.size, bool))
        if self.conditions_on_mesh and not waits:
            state = self._fire_when_events(state, noise.child("mesh"), of_population=False)
        return state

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

    def _turns_true(self, state: State) -> bool:
        return any(np.any(holds & ~state.trigger_state[x]) for x, holds in self._holding(state, -1).items())

    def _lapsed(self, state: State, side: int) -> State:
        """Note the conditions of the population that are false just before (-1) or just after (1) an instant."""
        if state.time not in self.structure.instants:
            return state
        still = {x: holds & state.trigger_state[x] for x, holds in self._holding(state, side).items()}
        return state._replace(trigger_state=state.trigger_state | still)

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
                own = noise.child((channel, firing))
                state = self._fire_for_population(channel, state, due, own, (state.time, firing))
                state = self._fire_when_events(state, own)
                firings = firings + due
                left = left + due * self._waiting_hazard(channel, firings)
            else:
                raise Unsolvable(f"{channel.key} fires too often to be followed")
            state = state._replace(trigger_state=state.trigger_state | {channel: (firings, left)})
        return state
