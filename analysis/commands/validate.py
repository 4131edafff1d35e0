"""The command ``ibm validate``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import typer

from ibm.cli.options import (
    Json,
    Out,
    Replicates,
    RunArgument,
    Seed,
    Workers,
    open_run,
    parse_set,
    print_table,
    say,
    tell,
)

from ..checks.result import (
    NOT_APPLICABLE,
    REJECTED,
    TOLERANCE,
    UNTESTED,
    checked_tolerance,
    gap_in_words,
    place_of,
    reasons_not_applicable,
)
from ..wording import percent
from .solving import solver_progress

if TYPE_CHECKING:
    from ..checks.result import Validation


def validate(
    run: RunArgument,
    changes: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="Change a parameter of the theory only. Repeatable."),
    ] = None,
    tolerance: Annotated[
        float, typer.Option("--tolerance", metavar="X", help="Relative gap that a limit is allowed.")
    ] = TOLERANCE,
    as_json: Json = False,
    details: Annotated[bool, typer.Option("--details", help="Show a row for each column of each check.")] = False,
    out: Out = None,
    replicates: Replicates = None,
    seed: Seed = None,
    workers: Workers = None,
) -> None:
    """Test a run against theory. Exit status: 0 passed, 1 rejected, 2 nothing could be tested."""
    from ..checks import validation

    parameters, tolerance = parse_set(changes), checked_tolerance(tolerance)
    opened = open_run(run, out=out, replicates=replicates, seed=seed, workers=workers)
    with solver_progress():
        result = validation.validate(opened, parameters=parameters, tolerance=tolerance)
    if as_json:
        say(result.to_json())
    else:
        _show(result, details)
    if result.verdict == UNTESTED and as_json:
        tell(result.summary)
    raise typer.Exit(result.exit_status)


def _show(result: Validation, details: bool) -> None:
    say(f"{result.verdict.upper()}. {result.summary}")
    level, tolerance = percent(result.level, "g"), percent(result.tolerance, "g")
    say(f"Replicates: {result.replicates:,}. Error rate: {level}. Tolerance: {tolerance}.")
    if tested := [x for x in (result.details if details else result.checks) if x.p_value is not None]:
        say()
        rows = [
            (
                x.name,
                x.kind,
                x.verdict,
                place_of(x),
                f"{x.p_value:.2g}",
                gap_in_words(x.gap),
                " to ".join(gap_in_words(end) for end in (x.gap_low, x.gap_high) if end is not None),
            )
            for x in tested
        ]
        print_table(["check", "kind", "verdict", "worst fit", "p", "gap", "interval"], rows, left=4)
    remarks = [
        f"{x.name}: {place_of(x)}, {x.quantity}: found {x.observed:.6g}, expected {x.expected:.6g}"
        for x in result.checks
        if x.verdict == REJECTED and x.observed is not None
    ]
    remarks += [f"{x.name}: {x.reason}" for x in result.checks if x.reason and x.verdict != NOT_APPLICABLE]
    reasons = reasons_not_applicable(result)
    for title, lines in (("Findings", remarks), ("Not applicable", reasons), ("Notes", result.notes)):
        if lines:
            say(f"\n{title}")
            for line in lines:
                say(f"  {line}")
