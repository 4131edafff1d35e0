"""From a run or sweep to its report."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ibm.errors import InputError

from ..aggregate.reading import RunLike, as_run, is_sweep
from ..checks.result import TOLERANCE
from ..checks.validation import validate
from ..fishery.ensemble import Ensemble
from ..observed.comparison import Comparison, compare_with
from ..observed.reading import Observed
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


def report_run(
    run: RunLike,
    *,
    out: str | os.PathLike[str] | None,
    files: Sequence[ObservedLike],
    show: Sequence[str],
    period: float | None,
    psd: tuple[float, float] | None,
    theory: bool,
    tolerance: float | None,
) -> Report:
    loaded = as_run(run)
    path = page_path(loaded.folder, out)
    if not loaded.info.get("finished", 1):
        raise InputError(f"{loaded.folder}: no replicate has finished, so there is nothing to report")
    if is_sweep(loaded):
        refuse_run_options(
            loaded.folder or loaded.scenario.name,
            "a sweep",
            observed=files or None,
            period=period,
            psd=psd,
            tolerance=tolerance,
        )
        return Report(sweep_page(loaded, show).write(path))
    ensemble = Ensemble(loaded, period=period, psd=psd)
    for name in show:
        ensemble.check_name(name)
    comparisons = tuple(compare_with(ensemble, file) for file in files)
    validation = None
    if theory:
        validation = validate(loaded, tolerance=TOLERANCE if tolerance is None else tolerance)
    return Report(run_page(ensemble, validation, comparisons, show).write(path), validation, comparisons)


def refuse_run_options(folder: object, kind: str, **options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"{folder}: this is {kind}, and --{name} applies only to a single run")


def page_path(folder: Path | None, out: str | os.PathLike[str] | None) -> Path:
    if out is None and folder is None:
        raise InputError("this run has no folder; say where its report goes with out=")
    path = Path(out or folder or ".")
    path = path / "report.html" if os.path.isdir(path) or not path.suffix else path
    check_replaceable(path)
    return path
