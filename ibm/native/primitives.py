"""The smallest operations of compiled code. As intrinsics they cost no branch and almost no time to compile."""

import math
from collections.abc import Callable
from decimal import Decimal
from typing import Annotated, Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .jit import inlined

Floats = Annotated[Any, types.CPointer(types.float64)]
FLOATS = types.CPointer(types.float64)

# A fish as formulas read it: these two, then its stored traits. A stored fish has its time of birth first instead,
# and the age at which its traits were last worked out. A box has a low and a high end for each entry.
TIME = BORN = 0
AGE = 1
FIRST_TRAIT = 2

# A replicate's world starts with the state of the random stream and the address of the lookup curves.
STREAM = 0
CURVES = 1

_DOUBLE = ir.DoubleType()
_ZERO, _ONE = _DOUBLE(0.0), _DOUBLE(1.0)


def _of_floats(build: Callable[..., ir.Value]) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return build(builder, *args)

    def typed(*args: Any) -> Any:
        return types.float64(*[types.float64] * len(args)), lower

    by_count = [lambda _, a: typed(a), lambda _, a, b: typed(a, b), lambda _, a, b, c: typed(a, b, c)]
    return intrinsic(by_count[build.__code__.co_argcount - 2])


def _flag(builder: Any, condition: ir.Value) -> ir.Value:
    return builder.select(condition, _ONE, _ZERO)


def _true(builder: Any, x: ir.Value) -> ir.Value:
    return builder.fcmp_unordered("!=", x, _ZERO)


def _extreme(builder: Any, order: str, a: ir.Value, b: ir.Value) -> ir.Value:
    first = builder.or_(builder.fcmp_ordered(order, a, b), builder.fcmp_unordered("uno", a, a))
    return builder.select(first, a, b)


op_lt = _of_floats(lambda builder, a, b: _flag(builder, builder.fcmp_ordered("<", a, b)))
op_le = _of_floats(lambda builder, a, b: _flag(builder, builder.fcmp_ordered("<=", a, b)))
op_eq = _of_floats(lambda builder, a, b: _flag(builder, builder.fcmp_ordered("==", a, b)))
op_ne = _of_floats(lambda builder, a, b: _flag(builder, builder.fcmp_unordered("!=", a, b)))
op_and = _of_floats(lambda builder, a, b: _flag(builder, builder.and_(_true(builder, a), _true(builder, b))))
op_or = _of_floats(lambda builder, a, b: _flag(builder, builder.or_(_true(builder, a), _true(builder, b))))
op_not = _of_floats(lambda builder, a: builder.select(_true(builder, a), _ZERO, _ONE))
op_where = _of_floats(lambda builder, condition, a, b: builder.select(_true(builder, condition), a, b))
op_min = _of_floats(lambda builder, a, b: _extreme(builder, "<", a, b))  # NaN if either is
op_max = _of_floats(lambda builder, a, b: _extreme(builder, ">", a, b))
op_floor = _of_floats(lambda builder, a: builder.call(builder.module.declare_intrinsic("llvm.floor", [_DOUBLE]), [a]))
# The product of two interval ends: zero times infinity is zero.
op_times = _of_floats(
    lambda builder, a, b: builder.select(builder.and_(_true(builder, a), _true(builder, b)), builder.fmul(a, b), _ZERO)
)


@intrinsic
def bits_of(_: Any, number: Any) -> Any:
    return types.uint64(types.float64), lambda context, builder, _, args: builder.bitcast(args[0], ir.IntType(64))


@intrinsic
def float_of(_: Any, bits: Any) -> Any:
    return types.float64(types.uint64), lambda context, builder, _, args: builder.bitcast(args[0], _DOUBLE)


@intrinsic
def floats_at(_: Any, address: Any) -> Any:
    return FLOATS(types.uint64), lambda context, builder, _, args: builder.inttoptr(args[0], _DOUBLE.as_pointer())


@intrinsic
def shift(_: Any, pointer: Any, offset: Any) -> Any:
    """The pointer, moved on by a number of its items."""
    return pointer(pointer, types.int64), lambda context, builder, _, args: builder.gep(args[0], [args[1]])


_STEPS = 128  # per doubling
_POWERS = 2 ** (np.arange(_STEPS) / _STEPS)
_STEP_HIGH = float(np.float32(math.log(2) / _STEPS))  # short, so that its multiples are exact
_STEP_LOW = float(Decimal(2).ln() / _STEPS - Decimal(_STEP_HIGH))


@inlined
def _exp(x: float) -> float:
    if not abs(x) < 700:
        return math.exp(x)
    shifted = x * (_STEPS / math.log(2)) + 1.5 * 2.0**52  # its last bits are the nearest whole number
    steps, count = bits_of(shifted), shifted - 1.5 * 2.0**52
    r = x - count * _STEP_HIGH - count * _STEP_LOW
    scale = float_of(bits_of(_POWERS[steps % np.uint64(_STEPS)]) + (steps // np.uint64(_STEPS) << np.uint64(52)))
    square = r * r
    return scale + scale * (r + square * (1 / 2 + r * (1 / 6)) + square * square * (1 / 24 + r * (1 / 120)))


def exp(x: float) -> float:
    """Good to about a unit of the last digit, and spared the library's call."""
    return _exp(x)


def linear_flow(x: float, a: float, b: float, t: float) -> float:
    """The solution of x' = a + b x. It is exact at t = 0 and at the equilibrium, and never overshoots that."""
    z = b * t
    if abs(z) < 2e-3:
        return x + (a + b * x) * t * (1 + z * (1 / 2 + z * (1 / 6 + z * (1 / 24 + z * (1 / 120)))))
    goal = -a / b
    return goal if x == goal else goal + (x - goal) * _exp(z)


def expm1(z: float) -> float:
    """Cheaper than the library's, and within 1e-14 of it."""
    if abs(z) < 0.02:
        return z * (1 + z * (1 / 2 + z * (1 / 6 + z * (1 / 24 + z * (1 / 120 + z * (1 / 720 + z * (1 / 5040)))))))
    return _exp(z) - 1
