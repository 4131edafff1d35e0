"""The routines that move traits and environment values: flows, drifts, limits and noise."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ibm.formula.tree import AGE, ONE, ZERO, Expr, apply, const, reads, shared, substitute, trait, walk
from ibm.spec.system import Process

from .dependencies import time_terms
from .emit import Routine
from .growth.flows import linear_coefficients
from .growth.forms import ELAPSED, GrowthClock
from .intervals import value_bounds
from .layout import FIRST_NORMAL, NOISE_STEP, NOISE_TIME, given
from .routines import NONE, Routines
from .switches import breaks, signature, state_may_switch
from .timings import varies

# Each value that moves, with its position and its description.
Movers = Mapping[Expr, tuple[int, Process]]


@dataclass(frozen=True)
class MotionCode:
    drift: int  # its value is the signature of the switches
    time_terms: int  # the parts of the drift that all fish share at one time. It is given their values
    term_count: int
    limits: int
    noise_increment: int
    breaks: int
    bounds: int  # whether a switch may lie in the box, then the ends of each drift
    integrated: list[int]
    lifted: list[bool]
    noisy: dict[str, int]


@dataclass(frozen=True)
class GrowthClockCode:
    clock: GrowthClock
    pace: int
    breaks: int


def add_flows(routines: Routines) -> list[GrowthClockCode]:
    """Every trait of a stored fish at a later age. Those without a closed form are left for the integrator.

    In a second routine, clocks that run backwards are read at a given age of their own, which bounds the flow.
    """
    needs, layout, growth = routines.needs, routines.layout, routines.needs.growth

    def reading(clock: GrowthClock, backwards: Expr) -> Expr:
        return Expr("clock_run", (*layout.clocks[clock], backwards if clock.backwards else ELAPSED))

    for which, backwards in enumerate([ELAPSED, apply("max", given(0) - AGE, ZERO)][: 1 + bool(growth.reversing)]):
        readings = {Expr("growth_clock", value=clock): reading(clock, backwards) for clock in growth.clocks}
        outputs = {}
        for name, process in needs.system.traits.items():
            closed = growth.flows.get(name)
            if closed and reads(closed, "shared"):  # founders are read before the totals that include them are known
                closed = apply("where", apply("eq", ELAPSED + backwards, ZERO), trait(name), closed)
            outputs[layout.columns[name]] = process.limited(substitute(closed, readings.get)) if closed else trait(name)
        routines.emitter.add("flow", Routine(outputs), layout.locator(held=needs.held_in_drifts), which)
    return [
        GrowthClockCode(x, routines.verbatim({0: x.pace}), routines.bounds(breaks([x.pace], varies, lambda _: False)))
        for x in growth.clocks
    ]


def of_traits(routines: Routines) -> MotionCode:
    growth, columns = routines.needs.growth, routines.layout.columns
    movers = {trait(name): (columns[name], process) for name, process in routines.system.traits.items()}
    drifts = {trait(name): growth.drifts[name] for name in growth.integrated}
    read = set(walk(*drifts.values()))
    paces = [clock.pace for name, clocks in growth.clocks_of.items() if trait(name) in read for clock in clocks]
    return _motion(routines, movers, drifts, (), paces)


def of_environment(routines: Routines) -> MotionCode:
    needs, columns = routines.needs, routines.layout.environment_columns
    movers = {shared(name): (columns[name], process) for name, process in routines.system.environment.items()}
    strict = set(map(shared, needs.moving_environment))
    drifts = {
        x: needs.ties.resolve(p.drift.tree, instant=False, strict=strict) for x, (_, p) in movers.items() if p.drift
    }
    return _motion(routines, movers, drifts, needs.moving_environment, [])


def _motion(
    routines: Routines, movers: Movers, drifts: dict[Expr, Expr], stored: Sequence[str], paces: list[Expr]
) -> MotionCode:
    locate = routines.layout.locator(held=routines.needs.held_in_drifts, stored=stored)
    moving = {leaf for leaf, (_, process) in movers.items() if process.drift}

    def in_box(leaf: Expr) -> bool:
        return varies(leaf) or leaf in map(shared, stored)

    trees, slopes = list(drifts.values()), {movers[leaf][0]: drift for leaf, drift in drifts.items()}
    switches = state_may_switch(trees, in_box, moving.__contains__)
    ends = {2 * j + side: end for j, x in slopes.items() for side, end in enumerate(value_bounds(x, in_box))}
    limited = any(movers[leaf][1].min or movers[leaf][1].max for leaf in drifts)
    has_limits = bool(drifts) or any(leaf.op == "shared" for leaf in movers)
    terms = [] if stored else time_terms(trees)
    known = {term: given(i) for i, term in enumerate(terms)}.get
    return MotionCode(
        drift=routines.verbatim(
            {j: substitute(x, known) for j, x in slopes.items()},
            locate,
            substitute(signature(trees, moving.__contains__), known),
        ),
        time_terms=routines.verbatim(dict(enumerate(terms))),
        term_count=len(terms),
        limits=routines.fill(_limits(movers)) if has_limits else NONE,
        noise_increment=routines.verbatim(_noise_increment(movers).outputs, locate),
        breaks=routines.bounds(breaks(trees + paces, in_box, moving.__contains__), locate),
        bounds=routines.bounds({0: switches} | ends, locate) if limited or switches is not ZERO else NONE,
        integrated=list(slopes),
        lifted=[_has_root(routines, drift, leaf) for leaf, drift in drifts.items()],
        noisy={x.value if x.op == "shared" else x.value[1]: at for x, (at, p) in movers.items() if p.noise},
    )


def _has_root(routines: Routines, drift: Expr, x: Expr) -> bool:
    """Whether the drift may hold a power of x below 1, so that from 0 it may either stay or grow."""
    powers = [node for node in walk(drift) if node.op in ("sqrt", "pow") and x in walk(node.args[0])]
    exponents = [(0.5, 0.5) if node.op == "sqrt" else routines.needs.extents.of(node.args[1]) for node in powers]
    return any(high > 0 and low < 1 for low, high in exponents)


def _limits(movers: Movers) -> dict[int, Expr]:
    outputs = {}
    for position, process in movers.values():
        outputs[2 * position] = process.min.tree if process.min else const(-math.inf)
        outputs[2 * position + 1] = process.max.tree if process.max else const(math.inf)
    return outputs


def _noise_increment(movers: Movers) -> Routine:
    """The values after the noise alone has acted for half a step."""
    noisy = [(x, position, process) for x, (position, process) in movers.items() if process.noise]
    return Routine(
        {
            position: process.limited(_after_noise(x, process, given(FIRST_NORMAL + i)))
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
        return substitute(noise, lambda node: process.limited(point) if node is x else None)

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
