"""Steps, for noise and for feedback through values that change continuously.

Within a step, rates and drifts read such values as predicted for its middle, and events are sampled exactly. Noise acts
for half a step at each end. Both choices are symmetric about the middle, which makes the scheme second order.
"""

import math

from ibm.compiler.layout import FIRST_NORMAL, NOISE_STEP, NOISE_TIME
from ibm.compiler.program import NONE
from ibm.engine.growth.reading import Growth, anchor, anchor_all
from ibm.engine.state.context import BAD_TRAIT, Context, copy, fail, fill, swap_streams
from ibm.engine.state.model import Motion
from ibm.engine.state.store import Store, is_hole, row_of
from ibm.native.jit import inner
from ibm.native.primitives import FIRST_TRAIT, TIME, Floats, shift
from ibm.native.sampling import normal
from ibm.native.structs import call

from .environment import Environment, move_environment, store_environment
from .totals import Totals, refresh_totals, see


class Steps(Context):
    """The present step. Between ``close_step`` and ``open_step``, ``length`` is still that of the last one."""

    environment: Environment
    growth: Growth
    store: Store
    totals: Totals

    length: float
    opened: Floats  # the shared values at its start
    last_trend: Floats
    midway: Floats  # scratch, as are the rest
    noise_inputs: Floats
    normals: Floats
    before_noise: Floats


@inner
def _add_noise_increment(steps: Steps, motion: Motion, seen: Floats, out: Floats) -> None:
    inputs, count = steps.noise_inputs, motion.noise_count
    inputs[NOISE_TIME], inputs[NOISE_STEP] = steps.length / 2, steps.length
    for i in range(count):
        steps.normals[i] = normal(steps.world)
    for i in range(count):
        inputs[FIRST_NORMAL + i] = 0.0
        for j in range(count):
            inputs[FIRST_NORMAL + i] += motion.mixing[i * count + j] * steps.normals[j]
    call(steps.model.fill, motion.noise_increment, seen, inputs, seen, out, steps.world)
    for j in range(FIRST_TRAIT, motion.width):
        if not math.isfinite(out[j]):
            fail(steps, BAD_TRAIT, j if motion.of_fish else -j, out[j], seen)


@inner
def _apply_noise(steps: Steps, time: float) -> None:
    environment = steps.environment
    model = steps.model
    copy(steps.now, steps.held, model.shared.count)
    store_environment(environment, time)
    for slot in range(steps.store.top if model.traits.noise_increment != NONE else 0):
        row = row_of(steps.store, slot)
        if not is_hole(row):
            seen = see(steps.totals, row, time)
            anchor(steps, row, seen)
            _add_noise_increment(steps, model.traits, seen, row)
    if model.environment.noise_increment != NONE:
        seen = steps.before_noise
        copy(environment.stored, seen, model.environment.width)
        seen[TIME] = time
        swap_streams(steps)
        _add_noise_increment(steps, model.environment, seen, environment.stored)
        swap_streams(steps)
        move_environment(environment, time, steps.now)


@inner
def close_step(steps: Steps, _: int, time: float) -> None:
    environment = steps.environment
    model = steps.model
    move_environment(environment, time, steps.now)
    anchor_all(steps.growth, time)
    refresh_totals(steps.totals, time)
    for k in range(model.shared.first_environment):
        environment.trend[k] = steps.now[k] - steps.opened[k]
    copy(environment.trend, steps.last_trend, model.shared.count)
    _apply_noise(steps, time)


@inner
def open_step(steps: Steps, disturbed: int, end: float) -> None:
    """Totals, and what events do to the environment, are taken to go on as in the last step."""
    environment = steps.environment
    model, time = steps.model, steps.time
    weight = min((end - time) / steps.length, 1.0) / 2
    steps.length = end - time
    if disturbed:
        refresh_totals(steps.totals, time)
    _apply_noise(steps, time)
    if model.traits.noise_increment != NONE or model.environment.noise_increment != NONE:
        refresh_totals(steps.totals, time)
    copy(steps.now, steps.opened, model.shared.count)
    copy(steps.now, steps.held, model.shared.count)
    for k in range(model.shared.first_environment):
        steps.held[k] = _ahead(steps.now[k], weight * steps.last_trend[k])
    move_environment(environment, time + steps.length / 2, steps.midway)
    limits = environment.limits
    fill(steps, model.environment.limits, environment.stored, limits)
    for k in range(model.shared.first_environment, model.shared.first_environment + model.shared.environment_count):
        ends = shift(limits, 2 * (k - model.shared.first_environment + FIRST_TRAIT))
        steps.held[k] = min(max(_ahead(steps.midway[k], weight * steps.last_trend[k]), ends[0]), ends[1])
    for k in range(model.shared.count):
        environment.trend[k] = 0.0
        if model.shared.continuous[k] and k < model.shared.first_environment:
            steps.now[k] = steps.held[k]


@inner
def _ahead(value: float, change: float) -> float:
    """No further than half the value, so that a small count keeps its sign."""
    return value + min(max(change, -abs(value) / 2), abs(value) / 2) if math.isfinite(change) else value
