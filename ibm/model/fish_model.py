"""One replicate as a model that Mesa users step, collect from and steer."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NoReturn

import mesa
import numpy as np
import pandas as pd

from ibm.compiler.program import Program
from ibm.engine.host.census import read_census
from ibm.engine.host.description import Description
from ibm.engine.host.population import Population
from ibm.engine.host.steering import adopt, remove
from ibm.errors import InputError, RunError
from ibm.spec.arguments import fresh_seed, whole_number
from ibm.spec.scenario import Scenario, ScenarioLike, as_scenario, system_of, with_founders
from ibm.spec.times import MAX_REPLICATES, MAX_SEED, tidy
from ibm.spec.warnings.log import warn_about

from .agents import FishAgent
from .batch_run import SignatureThatKeepsSeeds, report_the_last_step
from .block import BlockModel
from .calendar import Calendar


class FishModel(BlockModel):
    """A step is one unit of the scenario's time. Left alone, the model follows the path that ``ibm.run`` gives the
    same seed and replicate; looking at it, however often, changes nothing.

    Further keywords set parameters, as ``batch_run`` and SolaraViz pass them. ``rng`` is Mesa's name for the seed. As
    in Mesa, a model given none takes a fresh one (``run_seed``), so that iterations differ whatever the file says.
    """

    running: bool
    __signature__ = SignatureThatKeepsSeeds()

    def __init__(
        self,
        scenario: ScenarioLike,
        *,
        seed: int | None = None,
        rng: int | None = None,
        replicate: int = 0,
        parameters: Mapping[str, Any] | None = None,
        agents: bool = False,
        **values: Any,
    ) -> None:
        changes = {**(parameters or {}), **values}
        self._source = as_scenario(scenario).replace(changes) if changes else as_scenario(scenario)
        system = system_of(self._source)
        warn_about(self._source)
        if seed is not None and rng is not None:
            raise InputError("give either seed or rng, not both")
        seed = next((x for x in (seed, rng) if x is not None), fresh_seed())
        self.run_seed = whole_number("seed", seed, 0, MAX_SEED)
        self._population = Population(
            Description(Program(system), ids=True, logged=False),
            self.run_seed,
            [whole_number("replicate", replicate, 0, MAX_REPLICATES)],
        )
        self._wants_agents = agents
        self._agent_of: dict[int, FishAgent] = {}
        self._callbacks: list[_Callback] = []
        self._counted = False
        super().__init__([self._population], self.run_seed, ())
        self._check()
        self._update_agents()
        self.datacollector = mesa.DataCollector({name: _reporter(name) for name in ("time", *system.columns)})
        self.datacollector.collect(self)
        report_the_last_step(self)

    def __reduce_ex__(self, protocol: object) -> NoReturn:
        raise TypeError(
            "a FishModel cannot be copied or pickled, as compiled code holds the addresses of its fish. For a twin, "
            f"make another with seed={self.run_seed} and the same arguments, and steer it alike"
        )

    def step(self) -> None:
        """Move on to the next whole unit of time, then collect data. A subclass that adds to this calls it first."""
        self._calendar.run_until(float(self.steps))
        self._arrive()
        self.datacollector.collect(self)

    def run_until(self, end_time: float) -> None:
        """Move on to a time, taking a step at each whole unit on the way."""
        end = min(float(end_time), self._duration)
        while self.steps + 1 <= end:
            if self._calendar.takes_steps:
                self._calendar.run_until(self.steps + 1.0)
            else:
                self.step()
        self._calendar.run_until(end)
        self._arrive()

    def _arrive(self) -> None:
        self._catch_up()
        for callback in self._callbacks:  # the scheduler may hold them behind this step
            callback.fire()
        self._update_agents()
        self.running = self.running and self.now < self._duration

    @property
    def now(self) -> float:
        """The time of the fish: that of Mesa's scheduler, up to the scenario's duration."""
        return min(self._calendar.time, self._duration)

    @property
    def _duration(self) -> float:
        return self._population.description.system.run.duration

    @property
    def state(self) -> dict[str, float]:
        """The census columns at this moment. An undefined value is NaN."""
        self._look()
        return {"time": self.now, **self._columns}

    @property
    def census(self) -> pd.DataFrame:
        """The scenario's censuses so far."""
        self._catch_up()
        return self._recorder.tables()["census"].to_pandas()

    @property
    def fish(self) -> pd.DataFrame:
        """The living fish, by id, with their parent, age and traits."""
        return self._living().sort_index()

    def fish_agents(self) -> Any:
        """The living fish as ``self.agents``, brought up to date. With ``agents=True`` each step does this."""
        living = self.fish.to_dict("index")
        for fish_id in self._agent_of.keys() - living.keys():
            self.deregister_agent(self._agent_of.pop(fish_id))
        for fish_id, traits in living.items():
            if fish_id not in self._agent_of:
                self._agent_of[fish_id] = FishAgent(self, fish_id)
            self._agent_of[fish_id].traits = traits
        return self.agents

    def add_callback(
        self, callback: Callable[[FishModel], object], *, at: float, every: float | None = None, until: float = math.inf
    ) -> None:
        """Call ``callback(model)`` on the calendar, after the scenario's own events and census of that time."""
        if not callable(callback) or not at >= self.now or not (every is None or every > 0):
            raise InputError(f"a callback must be callable, with at >= {self.now:g} (now) and every > 0")
        self._callbacks.append(_Callback(self, self._calendar, callback, at, every, min(until, self._duration)))
        self._callbacks[-1].schedule()
        self._callbacks[-1].fire()

    def stock(
        self, count: float | str, *, age: float | str = 0, traits: Mapping[str, float | str] | None = None
    ) -> None:
        """Add fish now, described as in ``[[initial]]``: by numbers or formulas."""
        self._catch_up()
        self._adopt(with_founders(self._source, count, age, traits or {}), founders=True)

    def remove_fish(self, ids: Iterable[int]) -> None:
        """Take the living fish with these ids out now."""
        living, wanted = self._living(), np.array(list(ids))
        if wanted.dtype == bool or not np.isin(wanted, living.index).all():
            raise InputError("remove_fish takes the ids of living fish, such as model.fish.query('age > 5').index")
        chosen = living.index.isin(wanted)
        weighed = system_of(self._source).weight is not None
        remove(self._population, chosen, math.fsum(living["weight"][chosen]) if weighed else 0.0)
        for fish_id in self._agent_of.keys() & set(wanted.tolist()):
            self.deregister_agent(self._agent_of.pop(fish_id))
        self._resume()

    def set_parameters(self, **values: float | str) -> None:
        """Change parameters from now on. The fish keep the traits that they have reached."""
        self._catch_up()
        changed = self._source.replace(values)
        old, new = system_of(self._source), system_of(changed)
        edges = [[list(x.edges) for x in system.histograms.values()] for system in (old, new)]
        calendars = [[(x.times, x.bag and x.bag.limit) for x in system.events] for system in (old, new)]
        if any("." in key for key in values) or replace(old.run, seed=0) != replace(new.run, seed=0):
            raise InputError(f"{old.name}: only parameters can be changed during a run, and none that [run] reads")
        if edges[0] != edges[1] or calendars[0] != calendars[1]:
            raise InputError(f"{old.name}: the calendar, bag limits and histograms cannot be changed during a run")
        self._source = changed
        self._adopt(changed, founders=False)

    def _adopt(self, scenario: Scenario, *, founders: bool) -> None:
        program = Program(system_of(scenario), after=self._population.description.program)
        adopt(self._population, Description(program, ids=True, logged=False, steered=True))
        if founders:
            self._population.found(len(program.initial) - 1)
        self._resume()

    def _resume(self) -> None:
        self._counted = False
        self._agenda.resume()
        self._population.advance(self.now)  # whatever has just turned true happens at once
        self._check()

    def _check(self) -> None:
        if self._population.fault:
            self.running = False
            raise RunError(self._population.fault)

    def _catch_up(self) -> None:
        self._counted &= self._agenda.time == self.now
        self._agenda.reach(self.now)
        self._check()

    def _on_entry(self) -> None:
        self._counted = False
        super()._on_entry()

    def _look(self) -> None:
        self._catch_up()
        if not self._counted:
            self._take_census()
            self._check()
            columns = read_census(self._shards)[0]
            self._columns = {name: x[0].item() if np.isfinite(x[0]) else math.nan for name, x in columns.items()}
            self._counted = True

    def _living(self) -> pd.DataFrame:
        self._look()
        table = self._recorder.living_fish().drop_columns(["replicate", "time"])
        fish = table.drop_columns("parent").to_pandas()
        fish.insert(1, "parent", table["parent"].to_pandas(types_mapper=lambda _: pd.Int64Dtype()))
        return fish.set_index("id")

    def _update_agents(self) -> None:
        if self._wants_agents:
            self.fish_agents()


def _reporter(column: str) -> Callable[[FishModel], float]:
    """Not a partial, which Mesa 3.4.1 and 3.4.2 call with no model."""
    return lambda model: model.state[column]


class _Callback:
    """Holds the user's function, which Mesa's weak references would let go."""

    def __init__(
        self,
        model: FishModel,
        calendar: Calendar,
        call: Callable[..., object],
        at: float,
        every: float | None,
        until: float,
    ) -> None:
        self.model, self.calendar, self.call = model, calendar, call
        self.at, self.every, self.until, self.fired = at, every, until, 0

    @property
    def due(self) -> float:
        time = tidy(self.at + self.fired * (self.every or 0))
        return time if time <= self.until and (self.every or not self.fired) else math.inf

    def schedule(self) -> None:
        if self.due < math.inf:
            self.calendar.schedule(max(self.due, self.calendar.time), self.fire)

    def fire(self) -> None:
        if self.due <= tidy(self.calendar.time):
            self.fired += 1
            self.schedule()
            self.call(self.model)
