"""Drift and diffusion on the mesh."""

import math

import numpy as np

from ibm.formula.tree import TIME, Expr

from ..model.adjoint import Array, Shape, expanded, joined, primal, where
from ..model.frames import Frame, Values
from ..model.switches import switches_of
from ..model.tolerances import BESIDE
from .mesh import Transfer
from .scheme import Scheme


def transport(
    scheme: Scheme, origin: Values, start: Array, length: Array, noise_last: bool, shape: Shape, reusable: bool
) -> Transfer:
    """Half a step from each node. The two halves of a step take drift and noise in opposite orders."""
    diffusion, context, values = scheme.trait_diffusion, scheme.context, origin | {TIME: start + length / 2}
    barriers = [
        (channel.trigger, x, number)
        for channel in scheme.conditions
        for x, thresholds in switches_of(channel.trigger).items()
        for number, _ in thresholds
        if x in diffusion.volatilities and not channel.rearms
    ]
    noise_last |= bool(barriers) or not diffusion.volatilities
    chances = np.ones((1, 1, 1))
    if noise_last:
        values |= scheme.trait_flow(values, start, length)
    if diffusion.volatilities:
        time = start + length * noise_last
        values |= diffusion(Frame(context, values | {TIME: time}, scheme.mesh.face_pairs), length)
        chances = diffusion.chances
        for barrier in barriers:
            values, chances = _with_images(scheme, origin, values, chances, *barrier)
        values |= diffusion.reflected(Frame(context, values))
    if not noise_last:
        values |= scheme.trait_flow(values, start, length)
    frame = Frame(context, values)
    noisy_interpolation = not scheme.structure.sharp.isdisjoint(scheme.transported)
    transfer = Transfer(
        scheme.mesh, {x: frame(x) for x in scheme.transported}, chances, shape, reusable, noisy_interpolation
    )
    scheme.work += (
        3000
        + (scheme.mesh.size if reusable else math.prod(shape)) * 4 ** len(scheme.transported) * chances.shape[0] / 2
    )
    return transfer


def _with_images(
    scheme: Scheme, origin: Values, values: Values, chances: Array, condition: Expr, x: Expr, barrier: float
) -> tuple[Values, Array]:
    """The reflection principle: for each path that ends beyond a barrier, its mirror image has touched it too."""
    scale = scheme.mesh.axes[x].extent.scale
    margin, before = 5 * BESIDE * (abs(barrier) + scale), origin[x] - barrier

    def holds(place: Array) -> Array:
        return primal(Frame(scheme.context, origin | {TIME: values[TIME], x: place})(condition)) != 0

    fired = holds(origin[x])
    beyond = barrier - np.sign(before) * margin
    guarded = holds(beyond) & ~fired
    gap = (primal(values[x]) - barrier) * np.sign(before)
    touched = guarded & ((gap < 0) | (np.abs(before) < margin))
    mirrored = touched & (np.abs(before) >= margin)
    stopped = Frame(scheme.context, origin).clamped(x, beyond)
    ends = where(fired, origin[x], where(touched, stopped, values[x]))
    image = where(mirrored, 2 * barrier - values[x], ends)
    shape = np.broadcast_shapes(ends.shape, chances.shape)

    def doubled(first: Array, second: Array) -> Array:
        full = np.broadcast_shapes((*shape[:1], 1, 1), first.shape, second.shape)
        return joined([expanded(first, full), expanded(second, full)])

    moved = {y: doubled(values[y], values[y]) for y in scheme.trait_diffusion.volatilities} | {x: doubled(ends, image)}
    return values | moved, doubled(chances * (1 + mirrored), -chances * mirrored)
