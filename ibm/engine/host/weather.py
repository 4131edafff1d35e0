"""Draw each replicate's weather ahead, into curves of its own."""

from bisect import bisect_right

import numpy as np

from ibm.compiler.weather import curve_of
from ibm.engine.calendar import apply_weather
from ibm.native.primitives import CURVES

from .description import block_ends
from .memory import assign
from .runner import Runner
from .storage import MOST_BYTES

_CHANGED = ("context.world", "accounts.tallies", "environment.stored")


def forecast(runner: Runner) -> None:
    """Carry out the updates that are still to come, note what they draw, and undo them. The past is as the present."""
    description, storage, weather = runner.description, runner.storage, runner.description.program.needs.weather
    memory, entries = description.memory, np.array(description.weather_entries)
    storage.count = min(storage.count, max(1, MOST_BYTES // description.curves.nbytes))
    curves = memory.keep(np.tile(description.curves, (runner.count, 1)))
    runner.array("context.world").view(np.uint64)[:, CURVES] = curves.ctypes.data + curves.strides[0] * np.arange(
        runner.count
    )
    size, positions = len(weather.times) + 1, [description.layout.shared[name] for name in weather.names]
    starts = [
        int(curves[0, 3 * list(description.system.curves).index(curve_of(name))]) + size for name in weather.names
    ]
    for start, position in zip(starts, positions, strict=True):
        curves[:, start : start + size] = runner.array("context.world")[:, [description.layout.now + position]]
    fields = {
        "times": memory.floats(entries[:, 0]),
        "events": memory.ints(entries[:, 2]),
        "points": memory.ints(np.searchsorted(weather.times, entries[:, 0]) + 1),
        "value_count": len(positions),
        "positions": memory.ints(positions),
        "starts": memory.ints(starts),
    }
    assign(storage.states, {f"weather.{name}": value for name, value in fields.items()})
    runner.drained_logs()
    states, arrays = runner.states.copy(), [runner.array(name).copy() for name in _CHANGED]
    runner.states["weather.ahead"] = True
    runner.do(apply_weather, len(entries))
    runner.states[:] = states[: runner.count]
    for name, before in zip(_CHANGED, arrays, strict=True):
        runner.array(name)[:] = before[: runner.count]
    for start in starts:
        ends = block_ends(curves[:, start : start + size])
        curves[:, start + size : start + size + ends.shape[-1]] = ends


def catch_up_weather(runner: Runner, time: float, rank: float) -> None:
    """Carry out the updates that come before this place on the calendar."""
    due = bisect_right(runner.description.weather_entries, (time, rank))
    if runner.count and due > runner.states["weather.done"][0]:
        runner.do(apply_weather, due)
