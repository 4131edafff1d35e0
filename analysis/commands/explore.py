"""The command ``ibm explore``."""

from typing import Annotated

import typer

import ibm
from ibm.cli.options import ScenarioArgument, Set, parse_set


def explore(
    scenario: ScenarioArgument,
    changes: Set = None,
    port: Annotated[
        int | None, typer.Option("--port", metavar="N", help="Port on 127.0.0.1; by default 8765, or a free one.")
    ] = None,
    no_browser: Annotated[bool, typer.Option("--no-browser", help="Only print the page's address.")] = False,
) -> None:
    """Play a scenario in the browser, with a slider for each parameter."""
    ibm.explore(scenario, parameters=parse_set(changes), port=port, browser=not no_browser)
