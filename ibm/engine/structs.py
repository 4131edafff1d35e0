"""C structs for numba: named fields behind one pointer, which Python sees as a NumPy record array.

A named tuple of arrays would do the same job, but is copied and reference-counted at every call, and takes several
times as long to compile.
"""

import operator
from typing import Annotated, Any, ClassVar, Self, get_args, get_origin

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Ints = Annotated[Any, types.CPointer(types.int64)]
Slots = Annotated[Any, types.CPointer(types.int32)]
Bytes = Annotated[Any, types.CPointer(types.uint8)]
Singles = Annotated[Any, types.CPointer(types.float32)]
Word = Annotated[Any, types.uint64]
Short = Annotated[int, types.int16]
Single = Annotated[float, types.float32]

as_int: Any = np.int64  # in compiled code, ``int`` would keep a narrower or unsigned type

_STRUCTS: dict[str, type["Struct"]] = {}
_BYTES = ir.IntType(8).as_pointer()


class StructPointer(types.Type):
    """Its name is that of the struct."""


class Struct:
    """Subclasses list their fields as annotations. A field whose type is a struct points to one, or to several."""

    dtype: ClassVar[np.dtype[Any]]
    kinds: ClassVar[dict[str, Any]]
    read_only: ClassVar[bool]
    at: ClassVar[Any]  # in compiled code: the struct at an address

    def __init_subclass__(cls, read_only: bool = False) -> None:
        """Kernels change neither a read-only struct nor any pointer, so LLVM need not load those twice."""
        cls.read_only = read_only
        cls.kinds = {name: _numba_type(annotation) for name, annotation in cls.__annotations__.items()}
        stored = [(name, kind.name if isinstance(kind, types.Number) else "uint64") for name, kind in cls.kinds.items()]
        cls.dtype = np.dtype(stored, align=True)
        cls.at = _cast_to(StructPointer(cls.__name__))
        _STRUCTS[cls.__name__] = cls

    def __getitem__(self, index: int) -> Self:
        raise TypeError("structs are indexed only in compiled code")


def _numba_type(annotation: Any) -> Any:
    if get_origin(annotation) is Annotated:
        return get_args(annotation)[1]
    if issubclass(annotation, Struct):
        return StructPointer(annotation.__name__)
    return {int: types.int64, float: types.float64}[annotation]


def _cast_to(pointer: StructPointer) -> Any:
    def cast(_: Any, address: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return (builder.inttoptr if isinstance(address, types.Integer) else builder.bitcast)(args[0], _BYTES)

        return pointer(address), lower

    return intrinsic(cast)


@register_model(StructPointer)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _BYTES)


@infer_getattr
class _Fields(AttributeTemplate):
    key = StructPointer

    def generic_resolve(self, pointer: StructPointer, name: str) -> Any:
        return _STRUCTS[pointer.name].kinds.get(name)


def _field(context: Any, builder: Any, pointer: StructPointer, base: Any, name: str) -> tuple[Any, Any]:
    struct = _STRUCTS[pointer.name]
    address = builder.gep(base, [ir.IntType(64)(struct.dtype.fields[name][1])])  # type: ignore[index]
    return builder.bitcast(address, context.get_value_type(struct.kinds[name]).as_pointer()), struct.kinds[name]


@lower_getattr_generic(StructPointer)
def _load(context: Any, builder: Any, pointer: StructPointer, base: Any, name: str) -> Any:
    address, kind = _field(context, builder, pointer, base, name)
    loaded = builder.load(address)
    if _STRUCTS[pointer.name].read_only or not isinstance(kind, types.Number):
        loaded.set_metadata("invariant.load", builder.module.add_metadata([]))
    return loaded


@lower_setattr_generic(StructPointer)
def _store(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    address, kind = _field(context, builder, signature.args[0], args[0], name)
    builder.store(context.cast(builder, args[1], signature.args[1], kind), address)


@type_callable(operator.getitem)
def _type_item(_: Any) -> Any:
    return lambda pointer, index: pointer if isinstance(pointer, StructPointer) else None


@lower_builtin(operator.getitem, StructPointer, types.Integer)
def _item(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    index = context.cast(builder, args[1], signature.args[1], types.int64)
    size = _STRUCTS[signature.args[0].name].dtype.itemsize
    return builder.gep(args[0], [builder.mul(index, index.type(size))])


@intrinsic
def call(_: Any, address: Any, which: Any, me: Any, other: Any, parent: Any, out: Any, world: Any) -> Any:
    """Call a routine of a generated function."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        function = ir.FunctionType(ir.DoubleType(), [arg.type for arg in args[1:]])
        return builder.call(builder.inttoptr(args[0], function.as_pointer()), args[1:])

    return types.float64(types.uint64, types.int64, me, other, parent, out, world), lower
