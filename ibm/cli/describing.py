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
        bool, typer.Option("--step-bias", help="Run with the time step and with half of it, and compare.")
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
        bias = ibm.check(
            scenario,
            parameters=parameters,
            step_bias=True,
            replicates=replicates,
            seed=seed,
            workers=workers,
            progress=progress,
        ).step_bias
    assert bias is not None
    say(f"\nMeans at the end with step {found.step:g}, less those with step {found.step / 2:g}")
    rows = [
        (x.column, x.mean, *estimate(x.difference, x.difference_low, x.difference_high), x.replicates)
        for x in bias.itertuples()
    ]
    print_table(["", "mean", "difference", "95% interval", "replicates"], rows)
    shifted = bias["column"][(bias["difference_low"] > 0) | (bias["difference_high"] < 0)]
    say("\nThe bias is up to about twice the difference.")
    if len(shifted):
        say(f"The interval leaves out 0 for {', '.join(shifted)}, as one in twenty would by chance.")
        say("If a bias of that size matters, lower run.step.")
    else:
        say("Every interval holds 0; more replicates would bound the bias more tightly.")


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
