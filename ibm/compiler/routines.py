"""Add routines to a program, reading the user's formulas as they are meant."""

from collections.abc import Callable, Mapping, Sequence

from ibm.formula.tree import ZERO, Expr

from .dependencies import Dependencies
from .emit import Emitter, Routine
from .layout import CALENDAR, Layout

NONE = -1  # in place of a routine that is not needed

Locator = Callable[[Expr], str]


class Routines:
    """Unless told otherwise, a routine reads shared values as they are now, and at an instant (see ``Ties``)."""

    def __init__(self, needs: Dependencies) -> None:
        self.needs, self.system, self.layout = needs, needs.system, Layout(needs)
        self.emitter = Emitter(self.layout.first_constant, self.system.curves)
        self.emitter.called.add("op_max")
        self.now = self.layout.locator()

    def add(self, function: str, routine: Routine, locate: Locator | None = None, *, hoist: bool = True) -> int:
        outputs = {slot: self.needs.ties.resolve(tree) for slot, tree in routine.outputs.items()}
        resolved = Routine(outputs, self.needs.ties.resolve(routine.value))
        return self.emitter.add(function, resolved, locate or self.now, hoist=hoist)

    def fill(self, outputs: Mapping[int, Expr], locate: Locator | None = None, *, hoist: bool = True) -> int:
        return self.add("fill", Routine(outputs), locate, hoist=hoist) if outputs else NONE

    def value(self, tree: Expr, locate: Locator | None = None) -> int:
        return self.add("value", Routine(value=tree), locate)

    def verbatim(self, outputs: Mapping[int, Expr], locate: Locator | None = None, value: Expr = ZERO) -> int:
        """A routine of ``fill`` whose trees are taken as they stand."""
        return self.emitter.add("fill", Routine(outputs, value), locate or self.now) if outputs else NONE

    def bounds(self, outputs: Mapping[int, Expr] | Sequence[Expr] | None, locate: Locator | None = None) -> int:
        """A routine of ``bounds``, numbered after those of the rates."""
        if not outputs:
            return NONE
        routine = Routine(outputs if isinstance(outputs, Mapping) else dict(enumerate(outputs)))
        return self.emitter.add(
            "bounds", routine, locate or self.now, max([CALENDAR, *self.emitter.bodies["bounds"]]) + 1
        )
