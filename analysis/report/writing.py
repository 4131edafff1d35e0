"""From a run, sweep or study to its report."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ibm.errors import InputError

from ..aggregate.reading import RunLike, as_run, is_sweep
from ..checks.result import TOLERANCE
from ..checks.validation import validate
from ..fishery.comparison import Comparison, compare_with
from ..fishery.ensemble import Ensemble
from ..fishery.observed import Observed
from .page import check_replaceable
from .run_page import run_page
from .sweep_page import sweep_page

if TYPE_CHECKING:
    from ..checks import Validation

ObservedLike = Observed | str | os.PathLike[str]


class Report(NamedTuple):
    """Where the page is, and what it found. It can stand wherever a path is wanted."""

    path: Path
    validation: Validation | None = None
    comparisons: tuple[Comparison, ...] = ()

    def __fspath__(self) -> str:
        return str(self.path)


def is_study(source: object) -> bool:
    return isinstance(source, str | os.PathLike) and os.path.isfile(Path(source, "study.json"))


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
    for_runs = {"observed": files or None, "period": period, "psd": psd, "tolerance": tolerance}
    if is_study(run):
        folder = Path(run)  # type: ignore[arg-type]
        _refuse(folder, "a study", for_runs | {"show": show or None})
        return Report(import_module("..studies.pages", __package__).study_page(folder).write(_target(folder, out)))
    loaded = as_run(run)
    path = _target(loaded.folder, out)
    if not loaded.info.get("finished", 1):
        raise InputError(f"{loaded.folder}: no replicate has finished, so there is nothing to report")
    if is_sweep(loaded):
        _refuse(loaded.folder or loaded.scenario.name, "a sweep", for_runs)
        return Report(sweep_page(loaded, show).write(path))
    ensemble = Ensemble(loaded, period=period, psd=psd)
    for name in show:
        ensemble.check_name(name)
    comparisons = tuple(compare_with(ensemble, file) for file in files)
    validation = None
    if theory:
        validation = validate(loaded, tolerance=TOLERANCE if tolerance is None else tolerance)
    return Report(run_page(ensemble, validation, comparisons, show).write(path), validation, comparisons)


def _refuse(folder: object, kind: str, options: dict[str, Any]) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"{folder}: this is {kind}, and --{name} applies only to a single run")


def _target(folder: Path | None, out: str | os.PathLike[str] | None) -> Path:
    if out is None and folder is None:
        raise InputError("this run has no folder; say where its report goes with out=")
    path = Path(out or folder or ".")
    path = path / "report.html" if os.path.isdir(path) or not path.suffix else path
    check_replaceable(path)
    return path
