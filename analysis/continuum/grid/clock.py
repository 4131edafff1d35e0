"""The integral of a function of time. A drift g(t) f(x) is the steady drift f(x) on the clock that g keeps."""

from collections.abc import Iterable

import numpy as np

from ibm.formula.tree import TIME, Expr

from ..model.adjoint import Array, chain, primal
from ..model.errors import Unsolvable
from ..model.frames import Context, Frame

PANELS = 4096  # to start with, in each duration of the run
MOST_PANELS = 2_000_000
ACCURACY = 1e-8  # of a panel, relative to the integral over the run
_NODES = np.array([1e-6, 0.25, 0.5, 0.75, 1 - 1e-6])[:, None]  # just inside the ends, where the function may jump


class Clock:
    """A table of parabolas, in panels that are halved wherever one fits badly. It reaches back as far as is asked."""

    def __init__(self, speed: Expr, context: Context, instants: Iterable[float]) -> None:
        self.speed, self.context = speed, context
        self.instants = np.array(sorted(instants))
        self.starts = np.full(1, np.inf)

    def elapsed(self, start: Array, duration: Array) -> Array:
        return self._reading(start + duration) - self._reading(start)

    def _reading(self, time: Array) -> Array:
        at = primal(time)
        if np.min(at, initial=0.0) < self.starts[0]:
            self._tabulate(2 * np.min(at, initial=0.0) - self.instants[-1] / 16)
        panel = np.searchsorted(self.starts, at, "right") - 1
        start, width, before, a, b, c = self.table[:, panel]
        part = (at - start) / width
        return chain(before + width * part * (a + part * (b / 2 + part * c / 3)), [(time, a + part * (b + part * c))])

    def _tabulate(self, earliest: float) -> None:
        duration = self.instants[-1]
        back = min(int(-earliest / duration * PANELS) + 2, 16 * PANELS)
        knots = np.union1d(self.instants, np.r_[np.linspace(earliest, 0, back), np.linspace(0, duration, PANELS + 1)])
        start, width, found, allowed = knots[:-1], np.diff(knots), [], None
        while len(start):
            values = np.nan_to_num(Frame(self.context, {TIME: start + _NODES * width})(self.speed), posinf=0, neginf=0)
            allowed = allowed or ACCURACY * np.sum((width * np.abs(values[2]))[start >= 0]) + 1e-300
            first, middle, last = values[::2]
            b, c = 4 * middle - 3 * first - last, 2 * (first + last - 2 * middle)
            misfit = np.abs(values - (first + _NODES * (b + _NODES * c)))[1::2].max(axis=0)
            rough = (misfit * width > allowed) & (width > 1e-10 * duration)
            found.append(np.array([start, width, 0 * start, first, b, c])[:, ~rough])
            start, width = np.r_[start[rough], start[rough] + width[rough] / 2], np.tile(width[rough] / 2, 2)
            if len(start) > MOST_PANELS:
                raise Unsolvable("a drift changes with time too quickly to be followed")
        table = np.concatenate(found, axis=1)
        self.table = table = table[:, np.argsort(table[0])]
        self.starts, gains = table[0], table[1] * (table[3] + table[4] / 2 + table[5] / 3)
        table[2] = np.cumsum(gains) - gains - gains[self.starts < 0].sum()
