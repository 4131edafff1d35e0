"""List, once for all fish, the ages and the times at which the comparisons in their conditions turn."""

from typing import Any

import numpy as np

from ibm.compiler.layout import ALL_FISH, STANDARD_FISH
from ibm.engine.timing.crossing import list_turns

from .memory import assign
from .runner import Runner

_MOST_TURNS = 1 << 18


def make_turn_tables(runner: Runner, oldest: float) -> None:
    """Without the lists, as when they would be too long, each fish is searched on its own."""
    description, program = runner.description, runner.description.program
    if not program.timings.shared_turns:
        return
    duration = description.system.run.duration * (1 + 1e-9)
    fields: dict[str, Any] = {}
    for name, owner, end in (
        ("ages", STANDARD_FISH, duration + oldest),
        ("times", ALL_FISH, duration),
    ):
        if (name, end) not in program.tables:
            turns = np.empty(_MOST_TURNS)
            assign(runner.states[:1], {"crossing.turns": turns, "crossing.turn_count": _MOST_TURNS})
            runner.call(list_turns, 0, 1, owner, end)
            count = int(runner.states["crossing.turn_count"][0])
            program.tables.setdefault(
                (name, end), np.r_[np.unique(turns[:count]), np.inf] if count < _MOST_TURNS else None
            )
        if (table := program.tables[name, end]) is None:
            return
        fields |= {name: table, f"{name[:-1]}_count": len(table)}
    assign(description.conditions[:1], fields)
