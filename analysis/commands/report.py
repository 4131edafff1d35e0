"""ibm report"""

from pathlib import Path
from typing import Annotated, Any

import typer

from ibm.cli import options
from ibm.errors import InputError

from .export import Period, Psd, parse_names, parse_sizes
from .solving import solver_progress


def _observed(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel="Observed data")


def report(
    run: Annotated[
        str, typer.Argument(metavar="RUN", help="The folder of a run, sweep or study, or a scenario to run first.")
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The page to write; by default report.html in the folder.")
    ] = None,
    show: Annotated[list[str] | None, typer.Option(metavar="COLUMN,...", help="The columns to draw.")] = None,
    period: Period = None,
    psd: Psd = None,
    theory: Annotated[bool, typer.Option(help="Solve the continuum model, and test the run against it.")] = True,
    tolerance: Annotated[float | None, typer.Option(metavar="SHARE", help="As for validate.")] = None,
    replicates: options.Replicates = None,
    seed: options.Seed = None,
    set_: options.Set = None,
    workers: options.Workers = None,
    observed: Annotated[Path | None, _observed("FILE", "A measured sample of fish or time series.")] = None,
    measure: Annotated[
        str | None, _observed("NAME", "The trait, census column or catch measure that it holds.")
    ] = None,
    column: Annotated[str | None, _observed("HEADER", "The column of values, if it has another name.")] = None,
    where: Annotated[list[str] | None, _observed("HEADER=VALUE", "Keep only these rows. Repeatable.")] = None,
    times: Annotated[float | None, _observed("FACTOR", "Multiply the values: 25.4 turns inches into mm.")] = None,
    plus: Annotated[float | None, _observed("NUMBER", "Then add this to the values.")] = None,
    count: Annotated[
        str | None, _observed("HEADER", "A sample's column of fish per row; A,B to pool; or none.")
    ] = None,
    class_width: Annotated[
        float | None, _observed("WIDTH", "The values are lower edges of classes; 0 if exact.")
    ] = None,
    at: Annotated[str | None, _observed("TIME", "A sample's census or date; by default the last.")] = None,
    between: Annotated[str | None, _observed("LOW,HIGH", "The sizes that the survey catches well, as 150,inf.")] = None,
    time_column: Annotated[str | None, _observed("HEADER", "A series' column of times.")] = None,
    time_origin: Annotated[str | None, _observed("TIME", "The number or date at which the run starts.")] = None,
    time_marks: Annotated[
        str | None, _observed("start|end", "The side of its period that a catch is dated by.")
    ] = None,
    error: Annotated[str | None, _observed("HEADER", "A series' column of standard errors.")] = None,
    sheet: Annotated[str | None, _observed("NAME", "The sheet of a workbook.")] = None,
    encoding: Annotated[str | None, _observed("NAME", "The encoding of a text file.")] = None,
    decimal: Annotated[str | None, _observed("MARK", "The decimal mark, where it is in doubt.")] = None,
    date_order: Annotated[str | None, _observed("dmy|mdy|ymd", "The order of a date, where it is in doubt.")] = None,
    no_header: Annotated[bool, _observed("", "The columns are called 1, 2 and so on.", "--no-header")] = False,
    fill_down: Annotated[list[str] | None, _observed("HEADER", "An empty cell means the same as above.")] = None,
    na: Annotated[list[str] | None, _observed("CODE", "A code for no value. Repeatable.")] = None,
    skip_missing: Annotated[bool, _observed("", "Leave out rows with no value.", "--skip-missing")] = False,
    ignore_row: Annotated[list[int] | None, _observed("N", "Leave out this row. Repeatable.")] = None,
) -> None:
    """Write one self-contained HTML page about a run, sweep or study."""
    from ..observed.reading import Observed
    from ..reporting import report as write_report
    from ..studies.result import is_study

    filters: dict[str, list[str]] = {}
    for entry in where or ():
        for header, value in options.parse_pairs([entry], "--where", "HEADER=VALUE").items():
            filters.setdefault(header, []).append(value)
    reading: dict[str, Any] = {"measure": measure, "column": column, "where": filters or None, "times": times}
    reading |= {"plus": plus, "count": count, "at": at, "between": parse_sizes(between, "--between"), "error": error}
    reading |= {"time_column": time_column, "time_origin": time_origin, "sheet": sheet, "encoding": encoding}
    reading |= {"decimal": decimal, "na": na, "skip_missing": skip_missing or None, "ignore_rows": ignore_row}
    reading |= {"class_width": class_width, "time_marks": time_marks, "date_order": date_order}
    reading |= {"header": False if no_header else None, "fill_down": fill_down}
    reading = {name: value for name, value in reading.items() if value is not None}
    if reading and observed is None:
        name = next(iter(reading))
        option = {"ignore_rows": "ignore_row", "header": "no_header"}.get(name, name)
        raise InputError(f"--{option.replace('_', '-')} needs --observed FILE")
    lengths, changes = parse_sizes(psd, "--psd"), options.parse_set(set_)
    running = {"replicates": replicates, "seed": seed, "parameters": changes or None}
    if is_study(run) and any(value is not None for value in running.values()):
        raise InputError(f"{run}: this has been run already, so --replicates, --seed and --set cannot change it")
    opened = run if is_study(run) else options.open_run(run, workers=workers, **running)  # type: ignore[arg-type]
    with solver_progress():
        written = write_report(
            opened,
            out=out,
            observed=Observed(observed, **reading) if observed else (),
            show=parse_names(show),
            period=period,
            psd=lengths,
            theory=theory,
            tolerance=tolerance,
        )
    if written.validation is not None:
        options.say(written.validation.summary)
    for comparison in written.comparisons:
        for note in comparison.notes:
            options.tell(f"{comparison.name}: {note}")
        options.say("\n".join([f"{comparison.summary}.", *comparison.findings]))
    options.say(str(written.path))
