"""Build one self-contained HTML page from text, tables and figures. All text is escaped; nothing is fetched.

page = Page("Viability of pond.toml", lead=scenario.description)
page.verdict("The pond dies out in 12% of replicates", "95% interval: 9% to 15%", tone="warning")
page.section("Risk over time", "What the reader should look for.")
page.figures([Panel("Extinction risk", lambda ax: plot_risk(result, ax=ax))], caption="Bands are Wilson intervals.")
page.table(frame, caption="Risk by year")
page.provenance(scenario, info)
page.write(folder / "report.html")
"""

from __future__ import annotations

import base64
import io
import numbers
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import pandas as pd

from ibm.errors import InputError
from ibm.spec.scenario import Scenario
from ibm.store.derived import REPORT_MARK

from ..export.saving import save
from ..wording import flattened, number, printable
from .style import PAGE_STYLE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Tone = Literal["good", "bad", "warning", "neutral"]
MOST_ROWS = 500


class Panel(NamedTuple):
    """One plot. ``description`` is read out to those who cannot see it."""

    description: str
    draw: Callable[[Axes], object]
    size: tuple[float, float] = (4.6, 3.1)  # in inches; this width is legible on a phone


class Page:
    """Blocks appear in the order in which they are added. ``fold`` puts one behind a line that opens it."""

    def __init__(self, title: str, *, lead: str = "", facts: Iterable[str] = ()) -> None:
        self._head = {"title": title, "lead": lead, "facts": list(facts)}
        self._blocks: list[dict[str, Any]] = []

    def _add(self, kind: str, **content: Any) -> None:
        self._blocks.append({"kind": kind, "fold": "", **content})

    def verdict(self, headline: str, *details: str, tone: Tone = "neutral") -> None:
        """The answer, in a coloured box."""
        self._add("verdict", headline=headline, details=[x for x in details if x], tone=tone)

    def warnings(self, info: Mapping[str, Any]) -> None:
        """Those in the record of a run or study, if it has any."""
        if messages := [record["message"] for record in info.get("warnings", ())]:
            self.verdict("Warning" + "s" * (len(messages) > 1), *messages, tone="warning")

    def section(self, title: str, *paragraphs: str) -> None:
        self._add("section", title=title, anchor=f"section-{len(self._blocks)}")
        self.text(*paragraphs)

    def text(self, *paragraphs: str) -> None:
        self._add("text", paragraphs=[x for x in paragraphs if x])

    def notes(self, notes: Iterable[str], *, fold: str = "") -> None:
        if items := list(notes):
            self._add("notes", notes=items, fold=fold)

    def table(self, frame: pd.DataFrame, *, caption: str = "", fold: str = "", marks: Iterable[Tone] = ()) -> None:
        """Numbers get four significant digits. ``marks`` colours the rows."""
        shown = frame.head(MOST_ROWS)
        if len(frame) > MOST_ROWS:
            caption = f"{caption} The first {MOST_ROWS} of {len(frame):,} rows are shown.".strip()
        rows = [[_cell(value) for value in row] for row in shown.itertuples(index=False, name=None)]
        right = [
            all(row[i].lstrip("<\u2212+")[:1] in "0123456789\u2013" for row in rows) for i in range(shown.shape[1])
        ]
        header = [str(name) for name in shown.columns]
        self._add("table", header=header, rows=rows, right=right, marks=list(marks), caption=caption, fold=fold)

    def figures(self, panels: Iterable[Panel], *, caption: str = "", fold: str = "") -> None:
        """Plots side by side, or one under another on a narrow screen. Each is drawn at once."""
        images = [{"description": x.description, "data": _svg(x), "size": x.size} for x in panels]
        if images:
            self._add("figures", images=images, caption=caption, fold=fold)

    def provenance(self, scenario: Scenario | None, info: Mapping[str, Any]) -> None:
        """The closing sections: the scenario as it was run, and every entry of ``info``."""
        if scenario is not None:
            self.section("Scenario", "Saved as a TOML file, with any tables that it names, this text repeats the work.")
            self._add("code", text=scenario.to_toml())
        self.section("Provenance")
        self._add("entries", entries=list(flattened(info)))

    def html(self) -> str:
        from jinja2 import Environment, StrictUndefined

        folder = files(__package__)
        environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
        template = environment.from_string(folder.joinpath("page.html").read_text("utf-8"))
        style = folder.joinpath("page.css").read_text("utf-8")
        return printable(template.render(**self._head, blocks=self._blocks, style=style))

    def write(self, path: str | os.PathLike[str]) -> Path:
        check_replaceable(Path(path))
        return save(Path(path), self.html().encode())


def check_replaceable(path: Path) -> None:
    """A page replaces an earlier one of its kind, but no other file."""
    try:
        with path.open("rb") as file:
            start = file.read(1000)
    except FileNotFoundError:
        return
    except OSError as error:
        raise InputError(f"{path}: cannot write the report there: {error.strerror}") from None
    if start and REPORT_MARK not in start:
        raise InputError(f"{path}: this file is not a report, so it is kept; move it, or name another with --out")


def _cell(value: Any) -> str:
    if value is None or value is pd.NA:
        return number(None)
    if pd.api.types.is_bool(value):
        return "yes" if value else "no"
    return number(value) if isinstance(value, numbers.Real) else str(value)


def _svg(panel: Panel) -> str:
    import matplotlib.style
    from matplotlib.figure import Figure
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    output = io.BytesIO()
    with matplotlib.style.context(["default", PAGE_STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(figsize=panel.size, layout="constrained")
        panel.draw(figure.add_subplot())
        ConstrainedLayoutEngine().execute(figure)
        figure.set_layout_engine(None)  # else saving draws the figure twice
        figure.savefig(output, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return base64.b64encode(output.getvalue()).decode()
