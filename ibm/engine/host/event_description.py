"""Lay out the events and the origins of new fish as the structs that the kernels read."""

from typing import Any

import numpy as np

from ibm.compiler.dependencies import shared_targets, timing_of
from ibm.compiler.layout import FIRST_SETTING
from ibm.compiler.program import EventCode, OriginCode, Program
from ibm.compiler.routines import NONE
from ibm.compiler.timings import owner_of
from ibm.engine.events.effects import BAG_HOLDING
from ibm.engine.state.model import (
    ARRIVAL,
    BIRTH,
    DEATH,
    GEAR,
    JUMP,
    OF_ENVIRONMENT,
    OF_OTHER,
    OF_SELF,
    UPDATE,
    Event,
    Origin,
    Setting,
)
from ibm.formula.tree import ONE, ZERO, reads, traits_read, walk
from ibm.spec.events import is_simultaneous
from ibm.spec.system import Formula

from .memory import Memory

_KINDS = {"death": DEATH, "jump": JUMP, "birth": BIRTH, "arrival": ARRIVAL, "update": UPDATE, "gear": GEAR}


class EventDescription:
    def __init__(self, program: Program, memory: Memory, *, logged: bool) -> None:
        self.program, self.system, self.layout = program, program.system, program.layout
        self.memory, self._logged = memory, logged
        self.formulas: list[Formula] = []  # faults name them by position
        self.bag_size = 0
        self.records = memory.structs(Event, [self._event(code) for code in program.events])
        self.founders = memory.structs(Origin, [self._origin(code, imported=True) for code in program.initial])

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
        standard, typical = not needs.given_traits(origin) & needs.standard, self.program.timings.typical_traits
        count = origin.count or Formula(f"{origin.key}.file", "", ONE)
        fields = {
            "count": code.count,
            "newborn": code.newborn,
            "grown": code.grown,
            "carried": origin.age.tree is not ZERO and not lazy,
            "checked": any(not needs.of_age_alone(x.tree, ()) or x.tree.args for x in at_birth.values()),
            "standard": standard,
            "typical": standard and not any(x.target.value[1] in typical for x in origin.at_age),
            "imported": imported,
            "alike": origin.age.tree is ZERO and self._alike(at_birth),
            "count_formula": self._formula(count),
            "age_formula": self._formula(origin.age),
            "birth_formulas": self.memory.ints([0, 0, *(self._formula(at_birth[name]) for name in self.system.traits)]),
            "grown_formulas": self.memory.ints([0, 0, *(self._formula(at_age[name]) for name in self.system.traits)]),
        }
        if table is not None:
            rows = np.column_stack([*table.columns.values(), table.counts])
            fields |= {"table": self.memory.floats(rows), "table_width": rows.shape[1], "table_rows": len(rows)}
            fields |= {"table_fish": self.memory.ints(np.cumsum(table.counts)), "resampled": origin.count is not None}
        return fields

    def _alike(self, at_birth: dict[str, Formula]) -> bool:
        """Whether the traits that rates read grow alike in all these newborn."""
        needs, read = self.program.needs, self.program.timings.rate_traits - {"age"}
        usual = {name for name, formula in at_birth.items() if formula.tree is self.system.traits[name].start.tree}
        return not read or (read <= needs.standard and needs.standard <= usual)

    def _event(self, code: EventCode) -> dict[str, Any]:
        event, needs, layout = code.event, self.program.needs, self.layout
        settings = []
        for index, setting in enumerate(code.sets + code.on_keep):
            if setting.target.op == "shared":
                whose, position = OF_ENVIRONMENT, layout.shared[setting.target.value]
            else:
                whose = OF_SELF if setting.target.value[0] == "self" else OF_OTHER
                position = layout.columns[setting.target.value[1]]
            fields = {"whose": whose, "position": position, "additive": setting.additive}
            settings.append(fields | {"result": FIRST_SETTING + index, "formula": self._formula(setting.formula)})
        changed = {setting["whose"] for setting in settings}
        on_calendar = event.times is not None
        read = reads((formula.tree for formula in needs.effect_formulas(event)), "shared")
        untracked = set() if event.rate and needs.step_cause else needs.totals.keys() - needs.counted
        traits_set = traits_read(targets := [x.target for x in code.sets + code.on_keep]) | traits_read(
            targets, "other"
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
            "mate_alone": code.mate_alone,
            "mate_in_group": bool(event.mate and self.program.groups.holds_for(event.mate.tree)),
            "rank": [x.key for x in self.system.events].index(event.key),
            "on_calendar": on_calendar,
            "as_pulse": bool(event.when and event.per_fish and (event.mate or OF_ENVIRONMENT in changed))
            and is_simultaneous(event),
            "origin": self.memory.structs(Origin, [origin or {}]),
            "settings": self.memory.structs(Setting, settings),
            "setting_count": len(code.sets),
            "keep_setting_count": len(code.on_keep),
            "changes_self": OF_SELF in changed,
            "changes_other": OF_OTHER in changed,
            "changes_environment": OF_ENVIRONMENT in changed,
            "restarts_growth": bool(traits_set & self._traits_in_motion()),
            "reads_fish": event.per_fish
            and bool(self._logged or weighed or settings or event.mate or traits_read(own) or second_fish),
            "plain": code.effects == NONE and code.mate == NONE and not (self._logged or event.dies or read),
            "reads_totals": bool(read & (needs.totals.keys() if on_calendar else untracked))
            or bool(on_calendar and needs.step_cause and event.kind == "arrival"),
            "reads_thresholds": bool(event.when)
            and any(x in needs.thresholds for x in walk(*needs.totals_in(needs.effect_formulas(event)).values())),
            "reads_environment": bool(needs.moving_environment)
            and bool(read.intersection(needs.moving_environment) or OF_ENVIRONMENT in changed),
            "redirects": bool(self._read_by_drifts() & shared_targets(event) - needs.held_in_drifts),
            "changes_sums": not event.per_fish and bool(reads(layout.sums, "shared") & shared_targets(event)),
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

    def _traits_in_motion(self) -> set[str]:
        moving = {name: x for name, x in self.system.traits.items() if x.moves}
        parts = (part for x in moving.values() for part in (x.drift, x.noise, x.min, x.max) if part)
        return {"age", *moving} | traits_read(part.tree for part in parts)
