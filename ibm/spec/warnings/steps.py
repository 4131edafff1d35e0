"""The warnings that time steps bias a result."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from ibm.formula.tree import Expr, factors, is_constant, reads, trait, walk

from ..system import Process, Settings, System
from .finding import Finding

MOST_BIAS = 0.005  # of a mean


def noisy_conditions(system: System) -> Iterator[Finding]:
    noisy = {trait(name): name for name, x in system.traits.items() if is_noisy(system, x)}
    noisy |= {Expr("shared", value=name): name for name, x in system.environment.items() if is_noisy(system, x)}
    for when in (event.when for event in system.events if event.when):
        if read := [noisy[node] for node in walk(when.tree, stop=lambda x: x.op == "sum") if node in noisy]:
            yield Finding(
                "noisy-condition",
                when.key,
                f"'{read[0]}' has noise, so the condition misses crossings within a time step, "
                "and that bias falls only as the square root of the step",
                "raise run.refine, measure the bias with 'ibm check --step-bias', or use a rate",
            )


def is_noisy(system: System, process: Process) -> bool:
    """A noise that a parameter switches off does not count."""
    if process.noise is None:
        return False
    fixed = (x for x in factors(process.noise.tree) if is_constant(x) and reads(x, "parameter") <= system.values.keys())
    with np.errstate(all="ignore"):
        return all(system.evaluate(factor) != 0 for factor in fixed)


def remedy(fixed_step: bool) -> str:
    return "leave run.step out, or lower it" if fixed_step else "raise run.refine"


class StepBiases:
    """The engine's estimates of the relative bias that steps give a mean, averaged over each point's replicates."""

    def __init__(self) -> None:
        self._sums: dict[str, float] = defaultdict(float)
        self._counts: dict[str, int] = defaultdict(int)
        self._fixed: dict[str, bool] = {}

    def add(self, point: str, settings: Settings, total: float, replicates: int) -> None:
        """``point`` is as messages call it, or empty if there is only one. ``total`` is a sum over the replicates."""
        self._sums[point] += total
        self._counts[point] += replicates
        self._fixed[point] = settings.fixed_step

    def _means(self) -> dict[str, float]:
        """At most 1, which also stands for an estimate that has overflowed."""
        return {x: total / self._counts[x] if total < self._counts[x] else 1.0 for x, total in self._sums.items()}

    @property
    def largest(self) -> float | None:
        """To three digits, as the last ones depend on the order of summing."""
        return float(f"{max(self._means().values()):.3g}") if self._sums else None

    def findings(self) -> Iterator[Finding]:
        means = self._means()
        if coarse := sorted(point for point, mean in means.items() if mean > MOST_BIAS):
            worst = max(coarse, key=lambda point: float(f"{means[point]:.9g}"))
            size = "100% or more" if means[worst] > 0.99 else f"roughly {100 * means[worst]:.2g}%"
            place = f" at {worst}" if worst else ""
            others = f", as at {len(coarse) - 1:,} more point{'s' * (len(coarse) > 2)}" if len(coarse) > 1 else ""
            yield Finding(
                "coarse-step",
                "run.step",
                f"the time steps may bias a mean by {size}{place}, which is over {MOST_BIAS:.1%}{others}",
                f"{remedy(self._fixed[worst])} ('ibm check --step-bias' measures the bias)",
            )
