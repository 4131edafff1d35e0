"""``ibm sensitivity``."""

from typing import Annotated

import typer

from ibm.cli import options

from .studying import run_study, show


def sensitivity(
    scenario: options.ScenarioArgument,
    vary: Annotated[list[str], typer.Option(metavar="NAME=LOW:HIGH", help="A parameter's range. Repeatable.")],
    method: Annotated[str, typer.Option(metavar="sobol|morris", help="Morris's method needs fewer runs.")] = "sobol",
    column: Annotated[str, typer.Option(metavar="NAME", help="The census column to explain.")] = "abundance",
    time: Annotated[float | None, typer.Option(metavar="T", help="When to read it; by default at the end.")] = None,
    samples: Annotated[
        int | None, typer.Option(metavar="N", help="Base samples (Sobol, 256) or trajectories (Morris, 20).")
    ] = None,
    replicates: Annotated[int, typer.Option(metavar="N", help="Replicates at each point.")] = 8,
    seed: options.Seed = None,
    changes: options.Set = None,
    out: options.Out = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    resume: options.ResumeStudy = False,
) -> None:
    """Rank parameters by their effect on an outcome, apart from replicate noise."""
    ranges = options.parse_pairs(vary, "--vary", "NAME=LOW:HIGH")
    study = run_study(
        "sensitivity",
        scenario,
        out,
        changes,
        vary={name: [options.parse_value(end) for end in text.split(":")] for name, text in ranges.items()},
        method=method,
        column=column,
        time=time,
        samples=samples,
        replicates=replicates,
        seed=seed,
        workers=workers,
        scheduler=scheduler,
        resume=resume,
    )
    title = f"{method.capitalize()} indices of {column}, from {len(study.points):,} points of {replicates:,} replicates"
    show(study, {title: study.indices, "Variance of single runs": study.noise})
