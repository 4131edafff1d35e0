"""The commands that simulate: ``ibm run`` and ``ibm sweep``."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import ibm
from ibm.errors import RunError

from . import options
from .terminal import estimate, print_table, progress_bar, say, tell

if TYPE_CHECKING:
    from ibm.store.results import Run

_MOST_ROWS = 24


def run(
    scenario: options.ScenarioArgument,
    out: options.Out = None,
    replicates: options.Replicates = None,
    seed: options.Seed = None,
    changes: options.Set = None,
    workers: options.Workers = None,
    record: options.Record = None,
    resume: options.Resume = False,
    overwrite: options.Overwrite = False,
    scheduler: options.Scheduler = None,
) -> None:
    """Simulate replicates of a scenario into a run folder."""
    result = _simulate(
        "run",
        scenario,
        out,
        replicates=replicates,
        seed=seed,
        parameters=options.parse_set(changes),
        workers=workers,
        record=",".join(record or ()),
        resume=resume,
        overwrite=overwrite,
        scheduler=scheduler,
    )
    from ibm.spec.scenario import system_of
    from ibm.store.summary import EXTINCT

    system, rows = system_of(result.scenario), []
    for row in result.summary().itertuples():
        unit = "share of replicates" if row.column == EXTINCT not in system.columns else system.units.get(row.column)
        defined = f", defined in {row.replicates:,}" if row.replicates < result.info["replicates"] else ""
        label = row.column + (f" ({unit})" if unit else "") + defined
        rows.append((label, *estimate(row.mean, row.low, row.high), row.sd))
    _print_heading(result)
    print_table([f"At {system.run.time_unit} {system.run.duration:g}", "mean", "95% interval", "sd"], rows)
    say(f"\nThe tables are in {result.folder}")


def sweep(
    scenario: options.ScenarioArgument,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            "--vary", metavar="NAME=A,B,C", help="Values, LOW:HIGH:COUNT, or for a design LOW:HIGH. Repeatable."
        ),
    ] = None,
    points: Annotated[
        Path | None, typer.Option("--points", metavar="FILE", help="A table with a row per point.")
    ] = None,
    design: Annotated[str, typer.Option("--design", metavar="grid|lhs|sobol", help="How points are placed.")] = "grid",
    samples: Annotated[
        int | None, typer.Option("--samples", metavar="N", help="Points of an lhs or sobol design.")
    ] = None,
    baseline: Annotated[
        list[str] | None,
        typer.Option(
            "--baseline", metavar="NAME=VALUE", help="The point that others are compared with, or its number."
        ),
    ] = None,
    precision: Annotated[
        list[str] | None,
        typer.Option("--precision", metavar="COLUMN=1%", help="Add replicates until the 95% interval is this tight."),
    ] = None,
    max_replicates: Annotated[
        int | None, typer.Option("--max-replicates", metavar="N", help="The cap for --precision; by default 10,000.")
    ] = None,
    show: Annotated[
        list[str] | None, typer.Option("--show", metavar="COLUMN,...", help="Columns to print; summary.csv has all.")
    ] = None,
    out: options.Out = None,
    replicates: options.Replicates = None,
    seed: options.Seed = None,
    changes: options.Set = None,
    workers: options.Workers = None,
    record: options.Record = None,
    resume: options.Resume = False,
    overwrite: options.Overwrite = False,
    scheduler: options.Scheduler = None,
) -> None:
    """Simulate at several parameter values, and compare them."""
    from ibm.experiment.running import resumed_folder
    from ibm.spec.arguments import adjusted
    from ibm.spec.scenario import system_of
    from ibm.store.summary import EXTINCT, summary_columns

    parameters, targets = options.parse_set(changes), options.parse_pairs(precision, "--precision", "COLUMN=1%")
    varied = options.parse_pairs(vary, "--vary", "NAME=A,B,C")
    number = " ".join(baseline or ())
    reference = options.parse_value(number) if number.isdecimal() else options.parse_set(baseline, "--baseline") or None
    system = system_of(adjusted(resumed_folder(scenario, out, resume)[0], parameters))
    yields = [name for name in system.columns if name.endswith("_yield")]
    usual = [*targets, "abundance", *list(system.totals)[:1], *yields[:2], EXTINCT]
    shown = summary_columns(system, [x.strip() for x in ",".join(show).split(",")] if show else usual)
    result = _simulate(
        "sweep",
        scenario,
        out,
        vary={name: text if ":" in text else options.parse_list(text) for name, text in varied.items()},
        points=points,
        design=design,
        samples=samples,
        baseline=reference,
        precision=targets,
        max_replicates=max_replicates,
        replicates=replicates,
        seed=seed,
        parameters=parameters,
        workers=workers,
        record=",".join(record or ()),
        resume=resume,
        overwrite=overwrite,
        scheduler=scheduler,
    )
    _print_heading(result)
    _print_points(result, shown, system.units)
    settings = result.info["sweep"]
    if "precision" in settings:
        asked = ", ".join(f"{name} within {target}" for name, target in settings["precision"].items())
        missed = f"NOT reached at the cap of {settings['max_replicates']:,}; go on with --resume --max-replicates N"
        say(f"Precision ({asked}): {'reached' if settings['precision_reached'] else missed}")
    say(f"The tables, and {result.info['summary']['file']} with every column, are in {result.folder}")


def _print_points(result: Run, columns: list[str], units: dict[str, str]) -> None:
    points, baseline = result.info["sweep"]["points"], result.info["sweep"]["baseline"]
    for column, table in result.summary(columns).groupby("column", sort=False):
        say(f"{column}{f' ({units[column]})' if units.get(column) else ''} at the end")
        rows = []
        for x in table.head(_MOST_ROWS).itertuples():
            change = (
                ("baseline", "") if x.point == baseline else estimate(x.difference, x.difference_low, x.difference_high)
            )
            values = [f"{value:.6g}" if isinstance(value, float) else str(value) for value in points[x.point].values()]
            few = f"defined in {x.replicates:,}" if x.replicates < result.info["replicates"] else ""
            rows.append((x.point, *values, *estimate(x.mean, x.low, x.high), *change, few))
        print_table(["point", *points[0], "mean", "95% interval", "difference", "95% interval", ""], rows, left=0)
        say(f"and {len(table) - _MOST_ROWS:,} more points\n" if len(table) > _MOST_ROWS else "")


def _simulate(verb: str, scenario: str, out: Path | None, **arguments: Any) -> Run:
    simulate: Callable[..., Run] = getattr(ibm, verb)
    suffix = "" if verb == "run" else f"-{verb}"
    place = nullcontext(out) if arguments["resume"] else options.output_folder(out, scenario, suffix)
    finished = 0
    with place as folder:
        try:
            with progress_bar() as show:

                def progress(done: int, total: int) -> None:
                    nonlocal finished
                    finished = done
                    show(done, total)

                return simulate(scenario, out=folder, progress=progress, **arguments)
        except KeyboardInterrupt as error:
            kept = folder or scenario
            begun = os.path.exists(Path(kept, "scenario.toml")) and (finished or not arguments["overwrite"])
            advice = f" Finished replicates are kept; go on with: ibm {verb} {options.quoted(kept)} --resume"
            tell("\n".join(["Interrupted." + advice * bool(begun), *getattr(error, "__notes__", ())]))
            raise
        except RunError as error:
            if error.run and error.run.folder:
                done, total = error.run.info["finished"], error.run.info["replicates"] * len(error.run.points)
                error.add_note(f"{done:,} of {total:,} replicates are kept in {error.run.folder}, marked incomplete.")
            raise


def _print_heading(result: Run) -> None:
    from ibm.experiment.explanation import in_steps

    info = result.info
    count = f"{info['replicates']:,} replicate{'s' * (info['replicates'] > 1)}"
    points = f" at each of {len(result.points):,} points" if len(result.points) > 1 else ""
    work = f"{info['events']:,} events in {info['simulate_seconds']:,.2f} s"
    method = {"exact": "exact", "integrated": "integrated to a tolerance"}.get(info["method"])
    say(f"{result.scenario.name}: {count}{points}, seed {info['seed']}, {work}")
    method = method or in_steps(info["step"], info["fixed_step"])
    say(f"Sampling is {method}" + (f", since {info['cause']}.\n" if info["cause"] else ".\n"))
