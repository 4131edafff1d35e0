"""Sums over partners, for pair events and mates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ibm.formula.tree import AGE, ONE, TIME, Expr, trait

from ..grid.cohorts import Cohorts, unique_rows
from ..grid.mesh import without_undershoot
from ..grid.scheme import Scheme
from ..model import kernels
from ..model.adjoint import (
    Array,
    chain,
    collapsed,
    expanded,
    joined,
    primal,
    product,
    ratio,
    rearranged,
    scatter,
    sum_over,
    where,
)
from ..model.channels import Kernel
from ..model.errors import TooLarge
from ..model.frames import FacePair, Frame, Values
from ..model.structure import traits_in
from ..model.switches import averaged, inputs, switches_of

MAX_PAIRS = 8_000_000


class Occupancy(NamedTuple):
    """The fish that are present at an instant, or on average over a step."""

    cohorts: Cohorts
    frame: Frame
    numbers: Array


class Lattice(NamedTuple):
    """Even nodes in a trait or its logarithm, for each combination of the discrete traits."""

    trait: Expr
    logarithmic: bool
    spacing: float
    first: int
    nodes: int
    kinds: tuple[tuple[Expr, tuple[float, ...]], ...]

    @property
    def size(self) -> int:
        return self.nodes * (len(self.kinds[0][1]) if self.kinds else 1)

    def cells(self, whose: str, shape: tuple[int, ...]) -> tuple[Values, FacePair]:
        def at(shift: float) -> Values:
            places = (self.first + np.arange(self.size) % self.nodes + shift) * self.spacing
            return {trait(self.trait.value[1], whose): (np.exp(places) if self.logarithmic else places).reshape(shape)}

        kinds = {trait(x.value[1], whose): np.repeat(values, self.nodes).reshape(shape) for x, values in self.kinds}
        return at(0) | kinds, FacePair(at(-0.5), at(0.5))


def _scale(frames: Sequence[Frame], x: Expr, nodes: int) -> tuple[bool, float]:
    """Whether the lattice is logarithmic, and its spacing."""
    middles = np.concatenate([primal(frame.cell_range(x)[0]) for frame in frames])
    low, high = float(middles.min()), float(middles.max())
    logarithmic = low > 0 and high > 2 * low and x is not AGE
    reach = math.log(high / low) if logarithmic else max(high - low, 1e-6 * abs(high), 1e-200)
    return logarithmic, 2.0 ** round(math.log2(reach / nodes))


def _spread(frame: Frame, x: Expr, logarithmic: bool, spacing: float) -> tuple[Array, Array]:
    """The nodes and weights by which each cohort is spread over an endless lattice."""
    if (x, logarithmic, spacing) not in frame.cache:
        middle, widths = frame.cell_range(x)
        size = middle.shape[0]
        index, out = np.empty((6, size), np.int64), np.empty((2, 6, size))
        widths = np.zeros((2, size)) if widths is None else widths.reshape(2, size)
        kernels.spread_on_lattice(primal(middle).ravel(), widths, logarithmic, spacing, index, out)
        frame.cache[x, logarithmic, spacing] = index[..., None], chain(out[0, ..., None], [(middle, out[1, ..., None])])
    return frame.cache[x, logarithmic, spacing]


def _on_lattice(
    frames: Sequence[Frame], x: Expr, discrete: list[Expr], scale: tuple[bool, float]
) -> tuple[Lattice, Array, Array]:
    """A lattice that covers the cohorts, and the nodes and weights by which each is spread over it."""
    index, weights = (joined(parts, 1) for parts in zip(*(_spread(frame, x, *scale) for frame in frames), strict=True))
    first = int(index.min()) // 8 * 8
    count = (int(index.max()) - first) // 8 * 8 + 8
    kinds: tuple = ()
    if discrete:
        columns = [np.concatenate([frame(y)[:, 0] for frame in frames]) for y in discrete]
        heads, kind = unique_rows(columns)
        kinds = tuple((y, tuple(column[heads])) for y, column in zip(discrete, columns, strict=True))
        index = index + kind[:, None] * count
    return Lattice(x, *scale, first, count, kinds), index - first, weights


class Partners:
    """The fish as partners in one kernel, gathered into classes by the traits that are read of them."""

    def __init__(self, scheme: Scheme, kernel: Kernel, effects: Sequence[Expr], present: Sequence[Occupancy]) -> None:
        self.scheme, self.joint = scheme, kernel.joint
        read = traits_in([kernel.joint, *effects], "other")
        frames, mesh = [part.frame for part in present], scheme.mesh
        realisation = np.concatenate([part.cohorts.realisation for part in present])
        meshed = [x for x in mesh.axes if x in read]
        nodes, node_class = unique_rows([mesh.nodes[x][0] for x in meshed]) if meshed else (np.zeros(1, int), 0)
        self.factors = [] if kernel.partner is ONE else [frame(averaged(kernel.partner)) for frame in frames]
        counted = [x.numbers * self.factors[i] if self.factors else x.numbers for i, x in enumerate(present)]
        numbers = joined(counted if meshed else [sum_over(part, 1) for part in counted])

        self.lattice: Lattice | None = None
        self.span: FacePair | None = None
        smooth, discrete = self._carried(read)
        few = len(realisation) <= (12 if scheme.rows > 1 or scheme.is_pilot else 8 * scheme.partner_nodes)
        if len(smooth) == 1 and not few and not self._has_ties(frames[0], smooth[0]):
            scale = _scale(frames, smooth[0], scheme.partner_nodes // (2 if effects else 1))
            self.lattice, index, weights = _on_lattice(frames, smooth[0], discrete, scale)
            count = self.lattice.size
            if self.lattice not in scheme.cache:
                scheme.cache[self.lattice] = self.lattice.cells("other", (-1, 1, 1))
            self.values, face_pair = scheme.cache[self.lattice]
            self.face_pairs = [face_pair]
            numbers = collapsed(numbers) * weights
        else:
            index, count = self._by_cohort(frames, [x for x in scheme.carried if x in read], len(realisation))
        index = (realisation[:, None] * count + index) * len(nodes) + node_class
        self.count = count * len(nodes)
        self.numbers = scatter(numbers, index, (scheme.realisations.count, self.count))
        if meshed:
            self._with_mesh(meshed, nodes, count)

    def _carried(self, read: set[Expr]) -> tuple[list[Expr], list[Expr]]:
        """The continuous and the discrete traits of cohorts among these. One continuous trait can use a lattice."""
        carried, discrete = [x for x in self.scheme.carried if x in read], self.scheme.structure.discrete
        return [x for x in carried if x not in discrete], [x for x in carried if x in discrete]

    def _has_ties(self, frame: Frame, x: Expr) -> bool:
        """Whether many pairs may lie just where the kernel jumps, which a lattice would blur."""
        scheme, key = self.scheme, ("ties", self.joint, x)
        if key not in scheme.cache:
            scheme.cache[key] = not scheme.is_pilot and (self._jumps_at_age_gaps() or self._jumps_at_equality(frame, x))
        return scheme.cache[key]

    def _jumps_at_age_gaps(self) -> bool:
        """As for yearly cohorts at an age gap of 1."""
        scheme, both = self.scheme, {AGE, trait("age", "other")}
        dated = [y.source for y in scheme.structure.channels if y.source and y.timing != "rate"]
        founders = [y for y in scheme.structure.founders if not scheme.directions[y]]
        several = dated or len(founders) > 1 or any(y.table for y in founders)
        return bool(several) and any(both <= inputs(switch) for switch in switches_of(self.joint))

    def _jumps_at_equality(self, frame: Frame, x: Expr) -> bool:
        """Whether the kernel jumps where two fish are alike, and some fish are of one exact size."""
        other = {trait(y.value[1], "other"): primal(frame(y)) for y in traits_in([self.joint], "other")}
        name, given = trait(x.value[1], "other"), {y: primal(value) for y, value in frame.given.items()}
        a, b = (
            Frame(frame.context, given | other | {name: other.get(name, 0.0) * (1 + shift)})(self.joint)
            for shift in (-1e-7, 1e-7)
        )
        exact = any(len(directions) == 0 for directions in self.scheme.directions.values())
        return exact and not np.allclose(a, b, 1e-3, 0, True)

    def _by_cohort(self, frames: Sequence[Frame], traits: list[Expr], cohorts: int) -> tuple[Array, int]:
        columns = {x: joined([frame(x) for frame in frames]) for x in traits}
        smooth = [x for x in traits if x not in self.scheme.structure.discrete]
        faces = [  # fish of one exact value must not share a class with a cell that is centred on it
            np.concatenate([frame.face_pairs[i].low[x] for frame in frames])
            for x in smooth
            for i in range(self.scheme.rows // 2)
        ]
        heads, label = unique_rows([np.zeros(cohorts), *(primal(x)[:, 0] for x in (*columns.values(), *faces))])
        if smooth and self.scheme.structure.responsive:  # each cohort's path must keep its own sensitivity
            heads = label = np.arange(cohorts)

        def gathered(sides: Sequence[Values]) -> Values:
            pairs = list(zip(frames, sides, strict=True))
            stacked = {
                x: np.concatenate([primal(f.clamped(x, side.get(x, f(x)))) for f, side in pairs]) for x in smooth
            }
            return {trait(x.value[1], "other"): value[heads, :, None] for x, value in stacked.items()}

        def face_pair(face_pairs: Sequence[FacePair]) -> FacePair:
            return FacePair(gathered([x.low for x in face_pairs]), gathered([x.high for x in face_pairs]))

        self.values = {trait(x.value[1], "other"): column[heads, :, None] for x, column in columns.items()}
        self.face_pairs = [
            face_pair([f.face_pairs[i] for f in frames]) for i in range(self.scheme.rows // 2 if smooth else 0)
        ]
        self.span = face_pair([frame.span or FacePair({}, {}) for frame in frames]) if smooth else None
        return label[:, None], len(heads)

    def _with_mesh(self, meshed: list[Expr], nodes: Array, count: int) -> None:
        outer, inner = np.repeat(np.arange(count), len(nodes)), np.tile(nodes, count)

        def repeated(values: Values) -> Values:
            return {x: value[outer] for x, value in values.items()}

        def tiled(values: Values) -> Values:
            return {trait(x.value[1], "other"): values[x][0, inner, None, None] for x in meshed if x in values}

        mesh = self.scheme.mesh
        self.values = repeated(self.values) | tiled(mesh.nodes)
        self.face_pairs = [FacePair(*map(repeated, x)) for x in self.face_pairs]
        self.face_pairs += [FacePair(*map(tiled, x)) for x in mesh.face_pairs]
        self.span = self.span and FacePair(*map(repeated, self.span))

    def paired_with(self, cohorts: Cohorts, frame: Frame) -> tuple[Frame, Array]:
        """A frame with the partner classes along a new first axis, and how much each class counts for each fish."""
        pairs = frame.extended(self.values, self.face_pairs, self.span if frame.span else None)
        nodes = self.scheme.mesh.size if traits_in([self.joint], "self") & set(self.scheme.mesh.axes) else 1
        if self.count * cohorts.size * nodes > MAX_PAIRS:
            raise TooLarge("there are too many kinds of pairs of fish")
        self.scheme.work += self.count * cohorts.size * nodes / 3
        numbers = self.numbers if self.scheme.realisations.count == 1 else self.numbers[cohorts.realisation]
        numbers = rearranged(numbers, lambda x: x.T[:, :, None])
        joint = ONE.value if self.joint is ONE else pairs(averaged(self.joint))
        return pairs, where(primal(numbers) != 0, numbers * joint, 0.0)

    def class_of(self, frame: Frame) -> Array:
        """The class that is nearest to each fish."""
        distance: Array = np.zeros((self.count, 1, 1))
        for x, values in self.values.items():
            gap = np.abs(primal(values) - primal(frame(trait(x.value[1]))))
            distance = distance + gap / (np.ptp(primal(values)) + 1e-300)
        return np.argmin(distance, axis=0)

    def chances(self, cohorts: Cohorts, frame: Frame) -> tuple[Frame, Array]:
        pairs, counts = self.paired_with(cohorts, frame)
        return pairs, ratio(counts, sum_over(counts, 0))

    def field(self, cohorts: Cohorts, frame: Frame) -> Array:
        """The sum over partners, for each fish."""
        scheme, read = self.scheme, traits_in([self.joint], "self")
        simple = read.isdisjoint(scheme.mesh.axes) and all(x.op == "trait" for x in inputs(self.joint))
        smooth, discrete = self._carried(read)
        if not (simple and len(smooth) == 1 and self.lattice and self.count == self.lattice.size):
            return self._pair_by_pair(cohorts, frame)
        scale = self.lattice.logarithmic, self.lattice.spacing
        if smooth[0] is not self.lattice.trait or (scale[0] and primal(frame(smooth[0])).min() <= 0):
            scale = _scale([frame], smooth[0], scheme.partner_nodes)
        lattice, index, weights = _on_lattice([frame], smooth[0], discrete, scale)
        if lattice.size * self.count > MAX_PAIRS:
            return self._pair_by_pair(cohorts, frame)
        key = (self.joint, self.lattice, lattice)
        if key not in scheme.cache:
            values, face_pair = lattice.cells("self", (1, -1, 1))
            given = self.values | values | {TIME: np.float64(0)}
            pairs = Frame(scheme.context._replace(limits={}), given, [face_pair, *self.face_pairs])
            matrix = expanded(pairs(averaged(self.joint)), (self.count, lattice.size, 1))[..., 0]
            scheme.cache[key] = np.where(np.isfinite(matrix), matrix, 0.0)
            scheme.work += matrix.size / 3
        sums = product(self.numbers, scheme.cache[key])
        sums = sum_over(sums[cohorts.realisation[:, None], index] * weights, 0)[0]
        return without_undershoot(sums, [scheme.cache[key], *self.factors])

    def _pair_by_pair(self, cohorts: Cohorts, frame: Frame) -> Array:
        pairs, counts = self.paired_with(cohorts, frame)
        return without_undershoot(sum_over(counts, 0)[0], [pairs(averaged(self.joint)), *self.factors])
