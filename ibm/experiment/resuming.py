"""Open the place that a run is written to: new, in place of an old run, or carrying one on."""

import logging
import os
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import Any

from ibm.errors import InputError, RunError
from ibm.spec.scenario import Scenario, portable_files, system_of
from ibm.store.derived import own_summary
from ibm.store.folder import DamagedRecord, is_run_folder, read_info
from ibm.store.parts import OPTIONAL_TABLES, Part, Store
from ibm.store.results import Run
from ibm.store.sizes import check_total
from ibm.store.writer import REPLACED, Writer, writing

from .changes import differences, refuse_changes, scenario_digest
from .plan import METHODS, Plan

log = logging.getLogger("ibm")


@contextmanager
def open_store(plan: Plan, out: str | os.PathLike[str] | None, *, resume: bool, overwrite: bool) -> Iterator[Store]:
    if resume and overwrite:
        raise InputError("resume and overwrite exclude each other; choose one")
    if out is None:
        if resume:
            raise InputError("resume needs the folder of the run; give it with --out")
        plan.fix_run_settings()
        store = Store()
        store.info = plan.info()
        check_total(plan.systems, store.info["replicates"], None)
        yield store
        return
    if not isinstance(out, str | os.PathLike) or not os.fspath(out):
        raise InputError(f"out: expected the path of a folder, not {out!r:.40}")
    if not (resume and is_run_folder(out)):
        check_total(plan.systems, system_of(plan.scenario).run.replicates, Path(out))
    with writing(Path(out)) as writer:
        if is_run_folder(out):
            _scan(writer, plan, resume=resume, overwrite=overwrite)
        if resume and writer.info and (writer.parts or (writer.path / "scenario.toml").exists()):
            _resume(writer, plan)
        else:
            plan.fix_run_settings()
            writer.start(plan.info(), portable_files(plan.scenario))
        try:
            yield writer
        except BaseException as error:
            if writer.is_waiting:
                error.add_note(f"No replicate finished, so the run that was in {out} is still there, unchanged.")
                if isinstance(error, RunError):
                    empty = Store()
                    empty.info = writer.info
                    error.run = Run(empty, plan.scenario)
            elif is_run_folder(writer.path / REPLACED):
                error.add_note(
                    f"The run that was overwritten is in {writer.path / REPLACED} until this one is complete."
                )
            raise


def earlier_record(out: str | os.PathLike[str] | None) -> dict[str, Any]:
    """The run.json of the folder to resume. If that is damaged, the seed is still known."""
    try:
        return read_info(Path(out)) if out and is_run_folder(out) else {}
    except DamagedRecord:
        saved = _saved_scenario(Path(out or ""))
        return {"seed": saved and system_of(saved).run.seed, "damaged": True}


def _saved_scenario(folder: Path) -> Scenario | None:
    try:
        return Scenario.from_file(folder / "scenario.toml")
    except InputError:
        return None


def _scan(writer: Writer, plan: Plan, *, resume: bool, overwrite: bool) -> None:
    try:
        writer.scan()
    except DamagedRecord:
        if not resume and not overwrite:
            raise
        _rebuild_record(writer, plan, resume=resume)
    if not resume and not overwrite:
        raise InputError(
            f"{writer.path}: a run is already here; finish or extend it with --resume, "
            "replace it with --overwrite, or choose another folder"
        )
    if "sweep" in writer.info:
        writer.info["summary"] = own_summary(writer)  # while the parts and the baseline are still those it came from


def _rebuild_record(writer: Writer, plan: Plan, *, resume: bool) -> None:
    """All that matters is in the scenario and the parts, but for a sweep's points: those given must match the parts."""
    writer.parts, saved = writer.listed("census"), _saved_scenario(writer.path)
    if saved is None:
        if resume and writer.parts:
            raise InputError(
                f"{writer.path}: run.json and the scenario are both damaged, so nothing says how the parts were made; "
                "start again with --overwrite"
            )
        return
    record = tuple(name for name in OPTIONAL_TABLES if writer.listed(name))
    writer.info = replace(plan, scenario=saved, record=record if writer.parts else plan.record).info()
    writer.info["versions"] = None
    writer.info.pop("summary", None)  # not known, as opposed to not written
    for part in writer.parts if resume else ():
        if not _is_of_point(writer, part, plan):
            raise InputError(
                f"{writer.path}: run.json is damaged, and census/{part.file_name} is not of the points given; "
                "repeat the command that made the run, with --resume"
            )
    if resume:
        log.info(f"{writer.path}: run.json is damaged. A new one will give the date and releases of this command.")


def _is_of_point(writer: Writer, part: Part, plan: Plan) -> bool:
    """A damaged part passes, and is simulated again."""
    try:
        (row,) = writer.read("census", part).slice(0, 1).to_pylist()
    except ValueError:
        return True
    found = [(name.removesuffix("_varied"), row[name]) for name in takewhile("replicate".__ne__, row)]
    if not plan.sweep or part.point >= len(plan.sweep["points"]):
        return not found
    wanted = {"point": part.point} | plan.sweep["points"][part.point]
    return found == [(name.removesuffix("_varied"), value) for name, value in wanted.items()]


def _resume(writer: Writer, plan: Plan) -> None:
    info, asked = writer.info, system_of(plan.scenario).run.replicates
    replicates = asked if plan.replicates_given else max(asked, info["replicates"])
    plan.fix_run_settings(replicates, info["seed"])
    plan.record = plan.record or tuple(info["record"])
    if info.get("method") not in METHODS or not isinstance(info.get("simulate_seconds"), int | float):
        key = "simulate_seconds" if info.get("method") in METHODS else "method"
        raise InputError(f"{writer.path / 'run.json'}, {key}: missing or damaged; empty that file to have it rebuilt")
    refuse_changes(writer.path, "run", _changes(writer, plan))
    candidates = sorted(set(writer.parts).difference(writer.strays()))
    if (held := max((part.stop for part in candidates), default=0)) > replicates:
        raise InputError(f"{writer.path}: the run already holds replicates up to {held:,}; it cannot be cut to fewer")
    plan.warnings.recall(plan.scenario, info.get("warnings", ()))
    check_total(plan.systems, replicates - held, writer.path)
    new = plan.info()
    counts = {part: counted for part in candidates if (counted := _intact(writer, part, plan))}
    writer.check_removable(counts)
    if spoilt := len(writer.parts) - len(counts):
        log.info(f"{spoilt:,} damaged or stray part{'s' * (spoilt > 1)} will be simulated again.")
    info["events"] = info["proposals"] = 0
    for part, (events, proposals, step_bias) in counts.items():
        info["events"] += events
        info["proposals"] += proposals
        if step_bias is not None:
            plan.add_step_bias(part, step_bias)
    if info.get("versions") not in (None, new["versions"]):
        info.setdefault("earlier_versions", []).append(info.get("versions"))
    renewed = ("complete", "replicates", "stopped", "fixed_step", "step_bias", "warnings", "versions", "sweep")
    info |= {key: new[key] for key in (*renewed, "scenario_sha256") if key in new}
    writer.save_info()
    writer.discard_all_but(list(counts))
    writer.save_scenario(portable_files(plan.scenario))


def _intact(writer: Writer, part: Part, plan: Plan) -> tuple[int, int, float | None] | None:
    """The part's events, proposals and step bias, if all its tables can be read and the census is whole.

    Parts of release 0.1.0 have no step bias.
    """
    system = system_of(plan.at(part.point))
    try:
        for name in writer.table_names[1:]:
            writer.read(name, part)
        census = writer.read("census", part)
        kept = census.schema.metadata
        step_bias = float(kept[b"step_bias"]) if b"step_bias" in kept else None
        counts = int(kept[b"events"]), int(kept[b"proposals"]), step_bias
    except (KeyError, TypeError, ValueError):
        return None
    whole = len(census) == part.size * len(system.run.census)
    return counts if whole and {"replicate", "time", *system.columns} <= set(census.column_names) else None


def _changes(writer: Writer, plan: Plan) -> Iterator[str]:
    yield from _scenario_changes(writer, portable_files(plan.scenario))
    yield from differences("record", ",".join(writer.info["record"]), ",".join(plan.record))
    earlier = writer.info.get("sweep")
    if earlier and plan.sweep:
        yield from differences("points", earlier["points"], plan.sweep["points"])
    elif earlier or plan.sweep:
        yield "it is a sweep; use 'ibm sweep'" if earlier else "it is not a sweep; use 'ibm run'"


def _scenario_changes(writer: Writer, now: dict[str, bytes]) -> list[str]:
    """They are named from the folder's copy, which the digest checks. Release 0.1.0 kept no digest."""
    recorded, digest = writer.info.get("scenario_sha256"), scenario_digest(now)
    try:
        before = portable_files(Scenario.from_file(writer.path / "scenario.toml"))
    except InputError:
        if recorded == digest:
            return []
        raise
    old, new = (tomllib.loads(files.pop("scenario.toml").decode()) for files in (before, now))
    old["run"]["seed"] = writer.info["seed"]
    found = list(differences("", old, new))
    found += [f"the table {name} has changed" for name in before if now.get(name, before[name]) != before[name]]
    if writer.parts and recorded not in (None, digest) and not found:
        return ["its scenario.toml, or an input table there, has changed since the replicates were made"]
    return found
