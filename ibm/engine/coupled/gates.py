"""Follow the gates: the parts of the fish's conditions that read shared values and no fish.

When a gate moves, any fish's condition may turn. But one that is compared with a trait, as in ``length > 200 + 0.01 *
abundance``, moves at most events and concerns few fish. Such gates get bands in several grades, each wider than the
last. A fish takes the highest grade over whose bands its conditions cannot turn for a while, and is looked at again
only then, or when a gate leaves those bands. Grade 0 has bands of no width, and its fish are searched exactly.
"""

import math

from ibm.compiler.layout import FISH
from ibm.engine.state.context import Context, fill
from ibm.engine.state.model import NEARBY, RESCHEDULE
from ibm.engine.state.store import Store
from ibm.engine.timing.crossing import Crossing, is_steady
from ibm.native.jit import inlined, inner
from ibm.native.primitives import BORN, TIME, Floats, bits_of, shift

GRADES = 10
_RATIO = 6  # between two grades, in the width of the bands and in the time that is looked ahead
_MEMORY = 32  # moves


class Gates(Context):
    """The banded gates come first. Each lies in its band of every grade that has no bit in ``left``."""

    crossing: Crossing
    store: Store

    values: Floats
    bands: Floats  # per grade and banded gate, two ends
    left: int
    moves: int  # of the banded gates; the time of the last, the usual time between two, and their usual size per gate
    moved_at: float
    pause: float
    jumps: Floats
    reading: Floats  # scratch, as is the next
    padded: Floats


@inlined
def _bands(gates: Gates, grade: int) -> Floats:
    return shift(gates.bands, 2 * grade * gates.model.shared.banded_gates)


@inner
def read_gates(gates: Gates, counted: bool) -> int:
    """What has gone stale since the last reading. ``counted``: any move is that of one event."""
    shared, new, old, stale, moved = gates.model.shared, gates.reading, gates.values, 0, False
    if shared.gate_count:
        gates.crossing.seen[TIME] = gates.time
        fill(gates, shared.gates, gates.crossing.seen, new)
    for i in range(shared.gate_count):
        if bits_of(new[i]) != bits_of(old[i]):
            moved, stale = moved or i < shared.banded_gates, stale | (NEARBY if i < shared.banded_gates else RESCHEDULE)
    if moved and counted:
        gates.moves += 1
        weight = 1 / min(gates.moves, _MEMORY)
        gates.pause, gates.moved_at = gates.pause + weight * (gates.time - gates.moved_at - gates.pause), gates.time
        for i in range(shared.banded_gates):
            gates.jumps[i] += (
                weight * (abs(new[i] - old[i]) - gates.jumps[i]) if math.isfinite(new[i] - old[i]) else 0.0
            )
    for i in range(shared.gate_count):
        old[i] = new[i]
        for grade in range(GRADES if moved and i < shared.banded_gates else 0):
            gates.left |= (not _bands(gates, grade)[2 * i] <= new[i] <= _bands(gates, grade)[2 * i + 1]) << grade
    return stale


@inner
def centre_bands(gates: Gates, grades: int) -> None:
    """Those of the grades that have a bit."""
    reach, gates.left = 0.0, gates.left & ~grades
    for grade in range(GRADES):
        for i in range(gates.model.shared.banded_gates if grades >> grade & 1 else 0):
            ends = shift(_bands(gates, grade), 2 * i)
            ends[0], ends[1] = gates.values[i] - reach * gates.jumps[i], gates.values[i] + reach * gates.jumps[i]
        reach = _RATIO * max(reach, 1.0)


@inner
def grade_of(gates: Gates, row: Floats, age: float, highest: int) -> tuple[int, float]:
    """A fish's grade and, above 0, the time up to which it holds."""
    grade, moves = 0, 1
    while gates.moves and grade < highest and _RATIO * moves < gates.store.count:
        grade, moves = grade + 1, _RATIO * moves
    pause = max(gates.pause, gates.time - gates.moved_at, 1e-9 * gates.model.duration)
    while grade:
        until, bands = min(gates.time + 2 * moves * pause, gates.horizon), _bands(gates, grade)
        for j in range(2 * gates.model.shared.banded_gates):  # beyond the reach of any tie
            gates.padded[j] = bands[j] + (1e-9 if j & 1 else -1e-9) * abs(bands[j])
        last = max(until * (1 + 1e-9) - row[BORN], age)
        if is_steady(gates.crossing, row, FISH, age, last, gates.model.shared.in_bands, gates.padded):
            return grade, until
        grade, moves = grade - 1, moves // _RATIO
    return 0, math.inf
