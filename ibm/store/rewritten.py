"""Read a run whose tables another program has saved again, under file names that say nothing of their rows."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ibm.errors import InputError

from .folder import Folder
from .parts import Part


class Rewritten(Folder):
    """Each table is held whole, and each point is one part."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._whole: dict[str, pa.Table] = {}

    def scan(self) -> None:
        super().scan()
        census = self._table("census")
        if census.group_by([*self._keys, "time"]).aggregate([]).num_rows < len(census):
            raise InputError(f"{self.path / 'census'}: some rows are there twice; is one of its files a copy?")
        points = census["point"].to_numpy() if "sweep" in self.info else np.zeros(len(census), int)
        self.parts = [Part(int(point), 0, self.info["replicates"]) for point in np.unique(points)]
        self.info["finished"] = census.group_by(self._keys).aggregate([]).num_rows

    @property
    def _keys(self) -> list[str]:
        return ["point", "replicate"] if "sweep" in self.info else ["replicate"]

    def _table(self, name: str) -> pa.Table:
        if name not in self._whole:
            order = self._keys if name == "parameters" else [*self._keys, "time"]
            try:
                pieces = [pq.ParquetFile(self._anchor / name / file).read() for file in self.files(name)]
                table = pa.concat_tables(pieces, promote_options="permissive")
                self._whole[name] = table.sort_by([(key, "ascending") for key in order])
            except (OSError, pa.ArrowException) as error:
                cause = str(error).partition("\n")[0]
                raise InputError(f"{self.path / name}: these files do not make a table of a run: {cause}") from None
        return self._whole[name]

    def read(self, name: str, part: Part, columns: Sequence[str] | None = None) -> pa.Table:
        table = self._table(name)
        for column in sorted(set(columns or ()).difference(table.column_names)):
            raise InputError(f"{self.path / name}: the column '{column}' is missing")
        if "sweep" in self.info:
            table = table.filter(table["point"].to_numpy() == part.point)
        return table if columns is None else table.select(columns)
