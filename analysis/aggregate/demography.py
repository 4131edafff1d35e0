"""Size spectra, life tables, and the catch, yield and production between censuses."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from ibm.errors import InputError
from ibm.spec.system import FloatArray, System, counter_columns
from ibm.store.moments import Moments, quotient

from .reading import Reader, RunLike


def gains_and_losses(system: System) -> tuple[list[str], list[str]]:
    """The running counts of fish that joined the population, and of those that left it."""
    gains, losses = [], []
    for event in system.events:
        names = counter_columns(event, weighed=False)
        gains += names[:1] if event.origin else []
        losses += names if event.kind == "death" else names[1:]  # a gear's first count includes the released
    return gains, losses


def _with_errors(names: list[str], means: FloatArray, errors: FloatArray) -> dict[str, FloatArray]:
    return {f"{x}{end}": y[..., i].ravel() for i, x in enumerate(names) for end, y in (("", means), ("_se", errors))}


def _ratios(blocks: Callable[[], Iterator[tuple[FloatArray, FloatArray]]]) -> tuple[FloatArray, FloatArray]:
    """Ratios of means, with standard errors by the delta method. Fish of one replicate need not be independent."""
    top, bottom = Moments(np.stack(np.broadcast_arrays(*pair), axis=1) for pair in blocks()).mean
    ratio = quotient(top, bottom)
    return ratio, quotient(Moments(a - ratio * b for a, b in blocks()).mean_se, bottom)


def size_spectrum(run: RunLike, trait: str, *, point: int | None = None) -> pd.DataFrame:
    """A row per ``time`` and bin from ``low`` to ``high``: the mean ``count``, its ``density`` per unit of the trait,
    and its ``share`` of all fish, each with ``_se``. An open bin has no density.
    """
    reader = Reader(run, point)
    edges, counts = reader.edges(trait), Moments(reader.histogram(trait))
    share = _ratios(lambda: ((x, x.sum(axis=2, keepdims=True)) for x in reader.histogram(trait)))
    width = np.where(np.isinf(np.diff(edges)), np.nan, np.diff(edges))
    means, errors = (np.stack([x, x / width, y], -1) for x, y in zip((counts.mean, counts.mean_se), share, strict=True))
    head = {
        "time": np.repeat(reader.times, len(width)),
        "low": np.tile(edges[:-1], len(reader.times)),
        "high": np.tile(edges[1:], len(reader.times)),
    }
    return pd.DataFrame(head | _with_errors(["count", "density", "share"], means, errors))


def life_table(run: RunLike, *, point: int | None = None) -> pd.DataFrame:
    """A row per interval from ``start`` to ``end``. Each value has ``_se``.

    alive, added, deaths  mean numbers: at the start, born or arrived, and removed by any cause
    NAME_rate             removals by one cause, per fish and time; ``hazard`` is their sum
    survivorship          the share of the founders alive at the start
    mortality             the share of those that die within the interval
    life_expectancy       their mean time alive from the start to the end of the run

    The last three are NaN if fish can join. Time lived is found by the trapezoid rule, so it needs frequent censuses.
    """
    reader = Reader(run, point)
    gains, losses = gains_and_losses(reader.system)
    names = ["alive", "added", "deaths", "hazard", *(f"{x}_rate" for x in losses)]
    names += ["survivorship", "mortality", "life_expectancy"]

    def fractions() -> Iterator[tuple[FloatArray, FloatArray]]:
        for block in reader.census(["abundance", *gains, *losses]):
            alive, steps = block[:, :-1, 0], np.diff(block, axis=1).transpose(2, 0, 1)
            added, causes = steps[1 : 1 + len(gains)].sum(axis=0), steps[1 + len(gains) :]
            deaths, lived = causes.sum(axis=0), (alive + steps[0] / 2) * np.diff(reader.times)
            ahead = np.cumsum(lived[:, ::-1], axis=1)[:, ::-1]
            pairs = [(x, 1.0) for x in (alive, added, deaths)] + [(x, lived) for x in (deaths, *causes)]
            pairs += [(x, y * (not gains)) for x, y in ((alive, alive[:, :1]), (deaths, alive), (ahead, alive))]
            top, bottom = (np.stack(np.broadcast_arrays(*side), axis=-1) for side in zip(*pairs, strict=True))
            yield top, bottom

    return pd.DataFrame(
        {"start": reader.times[:-1], "end": reader.times[1:]} | _with_errors(names, *_ratios(fractions))
    )


def catch_table(run: RunLike, *, point: int | None = None) -> pd.DataFrame:
    """A row per interval from ``start`` to ``end``, with the mean of what was added within it to each gear's
    ``NAME_caught``, ``NAME_kept``, ``NAME_release_deaths`` and ``NAME_yield``, and to ``production``. Each has ``_se``.
    """
    reader = Reader(run, point)
    weighed = reader.system.weight is not None
    names = [x for gear in reader.system.events if gear.kind == "gear" for x in counter_columns(gear, weighed=weighed)]
    names += ["production"] * weighed
    if not names:
        raise InputError(f"{reader.name}: the scenario has neither a gear nor a trait named 'weight'")
    steps = Moments(np.diff(block, axis=1) for block in reader.census(names))
    head = {"start": reader.times[:-1], "end": reader.times[1:]}
    return pd.DataFrame(head | _with_errors(names, steps.mean, steps.mean_se))
