"""Open the explorer, in a notebook or in a browser."""

import sys
from collections.abc import Mapping
from importlib import metadata
from typing import Any

from ibm.errors import missing_extra
from ibm.experiment.jobs import simulator
from ibm.spec.arguments import adjusted, whole_number
from ibm.spec.scenario import ScenarioLike
from ibm.spec.warnings.log import warn_about


def explore(
    scenario: ScenarioLike,
    *,
    parameters: Mapping[str, float | str] | None = None,
    port: int | None = None,
    browser: bool = True,
) -> Any:
    """Play one replicate against the continuum solution, with a slider for each parameter.

    In a notebook this returns the page, for the cell to show. Elsewhere it serves the page to this computer alone
    until it is interrupted: on ``port`` (0 for any that is free), and with ``browser`` in a new tab.
    """
    chosen = adjusted(scenario, parameters)
    port = None if port is None else whole_number("port", port, 0, 65535)
    warn_about(chosen)
    _require_extra()
    simulator()
    from solara.server import settings

    settings.telemetry.mixpanel_enable = False
    if _in_notebook():
        from .page import Explorer

        return Explorer(chosen)
    from .serving import serve

    return serve(chosen, port, browser)


def _require_extra() -> None:
    try:
        versions = {name: metadata.version(name) for name in ("solara", "solara-assets", "altair", "ipyvuetify")}
    except metadata.PackageNotFoundError as error:
        raise missing_extra("the explorer", f"the package {error.name}", "explore") from None
    if int(versions["ipyvuetify"].partition(".")[0]) >= 3:
        raise missing_extra("Mesa's page", f"ipyvuetify 1, not {versions['ipyvuetify']}", "explore")


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return getattr(shell, "kernel", None) is not None
