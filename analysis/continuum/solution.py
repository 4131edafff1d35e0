"""Solve a scenario at one resolution."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ibm.formula.tree import TIME, Expr

from .grid.cohorts import Cohorts
from .grid.scheme import Scheme
from .model.adjoint import Array, expanded, primal
from .model.demographic_noise import DemographicNoise
from .model.frames import Frame
from .model.realisations import per_realisation
from .model.switches import EDGES, averaged, inputs
from .step.instant import State
from .step.partners import Occupancy
from .step.stepping import TimeStepper
from .step_control import StepController

MAX_KEPT = 40_000_000  # numbers in the states that are kept for the backward pass


@dataclass
class Solution:
    """The census and histograms at one resolution, with what the adjoint needs to replay the steps."""

    stepper: TimeStepper
    times: Array
    values: Array  # (census time, column, realisation)
    histograms: Array  # (census time, bin, realisation)
    on_edges: Array  # (census time, bin): how many fish the mesh may have put on the wrong side of its edges
    states: list[State] | None = field(repr=False)  # at each of the times, unless they are too large to keep
    work: float
    start: Solution | None = None  # time 0 alone, without a mesh


def census(stepper: TimeStepper, state: State, noise: DemographicNoise) -> tuple[list[Array], Occupancy]:
    """The value of each column in each realisation, and the fish that were counted."""
    structure = stepper.structure
    shared, occupancy = stepper.shared(state, structure.sums, stepper.scheme.noise_for(state.cohorts, noise, "census"))
    frame = Frame(stepper.scheme.context, state.scalars | shared | {TIME: np.float64(state.time)})
    return [per_realisation(frame(tree), stepper.realisations) for tree in structure.columns.values()], occupancy


def _histograms(scheme: Scheme, occupancy: Occupancy) -> Array:
    cohorts, frame, weights = occupancy
    counts = [np.zeros((0, scheme.realisations.count))]
    for name, value in scheme.structure.histograms.items():
        edges = scheme.structure.system.histograms[name].edges
        numbers = weights if inputs(value) & scheme.mesh.axes.keys() else weights.sum(axis=1, keepdims=True)
        by_cohort = [np.zeros((1, cohorts.size))]
        for some in np.array_split(edges, min(1 + len(edges) * numbers.size // 1_000_000, len(edges))):
            shares = frame.extended({EDGES: some[:, None, None]})(averaged(Expr("lt", (value, EDGES))))
            by_cohort.append(expanded(primal(shares) * numbers, (len(some), *numbers.shape)).sum(axis=2))
        below = np.concatenate([*by_cohort, numbers.sum(axis=1)[None]])
        by_realisation = np.zeros((scheme.realisations.count, len(below)))
        np.add.at(by_realisation, cohorts.realisation, below.T)
        counts.append(np.diff(by_realisation).T)
        scheme.work += len(edges) * numbers.size / 20
    return np.concatenate(counts)


def _on_edges(scheme: Scheme, cohorts: Cohorts) -> Array:
    """How many fish of each bin may belong to its neighbour.

    Fish of one exact value on an edge are shared between two bins at every level, so refinement cannot reveal them.
    """
    structure, uncertain = scheme.structure, [np.zeros(0)]
    for name, x in structure.histograms.items():
        edges, axis = structure.system.histograms[name].edges, scheme.mesh.axes.get(x)
        peaks = np.zeros(len(edges))
        if axis and axis.order > 1 and x not in structure.volatilities:
            numbers = (cohorts.weights * scheme.probability_of(cohorts.realisation)).sum(axis=0)
            peaks = axis.straddling(np.bincount(scheme.mesh.positions[x][0], numbers), edges)
        uncertain.append(np.convolve(peaks, [1, 1]))
    return np.concatenate(uncertain)


def solve(scheme: Scheme, times: Array, coarse: Array | None, work_limit: float) -> Solution:
    """Step through ``times``, and take each census.

    ``coarse`` holds the times that these refine. Without it, steps that turn out too long are halved on the way.
    """
    stepper, noise, scheme.work_limit = TimeStepper(scheme), DemographicNoise(None), work_limit
    motions = range(scheme.environment_diffusion.root.shape[1])
    if motions and coarse is not None and len(times) > 1:
        brownian_paths = np.stack([scheme.realisations.wiener(i, times, coarse) for i in motions], axis=1)
        stepper.brownian_paths = dict(zip(times, brownian_paths, strict=True))
    censuses, controller = set(scheme.structure.system.run.census), StepController(stepper)
    adaptive = coarse is None and not scheme.is_pilot

    def path() -> Iterator[State]:
        state = stepper.start(noise)
        yield state
        for end in map(float, times[1:]):
            steps = controller.steps(state, end) if adaptive else [stepper.advance(state, end, noise)]
            state = steps[-1]
            yield from steps

    taken, values, histograms, on_edges, states, kept = [], [], [], [], [], 0
    for state in path():
        taken.append(state.time)
        kept += state.cohorts.size * (scheme.mesh.size + scheme.rows * len(scheme.carried))
        if kept <= MAX_KEPT:
            states.append(state)
        if state.time in censuses and not scheme.is_pilot:
            row, occupancy = census(stepper, state, noise)
            values.append(np.concatenate(row, axis=1).T)
            histograms.append(_histograms(scheme, occupancy))
            on_edges.append(_on_edges(scheme, state.cohorts))
    scheme.work_limit = np.inf
    whole = states if kept <= MAX_KEPT else None
    work = scheme.work - controller.wasted_work
    return Solution(stepper, np.array(taken), np.array(values), np.array(histograms), np.array(on_edges), whole, work)
