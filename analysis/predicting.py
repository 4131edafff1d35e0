"""Predict a scenario, and write the prediction as a folder of Parquet tables."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path

from ibm.errors import InputError, RunError
from ibm.spec.scenario import Scenario, ScenarioLike, as_scenario
from ibm.spec.warnings.log import warn_about

from . import continuum

RECORD, PART, TABLES = "prediction.json", "part-0.parquet", ("census", "error", "sampling_error", "histograms")


def predict(
    scenario: ScenarioLike,
    *,
    parameters: Mapping[str, float | str] | None = None,
    tolerance: float = 1e-3,
    covariance: bool = True,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> continuum.Prediction:
    """The expected census of a scenario and, unless ``covariance`` is false, its Gaussian fluctuations.

    ``tolerance`` is the relative error to aim for in each mean. ``out`` is a new or empty folder to write, or with
    ``overwrite`` an earlier prediction. Raises ``OutOfReach`` with the reason if the scenario cannot be solved.
    """
    chosen = as_scenario(scenario)
    chosen = chosen.replace(parameters) if parameters else chosen
    warn_about(chosen)
    if out is not None:
        _require_free(Path(out), overwrite)
    prediction = continuum.predict(chosen, tolerance=tolerance, covariance=covariance)
    if out is not None:
        _require_free(Path(out), overwrite)  # again, as solving takes a while
        _write(Path(out), chosen, prediction)
    return prediction


def _require_free(folder: Path, overwrite: bool) -> None:
    try:
        nearest = next(x for x in (folder, *folder.absolute().parents) if os.path.lexists(x))
        if not nearest.is_dir():
            raise InputError(f"{nearest}: this is a file; a prediction needs a folder")
        if not os.access(nearest, os.W_OK):
            raise InputError(f"{nearest}: cannot write a prediction here: permission denied")
        present = set(os.listdir(folder)) - {".DS_Store"} if nearest is folder else set()
    except OSError as error:
        raise InputError(f"{folder}: cannot write a prediction here: {error.strerror}") from None
    if present and (RECORD not in present or "run.json" in present):
        raise InputError(f"{folder}: this folder holds other files and is not a prediction; choose a new or empty one")
    if present and not overwrite:
        raise InputError(f"{folder}: this folder holds a prediction already; --overwrite replaces it")


def _write(folder: Path, scenario: Scenario, prediction: continuum.Prediction) -> None:
    record = {
        "format": 1,
        "complete": False,
        "tolerance": prediction.tolerance,
        "converged": prediction.converged,
        "unconverged": list(prediction.unconverged),
        "near_threshold": dict(prediction.near_threshold),
        "exact_mean": sorted(prediction.exact_mean),
        "exact_covariance": sorted(prediction.exact_covariance),
        "notes": list(prediction.notes),
        "versions": {"fish-ibm": metadata.version("fish-ibm")},
        "scenario": scenario.to_toml(),
    }
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / RECORD).write_text(json.dumps(record, indent=2) + "\n")
        for name in TABLES:
            (folder / name).mkdir(exist_ok=True)
            getattr(prediction, name).to_parquet(folder / name / PART, index=False)
        (folder / RECORD).write_text(json.dumps(record | {"complete": True}, indent=2) + "\n")
    except OSError as error:
        raise RunError(f"{folder}: cannot be written: {error.strerror or error}") from None
