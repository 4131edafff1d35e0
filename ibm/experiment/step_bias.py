"""Measure the bias of time steps, by running the same replicates with steps half as long."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ibm.errors import InputError, RunError
from ibm.formula.tree import ONE, reads
from ibm.spec.arguments import fresh_seed
from ibm.spec.scenario import Scenario, system_of
from ibm.spec.system import FloatArray, System
from ibm.spec.warnings.steps import MOST_BIAS, is_noisy, noisy_conditions, remedy
from ibm.store.moments import Moments, quotient
from ibm.store.summary import DIFFERENCES, estimates, summary_columns

from .jobs import Job
from .pool import open_workers
from .running import Progress

if TYPE_CHECKING:
    from ibm.model.block import BlockResult

_LEVEL = 0.01  # the chance that any column, at any census, is called biased when none is
_ROUNDING = 1e-7  # a smaller relative difference may be the integrator's
_FEWEST_ALIKE = 20  # fewer replicates may well agree by chance
_MOST_CENSUSES, _MOST_VALUES = 1000, 1_000_000


def measure(scenario: Scenario, replicates: int, workers: int | None, progress: Progress | None) -> pd.DataFrame:
    """The table of ``Explanation.step_bias``."""
    system = system_of(scenario)
    census = system.run.census[:: -(1 + len(system.run.census) // _MOST_CENSUSES)]
    coarse = scenario.replace({f"histograms.{name}": None for name in system.histograms} | {"run.census": census})
    try:
        fine = coarse.replace({"run.refine": 2 * system.run.refine})
    except InputError as error:
        raise InputError(f"{error}\nThe bias is measured at twice run.refine; lower it") from None
    system, seed = system_of(coarse), fresh_seed() if system.run.seed is None else system.run.seed
    size = max(1, _MOST_VALUES // (len(system.run.census) * (len(system.columns) + 1)))
    batches = [range(start, min(start + size, replicates)) for start in range(0, replicates, size)]
    jobs = [Job(each, seed, batch) for batch in batches for each in (coarse, fine)]
    given, halved, paired = Moments(), Moments(), Moments()
    done = 0

    def advance(finished: int) -> None:
        nonlocal done
        done += finished
        if progress:
            progress(done, 2 * replicates)

    with open_workers(workers, None) as pool, closing(pool.map(jobs, advance)) as blocks:  # type: ignore[type-var]
        values = (_values(block, system) for block in blocks)
        for one, other in zip(values, values, strict=True):
            given.add(one)
            halved.add(other)
            paired.add(one - other)
    return _judged(system, given, halved, paired)


def _values(block: BlockResult, system: System) -> FloatArray:
    """By replicate, census after time 0, and column."""
    if block.fault:
        raise RunError(block.fault)
    census, names = block.tables["census"], summary_columns(system, None)
    columns = [census[x].to_numpy() if x in system.columns else census["abundance"].to_numpy() == 0 for x in names]
    return np.column_stack(columns).astype(float).reshape(block.finished, -1, len(names))[:, 1:]


def _is_deterministic(system: System) -> bool:
    return not (
        any(x.rate or x.mate or (x.probability and x.probability.tree is not ONE) for x in system.events)
        or any(is_noisy(system, x) for x in (*system.traits.values(), *system.environment.values()))
        or any(x.table and x.count for x in system.origins)
        or reads([formula.tree for formula in system.formulas()], "draw")
    )


def _bias_per_difference(system: System) -> float:
    """Halving the steps removes half of the bias, or less if it falls as the root of the step."""
    return 1 / (1 - 0.5 ** (0.5 if any(noisy_conditions(system)) else 1))


def _scales(given: Moments, halved: Moments) -> FloatArray:
    """What a bias is a share of: the larger mean. A column of both signs has means near 0, so it takes its peak."""
    means = np.fmax(abs(given.mean), abs(halved.mean))
    both_signs = (np.fmin.reduce(given.low) < 0) & (np.fmax.reduce(given.high) > 0)
    peak = np.fmax.reduce(np.hypot(means, np.nan_to_num(np.sqrt(given.variance))))
    return np.where(both_signs, peak, np.fmax(means, 1e-6 * peak))


@np.errstate(all="ignore")
def _judged(system: System, given: Moments, halved: Moments, paired: Moments) -> pd.DataFrame:
    """Each moment has a row per census and a column per column. Bonferroni's rule shares the level among them."""
    count, scale, factor = paired.count, _scales(given, halved), _bias_per_difference(system)
    level = _LEVEL / max(1, int((paired.high > paired.low).sum()))
    sampled = -stdtrit(np.maximum(count - 1, 1), level / 2) * paired.mean_se
    # Where all pairs differ alike, a share of up to -log(level) / count might still differ otherwise.
    unseen = -np.log(level) * quotient(np.nan_to_num(np.sqrt(given.variance)), count)
    alike = np.where((count >= _FEWEST_ALIKE) | _is_deterministic(system), unseen, np.inf)
    bias, margin = (
        factor * np.where(x == 0, 0, x / scale)
        for x in (paired.mean, np.where(paired.high > paired.low, sampled, alike))
    )
    least = np.nan_to_num(abs(bias) - margin, nan=-1)
    clear = least.max(axis=0) > _ROUNDING
    rows = np.where(clear, least.argmax(axis=0), -1)
    shown = rows, np.arange(len(rows))
    return pd.DataFrame(
        {
            "column": summary_columns(system, None),
            "replicates": given.count[-1].astype(int),
            "mean": given.mean[-1],
            **dict(zip(DIFFERENCES, estimates(paired)[[1, 3, 4], -1], strict=True)),
            "clear": clear,
            "time": np.array(system.run.census[1:])[rows],
            "bias": bias[shown],
            "bias_low": (bias - margin)[shown],
            "bias_high": (bias + margin)[shown],
            "bias_limit": np.fmax.reduce(abs(bias) + margin),
        }
    )


def percent(share: float, sign: str = "") -> str:
    return f"{100 * share:{sign}{',.0f' if abs(share) >= 0.1 else '.2g'}}%" if np.isfinite(share) else "any size"


def findings(table: pd.DataFrame, system: System) -> Iterator[str]:
    """What the table says, in sentences."""
    most, clear, rest = percent(MOST_BIAS), table[table["clear"]], table[~table["clear"]].dropna(subset="bias_limit")
    for x in clear.itertuples():
        over = min(abs(x.bias_low), abs(x.bias_high)) > MOST_BIAS
        size = "over" if over else "perhaps over" if x.bias_limit > MOST_BIAS else "under"
        low, high = percent(x.bias_low, "+"), percent(x.bias_high, "+")
        spread = "" if low == high else f" ({low} to {high})"
        yield f"Clear bias in {x.column}: about {percent(x.bias, '+')}{spread} at time {x.time:g}, {size} {most}."
    if len(rest):
        opening = f"No {'other ' * bool(len(clear))}column has a clear bias"
        widest = rest.loc[rest["bias_limit"].idxmax()]
        if widest["bias_limit"] <= MOST_BIAS:
            yield f"{opening}; any that was missed is at most {percent(widest['bias_limit'])}, under {most}."
        else:
            loose = rest[rest["bias_limit"] > MOST_BIAS]
            sizes = (f"{percent(x.bias_limit)} in {x.column}" for x in loose.itertuples())
            yield f"{opening}, but at some census one could have been missed of up to {', '.join(sizes)}."
            yield "Four times the replicates would about halve those limits."
    if (clear["bias_limit"] > MOST_BIAS).any():
        yield f"To lessen the bias, {remedy(system.run.fixed_step)}."
