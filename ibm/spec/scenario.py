"""The scenario as users hold it: read from a file, or built from a dictionary of the same shape."""

from __future__ import annotations

import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
import tomli_w

from ibm.errors import InputError, suggestion

from .files import MAX_SCENARIO_BYTES, MAX_TABLE_BYTES, decode_scenario, read_bytes, scenario_path, unix_lines
from .resolve import resolve
from .schema import FORMAT, read_document
from .system import System

MAX_DEPTH = 20

_SURROGATE = re.compile("[\ud800-\udfff]")
# tomllib needs time and memory that grow with the square of a dotted key's length.
_ENDLESS_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){40}""")


class Scenario:
    """A checked scenario. It never changes, and it carries its input tables, so it can be pickled and sent away.

    ``data`` has the shape of the TOML file, and may leave out ``format``. Tables are looked for in ``folder``.
    """

    def __init__(
        self, data: Mapping[str, Any], *, name: str = "scenario", folder: str | os.PathLike[str] = "."
    ) -> None:
        if not isinstance(data, Mapping):
            raise InputError(f"{name}: expected a dictionary; to read a file, use Scenario.from_file")
        self._build({"format": FORMAT, **data}, name, Path(folder), {})

    def _build(self, data: Mapping[str, Any], name: str, folder: Path, tables: Mapping[str, bytes]) -> Scenario:
        self._data: dict[str, Any] = _plain(data, name)
        self._name, self._folder, self._tables = name, folder, dict(tables)
        self._system = resolve(read_document(self._data, name), name, self._table)
        for found in (x for x in self._system.findings if x.certain):
            # The record of a run must always open, even if the release that made it misread a table.
            kept = any(os.path.isfile(folder / record) for record in ("run.json", "study.json"))
            if not kept and found.name not in self._data["run"].get("accept", ()):
                raise InputError(f"{name}, {found.key}: {found.cause}; {found.remedy}")
        return self

    def _table(self, key: str, file: str) -> bytes:
        if file not in self._tables:
            path = self._folder / file
            if not os.path.exists(path):  # the scenario may have been written on Windows
                path = self._folder / file.replace("\\", "/")
            try:
                self._tables[file] = read_bytes(path, MAX_TABLE_BYTES)
            except InputError as error:
                raise InputError(f"{self._name}, {key}.file: {error}") from None
        return self._tables[file]

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> Scenario:
        """Read a TOML file, or the shipped scenario of that name."""
        found = scenario_path(path)
        name = str(path) if found == Path(path) else found.name
        return cls.from_toml(
            decode_scenario(read_bytes(found, MAX_SCENARIO_BYTES), name), name=name, folder=found.parent
        )

    @classmethod
    def from_toml(cls, text: str, *, name: str = "scenario", folder: str | os.PathLike[str] = ".") -> Scenario:
        if len(text) > MAX_SCENARIO_BYTES:
            raise InputError(f"{name}: the text is longer than the limit of {MAX_SCENARIO_BYTES:,} characters")
        if _ENDLESS_KEY.search(text):
            raise InputError(f"{name}: tables and lists are nested more than {MAX_DEPTH} deep")
        try:
            data = tomllib.loads(unix_lines(text).lstrip("\ufeff"))
        except ValueError as error:
            raise InputError(f"{name}: not valid TOML: {error}") from None
        except RecursionError:
            raise InputError(f"{name}: not valid TOML: nested too deeply") from None
        return cls.__new__(cls)._build(data, name, Path(folder), {})

    @property
    def name(self) -> str:
        return self._name

    @property
    def description(self) -> str:
        return self._system.description

    @property
    def parameters(self) -> dict[str, float | str]:
        """Each parameter as written: a number or a formula."""
        return dict(self._data.get("parameters", {}))

    def to_dict(self) -> dict[str, Any]:
        return _plain(self._data, self.name)

    def to_toml(self) -> str:
        return tomli_w.dumps(self._data)

    def replace(self, changes: Mapping[str, Any]) -> Scenario:
        """A copy with other values. A key is a parameter's name, or a dotted path such as ``run.duration``."""
        data = self.to_dict()
        for key, value in ((str(key), value) for key, value in changes.items()):
            if "." not in key and key not in self.parameters:
                hint = suggestion(key, self.parameters) or f"; it has {', '.join(self.parameters) or 'none'}"
                raise InputError(f"{self.name}, parameters.{key}: the scenario has no such parameter{hint}")
            *path, last = re.sub(r"\[(\d+)\]", r".\1", key).split(".") if "." in key else ("parameters", key)
            holder: Any = data
            try:
                for part in path:
                    holder = holder[int(part) if isinstance(holder, list) else part]
                holder[last] = value
            except (LookupError, TypeError, ValueError):
                raise InputError(f"{self.name}, {key}: the scenario has no such entry") from None
        return Scenario.__new__(Scenario)._build(data, self.name, self._folder, self._tables)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (self._data, self.name, str(self._folder), self._tables)

    def __repr__(self) -> str:
        return f"<Scenario {self.name}>"


ScenarioLike = Scenario | Mapping[str, Any] | str | os.PathLike[str]


def as_scenario(source: ScenarioLike) -> Scenario:
    if isinstance(source, Scenario):
        return source
    return Scenario.from_file(source) if isinstance(source, str | os.PathLike) else Scenario(source)


def system_of(scenario: Scenario) -> System:
    return scenario._system


def with_founders(scenario: Scenario, count: Any, age: Any, traits: Mapping[str, Any]) -> Scenario:
    """A copy with one more block of founders. Its numbers become parameters, so that others compile nothing."""
    data = scenario.to_dict()
    parameters = data.setdefault("parameters", {})

    def as_parameter(value: Any) -> Any:
        if isinstance(value, str):
            return value
        name = f"_stocked_{len(parameters)}"
        parameters[name] = value
        return name

    given = {name: as_parameter(value) for name, value in traits.items()}
    block = {"count": as_parameter(count), "age": age if age == 0 else as_parameter(age), "traits": given}
    data["initial"] = [*data.get("initial", []), block]
    return Scenario.__new__(Scenario)._build(data, scenario.name, scenario._folder, scenario._tables)


def with_sections(scenario: Scenario, sections: Mapping[str, Any]) -> Scenario:
    """A copy with whole sections replaced."""
    return Scenario.__new__(Scenario)._build(
        scenario.to_dict() | dict(sections), scenario.name, scenario._folder, scenario._tables
    )


def portable_files(scenario: Scenario) -> dict[str, bytes]:
    """``scenario.toml`` and its tables, renamed to lie side by side in one folder."""
    data, files, renamed = scenario.to_dict(), dict[str, bytes](), dict[str, str]()
    for entry in _entries_with_file(data):
        if entry["file"] not in renamed:
            name = PureWindowsPath(entry["file"]).name
            while "." not in name or name.lower() in {"scenario.toml", "run.json", *map(str.lower, files)}:
                name = f"table.{name}"
            renamed[entry["file"]], files[name] = name, scenario._tables[entry["file"]]
        entry["file"] = renamed[entry["file"]]
    return {"scenario.toml": tomli_w.dumps(data).encode(), **files}


def _entries_with_file(data: dict[str, Any]) -> Iterator[dict[str, Any]]:
    named = (entry for section in ("events", "environment", "curves") for entry in data.get(section, {}).values())
    return (entry for entry in (*data.get("initial", []), *named) if "file" in entry)


def _rebuild(data: dict[str, Any], name: str, folder: str, tables: dict[str, bytes]) -> Scenario:
    return Scenario.__new__(Scenario)._build(data, name, Path(folder), tables)


def _plain(data: Mapping[str, Any], name: str) -> dict[str, Any]:
    """A deep copy in the types of TOML. A key whose value is None is left out."""
    budget = MAX_SCENARIO_BYTES

    def copy(value: Any, depth: int) -> Any:
        nonlocal budget
        budget -= value.size if isinstance(value, np.ndarray) else 1
        if depth > MAX_DEPTH:
            raise InputError(f"{name}: tables and lists are nested more than {MAX_DEPTH} deep")
        if budget < 0:
            raise InputError(f"{name}: the scenario has more than {MAX_SCENARIO_BYTES:,} values")
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if isinstance(value, Mapping):
            return {copy(str(x), depth): copy(item, depth + 1) for x, item in value.items() if item is not None}
        if isinstance(value, list | tuple | range):
            return [copy(item, depth + 1) for item in value]
        value = os.fspath(value) if isinstance(value, os.PathLike) else value
        if isinstance(value, str) and _SURROGATE.search(value):
            raise InputError(f"{name}: {value[:60]!r} is not valid Unicode text")
        return value

    return copy(data, 0)
