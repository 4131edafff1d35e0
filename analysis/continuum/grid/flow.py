"""Follow drifts: in closed form where they are like g(t) * (a * x**b + c * x), else by Runge-Kutta steps."""

from collections.abc import Callable

import numpy as np

from ibm.formula.tree import ONE, TIME, ZERO, Expr, apply, factors, product, walk

from ..model.adjoint import Array, primal, where
from ..model.errors import Unsolvable
from ..model.frames import Context, FacePair, Frame, Values
from ..model.switches import averaged, inputs
from .clock import Clock

MAX_SUBSTEPS = 3000


class Flow:
    """The solution operator of a set of drifts."""

    def __init__(
        self, drifts: dict[Expr, Expr], context: Context, tolerance: float, clocks: Callable[[Expr], Clock]
    ) -> None:
        self.context, self.tolerance = context, tolerance
        self.exact: dict[Expr, tuple[float, Expr, Expr]] = {}  # b, a and c of the drift g(t) * (a * x**b + c * x)
        self.clocks: dict[Expr, Clock] = {}  # the integral of g, unless it is 1
        self.one_way: dict[Expr, float] = {}  # the sign of a drift that cannot turn round by itself
        for target, drift in drifts.items():
            speed, drift = _separated(drift)
            bounded = [x for x in factors(drift) if x.op in ("max", "min") and ZERO in x.args and target in inputs(x)]
            rest = product(x for x in factors(drift) if x not in bounded)
            if len(bounded) == 1 and rest.op == "const":
                self.one_way[target] = np.sign(rest.value) * (1 if bounded[0].op == "max" else -1)
                drift = rest * bounded[0].args[bounded[0].args[0] is ZERO]
            terms = _powers(drift, target) or {}
            speeds = {_separated(x)[0] for x in terms.values()}
            if len(speeds) == 1 and target not in self.one_way:
                speed, terms = speed * speeds.pop(), {power: _separated(x)[1] for power, x in terms.items()}
            others = terms.keys() - {1.0}
            if terms and len(others) <= 1 and all(inputs(x).isdisjoint([TIME, *drifts]) for x in terms.values()):
                power = next(iter(others), 0.0)
                self.exact[target] = power, terms.get(power, ZERO), terms.get(1.0, ZERO)
                if speed is not ONE and target in context.limits:
                    del self.exact[target]  # the clock may run backwards, and take the value off its limit
                elif speed is not ONE:
                    self.clocks[target] = clocks(speed)
        self.drifts = drifts
        self.smooth = {target: averaged(drift) for target, drift in drifts.items() if target not in self.exact}
        self.shares = [node for node in walk(*self.smooth.values()) if node.op in ("below", "nearest")]
        self.limited = [target for target in drifts if target in context.limits]
        self.timed = any(TIME in inputs(drift) for drift in self.smooth.values())
        self.substeps = 0

    def __call__(self, values: Values, start: Array, duration: Array, pieces: int = 1) -> Values:
        """The drifting values after ``duration``. They may overshoot a limit, which a frame hides."""
        if not self.smooth:
            return self._closed(self._released(values, start), start, duration)
        for piece in range(pieces):
            time, length = start + duration * (piece / pieces), duration / pieces
            values = self._released(values, time)
            values = values | self._across_jumps(values, time, length)
        return {target: values[target] for target in self.drifts}

    def _released(self, values: Values, time: Array) -> Values:
        """A value beyond its limit starts from the limit once its drift turns back."""
        if not self.limited:
            return values
        frame, values = Frame(self.context, values | {TIME: time}), dict(values)
        for target in self.limited:
            back = primal(values[target] - frame(target)) * primal(frame(self.drifts[target])) < 0
            if np.any(back):
                values[target] = where(back, frame(target), values[target])
        return values

    def _closed(self, values: Values, start: Array, duration: Array) -> Values:
        frame, moved = Frame(self.context, values), {}
        for target, (power, factor, slope) in self.exact.items():
            x, order = frame(target), 1 - power  # x**order has a linear drift
            time = elapsed = self.clocks[target].elapsed(start, duration) if target in self.clocks else duration
            if slope is not ZERO:
                rate = order * frame(slope)
                if slope.op != "const":
                    rate = rate + 1e-9 * (primal(rate) == 0) / (np.abs(primal(elapsed)) + 1e-100)
                time = np.expm1(rate * elapsed) / rate
            if power == 0:
                change = (frame(factor) if slope is ZERO else frame(factor) + frame(slope) * x) * time
            else:
                before = x**order
                after = before + order * (frame(factor) + frame(slope) * before) * time
                spent = primal(after) * primal(before) < 0  # shrunk to nothing, or grown without bound
                new = where(spent, 0.0 if order > 0 else np.inf, after ** (1 / order))
                change = where((primal(x) == 0) & ~(primal(new) > 0), 0.0, new - x)
            if target in self.one_way:
                change = where(self.one_way[target] * primal(change) * primal(elapsed) < 0, 0.0, change)
            moved[target] = values[target] + change
        return moved

    def _across_jumps(self, values: Values, start: Array, duration: Array) -> Values:
        """A drift that jumps is a mixture of its two sides, by the time spent on each."""
        if not self.shares:
            return self._integrated(values, start, duration)
        here = Frame(self.context, values | {TIME: start})
        sides = {node: here(node) for node in self.shares}
        ahead = self._integrated(values | sides, start, duration) | {TIME: start + duration}
        behind = {node: here.given[node] for node in ahead}
        middle = {node: (ahead[node] + behind[node]) / 2 for node in ahead}
        path = Frame(self.context, values | middle, span=FacePair(behind, ahead))
        path.known.update({node: sides[node] for node in sides if node.op == "nearest"})
        mixed = {node: path(node) for node in self.shares}
        if all(np.all(primal(mixed[node]) == primal(sides[node])) for node in sides):
            return {target: ahead[target] for target in self.drifts}
        # Lean a little to the first side, so that growth that stops at a threshold does reach it.
        mixed = {node: mixed[node] + 1e-6 * (sides[node] - mixed[node]) for node in sides}
        return self._integrated(values | mixed, start, duration)

    def _integrated(self, values: Values, start: Array, duration: Array) -> Values:
        def slopes(state: list[Array], part: float) -> list[Array]:
            given = values | dict(zip(self.smooth, state, strict=True))
            if self.exact:
                given |= self._closed(values, start, duration * part)
            if self.timed:  # read just inside the step, which may end where the drift jumps
                given[TIME] = start + duration * min(max(part, 1e-7), 1 - 1e-7)
            frame = Frame(self.context, given)
            return [frame(drift) * duration for drift in self.smooth.values()]

        state, done, step = [values[target] for target in self.smooth], 0.0, 1.0
        k1 = slopes(state, 0.0)
        if any(np.any((primal(x) == 0) & ~(np.abs(primal(k)) > 0)) for x, k in zip(state, k1, strict=True)):
            state, done = self._off_zero(state, k1, slopes)
            k1, step = slopes(state, done), done or 1.0
        for _ in range(MAX_SUBSTEPS):
            self.substeps += 1
            step = min(step, 1 - done)
            k2 = slopes([x + step / 2 * k for x, k in zip(state, k1, strict=True)], done + step / 2)
            k3 = slopes([x + step / 2 * k for x, k in zip(state, k2, strict=True)], done + step / 2)
            k4 = slopes([x + step * k for x, k in zip(state, k3, strict=True)], done + step)
            new = [x + step / 6 * (a + d + 2 * (b + c)) for x, a, b, c, d in zip(state, k1, k2, k3, k4, strict=True)]
            k5 = slopes(new, done + step)
            error = max(_error(step, *map(primal, row)) for row in zip(state, new, k1, k2, k4, k5, strict=True))
            error /= self.tolerance
            if error <= 1 or (step < 1e-6 and error < np.inf):
                state, k1, done = new, k5, done + step
                if done >= 1 - 1e-12:
                    return self._closed(values, start, duration) | dict(zip(self.smooth, state, strict=True))
            step *= min(max(0.8 * (error + 1e-9) ** -0.25, 0.1), 4.0)
            if step < 1e-14:
                break
        names = ", ".join(repr(x.value if x.op == "shared" else x.value[1]) for x in self.smooth)
        raise Unsolvable(f"the drift of {names} is undefined, unbounded or too stiff to follow")

    @staticmethod
    def _off_zero(state: list[Array], first: list[Array], slopes: Array) -> tuple[list[Array], float]:
        """Growth like x**b with b < 1 leaves 0. Start it on that power law, a short way into the step."""
        part, tiny = 1e-3, 1e-150
        near, far = (
            slopes([np.where(primal(x) == 0, size, primal(x)) for x in state], 0.0) for size in (tiny, 2 * tiny)
        )
        moved, any_leaves = [], False
        for x, k, a, b in zip(state, first, map(primal, near), map(primal, far), strict=True):
            power = np.log2(b / a)
            leaves = (primal(x) == 0) & ~(np.abs(primal(k)) > 0) & (a > 0) & (power < 0.99)
            any_leaves |= bool(np.any(leaves))
            grown = ((1 - power) * a / tiny**power * part) ** (1 / (1 - power))
            moved.append(where(leaves, grown, x + part * where(np.isfinite(k), k, 0.0)))
        return (moved, part) if any_leaves else (state, 0.0)


def _error(step: float, old: Array, new: Array, k1: Array, k2: Array, k4: Array, k5: Array) -> float:
    """The embedded third-order estimate. It is blind to a drift of time alone, so curvature counts a little too."""
    size = np.abs(new) + np.abs(old) + step * np.abs(k1) + 1e-300
    bend = step * np.abs(k1 + k5 - 2 * k2) / size
    worst = float(np.max(step / 6 * np.abs(k4 - k5) / size + 0.01 * bend * bend, initial=0.0))
    return worst if worst == worst else np.inf


def _separated(tree: Expr) -> tuple[Expr, Expr]:
    """The factors that read only the time, and the rest."""
    timed = [x for x in factors(tree) if inputs(x) == {TIME}]
    return (product(timed), product(x for x in factors(tree) if x not in timed)) if timed else (ONE, tree)


def _powers(tree: Expr, x: Expr) -> dict[float, Expr] | None:
    """The factor of each power of ``x``, if the tree is a sum of such terms."""
    if x not in inputs(tree):
        return {0.0: tree}
    if tree is x:
        return {1.0: ONE}
    if tree.op in ("pow", "sqrt") and tree.args[0] is x and (tree.op == "sqrt" or tree.args[1].op == "const"):
        return {0.5 if tree.op == "sqrt" else tree.args[1].value: ONE}
    parts = [_powers(argument, x) for argument in tree.args] if tree.op in ("add", "sub", "neg", "mul", "div") else []
    if not parts or (first := parts[0]) is None or (last := parts[-1]) is None:
        return None
    if tree.op == "neg":
        return {power: -factor for power, factor in first.items()}
    if tree.op in ("add", "sub"):
        return {power: apply(tree.op, first.get(power, ZERO), last.get(power, ZERO)) for power in first | last}
    if len(last) > 1 and (tree.op == "div" or len(first) > 1):
        return None
    sign = 1 if tree.op == "mul" else -1
    return {p + sign * q: apply(tree.op, a, b) for p, a in first.items() for q, b in last.items()}
