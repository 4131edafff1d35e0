"""The report of a study."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from ibm.errors import InputError

from ..report.page import Page, Panel
from . import figures
from .study import Study, read_study


def study_page(folder: Path) -> Page:
    study = read_study(folder)
    try:
        return page_of(study)
    except (LookupError, AttributeError, TypeError) as error:
        raise InputError(f"{folder}: the study's record does not match its tables: {error}") from None


def page_of(study: Study) -> Page:
    title, fill = _KINDS[study.kind]
    page = Page(f"{title} of {Path(study.scenario.name).stem}", lead=study.scenario.description)
    page.verdict(*study.findings)
    page.notes(study.notes)
    fill(page, study)
    page.provenance(study.scenario, study.info)
    return page


def _panels(study: Study, *plots: tuple[str, Callable[[Study, Any], None]]) -> list[Panel]:
    return [Panel(description, partial(plot, study), (4.6, 3.4)) for description, plot in plots]


def _viability(page: Page, study: Study) -> None:
    page.section("Risk", "Each replicate is watched continuously, so a dip between two censuses counts.")
    plots = [("Risk against time", figures.plot_risk)]
    plots += [("Chance of reaching each level", figures.plot_levels)] * (len(study.tables.get("levels", [])) > 1)
    plots += [("Risk against size", figures.plot_sizes)] * ("sizes" in study.tables)
    page.figures(_panels(study, *plots), caption="Bands and bars are 95% intervals.")
    for name, caption in (("rare", "Multilevel splitting."), ("sizes", "Risk by the end, at each size.")):
        if name in study.tables:
            page.table(study.tables[name], caption=caption)
    page.table(study.risk, fold="Risk at each census", caption="'below' is the share that is so low at that time.")
    caption = "A dash lies beyond the end of the run. The restricted mean counts a survivor as lasting to the end."
    page.table(study.persistence, fold="Time to the threshold", caption=caption)
    if len(study.survivors):
        page.section("Survivors", f"The replicates that have always had more than {study.info['thresholds'][0]} fish.")
        plots = [("Abundance of survivors against time", figures.plot_survivors)]
        plots += [("Histogram of final abundance", figures.plot_distribution)] * (len(study.distribution) > 0)
        page.figures(_panels(study, *plots))
        page.table(study.survivors, fold="Survivors at each census")
    page.section(
        "Demographic and environmental variance",
        "Demographic variance remains among replicates that share their parameters and environment; environmental "
        "variance is that of their mean, from one environment to another.",
    )
    page.figures(_panels(study, ("The two variances against time", figures.plot_variance)))
    page.table(study.variance, fold="Variance at each census")


def _convergence(page: Page, study: Study) -> None:
    page.section("Gaps against size", "Each gap is a root mean square over the censuses, relative to the theory's.")
    plots = (("Gap to the PDE", figures.plot_continuum_gaps), ("Gap to Gaussian theory", figures.plot_gaussian_gap))
    caption = "Bars are 95% intervals. A triangle is the upper limit of a gap that cannot be told from nothing."
    page.figures(_panels(study, *plots), caption=caption)
    page.table(study.smallest, caption="The smallest population within the tolerance, by interpolation.")
    page.table(study.exponents, caption="Slopes on logarithmic axes.")
    page.table(study.gaps, fold="Gaps at each size", caption="'coverage' is the share inside the Gaussian 95% band.")


def _sensitivity(page: Page, study: Study) -> None:
    page.section("Indices", "They describe the mean over replicates, with each parameter uniform over its range.")
    size = (4.6, 1.9 + 0.38 * len(study.indices))
    panel = Panel("The index of each parameter", partial(figures.plot_indices, study), size)
    page.figures([panel], caption="Black lines are 95% intervals.")
    page.table(study.indices)
    page.section("Replicate noise", "How much single runs differ when their parameters are the same.")
    page.table(study.noise)


_KINDS = {
    "viability": ("Viability", _viability),
    "converge": ("Convergence", _convergence),
    "sensitivity": ("Sensitivity", _sensitivity),
}
