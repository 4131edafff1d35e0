"""What became of the replicates of a viability study: when each fell to a threshold, and how large the others were."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ibm.spec.scenario import Scenario, system_of
from ibm.spec.system import FloatArray

from ..intervals import Interval, mean_of, quantile_of, student, wilson
from ..runner import Runner, Treatment, by_census

QUANTILES = {"5% quantile": 0.05, "25% quantile": 0.25, "median": 0.5, "75% quantile": 0.75, "95% quantile": 0.95}
_KEYS = ["time", "survivor", "abundance"]


def _fallen(crossings: FloatArray, times: FloatArray) -> np.ndarray:
    """Whether each replicate had crossed by each census. Times that differ only by rounding are the same instant."""
    return crossings[:, None] <= times * (1 + 1e-12)


@dataclass(frozen=True)
class Outcomes:
    """Survivors are the replicates that have not yet fallen to the first threshold."""

    times: FloatArray
    crossings: dict[int, FloatArray]  # by threshold; NaN where it was never reached
    counts: pd.DataFrame  # time, survivor, abundance, replicates
    events: int

    @classmethod
    def simulate(
        cls, runner: Runner, scenario: Scenario, replicates: int, thresholds: Sequence[int], label: str = ""
    ) -> "Outcomes":
        times, levels = np.array(system_of(scenario).run.census), sorted(thresholds, reverse=True)
        parts, counts, events = [], pd.Series(), 0
        for block in runner.run(Treatment(scenario, range(replicates), levels, label=label)):
            parts.append(np.asarray(block.crossings))
            survivor = ~_fallen(parts[-1][:, levels.index(thresholds[0])], times)
            keys = (np.tile(times, block.finished), survivor.ravel(), by_census(block, "abundance").ravel().astype(int))
            more = pd.DataFrame(dict(zip(_KEYS, keys, strict=True))).groupby(_KEYS).size()
            counts = pd.concat([counts, more]).groupby(_KEYS).sum() if len(counts) else more
            events += block.events
        joined = np.minimum(np.concatenate(parts), times[-1])
        by_threshold = {threshold: joined[:, levels.index(threshold)] for threshold in thresholds}
        return cls(times, by_threshold, counts.rename("replicates").reset_index(), events)

    @property
    def replicates(self) -> int:
        return len(next(iter(self.crossings.values())))

    @property
    def first_abundance(self) -> float:
        first = self.counts[self.counts["time"] == 0]
        return float(np.average(first["abundance"], weights=first["replicates"]))

    def risk(self) -> pd.DataFrame:
        tables = []
        for threshold, crossings in self.crossings.items():
            hits = np.searchsorted(np.sort(crossings), self.times * (1 + 1e-12), side="right")
            below = self.counts["replicates"].where(self.counts["abundance"] <= threshold, 0)
            now = wilson(below.groupby(self.counts["time"]).sum(), self.replicates)
            risk = wilson(hits, self.replicates).columns("risk")
            tables.append(pd.DataFrame({"threshold": threshold, "time": self.times} | risk | now.columns("below")))
        return pd.concat(tables, ignore_index=True)

    def crossing_times(self) -> pd.DataFrame:
        numbers, end = np.arange(self.replicates), self.times[-1]
        tables = (
            {"replicate": numbers, "threshold": level, "time": np.nan_to_num(x, nan=end), "censored": np.isnan(x)}
            for level, x in self.crossings.items()
        )
        return pd.concat(map(pd.DataFrame, tables), ignore_index=True)

    def persistence(self) -> pd.DataFrame:
        """All censoring is at the end of the run, so Kaplan and Meier's curve is the plain share still above."""
        rows, end = [], self.times[-1]
        for threshold, crossings in self.crossings.items():
            waits = np.nan_to_num(crossings, nan=np.inf)
            found = {name: quantile_of(waits, share).clipped(0, np.inf) for name, share in QUANTILES.items()}
            found["restricted mean"] = _restricted_mean(waits, end)
            for name, (time, low, high) in found.items():
                shown = Interval(time if time <= end else np.nan, min(low, end), high if high <= end else np.nan)
                rows.append({"threshold": threshold, "statistic": name} | shown.columns("time"))
        return pd.DataFrame(rows)

    def survivors(self) -> pd.DataFrame:
        rows = []
        for time, alive in self.counts[self.counts["survivor"]].groupby("time"):
            values, counts = alive["abundance"].to_numpy(float), alive["replicates"].to_numpy()
            total, mean = counts.sum(), np.average(values, weights=counts)
            sd = np.sqrt(counts @ (values - mean) ** 2 / (total - 1)) if total > 1 else np.nan
            quantiles = np.quantile(values, [0.05, 0.5, 0.95], weights=counts, method="inverted_cdf")
            spread = dict(zip(("sd", "q05", "median", "q95"), (sd, *quantiles), strict=True))
            rows.append({"time": time, "survivors": total} | student(mean, sd / total**0.5, total - 1).columns("mean"))
            rows[-1] |= spread
        names = ["time", "survivors", "mean", "mean_low", "mean_high", "sd", "q05", "median", "q95"]
        return pd.DataFrame(rows, columns=names).astype(dict.fromkeys(names, float) | {"survivors": int})

    def distribution(self) -> pd.DataFrame:
        last = self.counts[self.counts["survivor"] & (self.counts["time"] == self.times[-1])]
        share = wilson(last["replicates"], last["replicates"].sum()).columns("share")
        return last[["abundance", "replicates"]].assign(**share).reset_index(drop=True)


def _restricted_mean(waits: FloatArray, end: float) -> Interval:
    """With few crossings their spread is unknown, so only the share that crossed sets the lower limit."""
    capped, crossed = np.minimum(waits, end), int(np.isfinite(waits).sum())
    if crossed >= min(20, len(waits)):
        return mean_of(capped).clipped(0, end)
    return Interval(capped.mean(), min(capped.mean(), end * (1 - wilson(crossed, len(waits)).high)), end)
