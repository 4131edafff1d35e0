"""Run a shipped scenario, with changes, and read the results as arrays with a row per replicate."""

from collections.abc import Mapping
from types import SimpleNamespace

import numpy as np
from numpy.typing import NDArray

import ibm

FloatArray = NDArray[np.float64]


class Sample:
    def __init__(self, run: ibm.Run) -> None:
        self._run = run
        self.times: FloatArray = np.unique(run.census["time"])

    def __getitem__(self, column: str) -> FloatArray:
        return self._run.census.pivot(index="replicate", columns="time", values=column).to_numpy(dtype=float)

    def histogram(self, trait: str) -> tuple[FloatArray, FloatArray]:
        """The edges and counts of the closed bins at the last census."""
        bins = self._run.histograms
        bins = bins[(bins["trait"] == trait) & (bins["time"] == self.times[-1]) & np.isfinite(bins.high - bins.low)]
        counts = bins.pivot(index="replicate", columns="low", values="count")
        return np.append(counts.columns, bins["high"].max()), counts.to_numpy(dtype=float)

    def average(self, column: str, *, since: float) -> FloatArray:
        return self[column][:, self.times >= since].mean(axis=1)

    def rate(self, column: str, *, since: float) -> FloatArray:
        """The mean rate of a running count."""
        late = self.times >= since
        counts, times = self[column][:, late], self.times[late]
        return (counts[:, -1] - counts[:, 0]) / (times[-1] - times[0])


class Trial:
    """One scenario at one number of replicates. `given` holds the parameters as the theory is told them."""

    def __init__(self, name: str, replicates: int) -> None:
        self.scenario, self.replicates = ibm.Scenario.from_file(name), replicates
        self.given = SimpleNamespace(**self.scenario.parameters)
        self.settings = SimpleNamespace(**self.scenario.to_dict()["run"])
        self._samples: dict[str, Sample] = {}

    def run(self, settings: Mapping[str, float] | None = None, /, **parameters: float) -> Sample:
        """`settings` changes keys of [run]. Each variant gets the next seed, so that their errors are independent."""
        changes = {f"run.{key}": value for key, value in (settings or {}).items()} | parameters
        if repr(changes) not in self._samples:
            seed = self.settings.seed + len(self._samples)
            run = ibm.run(self.scenario.replace(changes), replicates=self.replicates, seed=seed, workers=1)
            self._samples[repr(changes)] = Sample(run)
        return self._samples[repr(changes)]
