"""Does a protected slot serve the bass pond better than a minimum length? See docs/guides/studies.md."""

from functools import partial

import pandas as pd
from ibm.analysis.report.style import FAINT, SIMULATED, label_axes
from ibm.analysis.studies.intervals import mean_of
from matplotlib.axes import Axes
from publishing import publish

import ibm

# Which fish are kept. The first rule is the baseline.
RULES = {
    "Minimum 305": "length >= 305",
    "Minimum 381": "length >= 381",
    "Slot 305-381": "not slot(length, low=305, high=381)",
    "Slot 381-508": "not slot(length, low=381, high=508)",
    "No limit": "1",
}
SETTLED, END = 15, 30
MEASURES = {"yield": "Yield (kg a year)", "kept": "Fish kept a year", "large": "Fish of 381 mm or more"}


def outcomes(census: pd.DataFrame) -> pd.DataFrame:
    """Each replicate's yearly means, once the founders have gone."""
    first, last = (census[census["time"] == time].set_index("replicate") for time in (SETTLED, END))
    yearly = (last[["angling_yield", "angling_kept"]] - first[["angling_yield", "angling_kept"]]) / (END - SETTLED)
    stock = census[census["time"] > SETTLED].groupby("replicate")[["large", "psd"]].mean()
    return stock.assign(**{"yield": yearly["angling_yield"] / 1000, "kept": yearly["angling_kept"]})


def simulate(replicates: int = 200) -> pd.DataFrame:
    run = ibm.sweep(
        "bass-pond",
        vary={"gears.angling.keep": list(RULES.values())},
        parameters={"totals.large": "count(length >= 381)", "run.duration": END},
        replicates=replicates,
    )
    results = [outcomes(census) for _, census in run.census.groupby("point")]
    return pd.DataFrame(
        {"measure": name, "rule": rule}
        | mean_of(result[name].to_numpy()).columns("mean")
        | mean_of((result[name] - results[0][name]).to_numpy()).columns("change")
        for name in (*MEASURES, "psd")
        for rule, result in zip(RULES, results, strict=True)
    )


def draw(table: pd.DataFrame, name: str, ax: Axes) -> None:
    rows = table[table["measure"] == name]
    ax.barh(rows["rule"], rows["mean"], 0.65, color=[FAINT] + [SIMULATED] * (len(rows) - 1))
    ax.hlines(rows["rule"], rows["mean_low"], rows["mean_high"], color="black")
    ax.invert_yaxis()
    ax.grid(visible=False, axis="y")
    label_axes(ax, "", "", MEASURES[name])


if __name__ == "__main__":
    result = simulate()
    publish("slot-limits", result, [partial(draw, result, name) for name in MEASURES])
