"""``ibm viability``."""

from typing import Annotated

import typer

from ibm.cli import options

from .studying import parse_values, run_study, show


def viability(
    scenario: options.ScenarioArgument,
    threshold: Annotated[
        list[str] | None,
        typer.Option(metavar="N,...", help="Count a fall to this many fish or fewer; the first is the main one."),
    ] = None,
    vary: Annotated[
        list[str] | None, typer.Option(metavar="NAME=A,B,C", help="Find the smallest viable of these sizes.")
    ] = None,
    risk: Annotated[float, typer.Option(metavar="P", help="The highest risk that counts as viable.")] = 0.05,
    rare: Annotated[bool, typer.Option("--rare", help="Measure a small risk by multilevel splitting.")] = False,
    paths: Annotated[int, typer.Option(metavar="N", help="Runs to each level of splitting.")] = 10_000,
    replicates: options.Replicates = None,
    seed: options.Seed = None,
    changes: options.Set = None,
    out: options.Out = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    resume: options.ResumeStudy = False,
) -> None:
    """Estimate the risk of extinction, and the smallest viable size."""
    study = run_study(
        "viability",
        scenario,
        out,
        changes,
        threshold=[value for text in threshold or ["0"] for value in options.parse_list(text)],
        vary=parse_values(vary),
        risk=risk,
        rare=rare,
        paths=paths,
        replicates=replicates,
        seed=seed,
        workers=workers,
        scheduler=scheduler,
        resume=resume,
    )
    times = study.risk["time"].unique()[:0:-1]
    shown = study.risk.loc[study.risk["time"].isin(times[:: -(-len(times) // 5)]), "threshold":"risk_high"]  # type: ignore[misc]
    tables = {f"Risk of having fallen to the threshold, in {study.info['replicates']:,} replicates": shown}
    titles = {"sizes": "Risk by the end, at each size", "levels": "Risk of reaching each level, by splitting"}
    show(study, tables | {title: study.tables[name] for name, title in titles.items() if name in study.tables})
