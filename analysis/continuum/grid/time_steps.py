"""The coarsest time steps: they end at every census, date and discontinuity, and resolve the formulas between."""

from collections.abc import Iterable, Iterator

import numpy as np

from ibm.formula.tree import AGE, TIME, Expr, walk

from ..model.adjoint import Array
from ..model.errors import Unsolvable
from ..model.frames import Context, Frame
from ..model.structure import Structure
from ..model.switches import inputs, is_discontinuous

LEAST_STEPS = 16
MAX_STEPS = 20_000


def coarse_times(structure: Structure, context: Context) -> Array:
    run = structure.system.run
    dates = {time for channel in structure.channels for time in channel.times}
    times = np.array(sorted({*run.census, *dates}))
    for node in walk(*structure.formulas):
        if is_discontinuous(node) and inputs(node) == {TIME}:
            times = _merged(times, _discontinuity_times(node, times, context))

    longest = run.duration / LEAST_STEPS
    ages = sorted(age for age, _ in structure.switches.get(AGE, ()) if 0 < age < run.duration)
    births = [channel for channel in structure.channels if channel.source]
    pulses = {0.0, *(time for channel in births for time in channel.times)}
    if len(pulses) * len(ages) <= 400:
        times = _merged(times, np.array([pulse + age for pulse in pulses for age in ages]))
    if any(channel.timing == "rate" for channel in births) and ages:
        longest = min(longest, ages[0] * (1 if run.duration < 250 * ages[0] else 2))  # resolves the youngest class
    rates = [channel.trigger for channel in structure.channels if channel.timing == "rate"]
    rates += structure.drifts.values()
    for part in _parts_of(AGE, rates):
        for _ in range(4):
            edges = np.arange(longest, run.duration + longest, longest)
            longest /= 2 if _unresolved(part, AGE, edges, context).any() else 1
    pieces = np.ceil(np.diff(times) / longest * (1 - 1e-9)).astype(int)
    _check_count(pieces.sum())
    times = np.concatenate(
        [*(np.linspace(a, b, n, False) for a, b, n in zip(times, times[1:], pieces, strict=False)), times[-1:]]
    )
    for part in _parts_of(TIME, rates):
        for _ in range(10):
            rough = _unresolved(part, TIME, times, context)
            if not rough.any():
                break
            times = np.union1d(times, ((times[1:] + times[:-1]) / 2)[rough])
            _check_count(len(times))
    return times


def halved(times: Array, level: int) -> Array:
    for _ in range(level):
        times = np.insert(times, np.arange(1, len(times)), (times[1:] + times[:-1]) / 2)
    return times


def _check_count(steps: int) -> None:
    if steps > MAX_STEPS:
        raise Unsolvable(f"its dates, seasons and age classes need more than {MAX_STEPS:,} time steps")


def _merged(times: Array, more: Array) -> Array:
    close = 1e-9 * times[-1]
    more = np.sort(more[(more > close) & (more < times[-1] - close)])
    after = np.searchsorted(times, more)
    apart = (times[after] - more > close) & (more - times[after - 1] > close) & (np.diff(more, prepend=-1) > close)
    _check_count(len(times) + apart.sum())
    return np.union1d(times, more[apart])


def _discontinuity_times(node: Expr, times: Array, context: Context) -> Array:
    """Where a stepped function of time changes. The jumps of its arguments are among ``times`` already."""

    def value(time: Array) -> Array:
        return np.nan_to_num(Frame(context, {TIME: time})(node))

    close = 2e-10 * times[-1]
    samples = np.union1d(np.linspace(close, times[-1] - close, 8191), [times[1:] - close, times[:-1] + close])
    low, high, found = samples[:-1], samples[1:], [np.zeros(0)]
    while (changes := value(low) != value(high)).any():
        low, end = low[changes], high[changes]
        before, high = value(low), end
        for _ in range(45):
            middle = (low + high) / 2
            same = value(middle) == before
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        found.append(high)
        _check_count(sum(map(len, found)))
        low, high = np.minimum(high + close, end), end
    return np.concatenate(found)


def _parts_of(leaf: Expr, trees: Iterable[Expr]) -> Iterator[Expr]:
    """The largest parts of the trees that read nothing but the leaf."""
    nodes = walk(*trees, stop=lambda node: inputs(node) == {leaf} and (leaf is TIME or _smooth(node)))
    return (node for node in nodes if node.args and inputs(node) == {leaf} and (leaf is TIME or _smooth(node)))


def _smooth(tree: Expr) -> bool:
    return not any(is_discontinuous(node) for node in walk(tree))


def _unresolved(tree: Expr, leaf: Expr, edges: Array, context: Context) -> Array:
    """The intervals in which a function strays from a straight line by a good part of its range."""
    parts = (np.arange(33)[:, None] + 0.5) / 33
    values = Frame(context, {leaf: edges[:-1] + parts * np.diff(edges)})(tree)
    if not values.size:
        return np.zeros(0, bool)
    line = values[0] + (values[-1] - values[0]) * np.linspace(0, 1, 33)[:, None]
    return np.abs(values - line).max(axis=0) > 0.15 * np.ptp(values) + 1e-9 * np.abs(values).max()
