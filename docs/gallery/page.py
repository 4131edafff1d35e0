"""The text of docs/guides/gallery.md."""

import textwrap

import numpy as np

from .comparison import Exhibit, Panel

INTRODUCTION = """\
# Gallery

Each shipped scenario is simulated here and set beside its theory. Run one with `ibm run NAME`, or copy it with
`ibm new`. Labels such as J4 are defined in [closed forms](../reference/theory.md), and the
[errata](../methods/errata.md) list where the printed papers are wrong. The scenarios of the worked
[studies](studies.md) are on that page.

`python -m docs.gallery`, in a clone, rebuilds this page and its figures in about three minutes of one core. It exits
with status 1 if a comparison fails. `pytest tests/scenarios` makes the same comparisons with fewer replicates. With
`-m slow` it uses those shown here, and also requires each to fail when the theory is given one slightly wrong
parameter.

## Reading the figures

Dots are means over replicates, with bars of two standard errors that are often hidden by the dot. Solid lines are the
theory. Counts are left out where fewer than 50 fish are expected in all replicates together.

| Column | Meaning |
|---|---|
| Gap | The largest difference between simulation and theory, as a share of the largest value on its curve |
| Errors | The largest difference in standard errors; a dash if nothing is random |
| Allowance | The bias granted where the theory is only a limit, on the same scale as the gap |
| Agrees | Every point is within the allowance plus four standard errors, widened by Student's law |

Where fish interact, the mean field leaves out a term of the second order in the fluctuations. The allowance is the size
of that term, the squared coefficient of variation of the stock, unless the text says otherwise. Points on one curve
come from the same replicates, so they stray together.
"""


def _percent(share: float) -> str:
    return (
        "under 1e-9" if share < 1e-9 else f"{share:.0e}" if share < 1e-4 else f"{100 * share:#.2g}%".replace(".%", "%")
    )


def _row(panel: Panel) -> str:
    gap = max(np.abs(series.gap).max() / np.abs(series.theory).max() for series in panel.series)
    allowance = max(series.allowance.max() / np.abs(series.theory).max() for series in panel.series)
    errors = [
        abs(gap) / error
        for series in panel.series
        for gap, error in zip(series.gap, series.error, strict=True)
        if error > 1e-9 * np.abs(series.theory).max()
    ]
    cells = [
        panel.y_label,
        str(sum(series.x.size for series in panel.series)),
        _percent(gap),
        f"{max(errors):.1f}" if errors else "-",
        _percent(allowance) if allowance else "none",
        "yes" if panel.agrees else "**no**",
    ]
    return f"| {' | '.join(cells)} |"


def entry(exhibit: Exhibit, panels: list[Panel], replicates: int) -> str:
    size = f" Each run has {replicates:,} replicates." if replicates > 1 else ""
    lines = [
        f"### [{exhibit.name}](../scenarios/{exhibit.name}.toml)",
        "",
        textwrap.fill(f"**{exhibit.question}** {exhibit.answer}{size}", 120, break_on_hyphens=False),
        "",
        f"![Simulation and theory for {exhibit.name}](../images/gallery/{exhibit.name}.png)",
        "",
        "| Panel | Points | Gap | Errors | Allowance | Agrees |",
        "|---|---|---|---|---|---|",
        *map(_row, panels),
    ]
    return "\n".join(lines) + "\n"
