"""Keep the list of cohorts short between steps."""

import numpy as np

from ibm.formula.tree import TIME

from ..model.adjoint import primal, sum_over
from ..model.errors import Unsolvable
from ..model.frames import Frame, Values
from .cohorts import Cohorts, centres, coarsened, unique_rows, without_duplicates
from .scheme import Scheme

PILOT_COHORTS = 800
MOST_PRUNED = 5e-5  # the part of the fish that the coarsest level may drop at once
FEW_CLASSES = 100  # so few cost no more than one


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
    if prune and cohorts.size * scheme.mesh.size > FEW_CLASSES:
        cohorts = _pruned(scheme, cohorts)
    if prune and step and scheme.rows > 1 and cohorts.size > 8:
        cohorts = coarsened(cohorts, time, step, scheme.fineness, scheme.structure.discrete)
    return cohorts


def _pruned(scheme: Scheme, cohorts: Cohorts) -> Cohorts:
    """Drop cohorts that are together a negligible part of their kind, by number and by the cube of every trait."""
    levels, mesh = scheme.structure.levels, scheme.mesh
    weights = np.abs(primal(cohorts.weights))
    mass, values = sum_over(weights, 1)[:, 0], {x: primal(value)[0, :, 0] for x, value in cohorts.points.items()}
    kinds = [values[x] for x in values if x in levels]
    realisation = 0 * cohorts.realisation if scheme.batches else cohorts.realisation
    kind = unique_rows([realisation, *kinds])[1] if kinds else realisation
    measures = [mass, *(mass * np.abs(value * value * value) for x, value in values.items() if x not in levels)]
    measures += [weights @ np.abs(nodes[0]) ** 3 for nodes in mesh.nodes.values()]
    shares = np.max([measure / (np.bincount(kind, measure)[kind] + 1e-300) for measure in measures], axis=0)
    # Halving the steps doubles the occasions. The whole loss must still shrink fourfold, or no error estimate sees it.
    most = MOST_PRUNED / 8**scheme.resolution.time
    small = np.flatnonzero(shares <= most)
    small = small[np.argsort(shares[small], kind="stable")]
    dropped = small[np.cumsum(shares[small]) <= most * (kind.max() + 1)]
    return cohorts.take(np.delete(np.arange(cohorts.size), dropped)) if len(dropped) else cohorts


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
