"""What a validation returns."""

from __future__ import annotations

import json
import math
from dataclasses import asdict, dataclass, field
from numbers import Real
from typing import TYPE_CHECKING, Any

from ibm.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from ..aggregate import CohortRanking
    from ..continuum import Prediction

PASS, REJECTED, UNTESTED, NOT_APPLICABLE = "pass", "rejected", "untested", "not applicable"
EXACT, LIMIT = "exact", "limit"
TOLERANCE = 0.05


def checked_tolerance(tolerance: object) -> float:
    if isinstance(tolerance, bool) or not isinstance(tolerance, Real) or not 0 <= float(tolerance) < math.inf:
        raise InputError(f"the tolerance is a relative gap of 0 or more, such as 0.05, not {tolerance!r}")
    return float(tolerance)


@dataclass(frozen=True, kw_only=True)
class Check:
    """One check, with the figures of the comparison that fits worst. What does not apply is None.

    kind        "exact", a law that holds at any size; or "limit", one that holds for large populations
    verdict     "pass", "rejected" or "not applicable"
    p_value     adjusted for every comparison of the validation; a limit's is for a gap within the tolerance
    reason      why the check does not apply, or what it found
    quantity    what ``observed`` and ``expected`` are
    gap         their relative difference; for variances, that of the standard deviations
    gap_low, gap_high   for a limit, the gap's confidence interval, which holds for all comparisons at once
    """

    name: str
    kind: str
    verdict: str
    p_value: float | None = None
    reason: str = ""
    comparisons: int = 0
    column: str | None = None
    time: float | None = None
    quantity: str | None = None
    observed: float | None = None
    expected: float | None = None
    gap: float | None = None
    gap_low: float | None = None
    gap_high: float | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Validation:
    """A run tested against theory.

    verdict     "pass", "rejected", or "untested" if nothing could be tested
    checks      every check, whether or not it applies
    details     as ``checks``, for each census column or histogram that was tested
    level       the family-wise error rate
    prediction  the theory, or None if there is none
    cohorts     for a closed cohort, the three cohort laws ranked; this does not bear on the verdict
    """

    verdict: str
    checks: tuple[Check, ...]
    details: tuple[Check, ...] = field(default=(), repr=False)
    replicates: int
    level: float
    tolerance: float
    notes: tuple[str, ...] = ()
    prediction: Prediction | None = field(default=None, repr=False)
    cohorts: CohortRanking | None = field(default=None, repr=False)

    @property
    def passed(self) -> bool:
        return self.verdict == PASS

    def __bool__(self) -> bool:
        return self.passed

    @property
    def exit_status(self) -> int:
        return {PASS: 0, REJECTED: 1, UNTESTED: 2}[self.verdict]

    @property
    def summary(self) -> str:
        """The verdict as a sentence."""
        tested = [x for x in self.checks if x.verdict != NOT_APPLICABLE]
        failed = [x.name for x in tested if x.verdict == REJECTED]
        if failed:
            return f"The run disagrees with the theory in {len(failed)} of {len(tested)} checks: {', '.join(failed)}."
        if self.passed:
            return f"The run agrees with the theory in all {len(tested)} checks that apply."
        reason = next(x.reason for x in sorted(self.checks, key=lambda x: x.kind != LIMIT) if x.reason)
        return f"Nothing could be tested against the theory: {reason}."

    def to_frame(self, *, details: bool = False) -> pd.DataFrame:
        import pandas as pd

        rows = self.details if details else self.checks
        return pd.DataFrame([asdict(x) for x in rows], columns=list(Check.__dataclass_fields__))

    def to_dict(self) -> dict[str, Any]:
        """In the types of JSON: a number that is not finite becomes None."""

        def plain(check: Check) -> dict[str, Any]:
            return {k: None if isinstance(x, float) and not math.isfinite(x) else x for k, x in asdict(check).items()}

        return {
            "verdict": self.verdict,
            "summary": self.summary,
            "replicates": self.replicates,
            "level": self.level,
            "tolerance": self.tolerance,
            "notes": list(self.notes),
            "checks": [plain(x) for x in self.checks],
            "details": [plain(x) for x in self.details],
        }

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)


def reasons_not_applicable(validation: Validation) -> list[str]:
    """A line for each reason, after the names of the checks that it rules out."""
    skipped: dict[str, list[str]] = {}
    for check in validation.checks:
        if check.verdict == NOT_APPLICABLE:
            skipped.setdefault(check.reason, []).append(check.name)
    return [f"{', '.join(names)}: {reason}" for reason, names in skipped.items()]
