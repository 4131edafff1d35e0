"""Solve a scenario at one resolution."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ibm.formula.tree import TIME, Expr

from .cohorts import Cohorts
from .frames import Frame
from .linear import Array, expanded, plain
from .luck import Luck
from .march import March, State
from .pacing import Pacer
from .partners import Presence
from .scheme import Scheme
from .switches import EDGES, averaged, inputs
from .worlds import per_world

MAX_KEPT = 40_000_000  # numbers in the states that are kept for the backward pass


@dataclass
class Solution:
    march: March
    times: Array
    values: Array  # (census time, column, world)
    histograms: Array  # (census time, bin, world)
    on_edges: Array  # (census time, bin): how many fish the mesh may have put on the wrong side of its edges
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


def _on_edges(scheme: Scheme, cohorts: Cohorts) -> Array:
    """Fish of one exact value on an edge are shared between two bins at every level, so no change reveals them."""
    structure, doubts = scheme.structure, [np.zeros(0)]
    for name, x in structure.histograms.items():
        edges, axis = structure.system.histograms[name].edges, scheme.mesh.axes.get(x)
        peaks = np.zeros(len(edges))
        if axis and axis.order > 1 and x not in structure.noises:
            numbers = (cohorts.weights * scheme.odds(cohorts.world)).sum(axis=0)
            peaks = axis.straddling(np.bincount(scheme.mesh.positions[x][0], numbers), edges)
        doubts.append(np.convolve(peaks, [1, 1]))
    return np.concatenate(doubts)


def solve(scheme: Scheme, times: Array, coarse: Array | None, allowance: float) -> Solution:
    """Without the ``coarse`` times that these refine, steps that turn out too long are halved on the way."""
    march, luck, scheme.allowance = March(scheme), Luck(None), allowance
    motions = range(scheme.environment_noise.root.shape[1])
    if motions and coarse is not None and len(times) > 1:
        paths = np.stack([scheme.worlds.wiener(i, times, coarse) for i in motions], axis=1)
        march.paths = dict(zip(times, paths, strict=True))
    censuses, pacer = set(scheme.structure.system.run.census), Pacer(march)
    paced = coarse is None and not scheme.scouting

    def path() -> Iterator[State]:
        state = march.start(luck)
        yield state
        for end in map(float, times[1:]):
            steps = pacer.steps(state, end) if paced else [march.advance(state, end, luck)]
            state = steps[-1]
            yield from steps

    taken, values, histograms, on_edges, states, kept = [], [], [], [], [], 0
    for state in path():
        taken.append(state.time)
        kept += state.cohorts.size * (scheme.mesh.size + scheme.rows * len(scheme.carried))
        if kept <= MAX_KEPT:
            states.append(state)
        if state.time in censuses and not scheme.scouting:
            row, presence = census(march, state, luck)
            values.append(np.concatenate(row, axis=1).T)
            histograms.append(_histograms(scheme, presence))
            on_edges.append(_on_edges(scheme, state.cohorts))
    scheme.allowance = np.inf
    whole = states if kept <= MAX_KEPT else None
    work = scheme.work - pacer.spent
    return Solution(march, np.array(taken), np.array(values), np.array(histograms), np.array(on_edges), whole, work)
