"""C structs for numba: named fields behind one pointer, which Python sees as a NumPy record array.

A named tuple of arrays would do the same job, but is copied and reference-counted at every call, and takes several
times as long to compile.
"""

import inspect
import operator
from typing import Annotated, Any, ClassVar, Self, get_args, get_origin

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.errors import TypingError
from numba.core.imputils import lower_cast, lower_getattr_generic, lower_setattr_generic
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Ints = Annotated[Any, types.CPointer(types.int64)]
Slots = Annotated[Any, types.CPointer(types.int32)]
Bytes = Annotated[Any, types.CPointer(types.uint8)]
Singles = Annotated[Any, types.CPointer(types.float32)]
Word = Annotated[Any, types.uint64]
Slot = Annotated[int, types.int32]
Short = Annotated[int, types.int16]
Single = Annotated[float, types.float32]

as_int: Any = np.int64  # in compiled code, ``int`` would keep a narrower or unsigned type

_STRUCTS: dict[str, type["Struct"]] = {}
_BYTES = ir.IntType(8).as_pointer()


class StructPointer(types.Type):
    """Its name is that of the struct."""

    def can_convert_to(self, _: Any, other: Any) -> Any:
        related = isinstance(other, StructPointer) and issubclass(_STRUCTS[self.name], _STRUCTS[other.name])
        return Conversion.safe if related else None


class Struct:
    """Subclasses list their fields as annotations. A field whose type is a struct points to one, or to several."""

    dtype: ClassVar[np.dtype[Any]]
    kinds: ClassVar[dict[str, Any]]
    read_only: ClassVar[bool]
    offset: ClassVar[int] = 0  # of its first field, from its pointer
    pointer: ClassVar[StructPointer]
    at: ClassVar[Any]  # in compiled code: the struct at an address

    def __init_subclass__(cls, read_only: bool = False) -> None:
        """A store to a read-only struct, or to any pointer, does not compile. So LLVM need not load those twice."""
        assert cls.__name__ not in _STRUCTS, "compiled code knows a struct by its name"
        cls.read_only = read_only
        cls.kinds = {name: _numba_type(annotation) for name, annotation in inspect.get_annotations(cls).items()}
        stored = {name: kind for name, kind in cls.kinds.items() if not _is_part(kind)}
        formats = [(name, kind.name if isinstance(kind, types.Number) else "uint64") for name, kind in stored.items()]
        cls.dtype = np.dtype(formats, align=True)
        cls.pointer = StructPointer(cls.__name__)
        cls.at = _cast_to(cls.pointer)
        _STRUCTS[cls.__name__] = cls

    def __getitem__(self, index: int) -> Self:
        raise TypeError("structs are indexed only in compiled code")


def _is_part(kind: Any) -> bool:
    return isinstance(kind, StructPointer) and issubclass(_STRUCTS[kind.name], Part)


def _declarer(pointer: StructPointer, name: str) -> type[Struct] | None:
    bases = (base for base in _STRUCTS[pointer.name].__mro__ if base.__name__ in _STRUCTS)
    return next((base for base in bases if name in vars(base)["kinds"]), None)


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


class Part(Struct):
    """One share of a record that ``compose`` lays out. A kernel that takes a part can touch its own fields, those of
    the part that it derives from, and the parts that it names as fields, but nothing else.

    All parts of a record have the record's address, and differ only in type. So going from one to another is free.
    """


def compose(**parts: type[Part]) -> np.dtype[Any]:
    """Lay parts end to end, before any code that uses them is compiled. Python calls a field ``part.field``."""
    fields, size = {}, 0
    for prefix, part in parts.items():
        part.offset = size
        for name, (kind, offset, *_) in (part.dtype.fields or {}).items():
            fields[f"{prefix}.{name}"] = (kind, size + offset)
        size += -(-part.dtype.itemsize // 8) * 8
    return np.dtype(fields)  # type: ignore[call-overload]


@register_model(StructPointer)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _BYTES)


@infer_getattr
class _Fields(AttributeTemplate):
    key = StructPointer

    def generic_resolve(self, pointer: StructPointer, name: str) -> Any:
        struct = _declarer(pointer, name)
        return struct and struct.kinds[name]


def _field(context: Any, builder: Any, struct: Any, base: Any, name: str) -> Any:
    address = builder.gep(base, [ir.IntType(64)(struct.offset + struct.dtype.fields[name][1])])
    return builder.bitcast(address, context.get_value_type(struct.kinds[name]).as_pointer())


def _is_fixed(struct: Any, name: str) -> bool:
    return struct.read_only or not isinstance(struct.kinds[name], types.Number)


@lower_getattr_generic(StructPointer)
def _load(context: Any, builder: Any, pointer: StructPointer, base: Any, name: str) -> Any:
    struct: Any = _declarer(pointer, name)
    if _is_part(struct.kinds[name]):
        return base
    loaded = builder.load(_field(context, builder, struct, base, name))
    if _is_fixed(struct, name):
        loaded.set_metadata("invariant.load", builder.module.add_metadata([]))
    return loaded


@lower_setattr_generic(StructPointer)
def _store(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    struct: Any = _declarer(signature.args[0], name)
    if _is_fixed(struct, name):
        raise TypingError(f"{struct.__name__}.{name} is read-only")
    new = context.cast(builder, args[1], signature.args[1], struct.kinds[name])
    builder.store(new, _field(context, builder, struct, args[0], name))


@lower_cast(StructPointer, StructPointer)
def _as_base(context: Any, builder: Any, source: Any, target: Any, base: Any) -> Any:
    return base


@type_callable(operator.getitem)
def _type_item(_: Any) -> Any:
    return lambda pointer, index: pointer if isinstance(pointer, StructPointer) and not _is_part(pointer) else None


@lower_builtin(operator.getitem, StructPointer, types.Integer)
def _item(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    index = context.cast(builder, args[1], signature.args[1], types.int64)
    size = _STRUCTS[signature.args[0].name].dtype.itemsize
    return builder.gep(args[0], [builder.mul(index, index.type(size))])


@intrinsic
def call(_: Any, address: Any, which: Any, fish: Any, other: Any, parent: Any, out: Any, world: Any) -> Any:
    """Call a routine of a generated function."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        function = ir.FunctionType(ir.DoubleType(), [arg.type for arg in args[1:]])
        return builder.call(builder.inttoptr(args[0], function.as_pointer()), args[1:])

    return types.float64(types.uint64, types.int64, fish, other, parent, out, world), lower
