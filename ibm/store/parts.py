"""A part is a range of whole replicates of one point. A store holds each part's tables, in memory or in a folder."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

FORMAT = 1
OPTIONAL_TABLES = ("events", "fish")
STANDARD_TABLES = ("census", "histograms", "parameters")

_NAME = re.compile(r"part-(\d{6})-(\d{10})-(\d{10})\.parquet")


class Part(NamedTuple):
    point: int
    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start

    @property
    def file_name(self) -> str:
        """Names sort as the rows should, since Parquet readers take files in that order."""
        return f"part-{self.point:06d}-{self.start:010d}-{self.stop - 1:010d}.parquet"

    @classmethod
    def named(cls, file_name: str) -> "Part | None":
        found = _NAME.fullmatch(file_name)
        return cls(int(found[1]), int(found[2]), int(found[3]) + 1) if found else None


def gaps(parts: Iterable[Part], points: int, replicates: int) -> Iterator[Part]:
    """The ranges of replicates that these parts leave out, in order."""
    by_point: list[list[Part]] = [[] for _ in range(points)]
    for part in sorted(parts):
        by_point[part.point].append(part)
    for point, present in enumerate(by_point):
        reached = 0
        for part in [*present, Part(point, replicates, replicates)]:
            if part.start > reached:
                yield Part(point, reached, part.start)
            reached = part.stop


class Store:
    """Keeps a run in memory. ``info`` is the content of run.json."""

    path: Path | None = None

    def __init__(self) -> None:
        self.info: dict[str, Any] = {}
        self.parts: list[Part] = []
        self.bytes_added = 0
        self._tables: dict[Part, Mapping[str, pa.Table]] = {}

    @property
    def table_names(self) -> tuple[str, ...]:
        return (*STANDARD_TABLES, *self.info["record"])

    @property
    def point_count(self) -> int:
        return len(self.info["sweep"]["points"]) if "sweep" in self.info else 1

    def missing(self) -> list[Part]:
        return list(gaps(self.parts, self.point_count, self.info["replicates"]))

    def add(self, part: Part, tables: Mapping[str, pa.Table]) -> None:
        self._tables[part] = tables
        self.parts.append(part)
        self.bytes_added += sum(table.nbytes for table in tables.values())

    def read(self, name: str, part: Part, columns: Sequence[str] | None = None) -> pa.Table:
        table = self._tables[part][name]
        return table if columns is None else table.select(columns)

    def column_names(self, name: str) -> list[str]:
        return self.read(name, min(self.parts)).column_names

    def discard_derived(self) -> None:
        """Remove reports and summaries, which would describe other replicates than the run is about to hold."""

    def save_info(self) -> None:
        """Make ``info`` last as long as the tables do."""

    def save_summary(self, content: bytes) -> None:
        """Keep a sweep's summary beside the tables, if there is such a place."""

    def save_file(self, name: str, content: bytes) -> None:
        """Keep a file beside the tables, if there is such a place."""
