"""The run's settings, and the times on its calendar."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace

from ibm.formula.draws import NOT_NEGATIVE, POSITIVE

from . import schema
from .names import Names
from .system import Event, Settings
from .ties import TIE

MAX_TIMES = 1_000_000
MAX_REPLICATES = 1_000_000_000
MAX_FISH = 1_000_000_000
MAX_SEED = 2**63 - 1


def tidy(time: float) -> float:
    """Round away the last bits, so that 3 x 0.1 and 0.3 are one time on the calendar."""
    return float(f"{time:.14g}")


def read_settings(names: Names, run: schema.Run) -> Settings:
    duration = tidy(names.number("run.duration", run.duration, POSITIVE))
    if not 1e-9 <= duration <= 1e12:
        names.fail("run.duration", "must lie between 1e-9 and 1e12; choose another unit of time")
    if isinstance(run.census, list):
        census = _listed(names, "run.census", run.census)
        if census and max(census) > duration:
            names.fail("run.census", f"the time {max(census):g} lies after the duration, {duration:g}")
    else:
        interval = duration / 100 if run.census is None else names.number("run.census", run.census, POSITIVE)
        census = _series(names, "run.census", 0, interval, duration)
    step = _default_step(duration) if run.step is None else names.number("run.step", run.step, POSITIVE)
    refine = names.whole_number("run.refine", run.refine, 1, 1024)
    step /= refine
    if duration / step > 10 * MAX_TIMES:
        names.fail("run.step", f"this gives more than {10 * MAX_TIMES:,} steps")
    return Settings(
        duration=duration,
        census=tuple(sorted({0.0, *census, duration})),
        replicates=names.whole_number("run.replicates", run.replicates, 1, MAX_REPLICATES),
        seed=None if run.seed is None else names.whole_number("run.seed", run.seed, 0, MAX_SEED),
        step=step,
        fixed_step=run.step is not None,
        refine=refine,
        max_fish=names.whole_number("run.max_fish", run.max_fish, 1, MAX_FISH),
        time_unit=run.time_unit,
    )


def _default_step(duration: float) -> float:
    """A round number, so that round census times fall on the grid. It must not depend on the census itself."""
    most = max(min(duration / 400, 0.1), duration / 100_000)
    power = 10.0 ** math.floor(math.log10(most) + 1e-9)
    return tidy(5 * power if 5 * power <= most * (1 + 1e-9) else power)


def read_calendar(names: Names, key: str, event: schema.Event, duration: float) -> tuple[float, ...]:
    every = None if event.every is None else names.number(f"{key}.every", event.every, POSITIVE)
    if every is None and event.until is not None:
        names.fail(f"{key}.until", "'until' ends a series, so it needs 'every'")
    given = [every] if event.at is None else event.at if isinstance(event.at, list) else [event.at]
    starts = _listed(names, f"{key}.at", given)
    if every is None:
        return tuple(sorted({min(time, duration) for time in starts if time <= duration * (1 + TIE)}))
    end = duration if event.until is None else min(duration, names.number(f"{key}.until", event.until, NOT_NEGATIVE))
    times: set[float] = set()
    for start in starts:
        times.update(_series(names, f"{key}.every", start, every, tidy(end), MAX_TIMES // len(starts)))
    return tuple(sorted(times))


def _listed(names: Names, key: str, sources: list[object]) -> list[float]:
    return [tidy(names.number(key, source, NOT_NEGATIVE)) for source in sources]


def _series(names: Names, key: str, start: float, interval: float, end: float, most: int = MAX_TIMES) -> list[float]:
    if (end - start) / interval > most:
        names.fail(key, f"this gives more than {most:,} times")
    times = (tidy(start + k * interval) for k in range(int(max(end - start, 0) / interval) + 2))
    return [min(time, end) for time in times if time <= end * (1 + TIE)]


def merge_times(run: Settings, events: Sequence[Event]) -> tuple[Settings, tuple[Event, ...]]:
    """Make equal times one number, even where ``tidy`` has rounded them apart. No census moves an event."""
    kept: list[float] = []
    for time in sorted({run.duration, *(time for event in events for time in event.times or ())}, reverse=True):
        if not kept or time < kept[-1] * (1 - TIE):
            kept.append(time)
    kept.reverse()

    def merged(times: Sequence[float]) -> tuple[float, ...]:
        nearest = ((time, kept[bisect_left(kept, time * (1 - TIE), hi=len(kept) - 1)]) for time in times)
        return tuple(sorted({known if abs(known - time) <= TIE * known else time for time, known in nearest}))

    events = [event if event.times is None else replace(event, times=merged(event.times)) for event in events]
    return replace(run, census=merged(run.census)), tuple(events)
