"""How the cost changes with cores, censuses and the number of fish."""

import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from .simulators import WORKLOADS, by_hand, fish_ibm, interleaved, per_event, scenario_of

FIGURE = Path(__file__).parents[1] / "docs" / "images" / "cost-by-size.png"


def cores(rounds: int) -> Iterator[list[str]]:
    cases = {
        "ponds, over replicates": scenario_of("ponds"),
        "renewal, within one replicate of a million": scenario_of("renewal", {"size": 1_000_000}),
        "cohort, within one replicate of five million": scenario_of("cohort", {"size": 5_000_000}),
    }
    timings = interleaved({(name, n): fish_ibm(x, n) for name, x in cases.items() for n in (1, 2)}, rounds)
    yield ["Case", "Speed on two cores over one"]
    yield from ([name, f"{per_event(timings[name, 1]) / per_event(timings[name, 2]):.2f}"] for name in cases)


def censuses(rounds: int) -> Iterator[list[str]]:
    names = ("cohort", "renewal", "cannibal", "ponds", "larvae")
    changes = {False: {}, True: {"run.census": 1}}
    timings = interleaved({(x, y): fish_ibm(scenario_of(x, changes[y])) for x in names for y in changes}, rounds)
    yield ["Workload", "Cost with yearly censuses over none"]
    yield from ([name, f"{per_event(timings[name, True]) / per_event(timings[name, False]):.2f}"] for name in names)


def sizes(rounds: int) -> Iterator[list[str]]:
    """About the same number of events at each size, up to one whole replicate."""
    from matplotlib.figure import Figure

    counts, names = [100, 1_000, 10_000, 100_000, 1_000_000], ("cannibal", "renewal")
    simulators = {}
    for name, fish in zip(names, (50_000, 200_000), strict=True):
        for size in counts:
            scenario = scenario_of(name, {"size": size, "run.replicates": max(1, fish // size)})
            simulators[name, size] = fish_ibm(scenario)
    simulators |= {("cannibal in C", size): by_hand("cannibal", size) for size in counts[1:-1]}
    timings = interleaved(simulators, min(rounds, 3))
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axis = figure.subplots()
    yield ["ns per event, with founders", *(f"{size:,}" for size in counts)]
    for name in (*names, "cannibal in C"):
        costs = {size: per_event(timings[name, size]) for size in counts if (name, size) in timings}
        axis.semilogx(list(costs), list(costs.values()), "o--" if name.endswith("C") else "o-", label=name)
        yield [name, *(f"{costs[size]:.0f}" if size in costs else "" for size in counts)]
    axis.set(xlabel="founders (fish)", ylabel="time per event (ns)", ylim=(0, None))
    axis.legend(frameon=False)
    axis.spines[["top", "right"]].set_visible(False)
    figure.savefig(FIGURE, dpi=110)


_RUN = """
import sys, ibm
changes = {"size": int(sys.argv[2]), "run.duration": 3, "run.census": 0.25}
print(ibm.run(sys.argv[1], parameters=changes, workers=1, seed=1).census.abundance.max())
"""


def _peaks(name: str, size: int) -> tuple[int, int]:
    """Resident bytes and living fish, in a process of its own."""
    import psutil

    command, peak = [sys.executable, "-c", _RUN, WORKLOADS / f"{name}.toml", str(size)], 0
    with psutil.Popen(command, stdout=subprocess.PIPE) as process:
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, process.memory_info().rss)
            time.sleep(0.002)
        return peak, int(process.stdout.read())


def memory(rounds: int) -> Iterator[list[str]]:
    """The growth of a process's peak memory over the growth of its peak population, between two sizes."""
    yield ["Workload", "Bytes per living fish"]
    for name, size in {"cohort": 4_000_000, "renewal": 4_000_000, "cannibal": 1_500_000, "larvae": 30_000}.items():
        small, large = _peaks(name, size // 4), _peaks(name, size)
        yield [name, f"{(large[0] - small[0]) / (large[1] - small[1]):.0f}"]
