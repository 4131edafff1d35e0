"""Decide where the mesh should lie, from what a sampled scouting run has seen."""

import numpy as np

from ibm.formula.tree import Expr, walk

from .cohorts import centres
from .frames import Frame
from .linear import Array
from .mesh import Outline
from .scheme import Scheme
from .structure import Structure
from .switches import keys_of

MAX_LISTED = 150


def outlines_from(scout: Scheme, parameters: dict[Expr, Array]) -> dict[Expr, Outline]:
    structure, outlines = scout.structure, {}
    seen = [cohorts for cohorts in scout.sightings if np.any(cohorts.weights)]
    weights = np.concatenate([np.zeros(0), *(np.abs(c.weights[:, 0]) / np.abs(c.weights).sum() for c in seen)])
    frames = [Frame(scout.context, centres(c.points) | scout.local(parameters, c.world)) for c in seen]
    for x in (*structure.meshed, *structure.inherited):
        values = np.concatenate([np.zeros(0), *(frame(x)[:, 0] for frame in frames)])
        usable = np.isfinite(values) & (weights > 1e-12)
        if x in structure.levels:
            outlines[x] = _listed(np.arange(structure.levels[x]))
        elif not usable.any():
            outlines[x] = _listed(np.zeros(1))
        else:
            outlines[x] = _outline(structure, x, values[usable], weights[usable])
    return outlines


def _listed(values: Array) -> Outline:
    scale = float(np.ptp(values)) or abs(float(values[0])) or 1.0
    return Outline(float(values[0]), float(values[-1]), float(values[0]), scale, values=tuple(map(float, values)))


def _limits(structure: Structure, x: Expr) -> tuple[float, float]:
    low, high = structure.limits.get(x, (None, None))
    return low.value if low and low.op == "const" else -np.inf, high.value if high and high.op == "const" else np.inf


def _outline(structure: Structure, x: Expr, values: Array, weights: Array) -> Outline:
    distinct, counts = np.unique(values, return_counts=True)
    least, most = float(distinct[0]), float(distinct[-1])
    floor, ceiling = _limits(structure, x)
    moves = x in structure.drifts or x in structure.noises
    if not moves and np.all(distinct % 1 == 0) and most - least < MAX_LISTED / 2:
        return _listed(np.arange(least, min(most + 2, ceiling) + 1) if len(distinct) > 2 else distinct)
    if len(distinct) <= (1 if moves else 6):
        return _listed(distinct)
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order]) / weights.sum()
    q10, median, q90 = values[order][np.searchsorted(cumulative, [0.1, 0.5, 0.9])]
    spread = float(np.sqrt(np.average((values - np.average(values, weights=weights)) ** 2, weights=weights)))
    noisy = x in structure.noises
    rare = values[order][np.searchsorted(cumulative, [1e-4, 1 - 1e-4])]
    low = least if counts[0] > 20 and not noisy else rare[0] - 0.7 * max(median - rare[0], spread)
    high = most if counts[-1] > 20 and not noisy and moves else rare[1] + 0.7 * max(rare[1] - median, spread)
    low = max(low, least / 20) if least >= 0 else low
    centre, scale = float(median), 1.5 * spread
    if least >= 0 and q90 > 6 * q10:
        centre, scale = 0.0, float(max(q10, least) or np.quantile(distinct[1:], 0.2))
        scale = max(scale, float(median) / 2) if least < q10 / 4 and not moves else scale
    return _with_cuts(
        structure, x, Outline(max(low, floor), min(high, ceiling), centre, max(scale, 1e-9 * (high - low)))
    )


def _with_cuts(structure: Structure, x: Expr, outline: Outline) -> Outline:
    """Cut where a formula jumps, unless fish flow smoothly across the place."""
    cuts = {number for number, _ in structure.keys.get(x, ())}
    if x in structure.drifts or x in structure.noises:
        cuts &= {outline.low, outline.high}
    for channel in structure.channels:
        cuts |= {number for number, _ in keys_of(channel.trigger).get(x, ())} if channel.timing == "when" else set()
    for node in walk(*structure.formulas):
        if node.op in ("eq", "ne") and x in node.args:
            cuts |= {argument.value for argument in node.args if argument.op == "const"}
    for name, value in structure.histograms.items():
        if value is x and outline.high in structure.system.histograms[name].edges:
            cuts.add(outline.high)
    return outline._replace(cuts=tuple(sorted(cuts)))


def stretched(structure: Structure, x: Expr, outline: Outline, side: int, level: int) -> Outline:
    """Each level reaches further into a tail that fish fall off, so that the error estimate sees what is lost there."""
    end, (floor, ceiling) = outline.high if side > 0 else outline.low, _limits(structure, x)
    if outline.values or end in outline.cuts or (side < 0 and end >= 0):
        return outline
    before = np.arcsinh((end - outline.centre) / outline.scale)
    end = min(max(outline.centre + outline.scale * np.sinh(before + 0.25 * side * level), floor), ceiling)
    added = outline.added + abs(np.arcsinh((end - outline.centre) / outline.scale) - before)
    return outline._replace(high=end, added=added) if side > 0 else outline._replace(low=end, added=added)


def widened(structure: Structure, x: Expr, outline: Outline, side: int) -> Outline:
    """An outline with room for the fish that fell off one side."""
    floor, ceiling = _limits(structure, x)
    low, high, values = outline.low, outline.high, np.array(outline.values)
    span = high - low or outline.scale
    whole = len(values) and np.all(values % 1 == 0) and x not in structure.drifts and x not in structure.noises
    if whole and 2 * span < MAX_LISTED and (len(values) <= span or outline.centre == low):
        if len(values) <= span:
            return _listed(np.arange(low, high + 1))
        more = np.ceil(span * 0.7) + 1
        return _listed(np.arange(max(low - more * (side < 0), floor), min(high + more * (side > 0), ceiling) + 1))
    if side > 0:
        high = min(high + span, ceiling)
    else:
        low = max(low / 100 if low > 1e-3 * outline.scale else low - span / 2, floor)
    return _with_cuts(structure, x, Outline(low, high, outline.centre, outline.scale))
