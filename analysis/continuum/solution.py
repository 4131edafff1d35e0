"""Solve a scenario at one resolution."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ibm.formula.tree import TIME, Expr
from ibm.spec.ties import TIE

from . import progress
from .grid.cohorts import Cohorts, summed_by
from .grid.scheme import Scheme
from .model import kernels
from .model.adjoint import Array, expanded, sum_over
from .model.demographic_noise import DemographicNoise
from .model.frames import Frame, stacked
from .model.realisations import Realisations, per_realisation
from .model.switches import EDGES, averaged, inputs, switches_of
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
    terms: Array  # (census time, term, realisation): the sums and the like that ratios are made of
    histograms: Array  # (census time, bin, group of realisations)
    on_edges: Array  # (census time, bin): how many fish the mesh may have put on the wrong side of its edges
    states: list[State] | None = field(repr=False)  # at each of the times, if asked for and not too large to keep
    work: float
    classes: float  # of fish, on average over the steps
    start: Solution | None = None  # time 0 alone, without a mesh

    @property
    def realisations(self) -> Realisations:
        return self.stepper.realisations


def census(stepper: TimeStepper, state: State, noise: DemographicNoise) -> tuple[list[Array], Occupancy]:
    """The value of each column in each realisation, then of each term in them, and the fish that were counted."""
    structure = stepper.structure
    shared, occupancy = stepper.shared(state, structure.sums, stepper.scheme.noise_for(state.cohorts, noise, "census"))
    frame = Frame(stepper.scheme.context, state.scalars | shared | {TIME: np.float64(state.time)})
    return [
        per_realisation(frame(tree), stepper.realisations) for tree in (*structure.columns.values(), *structure.terms)
    ], occupancy


def _histograms(scheme: Scheme, occupancy: Occupancy) -> Array:
    """The fish in each bin, as (bin, realisation)."""
    cohorts, frame, weights = occupancy
    counts = [np.zeros((0, scheme.realisations.count))]
    for name, value in scheme.structure.histograms.items():
        edges = np.array(scheme.structure.system.histograms[name].edges, float)
        numbers = weights if inputs(value) & scheme.mesh.axes.keys() else sum_over(weights, 1)
        sums = np.zeros(((scheme.batches or scheme.realisations).count, len(edges) + 1))
        limited = value in frame.absorbing or not inputs(value).isdisjoint(scheme.context.limits)
        if limited or switches_of(value):  # the range of a cell then depends on the edge
            for some in np.array_split(
                np.arange(len(edges)), min(1 + len(edges) * numbers.size // 1_000_000, len(edges))
            ):
                shares = frame.extended({EDGES: edges[some, None, None]})(averaged(Expr("lt", (value, EDGES))))
                below = expanded(shares * numbers, (len(some), *numbers.shape)).sum(axis=2)
                sums[:, some] = summed_by(below.T, cohorts.realisation, len(sums))
            sums[:, -1] = np.bincount(cohorts.realisation, numbers.sum(axis=1), len(sums))
            sums = np.diff(sums, prepend=0.0)
            scheme.work += len(edges) * numbers.size / 20
        else:
            middle, widths = frame.cell_range(value)
            tie = frame.extended({EDGES: np.float64(0)})(scheme.structure.tolerances[value, EDGES])
            cells = stacked([numbers, middle, *((0.0, 0.0) if widths is None else widths), tie]).reshape(5, -1)
            kernels.add_to_bins(
                cells, edges, TIE * np.abs(edges), np.repeat(cohorts.realisation, numbers.shape[1]), sums
            )
        counts.append((scheme.batches.totals(sums) if scheme.batches else sums).T)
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


def solve(
    scheme: Scheme, times: Array, coarse: Array | None, work_limit: float, *, until: float = np.inf, keep: bool = False
) -> Solution:
    """Step through ``times``, as far as ``until``, and take each census. With ``keep``, the states are kept.

    ``coarse`` holds the times that these refine. Without it, steps that turn out too long are halved on the way.
    """
    stepper, noise, scheme.work_limit = TimeStepper(scheme), DemographicNoise(None), work_limit
    motions = range(scheme.environment_diffusion.root.shape[1])
    if motions and coarse is not None and len(times) > 1:
        brownian_paths = np.stack([scheme.realisations.wiener(i, times, coarse) for i in motions], axis=1)
        stepper.brownian_paths = dict(zip(times, brownian_paths, strict=True))
    censuses, controller = set(scheme.structure.system.run.census), StepController(stepper)
    adaptive, times = coarse is None and not scheme.is_pilot, times[times <= until]

    def path() -> Iterator[State]:
        state = stepper.start(noise)
        yield state
        for end in map(float, times[1:]):
            steps = controller.steps(state, end) if adaptive else [stepper.advance(state, end, noise)]
            state = steps[-1]
            yield from steps

    taken, values, histograms, on_edges, states, kept, cohorts = [], [], [], [], [], 0, 0
    for state in path():
        progress.report("means", state.time, times[-1])
        taken.append(state.time)
        cohorts += state.cohorts.size
        kept = cohorts * (scheme.mesh.size + scheme.rows * len(scheme.carried))
        if keep and kept <= MAX_KEPT:
            states.append(state)
        if state.time in censuses and not scheme.is_pilot:
            row, occupancy = census(stepper, state, noise)
            values.append(np.concatenate(row, axis=1).T)
            histograms.append(scheme.realisations.group_means(_histograms(scheme, occupancy)))
            on_edges.append(_on_edges(scheme, state.cohorts))
    scheme.work_limit = np.inf
    row_values, terms = np.split(np.array(values or np.zeros((0, 0, 0))), [len(scheme.structure.columns)], axis=1)
    return Solution(
        stepper=stepper,
        times=np.array(taken),
        values=row_values,
        terms=terms,
        histograms=np.array(histograms),
        on_edges=np.array(on_edges),
        states=states if keep and kept <= MAX_KEPT else None,
        work=scheme.work - controller.wasted_work,
        classes=cohorts * scheme.mesh.size / len(taken),
    )
