"""``report``: the page of a run, a sweep or a saved study."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from .aggregate.reading import RunLike
from .observed.reading import Observed
from .report.writing import ObservedLike, Report, page_path, refuse_run_options, report_run
from .studies.pages import study_page
from .studies.result import is_study


def report(
    run: RunLike,
    *,
    out: str | os.PathLike[str] | None = None,
    observed: ObservedLike | Iterable[ObservedLike] = (),
    show: str | Sequence[str] = (),
    period: float | None = None,
    psd: tuple[float, float] | None = None,
    theory: bool = True,
    tolerance: float | None = None,
) -> Report:
    """Write one self-contained HTML page about a run, a sweep or a study's folder.

    out        the file; by default ``report.html`` in the folder. It may replace a report, but no other file
    observed   measurements to lay over a run: a file, an ``Observed``, or several
    show       the columns to draw, in place of the first twelve
    period     the length of the periods in which catch is counted
    psd        the stock and quality lengths, to read PSD from the histogram of length
    theory     whether to solve the continuum model and validate the run, with this ``tolerance``
    """
    files = [observed] if isinstance(observed, Observed | str | os.PathLike) else list(observed or ())
    show = list(dict.fromkeys([show] if isinstance(show, str) else show))
    if is_study(run):
        folder = Path(run)  # type: ignore[arg-type]
        refuse_run_options(
            folder, "a study", observed=files or None, period=period, psd=psd, tolerance=tolerance, show=show or None
        )
        return Report(study_page(folder).write(page_path(folder, out)))
    return report_run(run, out=out, files=files, show=show, period=period, psd=psd, theory=theory, tolerance=tolerance)
