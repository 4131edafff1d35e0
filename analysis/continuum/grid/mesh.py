"""The mesh for traits that chance keeps spreading. Fish that land between nodes are shared out by cubic weights."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ibm.formula.tree import Expr

from ..model.adjoint import Array, Dual, Shape, chain, collapsed, expanded, primal, product, rearranged, scatter, where
from ..model.demographic_noise import DemographicNoise
from ..model.frames import FacePair, Values
from ..model.tolerances import BESIDE

Losses = dict[tuple[Expr, int], Array]  # by trait and side: how far fish land off the mesh, in units of its scale


class Extent(NamedTuple):
    """Where a trait's values lie. Nodes are even in ``asinh((x - centre) / scale)``, unless ``values`` lists them."""

    low: float
    high: float
    centre: float
    scale: float
    cuts: tuple[float, ...] = ()  # nothing is interpolated across these, and each is a node of its own
    values: tuple[float, ...] = ()
    added: float = 0.0  # how much of the range, in those units, gets nodes beyond the number asked for


class Axis:
    """The nodes of one trait, and the interpolation between them."""

    def __init__(self, extent: Extent, intervals: int) -> None:
        self.extent = extent
        panels = [np.array([x]) for x in extent.values] or _panels(extent, intervals)
        self.nodes = np.concatenate(panels)
        cells = [np.concatenate([p[:1], (p[1:] + p[:-1]) / 2, p[-1:]]) for p in panels]
        self.faces = np.concatenate([c[:-1] for c in cells]), np.concatenate([c[1:] for c in cells])
        self.order = min(4, max(map(len, panels)))
        borders, stencils, polynomials, spans, first = [], [], [], [], 0
        for panel in panels:
            for i in range(max(len(panel) - 1, 1)):
                # A stencil that reached further inwards at the end of a panel could be unstable.
                near = np.arange(max(i - 1, 0), min(i + 3, len(panel)))
                span = panel[i + 1] - panel[i] if len(panel) > 1 else 0.0
                local = (panel[near] - panel[i]) / (span or 1.0)
                polynomial = np.zeros((self.order, self.order))
                polynomial[: len(near), : len(near)] = np.linalg.inv(np.vander(local, increasing=True))
                borders.append(panel[i] if i else (panel[0] + self.nodes[max(first - 1, 0)]) / 2)
                stencils.append(first + np.resize(near, self.order))
                polynomials.append(polynomial)
                spans.append((panel[i], span))
            first += len(panel)
        self.borders, self.stencils = np.array(borders[1:]), np.array(stencils).T
        self.polynomials = np.moveaxis(np.array(polynomials), 0, -1)
        self.starts, self.spans = np.array(spans).T

    def locate(self, x: Array) -> tuple[Array, Array, Array]:
        """Nodes and weights along a new first axis, and how far each value lay off the mesh."""
        at = np.searchsorted(self.borders, primal(x))
        start, span = self.starts[at], self.spans[at]
        near = np.clip(primal(x), start, start + span)
        scale = np.where(span > 0, 1 / span, 0.0)
        local, polynomial = (near - start) * scale, self.polynomials[:, :, at]
        weights, slopes = polynomial[-1], 0.0
        for coefficient in polynomial[-2::-1]:
            slopes = slopes * local + weights if type(x) is Dual else 0.0
            weights = weights * local + coefficient
        off = primal(x) - near
        weights = chain(weights, [(x, slopes * scale * (off == 0))])
        return self.stencils[:, at], weights, off / (np.abs(near - self.extent.centre) + self.extent.scale)

    def straddling(self, numbers: Array, places: Array) -> Array:
        """How many of the fish at the nodes may be on the wrong side of each place, in a peak too narrow for the mesh.

        On each side, the peak is what the nearest three cells hold beyond the next three. A slope or a step in the
        density gives no such excess on both sides.
        """
        faces, below = np.append(self.faces[0], self.faces[1][-1]), np.append(0.0, np.cumsum(numbers))
        cells = np.arange(len(faces))
        at = np.interp(places, faces, cells) + 3 * np.arange(-2, 3)[:, None]
        parts = np.diff(np.interp(at, cells, below), axis=0)
        sides = np.maximum(parts[[1, 2]] - parts[[0, 3]], 0.0)
        narrow = parts[1] + parts[2] > 2 * (parts[0] + parts[3])
        return narrow * np.minimum(1.2 * sides.max(axis=0), 4 * sides.min(axis=0))

    def losses(self, x: Expr, off: Array) -> Losses:
        sides = [side for side in (-1, 1) if np.any(side * off > 1e-8)]
        return {
            (x, side): (side * off > 1e-8) * (1.0 if self.order == 1 else np.minimum(side * off, 1.0)) for side in sides
        }


def _panels(extent: Extent, intervals: int) -> list[Array]:
    low, high, centre, scale = extent[:4]
    cuts = [x for x in extent.cuts if low <= x <= high]
    step = (math.asinh((high - centre) / scale) - math.asinh((low - centre) / scale) - extent.added) / intervals
    panels = []
    for a, b in pairwise(sorted({low, high, *cuts})):
        panels += [np.array([a])] if a in cuts else []
        first, last = math.asinh((a - centre) / scale), math.asinh((b - centre) / scale)
        nodes = centre + scale * np.sinh(
            np.linspace(first, last, max(round((last - first) / step), intervals // 8, 2) + 1)
        )
        nodes[0] = a + (a in cuts) * BESIDE * (abs(a) + scale)
        nodes[-1] = b - (b in cuts) * BESIDE * (abs(b) + scale)
        panels.append(nodes)
    return panels + ([np.array([high])] if high in cuts else [])


def without_undershoot(sums: Array, terms: Iterable[Array]) -> Array:
    """Raise to 0 a sum of non-negative terms that is negative only because cubic weights undershoot."""
    below = primal(sums) < 0
    if not np.any(below) or any(np.any(primal(term) < 0) for term in terms):
        return sums
    return where(below, 0.0, sums)


class Mesh:
    """The product of the axes, flattened. With no axis it is a single node."""

    def __init__(self, axes: dict[Expr, Axis]) -> None:
        self.axes = axes
        shape = [len(axis.nodes) for axis in axes.values()]
        self.size = math.prod(shape)
        self.strides = {x: math.prod(shape[i + 1 :]) for i, x in enumerate(axes)}
        self.positions = {x: np.arange(self.size)[None] // self.strides[x] % len(axes[x].nodes) for x in axes}
        self.nodes: Values = {x: axis.nodes[self.positions[x]] for x, axis in axes.items()}
        self.face_pairs = [
            FacePair(*({x: face[self.positions[x]]} for face in axis.faces))
            for x, axis in axes.items()
            if axis.order > 1
        ]
        self.off_mesh: dict[tuple[Expr, int], float] = defaultdict(float)  # fish times distance, by trait and side

    def interpolation(self, values: Values, ndim: int) -> Interpolation:
        """Where fish with these traits land. Traits that are not given stay at the node along the last axis."""
        index: Array = np.zeros((1,) * (ndim + 1), int)
        weights: Array = np.ones((1,) * (ndim + 1))
        losses: Losses = {}
        for x, axis in self.axes.items():
            if x not in values:
                index = index + self.positions[x] * self.strides[x]
                continue
            value = values[x]
            nodes, shares, off = axis.locate(expanded(value, (1,) * (ndim - len(value.shape)) + value.shape))
            losses |= axis.losses(x, off)
            index, weights = index[None] + nodes[:, None] * self.strides[x], weights[None] * shares[:, None]
            index, weights = (rearranged(y, lambda z: z.reshape(-1, *z.shape[2:])) for y in (index, weights))
        return Interpolation(index, weights, losses)

    def note_off_mesh(self, losses: Losses, numbers: Array, out_of: float) -> None:
        for place, far in losses.items():
            self.off_mesh[place] += abs(float(np.sum(numbers * far))) / (out_of + 1e-300)


class Interpolation(NamedTuple):
    """The nodes and weights among which fish are shared, and how far they lay off the mesh."""

    index: Array
    weights: Array
    losses: Losses


class Redistribution:
    """A linear map from the fish of each class to where they land, summed over their outcomes.

    ``index`` and ``flows`` have axes (stencil, outcome, *class); ``shape`` is that of the classes.
    """

    def __init__(self, index: Array, flows: Array, shape: Shape, size: int, reusable: bool) -> None:
        full = np.broadcast_shapes(index.shape, flows.shape, shape)
        self.index, self.flows, self.size = index, flows, size
        self.matrix: Array = None
        self.entries = math.prod(full)
        if reusable and type(flows) is not Dual:
            count = math.prod(shape)
            sources, targets, data = (
                expanded(x, full).ravel() for x in (np.arange(count).reshape(shape), index, flows)
            )
            if count * size <= max(self.entries, 20_000):
                self.matrix = np.bincount(sources * size + targets, data, count * size).reshape(count, size)
                self.entries = count * size // 4
            else:
                self.matrix = sparse.csr_array((data, (sources, targets)), shape=(count, size))
                self.matrix.eliminate_zeros()
                self.entries = self.matrix.nnz
            self.index = self.flows = None

    @property
    def work(self) -> float:
        return self.entries / (8 if self.matrix is None else 50)

    def __call__(self, numbers: Array) -> Array:
        """One row of results for each full set of classes in ``numbers``."""
        if self.matrix is None:
            return scatter(collapsed(numbers) * self.flows, self.index, (1, self.size))
        return product(rearranged(numbers, lambda x: x.reshape(-1, self.matrix.shape[0])), self.matrix)


class Transfer:
    """Moves fish over the mesh, within their cohorts. Each of the outcomes along the first axis has its chance."""

    def __init__(
        self, mesh: Mesh, values: Values, chances: Array, shape: Shape, reusable: bool, noisy_interpolation: bool
    ) -> None:
        """With ``noisy_interpolation``, sharing a fish among nodes adds noise: some formula tells the nodes apart."""
        self.mesh, self.random = mesh, noisy_interpolation or chances.shape[0] > 1
        index, weights, losses = mesh.interpolation(values, len(chances.shape))
        flows = weights * chances
        self.losses = {place: (far * primal(chances)).sum(axis=0) for place, far in losses.items()}
        self.same_for_all = reusable and type(flows) is not Dual and len(shape) == 2  # for all cohorts
        if self.same_for_all:
            self.spread = Redistribution(index, flows, (1, mesh.size), mesh.size, True)
        else:
            index = index + np.arange(shape[-2])[:, None] * mesh.size
            self.spread = Redistribution(index, flows, shape, shape[-2] * mesh.size, False)

    def __call__(self, numbers: Array, noise: DemographicNoise) -> Array:
        def spread(numbers: Array) -> Array:
            return rearranged(self.spread(numbers), lambda x: x.reshape(-1, self.mesh.size))

        return noise.redistributed(numbers, spread, noise.probability) if self.random else spread(numbers)
