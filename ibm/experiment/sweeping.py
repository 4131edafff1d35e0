"""Run the same replicates at each of several points, so that differences between points are paired."""

import math
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

from ibm.errors import InputError, suggestion
from ibm.spec.arguments import adjusted, fresh_seed, whole_number
from ibm.spec.scenario import Scenario, ScenarioLike, portable_files, system_of
from ibm.spec.times import MAX_REPLICATES
from ibm.store.derived import summary_csv
from ibm.store.parts import Store
from ibm.store.results import Run
from ibm.store.sizes import replicates_at_once
from ibm.store.summary import summarise

from .designs import Point, design_points
from .plan import Plan, recorded_tables
from .pool import open_workers
from .precision import DEFAULT_CAP, FEWEST, checked_targets, next_count, widest_ratio
from .resuming import earlier_record, open_store
from .running import Folder, Progress, complete, resumed_folder


def sweep(
    scenario: ScenarioLike,
    *,
    vary: Mapping[str, Any] | None = None,
    points: Any = None,
    design: str = "grid",
    samples: int | None = None,
    baseline: int | Mapping[str, Any] | None = None,
    precision: Mapping[str, str | float] | None = None,
    max_replicates: int | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    parameters: Mapping[str, Any] | None = None,
    workers: int | None = None,
    out: Folder = None,
    record: str | Iterable[str] = (),
    resume: bool = False,
    overwrite: bool = False,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> Run:
    """Simulate replicates at each point. The tables gain ``point`` and a column for each name that is varied.

    ``vary`` gives each name a list of values, or "LOW:HIGH:COUNT", and every combination is run. With the ``design``
    "lhs" or "sobol" it gives each name ``(low, high)``, and ``samples`` points are spread over those ranges.
    ``points`` is a table of points: a file, a data frame or a list of dictionaries.

    ``baseline`` is the point, by number or by its values, that ``Run.summary`` compares the others with. By default
    it is the one with the scenario's own values, or else the first. ``precision={"biomass": "1%"}`` adds replicates
    until that column's 95% interval at the last census is that tight at every point, up to ``max_replicates``
    (10,000 by default). The other options are those of ``run``.
    """
    scenario, out = resumed_folder(scenario, out, resume)
    chosen = adjusted(scenario, parameters, replicates, seed)
    earlier = earlier_record(out) if resume else {}
    if (seed := system_of(chosen).run.seed) is None:
        seed = fresh_seed() if earlier.get("seed") is None else earlier["seed"]
        chosen = chosen.replace({"run.seed": seed})

    settings = dict(earlier.get("sweep", {}))
    if vary or points is not None or not settings:
        if not vary and points is None and not precision:
            if earlier.get("damaged"):
                raise InputError(f"{out}: run.json, which held the points, is damaged; give them again, with --resume")
            raise InputError("nothing to sweep; give values to vary, a table of points, or a precision")
        settings |= {"design": design, "points": design_points(vary or {}, points, design, samples, seed)}
    _check_names(chosen, settings["points"][0], parameters or {})
    if baseline is not None or not 0 <= settings.get("baseline", -1) < len(settings["points"]):
        settings["baseline"] = _baseline(chosen, settings["points"], baseline)
    if precision:
        settings["precision"] = checked_targets(precision, system_of(chosen))
    if "precision" in settings:
        chosen = _with_first_round(chosen, settings, max_replicates)
    elif max_replicates is not None:
        raise InputError("max_replicates: this limits a precision, and none is given")

    fixed = replicates is not None and "precision" not in settings
    scenarios = [_at(chosen, number, point) for number, point in enumerate(settings["points"])]
    plan = Plan(chosen, recorded_tables(record), dict(parameters or {}), fixed, settings, scenarios)
    plan.warnings.examine(*scenarios)
    with (
        open_workers(workers, scheduler, replicates_at_once(plan.systems)) as pool,
        open_store(plan, out, resume=resume, overwrite=overwrite) as store,
    ):
        return complete(plan, store, pool, progress, partial(_after_round, plan, store))


def _check_names(scenario: Scenario, point: Point, fixed: Mapping[str, Any]) -> None:
    system = system_of(scenario)
    if "point" in (*system.columns, *system.parameters, *system.traits, *system.derived):
        raise InputError(f"{scenario.name}: a sweep adds the column 'point', so the scenario cannot use that name")
    plain = [name.removeprefix("parameters.") for name in (*point, *fixed)]
    for name in point:
        if name in ("run.seed", "run.replicates"):
            raise InputError(f"vary, {name}: all points share their seed and replicates")
        if plain.count(name.removeprefix("parameters.")) > 1:
            raise InputError(f"vary, {name}: this is both varied and set")
        if "." not in name and name not in scenario.parameters:
            scenario.replace({name: 0})  # says which parameters there are


def _at(scenario: Scenario, number: int, point: Point) -> Scenario:
    try:
        return scenario.replace(point)
    except InputError as error:
        raise InputError(f"At point {number}: {error}") from None


def _baseline(scenario: Scenario, points: list[Point], baseline: int | Mapping[str, Any] | None) -> int:
    if baseline is not None and not isinstance(baseline, Mapping):
        return whole_number("baseline", baseline, 0, len(points) - 1)
    for name in baseline or ():
        if name not in points[0]:
            raise InputError(f"baseline: '{name}' is not varied{suggestion(str(name), points[0])}")

    def having(values: Mapping[str, Any], among: Iterable[int]) -> list[int]:
        return [k for k in among if all(_same(points[k][name], value) for name, value in values.items())]

    if not (found := having(baseline or {}, range(len(points)))):
        raise InputError(f"baseline: no point has {', '.join(f'{x} = {y}' for x, y in (baseline or {}).items())}")
    own = {name: x for name, x in scenario.parameters.items() if name in points[0] and name not in (baseline or ())}
    return (having(own, found) or found)[0]


def _same(one: Any, other: Any) -> bool:
    try:
        return math.isclose(float(one), float(other), rel_tol=1e-12)
    except (TypeError, ValueError):
        return one == other


def _with_first_round(scenario: Scenario, settings: dict[str, Any], cap: int | None) -> Scenario:
    asked = system_of(scenario).run.replicates
    cap = settings.get("max_replicates", max(DEFAULT_CAP, asked)) if cap is None else cap
    settings |= {"max_replicates": whole_number("max_replicates", cap, 2, MAX_REPLICATES), "precision_reached": None}
    return scenario.replace({"run.replicates": min(max(asked, FEWEST), settings["max_replicates"])})


def _after_round(plan: Plan, store: Store) -> bool:
    """Whether more replicates are wanted. If not, the summary is written."""
    settings, count = store.info["sweep"], store.info["replicates"]
    if targets := settings.get("precision"):
        ratio = widest_ratio(summarise(store, system_of(plan.scenario), list(targets), None), targets)
        if ratio > 1 and count < settings["max_replicates"]:
            store.info["replicates"] = next_count(count, ratio, settings["max_replicates"])
            plan.fix_run_settings(store.info["replicates"])
            store.save_info()
            store.save_file("scenario.toml", portable_files(plan.scenario)["scenario.toml"])
            return True
        settings["precision_reached"] = bool(ratio <= 1)
    if store.path:
        store.save_summary(summary_csv(Run(store, plan.scenario)))
    return False
