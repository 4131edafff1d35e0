"""Short vectors for compiled code, so that choosing among the classes takes neither a chain of additions nor a branch.

LLVM turns them into whatever the processor has, and the results are the same on each.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

WIDTH = 8
MASK_WIDTH = 32

_INT, _LONG = ir.IntType(32), ir.IntType(64)
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _Vector(types.Type):
    pass


VECTOR = _Vector("Vector")


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _lowered(build: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, signature, args: build(builder, *args) or context.get_dummy_value()


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INT, len(picks))(picks))


def _spread(builder: Any, number: Any, width: int = WIDTH) -> Any:
    blank = ir.VectorType(number.type, width)(ir.Undefined)
    return _shuffle(builder, builder.insert_element(blank, number, _INT(0)), blank, [0] * width)


def _load(builder: Any, pointer: Any, offset: Any, kind: ir.VectorType = _VECTOR) -> Any:
    return builder.load(builder.bitcast(builder.gep(pointer, [offset]), kind.as_pointer()), align=4)


def _mask(builder: Any, flags: Any) -> Any:
    return builder.zext(builder.bitcast(flags, ir.IntType(flags.type.count)), _LONG)


@intrinsic
def load(_: Any, pointer: Any, offset: Any) -> Any:
    return VECTOR(pointer, types.int64), _lowered(_load)


@intrinsic
def store(_: Any, pointer: Any, offset: Any, vector: Any) -> Any:
    def build(builder: Any, pointer: Any, offset: Any, vector: Any) -> None:
        builder.store(vector, builder.bitcast(builder.gep(pointer, [offset]), _VECTOR.as_pointer()), align=8)

    return types.none(pointer, types.int64, VECTOR), _lowered(build)


@intrinsic
def spread(_: Any, number: Any) -> Any:
    return VECTOR(types.float64), _lowered(_spread)


@intrinsic
def plus(_: Any, a: Any, b: Any) -> Any:
    return VECTOR(VECTOR, VECTOR), _lowered(lambda builder, a, b: builder.fadd(a, b))


@intrinsic
def times(_: Any, a: Any, b: Any) -> Any:
    return VECTOR(VECTOR, VECTOR), _lowered(lambda builder, a, b: builder.fmul(a, b))


@intrinsic
def larger(_: Any, a: Any, b: Any) -> Any:
    return VECTOR(VECTOR, VECTOR), _lowered(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@intrinsic
def replaced(_: Any, vector: Any, position: Any, number: Any) -> Any:
    """The vector with one entry replaced, or unchanged if the position lies outside it."""

    def build(builder: Any, vector: Any, position: Any, number: Any) -> Any:
        here = builder.icmp_signed("==", _spread(builder, position), ir.VectorType(_LONG, WIDTH)(list(range(WIDTH))))
        return builder.select(here, _spread(builder, number), vector)

    return VECTOR(VECTOR, types.int64, types.float64), _lowered(build)


@intrinsic
def running_sum(_: Any, vector: Any) -> Any:
    def build(builder: Any, vector: Any) -> Any:
        for lag in (1, 2, 4):
            picks = [WIDTH + i - lag if i >= lag else 0 for i in range(WIDTH)]
            vector = builder.fadd(vector, _shuffle(builder, _VECTOR(None), vector, picks))
        return vector

    return VECTOR(VECTOR), _lowered(build)


@intrinsic
def last(_: Any, vector: Any) -> Any:
    return types.float64(VECTOR), _lowered(lambda builder, vector: builder.extract_element(vector, _INT(WIDTH - 1)))


@intrinsic
def count_up_to(_: Any, vector: Any, number: Any) -> Any:
    """How many entries are at most the number."""

    def build(builder: Any, vector: Any, number: Any) -> Any:
        return builder.ctpop(_mask(builder, builder.fcmp_ordered("<=", vector, _spread(builder, number))))

    return types.int64(VECTOR, types.float64), _lowered(build)


@intrinsic
def not_exceeded(_: Any, limits: Any, offset: Any, number: Any) -> Any:
    """A bit for each of ``MASK_WIDTH`` limits in single precision: set unless the number is above it."""

    def build(builder: Any, limits: Any, offset: Any, number: Any) -> Any:
        row = _load(builder, limits, offset, ir.VectorType(ir.FloatType(), MASK_WIDTH))
        single = _spread(builder, builder.fptrunc(number, ir.FloatType()), MASK_WIDTH)
        return _mask(builder, builder.fcmp_unordered("<=", single, row))

    return types.int64(limits, types.int64, types.float64), _lowered(build)


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    return types.int64(types.int64), _lowered(lambda builder, bits: builder.cttz(bits, ir.IntType(1)(1)))


@intrinsic
def prefetch(_: Any, pointer: Any) -> Any:
    def build(builder: Any, pointer: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(pointer, cgutils.voidptr_t), _INT(0), _INT(3), _INT(1)])

    return types.none(pointer), _lowered(build)
