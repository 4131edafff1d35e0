"""The page's inputs, as Mesa describes them, and the scenario that their positions stand for."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ibm.cli.options import parse_value
from ibm.spec.arguments import adjusted, fresh_seed
from ibm.spec.scenario import Scenario, system_of
from ibm.spec.times import tidy

SEED = "run.seed"
REACH = 3  # a slider runs from 0 to this multiple of the scenario's value


@dataclass(frozen=True)
class Slider:
    """The browser rounds a position to the step, and takes a very small step for 1. So extreme values are shown in
    units of a power of ten, and the starting position stands for the scenario's value with all its digits."""

    name: str
    value: float

    @property
    def _exponent(self) -> int:
        return math.floor(math.log10(abs(self.value))) if self.value else 0

    @property
    def _power(self) -> int:
        return 0 if -3 <= self._exponent <= 4 else self._exponent

    @property
    def _decimals(self) -> int:
        is_count = isinstance(self.value, int) and abs(self.value) > 1 and not self._power
        return 0 if is_count else max(0, 2 - self._exponent + self._power)

    @property
    def _start(self) -> float:
        return round(float(f"{self.value:.16e}".partition("e")[0]) if self._power else self.value, self._decimals)

    def describe(self) -> dict[str, Any]:
        low, high = sorted((0, round(REACH * self._start, self._decimals) or 1))
        label = f"{self.name} / 1e{self._power}" if self._power else self.name
        step = float(f"1e{-self._decimals}")
        return {"type": "SliderFloat", "label": label, "value": self._start, "min": low, "max": high, "step": step}

    def value_at(self, position: float) -> float:
        return self.value if position == self._start else tidy(float(f"{position:f}e{self._power}"))


def describe_controls(scenario: Scenario) -> dict[str, dict[str, Any]]:
    """A slider for each number, and a text box for each formula and for the seed."""
    controls = {
        f"parameters.{name}": _text_box(name, value) if isinstance(value, str) else Slider(name, value).describe()
        for name, value in scenario.parameters.items()
    }
    seed = system_of(scenario).run.seed
    return controls | {SEED: _text_box("seed (empty: new at each reset)", "" if seed is None else str(seed))}


def _text_box(label: str, text: str) -> dict[str, Any]:
    return {"type": "InputText", "label": label, "value": text}


def chosen_scenario(scenario: Scenario, positions: Mapping[str, Any]) -> Scenario:
    """The scenario with the controls' values and a seed written into it."""
    values = {
        name: parse_value(position) if isinstance(value, str) else Slider(name, value).value_at(position)
        for name, value in scenario.parameters.items()
        for position in [positions[f"parameters.{name}"]]
    }
    return adjusted(scenario, values, seed=parse_value(positions[SEED]) if positions[SEED].strip() else fresh_seed())
