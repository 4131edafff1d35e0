"""Ways to simulate a workload. Each takes a seed and returns a ``Timing``."""

import json
import math
import os
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import ibm

WORKLOADS = Path(__file__).with_name("workloads")
_SCRATCH = tempfile.TemporaryDirectory(prefix="fish-ibm-benchmarks-")


class Timing(NamedTuple):
    seconds: float
    events: int
    alive: float  # at the end; the mean over the replicates
    proposals: int = 0

    @property
    def nanoseconds(self) -> float:
        return 1e9 * self.seconds / self.events


Simulator = Callable[[int], Timing]


def interleaved(simulators: Mapping[Any, Simulator], rounds: int) -> dict[Any, list[Timing]]:
    """Take turns, so that a noisy spell of the machine falls on all alike."""
    timings: dict[Any, list[Timing]] = {name: [] for name in simulators}
    for seed in range(1, rounds + 1):
        for name, simulator in simulators.items():
            timings[name].append(simulator(seed))
    return timings


def per_event(timings: list[Timing]) -> float:
    return median(timing.nanoseconds for timing in timings)


def scenario_of(name: str, changes: Mapping[str, Any] | None = None) -> ibm.Scenario:
    path = WORKLOADS / f"{name}.toml"
    return ibm.Scenario.from_file(path if path.exists() else name).replace(changes or {})


def fish_ibm(scenario: ibm.Scenario, workers: int = 1) -> Simulator:
    """A whole run into a folder, with Mesa and Parquet, less imports and compilation."""

    def simulator(seed: int) -> Timing:
        with tempfile.TemporaryDirectory() as folder:
            run = ibm.run(scenario, seed=seed, workers=workers, out=Path(folder, "run"))
            alive = run.summary(["abundance"])["mean"].item()
        return Timing(run.info["simulate_seconds"], run.info["events"], alive, run.info["proposals"])

    return simulator


@cache
def _program(name: str) -> Path:
    program = Path(_SCRATCH.name, name)
    compiler = os.environ.get("CC", "cc")
    subprocess.run([compiler, "-O3", "-march=native", WORKLOADS / f"{name}.c", "-lm", "-o", program], check=True)
    return program


def by_hand(name: str, size: int, replicates: int = 1) -> Simulator:
    program = _program("further" if name in ("anglers", "rivals", "crowding") else "reference")

    def simulator(seed: int) -> Timing:
        result = json.loads(subprocess.check_output([program, name, str(size), str(seed)]))
        return Timing(result["seconds"], result["events"], result["alive"] / replicates)

    return simulator


def mesa_agents(size: int, step: float = 0.02, duration: float = 30) -> Simulator:
    """The renewal workload as a Mesa user would write it: an agent per fish, and a fixed step, so not exact."""
    import mesa

    class Fish(mesa.Agent):
        def __init__(self, model: Any, age: float) -> None:
            super().__init__(model)
            self.age = age

        def step(self) -> None:
            self.age += step
            length, chance = 500 - 490 * math.exp(-0.3 * self.age), self.random.random() / step
            hazard = 0.4 + 0.4 / (1 + math.exp((300 - length) / 20))
            if chance < hazard:
                self.model.events += 1
                self.remove()
            elif length >= 250 and chance < hazard + 3 * (length / 500) ** 2:
                self.model.events += 1
                Fish(self.model, 0)

    def simulator(seed: int) -> Timing:
        started, model = time.perf_counter(), mesa.Model(rng=seed)
        model.events = 0
        for _ in range(size):
            Fish(model, model.random.expovariate(0.5))
        for _ in range(round(duration / step)):
            model.agents.do("step")
        return Timing(time.perf_counter() - started, model.events, len(model.agents))

    return simulator


def rebop_counts(size: int) -> Simulator:
    """The birth-death workload in rebop, which follows counts and no individuals."""
    import rebop

    def simulator(seed: int) -> Timing:
        network = rebop.Gillespie()
        network.add_reaction(1.0, ["fish"], ["fish", "fish"])
        network.add_reaction(1.05, ["fish"], ["dead"])
        started = time.perf_counter()
        result = network.run({"fish": size}, tmax=10, nb_steps=1, rng=seed)
        seconds, alive, dead = time.perf_counter() - started, int(result["fish"][-1]), int(result["dead"][-1])
        return Timing(seconds, 2 * dead + alive - size, alive)

    return simulator
