"""The tree that every formula becomes. Equal trees are one object, so comparing and hashing cost nothing."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from .operations import OPERATIONS


class Expr:
    """A node. ``op`` is a key of ``OPERATIONS``, or one of these, whose meaning ``value`` completes.

    const      the number
    parameter  its name
    trait      (whose, name): whose is "self", "other" (partner or mate) or "parent"; age counts as a trait
    time
    shared     the name of a total, of a stored environment value, or "abundance"
    column     the name of a column in the row of a table that describes a new fish
    curve      the name of a lookup curve, applied to the one argument
    sum        the one argument, added up over the living fish
    draw       (distribution, a label that keeps separate draws apart); arguments in the order of ``DRAWS``
    """

    __slots__ = ("__weakref__", "args", "op", "value")
    op: str
    args: tuple[Expr, ...]
    value: Any

    def __new__(cls, op: str, args: tuple[Expr, ...] = (), value: Any = None) -> Expr:
        with _lock:
            node = _nodes.get((op, args, value))
            if node is None:
                node = _nodes[op, args, value] = super().__new__(cls)
                node.op, node.args, node.value = op, args, value
            return node

    def __reduce__(self) -> tuple[Any, ...]:
        return Expr, (self.op, self.args, self.value)

    def __repr__(self) -> str:
        parts = ([] if self.value is None else [repr(self.value)]) + [repr(arg) for arg in self.args]
        return f"{self.op}({', '.join(parts)})"

    def __add__(self, other: Expr | float) -> Expr:
        return apply("add", self, other)

    def __sub__(self, other: Expr | float) -> Expr:
        return apply("sub", self, other)

    def __mul__(self, other: Expr | float) -> Expr:
        return apply("mul", self, other)

    def __truediv__(self, other: Expr | float) -> Expr:
        return apply("div", self, other)

    def __pow__(self, other: Expr | float) -> Expr:
        return apply("pow", self, other)

    def __neg__(self) -> Expr:
        return apply("neg", self)


_nodes: WeakValueDictionary[tuple[Any, ...], Expr] = WeakValueDictionary()
_lock = threading.RLock()


def const(number: float) -> Expr:
    return Expr("const", value=float(number) + 0.0)


def trait(name: str, whose: str = "self") -> Expr:
    return Expr("trait", value=(whose, name))


def shared(name: str) -> Expr:
    return Expr("shared", value=name)


ZERO, ONE = const(0), const(1)
AGE, TIME, ABUNDANCE = trait("age"), Expr("time"), shared("abundance")


def apply(op: str, *operands: Expr | float) -> Expr:
    """An operation on trees, with constants folded and neutral operands dropped."""
    args = tuple(x if isinstance(x, Expr) else const(x) for x in operands)
    first, last = args[0], args[-1]
    if op == "where" and (first.op == "const" or args[1] is last):
        return last if first is ZERO else args[1]
    if op in OPERATIONS and all(arg.op == "const" for arg in args):
        with np.errstate(all="ignore"):
            return const(OPERATIONS[op](*(np.float64(arg.value) for arg in args)))
    if (op in ("add", "sub", "or") and last is ZERO) or (op in ("mul", "div", "pow") and last is ONE):
        return truth(first) if op == "or" else first
    if (op in ("add", "or") and first is ZERO) or (op == "mul" and first is ONE):
        return truth(last) if op == "or" else last
    if op in ("mul", "and") and ZERO in args:
        return ZERO
    if op == "sub" and first is ZERO:
        return -last
    if op == "neg" and first.op == "neg":
        return first.args[0]
    if op in ("min", "max") and first is last:
        return first
    return Expr(op, args)


def truth(condition: Expr) -> Expr:
    """1 where the condition is not zero, else 0."""
    is_binary = condition.op in ("lt", "le", "eq", "ne", "and", "or", "not")
    return condition if is_binary else apply("ne", condition, ZERO)


def walk(*roots: Expr, stop: Callable[[Expr], bool] | None = None) -> Iterator[Expr]:
    """Each distinct node once, arguments first. The arguments of a node that meets ``stop`` are left out."""
    seen: set[Expr] = set()
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            yield node
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            if stop is None or not stop(node):
                stack.extend((arg, False) for arg in reversed(node.args))


def rebuild(root: Expr, change: Callable[[Expr, Expr], Expr], stop: Callable[[Expr], bool] | None = None) -> Expr:
    """Make a tree anew from its leaves up. ``change`` gets each old node, and the same over its new arguments."""
    done: dict[Expr, Expr] = {}
    for node in walk(root, stop=stop):
        if stop is not None and stop(node):
            done[node] = change(node, node)
        else:
            args = tuple(done[arg] for arg in node.args)
            done[node] = change(
                node, apply(node.op, *args) if node.op in OPERATIONS else Expr(node.op, args, node.value)
            )
    return done[root]


def substitute(root: Expr, replacement: Callable[[Expr], Expr | None]) -> Expr:
    """The tree with each node for which ``replacement`` returns one replaced by it."""
    return rebuild(root, lambda old, new: replacement(old) or new)


def is_constant(tree: Expr) -> bool:
    """Whether it reads nothing but parameters."""
    return all(node.op in ("const", "parameter", "curve") or node.op in OPERATIONS for node in walk(tree))


def factors(tree: Expr) -> list[Expr]:
    """Trees whose product is the tree."""
    found: list[Expr] = []
    pending = [tree]
    while pending:
        node = pending.pop()
        if node.op == "mul" and node.args[0] is not node.args[1] and len(found) + len(pending) < 20:
            pending += node.args[::-1]
        elif node.op == "div" and node.args[0] is not ONE:
            pending += [ONE / node.args[1], node.args[0]]
        else:
            found.append(node)
    return found


def conjuncts(condition: Expr) -> list[Expr]:
    """Trees that are all true exactly where the condition is."""
    return [x for x in walk(condition, stop=lambda node: node.op != "and") if x.op != "and"]


def product(parts: Iterable[Expr]) -> Expr:
    return reduce(Expr.__mul__, parts, ONE)


def reads(roots: Expr | Iterable[Expr], op: str) -> set[Any]:
    """The values of all nodes of one kind, such as the names of the parameters that are read."""
    return {node.value for node in walk(*([roots] if isinstance(roots, Expr) else roots)) if node.op == op}


def traits_read(roots: Expr | Iterable[Expr], whose: str = "self") -> set[str]:
    return {name for owner, name in reads(roots, "trait") if owner == whose}
