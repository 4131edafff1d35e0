"""What every kernel shares: the compiled scenario, the replicate's shared values, and the way to stop."""

import numpy as np

from ibm.native.jit import inlined, inner
from ibm.native.primitives import STREAM, Floats, bits_of, float_of
from ibm.native.structs import Part, call
from ibm.spec.ties import TIE

from .model import Model

# Why a kernel stopped.
RUNNING, NEEDS_ROOM, LOG_FULL, PAUSED, FAULT, HALTED = range(6)

# Faults. The first three can also be found ahead of time, and then wait as a fish's next event.
BAD_RATE, UNBOUNDED, NOT_INTEGRABLE = 2, 3, 4
BAD_VALUE, BAD_TRAIT, TOO_MANY, NO_PROGRESS, TOO_STIFF = range(5, 10)
INSTANT = 50 * TIE  # conditions that turn within this fraction of the time turn at one instant


class Context(Part):
    """The base of every part. A kernel leaves with a ``status`` other than RUNNING when it needs Python.

    ``now``, ``held`` and ``band`` point into ``world``. The first fault stands: later ones do not replace it.
    """

    model: Model
    status: int
    budget: int  # units of work left before Python gets a turn
    time: float
    horizon: float  # the next entry on the calendar that can change anything
    world: Floats
    now: Floats
    held: Floats
    band: Floats
    environment_stream: float  # the bits of the stream for parameters and the environment
    proposals: int
    accepted: int
    fault: int
    fault_formula: int
    fault_value: float
    fault_view: Floats


@inlined
def copy(source: Floats, target: Floats, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@inlined
def fill(context: Context, routine: int, fish: Floats, out: Floats) -> float:
    return call(context.model.fill, routine, fish, fish, fish, out, context.world)


@inlined
def value(context: Context, routine: int, fish: Floats, other: Floats) -> float:
    return call(context.model.value, routine, fish, other, fish, fish, context.world)


@inlined
def bound(context: Context, routine: int, box: Floats, other: Floats, ends: Floats) -> None:
    call(context.model.bounds, routine, box, other, box, ends, context.world)


@inner
def fail(context: Context, fault: int, formula: int, seen: float, view: Floats) -> None:
    if context.status != FAULT:
        context.status, context.fault, context.fault_formula, context.fault_value = FAULT, fault, formula, seen
        copy(view, context.fault_view, context.model.view_width)


@inlined
def swap_streams(context: Context) -> None:
    """Parameters, updates and the environment's noise draw from a stream of their own."""
    context.world[STREAM], context.environment_stream = context.environment_stream, context.world[STREAM]


@inlined
def time_scale(context: Context, born: float, age: float) -> float:
    """What the rounding of a time or an age is relative to."""
    return max(abs(born + age), abs(age), min(context.model.duration, 1.0) / 1000)


@inlined
def instant(context: Context, born: float, age: float) -> float:
    return INSTANT * time_scale(context, born, age)


@inlined
def just_after(number: float) -> float:
    """For a number that is not negative."""
    return float_of(bits_of(number) + np.uint64(1))
