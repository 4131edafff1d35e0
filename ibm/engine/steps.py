"""Steps, for noise and for feedback through values that change continuously.

Within a step, rates and drifts read such values as predicted for its middle, and events are sampled exactly. Noise acts
for half a step at each end. Both choices are symmetric about the middle, which makes the scheme second order.
"""

import math

from ibm.compiler.jit import inner
from ibm.compiler.layout import FIRST_NORMAL, KICK_STEP, KICK_TIME
from ibm.compiler.primitives import FIRST_TRAIT, TIME, Floats, shift
from ibm.compiler.program import NONE
from ibm.compiler.sampling import normal

from .blueprint import Motion
from .effects import swap_streams
from .reading import anchor, anchor_all
from .state import BAD_TRAIT, Lane, copy, fail, fill, is_hole, row_of
from .structs import call
from .survey import move_environment, refresh_totals, see, store_environment


@inner
def _kick(lane: Lane, motion: Motion, seen: Floats, out: Floats) -> None:
    inputs, count = lane.results, motion.noise_count
    inputs[KICK_TIME], inputs[KICK_STEP] = lane.step / 2, lane.step
    for i in range(count):
        lane.terms[i] = normal(lane.world)
    for i in range(count):
        inputs[FIRST_NORMAL + i] = 0.0
        for j in range(count):
            inputs[FIRST_NORMAL + i] += motion.mixing[i * count + j] * lane.terms[j]
    call(lane.model.fill, motion.kick, seen, inputs, seen, out, lane.world)
    for j in range(FIRST_TRAIT, motion.width):
        if not math.isfinite(out[j]):
            fail(lane, BAD_TRAIT, j if motion.of_fish else -j, out[j], seen)


@inner
def _shake(lane: Lane, time: float) -> None:
    model = lane.model
    copy(lane.now, lane.held, model.shared_count)
    store_environment(lane, time)
    for slot in range(lane.top if model.traits.kick != NONE else 0):
        row = row_of(lane, slot)
        if not is_hole(row):
            seen = see(lane, row, time)
            anchor(lane, row, seen)
            _kick(lane, model.traits, seen, row)
    if model.environment.kick != NONE:
        seen = lane.stages
        copy(lane.pond, seen, model.environment.width)
        seen[TIME] = time
        swap_streams(lane)
        _kick(lane, model.environment, seen, lane.pond)
        swap_streams(lane)
        move_environment(lane, time, lane.now)


@inner
def close_step(lane: Lane, _: int, time: float) -> None:
    model = lane.model
    move_environment(lane, time, lane.now)
    anchor_all(lane, time)
    refresh_totals(lane, time)
    for k in range(model.first_environment):
        lane.trend[k] = lane.now[k] - lane.opened[k]
    copy(lane.trend, lane.last_trend, model.shared_count)
    _shake(lane, time)


@inner
def open_step(lane: Lane, disturbed: int, end: float) -> None:
    """Totals, and what events do to the environment, are taken to go on as in the last step."""
    model, time = lane.model, lane.time
    weight = min((end - time) / lane.step, 1.0) / 2
    lane.step = end - time
    if disturbed:
        refresh_totals(lane, time)
    _shake(lane, time)
    if model.traits.kick != NONE or model.environment.kick != NONE:
        refresh_totals(lane, time)
    copy(lane.now, lane.opened, model.shared_count)
    copy(lane.now, lane.held, model.shared_count)
    for k in range(model.first_environment):
        lane.held[k] = _ahead(lane.now[k], weight * lane.last_trend[k])
    move_environment(lane, time + lane.step / 2, lane.last_shared)
    limits = lane.terms
    fill(lane, model.environment.limits, lane.pond, limits)
    for k in range(model.first_environment, model.first_environment + model.environment_count):
        ends = shift(limits, 2 * (k - model.first_environment + FIRST_TRAIT))
        lane.held[k] = min(max(_ahead(lane.last_shared[k], weight * lane.last_trend[k]), ends[0]), ends[1])
    for k in range(model.shared_count):
        lane.trend[k] = 0.0
        if model.continuous[k] and k < model.first_environment:
            lane.now[k] = lane.held[k]


@inner
def _ahead(value: float, change: float) -> float:
    """No further than half the value, so that a small count keeps its sign."""
    return value + min(max(change, -abs(value) / 2), abs(value) / 2) if math.isfinite(change) else value
