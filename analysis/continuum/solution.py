"""Solve a scenario at one resolution."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ibm.formula.tree import TIME, Expr

from .entrants import TooLarge
from .frames import Frame
from .linear import Array, expanded, plain
from .luck import Luck
from .march import March, State
from .partners import Presence
from .scheme import Scheme
from .switches import EDGES, averaged, inputs
from .timeline import MAX_STEPS
from .worlds import per_world

MAX_HALVINGS = 8
STEP_ERROR = 4e-3  # the relative error of one step at level 0
USUAL_STEPS = 200  # steps shorter than this many make are worth their cost only for larger errors
MAX_KEPT = 40_000_000  # numbers in the states that are kept for the backward pass


@dataclass
class Solution:
    march: March
    times: Array
    values: Array  # (census time, column, world)
    histograms: Array  # (census time, bin, world)
    states: list[State] | None = field(repr=False)  # at each of the times, unless they are too large to keep
    work: float
    start: Solution | None = None  # time 0 alone, without a mesh


def census(march: March, state: State, luck: Luck) -> tuple[list[Array], Presence]:
    structure = march.structure
    shared, presence = march.shared(state, structure.sums, luck.of("census", march.scheme.odds(state.cohorts.world)))
    frame = Frame(march.scheme.context, state.ledger | shared | {TIME: np.float64(state.time)})
    return [per_world(frame(tree), march.worlds) for tree in structure.columns.values()], presence


def _histograms(scheme: Scheme, presence: Presence) -> Array:
    cohorts, frame, weights = presence
    counts = [np.zeros((0, scheme.worlds.count))]
    for name, value in scheme.structure.histograms.items():
        edges = scheme.structure.system.histograms[name].edges
        numbers = weights if inputs(value) & scheme.mesh.axes.keys() else weights.sum(axis=1, keepdims=True)
        by_cohort = [np.zeros((1, cohorts.size))]
        for some in np.array_split(edges, min(1 + len(edges) * numbers.size // 1_000_000, len(edges))):
            shares = frame.extended({EDGES: some[:, None, None]})(averaged(Expr("lt", (value, EDGES))))
            by_cohort.append(expanded(plain(shares) * numbers, (len(some), *numbers.shape)).sum(axis=2))
        below = np.concatenate([*by_cohort, numbers.sum(axis=1)[None]])
        by_world = np.zeros((scheme.worlds.count, len(below)))
        np.add.at(by_world, cohorts.world, below.T)
        counts.append(np.diff(by_world).T)
        scheme.work += len(edges) * numbers.size / 20
    return np.concatenate(counts)


class _Gauge:
    """Judges a step by comparing it with two of half the length."""

    def __init__(self, march: March) -> None:
        self.march, structure = march, march.structure
        units = structure.system.units
        self.counters = [x for x in structure.counters if units.get(x.value) == "fish"]
        self.peaks = dict.fromkeys([x for x in structure.environment if x not in structure.noises], 0.0)
        self.easy = 0.0  # a step this short needs no second look, if the last one was easy
        self.skipped = 0

    def accepts(self, old: State, new: State) -> bool:
        march, length = self.march, new.time - old.time
        if march.structure.random_paths:  # halves would meet other weather
            march.calm = True
            new = march.advance(old, new.time, Luck(None))
        dated = any(old.time in channel.times for channel in march.dated)
        if length <= self.easy and self.skipped < 4 and not dated:
            self.skipped, march.calm = self.skipped + 1, False
            return True
        halves = march.advance(march.advance(old, old.time + length / 2, Luck(None)), new.time, Luck(None))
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
        error = max(errors) / (STEP_ERROR * min(brevity**3, 10))
        self.easy, self.skipped = 1.001 * length * (error < 0.5), 0
        return bool(error <= 1)


def solve(scheme: Scheme, times: Array, coarse: Array | None, allowance: float) -> Solution:
    """Without the ``coarse`` times that these refine, steps that turn out too long are halved on the way."""
    march, luck = March(scheme), Luck(None)
    motions = range(scheme.environment_noise.root.shape[1])
    if motions and coarse is not None and len(times) > 1:
        paths = np.stack([scheme.worlds.wiener(i, times, coarse) for i in motions], axis=1)
        march.paths = dict(zip(times, paths, strict=True))
    censuses, taken = set(scheme.structure.system.run.census), [0.0]
    values, histograms, kept, last, depth = [], [], 0, np.inf, 0
    states: list[State] | None = []
    ahead = [(float(time), 0) for time in times[:0:-1]]
    trials = 0.0
    state, gauge = march.start(luck), _Gauge(march)
    while True:
        kept += state.cohorts.size * (scheme.mesh.size + scheme.rows * len(scheme.carried))
        states = None if states is None or kept > MAX_KEPT else states
        if states is not None:
            states.append(state)
        if state.time in censuses and not scheme.scouting:
            row, presence = census(march, state, luck)
            values.append(np.concatenate(row, axis=1).T)
            histograms.append(_histograms(scheme, presence))
        if not ahead:
            return Solution(
                march, np.array(taken), np.array(values), np.array(histograms), states, scheme.work - trials
            )
        begun = scheme.work
        while True:
            if scheme.work > allowance or len(taken) > MAX_STEPS * 2**scheme.level:
                raise TooLarge("it needs more time steps and classes of fish than the solver allows itself")
            end, halvings = ahead.pop()
            if coarse is None and end - state.time > 2.01 * last and halvings < depth - 1:
                ahead += [(end, halvings + 1), ((state.time + end) / 2, halvings + 1)]
                continue
            before = scheme.work
            new = march.advance(state, end, luck)
            cost = scheme.work - before
            if coarse is not None or scheme.scouting or halvings >= MAX_HALVINGS or gauge.accepts(state, new):
                break
            ahead += [(end, halvings + 1), ((state.time + end) / 2, halvings + 1)]
        state, last, depth = new, end - state.time, halvings
        taken.append(end)
        trials += scheme.work - begun - cost
