"""What a validation returns."""

from __future__ import annotations

import json
import math
from dataclasses import asdict, dataclass, field
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

from ibm.errors import InputError

from ..wording import Summary, counted, listed, percent

if TYPE_CHECKING:
    import pandas as pd

    from ..aggregate import CohortRanking
    from ..continuum import Prediction

PASS, REJECTED, UNTESTED, NOT_APPLICABLE = "pass", "rejected", "untested", "not applicable"
EXACT, LIMIT = "exact", "limit"
TOLERANCE = 0.05
WEAK = 0.1  # a test that could not find a gap of this size is weak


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


class Sensitivity(NamedTuple):
    """The relative gap in each column's mean that could have been found, and for a weak test what would sharpen it."""

    gaps: dict[str, float]
    main: tuple[str, ...]
    advice: str


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Validation:
    """A run tested against theory.

    verdict     "pass", "rejected", or "untested" if nothing could be tested
    checks      every check, whether or not it applies
    details     as ``checks``, for each census column or histogram that was tested
    level       the family-wise error rate
    prediction  the theory, or None if there is none
    cohorts     for a closed cohort, the three cohort laws ranked; this does not bear on the verdict
    untested    the columns that depend on which way a close decision falls, and are left out from then on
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
    untested: tuple[str, ...] = ()
    _sensitivity: Sensitivity | None = None

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()

    def _summary(self) -> Summary:
        rows = [
            [x.name, x.verdict, place_of(x), f"{x.p_value:.2g}", gap_in_words(x.gap)]
            for x in self.checks
            if x.p_value is not None
        ]
        title = f"{self.verdict.upper()}, with {counted(self.replicates, 'replicate')}. {self.summary}"
        return Summary(title, ["check", "verdict", "worst fit", "p", "gap"], rows, 3, self.notes)

    @property
    def smallest_gaps(self) -> dict[str, float]:
        """For each column, the relative gap in its mean that would be found nine times in ten; infinite if none."""
        return dict(self._sensitivity.gaps) if self._sensitivity else {}

    @property
    def smallest_gap(self) -> float:
        """The same, in whichever main column it lay: abundance, a total that adds up, or a gear's landings."""
        main = self._sensitivity.main if self._sensitivity else ()
        return max((self.smallest_gaps[x] for x in main), default=math.inf)

    @property
    def weak(self) -> bool:
        """Whether a gap of 10% in a main column could have gone unnoticed."""
        return self.smallest_gap > WEAK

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
        """The verdict as a sentence and, for a pass, how small a gap could have been found."""
        tested = [x for x in self.checks if x.verdict != NOT_APPLICABLE]
        failed = [x.name for x in tested if x.verdict == REJECTED]
        if failed:
            return f"The run disagrees with the theory in {len(failed)} of {len(tested)} checks: {', '.join(failed)}."
        if self.passed:
            return f"The run agrees with the theory in all {len(tested)} checks that apply. {power_in_words(self)}"
        reason = next(x.reason for x in sorted(self.checks, key=lambda x: x.kind != LIMIT) if x.reason)
        return f"Nothing could be tested against the theory: {reason}."

    def to_frame(self, *, details: bool = False) -> pd.DataFrame:
        import pandas as pd

        rows = self.details if details else self.checks
        return pd.DataFrame([asdict(x) for x in rows], columns=list(Check.__dataclass_fields__))

    def to_dict(self) -> dict[str, Any]:
        """In the types of JSON: a number that is not finite becomes None."""

        def finite(value: Any) -> Any:
            return None if isinstance(value, float) and not math.isfinite(value) else value

        def plain(check: Check) -> dict[str, Any]:
            return {name: finite(value) for name, value in asdict(check).items()}

        return {
            "verdict": self.verdict,
            "summary": self.summary,
            "replicates": self.replicates,
            "level": self.level,
            "tolerance": self.tolerance,
            "smallest_gap": finite(self.smallest_gap),
            "smallest_gaps": {name: finite(gap) for name, gap in self.smallest_gaps.items()},
            "weak": self.weak,
            "untested": list(self.untested),
            "notes": list(self.notes),
            "checks": [plain(x) for x in self.checks],
            "details": [plain(x) for x in self.details],
        }

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)


def power_in_words(validation: Validation) -> str:
    """What a pass is worth."""
    found, gap = validation._sensitivity, validation.smallest_gap
    if not found or not found.main:
        return "The test is weak: the theory expects no fish, so there is no relative gap to find."
    size = percent(gap, ".2g" if gap < 0.99 else ",.0f")
    if not validation.weak:
        return f"It could have found a gap of {size} in {'any of ' * (len(found.main) > 1)}{listed(found.main)}."
    worst = [x for x in found.main if found.gaps[x] == gap]
    if math.isinf(gap):
        return f"The test is weak: no gap in {listed(worst)} could have been found at most censuses. {found.advice}"
    return f"The test is weak: the smallest gap in {worst[0]} that it could have found is {size}. {found.advice}"


def place_of(check: Check) -> str:
    if check.gap is None and check.verdict != REJECTED:
        return ""
    return f"{check.column}" + ("" if check.time is None else f" at {check.time:g}")


def gap_in_words(gap: float | None) -> str:
    return "" if gap is None else percent(gap, "+,.1f" if abs(gap) < 1 else "+,.0f") if gap < 1e4 else "no bound"


def reasons_not_applicable(validation: Validation) -> list[str]:
    """A line for each reason, after the names of the checks that it rules out."""
    skipped: dict[str, list[str]] = {}
    for check in validation.checks:
        if check.verdict == NOT_APPLICABLE:
            skipped.setdefault(check.reason, []).append(check.name)
    return [f"{', '.join(names)}: {reason}" for reason, names in skipped.items()]
