"""Options and steps that commands share, the analysis's too. Importing this must stay cheap, for ``ibm --help``.

A command reports a problem by raising ``InputError`` or ``RunError``. It prints with ``say`` (results) and ``tell``
(progress and remarks), which take text as text; rich would take it as markup.
"""

from __future__ import annotations

import os
import re
import tomllib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ibm.errors import InputError

from .terminal import print_table as print_table
from .terminal import progress_bar as progress_bar
from .terminal import say as say
from .terminal import tell as tell

if TYPE_CHECKING:
    from ibm.store.results import Run

ScenarioArgument = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A scenario file, or the name of a shipped scenario.")
]
RunArgument = Annotated[str, typer.Argument(metavar="RUN", help="A run folder, or a scenario to run first.")]
Out = Annotated[
    Path | None, typer.Option("--out", metavar="DIR", help="Folder to write; by default a new one in runs/.")
]
Replicates = Annotated[int | None, typer.Option("--replicates", metavar="N", help="Number of replicates.")]
Seed = Annotated[int | None, typer.Option("--seed", metavar="S", help="Random seed.")]
Set = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="NAME=VALUE", help="Change a parameter, or an entry such as run.duration. Repeatable."
    ),
]
Workers = Annotated[int | None, typer.Option("--workers", metavar="N", help="Cores to use; by default all.")]
Scheduler = Annotated[
    str | None,
    typer.Option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler: its address, or its file."),
]
Record = Annotated[
    list[str] | None,
    typer.Option("--record", metavar="events,fish", help="Also keep each event, or each fish at each census."),
]
Resume = Annotated[bool, typer.Option("--resume", help="Finish, repair or extend the run in the folder.")]
ResumeStudy = Annotated[bool, typer.Option("--resume", help="Go on with the same study in the folder --out.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the run in the folder.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]


def parse_value(text: str) -> Any:
    """A number, list, boolean or quoted text as TOML reads it. Anything else is a formula."""
    text = text.strip()
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    with suppress(ValueError, RecursionError):
        if isinstance(value := tomllib.loads(f"value = {text}")["value"], list | bool | str) and "\n" not in text:
            return value
    return text


def parse_pairs(entries: Iterable[str] | None, option: str, shape: str = "NAME=VALUE") -> dict[str, str]:
    pairs: dict[str, str] = {}
    for entry in entries or ():
        name, _, value = (part.strip() for part in entry.partition("="))
        if not name or not value:
            raise InputError(f"{option} {entry}: expected {shape}")
        if name in pairs:
            raise InputError(f"{option}: '{name}' is given twice")
        pairs[name] = value
    return pairs


def parse_set(entries: Iterable[str] | None, option: str = "--set") -> dict[str, Any]:
    return {name: parse_value(value) for name, value in parse_pairs(entries, option).items()}


def parse_list(text: str) -> list[Any]:
    """Values between commas. A comma inside brackets belongs to a formula."""
    items, depth = [""], 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if character == "," and depth == 0:
            items.append("")
        else:
            items[-1] += character
    return [parse_value(item) for item in items]


def quoted(path: str | Path) -> str:
    """A path as it would be typed in a command."""
    return str(path) if re.fullmatch(r"[\w./\\:-]+", str(path)) else f'"{path}"'


@contextmanager
def output_folder(out: Path | None, scenario: str, suffix: str = "") -> Iterator[Path]:
    """``out``, or else a new folder under runs/, which is taken away again if it stays empty."""
    if out is not None:
        yield out
        return
    from ibm.store.writer import fresh_folder

    had_parent, stem = os.path.exists("runs"), re.sub(r"[^\w.-]+", "-", Path(scenario).stem)[:80].strip(".-")
    folder = fresh_folder(Path("runs"), (stem or "run") + suffix)
    try:
        yield folder
    finally:
        with suppress(OSError):
            folder.rmdir()
            if not had_parent:
                folder.parent.rmdir()


def open_run(source: str, *, out: Path | None = None, **options: Any) -> Run:
    """Load a RUN argument. A scenario is run first, with these options of ``ibm.run``; a folder refuses them."""
    from ibm.spec.files import shipped_scenarios
    from ibm.store.folder import is_run_folder
    from ibm.store.results import load

    if is_run_folder(source) or (os.path.isdir(source) and source not in shipped_scenarios()):
        for name in ("replicates", "seed", "parameters"):
            if options.get(name) not in (None, {}):
                option = "set" if name == "parameters" else name
                raise InputError(f"{source}: this has been run already, so --{option} cannot change it")
        return load(source)
    from ibm.experiment.running import run as simulate

    with output_folder(out, source) as folder, progress_bar() as progress:
        run = simulate(source, out=folder, progress=progress, **options)
    tell(f"Ran {run.info['replicates']:,} replicates into {folder}")
    return run
