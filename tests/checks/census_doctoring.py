"""Small scenarios, and runs whose census is replaced by other numbers."""

import numpy as np
import pyarrow as pa

import ibm
from ibm.store.parts import Part, Store

DEATH = {"natural": {"kind": "death", "rate": "mortality"}}


def scenario(*, size=10_000, mortality=0.4, duration=5, census=0.5, parameters=None, events=None, **sections):
    return ibm.Scenario(
        {
            "run": {"duration": duration, "census": census},
            "parameters": {"size": size, "mortality": mortality} | (parameters or {}),
            "initial": [{"count": "size"}],
            "events": DEATH | (events or {}),
        }
        | sections
    )


def with_census(run, census, parts=3):
    """The run with another census table, in several parts."""
    store = Store()
    store.info = run.info | {"replicates": census["replicate"].nunique()}
    for some in np.array_split(census["replicate"].unique(), min(parts, store.info["replicates"])):
        tables = {"census": census, "histograms": run.histograms}
        chosen = {name: pa.Table.from_pandas(x[x["replicate"].isin(some)]) for name, x in tables.items()}
        store.add(Part(0, int(some[0]), int(some[-1]) + 1), chosen)
    return ibm.Run(store, run.scenario)


def paths_of(run, column="abundance"):
    return run.census.pivot(index="replicate", columns="time", values=column).to_numpy(dtype=float, copy=True)


def with_paths(run, paths):
    """A closed cohort with these numbers alive, and deaths that balance them."""
    paths = np.round(paths).astype(int)
    return with_census(run, run.census.assign(abundance=paths.ravel(), natural=(paths[:, :1] - paths).ravel()))


def rejected(result):
    return {check.name for check in result.checks if check.verdict == "rejected"}


def check_named(result, name):
    return next(check for check in result.checks if check.name == name)
