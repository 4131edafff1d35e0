"""The routines that move traits and environment values: flows, drifts, limits and noise."""

import math
from collections.abc import Mapping

from ibm.formula.tree import ONE, ZERO, Expr, apply, const, reads, substitute, trait, walk
from ibm.spec.system import Process

from .dependencies import ELAPSED, Dependencies
from .emit import Routine
from .flows import linear_coefficients
from .layout import FIRST_NORMAL, NOISE_STEP, NOISE_TIME, Layout, given

# Each value that moves, with its position and its description.
Movers = Mapping[Expr, tuple[int, Process]]


def held_within(value: Expr, process: Process) -> Expr:
    value = apply("max", value, process.min.tree) if process.min else value
    return apply("min", value, process.max.tree) if process.max else value


def flow(needs: Dependencies, layout: Layout) -> Routine:
    """Every trait of a stored fish at a later age. Those without a closed form are left for the integrator."""
    outputs = {}
    for name, process in needs.system.traits.items():
        closed = needs.flows.get(name)
        if closed and reads(closed, "shared"):  # founders are read before the totals that include them are known
            closed = apply("where", apply("eq", ELAPSED, ZERO), trait(name), closed)
        outputs[layout.columns[name]] = trait(name) if closed is None else held_within(closed, process)
    return Routine(outputs)


def limits(movers: Movers) -> Routine:
    outputs = {}
    for position, process in movers.values():
        outputs[2 * position] = process.min.tree if process.min else const(-math.inf)
        outputs[2 * position + 1] = process.max.tree if process.max else const(math.inf)
    return Routine(outputs)


def noise_increment(movers: Movers) -> Routine:
    """The values after the noise alone has acted for half a step."""
    noisy = [(x, position, process) for x, (position, process) in movers.items() if process.noise]
    return Routine(
        {
            position: held_within(_after_noise(x, process, given(FIRST_NORMAL + i)), process)
            for i, (x, position, process) in enumerate(noisy)
        }
    )


def _after_noise(x: Expr, process: Process, normal: Expr) -> Expr:
    assert process.noise is not None
    noise, dt = process.noise.tree, given(NOISE_TIME)
    root = apply("sqrt", dt)
    increment = normal * root
    if x not in walk(noise):
        moved = x + noise * increment * _linear_correction(x, process)
        # A diffusion that is held at a limit has the law of its mirror image there; cutting it off would bias it.
        moved = apply("max", moved, process.min.tree * 2 - moved) if process.min else moved
        return apply("min", moved, process.max.tree * 2 - moved) if process.max else moved
    linear = linear_coefficients(noise, x)
    if linear and linear[0] is ZERO:  # geometric Brownian motion
        return x * apply("exp", linear[1] * increment - linear[1] * linear[1] * dt / 2)

    def at(point: Expr) -> Expr:
        return substitute(noise, lambda node: held_within(point, process) if node is x else None)

    # Platen's explicit scheme of weak order 2, or Euler's where its supporting values leave the formula's domain.
    above, below = at(x + noise * root), at(x - noise * root)
    second = x + (above + below + noise * 2) * increment / 4 + (above - below) * (normal * normal - 1) * root / 4
    return apply("where", apply("eq", second, second), second, x + noise * increment)


def _linear_correction(x: Expr, process: Process) -> Expr:
    """With a drift a + b x, scaling both increments by sqrt(tanh(b h) / (b h)) makes the step's transition exact."""
    linear = process.drift and linear_coefficients(process.drift.tree, x)
    if not linear or linear[1] is ZERO:
        return ONE
    z = apply("max", apply("abs", linear[1] * given(NOISE_STEP)), 1e-5)
    decay = apply("exp", z * -2)
    return apply("sqrt", (ONE - decay) / (ONE + decay) / z)
