"""Open the place that a run is written to: new, in place of an old run, or carrying one on."""

import logging
import os
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ibm.errors import InputError
from ibm.spec.scenario import Scenario, portable_files, system_of
from ibm.store.folder import is_run_folder
from ibm.store.parts import Part, Store
from ibm.store.writer import Writer, writing

from .plan import Plan

log = logging.getLogger("ibm")

_ABSENT = object()
_FREE_TO_CHANGE = ("run.replicates", "run.accept", "description")
# The order within these decides that of the random draws, or of the rows and columns.
_ORDERED = {
    "parameters",
    "traits",
    "totals",
    "environment",
    "histograms",
    "events",
    "gears",
    "set",
    "on_release",
    "on_keep",
}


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
        yield store
        return
    if not isinstance(out, str | os.PathLike) or not os.fspath(out):
        raise InputError(f"out: expected the path of a folder, not {out!r:.40}")
    with writing(Path(out)) as writer:
        if is_run_folder(out):
            writer.scan()
            if not resume and not overwrite:
                raise InputError(
                    f"{out}: a run is already here; finish or extend it with --resume, "
                    "replace it with --overwrite, or choose another folder"
                )
        if resume and writer.info and (writer.parts or (writer.path / "scenario.toml").exists()):
            _resume(writer, plan)
        else:
            plan.fix_run_settings()
            writer.start(plan.info(), portable_files(plan.scenario))
        yield writer


def _resume(writer: Writer, plan: Plan) -> None:
    if file := writer.foreign_file():
        raise InputError(f"{file}: the run did not write this file; move it away, then resume")
    info, asked = writer.info, system_of(plan.scenario).run.replicates
    replicates = asked if plan.replicates_given else max(asked, info["replicates"])
    plan.fix_run_settings(replicates, info["seed"])
    plan.record = plan.record or tuple(info["record"])
    if found := list(_changes(writer, plan)):
        more = [f"and {len(found) - 8} more"] if len(found) > 8 else []
        raise InputError(
            "\n  ".join([f"{writer.path}: cannot resume, as this is not the same run:", *found[:8], *more])
        )
    candidates = sorted(set(writer.parts).difference(writer.strays()))
    if (held := max((part.stop for part in candidates), default=0)) > replicates:
        raise InputError(f"{writer.path}: the run already holds replicates up to {held:,}; it cannot be cut to fewer")
    plan.warnings.recall(plan.scenario, info.get("warnings", ()))
    new = plan.info()
    counts = {part: counted for part in candidates if (counted := _intact(writer, part, plan))}
    if spoilt := len(writer.parts) - len(counts):
        log.info(f"{spoilt:,} damaged or stray part{'s' * (spoilt > 1)} will be simulated again.")
    info["events"] = info["proposals"] = 0
    for part, (events, proposals, step_bias) in counts.items():
        info["events"] += events
        info["proposals"] += proposals
        if step_bias is not None:
            plan.add_step_bias(part, step_bias)
    if info.get("versions") != new["versions"]:
        info.setdefault("earlier_versions", []).append(info.get("versions"))
    renewed = ("complete", "replicates", "stopped", "fixed_step", "step_bias", "warnings", "versions", "sweep")
    info |= {key: new[key] for key in renewed if key in new}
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
    before, now = portable_files(Scenario.from_file(writer.path / "scenario.toml")), portable_files(plan.scenario)
    old, new = (tomllib.loads(files.pop("scenario.toml").decode()) for files in (before, now))
    old["run"]["seed"] = writer.info["seed"]
    yield from _differences("", old, new)
    yield from (f"the table {name} has changed" for name in before if now.get(name, before[name]) != before[name])
    yield from _differences("record", ",".join(writer.info["record"]), ",".join(plan.record))
    earlier = writer.info.get("sweep")
    if earlier and plan.sweep:
        yield from _differences("points", earlier["points"], plan.sweep["points"])
    elif earlier or plan.sweep:
        yield "it is a sweep; use 'ibm sweep'" if earlier else "it is not a sweep; use 'ibm run'"


def _differences(key: str, old: Any, new: Any) -> Iterator[str]:
    if key in _FREE_TO_CHANGE:
        return
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old | new:
            yield from _differences(f"{key}.{name}".lstrip("."), old.get(name, _ABSENT), new.get(name, _ABSENT))
        if key.rpartition(".")[2] in _ORDERED and old.keys() == new.keys() and list(old) != list(new):
            yield f"{key}: the order has changed"
    elif isinstance(old, list) and isinstance(new, list):
        if len(old) != len(new):
            yield f"{key}: had {len(old)} entries, now {len(new)}"
        else:
            for position, pair in enumerate(zip(old, new, strict=True)):
                yield from _differences(f"{key}[{position}]", *pair)
    elif old != new:
        was, now = ("absent" if x is _ABSENT else f"{x!r:.80}" for x in (old, new))
        yield f"{key}: was {was}, now {now}"
