"""The linear-noise covariance of census values, by one backward sweep of the scheme's adjoint.

The adjoint of a census value is its sensitivity to one more fish of each class at an earlier time. The covariance is
the sum, over every disturbance on the way, of its variance times the product of two such sensitivities. The adjoints of
many census values are nearly dependent, so only a basis of them is carried.
"""

from __future__ import annotations

from collections.abc import Sequence

import numba
import numpy as np

from .model.adjoint import Array, Dual, Tape, primal
from .model.demographic_noise import DemographicNoise
from .solution import Solution, census
from .step.instant import State

LARGE_TAPE = 20_000  # slots from which single precision, at half the memory traffic, is used


@numba.njit(inline="always")
def _sweep(rows: Array, columns: Array, slopes: Array, adjoints: Array) -> None:
    """Propagate the adjoints backwards through the entries of a tape."""
    for entry in range(len(rows) - 1, -1, -1):
        slope = slopes[entry]
        if slope != 0 and np.isfinite(slope):
            source, target = np.uint64(rows[entry]), np.uint64(columns[entry])
            for k in range(adjoints.shape[1]):
                adjoints[target, k] += slope * adjoints[source, k]


# One signature to a function: numba's cache can mix up overloads when several processes compile at once.
@numba.njit(cache=True)
def _sweep_single(rows: Array, columns: Array, slopes: Array, adjoints: Array) -> None:
    _sweep(rows, columns, slopes, adjoints)


@numba.njit(cache=True)
def _sweep_double(rows: Array, columns: Array, slopes: Array, adjoints: Array) -> None:
    _sweep(rows, columns, slopes, adjoints)


class _AdjointSweep:
    """Carries the adjoints back through the steps, and adds up the covariance on the way.

    The adjoints of the census values are ``basis @ mixing``. ``gram`` is the covariance, in that basis, that has not
    yet been added to ``covariance``.
    """

    def __init__(self, solution: Solution, count: int, full: bool, negligible: float) -> None:
        self.stepper, self.tape, self.full = solution.stepper, Tape(), full
        structure, self.negligible = self.stepper.structure, negligible
        self.entries = [*structure.counters, *(x for x in structure.environment if x in structure.driven)]
        self.paths = [x for x in self.stepper.scheme.carried if structure.responsive and x not in structure.discrete]
        assert solution.states is not None
        self.sizes = {x: np.max([np.abs(state.scalars[x]) for state in solution.states], axis=0) for x in self.entries}
        self.basis = np.zeros((sum(part.size for part in self.parts(solution.states[-1])), 0))
        self.mixing, self.gram = np.zeros((0, count)), np.zeros((0, 0))
        self.covariance = np.zeros((count, count) if full else count)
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
        size, kind = tape.size * width, np.float32 if tape.size > LARGE_TAPE else np.float64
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
        sweep = _sweep_single if kind is np.float32 else _sweep_double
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
        if self.basis.shape[1] < 1.15 * self.rank + 12:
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
        self.covariance += self.mixing.T @ weighted if self.full else (self.mixing * weighted).sum(axis=0)
        self.gram[...] = 0


def covariance_within_realisations(
    solution: Solution, entries: Sequence[tuple[int, int]], full: bool, negligible: float
) -> Array:
    """The covariance of (census, column) entries, averaged over realisations; only the variances unless ``full``."""
    stepper, states = solution.stepper, solution.states
    assert states is not None
    backward, censuses = _AdjointSweep(solution, len(entries), full, negligible), stepper.structure.system.run.census
    wanted: dict[float, list[tuple[int, int]]] = {}
    for number, (position, column) in enumerate(entries):
        wanted.setdefault(censuses[position], []).append((number, column))
    noise, last = DemographicNoise(backward.tape), max(wanted, default=0.0)
    for index in reversed(range(len(states))):
        time = states[index].time
        if time > last:
            if states[index - 1].time <= last:
                backward.basis = np.zeros((sum(part.size for part in backward.parts(states[index - 1])), 0))
            continue
        backward.tape.clear()
        before = backward.as_variables(states[index - 1]) if index else None
        inputs = backward.tape.size
        after = stepper.advance(before, time, noise) if before else stepper.start(noise)
        row = census(stepper, after, noise)[0] if time in wanted else []
        backward.pull_back(after, [(number, row[column]) for number, column in wanted.get(time, [])], inputs)
        if index:
            backward.compress(states[index - 1])
    backward.flush()
    return backward.covariance
