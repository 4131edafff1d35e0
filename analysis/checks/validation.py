"""Test a run against theory."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from ibm.errors import InputError
from ibm.spec.scenario import Scenario, system_of
from ibm.spec.system import System
from ibm.store.moments import Moments

from ..aggregate import CohortRanking, rank_cohorts
from ..aggregate.reading import Reader, RunLike, as_run, is_sweep
from ..continuum import OutOfReach, Prediction, predict
from . import sizes, stock
from .bookkeeping import bookkeeping
from .evidence import LEVEL, Evidence, judge
from .expectation import MANY_REPLICATES, Expectation
from .fluctuations import fluctuations
from .forms import TOPICS
from .means import exact_means, limiting_means
from .power import sensitivity
from .result import EXACT, LIMIT, PASS, REJECTED, TOLERANCE, UNTESTED, Validation, checked_tolerance


def validate(
    run: RunLike,
    *,
    parameters: Mapping[str, float | str] | None = None,
    tolerance: float = TOLERANCE,
    prediction: Prediction | None = None,
) -> Validation:
    """Run every check that applies to a run or a run folder, and list the others with the reason.

    A true model is rejected with a chance of at most 1%. A limit is rejected only if its relative gap is shown to
    exceed ``tolerance``. ``parameters`` changes the theory, not the run. Pass a ``prediction`` of the same scenario
    to test many runs against one solution, or against a finer one.
    """
    tolerance, run = checked_tolerance(tolerance), as_run(run)
    theory = run.scenario.replace(parameters) if parameters else run.scenario
    notes = [f"The theory has {name} = {value}; the run is unchanged." for name, value in (parameters or {}).items()]
    replicates, cohorts, findable = int(run.info["replicates"]), None, None
    if is_sweep(run):
        found = _not_applicable("the points of a sweep are different models; run one with --set and validate that")
    elif not run.info["complete"]:
        found = _not_applicable("the run is incomplete, and the replicates that finished may not be a fair sample")
    else:
        reader = Reader(run)
        _require_comparable(reader, system_of(theory), prediction)
        observed = Moments(reader.census(reader.system.columns))
        if observed.replicates != replicates:
            notes.append(f"The census holds {observed.replicates} replicates, but run.json says {replicates}.")
        replicates = observed.replicates
        expectation: Expectation | None
        try:
            prediction = prediction or _predicted(theory, notes)
            with np.errstate(all="ignore"):
                stepped = run.info.get("method") == "stepped"
                expectation = Expectation(system_of(theory), prediction, observed, stepped=stepped)
                found = _evidence(reader, expectation, tolerance)
            if prediction.near_threshold:
                untested = [f"{name} from time {time:g}" for name, time in prediction.near_threshold.items()]
                notes.append(f"Untested, as a total comes near a threshold: {', '.join(untested)}.")
            notes += prediction.notes
            if expectation.chance:
                notes.append(f"The theory is averaged over the chance in {expectation.chance[1]}.")
        except OutOfReach as reason:
            found, expectation = _not_applicable(str(reason)), None
        found.append(bookkeeping(reader))
        with np.errstate(all="ignore"):
            findable = sensitivity(expectation, found) if expectation else None
        cohorts = _ranking(reader, replicates)
        notes += [cohorts.summary] if cohorts else []
    checks, details = judge(found, tolerance)
    has_power = any(x.applies and x.has_power for x in found)
    return Validation(
        verdict=REJECTED if any(x.verdict == REJECTED for x in checks) else PASS if has_power else UNTESTED,
        checks=checks,
        details=details,
        replicates=replicates,
        level=LEVEL,
        tolerance=tolerance,
        notes=tuple(notes),
        prediction=prediction,
        cohorts=cohorts,
        untested=tuple(prediction.near_threshold) if prediction else (),
        _sensitivity=findable,
    )


def _evidence(reader: Reader, expectation: Expectation, tolerance: float) -> list[Evidence]:
    return [
        exact_means(expectation),
        limiting_means(expectation, tolerance),
        *sizes.size_distributions(reader, expectation, tolerance),
        *fluctuations(reader, expectation, tolerance),
        stock.stock_equation(reader, expectation),
    ]


def _not_applicable(reason: str) -> list[Evidence]:
    kinds = (("", EXACT), ("limiting ", LIMIT))
    found = [
        Evidence(x + topic, kind, reason=reason) for topic in ("means", sizes.NAMES[0], *TOPICS) for x, kind in kinds
    ]
    return [*found, Evidence(stock.NAME, EXACT, reason=reason)]


def _ranking(reader: Reader, replicates: int) -> CohortRanking | None:
    """With fewer replicates or censuses, the fitted survival and noise would decide the ranking."""
    if replicates < MANY_REPLICATES or len(reader.times) < 4:
        return None
    try:
        return rank_cohorts(reader.run)
    except InputError:  # the fish are not a closed cohort
        return None


def _predicted(theory: Scenario, notes: list[str]) -> Prediction:
    try:
        return predict(theory)
    except OutOfReach as reason:
        means = predict(theory, covariance=False)
        notes.append(f"Only means are predicted. {reason}.")
        return means


def _require_comparable(reader: Reader, theory: System, prediction: Prediction | None) -> None:
    run = reader.system
    edges = [{name: x.edges.tolist() for name, x in system.histograms.items()} for system in (run, theory)]
    if (run.run.census, run.columns, edges[0]) != (theory.run.census, theory.columns, edges[1]):
        raise InputError(f"{reader.name}: the changed theory has other census times, columns or bins than the run")
    if prediction is not None:
        lows = [x for some in edges[0].values() for x in (-math.inf, *some)] * len(run.run.census)
        found = tuple(prediction.census["time"]), prediction.columns, prediction.histograms["low"].tolist()
        if found != (run.run.census, run.columns, lows):
            raise InputError(f"{reader.name}: the prediction has other census times, columns or bins than the run")
