"""One replicate, moved from census to census by the page's buttons."""

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ibm.errors import IbmError
from ibm.model.fish_model import FishModel
from ibm.spec.scenario import Scenario, system_of

from .controls import chosen_scenario

MOST_STEPS = 200


@dataclass(frozen=True, eq=False)
class Frame:
    """What the page draws. Another thread may be taking the next step meanwhile."""

    census: pd.DataFrame
    bins: pd.DataFrame  # the histograms of the last census

    @property
    def time(self) -> float:
        return float(self.census["time"].iloc[-1])


class _Replicate(FishModel):
    def frame_at(self, time: float) -> Frame:
        self._calendar.stop_stepping()  # a census may lie a million units of time ahead
        self._calendar.run_until(time)
        self._catch_up()
        tables = self._recorder.tables()
        bins = tables["histograms"]
        latest = bins.slice(len(bins) - len(bins) // len(tables["census"]))
        return Frame(tables["census"].to_pandas(), latest.to_pandas())


class Playback:
    """What SolaraViz steps, and builds again from the controls at each reset. A step of the Mesa model inside is one
    unit of time, which may be the whole run; a step here reaches the next census. A fault becomes ``message``."""

    def __init__(self, source: Scenario, **kwargs: Any) -> None:  # Mesa 3.3 asks for the name "kwargs"
        self.source, self.steps, self.running = source, 0, True
        self.chosen: Scenario | None = None
        self.frame: Frame | None = None
        self.message = ""
        try:
            self.chosen = chosen_scenario(source, kwargs)
            run = system_of(self.chosen).run
            self._stops = [*run.census[: -1 : math.ceil((len(run.census) - 1) / MOST_STEPS)], run.census[-1]]
            self._replicate = _Replicate(self.chosen, seed=run.seed)
            self.frame = self._replicate.frame_at(0.0)
        except IbmError as error:
            self._stop(error)

    @property
    def time(self) -> float:
        return self.frame.time if self.frame else 0.0

    def step(self) -> None:
        if not self.running:
            return
        try:
            self.frame = self._replicate.frame_at(self._stops[self.steps + 1])
        except IbmError as error:
            self._stop(error)
        else:
            self.steps += 1
            self.running = self.steps + 1 < len(self._stops)

    def _stop(self, error: IbmError) -> None:
        self.running, self.message = False, str(error)
