"""The commands that show scenarios: ``ibm check``, ``list``, ``new`` and ``schema``."""

from pathlib import Path
from typing import Annotated

import typer

import ibm

from . import options
from .terminal import estimate, print_table, progress_bar, say


def check(
    scenario: options.ScenarioArgument,
    changes: options.Set = None,
    step_bias: Annotated[
        bool, typer.Option("--step-bias", help="Measure the bias of time steps, by halving them.")
    ] = False,
    replicates: options.Replicates = None,
    seed: options.Seed = None,
    workers: options.Workers = None,
) -> None:
    """Explain a scenario without running it."""
    parameters = options.parse_set(changes)
    found = ibm.check(scenario, parameters=parameters, replicates=replicates, seed=seed)
    say(found.text)
    if not step_bias:
        return
    if found.step is None:
        say("\nThere is no time step, so no step bias.")
        return
    with progress_bar() as progress:
        measured = ibm.check(
            scenario,
            parameters=parameters,
            step_bias=True,
            replicates=replicates,
            seed=seed,
            workers=workers,
            progress=progress,
        )
    assert measured.step_bias is not None
    say("\nMeans at the end, and their differences from those with steps half as long")
    rows = [
        (x.column, x.mean, *estimate(x.difference, x.difference_low, x.difference_high), x.replicates)
        for x in measured.step_bias.itertuples()
    ]
    print_table(["", "mean", "difference", "95% interval", "replicates"], rows)
    say(
        "\n".join(
            ["\nThe bias that the differences imply, judged over all columns and censuses", *measured.step_findings]
        )
    )


def list_scenarios() -> None:
    """List the shipped scenarios."""
    scenarios = ibm.list_scenarios()
    for name, description in scenarios.items():
        say(f"{name:{max(map(len, scenarios))}}  {description}")


def new(
    name: Annotated[str, typer.Argument(metavar="NAME", help="A shipped scenario; see 'ibm list'.")],
    out: Annotated[Path | None, typer.Option("--out", metavar="FILE", help="By default NAME.toml, here.")] = None,
) -> None:
    """Copy a shipped scenario to edit."""
    path = ibm.new(name, out=out)
    say(f"Wrote {path}. Edit it, then: ibm run {options.quoted(path)}")


def schema() -> None:
    """Print the JSON Schema of a scenario file, for editors."""
    from ibm.spec.json_schema import json_schema

    say(json_schema().rstrip())
