"""Follow drifts that have no closed form.

A stored fish fixes its whole path: a sequence of steps, each with a polynomial. So values, bounds and crossings all
agree with one another, whichever ages are asked for. The steps of the fish last read are kept, and used again.

After its traits, the row has the age that its integrated traits belong to, and the step suggested from there.
"""

import math

from ibm.engine.state.context import TOO_STIFF, Context, fail, instant, just_after
from ibm.engine.state.model import Motion
from ibm.native.jit import inlined, inner
from ibm.native.primitives import BORN, Floats, bits_of, shift

from .runge_kutta import (
    BEND,
    CUBIC,
    END,
    FIRST,
    HIGH,
    LAST,
    LINEAR,
    LOW,
    NEXT_SUGGESTED,
    QUARTIC,
    SQUARE,
    START,
    STEP_HEAD,
    STEP_VALUE,
    SUGGESTED,
    RungeKutta,
    take_step,
)

KEPT_STEPS = 512
_MOST_TINY_STEPS = 200_000


class Integrator(Context):
    """``records`` is a ring of steps, from number ``first`` up to ``count``. They hold while ``key`` is still true."""

    method: RungeKutta

    records: Floats
    key: Floats  # the replicate, the row and the shared values
    first: int
    count: int


@inlined
def _record(integrator: Integrator, motion: Motion, number: int) -> Floats:
    return shift(integrator.records, (number & (KEPT_STEPS - 1)) * (STEP_HEAD + motion.count * STEP_VALUE))


@inlined
def _update(key: Floats, values: Floats, count: int) -> bool:
    same = True
    for j in range(count):
        same &= bits_of(key[j]) == bits_of(values[j])
        key[j] = values[j]
    return same


@inlined
def _update_key(integrator: Integrator, motion: Motion, row: Floats) -> bool:
    """Return whether it was up to date already."""
    key, shared, name = (
        integrator.key,
        2 * integrator.model.shared.count,
        2.0 * integrator.method.replicate + motion.of_fish,
    )
    same, key[0] = key[0] == name, name
    return (
        same & _update(shift(key, 1), integrator.now, shared) & _update(shift(key, 1 + shared), row, motion.width + 2)
    )


@inner
def _extend(integrator: Integrator, motion: Motion, row: Floats, age: float) -> None:
    """Take steps until one reaches the age."""
    method, tiny = integrator.method, 0
    while integrator.count == 0 or _record(integrator, motion, integrator.count - 1)[END] < age:
        before, record = (
            _record(integrator, motion, integrator.count - 1),
            _record(integrator, motion, integrator.count),
        )
        for i in range(motion.count):
            j = motion.integrated[i]
            method.values[j] = before[STEP_HEAD + i * STEP_VALUE + LAST] if integrator.count else row[j]
        record[START] = before[END] if integrator.count else row[motion.width]
        record[SUGGESTED] = before[NEXT_SUGGESTED] if integrator.count else row[motion.width + 1]
        followed = take_step(method, motion, row, record)
        tiny += record[END] - record[START] < 1e-6 * integrator.model.duration
        if not followed or tiny > _MOST_TINY_STEPS:
            fail(integrator, TOO_STIFF, motion.of_fish, row[BORN] + record[START], method.state)
            record[END] = math.inf
        integrator.count, integrator.budget = integrator.count + 1, integrator.budget - 3
        integrator.first = max(integrator.first, integrator.count - KEPT_STEPS)


@inner
def _step_at(integrator: Integrator, motion: Motion, row: Floats, age: float) -> int:
    """The first step that reaches an age."""
    if not _update_key(integrator, motion, row) or age <= _record(integrator, motion, integrator.first)[START]:
        integrator.first = integrator.count = 0
    _extend(integrator, motion, row, age)
    low, high = integrator.first, integrator.count - 1
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if _record(integrator, motion, middle)[END] < age else (low, middle)
    return low


@inlined
def _value(record: Floats, i: int, age: float) -> float:
    x, u = shift(record, STEP_HEAD + i * STEP_VALUE), (age - record[START]) / (record[END] - record[START])
    within = x[FIRST] + u * (x[LINEAR] + u * (x[SQUARE] + u * (x[CUBIC] + u * x[QUARTIC])))
    return min(max(within, x[LOW]), x[HIGH]) if age < record[END] else x[LAST]


@inlined
def restart_path(row: Floats, width: int, age: float) -> None:
    row[width], row[width + 1] = age, 0.0


@inner
def integrate(integrator: Integrator, motion: Motion, row: Floats, age: float, values: Floats) -> None:
    """Write the integrated values at an age. ``values`` must hold those of the row already."""
    if age > row[motion.width]:
        record = _record(integrator, motion, _step_at(integrator, motion, row, age))
        for i in range(motion.count):
            values[motion.integrated[i]] = _value(record, i, age)


@inner
def widen_by_path(integrator: Integrator, row: Floats, age: float, last: float, box: Floats) -> None:
    """Make a box hold a fish's integrated traits between two ages."""
    motion = integrator.model.traits
    age = max(age, row[motion.width])
    number = _step_at(integrator, motion, row, just_after(age)) if age < last else 0
    while age < last:
        if number == integrator.count:
            _extend(integrator, motion, row, just_after(age))
        record = _record(integrator, motion, number)
        until = min(last, record[END])
        share = (until - age) / (record[END] - record[START])
        for i in range(motion.count):
            j, x = motion.integrated[i], shift(record, STEP_HEAD + i * STEP_VALUE)
            a, b, pad = _value(record, i, age), _value(record, i, until), x[BEND] * share * share / 8
            box[2 * j] = min(box[2 * j], max(min(a, b) - pad, x[LOW]))
            box[2 * j + 1] = max(box[2 * j + 1], min(max(a, b) + pad, x[HIGH]))
        age, number = until, number + 1


@inner
def catch_up(integrator: Integrator, row: Floats, age: float) -> None:
    """Store a fish at the start of the step that holds its present age. That saves work, and keeps its path."""
    motion = integrator.model.traits
    age -= 2 * instant(integrator, row[BORN], age)
    if age > row[motion.width]:
        number = _step_at(integrator, motion, row, age)
        record = _record(integrator, motion, number)
        if record[START] > row[motion.width]:
            for i in range(motion.count):
                row[motion.integrated[i]] = record[STEP_HEAD + i * STEP_VALUE + FIRST]
            row[motion.width], row[motion.width + 1], integrator.first = record[START], record[SUGGESTED], number
            _update_key(integrator, motion, row)
