"""Steps for noise. It acts for half a step at each end, which is symmetric, and so of second order."""

import math

from ibm.compiler.layout import FIRST_NORMAL, NOISE_STEP, NOISE_TIME
from ibm.compiler.routines import NONE
from ibm.engine.growth.reading import anchor
from ibm.engine.state.context import BAD_TRAIT, Context, copy, fail, instant, swap_streams, value
from ibm.engine.state.model import Motion
from ibm.engine.state.store import Store, is_hole, row_of
from ibm.native.jit import inner
from ibm.native.primitives import FIRST_TRAIT, TIME, Floats, op_floor
from ibm.native.sampling import normal
from ibm.native.structs import call

from .environment import Environment, move_environment, store_environment
from .totals import Totals, see

_SMALL = 0.1  # the most that the rate at which noise acts, times the step, should be
_SAMPLE = 16  # fish
_MOST_PARTS = 256


class Noise(Context):
    """While a step is open, its first half of the noise has acted, and the second waits for ``end``."""

    environment: Environment
    store: Store
    totals: Totals

    is_open: int
    end: float
    length: float
    coarseness: float  # the integral over time of the square of what should be small
    inputs: Floats  # scratch, as are the rest
    normals: Floats
    before: Floats


@inner
def _add_increment(noise: Noise, motion: Motion, seen: Floats, out: Floats) -> None:
    inputs, count = noise.inputs, motion.noise_count
    inputs[NOISE_TIME], inputs[NOISE_STEP] = noise.length / 2, noise.length
    for i in range(count):
        noise.normals[i] = normal(noise.world)
    for i in range(count):
        inputs[FIRST_NORMAL + i] = 0.0
        for j in range(count):
            inputs[FIRST_NORMAL + i] += motion.mixing[i * count + j] * noise.normals[j]
    call(noise.model.fill, motion.noise_increment, seen, inputs, seen, out, noise.world)
    for j in range(FIRST_TRAIT, motion.width):
        if not math.isfinite(out[j]):
            fail(noise, BAD_TRAIT, j if motion.of_fish else -j, out[j], seen)


@inner
def _apply(noise: Noise) -> None:
    model, environment, store, time = noise.model, noise.environment, noise.store, noise.time
    for slot in range(store.top if model.traits.noise_count else 0):
        row = row_of(store, slot)
        if not is_hole(row):
            seen = see(noise.totals, row, time)
            anchor(noise, row, seen)
            _add_increment(noise, model.traits, seen, row)
    if model.environment.noise_count:
        store_environment(environment, time)
        copy(environment.stored, noise.before, model.environment.width)
        noise.before[TIME] = time
        swap_streams(noise)
        _add_increment(noise, model.environment, noise.before, environment.stored)
        swap_streams(noise)
        move_environment(environment, time, noise.now)


@inner
def _rate_of_noise(noise: Noise, step: float) -> float:
    stepping, store, total, sampled = noise.model.stepping, noise.store, 0.0, 0
    noise.inputs[NOISE_STEP], noise.before[TIME] = step, noise.time
    for slot in range(0, store.top if stepping.fish_noise != NONE else 0, store.top // _SAMPLE + 1):
        if not is_hole(row_of(store, slot)):
            seen = see(noise.totals, row_of(store, slot), noise.time)
            total, sampled = total + value(noise, stepping.fish_noise, seen, noise.inputs), sampled + 1
    shared = value(noise, stepping.shared_noise, noise.before, noise.inputs) if stepping.shared_noise != NONE else 0.0
    return total / max(sampled, 1) + shared


@inner
def open_step(noise: Noise, limit: float) -> None:
    """To the next point of the grid or the calendar, or to an even part of the way if noise acts fast."""
    stepping, time = noise.model.stepping, noise.time
    end = (op_floor((time + instant(noise, 0.0, time)) / stepping.step) + 1) * stepping.step
    end = limit if end + instant(noise, 0.0, end) >= limit else end
    rate, parts = _rate_of_noise(noise, end - time), 1.0
    if stepping.adaptive and rate * (end - time) * stepping.refine > _SMALL:
        rate = _rate_of_noise(noise, min(math.sqrt(_SMALL / rate * (end - time)), end - time))
        parts = min(rate * stepping.refine / _SMALL, _MOST_PARTS / stepping.step) * (end - time)
    noise.end = time + (end - time) / math.ceil(parts) if parts > 1 else end
    noise.is_open, noise.length = True, noise.end - time
    noise.coarseness += noise.length * min(rate * noise.length, 1.0) ** 2
    _apply(noise)


@inner
def close_step(noise: Noise) -> None:
    noise.is_open = False
    _apply(noise)
