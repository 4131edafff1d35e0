"""Keep the list of cohorts short between steps."""

import numpy as np

from ibm.formula.tree import TIME

from ..model.adjoint import primal
from ..model.errors import Unsolvable
from ..model.frames import Frame, Values
from .cohorts import Cohorts, centres, coarsened, unique_rows, without_duplicates
from .scheme import Scheme

PILOT_COHORTS = 800
MOST_PRUNED = 1e-3  # the part of all fish that the coarsest level may drop at once


def reduced(
    scheme: Scheme, cohorts: Cohorts, time: float, step: float, duplicates: bool = True, prune: bool = True
) -> Cohorts:
    """Fewer cohorts: join ``duplicates`` and, with ``prune``, drop negligible ones and join old neighbours."""
    if not np.isfinite(primal(cohorts.weights).sum()):
        raise Unsolvable(f"the expected number of fish is infinite or undefined by time {time:g}")
    if scheme.is_pilot or cohorts.size < 2:
        return cohorts
    if duplicates or not scheme.cohort_flow.drifts:
        cohorts = without_duplicates(cohorts)
    if prune and cohorts.size > 8:
        cohorts = _pruned(scheme, cohorts)
        if step and scheme.rows > 1:
            cohorts = coarsened(cohorts, time, step, scheme.fineness, scheme.structure.discrete)
    return cohorts


def _pruned(scheme: Scheme, cohorts: Cohorts) -> Cohorts:
    """Drop cohorts that are a negligible part of their kind, by number and by the cube of every trait."""
    discrete, mesh = scheme.structure.discrete, scheme.mesh
    weights = np.abs(primal(cohorts.weights))
    mass, values = weights.sum(axis=1), {x: primal(value)[0, :, 0] for x, value in cohorts.points.items()}
    kinds = [values[x] for x in values if x in discrete]
    kind = unique_rows([cohorts.realisation, *kinds])[1] if kinds else cohorts.realisation
    measures = [mass, *(mass * np.abs(value) ** 3 for x, value in values.items() if x not in discrete)]
    measures += [weights @ np.abs(nodes[0]) ** 3 for nodes in mesh.nodes.values()]
    least = (3e-5 if cohorts.size > 150 else 1e-6) / 4**scheme.level
    shares = np.max([measure / (np.bincount(kind, measure)[kind] + 1e-300) for measure in measures], axis=0)
    # Finer levels have more cohorts under any threshold. The whole loss must shrink too, or no error estimate sees it.
    while mass[shares <= least].sum() > MOST_PRUNED / 4**scheme.level * mass.sum():
        least /= 2
    keep = ~(shares <= least)
    return cohorts if keep.all() else cohorts.take(np.flatnonzero(keep))


def resampled(scheme: Scheme, cohorts: Cohorts, shared: Values, time: float, step: float) -> Cohorts:
    """Sample the diffusion, and thin the pilot run's cohorts. Rare ones are favoured, to show the tails."""
    random, diffusion = scheme.context.random, scheme.trait_diffusion
    assert random is not None
    if cohorts.size > PILOT_COHORTS:
        mass = np.abs(cohorts.weights[:, 0])
        importance = np.sqrt(mass / np.bincount(cohorts.realisation, mass)[cohorts.realisation])
        chance = np.minimum(importance * PILOT_COHORTS / importance.sum(), 1.0)
        kept = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + random.random()), prepend=0))
        cohorts = cohorts.take(kept)._replace(weights=cohorts.weights[kept] / chance[kept, None])
    if diffusion.volatilities and cohorts.size:
        given = centres(cohorts.points) | scheme.local(shared, cohorts.realisation) | {TIME: np.float64(time)}
        frame, scores = Frame(scheme.context, given), random.standard_normal((diffusion.root.shape[1], cohorts.size, 1))
        moved = diffusion.reflected(frame.extended(diffusion(frame, step, scores)))
        cohorts = cohorts._replace(points=cohorts.points | {x: value[None] for x, value in moved.items()})
    scheme.pilot_cohorts.append(cohorts)
    return cohorts
