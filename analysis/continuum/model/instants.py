"""The times at which something may happen at once: censuses, dates, jumps of functions of time, and birthdays."""

from collections.abc import Sequence

import numpy as np

from ibm.formula.tree import AGE, TIME, Expr, walk
from ibm.spec.system import System
from ibm.spec.ties import TIE
from ibm.spec.times import tidy

from .adjoint import Array
from .channels import Channel, Source
from .errors import Unsolvable
from .frames import Context, Frame
from .quadrature import DISCRETE, Rule, draws_in
from .switches import inputs, is_discontinuous, switches_of

MAX_STEPS = 20_000
MAX_BIRTHDAYS = 400  # that get a step of their own
MAX_CANDIDATES = 1_000_000


def find_instants(
    system: System, channels: Sequence[Channel], founders: Sequence[Source], formulas: Sequence[Expr], moment: float
) -> frozenset[float]:
    """Each instant once. A census or a date keeps its own number, and absorbs whatever ties with it."""
    times = np.array(sorted({*system.run.census, *(time for channel in channels for time in channel.times)}))
    context, jumps = Context(system.curves, {}, Rule(1.0, 4.5, 0.5), None), {}
    for node in walk(*formulas):
        if is_discontinuous(node) and inputs(node) == {TIME}:
            jumps[node] = _discontinuity_times(node, times, context, moment)
            times = _merged(times, jumps[node])
            check_count(len(times))

    entries = [(source, [0.0]) for source in founders]
    for channel in channels:
        turns = [time for node in walk(channel.trigger) for time in jumps.get(node, ()) if channel.timing == "when"]
        entries += [(channel.source, [*channel.times, *turns])] if channel.source else []
    births = {0.0, *(time - age for x, dates in entries for age in _exact_ages(x, context) for time in dates)}
    ages = {age for tree in formulas for age, _ in switches_of(tree).get(AGE, ()) if 0 < age < np.inf}
    if len(births) * len(ages) <= MAX_CANDIDATES:
        with_birthdays = _merged(times, np.add.outer(list(births), list(ages)).ravel())
        times = with_birthdays if len(with_birthdays) <= len(times) + MAX_BIRTHDAYS else times
    return frozenset(times.tolist())


def _exact_ages(source: Source, context: Context) -> list[float]:
    """The ages at which new fish enter, if there are separate ones."""
    if inputs(source.age) or any(x.value[0] not in DISCRETE for x in draws_in(source.age)):
        return []
    return np.unique(Frame(context, {}).drawn([source.age], (1,))[0](source.age)).tolist()


def check_count(steps: int) -> None:
    if steps > MAX_STEPS:
        raise Unsolvable(f"its dates, seasons and age classes need more than {MAX_STEPS:,} time steps")


def _merged(times: Array, more: Array) -> Array:
    tie = TIE * times[-1]
    more = np.sort(more[(more > tie) & (more < times[-1] - tie)])
    after = np.searchsorted(times, more)
    apart = (times[after] - more > tie) & (more - times[after - 1] > tie) & (np.diff(more, prepend=-np.inf) > tie)
    return np.union1d(times, [tidy(time) for time in more[apart]])


def _discontinuity_times(node: Expr, times: Array, context: Context, moment: float) -> Array:
    """Where a stepped function of time changes. The jumps of its arguments are among ``times`` already."""

    def value(time: Array) -> Array:
        return np.nan_to_num(Frame(context, {TIME: time})(node))

    samples = np.union1d(np.linspace(moment, times[-1] - moment, 8191), [times[1:] - moment, times[:-1] + moment])
    low, high, found = samples[:-1], samples[1:], [np.zeros(0)]
    while (changes := value(low) != value(high)).any():
        low, end = low[changes], high[changes]
        before, high = value(low), end
        for _ in range(45):
            middle = (low + high) / 2
            same = value(middle) == before
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        found.append(high)
        check_count(sum(map(len, found)))
        low, high = np.minimum(high + moment, end), end
    return np.concatenate(found)
