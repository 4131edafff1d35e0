"""Write a drift as a pace, which all fish share and which reads one clock, times a part that does not read it."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from ibm.formula.tree import ONE, ZERO, Expr, apply, const, factors, is_constant, product, truth, walk


class Separated(NamedTuple):
    pace: list[Expr]  # factors that read the clock and parameters, and nothing else
    rest: list[Expr]


class Separator:
    """``clock`` is time or age. ``unsigned`` tells whether a tree is known never to be negative."""

    def __init__(self, clock: Expr, unsigned: Callable[[Expr], bool]) -> None:
        self._clock, self._unsigned = clock, unsigned
        self._done: dict[Expr, Separated | None] = {}

    def split(self, tree: Expr) -> Separated | None:
        if tree not in self._done:
            parts = [self._factor(part) for part in factors(tree)]
            known = [part for part in parts if part is not None]
            joined = Separated([x for part in known for x in part.pace], [x for part in known for x in part.rest])
            self._done[tree] = joined if len(known) == len(parts) else None
        return self._done[tree]

    def _is_pace(self, tree: Expr) -> bool:
        return all(node is self._clock or is_constant(node) for node in walk(tree) if not node.args)

    def _factor(self, node: Expr) -> Separated | None:
        op, args = node.op, node.args
        if self._clock not in walk(node):
            return Separated([], [node])
        if op == "neg":
            return self.split(args[0] * const(-1))
        if self._is_pace(node):
            return Separated([node], [])
        if op == "and":
            return self.split(truth(args[0]) * truth(args[1]))
        if op == "exp" and args[0].op in ("add", "sub"):
            first, second = args[0].args
            return self.split(apply("exp", first) * apply("exp", second if args[0].op == "add" else -second))
        if op == "div" and args[0] is ONE and (below := self.split(args[1])):
            return Separated([ONE / x for x in below.pace], [ONE / x for x in below.rest])
        if op in ("min", "max") and ZERO in args:
            free = self.split(args[args[0] is ZERO])
            if free and self._unsigned(product(free.pace)):
                return Separated(free.pace, [apply(op, product(free.rest), ZERO)])
        if op == "where" and ZERO in args[1:]:
            return self._switched(*((args[0], args[1]) if args[2] is ZERO else (apply("not", args[0]), args[2])))
        return self._joined(op, args[:-2], *args[-2:]) if op in ("add", "sub", "where") else None

    def _switched(self, condition: Expr, value: Expr) -> Separated | None:
        on, free = self.split(truth(condition)), self.split(value)
        if on is None or free is None:
            return None
        pace, rest = (apply("where", product(a), product(b), ZERO) for a, b in zip(on, free, strict=True))
        return Separated([pace], [rest])

    def _joined(self, op: str, condition: tuple[Expr, ...], first: Expr, second: Expr) -> Separated | None:
        """Two terms or branches must share their pace, or share the rest up to constants."""
        a, b = self.split(first), self.split(second)
        if a is None or b is None:
            return None
        if Counter(a.pace) == Counter(b.pace) and self._clock not in walk(*condition):
            return Separated(a.pace, [apply(op, *condition, product(a.rest), product(b.rest))])
        common = Counter(a.rest) & Counter(b.rest)
        own = [product([*x.pace, *(Counter(x.rest) - common).elements()]) for x in (a, b)]
        pace = apply(op, *condition, *own)
        return Separated([pace], list(common.elements())) if self._is_pace(pace) else None
