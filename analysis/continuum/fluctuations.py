"""The linear-noise covariance of census values, by one backward sweep of the scheme's adjoint.

The adjoint of a census value is its sensitivity to one more fish of each class at an earlier time. The covariance is
the sum, over every disturbance on the way, of its variance times the product of two such sensitivities. The adjoints of
many census values are nearly dependent, so only a basis of them is carried.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from . import progress
from .model import kernels
from .model.adjoint import Array, Dual, Tape, primal
from .model.demographic_noise import DemographicNoise
from .model.errors import Unsolvable
from .solution import Solution, census
from .step.instant import State

LARGE_TAPE = 4000  # slots from which single precision, at half the memory traffic, is used

Outputs = Callable[[State, DemographicNoise], list[tuple[int, Array]]]  # the values that a step gives, by their numbers


class _AdjointSweep:
    """Carries the adjoints back through the steps, and adds up the covariance on the way.

    The adjoints of the census values are ``basis @ mixing``. ``gram`` is the covariance, in that basis, that has not
    yet been added to the ``variances`` of all values and the ``covariance`` of the ``joint`` ones.
    """

    def __init__(self, solution: Solution, last: State, count: int, joint: Array, negligible: float) -> None:
        self.stepper, self.tape, self.joint = solution.stepper, Tape(), joint
        structure, self.negligible = self.stepper.structure, negligible
        self.entries = [x for x in (*structure.counters, *structure.environment) if x in structure.driven]
        self.paths = [x for x in self.stepper.scheme.carried if structure.responsive and x not in structure.discrete]
        assert solution.states is not None
        self.sizes = {x: np.max([np.abs(state.scalars[x]) for state in solution.states], axis=0) for x in self.entries}
        self.basis = np.zeros((sum(part.size for part in self.parts(last)), 0))
        self.mixing, self.gram = np.zeros((0, count)), np.zeros((0, 0))
        self.variances, self.covariance = np.zeros(count), np.zeros((len(joint), len(joint)))
        self.norms, self.rank = np.zeros(count), 0
        self.space = np.zeros(0)

    def parts(self, state: State) -> list[Array]:
        """The parts of the state that demographic noise can change."""
        points = [state.cohorts.points[x][0] for x in self.paths]
        return [state.cohorts.weights, *points, *(state.scalars[x] for x in self.entries)]

    def as_variables(self, state: State) -> State:
        """The state as variables on a cleared tape, in the order of ``parts``."""
        tape, cohorts = self.tape, state.cohorts
        weights = tape.variable(cohorts.weights)
        points = {x: Dual(cohorts.points[x], {tape.slots((1, cohorts.size, 1)): 1.0}) for x in self.paths}
        scalars = state.scalars | {x: tape.variable(state.scalars[x]) for x in self.entries}
        return state._replace(
            cohorts=cohorts._replace(weights=weights, points=cohorts.points | points), scalars=scalars
        )

    def pull_back(self, after: State, outputs: Sequence[tuple[int, Array]], inputs: int) -> None:
        """Carry the basis from the end of the taped step to its start, with new directions for ``outputs``."""
        tape, first = self.tape, self.tape.size
        for part in (*self.parts(after), *(value for _, value in outputs)):
            slots = tape.slots(part.shape)
            if type(part) is Dual:
                tape.record(slots.ids, part, part.shape)
        (known, old), new, realisations = self.basis.shape, len(outputs), self.stepper.realisations.count
        assert tape.size - first == known + new * realisations, "the replay of a step must give the same state"
        width = (old + new + 7) // 8 * 8  # whole vector registers
        size, kind = tape.size * width, np.float32 if tape.size > LARGE_TAPE and inputs else np.float64
        if self.space.view(kind).size < size:
            self.space = np.empty(int(1.3 * size))
        adjoints: Array = self.space.view(kind)[:size].reshape(tape.size, width)
        adjoints[:first], adjoints[first:, old:], adjoints[first + known :] = 0, 0, 0
        units = np.concatenate([np.abs(self.basis).max(axis=0, initial=1e-100), np.ones(new)])
        adjoints[first : first + known, :old] = self.basis / units[:old]
        if new:
            defined = np.concatenate([np.isfinite(primal(value))[:, 0] for _, value in outputs])
            rows = first + known + np.arange(new * realisations)
            adjoints[rows, old + np.repeat(np.arange(new), realisations)] = defined
            mixing = np.zeros((new, self.mixing.shape[1]))
            mixing[np.arange(new), [number for number, _ in outputs]] = 1
            gram, self.gram = self.gram, np.zeros((old + new, old + new))
            self.mixing, self.gram[:old, :old] = np.concatenate([self.mixing, mixing]), gram
        sweep = kernels.sweep_single if kind is np.float32 else kernels.sweep_double
        sweep(tape.rows[: tape.length], tape.columns[: tape.length], tape.slopes[: tape.length].astype(kind), adjoints)
        gram = np.zeros(self.gram.shape)
        for slots, variance in tape.disturbances.values():
            if variance.size:
                block = adjoints[slots.ids.flat[0] :][: variance.size, : old + new]
                gram += block.T @ (block * np.where(np.isfinite(variance), variance, 0.0).reshape(-1, 1).astype(kind))
        self.gram += gram * np.outer(units, units)
        self.basis = adjoints[:inputs, : old + new] * units
        self.stepper.scheme.work += (tape.length + 2 * tape.size) * (8 + old + new) / 400

    def compress(self, state: State) -> None:
        """Keep the directions that matter, with each variable measured by the size of its own fluctuations."""
        if self.basis.shape[1] < 1.15 * self.rank + (
            12 if len(self.basis) > len(self.norms) / 4 else 40
        ):  # it is dear for many values
            return
        self.flush()
        weights = np.abs(state.cohorts.weights)
        mass = weights.sum(axis=1, keepdims=True)
        fraction = 1 / np.sqrt(mass.sum() / self.stepper.realisations.count + 1)
        points = [np.abs(state.cohorts.points[x][0]) for x in self.paths]
        scales = [np.sqrt(weights + 1e-3 * mass / weights.shape[1])]
        scales += [(x + 1e-3 * x.max(initial=0)) * fraction for x in points]
        scales += [self.sizes[x] * fraction for x in self.entries]
        scale = np.concatenate([scale.ravel() for scale in scales])
        scaled = self.basis * np.where(scale > 0, scale, 1e-9)[:, None]
        # The two stages keep digits: the columns of the basis differ in size by many powers of ten.
        lengths = np.linalg.norm(scaled, axis=0) + 1e-60
        spreads, axes = np.linalg.eigh((scaled / lengths).T @ (scaled / lengths))
        real = spreads > 1e-14
        to_unit = axes[:, real] / lengths[:, None] / np.sqrt(spreads[real])
        coordinates = (axes[:, real] * lengths[:, None] * np.sqrt(spreads[real])).T @ self.mixing
        self.norms = np.maximum(self.norms, np.linalg.norm(coordinates, axis=0))
        relative = coordinates / (self.norms + 1e-60)
        spreads, axes = np.linalg.eigh(relative @ relative.T)
        axes = axes[:, spreads > self.negligible**2]
        change, mixing = to_unit @ axes, axes.T @ coordinates
        probes = np.random.default_rng(0).standard_normal((4, len(scaled))) @ scaled
        lost = np.abs(probes @ self.mixing - probes @ change @ mixing).max(axis=0)
        if np.all(lost <= 20 * self.negligible * self.norms + 1e-50):  # else rounding has spoilt it: keep the old basis
            self.basis, self.mixing = self.basis @ change, mixing
        self.rank = self.basis.shape[1]
        self.gram = np.zeros((self.rank, self.rank))

    def flush(self) -> None:
        weighted = self.gram @ self.mixing
        self.variances += (self.mixing * weighted).sum(axis=0)
        self.covariance += self.mixing[:, self.joint].T @ weighted[:, self.joint]
        self.gram[...] = 0


def _swept(
    solution: Solution, outputs: Outputs, count: int, joint: Array, last: float, negligible: float
) -> _AdjointSweep:
    """Replay each step up to ``last``, from the end, and sweep back through it."""
    stepper, states = solution.stepper, [x for x in solution.states or () if x.time <= last]
    backward = _AdjointSweep(solution, states[-1], count, joint, negligible)
    noise = DemographicNoise(backward.tape)
    for index in reversed(range(len(states))):
        progress.report("covariance", last - states[index].time, last)
        backward.tape.clear()
        before = backward.as_variables(states[index - 1]) if index else None
        inputs = backward.tape.size
        after = stepper.advance(before, states[index].time, noise) if before else stepper.start(noise)
        backward.pull_back(after, outputs(after, noise), inputs)
        if index:
            backward.compress(states[index - 1])
    backward.flush()
    if not np.all(np.isfinite(backward.variances)):
        raise Unsolvable("its fluctuations grow without bound; ask for the means only")
    return backward


def covariance_within_realisations(
    solution: Solution, entries: Array, joint: Array, negligible: float
) -> tuple[Array, Array]:
    """The variances of (census, column) entries and the covariance of the ``joint`` ones, on average."""
    stepper, censuses = solution.stepper, solution.stepper.structure.system.run.census
    driven = [stepper.structure.reads_fish([tree]) for tree in stepper.structure.columns.values()]
    wanted: dict[float, list[tuple[int, int]]] = {}
    for number, (position, column) in enumerate(entries.tolist()):
        if driven[column]:
            wanted.setdefault(censuses[position], []).append((number, column))

    def outputs(state: State, noise: DemographicNoise) -> list[tuple[int, Array]]:
        row = census(stepper, state, noise)[0] if state.time in wanted else []
        return [(number, row[column]) for number, column in wanted.get(state.time, [])]

    swept = _swept(solution, outputs, len(entries), joint, max(wanted, default=0.0), negligible)
    variances, matrix = swept.variances, swept.covariance
    first, joint_first = np.flatnonzero(entries[:, 0] == 0), np.flatnonzero(entries[joint, 0] == 0)
    if solution.start and solution.start.states and len(first):
        picked = np.searchsorted(first, joint[joint_first])
        variances[first], exact = covariance_within_realisations(solution.start, entries[first], picked, negligible)
        deviations = np.sqrt(np.maximum(variances[joint], 0))
        bound = np.outer(deviations[joint_first], deviations)
        matrix[joint_first] = np.clip(matrix[joint_first], -bound, bound)
        matrix[:, joint_first] = matrix[joint_first].T
        matrix[np.ix_(joint_first, joint_first)] = exact
    return variances, matrix


def variances_of_readings(solution: Solution, counts: Sequence[int]) -> Array:
    """The variance of each reading of a rule, where ``counts`` says how many the start and each step take."""
    stepper, ends = solution.stepper, list(np.cumsum(counts))
    readings = stepper.readings = []

    def outputs(state: State, noise: DemographicNoise) -> list[tuple[int, Array]]:
        stepper.read_census(state)
        found = list(enumerate((x.value for x in readings), ends.pop() - len(readings)))
        readings.clear()
        return found

    variances = _swept(solution, outputs, sum(counts), np.zeros(0, int), solution.times[-1], 1e-2).variances
    stepper.readings = None
    return variances
