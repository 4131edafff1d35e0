"""Lay a compiled program out as the ``Model`` struct that the kernels read."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ibm.compiler.dependencies import timing_of
from ibm.compiler.emit import addresses
from ibm.compiler.layout import ARRIVALS, CALENDAR, CONDITIONS, FISH, PAIR_RATES, RATES, UPDATES
from ibm.compiler.motion import MotionCode
from ibm.compiler.program import Program
from ibm.compiler.summations import SummationCode
from ibm.compiler.timings import owner_of, range_of
from ibm.engine.state.model import (
    ARRIVAL_CLOCK,
    BANDED,
    REBOUND,
    RESCHEDULE,
    UPDATE_CLOCK,
    Conditions,
    Envelope,
    Grouping,
    Histograms,
    Model,
    Motion,
    Pass,
    Shared,
    StepRules,
    Summation,
)
from ibm.engine.state.store import Life
from ibm.formula import tree
from ibm.formula.tree import reads, walk
from ibm.native.primitives import AGE, FIRST_TRAIT
from ibm.native.ranges import BLOCK
from ibm.spec.system import Process

from .event_description import EventDescription
from .memory import Memory, assign


class Description:
    """It owns the memory that the struct points to. ``steered``: fish may be off the standard growth curve."""

    def __init__(self, program: Program, *, ids: bool, logged: bool, steered: bool = False) -> None:
        self.program, self.system, self.layout = program, program.system, program.layout
        self.memory, self.logged = Memory(), logged
        self.events = EventDescription(program, self.memory, logged=logged)
        system, needs = self.system, program.needs

        self.view_width = width = FIRST_TRAIT + len(system.traits)
        conditions = any(code.count for code in program.timings.conditions)
        width += 2 * bool(needs.integrated or (ids and needs.drifting))  # where the integrator stands
        id_column, width = (width, width + 2) if ids else (0, width)
        conditions_column, width = (width, width + 1) if conditions else (0, width)
        self.width = width + (bool(program.timings.singular or ids) if program.coupled else Life.dtype.itemsize // 8)
        ranges = [range_of(code.event) for code in program.events]
        first = np.searchsorted(ranges, range(CALENDAR + 2))
        self.curves = self.memory.floats(_curve_store(program))
        self.conditions, self.grouping = self._conditions(first), self._grouping(steered)
        self.weather_entries = _weather_entries(program)
        self.envelope = self._envelope()
        self.record = self.memory.structs(Model, [{}])
        fields = addresses(program.source) | {
            "width": self.width,
            "view_width": self.view_width,
            "id_column": id_column,
            "conditions_column": conditions_column,
            "life_column": width,
            "events": self.events.records,
            "first": self.memory.ints(first),
            "solo_count": ranges.count(RATES),
            "pair_count": ranges.count(PAIR_RATES),
            "conditions": self.conditions,
            "origins": self.events.founders,
            "traits": self._motion(program.trait_motion, system.traits, of_fish=True),
            "environment": self._motion(program.environment_motion, system.environment, of_fish=False),
            **{
                name: self._summation(getattr(program, name))
                for name in ("tracked", "interpolated", "feedback", "census")
            },
            **{x: getattr(program, x) for x in ("standard_newborn", "parameters", "constants", "start", "weight")},
            "envelope": self.envelope,
            "tabled": bool(program.timings.age_factors),
            "coupled": program.coupled,
            "stepped": needs.method == "stepped",
            "stepping": self._step_rules(),
            "logged": logged,
            "histograms": self._histograms(),
            "shared": self._shared(),
            "grouping": self.grouping,
            "prototype": self.memory.floats(np.zeros(self.width)),
            "duration": system.run.duration,
            "max_fish": system.run.max_fish,
        }
        assign(self.record, fields)

    def lives(self, rows: NDArray[np.float64]) -> NDArray[Any]:
        """The part of some rows that is a ``Life``."""
        return rows[..., int(self.record["life_column"][0]) :].view(Life.dtype)[..., 0]

    def _conditions(self, first: NDArray[np.intp]) -> NDArray[Any]:
        owners = [
            vars(code)
            | {
                "first": first[CONDITIONS + owner],
                "of_events": (1 << code.events) - 1,
                "guesses": self.memory.ints(code.guesses),
            }
            for owner, code in enumerate(self.program.timings.conditions)
        ]
        owners[FISH]["any_growth"] = not self.program.timings.turns_read_growth
        return self.memory.structs(Conditions, owners)

    def _envelope(self) -> NDArray[Any]:
        """Its table is made once the parameters are set."""
        names, ranges = self.program.timings.typical_traits, self.program.needs.typical.ranges
        checked = self.memory.ints([self.layout.columns[name] for name in names])
        fields = {
            "checked_count": len(names),
            "checked": checked,
            "ranges": self.memory.floats([ranges[x] for x in names]),
        }
        return self.memory.structs(Envelope, [fields])

    def _step_rules(self) -> NDArray[Any]:
        program, needs, run = self.program, self.program.needs, self.system.run
        conditions = [event.when.tree for event in needs.timed if event.when]
        noisy = {name for name, process in self.system.traits.items() if process.noise}
        fields = {
            "step": run.step,
            "adaptive": not run.fixed_step,
            "refine": run.refine,
            "held_count": len(needs.held),
            "held": self.memory.ints(sorted(self.layout.shared[name] for name in needs.held)),
            "holds_totals": bool(needs.held & needs.continuous & needs.totals.keys()),
            "judged": bool(reads(conditions, "shared") & needs.continuous or tree.traits_read(conditions) & noisy),
            "part_count": len(program.responses),
            "whole_count": len(program.responders),
            "parts": program.response_routine,
            "wholes": program.responder_routine,
            "breaks": program.held_breaks,
            **dict(zip(("fish_noise", "shared_noise"), program.noise_rates, strict=True)),
        }
        return self.memory.structs(StepRules, [fields])

    def _motion(self, code: MotionCode, processes: dict[str, Process], *, of_fish: bool) -> NDArray[Any]:
        growth, run = self.program.needs.growth, self.system.run
        correlation = [[self.system.correlations.get((a, b), float(a == b)) for a in code.noisy] for b in code.noisy]
        scales, axes = np.linalg.eigh(np.reshape(correlation, (len(code.noisy),) * 2))
        read = tree.traits_read(growth.drifts[name] for name in growth.integrated)
        fields = {
            "of_fish": of_fish,
            "width": FIRST_TRAIT + len(processes),
            **{name: getattr(code, name) for name in ("drift", "limits", "noise_increment", "breaks", "bounds")},
            "time_terms": code.time_terms,
            "term_count": code.term_count,
            "count": len(code.integrated),
            "integrated": self.memory.ints(code.integrated),
            "lifted": self.memory.ints(code.lifted),
            "reads_flows": of_fish and any(growth.flows.get(name) for name in read),
            "first_step": run.step if self.program.needs.step_cause else run.duration / 100,
            "reversing": of_fish and bool(growth.reversing),
            "noise_count": len(code.noisy),
            "mixing": self.memory.floats(axes * np.sqrt(np.maximum(scales, 0)) @ axes.T),
        }
        return self.memory.structs(Motion, [fields])

    def _summation(self, code: SummationCode) -> NDArray[Any]:
        passes = [{"terms": terms, "count": len(sums), "sums": self.memory.ints(sums)} for terms, sums in code.passes]
        fields = {"pass_count": len(passes), "passes": self.memory.structs(Pass, passes)}
        return self.memory.structs(Summation, [vars(code) | fields])

    def _histograms(self) -> NDArray[Any]:
        edges = [histogram.edges for histogram in self.system.histograms.values()]
        fields = {
            "values": self.program.histograms,
            "count": len(edges),
            "first": self.memory.ints(np.cumsum([0, *map(len, edges)])),
            "edges": self.memory.floats(np.concatenate([[], *edges])),
        }
        return self.memory.structs(Histograms, [fields])

    def _shared(self) -> NDArray[Any]:
        program, needs, layout = self.program, self.program.needs, self.layout
        listeners = dict.fromkeys(self.layout.shared, 0)
        by_owner = {FISH: RESCHEDULE, ARRIVALS: ARRIVAL_CLOCK, UPDATES: UPDATE_CLOCK}
        for event in needs.timed:
            for name in reads(timing_of(event).tree, "shared") - (needs.continuous if event.rate else set()):
                of_rate = BANDED if name in program.timings.banded else REBOUND
                listeners[name] |= of_rate if event.rate and event.per_fish else by_owner[owner_of(event)]
        counted = (
            reads((x.tree for event in needs.timed for x in needs.effect_formulas(event)), "shared") & needs.counted
        )
        fields = {
            "world_size": program.world_size,
            "now": layout.now,
            "first_sum": layout.first_sum,
            "count": len(layout.shared),
            "first_environment": 1 + len(self.system.totals),
            "environment_count": len(self.system.environment),
            "continuous": self.memory.ints([name in needs.continuous for name in layout.shared]),
            "listeners": self.memory.ints(list(listeners.values())),
            "reactive": any(listeners.values()) or bool(counted or needs.held or needs.thresholds),
            "gates": program.timings.gate_routine,
            "gate_count": len(program.timings.gates),
            "banded_gates": program.timings.banded_gates,
            "in_bands": program.timings.conditions_in_bands,
        }
        return self.memory.structs(Shared, [fields])

    def _grouping(self, steered: bool) -> NDArray[Any]:
        needs, columns, groups = self.program.needs, self.layout.columns, self.program.groups
        read = sorted(self.program.timings.rate_traits, key=columns.__getitem__)
        moving = [name for name in read if name in needs.drifting]
        regular = not steered and not any(needs.given_traits(origin) & needs.standard for origin in self.system.origins)
        implied = moving if regular and needs.standard.issuperset(moving) else []
        dimensions = sorted({columns[name] for name in read if name not in implied} | ({AGE} if implied else set()))
        fields = {
            "dimension_count": len(dimensions),
            "dimensions": self.memory.ints(dimensions),
            "timeless": tree.TIME not in walk(*self.program.timings.fish_rates),
            "moves_fish": any(a.target.op == "trait" for event in needs.timed for a in event.sets),
            "by_age": implied == moving,
            "standard": regular,
            "key_column": columns.get(groups.key or "", 0),
            "by_group": groups.of_members,
            "pairs_in_group": groups.of_pairs,
            "implied_count": len(implied),
            "implied": self.memory.ints([columns[name] for name in implied]),
        }
        return self.memory.structs(Grouping, [fields])


def _weather_entries(program: Program) -> list[tuple[float, int, int]]:
    """The time, the rank in the file and the number of each update of the weather, in order."""
    ranks = {event.name: rank for rank, event in enumerate(program.system.events)}
    codes = [
        (number, code.event) for number, code in enumerate(program.events) if code.event in program.needs.weather.events
    ]
    return sorted((time, ranks[event.name], number) for number, event in codes for time in event.times or ())


def block_ends(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """The least and the greatest in each whole block of a curve's values, along the last axis."""
    count = values.shape[-1] // BLOCK
    blocks = values[..., : count * BLOCK].reshape(*values.shape[:-1], count, BLOCK)
    return np.stack([blocks.min(axis=-1), blocks.max(axis=-1)], axis=-1).reshape(*values.shape[:-1], 2 * count)


def _curve_store(program: Program) -> Iterable[float]:
    curves = list(program.system.curves.values())
    stored = [np.concatenate([curve.x, curve.y, block_ends(curve.y)]) for curve in curves]
    offsets = 3 * len(curves) + np.cumsum([0, *map(len, stored)])
    heads = [[offset, len(curve.x), curve.step] for offset, curve in zip(offsets, curves, strict=False)]
    return np.concatenate([[], *heads, *stored])
