"""Time per event on one thread, for each workload and each tool, with every result checked."""

import math
from collections.abc import Iterator
from functools import cache
from importlib.util import find_spec
from statistics import mean

import ibm

from .simulators import (
    Simulator,
    Timing,
    by_hand,
    fish_ibm,
    interleaved,
    mesa_agents,
    per_event,
    rebop_counts,
    scenario_of,
)

NAMES = ("cohort", "renewal", "cannibal", "ponds", "larvae", "anglers", "rivals", "crowding", "birth-death")
_AGENTS = 2000
_SOLVER_ERROR = 1e-3


def _standard_errors(name: str, tool: str, timings: dict[tuple[str, str], list[Timing]]) -> float:
    """How far the number alive at the end lies from the continuum theory.

    Fifty fish are too few for that theory, so the ponds are compared between the two exact programs instead.
    """
    scenario = scenario_of(name, {"size": _AGENTS} if tool == "Mesa agents" else {})
    alive = [timing.alive for timing in timings[name, tool]]
    if name == "ponds":
        replicates = scenario.to_dict()["run"]["replicates"]
        deviation = ibm.run(scenario, seed=0, replicates=300).summary(["abundance"])["sd"].item()
        other = mean(timing.alive for timing in timings[name, "C" if tool != "C" else "fish-ibm"])
        return (mean(alive) - other) / (deviation * math.sqrt(2 / replicates / len(alive)))
    expected, deviation = _theory(name, scenario.parameters["size"])
    return (mean(alive) - expected) / math.hypot(deviation / math.sqrt(len(alive)), _SOLVER_ERROR * expected)


@cache
def _theory(name: str, size: float) -> tuple[float, float]:
    last = ibm.predict(scenario_of(name, {"size": size}), tolerance=_SOLVER_ERROR).census.iloc[-1]
    return last["abundance"], last["abundance_sd"]


def workloads(rounds: int) -> Iterator[list[str]]:
    simulators: dict[tuple[str, str], Simulator] = {("limit", "C"): by_hand("limit", 10_000_000)}
    for name in NAMES:
        scenario = scenario_of(name)
        size, replicates = int(scenario.parameters["size"]), scenario.to_dict()["run"].get("replicates", 1)
        simulators[name, "fish-ibm"] = fish_ibm(scenario)
        if name != "birth-death":
            simulators[name, "C"] = by_hand(name, size if replicates == 1 else replicates, replicates)
        elif find_spec("rebop"):
            simulators[name, "rebop"] = rebop_counts(size)
        if name == "renewal":
            simulators[name, "Mesa agents"] = mesa_agents(_AGENTS)
    timings = interleaved(simulators, rounds)
    yield ["Workload", "Tool", "ns per event", "Over C", "Over `limit`", "Accepted", "Off theory, SE"]
    wrong = []
    for (name, tool), runs in timings.items():
        cost, off = per_event(runs), 0.0 if name == "limit" else _standard_errors(name, tool, timings)
        wrong += [f"{name} in {tool}"] if abs(off) > 4 else []
        yield [
            name,
            tool,
            f"{cost:,.0f}",
            f"{cost / per_event(timings[name, 'C']):.2f}" if (name, "C") in timings else "",
            f"{cost / per_event(timings['limit', 'C']):.1f}",
            f"{sum(x.events for x in runs) / sum(x.proposals for x in runs):.0%}" if runs[0].proposals else "",
            "" if name == "limit" else f"{off:+.1f}",
        ]
    if wrong:
        raise SystemExit(f"More than four standard errors from theory: {', '.join(wrong)}")


def shipped(rounds: int) -> Iterator[list[str]]:
    names = ("bass-pond", "daphnia", "food-competition")
    timings = interleaved({name: fish_ibm(scenario_of(name)) for name in names}, min(rounds, 3))
    yield ["Scenario", "Seconds", "ns per event", "Accepted"]
    for name, runs in timings.items():
        accepted = sum(x.events for x in runs) / sum(x.proposals for x in runs)
        yield [name, f"{per_event(runs) * runs[0].events / 1e9:.1f}", f"{per_event(runs):,.0f}", f"{accepted:.0%}"]
