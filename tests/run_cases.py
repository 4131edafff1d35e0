"""One small model for all tests of runs, so that it is compiled once."""

import os
import subprocess
import sys

import pandas as pd

import ibm

COHORT = """
format = 1

[run]
duration = 2
census = 1
replicates = 40
seed = 7

[parameters]
size = 10
hazard = 0.4
floor = 0
luck = "uniform(low=floor, high=1)"
risky = 0

[traits]
length = { birth = "uniform(low=10, high=20)", drift = "0.3 * (500 - length)", unit = "mm" }

[totals]
mean_length = "mean(length)"

[histograms]
length = { from = 0, to = 300, bins = 3 }

[[initial]]
count = "size * (1 + 1000 * (luck < risky))"

[events.natural]
kind = "death"
rate = "hazard"
"""
BUSY = {
    "run": {"duration": 10, "census": 5, "seed": 1},
    "traits": {"side": {"birth": 0}},
    "initial": [{"count": 100}],
    "events": {
        "natural": {"kind": "death", "rate": 0.01},
        "turning": {"kind": "jump", "rate": "1e9", "set": {"side": "1 - side"}},
    },
}
STANDARD = ("census", "histograms", "parameters")
ALL = (*STANDARD, "events", "fish")


def cohort(**changes):
    return ibm.Scenario.from_toml(COHORT, name="cohort.toml").replace(changes)


def assert_same(one, other, tables=STANDARD):
    for name in tables:
        assert len(getattr(one, name))
        pd.testing.assert_frame_equal(getattr(one, name), getattr(other, name), check_exact=True)
    for key in ("complete", "seed", "replicates", "finished", "events", "proposals"):
        assert one.info[key] == other.info[key], key


def contents(folder):
    return {x.relative_to(folder): x.read_bytes() for x in folder.rglob("*") if x.is_file() and x.name != ".lock"}


def start_ibm(*arguments, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-m", "ibm", *map(os.fspath, arguments)], **pipes | options)
