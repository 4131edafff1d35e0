"""Choose the steps of the coarsest solution by step doubling: compare a step with two of half its length."""

from collections.abc import Hashable

import numpy as np

from .grid.scheme import SECOND
from .model.demographic_noise import DemographicNoise
from .step.instant import State
from .step.stepping import TimeStepper

STEP_ERROR = 4e-3  # the relative error that one step may make
USUAL_STEPS = 100  # steps shorter than this many make are worth their cost only for larger errors
MAX_HALVINGS = 8


class StepController:
    """Halves steps until their error is small enough. After a success, the next few go unchecked.

    A step that recurs, at the same distance from the same calendar events, is mostly divided as it was before.
    """

    def __init__(self, stepper: TimeStepper) -> None:
        self.stepper, structure = stepper, stepper.structure
        self.counters = [x for x in structure.counters if structure.system.units.get(x.value) == "fish"]
        self.peaks = dict.fromkeys(structure.environment, 0.0)
        self.longest = np.inf  # longer steps are not tried
        self.accepted_length, self.unchecked_steps = 0.0, 0  # so many more steps of this length pass unchecked
        self.repeats = 0  # how often in a row the check has settled on that length
        self.wasted_work = 0.0  # the work on steps that were not kept
        self.last_date: tuple[float, tuple[bool, ...]] = 0.0, ()  # and which calendar events it had
        self.divisions: dict[Hashable, tuple[int, list[float]]] = {}  # how often a step has come, and its inner ends

    def steps(self, state: State, end: float) -> list[State]:
        """The states up to ``end``."""
        start, length = state.time, end - state.time
        if any(events := tuple(start in channel.times for channel in self.stepper.calendar_events)):
            self.unchecked_steps, self.repeats, self.longest, self.last_date = 0, 0, np.inf, (start, events)
        key = self.last_date[1], f"{start - self.last_date[0]:.6g} {length:.6g}"
        count, parts = self.divisions.get(key, (0, []))
        if count & (count + 1) == 0:  # the 1st, 2nd, 4th, 8th... time
            states = self._checked(state, end, 0)
            parts = [(x.time - start) / length for x in states[:-1]]
        else:
            states, self.unchecked_steps, self.longest = [], 0, np.inf
            for time in (*(start + part * length for part in parts), end):
                states.append(state := self.stepper.advance(state, time, DemographicNoise(None)))
        self.divisions[key] = count + 1, parts
        return states

    def _checked(self, state: State, end: float, halvings: int) -> list[State]:
        stepper, length, before = self.stepper, end - state.time, self.stepper.scheme.work
        if length <= self.longest or halvings == MAX_HALVINGS:
            new = stepper.advance(state, end, DemographicNoise(None))
            if halvings == MAX_HALVINGS or (self.unchecked_steps and length <= self.accepted_length):
                self.unchecked_steps = max(self.unchecked_steps - 1, 0)
                self.longest = self.longest if self.unchecked_steps else np.inf
                return [new]
            kept = stepper.scheme.work
            error = self._error(state, new)
            self.wasted_work += stepper.scheme.work - (kept if error <= 1 else before)
            if error <= 1:
                self.repeats = self.repeats + 1 if abs(self.accepted_length / length - 1) < 0.01 else 0
                steady = not halvings or (self.repeats > 3 and error > 0.1)
                self.accepted_length = 1.001 * length
                self.unchecked_steps = (4 + int(8 * self.wasted_work / SECOND)) * steady
                self.longest = self.accepted_length if halvings and steady else np.inf
                return [new]
        first = self._checked(state, state.time + length / 2, halvings + 1)
        return first + self._checked(first[-1], end, halvings + 1)

    def _error(self, old: State, new: State) -> float:
        """The error of a step, as a multiple of what is allowed."""
        stepper, length, noise = self.stepper, new.time - old.time, DemographicNoise(None)
        stepper.without_shared_noise = stepper.structure.random_paths  # else the halves would draw other noise
        new = stepper.advance(old, new.time, noise) if stepper.without_shared_noise else new
        halves = stepper.advance(stepper.advance(old, old.time + length / 2, noise), new.time, noise)
        stepper.without_shared_noise = False
        copies = stepper.realisations.count if stepper.scheme.batches else 1
        before, once, twice = (copies * abs(float(state.cohorts.weights.sum())) for state in (old, new, halves))
        errors = [abs(once - twice) / (max(twice, 0.1 * before) + 1e-6)]
        for x in self.counters:
            change = np.abs(halves.scalars[x] - old.scalars[x]).sum()
            errors.append(np.abs(new.scalars[x] - halves.scalars[x]).sum() / (max(before, twice) + change + 1e-6))
        for x in self.peaks:
            self.peaks[x] = max(self.peaks[x], np.abs(halves.scalars[x]).sum())
            errors.append(np.abs(new.scalars[x] - halves.scalars[x]).sum() / (self.peaks[x] + 1e-300))
        shortness = max(stepper.structure.system.run.duration / USUAL_STEPS / length, 1.0)
        return float(max(errors) / (STEP_ERROR * min(shortness**3, 10)))
