"""What is due at each entry of the calendar, and in what order."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import groupby

import numpy as np

from ibm.engine.host.faults import too_many
from ibm.engine.host.population import Population
from ibm.engine.host.weather import catch_up_weather


class Agenda:
    """At one time: the fish move up to it, calendar events happen in file order, and the census is taken.

    A census changes nothing, so it never ends an interval.
    """

    def __init__(self, shards: Sequence[Population], on_census: Callable[[], None]) -> None:
        self.shards, self._on_census = shards, on_census
        program = shards[0].description.program
        self._run = program.system.run
        self._has_conditions = any(event.when for event in program.system.events)
        numbers = {
            code.event.name: number for number, code in enumerate(program.events) if code.event.times is not None
        }
        due = sorted(
            (time, rank, numbers[event.name])
            for rank, event in enumerate(program.system.events)
            for time in event.times or ()
            if event not in program.needs.weather.events
        )
        self._pulses = deque((time, [x[1:] for x in group]) for time, group in groupby(due, key=lambda x: x[0]))
        self._censuses = deque(self._run.census)
        self._horizon = self.time = 0.0
        self._pool = ThreadPoolExecutor(len(shards) - 1) if len(shards) > 1 else None
        for block in range(len(program.initial)):
            self.each(Population.found, block)

    def each(self, method: Callable[..., None], *args: object, **options: object) -> None:
        first, *others = self.shards
        waiting = [self._pool.submit(method, shard, *args, **options) for shard in others if self._pool]
        try:
            method(first, *args, **options)
        finally:
            for future in waiting:
                future.result()
        for shard in others:
            if shard.fault and not first.fault:
                first.drop(0, shard.fault)

    @property
    def next_time(self) -> float:
        return min(self._horizon, self._censuses[0]) if self._censuses and self.shards[0].count else math.inf

    def reach(self, time: float) -> None:
        """Do all that is due by this time. Asking again does nothing."""
        while (entry := self.next_time) <= time:
            if entry > self.time:
                self._advance(entry)
            ends_interval = entry == self._horizon
            if ends_interval:
                self._end_interval()
            if entry == self._censuses[0] and self.shards[0].count:
                self._censuses.popleft()
                self._catch_up_weather()
                self._on_census()
            if ends_interval and self._censuses:
                self._start_interval()
        if self.time < time and self.next_time < math.inf:
            self._advance(time)
        self._catch_up_weather()

    def _catch_up_weather(self, rank: float = math.inf) -> None:
        if self.shards[0].description.weather_entries:
            self.each(catch_up_weather, self.time, rank)

    def _advance(self, time: float) -> None:
        self.time = time
        self.each(Population.advance, time)
        self._check_size()

    def _check_size(self) -> None:
        first = self.shards[0]
        sizes = sum(shard.states["store.count"] for shard in self.shards) if first.count else np.zeros(0)
        for index in np.flatnonzero(sizes > self._run.max_fish)[:1]:
            first.drop(int(index), too_many(first.description, self.time, first.replicates[index]))

    def _end_interval(self) -> None:
        events = self._pulses.popleft()[1] if self._pulses and self._pulses[0][0] == self.time else []
        with self.shards[0].unwatched():
            for rank, event in [(0, None), *events]:
                if event is not None:
                    self._catch_up_weather(rank)
                    self.each(Population.pulse, event)
                if self._has_conditions and (event is not None or self.time == 0):
                    self.each(Population.restart, self.time)  # whatever has just turned true happens at once
                    self.each(Population.advance, self.time)
        if self.time == self._run.duration and (events or self._has_conditions):
            self.each(Population.restart, self.time)  # a last fall in abundance must still be noticed
        self._check_size()

    def _start_interval(self) -> None:
        self._horizon = self._pulses[0][0] if self._pulses else self._run.duration
        self.resume()

    def resume(self) -> None:
        """Also needed after the fish or the parameters have been changed from outside."""
        self.each(Population.restart, max(self._horizon, self.time))

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown()
