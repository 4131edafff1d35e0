"""What the pages of runs and sweeps begin with, and which columns they show."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import PureWindowsPath
from typing import TYPE_CHECKING

from ibm.spec.scenario import system_of

from ..wording import counted
from .page import Page

if TYPE_CHECKING:
    from ibm.store.results import Run

MOST_PANELS = 12


def new_page(run: Run, *facts: str) -> Page:
    info, settings = run.info, system_of(run.scenario).run
    name = PureWindowsPath(str(info.get("scenario", run.scenario.name))).name.removesuffix(".toml")
    step = f"time step {'' if info.get('fixed_step', True) else 'at most '}{info.get('step')}"
    method = {"exact": "sampled exactly", "integrated": "drifts integrated", "stepped": step}
    span = f"time 0 to {settings.duration:g}" + f" ({settings.time_unit})" * bool(settings.time_unit)
    changes = [f"{key} = {value}" for key, value in info.get("overrides", {}).items()]
    known = [*facts, span, f"seed {info['seed']}", method.get(info.get("method", "")), *changes[:6]]
    page = Page(name, lead=run.scenario.description, facts=filter(None, known))
    page.warnings(info)
    return page


def warn_if_incomplete(page: Page, run: Run) -> None:
    if not run.info["complete"]:
        wanted = run.info["replicates"] * len(run.points)
        page.verdict(
            f"Incomplete: {run.info.get('finished', 0):,} of {counted(wanted, 'replicate')} finished",
            str(run.info.get("stopped") or ""),
            "Only those are shown. If a limit or a fault stopped the others, these are not a fair sample.",
            tone="warning",
        )


def left_out(names: Sequence[str], shown: int) -> str:
    rest = names[shown:]
    listed = ", ".join(rest[:12]) + ", \u2026" * (len(rest) > 12)
    return f"Not drawn: {counted(len(rest), 'more column')} ({listed}); choose them with --show." if rest else ""
