"""Decide where the mesh should lie, from the trait values that the pilot run has sampled."""

import numpy as np

from ibm.formula.tree import Expr, walk

from ..model.adjoint import Array
from ..model.frames import Frame
from ..model.structure import Structure
from ..model.switches import switches_of
from .cohorts import centres
from .mesh import Extent
from .reach import furthest_reached
from .scheme import Scheme

MAX_LISTED = 150


def extents_from(pilot: Scheme, parameters: dict[Expr, Array]) -> dict[Expr, Extent]:
    """The extent of each trait that needs an axis."""
    structure, extents = pilot.structure, {}
    seen = [cohorts for cohorts in pilot.pilot_cohorts if np.any(cohorts.weights)]
    weights = np.concatenate([np.zeros(0), *(np.abs(c.weights[:, 0]) / np.abs(c.weights).sum() for c in seen)])
    frames = [Frame(pilot.context, centres(c.points) | pilot.local(parameters, c.realisation)) for c in seen]
    for x in (*structure.meshed, *structure.inherited):
        values = np.concatenate([np.zeros(0), *(frame(x)[:, 0] for frame in frames)])
        usable = np.isfinite(values) & (weights > 1e-12)
        if x in structure.levels:
            extents[x] = _listed(np.arange(structure.levels[x]))
        elif not usable.any():
            extents[x] = _listed(np.zeros(1))
        else:
            extent = _extent(structure, x, values[usable], weights[usable])
            if not extent.values:
                low = furthest_reached(structure, frames, x, -1, values[usable].min(), extent.low)
                high = furthest_reached(structure, frames, x, 1, values[usable].max(), extent.high)
                extent = with_cuts(structure, x, extent._replace(low=low, high=high))
            extents[x] = extent
    return extents


def _listed(values: Array) -> Extent:
    scale = float(np.ptp(values)) or abs(float(values[0])) or 1.0
    return Extent(float(values[0]), float(values[-1]), float(values[0]), scale, values=tuple(map(float, values)))


def _limits(structure: Structure, x: Expr) -> tuple[float, float]:
    low, high = structure.limits.get(x, (None, None))
    return low.value if low and low.op == "const" else -np.inf, high.value if high and high.op == "const" else np.inf


def _extent(structure: Structure, x: Expr, values: Array, weights: Array) -> Extent:
    distinct, counts = np.unique(values, return_counts=True)
    least, most = float(distinct[0]), float(distinct[-1])
    floor, ceiling = _limits(structure, x)
    moves = structure.moves(x)
    if not moves and np.all(distinct % 1 == 0) and most - least < MAX_LISTED / 2:
        return _listed(np.arange(least, min(most + 2, ceiling) + 1) if len(distinct) > 2 else distinct)
    if len(distinct) <= (1 if moves else 6):
        return _listed(distinct)
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order]) / weights.sum()
    q10, median, q90 = values[order][np.searchsorted(cumulative, [0.1, 0.5, 0.9])]
    spread = float(np.sqrt(np.average((values - np.average(values, weights=weights)) ** 2, weights=weights)))
    noisy = x in structure.volatilities
    rare = values[order][np.searchsorted(cumulative, [1e-4, 1 - 1e-4])]
    low = least if counts[0] > 20 and not noisy else rare[0] - 0.7 * max(median - rare[0], spread)
    high = most if counts[-1] > 20 and not noisy and moves else rare[1] + 0.7 * max(rare[1] - median, spread)
    low = max(low, least / 20) if least >= 0 else low
    centre, scale = float(median), 1.5 * spread
    if least >= 0 and q90 > 6 * q10:
        centre, scale = 0.0, float(max(q10, least) or np.quantile(distinct[1:], 0.2))
        scale = max(scale, float(median) / 2) if least < q10 / 4 and not moves else scale
    return Extent(max(low, floor), min(high, ceiling), centre, max(scale, 1e-9 * (high - low)))


def with_cuts(structure: Structure, x: Expr, extent: Extent) -> Extent:
    """Cut where a formula jumps, unless fish flow smoothly across the place."""
    cuts = {number for number, _ in structure.switches.get(x, ())}
    if structure.moves(x):
        cuts &= {extent.low, extent.high}
    for channel in structure.channels:
        cuts |= {number for number, _ in switches_of(channel.trigger).get(x, ())} if channel.timing == "when" else set()
    for node in walk(*structure.formulas):
        if node.op in ("eq", "ne") and x in node.args:
            cuts |= {argument.value for argument in node.args if argument.op == "const"}
    for name, value in structure.histograms.items():
        if value is x and extent.high in structure.system.histograms[name].edges:
            cuts.add(extent.high)
    return extent._replace(cuts=tuple(sorted(cuts)))


def stretched(structure: Structure, x: Expr, extent: Extent, side: int, level: int) -> Extent:
    """An extent that reaches further into a tail at each level, so that the error estimate sees the loss there."""
    end, (floor, ceiling) = extent.high if side > 0 else extent.low, _limits(structure, x)
    if extent.values or end in extent.cuts or (side < 0 and end >= 0):
        return extent
    before = np.arcsinh((end - extent.centre) / extent.scale)
    end = min(max(extent.centre + extent.scale * np.sinh(before + 0.25 * side * level), floor), ceiling)
    added = extent.added + abs(np.arcsinh((end - extent.centre) / extent.scale) - before)
    return extent._replace(high=end, added=added) if side > 0 else extent._replace(low=end, added=added)


def widened(structure: Structure, x: Expr, extent: Extent, side: int) -> Extent:
    """An extent with room for the fish that fell off one side."""
    floor, ceiling = _limits(structure, x)
    low, high, values = extent.low, extent.high, np.array(extent.values)
    span = high - low or extent.scale
    whole = len(values) and np.all(values % 1 == 0) and not structure.moves(x)
    if whole and 2 * span < MAX_LISTED and (len(values) <= span or extent.centre == low):
        if len(values) <= span:
            return _listed(np.arange(low, high + 1))
        more = np.ceil(span * 0.7) + 1
        return _listed(np.arange(max(low - more * (side < 0), floor), min(high + more * (side > 0), ceiling) + 1))
    if side > 0:
        high = min(high + span, ceiling)
    else:
        low = max(low / 100 if low > 1e-3 * extent.scale else low - span / 2, floor)
    return with_cuts(structure, x, Extent(low, high, extent.centre, extent.scale))
