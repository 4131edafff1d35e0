"""A run as users hold it, whether it lies in memory or in a folder."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from ibm.errors import InputError, suggestion
from ibm.spec.scenario import Scenario, system_of
from ibm.spec.warnings.log import issue

from .folder import Folder
from .parts import OPTIONAL_TABLES, Store
from .rewritten import Rewritten
from .summary import summarise


class Run:
    """The tables of a run or sweep, as pandas frames in the order of point, replicate and time.

    Each is read on first use. ``parts`` and ``summary`` need only a part's worth of memory.
    """

    def __init__(self, store: Store, scenario: Scenario) -> None:
        self._store, self._scenario = store, scenario

    @property
    def scenario(self) -> Scenario:
        """The scenario as run. For a sweep, ``scenario.replace(info["sweep"]["points"][k])`` is that of point k."""
        return self._scenario

    @property
    def info(self) -> dict[str, Any]:
        """The content of run.json."""
        return self._store.info

    @property
    def folder(self) -> Path | None:
        return self._store.path

    @cached_property
    def census(self) -> pd.DataFrame:
        return self._whole("census")

    @cached_property
    def histograms(self) -> pd.DataFrame:
        return self._whole("histograms")

    @cached_property
    def parameters(self) -> pd.DataFrame:
        return self._whole("parameters")

    @cached_property
    def events(self) -> pd.DataFrame:
        return self._whole("events")

    @cached_property
    def fish(self) -> pd.DataFrame:
        return self._whole("fish")

    @property
    def points(self) -> pd.DataFrame:
        """A row for each point of a sweep, with the values varied. A plain run has the one point 0."""
        points = self.info["sweep"]["points"] if "sweep" in self.info else [{}]
        return pd.DataFrame([{"point": number} | point for number, point in enumerate(points)])

    def parts(
        self, table: str, columns: Sequence[str] | None = None, *, point: int | None = None
    ) -> Iterator[pd.DataFrame]:
        """A table piece by piece, or only the pieces of one ``point``. Each holds whole replicates of one point."""
        return map(_frame, self._read(table, columns, point))

    def summary(self, columns: Sequence[str] | None = None, *, time: float | None = None) -> pd.DataFrame:
        """Means over replicates at a census (the last by default), with 95% intervals: a row per point and column.

        The column ``extinct`` is the share of replicates with no fish. A sweep also gives each mean's ``difference``
        from the baseline point, with an interval from the paired replicates.
        """
        wanted = [columns] if isinstance(columns, str) else columns
        table = summarise(self._store, system_of(self.scenario), wanted, time)
        if "sweep" not in self.info:
            return table.drop(columns="point")
        points = self.points.rename(columns={name: f"{name}_varied" for name in table.columns[1:]})
        return points.merge(table, on="point")

    def _read(self, table: str, columns: Sequence[str] | None, point: int | None = None) -> Iterator[pa.Table]:
        store, columns = self._store, [columns] if isinstance(columns, str) else columns
        if table not in store.table_names:
            unrecorded = f"the table '{table}' was not recorded; run with --record {table}"
            unknown = f"there is no table '{table}'{suggestion(table, store.table_names)}"
            raise InputError(f"{self._name}: {unrecorded if table in OPTIONAL_TABLES else unknown}")
        if columns is not None and store.parts:
            columns, known = list(dict.fromkeys(columns)), store.column_names(table)
            for name in columns:
                if name not in known:
                    raise InputError(f"{self._name}: '{table}' has no column '{name}'{suggestion(name, known)}")
        return (store.read(table, part, columns) for part in sorted(store.parts) if point in (None, part.point))

    def _whole(self, table: str) -> pd.DataFrame:
        if pieces := list(self._read(table, None)):
            try:
                return _frame(pa.concat_tables(pieces))
            except pa.ArrowInvalid:
                raise InputError(f"{self._name}: the parts of '{table}' differ in their columns") from None
        columns = ("time", *system_of(self.scenario).columns) if table == "census" else ()
        return pd.DataFrame(columns=["replicate", *columns], dtype=float)

    @property
    def _name(self) -> str:
        return str(self.folder or self.scenario.name)

    def __repr__(self) -> str:
        points = f" at {self._store.point_count} points" if "sweep" in self.info else ""
        state = "" if self.info["complete"] else ", incomplete"
        return f"<Run {self._name}: {self.info['replicates']} replicates{points}, seed {self.info['seed']}{state}>"


def _frame(table: pa.Table) -> pd.DataFrame:
    return table.to_pandas(use_threads=False)


def load(folder: str | os.PathLike[str]) -> Run:
    """Open a run folder. An incomplete run gives the replicates that it has, and ``info["complete"]`` is False.

    The warnings that the run gave are issued again.
    """
    store = Folder(Path(folder))
    store.scan()
    if store.foreign_file():
        store = Rewritten(store.path)
        store.scan()
    else:
        _check_parts(store)
    run = Run(store, Scenario.from_file(store.path / "scenario.toml"))
    issue(store.info.get("warnings", ()))
    return run


def _check_parts(store: Folder) -> None:
    for part in store.strays()[:1]:
        raise store.damaged(store.path / "census" / part.file_name, "this part does not belong with the others")
    for gap in store.missing()[:1] if store.info["complete"] else ():
        raise store.damaged(store.path / "census", f"replicates {gap.start} to {gap.stop - 1} are missing")
    store.info["finished"] = sum(part.size for part in store.parts)  # a killed writer leaves an old count
