"""The verdict of a validation, and its checks, as a page shows them."""

from __future__ import annotations

from functools import partial

import pandas as pd

from ..checks.result import (
    NOT_APPLICABLE,
    PASS,
    REJECTED,
    UNTESTED,
    Check,
    Validation,
    power_in_words,
    reasons_not_applicable,
)
from ..wording import counted, number, percent
from .page import Page, Tone


def add_verdict(page: Page, validation: Validation) -> None:
    tested = [x for x in validation.checks if x.verdict != NOT_APPLICABLE]
    if validation.verdict == UNTESTED:
        page.verdict("Not tested against theory", validation.summary, tone="warning")
        return
    level = percent(validation.level, "g")
    rule = f"A true model is rejected in at most {level} of runs, counting all checks together."
    if any(x.kind == "limit" for x in tested):
        rule += f" A gap to a large-population limit counts only above {percent(validation.tolerance, 'g')}."
    if validation.passed:
        passed = f"{counted(len(tested), 'check')} applied, and none rejects the theory."
        title = "The simulation agrees with the theory" + ", but the test is weak" * validation.weak
        page.verdict(
            title, f"{passed} {power_in_words(validation)}", rule, tone="warning" if validation.weak else "good"
        )
    else:
        limits_only = all(x.kind == "limit" for x in tested if x.verdict == REJECTED)
        meaning = "Only limits fail, so the continuum model is a poor stand-in at this population size. " * limits_only
        page.verdict("The simulation departs from the theory", validation.summary, meaning + rule, tone="bad")


def add_checks(page: Page, validation: Validation) -> None:
    page.section(
        "Checks",
        "An exact law holds at any population size. A limit holds as the population grows, and the gap to it is "
        "itself a result. Each row shows the comparison that fits worst; p-values allow for all comparisons. A gap in "
        "spread is that of the standard deviation, not of the variance.",
    )
    tested = [x for x in validation.checks if x.verdict != NOT_APPLICABLE]
    if tested:
        _table(page, tested)
        _table(page, [x for x in validation.details if x.verdict != NOT_APPLICABLE], fold="Column by column")
    reasons = reasons_not_applicable(validation)
    page.notes(reasons, fold=f"Checks that do not apply ({len(validation.checks) - len(tested)})")
    page.notes(validation.notes)


def _table(page: Page, checks: list[Check], fold: str = "") -> None:
    marks: list[Tone] = ["good" if x.verdict == PASS else "bad" for x in checks]
    if checks:
        page.table(pd.DataFrame(map(_row, checks)), marks=marks, fold=fold)


def _row(check: Check) -> dict[str, object]:
    gap = _gap(check.gap)
    if check.gap_low is not None and check.gap_high is not None:
        gap += f" ({_gap(check.gap_low)} to {_gap(check.gap_high)})"
    place = [check.column, None if check.time is None else f"time {check.time:g}"]
    return {
        "check": check.name if check.name.startswith(check.kind) else f"{check.name} ({check.kind})",
        "verdict": check.verdict,
        "p": "< 0.0001" if check.p_value is not None and check.p_value < 1e-4 else number(check.p_value, 2),
        "fits worst": ": ".join(filter(None, [" at ".join(filter(None, place)), check.quantity])),
        "simulated": check.observed,
        "theory": check.expected,
        "gap": gap,
    }


def _gap(share: float | None) -> str:
    return (
        number(None)
        if share is None or share != share
        else "+" * (share > 0) + percent(share, partial(number, digits=2))
    )
