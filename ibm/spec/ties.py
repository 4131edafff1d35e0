"""The one rule for equal values: two numbers that differ only by rounding are equal.

Users write ``age >= 4/12``, ``time % 1 < 0.6`` or ``length >= 12 * 25.4``, and mean them in exact arithmetic. So each
comparison, ``floor``, ``%`` and step curve is rewritten to allow ``TIE`` times the size of the numbers that its
operands were worked out from. An age is worked out from the time. The result is an ordinary tree, for any evaluator.
"""

import math
from collections.abc import Collection

import numpy as np

from ibm.formula.digits import keep_digits
from ibm.formula.tree import ABUNDANCE, TIME, ZERO, Expr, apply, is_constant, rebuild, shared, trait, walk

from .system import System

TIE = 4e-13  # times on the calendar have 14 digits, so the difference of two may be off by a quarter of this
COMPARISONS = ("lt", "le", "eq", "ne")

_STORED_AGE = 250  # an age that has been stored keeps the rounding of a time that may be this much larger
_MOST_RELATIVE = 1e7  # times TIE: an age that is all rounding must not make its reciprocal tie with everything
_ALWAYS_WHOLE = (*COMPARISONS, "and", "or", "not", "floor")
_KEEP_WHOLE = ("add", "sub", "mul", "neg", "abs", "min", "max", "mod", "sum")
_COUNTING_DRAWS = ("bernoulli", "binomial", "poisson", "negative_binomial")


def is_clock(node: Expr) -> bool:
    return node is TIME or (node.op == "trait" and node.value[1] == "age")


class Ties:
    def __init__(self, system: System) -> None:
        self._system = system
        given = list(system.given_values())
        processes = {trait(name): x for name, x in system.traits.items()}
        processes |= {shared(name): x for name, x in system.environment.items()}
        self._speeds = {leaf: x.drift.tree for leaf, x in processes.items() if x.drift and is_constant(x.drift.tree)}
        self._whole = {ABUNDANCE, *map(shared, system.totals), *(leaf for leaf, x in processes.items() if not x.moves)}
        while broken := {leaf for leaf, value in given if leaf in self._whole and not self.is_whole(value)}:
            self._whole -= broken
        self._stored_ages = {leaf for leaf, value in given if any(map(is_clock, self.running(value)))}

    def resolve(
        self, tree: Expr, *, instant: bool = True, strict: Collection[Expr] = (), after: Collection[Expr] = ()
    ) -> Expr:
        """The tree as it is meant. Sums over the fish are left as they are; resolve their terms one by one.

        A rate or a drift is not read at an ``instant``: it acts over time, so a tie that one clock passes through
        counts for nothing, and is left alone. So is any tie of the ``strict`` leaves. Just ``after`` an instant, those
        leaves have moved on from any tie, however slowly, so only their own last digits are allowed for.
        """

        def resolved(old: Expr, new: Expr) -> Expr:
            if not self.switches(old) or all(map(self.is_whole, old.args)):
                return new
            running = self.running(*old.args)
            clocks = set(filter(is_clock, running))
            drawn = any(node.op == "draw" and node.value[0] not in _COUNTING_DRAWS for node in running)
            if drawn or running.intersection(strict) or (len(clocks) == 1 and not instant):
                return new
            return self._tolerant(
                old,
                new,
                TIME if instant or clocks else ZERO,
                0.01 if len(clocks) < 2 and running.intersection(after) else 1,
            )

        return keep_digits(rebuild(tree, resolved, stop=lambda node: node.op == "sum"))

    def binned(self, tree: Expr) -> Expr:
        """The value, raised so that a tie with the edge of a bin falls into the bin above."""
        value = self.resolve(tree)
        return value if self.is_whole(tree) else value + (self._slack(tree, TIME) + _size(tree)) * TIE

    def tolerance(self, first: Expr, last: Expr, time: Expr = TIME) -> Expr:
        """How far apart two equal values may be. ``time`` is the time that any age in them was worked out from."""
        size = _size(first if is_constant(first) else last)
        return (self._slack(first, time) + self._slack(last, time) + size) * TIE

    def switches(self, node: Expr) -> bool:
        """Whether the node's value jumps as its operands pass some value."""
        if node.op == "curve":
            return self._system.curves[node.value].step
        return node.op in ("floor", "mod") or (node.op in COMPARISONS and node.args[0] is not node.args[1])

    def is_whole(self, tree: Expr) -> bool:
        """Whole numbers are free of rounding. A parameter does not count as one, since a sweep may vary it."""
        whole: set[Expr] = set()
        for node in walk(tree):
            if (
                node.op in _ALWAYS_WHOLE
                or _own(node) in self._whole
                or (node.op == "const" and float(node.value).is_integer())
                or (node.op == "draw" and node.value[0] in _COUNTING_DRAWS)
                or (node.op in _KEEP_WHOLE and node.args and whole.issuperset(node.args))
                or (node.op == "where" and whole.issuperset(node.args[1:]))
            ):
                whole.add(node)
        return tree in whole

    def running(self, *trees: Expr) -> set[Expr]:
        """The nodes whose smallest change shows in the trees."""
        return set(walk(*trees, stop=lambda x: x.op == "sum" or (self.switches(x) and x.op != "mod")))

    def _tolerant(self, old: Expr, new: Expr, time: Expr, share: float) -> Expr:
        first, last = new.args[0], new.args[-1]
        if new.op != old.op:  # folded away
            return new
        if old.op in COMPARISONS:
            tolerance = self.tolerance(old.args[0], old.args[1], time) * share
            if is_constant(first):
                first, last = -last, -first
            if old.op in ("lt", "le"):
                return apply(old.op, first, last - tolerance if old.op == "lt" else last + tolerance)
            equal = apply("and", apply("le", first, last + tolerance), apply("le", last - tolerance, first))
            return equal if old.op == "eq" else apply("not", equal)
        tolerance = (self._slack(old.args[0], time) + _size(first)) * (TIE * share)
        if old.op == "mod":
            return apply("where", apply("le", _size(last) - apply("abs", new), tolerance), ZERO, new)
        return Expr(old.op, (first + tolerance,), old.value)

    def _slack(self, tree: Expr, time: Expr) -> Expr:
        """The size of the numbers whose rounding the tree inherits, beyond its own size."""
        found: dict[Expr, Expr] = {}
        for node in walk(tree, stop=lambda x: x.op == "sum"):
            found[node] = self._slack_of(node, [found.get(arg, ZERO) for arg in node.args], time)
        return found[tree]

    def _slack_of(self, node: Expr, slacks: list[Expr], time: Expr) -> Expr:
        op, args = node.op, node.args
        if not args:
            slack = _size(node) * _STORED_AGE if _own(node) in self._stored_ages else ZERO
            speed = _size(self._speeds.get(_own(node), ZERO)) + (is_clock(node) and node is not TIME)
            return slack + speed * _size(time)
        if self.is_whole(node):
            return ZERO
        if op in ("add", "sub"):
            return slacks[0] + slacks[1] + _size(args[1] if is_constant(args[1]) else args[0])
        if op in ("mod", "sin", "cos"):
            return slacks[0] + _size(args[0])
        if op in ("mul", "div") and is_constant(args[1]):
            return apply(op, slacks[0], apply("max", _size(args[1]), 1e-300)) if slacks[0] is not ZERO else ZERO
        if op == "mul" and is_constant(args[0]):
            return slacks[1] * _size(args[0])
        if op in ("mul", "div", "pow") and _is_arithmetic_of_clocks(node):
            if op == "mul":
                return _size(slacks[0] * _size(args[1]) + slacks[1] * _size(args[0]))
            first, last = (
                apply("min", slack / apply("max", _size(arg), 1e-300), _MOST_RELATIVE) if slack is not ZERO else ZERO
                for slack, arg in zip(slacks, args, strict=True)
            )
            return _size((first + last if op == "div" else first * _size(args[1])) * _size(node))
        if op == "where":
            return apply("where", args[0], slacks[1], slacks[2])
        if op == "curve" and not self.switches(node):
            return (slacks[0] + _size(args[0])) * self._steepness(node.value)
        return sum(slacks, ZERO) if op in ("neg", "abs", "min", "max") else ZERO

    def _steepness(self, name: str) -> float:
        """A power of 16, so that other data seldom need other code."""
        curve = self._system.curves[name]
        widths = np.maximum(np.diff(curve.x), 1e-6 * np.ptp(curve.x))
        slope = float(np.max(np.abs(np.diff(curve.y)) / widths, initial=0))
        return slope and 16.0 ** math.ceil(math.log(slope, 16))


def _size(tree: Expr) -> Expr:
    """Kept finite, so that an infinite operand still compares as it should."""
    size = apply("abs", tree)
    return size if is_clock(tree) else apply("min", size, 1e300)


def _is_arithmetic_of_clocks(tree: Expr) -> bool:
    """Such as a ratio of ages. A product with ``exp`` or the like in it never ties with a round number."""
    nodes = list(walk(tree))
    return any(map(is_clock, nodes)) and not any(x.op in ("exp", "log", "log10", "erf", "sin", "cos") for x in nodes)


def _own(leaf: Expr) -> Expr:
    return trait(leaf.value[1]) if leaf.op == "trait" else leaf
