"""The chance of a rare fall in abundance, by multilevel splitting with a fixed effort at each level.

A path that reaches a level is cloned by replay: its clones repeat it up to that instant, then take new random streams.
Each carries a weight that undoes its parent's chance of being picked, so the estimate is unbiased for any levels and
any importance function. Both come from pilot paths that the estimate does not use.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ibm.errors import RunError
from ibm.spec.scenario import Scenario, system_of
from ibm.spec.system import FloatArray

from ..intervals import Interval, student, wilson
from ..runner import Runner, Treatment, without_histograms
from .importance import CrossingTimes, ImportanceFunction

REPEATS = 20
PILOT_PATHS, MOST_PILOT_PATHS = 400, 25_600
PILOT_SHARE = 0.3  # of the pilot's paths should reach each level
LEAST_PILOT_HITS = 10
MOST_LOSS = 4.0  # levels are dropped while the effective number of paths falls by less between those that stay
BY_WEIGHT = 0.25  # the share of clones given out by weight alone, which bounds the harm of a poor importance function


@dataclass(frozen=True)
class Paths:
    replicate: NDArray[np.int64]
    seeds: NDArray[np.uint64]  # a column for each level at which the path has branched
    time: FloatArray  # of reaching the latest level
    weight: FloatArray
    repeat: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.time)

    def take(self, rows: NDArray[np.int64]) -> "Paths":
        return Paths(self.replicate[rows], self.seeds[rows], self.time[rows], self.weight[rows], self.repeat[rows])

    def reaching(self, times: FloatArray) -> "Paths":
        return replace(self, time=times).take(np.flatnonzero(np.isfinite(times)))


@dataclass(frozen=True)
class Splitting:
    risk: Interval  # without an estimate if no path reached the threshold
    relative_error: float
    levels: pd.DataFrame
    events: int  # with the pilots and every replay
    notes: list[str]


def split(runner: Runner, scenario: Scenario, *, start: int, threshold: int, paths: int) -> Splitting:
    """``start`` is about the first abundance, and ``paths`` are run to each level."""
    splitter = _Splitter(runner, without_histograms(scenario, census=[]))
    levels, crossings = splitter.choose_levels(start, threshold)
    if not levels:
        note = f"Splitting found no path that fell below {start} fish, so it gives only an upper limit."
        bound = Interval(math.nan, 0.0, wilson(0, MOST_PILOT_PATHS).high)
        return Splitting(bound, math.nan, _level_table([], np.zeros((0, REPEATS))), splitter.events, [note])
    levels, importance, kept = splitter.refine(levels, crossings)
    reached = np.zeros((len(levels), REPEATS))
    for index, (_, arrived) in enumerate(splitter.descend(levels, importance, kept, REPEATS, -(-paths // REPEATS))):
        reached[index] = np.bincount(arrived.repeat, arrived.weight, REPEATS)
    table = _level_table(levels, reached)
    last, notes = table[table["risk"] > 0].tail(1), []
    if last.empty or last["level"].item() > threshold:
        bound = Interval(math.nan, 0.0, 1.0 if last.empty else last["risk_high"].item())
        lowest = start if last.empty else last["level"].item()
        notes.append(f"Splitting found no path below {lowest} fish. The chance of falling that far is the upper limit.")
        return Splitting(bound, math.nan, table, splitter.events, notes)
    if (largest := reached[-1].max() / reached[-1].sum()) > 0.25:
        notes.append(
            f"One of the {REPEATS} repeats of splitting holds {largest:.0%} of the estimate, so the interval may be "
            "too narrow and too low. Raise --paths."
        )
    risk = Interval(*last[["risk", "risk_low", "risk_high"]].iloc[0])
    return Splitting(risk, _relative_error(reached[-1]), table, splitter.events, notes)


def _relative_error(estimates: FloatArray) -> float:
    return float(estimates.std(ddof=1) / math.sqrt(REPEATS) / estimates.mean()) if estimates.any() else math.nan


def _level_table(levels: Sequence[int], reached: FloatArray) -> pd.DataFrame:
    """The repeats are skewed to the right, so the interval is symmetric on the scale of logarithms."""
    factors = student(np.zeros(len(levels)), np.array([_relative_error(row) for row in reached]), REPEATS - 1)
    risk = Interval(*(reached.mean(axis=1) * np.exp(part) for part in factors)).clipped(0, 1)
    return pd.DataFrame({"level": np.array(levels, dtype=int)} | risk.columns("risk"))


class _Splitter:
    def __init__(self, runner: Runner, scenario: Scenario) -> None:
        self._runner, self._scenario, self._random = runner, scenario, runner.generator()
        self._duration = system_of(scenario).run.duration
        self.events = 0

    def choose_levels(self, start: int, threshold: int) -> tuple[list[int], list[CrossingTimes]]:
        """Closely spaced levels, down to the threshold or as far as any path gets."""
        levels: list[int] = []
        crossings: list[CrossingTimes] = []
        arrived, count = None, PILOT_PATHS
        while not levels or levels[-1] > threshold:
            here = levels[-1] if levels else max(start, threshold + 1)
            furthest = min(max(1, here // 8), here - threshold)
            choices = [here - drop for drop in sorted({furthest, *(2**k for k in range(furthest.bit_length()))})]
            paths = self._first_paths(1, count) if arrived is None else self._clones(arrived, arrived.weight, count)
            times = self._run(paths, levels, choices)
            hits = np.isfinite(times).sum(axis=0)
            if hits[0] < LEAST_PILOT_HITS and count < MOST_PILOT_PATHS:
                count *= 4
                continue
            if not hits[0]:
                break
            choice = max(0, int(np.sum(hits >= PILOT_SHARE * count)) - 1)
            levels.append(choices[choice])
            crossings.append(CrossingTimes(paths.time, times[:, choice]))
            arrived, count = paths.reaching(times[:, choice]), PILOT_PATHS
        return levels, crossings

    def refine(
        self, levels: list[int], crossings: list[CrossingTimes]
    ) -> tuple[list[int], ImportanceFunction, list[int]]:
        """Improve the importance function by a pilot. Return the levels worth their cost, and their places in it."""
        importance, losses = ImportanceFunction(crossings, self._duration), np.full(len(levels), np.inf)
        for index, (seen, arrived) in enumerate(self.descend(levels, importance, range(len(levels)), 1, PILOT_PATHS)):
            crossings[index] = CrossingTimes(*map(np.concatenate, zip(crossings[index], seen, strict=True)))
            losses[index] = PILOT_PATHS / max(len(arrived), 1)
        importance = ImportanceFunction(crossings, self._duration)
        kept, since = [], 1.0
        for index, loss in enumerate(np.maximum(losses, importance.losses())):
            if index and since * loss > MOST_LOSS:
                kept.append(index - 1)
                since = 1.0
            since *= loss
        kept.append(len(levels) - 1)
        return [levels[index] for index in kept], importance, kept

    def descend(
        self, levels: Sequence[int], importance: ImportanceFunction, places: Sequence[int], repeats: int, count: int
    ) -> list[tuple[CrossingTimes, Paths]]:
        """For each level in turn, the attempts to reach it and the paths that did."""
        paths, stages = self._first_paths(repeats, count), []
        for index, level in enumerate(levels):
            times = self._run(paths, levels[:index], [level])[:, 0]
            arrived = paths.reaching(times)
            stages.append((CrossingTimes(paths.time, times), arrived))
            if not len(arrived):
                break
            paths = self._clones(arrived, arrived.weight * importance.at(places[index], arrived.time), count)
        return stages

    def _first_paths(self, repeats: int, count: int) -> Paths:
        total = repeats * count
        numbers, seeds = np.array(self._runner.new_replicates(total)), np.zeros((total, 0), dtype=np.uint64)
        return Paths(numbers, seeds, np.zeros(total), np.full(total, 1 / count), np.arange(total) // count)

    def _clones(self, parents: Paths, scores: FloatArray, count: int) -> Paths:
        """``count`` for each repeat that has a path left, by systematic sampling."""
        rows, weights = [], []
        for repeat in np.unique(parents.repeat):
            own = np.flatnonzero(parents.repeat == repeat)
            chances = parents.weight[own] / parents.weight[own].sum()
            if scores[own].sum() > 0:
                chances = BY_WEIGHT * chances + (1 - BY_WEIGHT) * scores[own] / scores[own].sum()
            marks = (np.arange(count) + self._random.random()) / count
            picked = np.searchsorted(np.cumsum(chances)[:-1], marks, side="right")
            rows.append(own[picked])
            weights.append(parents.weight[own[picked]] / (count * chances[picked]))
        clones = parents.take(np.concatenate(rows))
        seeds = self._random.integers(1, 2**64, len(clones), dtype=np.uint64)
        return replace(clones, seeds=np.column_stack([clones.seeds, seeds]), weight=np.concatenate(weights))

    def _run(self, paths: Paths, passed: Sequence[int], ahead: Sequence[int]) -> FloatArray:
        """When each path reaches each of the levels ahead."""
        seeds, parts = np.pad(paths.seeds, ((0, 0), (0, len(ahead)))), []
        treatment = Treatment(self._scenario, paths.replicate.tolist(), [*passed, *ahead], halt=True, seeds=seeds)
        for block in self._runner.run(treatment):
            parts.append(np.asarray(block.crossings))
            self.events += block.events
        times = np.concatenate(parts)
        if passed and not np.array_equal(times[:, len(passed) - 1], paths.time):
            raise RunError(
                f"{self._scenario.name}: a clone did not repeat its parent's path, so splitting cannot be trusted; "
                "all workers must run the same versions on the same kind of processor"
            )
        return times[:, len(passed) :]
