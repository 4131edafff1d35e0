"""Keep the list of cohorts short between steps."""

import numpy as np

from ibm.formula.tree import TIME

from .cohorts import Cohorts, centres, classes, coarsened, without_twins
from .frames import Frame, Values
from .linear import plain
from .prediction import Unreachable
from .scheme import Scheme

SCOUTS_KEPT = 800
MOST_PRUNED = 1e-3  # the part of all fish that the coarsest level may drop at once


def tidied(
    scheme: Scheme, cohorts: Cohorts, time: float, step: float, twins: bool = True, deep: bool = True
) -> Cohorts:
    if not np.isfinite(plain(cohorts.weights).sum()):
        raise Unreachable(f"the expected number of fish is infinite or undefined by time {time:g}")
    if scheme.scouting or cohorts.size < 2:
        return cohorts
    if twins or not scheme.cohort_flow.drifts:
        cohorts = without_twins(cohorts)
    if deep and cohorts.size > 8:
        cohorts = _pruned(scheme, cohorts)
        if step and scheme.rows > 1:
            cohorts = coarsened(cohorts, time, step, scheme.fineness, scheme.structure.levels)
    return cohorts


def _pruned(scheme: Scheme, cohorts: Cohorts) -> Cohorts:
    """Drop cohorts that are a negligible part of their kind, by number and by the cube of every trait."""
    levels, mesh = scheme.structure.levels, scheme.mesh
    weights = np.abs(plain(cohorts.weights))
    mass, values = weights.sum(axis=1), {x: plain(value)[0, :, 0] for x, value in cohorts.points.items()}
    kinds = [values[x] for x in values if x in levels]
    kind = classes([cohorts.world, *kinds])[1] if kinds else cohorts.world
    measures = [mass, *(mass * np.abs(value) ** 3 for x, value in values.items() if x not in levels)]
    measures += [weights @ np.abs(nodes[0]) ** 3 for nodes in mesh.nodes.values()]
    least = (3e-5 if cohorts.size > 150 else 1e-6) / 4**scheme.level
    shares = np.max([measure / (np.bincount(kind, measure)[kind] + 1e-300) for measure in measures], axis=0)
    # Finer levels have more cohorts under any threshold. The whole loss must shrink too, or no error estimate sees it.
    while mass[shares <= least].sum() > MOST_PRUNED / 4**scheme.level * mass.sum():
        least /= 2
    keep = ~(shares <= least)
    return cohorts if keep.all() else cohorts.take(np.flatnonzero(keep))


def scouted(scheme: Scheme, cohorts: Cohorts, shared: Values, time: float, step: float) -> Cohorts:
    """Sample the noise, and thin the scouts. Rare ones are kept more than their share, to show the tails."""
    random, noise = scheme.context.random, scheme.trait_noise
    assert random is not None
    if cohorts.size > SCOUTS_KEPT:
        mass = np.abs(cohorts.weights[:, 0])
        merit = np.sqrt(mass / np.bincount(cohorts.world, mass)[cohorts.world])
        chance = np.minimum(merit * SCOUTS_KEPT / merit.sum(), 1.0)
        kept = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + random.random()), prepend=0))
        cohorts = cohorts.take(kept)._replace(weights=cohorts.weights[kept] / chance[kept, None])
    if noise.noises and cohorts.size:
        given = centres(cohorts.points) | scheme.local(shared, cohorts.world) | {TIME: np.float64(time)}
        frame, scores = Frame(scheme.context, given), random.standard_normal((noise.root.shape[1], cohorts.size, 1))
        moved = noise.reflected(frame.extended(noise(frame, step, scores)))
        cohorts = cohorts._replace(points=cohorts.points | {x: value[None] for x, value in moved.items()})
    scheme.sightings.append(cohorts)
    return cohorts
