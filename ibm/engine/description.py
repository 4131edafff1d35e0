"""Lay a compiled program out as the ``Model`` struct that the kernels read."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ibm.compiler.dependencies import shared_targets, timing_of
from ibm.compiler.emit import addresses
from ibm.compiler.layout import (
    CONDITIONS,
    DRIFTS,
    ENVIRONMENT_DRIFTS,
    FIRST_SETTING,
    FISH,
    PAIR_RATES,
    RATES,
    SOURCE,
    WEATHER,
)
from ibm.compiler.primitives import AGE, FIRST_TRAIT
from ibm.compiler.program import NONE, EventCode, MotionCode, OriginCode, Program, SurveyCode, group_of, owner_of
from ibm.formula import tree
from ibm.formula.tree import ONE, ZERO, Expr, reads, traits_read, walk
from ibm.spec.system import Formula, Process

from . import blueprint, state
from .effects import BAG_HOLDING
from .structs import Struct

_KINDS = {name: getattr(state, name.upper()) for name in ("death", "jump", "birth", "arrival", "update", "gear")}


class Description:
    """It owns the memory that the struct points to. ``steered``: fish may be off their standard course."""

    def __init__(self, program: Program, *, ids: bool, logged: bool, steered: bool = False) -> None:
        self.program, self.system, self.layout = program, program.system, program.layout
        self.formulas: list[Formula] = []  # faults name them by position
        self.bag_size = 0
        self._memory: list[NDArray[Any]] = []
        self._logged = logged
        system, layout, needs = self.system, self.layout, program.needs

        self.view_width = width = FIRST_TRAIT + len(system.traits)
        conditions = any(event.when for event in system.events)
        id_column, width = (width, width + 2) if ids else (0, width)
        conditions_column, width = (width, width + 1) if conditions else (0, width)
        self.width = width + (0 if program.coupled else state.Life.dtype.itemsize // 8)
        groups = [group_of(code.event) for code in program.events]
        first = np.searchsorted(groups, range(DRIFTS + 2))
        edges = [histogram.edges for histogram in system.histograms.values()]
        self.curves = self.floats(_curve_store(program))
        self.envelope = self.structs(blueprint.Envelope, [{}])
        self.record = self.structs(blueprint.Model, [{}])
        fields = addresses(program.source) | {
            "width": self.width,
            "view_width": self.view_width,
            "id_column": id_column,
            "conditions_column": conditions_column,
            "life_column": width,
            "events": self.structs(blueprint.Event, [self._event(code) for code in program.events]),
            "first": self.ints(first),
            "solo_count": groups.count(RATES),
            "pair_count": groups.count(PAIR_RATES),
            "has_conditions": CONDITIONS in groups,
            "origins": self.structs(blueprint.Origin, [self._origin(code, imported=True) for code in program.initial]),
            "traits": self._motion(program.trait_motion, system.traits, of_fish=True),
            "environment": self._motion(program.environment_motion, system.environment, of_fish=False),
            **{name: self._survey(getattr(program, name)) for name in ("tracked", "feedback", "census")},
            **{x: getattr(program, x) for x in ("standard_newborn", "parameters", "constants", "start", "weight")},
            "envelope": self.envelope,
            "tabled": bool(program.age_factors),
            "coupled": program.coupled,
            "stepped": needs.method == "stepped",
            "wandering": needs.wandering,
            "logged": logged,
            "sums_read_environment": bool(reads(layout.sums, "shared")),
            "histograms": program.histograms,
            "histogram_count": len(edges),
            "histogram_first": self.ints(np.cumsum([0, *map(len, edges)])),
            "edges": self.floats(np.concatenate([[], *edges])),
            "world_size": program.world_size,
            "now": layout.now,
            "first_sum": layout.first_sum,
            "shared_count": len(layout.shared),
            "first_environment": 1 + len(system.totals),
            "environment_count": len(system.environment),
            "continuous": self.ints([name in needs.continuous for name in layout.shared]),
            "prototype": self.floats(np.zeros(self.width)),
            "duration": system.run.duration,
            "max_fish": system.run.max_fish,
            **self._listeners(),
            **self._dimensions(steered),
        }
        assign(self.record, fields)

    def ints(self, values: Any) -> NDArray[np.int64]:
        return self.keep(np.array(values, dtype=np.int64))

    def floats(self, values: Any) -> NDArray[np.float64]:
        return self.keep(np.array(values, dtype=np.float64, order="C"))

    def keep(self, array: NDArray[Any]) -> NDArray[Any]:
        self._memory.append(array)
        return array

    def structs(self, kind: type[Struct], items: Sequence[dict[str, Any]]) -> NDArray[Any]:
        array = self.keep(np.zeros(max(len(items), 1), kind.dtype))
        for index, fields in enumerate(items):
            assign(array[index : index + 1], fields)
        return array

    def _formula(self, formula: Formula | None) -> int:
        if formula is None:
            return -1
        self.formulas.append(formula)
        return len(self.formulas) - 1

    def _origin(self, code: OriginCode, *, imported: bool) -> dict[str, Any]:
        origin, needs, table = code.origin, self.program.needs, code.origin.table
        at_birth = {step.target.value[1]: step.value for step in origin.at_birth}
        drifts = {name: process.drift for name, process in self.system.traits.items() if process.drift}
        at_age = at_birth | drifts | {step.target.value[1]: step.value for step in origin.at_age}
        lazy = needs.method == "exact" and not origin.at_age and not reads((x.tree for x in drifts.values()), "shared")
        count = origin.count or Formula(f"{origin.key}.file", "", ONE)
        fields = {
            "count": code.count,
            "newborn": code.newborn,
            "grown": code.grown,
            "carried": origin.age.tree is not ZERO and not lazy,
            "checked": any(not needs.of_age_alone(x.tree, ()) or x.tree.args for x in at_birth.values()),
            "standard": bool(self.program.age_factors) and not needs.given_traits(origin) & needs.standard,
            "imported": imported,
            "alike": origin.age.tree is ZERO and self._alike(at_birth),
            "count_formula": self._formula(count),
            "age_formula": self._formula(origin.age),
            "birth_formulas": self.ints([0, 0, *(self._formula(at_birth[name]) for name in self.system.traits)]),
            "grown_formulas": self.ints([0, 0, *(self._formula(at_age[name]) for name in self.system.traits)]),
        }
        if table is not None:
            rows = np.column_stack([*table.columns.values(), table.counts])
            fields |= {"table": self.floats(rows), "table_width": rows.shape[1], "table_rows": len(rows)}
            fields |= {"table_fish": self.ints(np.cumsum(table.counts)), "resampled": origin.count is not None}
        return fields

    def _alike(self, at_birth: dict[str, Formula]) -> bool:
        """Whether the traits that rates read take one course in all these newborn."""
        needs, read = self.program.needs, self.program.rate_traits - {"age"}
        usual = {name for name, formula in at_birth.items() if formula.tree is self.system.traits[name].start.tree}
        return not read or (read <= needs.standard and needs.standard <= usual)

    def _event(self, code: EventCode) -> dict[str, Any]:
        event, needs, layout = code.event, self.program.needs, self.layout
        settings = []
        for index, setting in enumerate(code.sets + code.on_keep):
            if setting.target.op == "shared":
                whose, position = state.OF_ENVIRONMENT, layout.shared[setting.target.value]
            else:
                whose = state.OF_SELF if setting.target.value[0] == "self" else state.OF_OTHER
                position = layout.columns[setting.target.value[1]]
            fields = {"whose": whose, "position": position, "additive": setting.additive}
            settings.append(fields | {"result": FIRST_SETTING + index, "formula": self._formula(setting.formula)})
        changed = {setting["whose"] for setting in settings}
        on_calendar = event.times is not None
        read = reads((formula.tree for formula in needs.effect_formulas(event)), "shared")
        fresh = (
            needs.totals.keys() if on_calendar else set() if needs.step_cause else needs.totals.keys() - needs.counted
        )
        own = [x.tree for x in (event.origin and event.origin.count, event.probability, event.release_mortality) if x]
        every = [formula.tree for formula in event.effect_formulas()]
        weighed = self.system.weight is not None and (event.dies or event.kind in ("death", "gear"))
        second_fish = traits_read(every, "parent") | traits_read(every, "other")
        bag_offset = self.bag_size
        self.bag_size += BAG_HOLDING + event.bag.limit + 1 if event.bag else 0
        origin = code.origin and self._origin(code.origin, imported=event.kind == "arrival")
        return {
            "kind": _KINDS[event.kind],
            "owner": owner_of(event),
            "dies": event.dies,
            "effects": code.effects,
            "mate": code.mate,
            "mate_reads_parent": bool(event.mate and traits_read(event.mate.tree)),
            "origin": self.structs(blueprint.Origin, [origin or {}]),
            "settings": self.structs(blueprint.Setting, settings),
            "setting_count": len(code.sets),
            "keep_setting_count": len(code.on_keep),
            "changes_self": state.OF_SELF in changed,
            "changes_other": state.OF_OTHER in changed,
            "changes_environment": state.OF_ENVIRONMENT in changed,
            "reads_fish": event.per_fish
            and bool(self._logged or weighed or settings or event.mate or traits_read(own) or second_fish),
            "plain": code.effects == NONE and code.mate == NONE and not (self._logged or event.dies or read),
            "reads_totals": bool(read & fresh),
            "reads_environment": bool(needs.moving_environment)
            and bool(read.intersection(needs.moving_environment) or state.OF_ENVIRONMENT in changed),
            "redirects": bool(self._read_by_drifts() & shared_targets(event) - needs.held_in_drifts),
            "timing_formula": self._formula(timing_of(event)),
            "keep_formula": self._formula(event.probability),
            "mortality_formula": self._formula(event.release_mortality),
            "anglers_formula": self._formula(event.bag.anglers if event.bag else None),
            "bag_limit": event.bag.limit if event.bag else -1,
            "bag_offset": bag_offset,
            "day": event.bag.day if event.bag else 0,
        }

    def _read_by_drifts(self) -> set[str]:
        return reads((x.drift.tree for x in self.system.traits.values() if x.drift), "shared")

    def _motion(self, code: MotionCode, processes: dict[str, Process], *, of_fish: bool) -> NDArray[Any]:
        names = [list(processes)[position - FIRST_TRAIT] for position in code.integrated]
        drifts = [formula.tree for name in names if (formula := processes[name].drift)]
        leaves = map(tree.trait if of_fish else tree.shared, names)
        correlation = [[self.system.correlations.get((a, b), float(a == b)) for a in code.noisy] for b in code.noisy]
        scales, axes = np.linalg.eigh(np.reshape(correlation, (len(code.noisy),) * 2))
        fields = {
            "of_fish": of_fish,
            "width": FIRST_TRAIT + len(processes),
            "drift": code.drift,
            "limits": code.limits,
            "kick": code.kick,
            "count": len(names),
            "integrated": self.ints(code.integrated),
            "lifted": self.ints([self._has_root(drift, leaf) for drift, leaf in zip(drifts, leaves, strict=True)]),
            "bounds": DRIFTS if of_fish else ENVIRONMENT_DRIFTS,
            "timed": any(node in (tree.AGE, tree.TIME) for node in walk(*drifts)),
            "noise_count": len(code.noisy),
            "mixing": self.floats(axes * np.sqrt(np.maximum(scales, 0)) @ axes.T),
        }
        return self.structs(blueprint.Motion, [fields])

    def _has_root(self, drift: Expr, x: Expr) -> bool:
        """Whether the drift holds a power of x below 1, so that from 0 it may either stay or grow."""
        for node in walk(drift):
            if node.op in ("sqrt", "pow") and x in walk(node.args[0]):
                exponent = node.args[-1]
                fixed = (
                    node.op == "pow"
                    and self.program.needs.of_age_alone(exponent, ())
                    and tree.AGE not in walk(exponent)
                )
                if not fixed or 0 < self.system.evaluate(exponent) < 1:
                    return True
        return False

    def _survey(self, code: SurveyCode) -> NDArray[Any]:
        passes = [{"terms": terms, "count": len(sums), "sums": self.ints(sums)} for terms, sums in code.passes]
        fields = {"pass_count": len(passes), "passes": self.structs(blueprint.Pass, passes), "totals": code.totals}
        return self.structs(blueprint.Survey, [fields])

    def _listeners(self) -> dict[str, Any]:
        program, needs = self.program, self.program.needs
        listeners = dict.fromkeys(self.layout.shared, 0)
        by_owner = {FISH: state.RESCHEDULE, SOURCE: state.SOURCE_CLOCK, WEATHER: state.WEATHER_CLOCK}
        for event in needs.timed:
            for name in reads(timing_of(event).tree, "shared") - needs.continuous:
                of_rate = state.BANDED if name in program.banded else state.REBOUND
                listeners[name] |= of_rate if event.rate and event.per_fish else by_owner[owner_of(event)]
        counted = (
            reads((x.tree for event in needs.timed for x in needs.effect_formulas(event)), "shared") & needs.counted
        )
        return {"listeners": self.ints(list(listeners.values())), "reactive": any(listeners.values()) or bool(counted)}

    def _dimensions(self, steered: bool) -> dict[str, Any]:
        needs, columns = self.program.needs, self.layout.columns
        read = sorted(self.program.rate_traits, key=columns.__getitem__)
        moving = [name for name in read if name in needs.drifting]
        regular = not steered and not any(needs.given_traits(origin) & needs.standard for origin in self.system.origins)
        implied = moving if regular and needs.standard.issuperset(moving) else []
        dimensions = sorted({columns[name] for name in read if name not in implied} | ({AGE} if implied else set()))
        return {
            "dimension_count": len(dimensions),
            "dimensions": self.ints(dimensions),
            "timeless": tree.TIME not in walk(*(x.rate.tree for x in needs.timed if x.rate and x.per_fish)),
            "moves_fish": any(a.target.op == "trait" for event in needs.timed for a in event.sets),
            "by_age": implied == moving,
            "implied_count": len(implied),
            "implied": self.ints([columns[name] for name in implied]),
        }


def assign(record: NDArray[Any], fields: dict[str, Any]) -> None:
    """An array stands for its address."""
    for name, item in fields.items():
        record[name] = item.ctypes.data if isinstance(item, np.ndarray) else item


def _curve_store(program: Program) -> Iterable[float]:
    curves = list(program.system.curves.values())
    offsets = 3 * len(curves) + np.cumsum([0, *(2 * len(curve.x) for curve in curves)])
    heads = [[offset, len(curve.x), curve.step] for offset, curve in zip(offsets, curves, strict=False)]
    return np.concatenate([[], *heads, *(axis for curve in curves for axis in (curve.x, curve.y))])
