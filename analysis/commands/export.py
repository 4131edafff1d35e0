"""ibm export"""

from pathlib import Path
from typing import Annotated

import typer

from ibm.cli import options
from ibm.errors import InputError

Period = Annotated[
    float | None, typer.Option(metavar="TIME", help="Count catch in periods this long; by default one unit of time.")
]
Psd = Annotated[
    str | None, typer.Option(metavar="STOCK,QUALITY", help="Read PSD from the histogram of length, at these lengths.")
]


def parse_sizes(text: str | None, option: str) -> tuple[float, float] | None:
    if text is None:
        return None
    try:
        low, high = map(float, text.split(","))
    except ValueError:
        raise InputError(f"{option} {text}: expected two numbers with a comma between, such as 200,300") from None
    return low, high


def parse_names(entries: list[str] | None) -> list[str]:
    return [name.strip() for entry in entries or () for name in entry.split(",") if name.strip()]


def export(
    run: options.RunArgument,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="An .xlsx or .csv file, or a folder for CSV files; by default tables.xlsx in the run."
        ),
    ] = None,
    table: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Only summary, census, fishery, psd, histograms, life or about. Repeatable."),
    ] = None,
    period: Period = None,
    psd: Psd = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace files that exist.")] = False,
    replicates: options.Replicates = None,
    seed: options.Seed = None,
    set_: options.Set = None,
    workers: options.Workers = None,
) -> None:
    """Write a run's summary tables to xlsx or CSV."""
    from ..export.files import export as write_tables

    lengths, changes = parse_sizes(psd, "--psd"), options.parse_set(set_)
    opened = options.open_run(run, replicates=replicates, seed=seed, parameters=changes, workers=workers)
    if not opened.info["complete"]:
        options.tell(f"{run}: the run is incomplete; the tables cover the replicates that finished")
    for file in write_tables(
        opened, out=out, tables=parse_names(table), period=period, psd=lengths, overwrite=overwrite
    ):
        options.say(str(file))
