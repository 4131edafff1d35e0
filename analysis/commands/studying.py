"""What the three commands share: they run a study into a folder and print it. Importing this must stay cheap."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import ibm
from ibm.cli import options
from ibm.cli.terminal import interval

if TYPE_CHECKING:
    import pandas as pd

    from ..studies import Study


def parse_values(entries: Sequence[str] | None) -> dict[str, list[Any]]:
    return {name: options.parse_list(x) for name, x in options.parse_pairs(entries, "--vary", "NAME=A,B,C").items()}


def run_study(verb: str, scenario: str, out: Path | None, changes: list[str] | None, **arguments: Any) -> Study:
    parameters = options.parse_set(changes)
    place = nullcontext(out) if arguments["resume"] else options.output_folder(out, scenario, f"-{verb}")
    try:
        with place as folder, options.progress_bar() as progress:
            return getattr(ibm, verb)(scenario, parameters=parameters, out=folder, progress=progress, **arguments)
    except KeyboardInterrupt as error:
        options.tell(" ".join(["Interrupted.", *getattr(error, "__notes__", ())]))
        raise


def show(study: Study, tables: Mapping[str, pd.DataFrame]) -> None:
    """Each estimate is followed by its interval."""
    options.say(f"{study.scenario.name}: seed {study.info['seed']}, {study.info['events']:,} events")
    for title, table in tables.items():
        header, columns = [], []
        for name in table:
            if name.endswith("_low"):
                header.append("95% interval")
                columns.append(list(map(interval, table[name], table[f"{name.removesuffix('_low')}_high"])))
            elif not name.endswith("_high"):
                header.append(name)
                columns.append(table[name].tolist())
        options.say(f"\n{title}")
        options.print_table(header, zip(*columns, strict=True))
    options.say("\n" + "\n".join([*study.findings, *(f"Note: {note}" for note in study.notes)]))
    options.say(f"\nThe tables and report.html are in {study.folder}")
