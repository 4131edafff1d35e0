"""Choose the steps of the coarsest solution, by comparing a step with two of half its length."""

import numpy as np

from .luck import Luck
from .march import March, State
from .scheme import SECOND

STEP_ERROR = 4e-3  # the relative error that one step may make
USUAL_STEPS = 200  # steps shorter than this many make are worth their cost only for larger errors
MAX_HALVINGS = 8


class Pacer:
    def __init__(self, march: March) -> None:
        self.march, structure = march, march.structure
        self.counters = [x for x in structure.counters if structure.system.units.get(x.value) == "fish"]
        self.peaks = dict.fromkeys(structure.environment, 0.0)
        self.longest = np.inf  # longer steps are not tried
        self.trusted, self.credit = 0.0, 0  # so many more steps of this length pass unexamined
        self.streak = 0  # how often in a row the examination has settled on that length
        self.spent = 0.0  # the work on steps that were not kept

    def steps(self, state: State, end: float, halvings: int = 0) -> list[State]:
        """The states up to ``end``."""
        march, length, before = self.march, end - state.time, self.march.scheme.work
        if any(state.time in channel.times for channel in march.dated):
            self.credit, self.streak, self.longest = 0, 0, np.inf
        if length <= self.longest or halvings == MAX_HALVINGS:
            new = march.advance(state, end, Luck(None))
            if halvings == MAX_HALVINGS or (self.credit and length <= self.trusted):
                self.credit = max(self.credit - 1, 0)
                self.longest = self.longest if self.credit else np.inf
                return [new]
            kept = march.scheme.work
            error = self._error(state, new)
            self.spent += march.scheme.work - (kept if error <= 1 else before)
            if error <= 1:
                self.streak = self.streak + 1 if abs(self.trusted / length - 1) < 0.01 else 0
                steady = not halvings or (self.streak > 3 and error > 0.1)
                self.trusted, self.credit = 1.001 * length, (4 + int(8 * self.spent / SECOND)) * steady
                self.longest = self.trusted if halvings and steady else np.inf
                return [new]
        first = self.steps(state, state.time + length / 2, halvings + 1)
        return first + self.steps(first[-1], end, halvings + 1)

    def _error(self, old: State, new: State) -> float:
        """As a multiple of what is allowed."""
        march, length, luck = self.march, new.time - old.time, Luck(None)
        march.calm = march.structure.random_paths  # else the halves would meet other weather
        new = march.advance(old, new.time, luck) if march.calm else new
        halves = march.advance(march.advance(old, old.time + length / 2, luck), new.time, luck)
        march.calm = False
        before, once, twice = (abs(float(state.cohorts.weights.sum())) for state in (old, new, halves))
        errors = [abs(once - twice) / (max(twice, 0.1 * before) + 1e-6)]
        for x in self.counters:
            change = np.abs(halves.ledger[x] - old.ledger[x]).sum()
            errors.append(np.abs(new.ledger[x] - halves.ledger[x]).sum() / (max(before, twice) + change + 1e-6))
        for x in self.peaks:
            self.peaks[x] = max(self.peaks[x], np.abs(halves.ledger[x]).sum())
            errors.append(np.abs(new.ledger[x] - halves.ledger[x]).sum() / (self.peaks[x] + 1e-300))
        brevity = max(march.structure.system.run.duration / USUAL_STEPS / length, 1.0)
        return float(max(errors) / (STEP_ERROR * min(brevity**3, 10)))
