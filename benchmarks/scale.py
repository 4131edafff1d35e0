"""Run and summarise many replicates of a small cohort, and check that memory is bounded and time is linear.

    python benchmarks/scale.py [--replicates 1000000] [--workers N]

Each size is a whole ``ibm run`` in its own process, closing summary included. Exits 1 if a limit is missed.
Needs psutil, which the extras ``dask`` and ``test`` bring.
"""

import argparse
import math
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import psutil

import ibm

FISH, HAZARD, YEARS = 10, 0.4, 5
MOST_BYTES, MOST_RATIO = 1e9, 11
COHORT = {
    "run": {"duration": YEARS, "census": 1, "seed": 1},
    "traits": {"length": {"birth": "normal(mean=40, sd=4)", "drift": "0.3 * (500 - length)"}},
    "totals": {"mean_length": "mean(length)"},
    "initial": [{"count": FISH}],
    "events": {"natural": {"kind": "death", "rate": HAZARD}},
}


class Cost(NamedTuple):
    wall: float
    cpu: float
    simulating: float
    peak_bytes: int
    error: float  # of the mean abundance, in standard errors


def measure(scenario: Path, replicates: int, options: list[str]) -> Cost:
    out = scenario.with_name(str(replicates))
    command = [sys.executable, "-m", "ibm", "run", str(scenario), "--replicates", str(replicates), "--out", str(out)]
    started, peak, cpu = time.perf_counter(), 0, 0.0
    with psutil.Popen([*command, *options], stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            try:
                peak, cpu = max(peak, process.memory_info().rss), sum(process.cpu_times()[:2])
            except psutil.NoSuchProcess:
                break
            time.sleep(0.01)
    wall, run = time.perf_counter() - started, ibm.load(out)
    if process.returncode or not run.info["complete"]:
        raise SystemExit(f"the run of {replicates:,} replicates failed")
    survival = math.exp(-HAZARD * YEARS)
    gap = run.summary(["abundance"])["mean"].item() - FISH * survival
    return Cost(
        wall, cpu, run.info["simulate_seconds"], peak, gap / math.sqrt(FISH * survival * (1 - survival) / replicates)
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1_000_000)
    parser.add_argument("--workers")
    arguments = parser.parse_args()
    options, costs = ["--workers", arguments.workers] if arguments.workers else [], []
    ibm.run(COHORT)  # fills the cache
    print("replicates    wall s     CPU s  simulate s   peak MB  error (SE)")
    with tempfile.TemporaryDirectory() as folder:
        scenario = Path(folder, "cohort.toml")
        scenario.write_text(ibm.Scenario(COHORT).to_toml())
        for replicates in (arguments.replicates // 10, arguments.replicates):
            costs.append(x := measure(scenario, replicates, options))
            times = f"{x.wall:10.2f}{x.cpu:10.2f}{x.simulating:12.2f}"
            print(f"{replicates:10,}{times}{x.peak_bytes / 1e6:10.0f}{x.error:12.2f}")
    small, large = costs
    whole, simulating = large.wall / small.wall, large.simulating / small.simulating
    print(f"Ten times the replicates took {whole:.1f} times as long ({simulating:.1f} for simulating alone).")
    met = large.peak_bytes < MOST_BYTES and whole <= MOST_RATIO and abs(large.error) < 4
    print(f"Under {MOST_BYTES / 1e9:g} GB, at most {MOST_RATIO} times, mean within 4 SE: {'yes' if met else 'NO'}")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
