"""``ibm converge``."""

from typing import Annotated

import typer

from ibm.cli import options

from .studying import parse_values, run_study, show


def converge(
    scenario: options.ScenarioArgument,
    vary: Annotated[
        list[str], typer.Option(metavar="NAME=A,B,C", help="Values of the parameter that scales the population.")
    ],
    column: Annotated[str, typer.Option(metavar="NAME", help="The census column to compare.")] = "abundance",
    tolerance: Annotated[float, typer.Option(metavar="X", help="The relative gap that is acceptable.")] = 0.05,
    replicates: options.Replicates = None,
    seed: options.Seed = None,
    changes: options.Set = None,
    out: options.Out = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    resume: options.ResumeStudy = False,
) -> None:
    """Find how many fish it takes before the PDE and the Gaussian theory hold."""
    study = run_study(
        "converge",
        scenario,
        out,
        changes,
        vary=parse_values(vary),
        column=column,
        tolerance=tolerance,
        replicates=replicates,
        seed=seed,
        workers=workers,
        scheduler=scheduler,
        resume=resume,
    )
    gaps = study.gaps.filter(regex="^(value|population|replicates|gap|bias|sd_gap)")
    show(study, {f"Relative gaps in {column}: of one population, of the mean, and of the standard deviation": gaps})
