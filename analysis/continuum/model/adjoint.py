"""Reverse-mode automatic differentiation of arrays, so that one statement of the scheme yields its adjoint.

Elementwise arithmetic only updates coefficients. Sums are written on a tape, which is later swept backwards. Every
function here also takes plain arrays, and then costs no more than NumPy.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

Array = Any  # a number, a NumPy array or a Dual
Shape = tuple[int, ...]
_ONE = 1.0


class Tape:
    """Numbered slots, and entries that say: slot ``row`` changes by ``slope`` times the change in slot ``column``."""

    def __init__(self) -> None:
        self.rows: Array = np.empty(4096, np.int32)
        self.columns: Array = np.empty(4096, np.int32)
        self.slopes: Array = np.empty(4096)
        self.clear()

    def clear(self) -> None:
        self.size = self.length = 0
        self.disturbances: dict[Hashable, tuple[Slots, Array]] = {}

    def slots(self, shape: Shape) -> Slots:
        first = self.size
        self.size += math.prod(shape)
        return Slots(self, np.arange(first, self.size, dtype=np.int32).reshape(shape))

    def variable(self, value: Array) -> Dual:
        return Dual(value, {self.slots(value.shape): _ONE})

    def disturbance(self, label: Hashable, variance: Array) -> Dual:
        """Independent disturbances of mean 0. Asking again under one label gives the same ones, with a new variance."""
        label = (label, variance.shape)
        slots = self.disturbances[label][0] if label in self.disturbances else self.slots(variance.shape)
        self.disturbances[label] = slots, variance
        return Dual(np.zeros(variance.shape), {slots: _ONE})

    def add_variance(self, label: Hashable, variance: Array) -> None:
        slots, before = self.disturbances[label, variance.shape]
        self.disturbances[label, variance.shape] = slots, before + variance

    def record(self, rows: Array, source: Dual, shape: Shape) -> None:
        count = math.prod(shape)
        needed = self.length + count * len(source.terms)
        if needed > len(self.rows):
            self.rows, self.columns, self.slopes = (
                np.concatenate([x[: self.length], np.empty(2 * needed - self.length, x.dtype)])
                for x in (self.rows, self.columns, self.slopes)
            )
        for slots, slope in source.terms.items():
            part = slice(self.length, self.length + count)
            self.rows[part].reshape(shape)[...] = rows
            self.columns[part].reshape(shape)[...] = slots.ids
            self.slopes[part].reshape(shape)[...] = slope
            self.length += count


class Slots:
    __slots__ = ("ids", "tape")

    def __init__(self, tape: Tape, ids: Array) -> None:
        self.tape, self.ids = tape, ids


class Dual(NDArrayOperatorsMixin):
    """A value whose change is the sum of ``slope * change of slot`` over its terms, all broadcast to its shape."""

    __slots__ = ("terms", "value")

    def __init__(self, value: Array, terms: dict[Slots, Array]) -> None:
        self.value, self.terms = value, terms

    @property
    def shape(self) -> Shape:
        return self.value.shape

    @property
    def tape(self) -> Tape:
        return next(iter(self.terms)).tape

    def __getitem__(self, index: Any) -> Dual:
        return rearranged(self, lambda x: x[index])

    # The commonest operations go by a shorter way than that of the ufuncs.
    def __add__(self, other: Array) -> Array:
        return chain(self.value + primal(other), ((self, _ONE), (other, _ONE)))

    def __sub__(self, other: Array) -> Array:
        return chain(self.value - primal(other), ((self, _ONE), (other, -1.0)))

    def __mul__(self, other: Array) -> Array:
        return chain(self.value * primal(other), ((self, primal(other)), (other, self.value)))

    __radd__, __rmul__ = __add__, __mul__

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Array) -> Array:
        values = [x.value if type(x) is Dual else x for x in inputs]
        result = ufunc(*values)
        slopes = _SLOPES.get(ufunc.__name__)
        if slopes is None:
            if ufunc.__name__ not in _FLAT:
                raise AssertionError(f"{ufunc.__name__} is in neither _SLOPES nor _FLAT, so its slope would be lost")
            return result
        pairs = zip(inputs, slopes, strict=True)
        return chain(result, [(x, slope(result, *values)) for x, slope in pairs if type(x) is Dual])


_FLAT = {"less", "less_equal", "greater", "greater_equal", "equal", "not_equal", "floor", "isfinite", "isnan"}
_FLAT |= {"logical_and", "logical_or", "logical_not"}
_SLOPES: dict[str, tuple[Callable[..., Array], ...]] = {
    "add": (lambda y, a, b: _ONE, lambda y, a, b: _ONE),
    "subtract": (lambda y, a, b: _ONE, lambda y, a, b: -1.0),
    "multiply": (lambda y, a, b: b, lambda y, a, b: a),
    "divide": (lambda y, a, b: np.divide(1.0, b), lambda y, a, b: -y / b),
    "power": (lambda y, a, b: b * np.power(a, b - 1.0), lambda y, a, b: y * np.log(a)),
    "remainder": (lambda y, a, b: _ONE, lambda y, a, b: -np.floor(a / b)),
    "minimum": (lambda y, a, b: (a <= b) * 1.0, lambda y, a, b: (a > b) * 1.0),
    "maximum": (lambda y, a, b: (a >= b) * 1.0, lambda y, a, b: (a < b) * 1.0),
    "negative": (lambda y, a: -1.0,),
    "absolute": (lambda y, a: np.sign(a),),
    "exp": (lambda y, a: y,),
    "expm1": (lambda y, a: np.exp(a),),
    "log": (lambda y, a: 1 / a,),
    "log1p": (lambda y, a: 1 / (1 + a),),
    "log10": (lambda y, a: 1 / (a * math.log(10)),),
    "sqrt": (lambda y, a: np.where(y > 0, 0.5 / y, 0.0),),
    "sin": (lambda y, a: np.cos(a),),
    "cos": (lambda y, a: -np.sin(a),),
    "erf": (lambda y, a: 2 / math.sqrt(math.pi) * np.exp(-a * a),),
}


def primal(x: Array) -> Array:
    """The value without its derivatives."""
    return x.value if type(x) is Dual else x


def chain(value: Array, parts: Sequence[tuple[Array, Array]]) -> Array:
    """``value``, which depends on each argument in ``parts`` with the slope given beside it."""
    terms: dict[Slots, Array] = {}
    for argument, factor in parts:
        if type(argument) is Dual:
            for slots, slope in argument.terms.items():
                slope = slope if factor is _ONE else factor if slope is _ONE else slope * factor
                terms[slots] = terms[slots] + slope if slots in terms else slope
    return Dual(np.asarray(value), terms) if terms else value


def differenced(function: Callable[..., Array], *arguments: Array) -> Array:
    """Apply any smooth elementwise function, with slopes by finite differences."""
    values = [primal(x) for x in arguments]
    result, parts = function(*values), []
    for position, argument in enumerate(arguments):
        if type(argument) is Dual:
            step = 1e-7 * np.abs(argument.value) + 1e-12
            moved = [x + step if i == position else x for i, x in enumerate(values)]
            parts.append((argument, (function(*moved) - result) / step))
    return chain(result, parts)


def where(condition: Array, a: Array, b: Array) -> Array:
    value = np.where(condition, primal(a), primal(b))
    terms = {slots: np.where(condition, slope, 0.0) for slots, slope in a.terms.items()} if type(a) is Dual else {}
    if type(b) is Dual:
        for slots, slope in b.terms.items():
            terms[slots] = np.where(condition, terms.get(slots, 0.0), slope)
    return Dual(value, terms) if terms else value


def ratio(a: Array, b: Array) -> Array:
    """``a / b``, and 0 where ``b`` is 0."""
    return where(np.abs(primal(b)) > 1e-290, a / b, 0.0)


def expanded(x: Array, shape: Shape) -> Array:
    if type(x) is Dual:
        return Dual(expanded(x.value, shape), x.terms)
    if getattr(x, "shape", None) == shape:
        return x
    full = np.empty(shape, getattr(x, "dtype", float))
    full[...] = x
    return full


def rearranged(x: Array, move: Callable[[Array], Array]) -> Array:
    """Index, reshape or transpose."""
    if type(x) is not Dual:
        return move(x)
    terms = {
        Slots(slots.tape, move(expanded(slots.ids, x.shape))): (
            slope if type(slope) is float else move(expanded(slope, x.shape))
        )
        for slots, slope in x.terms.items()
    }
    return Dual(move(x.value), terms)


def _summed(value: Array, x: Array, rows: Callable[[Array], Array], shape: Shape) -> Array:
    if type(x) is not Dual:
        return value
    slots = x.tape.slots(value.shape)
    x.tape.record(rows(slots.ids), x, shape)
    return Dual(value, {slots: _ONE})


def collapsed(x: Array, most: int = 1) -> Array:
    """The same with one term, if it has more than ``most``: worth it before an array is used many times."""
    return _summed(x.value, x, lambda ids: ids, x.shape) if type(x) is Dual and len(x.terms) > most else x


def sum_over(x: Array, axis: int | tuple[int, ...]) -> Array:
    """The sum along axes, which keep a length of 1."""
    value = primal(x)
    by_rows = value.ndim == 2 and axis in (1, -1) and value.size > 2000  # NumPy is slow to sum short rows
    value = value @ np.ones((value.shape[1], 1)) if by_rows else value.sum(axis=axis, keepdims=True)
    return x if value.shape == x.shape else _summed(value, x, lambda ids: ids, x.shape)


def scatter(x: Array, index: Array, shape: Shape) -> Array:
    """An array of ``shape`` in which each element of ``x`` is added at its flat ``index``."""
    full = index.shape if index.shape == x.shape else np.broadcast(primal(x), index).shape
    value = np.bincount(expanded(index, full).ravel(), expanded(primal(x), full).ravel(), math.prod(shape))
    return _summed(value.reshape(shape), x, lambda ids: ids.ravel()[index], full)


def product(x: Array, matrix: Any) -> Array:
    """``x @ matrix`` for a constant matrix, dense or sparse."""
    value = primal(x) @ matrix
    if type(x) is not Dual:
        return value
    sources, targets = matrix.nonzero()
    spread = collapsed(x)[:, sources] * np.asarray(matrix[sources, targets]).ravel()
    return _summed(value, spread, lambda ids: ids[:, targets], spread.shape)


def joined(parts: Sequence[Array], axis: int = 0) -> Array:
    if len(parts) == 1:
        return parts[0]
    value = np.concatenate([primal(part) for part in parts], axis)
    tape = next((part.tape for part in parts if type(part) is Dual), None)
    if tape is None:
        return value
    slots, first = tape.slots(value.shape), 0
    for part in parts:
        last = first + part.shape[axis]
        if type(part) is Dual:
            tape.record(slots.ids[(slice(None),) * axis + (slice(first, last),)], part, part.shape)
        first = last
    return Dual(value, {slots: _ONE})
