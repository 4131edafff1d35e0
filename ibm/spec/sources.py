"""The tables that a scenario names: founders and stocked fish, time series and lookup curves."""

from collections.abc import Callable

import numpy as np

from . import schema
from .names import Names
from .system import Curve, FishTable, System


class Sources:
    def __init__(self, names: Names, read_file: Callable[[str, str], bytes]) -> None:
        self.names, self.read_file = names, read_file  # read_file(key, file as written)

    def fish(self, key: str, entry: schema.Founders) -> FishTable | None:
        if entry.file is None:
            self.without_file(key, entry)
            return None
        self.names.fail(f"{key}.file", "input tables are not supported")

    def series(self, key: str, name: str, entry: schema.Environment) -> Curve:
        self.names.fail(f"{key}.file", "input tables are not supported")

    def curve(self, key: str, entry: schema.Curve) -> Curve:
        names = self.names
        if entry.file is not None:
            names.fail(f"{key}.file", "input tables are not supported")
        self.without_file(key, entry)
        if not entry.x or not entry.y or len(entry.x) != len(entry.y):
            names.fail(key, "a curve needs a file, or lists x and y of one length")
        x, y = (np.array([names.number(f"{key}.{axis}", v) for v in getattr(entry, axis)]) for axis in "xy")
        if np.any(np.diff(x) <= 0):
            names.fail(f"{key}.x", "the values must increase")
        return Curve(x, y, entry.interpolate == "step")

    def without_file(self, key: str, entry: schema.TableKeys) -> None:
        others = set(type(entry).model_fields) - set(schema.TableKeys.model_fields)
        self.names.only_keys(key, entry, others, "an entry without a file")

    def complete(self, system: System) -> System:
        """What can be settled only once the whole scenario is known."""
        return system
