"""The cost of a prediction, of the means on a kept plan, and of validating many censuses."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from ibm.analysis.continuum.kept_plan import KeptPlan

import ibm

MODELS = Path(__file__).parent / "workloads" / "predictions"


def _timed(work: Callable[[], Any], rounds: int) -> tuple[float, Any]:
    """The median processor time, and the result."""
    seconds = []
    for _ in range(rounds):
        start, result = time.process_time(), work()
        seconds.append(time.process_time() - start)
    return median(seconds), result


def predictions(rounds: int) -> Iterator[list[str]]:
    cases = {path.stem: (ibm.Scenario.from_file(path), "M") for path in sorted(MODELS.glob("*.toml"))}
    cases["bass-pond"] = ibm.Scenario.from_file("bass-pond"), "natural"
    ibm.predict("bass-pond", parameters={"run.duration": 1})  # loads or compiles the solver's loops
    yield ["Model", "`predict`, s", "Means on a kept plan, s", "Converged", "Error of the mean", "Error of the sd"]
    for name, (scenario, mortality) in cases.items():
        whole, prediction = _timed(partial(ibm.predict, scenario), rounds)
        changed = {mortality: 1.1 * float(scenario.parameters[mortality])}
        again, _ = _timed(partial(KeptPlan(scenario).means, changed), rounds)
        errors = (prediction.error / prediction.census).iloc[-1][["abundance", "abundance_sd"]]
        shown = [f"{100 * error:.2g}%" for error in errors]
        yield [name, f"{whole:.2f}", f"{again:.3f}", "yes" if prediction.converged else "no", *shown]
    scenario = cases["beverton-holt"][0].replace({"run.census": 0.02})
    seconds, _ = _timed(partial(ibm.validate, ibm.run(scenario, replicates=200, workers=1)), rounds)
    yield ["`validate` of beverton-holt with 1,000 censuses", f"{seconds:.2f}", "", "", "", ""]
