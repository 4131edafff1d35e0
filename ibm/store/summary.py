"""Means over replicates, and paired differences between points, in bounded memory."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from ibm.errors import InputError, suggestion
from ibm.spec.system import FloatArray, System

from .moments import Moments
from .parts import Part, Store

EXTINCT = "extinct"
ESTIMATES = ["replicates", "mean", "sd", "low", "high"]
DIFFERENCES = ["difference", "difference_low", "difference_high"]

_WINDOW = 65_536  # replicates at a time; fixed, so that sums do not depend on where parts begin
_QUANTILE = 0.975


def estimates(moments: Moments) -> FloatArray:
    """A row for each of ``ESTIMATES``, with Student's interval."""
    freedom, mean, sd = np.where(moments.count > 1, moments.count - 1, np.nan), moments.mean, np.sqrt(moments.variance)
    margin = stdtrit(freedom, _QUANTILE) * sd / np.sqrt(freedom + 1)
    return np.array([moments.count, mean, sd, mean - margin, mean + margin])


def wilson(share: float, count: float) -> tuple[float, float]:
    weight = ndtri(_QUANTILE) ** 2 / count
    centre, margin = share + weight / 2, np.sqrt(weight * share * (1 - share) + weight**2 / 4)
    return (centre - margin) / (1 + weight) if share else 0.0, (centre + margin) / (1 + weight) if share < 1 else 1.0


def summary_columns(system: System, columns: Sequence[str] | None) -> list[str]:
    known = list(dict.fromkeys([*system.columns, EXTINCT]))
    for name in columns or ():
        if name not in known:
            hint = suggestion(name, known) or f"; it has {', '.join(known)}"
            raise InputError(f"{system.name}: the census has no column '{name}'{hint}")
    return list(dict.fromkeys(columns)) if columns else known


def summarise(store: Store, system: System, columns: Sequence[str] | None, time: float | None) -> pd.DataFrame:
    names = summary_columns(system, columns)
    extinct = names.index(EXTINCT) if EXTINCT in names and EXTINCT not in system.columns else None
    sources = ["abundance" if position == extinct else name for position, name in enumerate(names)]
    baseline = store.info.get("sweep", {}).get("baseline")
    windows: dict[int, dict[int, list[Part]]] = defaultdict(lambda: defaultdict(list))
    for part in store.parts:
        for window in range(part.start // _WINDOW, (part.stop - 1) // _WINDOW + 1):
            windows[window][part.point].append(part)

    def values(window: int, point: int) -> FloatArray:
        first = window * _WINDOW
        found = np.full((min(_WINDOW, store.info["replicates"] - first), len(names)), np.nan)
        for part in windows[window].get(point, ()):
            census = store.read("census", part, list(dict.fromkeys(["replicate", "time", *sources])))
            times, rows = census["time"].to_numpy(), census["replicate"].to_numpy() - first
            chosen = times == times.max() if time is None else np.isclose(times, time, rtol=1e-12, atol=0)
            if not chosen.any():
                raise InputError(f"{system.name}: there is no census at time {time:g}")
            chosen &= (rows >= 0) & (rows < len(found))
            found[rows[chosen]] = np.column_stack([census[name].to_numpy()[chosen] for name in sources])
        if extinct is not None:
            found[:, extinct] = 1 - np.sign(found[:, extinct])
        return found

    points = sorted({part.point for part in store.parts})
    plain, paired = ({point: Moments() for point in points} for _ in range(2))
    for window in sorted(windows):
        reference = None if baseline is None else values(window, baseline)
        for point in windows[window]:
            plain[point].add(found := values(window, point))
            if reference is not None:
                paired[point].add(found - reference)
    rows = []
    for point in points:
        table = estimates(plain[point])
        if extinct is not None:
            table[3:, extinct] = wilson(table[1, extinct], table[0, extinct])
        if baseline is not None:
            table = np.vstack([table, estimates(paired[point])[[1, 3, 4]]])
        rows += [(point, name, int(row[0]), *row[1:]) for name, row in zip(names, table.T, strict=True)]
    return pd.DataFrame(rows, columns=["point", "column", *ESTIMATES, *(DIFFERENCES if baseline is not None else ())])
