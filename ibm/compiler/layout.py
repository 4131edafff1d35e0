"""Where generated code finds each thing that a formula reads, and where it puts its results."""

from collections.abc import Callable, Collection

from ibm.formula import tree
from ibm.formula.tree import Expr, walk
from ibm.native.primitives import AGE, CURVES, FIRST_TRAIT, TIME
from ibm.native.tables import PLACE

from .dependencies import Dependencies
from .growth.forms import ELAPSED

# Whose clock an event runs on. Arrivals and updates each have a clock of their own, as if they were one more fish.
FISH, ARRIVALS, UPDATES = range(3)
# The comparisons in the conditions of fish that read age alone, or time alone, are searched as if these owned them.
STANDARD_FISH, ALL_FISH = 3, 4

# The ranges that events are numbered in. RATES and CONDITIONS are followed by those of the other two owners.
RATES, CONDITIONS, AGE_FACTORS, PAIR_RATES, CALENDAR = 0, 3, 6, 7, 8

# The outputs of an event's effects.
COUNT, KEEP, RELEASE_MORTALITY, ANGLERS, FIRST_SETTING = range(5)

# The inputs of a noise routine, in ``other``: the time that the increment stands for, the step, a normal per noise.
NOISE_TIME, NOISE_STEP, FIRST_NORMAL = range(3)

_POINTERS = {"self": "fish", "other": "other", "parent": "parent"}


def given(position: int) -> Expr:
    """A number that the engine hands over in ``other``."""
    return Expr("given", value=position)


def handed(position: int) -> Expr:
    """The same for a routine of ``bounds``, which is handed two ends for it."""
    return Expr("handed", value=position)


class Layout:
    """A replicate's world holds its parameters; a place for each growth clock; each shared value as it is now, as held
    for the step, and as a band that it is known to lie in; the sums over the fish; and the constants."""

    def __init__(self, needs: Dependencies) -> None:
        system = needs.system
        self.columns = {"age": AGE} | {name: FIRST_TRAIT + i for i, name in enumerate(system.traits)}
        self.parameters = {name: CURVES + 1 + i for i, name in enumerate(system.parameters)}
        names = ["abundance", *system.totals, *system.environment, *system.forcing]
        self.shared = {name: i for i, name in enumerate(names)}
        self.environment_columns = {name: FIRST_TRAIT + i for i, name in enumerate(system.environment)}
        self.biomass = None if system.weight is None else Expr("sum", (needs.written_out(system.weight),))
        totals = [*needs.totals.values(), *([self.biomass] if self.biomass else [])]
        self.sums = {node: i for i, node in enumerate(x for x in walk(*totals) if x.op == "sum")}
        self.first_clock = CURVES + 1 + len(self.parameters)
        self.clocks = {  # the place of each, and where it stood for a stored fish, which has its time of birth first
            clock: (
                tree.const(self.first_clock + PLACE * i),
                tree.TIME + tree.AGE if clock.variable is tree.TIME else tree.AGE,
            )
            for i, clock in enumerate(needs.growth.clocks)
        }
        self.now = self.first_clock + PLACE * len(needs.growth.clocks)
        self.held = self.now + len(names)
        self.band = self.held + len(names)
        self.first_sum = self.band + 2 * len(names)
        self.first_constant = self.first_sum + len(self.sums)

    def locator(
        self, *, held: Collection[str] = (), stored: Collection[str] = (), table: Collection[str] = ()
    ) -> Callable[[Expr], str]:
        """The source that reads a leaf. Shared values are read as they are now, unless ``held`` or ``stored``."""

        def locate(node: Expr) -> str:
            match node.op:
                case "parameter":
                    return f"world[{self.parameters[node.value]}]"
                case "trait":
                    return f"{_POINTERS[node.value[0]]}[{self.columns[node.value[1]]}]"
                case "shared" if node.value in stored:
                    return f"fish[{self.environment_columns[node.value]}]"
                case "shared":
                    return f"world[{(self.held if node.value in held else self.now) + self.shared[node.value]}]"
                case "sum":
                    return f"world[{self.first_sum + self.sums[node]}]"
                case "column":
                    return f"parent[{list(table).index(node.value)}]"
                case "born":
                    return f"fish[{2 * TIME}] - fish[{2 * AGE}]"
                case "given":
                    return f"other[{node.value}]"
                case "end" if node.value[0].op == "shared" and node.value[0].value in stored:
                    return f"fish[{2 * self.environment_columns[node.value[0].value] + node.value[1]}]"
                case "end":
                    return self._end(*node.value)
            return {tree.TIME: f"fish[{TIME}]", ELAPSED: f"op_max(out[{AGE}] - fish[{AGE}], 0.0)"}[node]

        return locate

    def _end(self, leaf: Expr, side: int) -> str:
        if leaf.op == "shared":
            return f"world[{self.band + 2 * self.shared[leaf.value] + side}]"
        if leaf.op == "handed":
            return f"other[{2 * leaf.value + side}]"
        if leaf is tree.TIME:
            return f"fish[{2 * TIME + side}]"
        return f"{_POINTERS[leaf.value[0]]}[{2 * self.columns[leaf.value[1]] + side}]"
