"""Time stepping of the whole population. Each step is a pure function of the state, so it can be replayed."""

from __future__ import annotations

import numpy as np
from scipy import special

from ibm.formula.tree import ONE, TIME, Expr

from ..grid.cohorts import Cohorts, pooled
from ..grid.pruning import reduced, resampled
from ..grid.scheme import Scheme
from ..model.adjoint import Array, Dual, primal, ratio
from ..model.channels import Channel
from ..model.demographic_noise import DemographicNoise
from ..model.errors import TooLarge, Unsolvable
from ..model.frames import Frame, Values
from ..model.realisations import per_realisation
from ..model.switches import inputs, switches_of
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
        self.conditions_on_totals = any(y.op == "sum" for x in scheme.conditions for y in inputs(x.trigger))
        self.without_shared_noise = False  # leave out the environment's diffusion and the updates at a rate
        self.crossing_times: dict[tuple[float, float], float] = {}  # found in a step, and kept for its replay
        steady = [x for x in self.structure.channels if x.timing != "calendar"]
        self.continuous = [tree for x in steady for tree in (x.trigger, *x.effects())] + [
            *self.structure.drifts.values()
        ]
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
        state = state._replace(cohorts=reduced(scheme, state.cohorts, 0.0, 0.0, prune=False))
        return self._fire_calendar_events(state, noise)

    def advance(self, state: State, end: float, noise: DemographicNoise) -> State:
        """One step, and then whatever the calendar holds at its end."""
        if self.scheme.work > self.scheme.work_limit:
            raise TooLarge("it needs more time steps and classes of fish than the solver allows itself")
        state = self._through_crossings(self._lapsed(self._fire_rate_events(state, end, noise), 1), end, noise)
        self.read(state, self.continuous, dated=False)
        after = self._fire_calendar_events(state, noise)
        if after is not state:
            self.read(after, self.continuous, dated=False)
        return after

    def _through_crossings(self, state: State, end: float, noise: DemographicNoise, firings: int = 0) -> State:
        """A step that stops wherever a condition of the population turns true, if there is one realisation."""
        if firings == MAX_FIRINGS:
            key = self.when_events[0].key
            raise Unsolvable(f"{key} or another `when` event of the population fires without pause")
        noise = noise.child(state.time)
        if (state.time, end) not in self.crossing_times:
            new = self._step(state, end, noise, prune=not firings)
            if not (self.when_events and self.realisations.count == 1 and self._turns_true(new)):
                return self._fire_when_events(self._lapsed(new, -1), noise)
            self.crossing_times[state.time, end] = self._crossing_time(state, new)
        time = self.crossing_times[state.time, end]

        def onward(crossed: State, noise: DemographicNoise) -> State:
            fired = self._fire_when_events(self._lapsed(crossed, -1), noise)
            return fired if crossed.time == end else self._through_crossings(fired, end, noise, firings + 1)

        crossed = self._step(state, time, noise, prune=False)  # so that a later crossing leaves the same cohorts
        new, delay = onward(crossed, noise), min(1e-4 * (end - state.time), (end - time) / 2)
        switch = self._turned_switch(state, crossed) if noise.tape and delay > 0 else None
        if switch is None:
            return new
        # Demographic noise moves the time of the event. What that does is found by letting it happen a little later.
        late = self._step(without_slopes(state), time + delay, DemographicNoise(None), prune=False)
        gap = self._value(switch[0], crossed)
        lag = ratio(primal(gap) - gap, self._value(switch[0], late) - primal(gap))  # in units of the delay
        return _moved_towards(new, onward(late, DemographicNoise(None)), lag)

    def _step(self, state: State, end: float, noise: DemographicNoise, *, prune: bool) -> State:
        """One step, without the calendar.

        With feedback it is a predictor-corrector: a trial pass finds the mean field over the step, and a second pass
        uses it. If a condition reads a total, the first pass goes on to the end, so that it reads none out of reach.
        """
        scheme, structure = self.scheme, self.structure
        if structure.coupled_in_steps:
            now = self.mean_field(self._beside(state, 1), ["rate"])
            first, partners = now.middle, now.partners
        else:
            first, partners = self._external(state), {}
        sums = last_sums = {x: value for x, value in first.items() if x.op == "sum"}
        changes: Values = {}
        fish_step = None
        corrected = structure.coupled_in_steps and (structure.responsive or not scheme.is_pilot)
        for final in (False, True) if corrected else (True,):
            middle, last = self._environment(state, end, sums, changes)
            mean_field = MeanField(state.time, end, first | sums | middle, first, first | last_sums | last, partners)
            fish_step = FishStep(scheme, mean_field, not (final or self.conditions_on_totals), not final, fish_step)
            fish_step.pending.append(Segment(state.cohorts, state.time, scheme.noise_for(state.cohorts, noise, "fish")))
            fish_step.arrivals(noise)
            arrived, changes = fish_step.run(), fish_step.changes
            if final:
                break
            sums = as_feedback(self._sums(fish_step.present, structure.feedback_sums), fish_step.present)
            partners = self._partners(fish_step.present, ["rate"]) if fish_step.present else partners
            if self.conditions_on_totals and arrived:
                reached = self._beside(State(end, pooled(arrived), state.scalars | last, {}), -1)
                last_sums = {x: value for x, value in self.mean_field(reached).middle.items() if x.op == "sum"}
            else:
                last_sums = {x: 2 * primal(value) - primal(first[x]) for x, value in sums.items()}
        assert fish_step is not None
        if not changes.keys().isdisjoint(structure.environment):
            last = self._environment(state, end, sums, changes)[1]
        scalars = {x: value + changes[x] if x in changes else value for x, value in state.scalars.items()} | last
        cohorts = pooled(arrived) if arrived else state.cohorts.take(np.zeros(0, int))
        if scheme.is_pilot:
            cohorts = resampled(scheme, cohorts, mean_field.middle, end, end - state.time)
        else:
            cohorts = reduced(
                scheme, cohorts, end, end - state.time, fish_step.branched, prune and state.steps % 4 == 3
            )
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

    def _value(self, switch: Expr, state: State) -> Array:
        frame = self._population_frame(self.mean_field(state), None, None)
        return per_realisation(frame(switch), self.realisations)

    def _turned_switch(self, before: State, after: State) -> tuple[Expr, float] | None:
        """A switch in the conditions of the population that has passed a threshold, and that threshold."""
        for channel in self.when_events:
            for switch, thresholds in switches_of(channel.trigger).items():
                first, last = (primal(self._value(switch, x)).item() for x in (before, after))
                for number, _ in sorted(thresholds):
                    if (first - number) * (last - number) <= 0 and first != number:
                        return switch, number
        return None

    def _crossing_time(self, state: State, end: State) -> float:
        """When in the step a condition of the population turns true: by secants if they help, else by bisection."""
        state, turned = without_slopes(state), self._turned_switch(state, end)

        def gap(state: State) -> float:
            return primal(self._value(turned[0], state)).item() - turned[1] if turned else np.nan

        low, high, close = state.time, end.time, 1e-7 * (end.time - state.time)
        points = [(low, gap(state)), (high, gap(end))]
        for attempt in range(20):
            (a, first), (b, last) = points[-2:]
            root = b - last * (b - a) / (last - first) if last != first and attempt < 7 else np.nan
            if abs(root - high) < 2 * close or high - low < 100 * close:
                break
            time = root + close if low < root + close < high else (low + high) / 2
            new = self._step(state, time, DemographicNoise(None), prune=False)
            low, high = (low, time) if self._turns_true(new) else (time, high)
            points.append((time, gap(new)))
        return high

    def _waiting_hazard(self, channel: Channel, firings: Array) -> Array:
        """The integrated rate that each realisation waits for before its next firing."""
        scores = np.zeros((self.realisations.count, 1))
        for number in np.unique(firings):
            scores = np.where(firings == number, self.realisations.score((channel.key, "wait", number)), scores)
        return -special.log_ndtr(-scores)

    def _fire_rate_events(self, state: State, end: float, noise: DemographicNoise) -> State:
        """Fire the population's updates that happen at a rate, each at the end of a step nearest to its time."""
        for channel in () if self.without_shared_noise else self.rate_events:
            frame = self._population_frame(self.mean_field(state)._replace(end=(state.time + end) / 2), None, None)
            firings, left = state.trigger_state[channel]
            used = primal(frame(channel.trigger)) * (end - state.time)
            left = left - used
            if self.realisations.tails is not None:
                waited = (self._waiting_hazard(channel, firings) - left)[firings == 0]
                self.realisations.note_tail(((channel.key, "wait", 0), -1), -np.expm1(-waited) if waited.size else 1.0)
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


def without_slopes(state: State) -> State:
    cohorts = state.cohorts
    cohorts = cohorts._replace(
        points={x: primal(y) for x, y in cohorts.points.items()}, weights=primal(cohorts.weights)
    )
    return state._replace(cohorts=cohorts, scalars={x: primal(value) for x, value in state.scalars.items()})


def _moved_towards(state: State, other: State, part: Array) -> State:
    """The state, plus a vanishing ``part`` of the way to the other."""

    def moved(ours: Array, theirs: Array) -> Array:
        return ours + part * (theirs - primal(ours)) if np.any(theirs != primal(ours)) else ours

    cohorts = state.cohorts
    if cohorts.size == other.cohorts.size:
        points = {x: moved(y, other.cohorts.points[x]) if type(y) is Dual else y for x, y in cohorts.points.items()}
        cohorts = cohorts._replace(points=points, weights=moved(cohorts.weights, other.cohorts.weights))
    return state._replace(cohorts=cohorts, scalars={x: moved(y, other.scalars[x]) for x, y in state.scalars.items()})
