"""Time the first fall of abundance to each of some levels."""

from ibm.compiler.layout import ARRIVALS, UPDATES
from ibm.engine.state.context import HALTED, RUNNING, Context
from ibm.engine.state.model import REGROUP, RESCHEDULE
from ibm.engine.state.store import Store
from ibm.native.jit import inner
from ibm.native.primitives import STREAM, Floats, bits_of

from .clocks import Clocks, schedule_population
from .window import Window


class Levels(Context):
    """The first ``crossed`` entries of ``crossings`` are filled in."""

    clocks: Clocks
    store: Store
    window: Window

    abundances: Floats  # falling
    count: int
    halts: int  # the replicate stops at the last level
    next: float  # the level to come; negative if there is none
    crossed: int
    crossings: Floats
    reseeds: Floats  # per level: new bits for the two streams, or 0


@inner
def cross_levels(levels: Levels) -> None:
    """Note when abundance first falls to each level. A new seed there starts a new future from the same past."""
    while levels.store.count <= levels.next:
        level = levels.crossed
        levels.crossings[level], levels.crossed = levels.time, level + 1
        levels.next = levels.abundances[level + 1] if level + 1 < levels.count else -1.0
        if bits_of(levels.reseeds[2 * level]):
            levels.world[STREAM], levels.environment_stream = levels.reseeds[2 * level], levels.reseeds[2 * level + 1]
            levels.window.stale |= REGROUP | RESCHEDULE
            schedule_population(levels.clocks, ARRIVALS, levels.time)
            schedule_population(levels.clocks, UPDATES, levels.time)
    if levels.halts and levels.crossed == levels.count and levels.status == RUNNING:
        levels.status = HALTED
