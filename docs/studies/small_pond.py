"""How much does the search for a mate add to a small pond's risk of extinction? See docs/guides/studies.md."""

from functools import partial

import pandas as pd
from ibm.analysis.report.style import FAINT, SERIES, label_axes
from ibm.analysis.studies import Study
from ibm.analysis.studies.figures import band, bars
from matplotlib.axes import Axes
from publishing import publish

import ibm

CASES = {
    "Mates hard to find": {},
    "One male is enough": {"half_mated": 0},
    "Hard to find; steady weather": {"weather": 0, "clutch": 3.592},  # the same mean clutch: 3 exp(0.6**2 / 2)
}
HECTARES = [0.25, 0.5, 0.75, 1, 1.25, 1.5, 2]


def simulate(replicates: int = 2000) -> dict[str, Study]:
    return {
        case: ibm.viability("small-pond", parameters=changes, vary={"hectares": HECTARES}, replicates=replicates)
        for case, changes in CASES.items()
    }


def draw_risk(studies: dict[str, Study], ax: Axes) -> None:
    for (case, study), colour in zip(studies.items(), SERIES, strict=False):
        band(ax, study.risk["time"], study.risk, "risk", colour, case)
    ax.legend()
    label_axes(ax, "Time (year)", "Chance of extinction", "One hectare")


def draw_sizes(studies: dict[str, Study], ax: Axes) -> None:
    for study, colour in zip(studies.values(), SERIES, strict=False):
        bars(ax, study.sizes["value"], study.sizes, "risk", colour)
    ax.axhline(0.05, color=FAINT, linestyle="--")
    label_axes(ax, "Hectares", "Chance of extinction", "Within 50 years")


if __name__ == "__main__":
    results = simulate()
    for case, study in results.items():
        print(case, *study.findings, "", sep="\n")
    sizes = pd.concat(study.sizes.assign(case=case) for case, study in results.items())
    publish("small-pond", sizes, [partial(draw_risk, results), partial(draw_sizes, results)])
