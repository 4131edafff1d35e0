"""Read the census columns and the histograms out of a block, joining the shards of a replicate."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ibm.compiler.program import Program
from ibm.formula.tree import reads
from ibm.spec.system import counter_columns

from . import tasks
from .population import Population


def bins_read_totals(program: Program) -> bool:
    return bool(reads((x.value for x in program.system.histograms.values()), "shared") & program.needs.totals.keys())


def can_shard(program: Program) -> bool:
    """Whether the founders of one replicate can be dealt out to threads that never hear of one another."""
    system, needs = program.system, program.needs
    formulas = [x for event in system.events for x in needs.effect_formulas(event)]
    formulas += needs.founding_formulas()
    trees = [*(x.tree for x in formulas), *(x.value for x in system.histograms.values()), *program.layout.sums]
    return (
        not program.coupled
        and len(program.census.passes) <= 1
        and not reads(trees, "shared") & {"abundance", *needs.totals}
        and not any(a.target.op == "shared" for event in system.events if event.per_fish for a in event.sets)
    )


def _exact_sums(parts: Sequence[NDArray[np.float64]]) -> NDArray[np.float64]:
    """Each part holds compensated sums, as pairs along its last axis."""
    if len(parts) == 1:
        total, error = parts[0][..., 0], parts[0][..., 1]
        return np.where(np.isfinite(total), total + error, total)
    pieces = np.concatenate(parts, axis=-1)
    flat = [math.fsum(row) if np.isfinite(row).all() else math.nan for row in pieces.reshape(-1, pieces.shape[-1])]
    return np.reshape(flat, pieces.shape[:-1])


def read_census(shards: Sequence[Population]) -> tuple[dict[str, NDArray[Any]], NDArray[np.int64]]:
    """After ``take_census``: each column, and the counts in all bins, per replicate."""
    first = shards[0]
    program, count = first.description.program, first.count
    layout, system, world = program.layout, program.system, first.array("totals.census_world")

    def added(name: str, field: str | None = None) -> NDArray[Any]:
        return np.sum([shard.array(name) if field is None else shard.array(name)[field] for shard in shards], axis=0)

    abundance = np.sum([shard.states["store.count"] for shard in shards], axis=0)
    sums = [shard.array("totals.sums").reshape(count, len(layout.sums), 2) for shard in shards]
    if len(shards) > 1:
        world[:, layout.now], world[:, layout.first_sum : layout.first_constant] = abundance, _exact_sums(sums)
        first.do(tasks.conclude_census)
    columns = {name: world[:, layout.now + position].copy() for name, position in layout.shared.items()}
    columns["abundance"] = abundance
    counts = {field: added("accounts.tallies", field) for field in ("count", "kept", "deaths")}
    for event in system.events:
        parts = [number for number, code in enumerate(program.events) if code.event.key == event.key]
        names = counter_columns(event, weighed=layout.biomass is not None)
        fields = ("count", "kept", "deaths") if event.kind == "gear" else ("count", "deaths")
        columns |= {name: counts[field][:, parts].sum(axis=1) for name, field in zip(names, fields, strict=False)}
        if len(names) > len(fields):
            tallies = [shard.array("accounts.tallies")[:, number] for shard in shards for number in parts]
            columns[names[-1]] = _exact_sums([np.stack([x["landed"], x["landed_error"]], axis=-1) for x in tallies])
    if layout.biomass is not None:
        biomass = _exact_sums([part[:, layout.sums[layout.biomass]] for part in sums])
        columns["production"] = biomass + _exact_sums([shard.array("accounts.balance") for shard in shards])
    return {name: columns[name] for name in system.columns}, added("totals.histogram")
