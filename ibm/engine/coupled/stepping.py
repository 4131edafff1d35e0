"""Take a replicate from one step to the next. Between two, time stands still and conditions are read on true values."""

from ibm.engine.events.environment import Environment, move_environment, store_environment
from ibm.engine.events.holds import Holds, close_hold, note_jumps, open_hold
from ibm.engine.events.noise import Noise, close_step, open_step
from ibm.engine.growth.reading import Growth, anchor_all
from ibm.engine.state.context import Context, instant
from ibm.native.jit import inner

from .changes import Changes, start_afresh
from .clocks import Clocks, stand_by
from .tracking import Tracking, track_afresh
from .window import Window


class Stepping(Context):
    """``horizon`` is the end of the open hold, or the present if none is open. It never passes ``limit``."""

    changes: Changes
    clocks: Clocks
    environment: Environment
    growth: Growth
    holds: Holds
    noise: Noise
    tracking: Tracking
    window: Window

    limit: float  # the next entry on the calendar that can change anything


@inner
def end_hold(stepping: Stepping, _: int, time: float) -> None:
    """Bring the fish, the environment and the totals up to the present."""
    if stepping.holds.is_open:
        note_jumps(stepping.holds)
        move_environment(stepping.environment, time, stepping.now)
        store_environment(stepping.environment, time)
        anchor_all(stepping.growth, time)
        track_afresh(stepping.tracking)
        close_hold(stepping.holds)
    stepping.horizon = time


@inner
def turn_step(stepping: Stepping, stop: float) -> bool:
    """At the horizon: close what is open, or open what is next. False if that has to wait until after the stop."""
    noise, time, kinds = stepping.noise, stepping.time, stepping.model.stepping
    noisy, soon = (
        stepping.model.traits.noise_count + stepping.model.environment.noise_count,
        instant(stepping, 0.0, time),
    )
    if stepping.holds.is_open or (noise.is_open and noise.end <= time + soon):
        judged = kinds.judged or (stepping.holds.cut and stepping.model.conditions_column)
        end_hold(stepping, 0, time)
        if noise.end <= time + soon:
            close_step(noise)
        if not judged:
            stand_by(stepping.clocks)
            return True
    elif time >= stepping.limit or time + soon >= stop:
        return False
    else:
        if not noise.is_open:
            open_step(noise, stepping.limit)
        if noisy:
            track_afresh(stepping.tracking)
        stepping.horizon, noisy = open_hold(stepping.holds, noise.end), 0
    if noisy:
        track_afresh(stepping.tracking)
    start_afresh(stepping.changes)
    return True
