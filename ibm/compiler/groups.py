"""Recognise fish that meet only within their own group, as through a factor ``lake == other.lake``."""

import math

from ibm.formula.tree import ONE, ZERO, Expr, apply, conjuncts, factors, substitute, trait, traits_read

from .dependencies import Dependencies

_MOST_GROUPS, _GUESSED_GROUPS = 4096, 256


class Groups:
    """The trait that serves the most pair events and mates. Pair rates use it only if all of them can."""

    def __init__(self, needs: Dependencies) -> None:
        system = needs.system
        pairs = [event.rate.tree for event in system.events if event.rate and event.pair]
        mates = [event.mate.tree for event in system.events if event.mate]

        def serves(name: str) -> int:
            return len(pairs) * all(_needs_same(x, name) for x in pairs) + sum(_needs_same(x, name) for x in mates)

        self.key = max(
            (name for name, x in system.traits.items() if not x.moves and serves(name)), key=serves, default=None
        )
        self.of_pairs = bool(pairs) and all(map(self.holds_for, pairs))
        timed_mates = any(self.holds_for(event.mate.tree) for event in needs.timed if event.mate)
        self.of_members = self.of_pairs or (timed_mates and not pairs)
        self.count = 1
        if self.key is not None:
            low, high = needs.extents.of(trait(self.key))
            count = high - low + 1 if 1 <= high - low < math.inf else _GUESSED_GROUPS
            self.count = min(2 ** math.ceil(math.log2(count)), _MOST_GROUPS)

    def holds_for(self, tree: Expr) -> bool:
        return self.key is not None and _needs_same(tree, self.key)

    def within(self, pair_rate: Expr) -> Expr:
        """The rate for two fish of one group."""
        return _assuming(pair_rate, self.key, ONE) if self.of_pairs and self.key else pair_rate


def of_mate_alone(condition: Expr) -> Expr:
    """What a condition asks of the mate, whoever the parent is."""
    found = ONE
    for part in conjuncts(condition):
        found = found if traits_read(part) else apply("and", found, part)
    return found


def _assuming(tree: Expr, name: str, same: Expr) -> Expr:
    pair = (trait(name), trait(name, "other"))
    known = {Expr(op, sides): same if op == "eq" else ONE - same for op in ("eq", "ne") for sides in (pair, pair[::-1])}
    return substitute(tree, known.get)


def _needs_same(tree: Expr, name: str) -> bool:
    return ZERO in factors(_assuming(tree, name, ZERO))
