"""A block of replicates in the engine, and what the calendar can ask of it."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

from ibm.compiler.emit import addresses
from ibm.compiler.program import Program
from ibm.engine.calendar import add_founders, apply_calendar_event, apply_weather, set_constants
from ibm.engine.coupled.loop import follow_coupled, restart_coupled
from ibm.engine.events.responses import CHANGE
from ibm.engine.events.totals import take_census
from ibm.engine.growth.tabulation import tabulate
from ibm.engine.independent import follow_lives, restart_lives
from ibm.engine.state.context import HALTED
from ibm.engine.state.streams import ENVIRONMENT_STREAM, FISH_STREAM, stream_seeds
from ibm.engine.timing.crossing import list_turns
from ibm.engine.timing.thinning import TABLED
from ibm.native.primitives import CURVES, STREAM

from . import tasks
from .description import Description
from .envelope import make_envelopes
from .growth_clocks import make_growth_clocks
from .memory import assign
from .runner import Runner
from .turns import make_turn_tables
from .watch import Watch, start_watch
from .weather import forecast

# The bias per squared relative change in a step; it adds up over at most a few lifetimes.
_BIAS_OF_CHANGE, _BIAS_OF_NOISE, _MOST_TURNOVER = 0.2, 0.25, 4


def load_kernels(program: Program, *, listing: bool) -> None:
    addresses(program.source)
    needed = [set_constants, tasks.bound_cells, add_founders, take_census]
    needed += (
        [restart_coupled, follow_coupled] if program.coupled else [restart_lives, follow_lives, tasks.conclude_census]
    )
    needed += [apply_calendar_event] if any(event.times for event in program.system.events) else []
    needed += [tabulate] if program.growth_clocks else []
    needed += [list_turns] if program.timings.shared_turns else []
    needed += [apply_weather] if program.needs.weather.events else []
    for task in needed + ([tasks.list_fish] if listing else []):
        tasks.kernel(task)


class Population(Runner):
    def __init__(
        self,
        description: Description,
        seed: int,
        replicates: Sequence[int],
        *,
        environments: Sequence[int] | None = None,
        shard: tuple[int, int] = (0, 1),
        watch: Watch | None = None,
        cancel: threading.Event | None = None,
    ) -> None:
        super().__init__(description, replicates, cancel)
        run, states = description.system.run, self.states
        states["store.shard"], states["store.shards"] = shard
        states["store.ceiling"], states["regrouping.span"] = 2 * run.max_fish + 1024, run.duration / 200
        assign(
            states, {"pulse.originals": -1, "holds.planned": run.step, "levels.next": -1, "effects.last_instant": -1}
        )
        states["tracking.tied_at"], states["interpolation.span"] = -1, run.duration / 16
        self.array("clocks.spans")[:] = run.duration / 8
        self.array("context.world")[:, STREAM] = stream = stream_seeds(seed, replicates[: self.count], FISH_STREAM)
        environments = replicates if environments is None else environments
        self._environment_streams = stream_seeds(seed, environments, ENVIRONMENT_STREAM)
        if not description.program.coupled:
            arrivals = description.lives(self.array("store.population_rows")[:, : description.width])
            arrivals["stream"], arrivals["window"] = stream, run.duration / 8
        if watch is not None:
            start_watch(self.storage, watch)
        self.set_parameters(starting=True)

    def set_parameters(self, *, starting: bool, oldest: float = 0.0) -> None:
        description, world = self.description, self.array("context.world")
        world.view(np.uint64)[:, CURVES] = description.curves.ctypes.data
        for name, value in description.system.values.items():
            world[:, description.layout.parameters[name]] = value
        later = self.states["context.environment_stream"].copy()
        # A change of parameters leaves their draws as they were.
        self.states["context.environment_stream"] = self._environment_streams[: self.count]
        self.do(set_constants, starting)
        if not starting:
            self.states["context.environment_stream"] = later
        for name, position in (description.layout.parameters | self._starts()).items():
            for index in np.flatnonzero(~np.isfinite(self.array("context.world")[:, position]))[:1]:
                self._refuse(int(index), name)
        if self.count and description.weather_entries:
            forecast(self)
        oldest = max(oldest, description.program.needs.extents.oldest)  # any age at time 0
        clocks = make_growth_clocks(self, oldest)
        if description.program.coupled:
            singular = description.program.timings.singular
            self.array("search.private")[:], self.states["search.any_private"] = 0, TABLED * bool(singular)
            self.array("search.private")[:, singular] = 1
        if self.count:
            make_envelopes(self, clocks, oldest)
            make_turn_tables(self, oldest)

    def _starts(self) -> dict[str, int]:
        layout = self.description.layout
        return {name: layout.now + layout.shared[name] for name in self.description.system.environment}

    def _refuse(self, index: int, name: str) -> None:
        system = self.description.system
        formula = system.parameters.get(name) or system.environment[name].start
        cause = f"the value drawn for replicate {self.replicates[index]} is infinite or not a number"
        self.drop(index, f"{system.name}, {formula.key}: {cause}\n    {formula.text}")

    def found(self, block: int) -> None:
        self._settle()
        self.do(add_founders, block)

    def _settle(self) -> None:
        """Whatever happens next happens at the present time."""
        self.storage.states["context.time"] = self.time

    def restart(self, horizon: float) -> None:
        """Start afresh from the present state, looking no further ahead than the horizon."""
        self._settle()
        self.storage.states["context.horizon"] = horizon
        self.do(restart_coupled if self.description.program.coupled else restart_lives)

    def advance(self, time: float) -> None:
        self.time = time
        self.do(follow_coupled if self.description.program.coupled else follow_lives)

    @contextmanager
    def unwatched(self) -> Iterator[None]:
        """Abundance is judged only once all that the calendar holds for an instant is over, as a census sees it."""
        levels = self.storage.states["levels.next"]
        waiting, levels[:] = levels.copy(), -1
        yield
        levels[:] = waiting

    def pulse(self, event: int) -> None:
        self._settle()
        self.do(apply_calendar_event, event)

    def step_bias(self) -> float:
        """A rough measure of the relative bias that steps give a mean, added up over the replicates."""
        held, formulas = self.array("holds.values"), self.array("responses.formulas")
        with np.errstate(all="ignore"):
            changes = np.minimum(np.nan_to_num(CHANGE**2 * held["changes"] / held["allowances"]), 1)
            errors = np.nan_to_num(formulas["error"] / formulas["size"])[:, : self.description.program.flow_count]
        feedback = (_BIAS_OF_CHANGE * np.minimum(held["activity"], _MOST_TURNOVER) * changes).max(axis=1, initial=0)
        noise = _BIAS_OF_NOISE * self.states["noise.coarseness"] / self.description.system.run.duration
        return float(np.sum(np.maximum(feedback, errors.max(axis=1, initial=0)) + noise))

    def take_census(self, *, late_bins: bool) -> None:
        self.do(take_census, late_bins)

    def list_fish(self) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """Each living fish's index in the block, and the fish: time, age, traits, then its id and its parent's."""
        counts = np.where(self.states["context.status"] == HALTED, 0, self.states["store.count"])
        listing = np.empty((counts.sum(), self.description.view_width + 2))
        self.states["totals.listing"] = listing.ctypes.data + listing.strides[0] * (np.cumsum(counts) - counts)
        self.do(tasks.list_fish)
        return np.repeat(np.arange(len(counts)), counts), listing
