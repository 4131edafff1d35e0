"""The comparisons that a check makes, and the verdicts that follow when all checks share one error rate."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from ibm.spec.system import FloatArray

from ..wording import percent
from .result import NOT_APPLICABLE, PASS, REJECTED, Check

LEVEL = 0.01

# From a chance of error to the lower and upper ends of each gap's confidence interval.
IntervalAtLevel = Callable[[float], tuple[FloatArray, FloatArray]]


class Power(NamedTuple):
    """How a check of means would judge other results. Arrays are (time, column), in the units of each column."""

    tested: NDArray[np.bool_]
    p: Callable[[FloatArray], FloatArray]  # the p-value, were the observed means so far from the theory's
    standard_error: FloatArray
    allowance: FloatArray  # the gap that is let pass however many replicates there are


@dataclass(frozen=True, eq=False)
class Evidence:
    """``cells`` has a row per comparison; see ``comparisons``. With none, ``reason`` says why.

    ``has_power`` says that the check could have found a wrong model, so that its passing counts for something.
    """

    name: str
    kind: str
    cells: pd.DataFrame | None = None
    reason: str = ""
    interval: IntervalAtLevel | None = None
    has_power: bool = True
    power: Power | None = None

    @property
    def applies(self) -> bool:
        return self.cells is not None and not self.cells.empty


def comparisons(chosen: ArrayLike = True, **values: Any) -> pd.DataFrame:
    """The ``chosen`` entries of ``column``, ``time``, ``quantity``, ``observed``, ``expected``, ``gap`` and ``p``."""
    mask, *arrays = np.broadcast_arrays(chosen, *values.values())
    return pd.DataFrame({name: x[mask] for name, x in zip(values, arrays, strict=True)})


def comparisons_sharing(evidence: Evidence, found: Sequence[Evidence]) -> int:
    """Into how many parts the level is divided for each comparison of this check."""
    return (0 if evidence.cells is None else len(evidence.cells)) * sum(x.applies for x in found)


def judge(found: Sequence[Evidence], tolerance: float) -> tuple[tuple[Check, ...], tuple[Check, ...]]:
    """Each check, and each check by column. The level is split evenly among the checks, then among their cells."""
    checks, details = [], []
    for evidence in found:
        if evidence.cells is None or not evidence.applies:
            checks.append(Check(name=evidence.name, kind=evidence.kind, verdict=NOT_APPLICABLE, reason=evidence.reason))
            continue
        share = comparisons_sharing(evidence, found)
        cells = evidence.cells.assign(p=evidence.cells["p"] * share)
        if evidence.interval:
            cells["gap_low"], cells["gap_high"] = evidence.interval(LEVEL / share)
        whole = _check(evidence, cells, tolerance)
        checks.append(replace(whole, reason="; ".join(filter(None, [whole.reason, evidence.reason]))))
        details += [_check(evidence, part, tolerance) for _, part in cells.groupby("column", sort=False)]
    return tuple(checks), tuple(details)


def _check(evidence: Evidence, cells: pd.DataFrame, tolerance: float) -> Check:
    p, size = cells["p"].to_numpy(), np.nan_to_num(np.abs(cells["gap"].to_numpy()))
    rejected, reason = bool(p.min() <= LEVEL), ""
    worst = np.lexsort((-size, p))[0]
    if evidence.interval:
        sure = np.maximum(cells["gap_low"], -cells["gap_high"]).to_numpy()  # how far the interval stays from zero
        worst = np.argmax(sure if sure.max() > 0 else np.nan_to_num(size / (size - sure + 1e-4)))
        if sure.max() > 0 and not rejected:
            reason = f"the gap is real, but not shown to exceed the tolerance of {percent(tolerance, 'g')}"
    row = cells.iloc[int(worst)]
    numbers = {x: float(row[x]) for x in ("time", "observed", "expected", "gap", "gap_low", "gap_high") if x in row}
    figures: dict[str, Any] = {name: x for name, x in numbers.items() if not np.isnan(x)}
    return Check(
        name=evidence.name,
        kind=evidence.kind,
        verdict=REJECTED if rejected else PASS,
        p_value=min(float(p.min()), 1.0),
        reason=reason,
        comparisons=len(cells),
        column=str(row["column"]),
        quantity=str(row["quantity"]),
        **figures,
    )
