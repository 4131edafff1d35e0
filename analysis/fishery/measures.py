"""Catch, harvest and catch per effort in each period, from the running totals of the census."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ibm.errors import InputError
from ibm.formula.tree import reads
from ibm.spec.scenario import Scenario, system_of
from ibm.spec.system import FloatArray, System
from ibm.store.moments import quotient

from .effort import Effort, effort_in_periods


class Measure(NamedTuple):
    gear: str
    title: str
    unit: str
    adds_up: bool  # an amount, which grows with the length of the period


def census_position(times: FloatArray, time: Any) -> Any:
    """The position of each time among increasing ``times``, or -1 if it is none of them."""
    close = 1e-9 * times[-1]
    found = np.minimum(np.searchsorted(times, np.asarray(time) - close), len(times) - 1)
    return np.where(np.abs(times[found] - time) <= close, found, -1)


def period_edges(system: System, period: float | None) -> FloatArray:
    """By default whole units of time, so that no season is cut; if the censuses forbid that, their intervals."""
    times, duration = np.array(system.run.census), system.run.duration
    if period is not None and not (math.isfinite(period) and period > 0):
        raise InputError(f"the period must be a time above 0, not {period:g}")
    length = period or 1.0
    starts = length * np.arange(math.ceil(min(duration / length - 1e-9, len(times))))
    found = census_position(times, starts)
    if (found >= 0).all() and len(starts) < len(times) and (period or duration >= 3):
        return times[np.union1d(found, [0, len(times) - 1])]
    if period:
        missed = f"; {starts[found < 0][0]:g} is not one" if (found < 0).any() else ""
        raise InputError(f"periods of {period:g} must start at census times{missed}")
    return times


class Catches:
    """Turns the census of some replicates into each gear's measures, which are named ``GEAR_MEASURE``."""

    def __init__(self, scenario: Scenario, period: float | None = None) -> None:
        self.system = system = system_of(scenario)
        self.edges = period_edges(system, period)
        self.gears = [event.name for event in system.events if event.kind == "gear"]
        self.notes: list[str] = []
        self._efforts: dict[str, Effort] = {}
        self.measures: dict[str, Measure] = {}
        for gear in self.gears:
            self._describe(gear, self._find_effort(scenario, gear))

    def _find_effort(self, scenario: Scenario, gear: str) -> bool:
        column = f"{gear}_effort"
        if (process := self.system.environment.get(column)) and process.drift:
            return True
        effort = effort_in_periods(scenario, gear, self.edges)
        if isinstance(effort, Effort):
            self._efforts[gear] = effort
        else:
            self.notes.append(
                f"Catch per effort is not given for {gear}: its effort depends on {effort}, so the census does not "
                f"tell how much was spent. To have it, add [environment.{column}] with the effort as its drift."
            )
        return isinstance(effort, Effort)

    def _describe(self, gear: str, has_effort: bool) -> None:
        weight = self.system.units.get("weight", "weight")
        kinds = {
            "catch": ("Catch", "fish", True),
            "harvest": ("Harvest", "fish", True),
            "released": ("Released", "fish", True),
            "died_on_release": ("Died on release", "fish", True),
        }
        if self.system.weight is not None:
            kinds["harvest_weight"] = ("Harvest by weight", weight, True)
            kinds["mean_weight"] = ("Mean weight kept", weight, False)
        if has_effort:
            kinds["period_effort"] = ("Effort", "effort", True)
            kinds["cpue"] = ("Catch per effort", "fish per unit effort", False)
            kinds["realised_catchability"] = ("Realised catchability", "per unit effort", False)
        self.measures |= {f"{gear}_{name}": Measure(gear, *kind) for name, kind in kinds.items()}

    @property
    def parameters(self) -> list[str]:
        """The random parameters that scale an effort."""
        return sorted(reads((x.scale for x in self._efforts.values()), "parameter"))

    @property
    def columns(self) -> list[str]:
        """Those of the census that the measures are made from."""
        endings = ("caught", "kept", "release_deaths", "yield", "effort")
        wanted = ["abundance", *(f"{gear}_{ending}" for gear in self.gears for ending in endings)]
        return [name for name in wanted if name in self.system.columns]

    def of(self, census: Mapping[str, FloatArray], parameters: pd.DataFrame | None = None) -> dict[str, FloatArray]:
        """From columns shaped (replicates, censuses) to measures shaped (replicates, periods)."""
        at = census_position(np.array(self.system.run.census), self.edges)

        def change(column: str) -> FloatArray:
            return np.diff(census[column][:, at], axis=1)

        found: dict[str, FloatArray] = {}
        for gear in self.gears:
            caught, kept = change(f"{gear}_caught"), change(f"{gear}_kept")
            values = {"catch": caught, "harvest": kept, "released": caught - kept}
            values["died_on_release"] = change(f"{gear}_release_deaths")
            if self.system.weight is not None:
                values["harvest_weight"] = change(f"{gear}_yield")
                values["mean_weight"] = quotient(values["harvest_weight"], kept)
            if f"{gear}_cpue" in self.measures:
                known = self._efforts.get(gear)
                effort = known.of(self.system, parameters, len(caught)) if known else change(f"{gear}_effort")
                values |= {"period_effort": effort, "cpue": quotient(caught, effort)}
                values["realised_catchability"] = quotient(values["cpue"], census["abundance"][:, at[:-1]])
            found |= {f"{gear}_{name}": value for name, value in values.items()}
        return found
