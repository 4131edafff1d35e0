"""Mesa's event scheduler, behind one face for the releases that differ in how it is reached."""

from collections.abc import Callable
from typing import Any

import mesa


class Calendar:
    """Mesa holds callbacks weakly, so schedule only bound methods of living objects."""

    def __init__(self, model: mesa.Model) -> None:
        self._model, self._model_has_time = model, "time" in vars(model) or hasattr(model, "schedule_event")
        self._simulator: Any = None
        if not hasattr(model, "schedule_event"):
            from mesa.experimental.devs import DEVSimulator

            self._simulator = DEVSimulator()
            self._simulator.setup(model)

    @property
    def time(self) -> float:
        """Mesa 3.3 keeps it on the simulator, and later releases on the model."""
        return float(self._model.time if self._model_has_time else self._simulator.time)

    def schedule(self, time: float, callback: Callable[[], None]) -> None:
        if self._simulator:
            self._simulator.schedule_event_absolute(callback, time)
        else:
            self._model.schedule_event(callback, at=time)

    def run_until(self, time: float) -> None:
        if time <= self.time:
            return
        if self._simulator:
            self._simulator.run_until(time)
        else:
            mesa.Model.run_until(self._model, time)

    @property
    def takes_steps(self) -> bool:
        """From Mesa 3.5 the scheduler itself calls ``step``, once per unit of time."""
        return self._simulator is None

    def stop_stepping(self) -> None:
        """A run has no use for those steps."""
        if stepper := getattr(self._model, "_default_schedule", None):
            stepper.stop()
