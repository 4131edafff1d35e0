"""Realistic models, each timed against the plain model that one change makes of it."""

import math
from collections.abc import Iterator
from statistics import mean, median

from .simulators import Timing, fish_ibm, interleaved, per_event, scenario_of
from .twin_theory import EXPECTED

_STEADY = {"traits.length.drift": "0.3 * (500 - length)"}
_LINF = {"traits.length.drift": "0.00085 * (linf - length)"}
_DRAWN = {
    "environment.temperature": {"start": 12},
    "events.forecast": {
        "kind": "update",
        "every": 1,
        "set": {"temperature": "0.8 * temperature + normal(mean=2.6 + 2 * sin(2 * pi * time / 365), sd=1)"},
    },
}
_CROWDED = _STEADY | {"run.duration": 5, "run.census": 5, "events.natural.rate": "0.2 + 0.1 * abundance / size"}
_ONE_RATE = {"events.crowding": None, "events.natural.rate": "0.5 * weight**-0.25 + 0.2 * abundance / size"}
_BIOMASS = {"events.natural.rate": "0.4 + 0.2 * spawners / size"}
# The changes that make the workload, and those that make its twin.
PAIRS = {
    "seasons": ("seasons", {}, _STEADY),
    "weather": ("weather", {}, _LINF),
    "spawners": ("spawners", {}, {"events.spawning.count": "poisson(mean=1.5)"}),
    "lakes": ("lakes", {}, {"lakes": 1}),
    "fry": ("fry", {}, {"traits.weight.birth": 0.01}),
    "maturation, over none": ("seasons", _STEADY, _STEADY | {"events.maturing": None}),
    "weather, drawn each day": ("weather", _DRAWN, _LINF),
    "fry, in one rate": ("fry", _ONE_RATE, _ONE_RATE | {"traits.weight.birth": 0.01}),
    "seasons, with shrinking in winter": (
        "seasons",
        {"traits.length.drift": "0.3 * (1 + 1.2 * sin(2 * pi * time)) * (500 - length)"},
        _STEADY,
    ),
    "maturation, at a length that follows abundance": (
        "seasons",
        _CROWDED | {"events.maturing.when": "mature == 0 and length >= 200 + 20 * abundance / size"},
        _CROWDED,
    ),
    "spawners, with seasonal growth": (
        "spawners",
        {"traits.length.drift": "0.3 * (1 + 0.9 * sin(2 * pi * time)) * (500 - length)"},
        {},
    ),
    "spawners, read by a hazard too": ("spawners", _BIOMASS, {}),
    "spawners, 200,000 fish over 20,000": ("spawners", {"size": 200_000}, {}),
    "lakes, 200,000 fish over 20,000": ("lakes", {"size": 200_000}, {}),
    "lakes, 500 over 50": ("lakes", {"size": 200_000, "lakes": 500}, {"size": 200_000}),
}
_THEORY_ERROR = 2e-3


def _standard_errors(name: str, timings: list[Timing]) -> float:
    expected, variance = EXPECTED[name]()
    alive = mean(timing.alive for timing in timings)
    return (alive - expected) / math.hypot(math.sqrt(variance / len(timings)), _THEORY_ERROR * expected)


def twins(rounds: int) -> Iterator[list[str]]:
    simulators = {
        (label, side): fish_ibm(scenario_of(f"twins/{name}", changes[side]))
        for label, (name, *changes) in PAIRS.items()
        for side in (0, 1)
    }
    simulators |= {("ration", side): fish_ibm(scenario_of(f"twins/ration{x}")) for side, x in enumerate(("", "-daily"))}
    timings = interleaved(simulators, rounds)
    yield ["Workload", "ns per event", "Its twin", "Ratio", "Off theory, SE"]
    wrong = []
    for label in [*PAIRS, "ration"]:
        real, plain = (timings[label, side] for side in (0, 1))
        if label == "ration":  # its twin has an event a day for each fish, so whole times are compared
            costs = [median(timing.seconds for timing in runs) for runs in (real, plain)]
            shown = [f"{cost:.2f} s" for cost in costs]
        else:
            costs = [per_event(runs) for runs in (real, plain)]
            shown = [f"{cost:,.0f}" for cost in costs]
        off = _standard_errors(label, real) if label in EXPECTED else None
        wrong += [label] if off and abs(off) > 4 else []
        yield [label, *shown, f"{costs[0] / costs[1]:.2f}", "" if off is None else f"{off:+.1f}"]
    if wrong:
        raise SystemExit(f"More than four standard errors from theory: {', '.join(wrong)}")
