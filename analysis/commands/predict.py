"""The command ``ibm predict``."""

from typing import Annotated

import typer

import ibm
from ibm.cli.options import Out, ScenarioArgument, Set, output_folder, parse_set, print_table, say, tell

from .solving import solver_progress


def predict(
    scenario: ScenarioArgument,
    out: Out = None,
    changes: Set = None,
    tolerance: Annotated[
        float, typer.Option("--tolerance", metavar="X", help="Relative error to aim for in each mean.")
    ] = 1e-3,
    means_only: Annotated[bool, typer.Option("--means-only", help="Leave out the standard deviations.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the prediction in the folder.")] = False,
) -> None:
    """Solve a scenario's continuum equation, with the Gaussian fluctuations around it."""
    parameters = parse_set(changes)
    with output_folder(out, scenario, "-prediction") as folder, solver_progress():
        prediction = ibm.predict(
            scenario,
            parameters=parameters,
            tolerance=tolerance,
            covariance=not means_only,
            out=folder,
            overwrite=overwrite,
        )
    last, error = prediction.census.iloc[-1], prediction.error.iloc[-1]
    say(f"At time {last['time']:g}:")
    rows = [
        (x, "exact" if x in prediction.exact_mean else "limit", last[x], last.get(f"{x}_sd"), f"{error[x]:.2g}")
        for x in prediction.columns
    ]
    print_table(["column", "kind", "mean", "sd", "error of the mean"], rows, left=2)
    for note in prediction.notes:
        tell(note)
    tell(f"Wrote {folder}")
