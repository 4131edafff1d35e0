"""Mesa's event scheduler, behind one face for the releases that differ in how it is reached."""

from collections.abc import Callable
from typing import Any

import mesa


class Calendar:
    """Mesa holds callbacks weakly, so schedule only bound methods of living objects."""

    def __init__(self, model: mesa.Model) -> None:
        self._model = model
        self._simulator: Any = None
        if not hasattr(model, "schedule_event"):
            from mesa.experimental.devs import DEVSimulator

            self._simulator = DEVSimulator()
            self._simulator.setup(model)

    @property
    def time(self) -> float:
        return float((self._simulator or self._model).time)

    def schedule(self, time: float, callback: Callable[[], None]) -> None:
        if self._simulator:
            self._simulator.schedule_event_absolute(callback, time)
        else:
            self._model.schedule_event(callback, at=time)

    def run_until(self, time: float) -> None:
        if time > self.time:
            (self._simulator or self._model).run_until(time)

    def stop_stepping(self) -> None:
        """From Mesa 3.5 the scheduler calls ``step`` once per unit of time, which a run has no use for."""
        if stepper := getattr(self._model, "_default_schedule", None):
            stepper.stop()
