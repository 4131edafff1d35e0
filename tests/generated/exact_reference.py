"""A plain statement of ties and order, in rational arithmetic. It imports nothing from ``ibm``.

It follows a scenario whose fish have a fixed fate. Every time and age in the scenario must be a whole number of the
parameter ``tick``, so the clocks can make a formula jump only at a tick. There, formulas are read in fractions. Between
ticks, traits are integrated in floats, and a size that crosses a threshold is found by bisection. An event with a rate
must change nothing that the rest reads. Its count is then Poisson, and its column holds the mean.
"""

import ast
import bisect
import math
import re
from collections import Counter
from fractions import Fraction
from functools import cache
from types import SimpleNamespace

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

SOON = 1e-10  # "just after": far above rounding, and far below a tick
FUNCTIONS = {"exp": math.exp, "expm1": math.expm1, "floor": math.floor, "pi": math.pi, "cos": math.cos}
FUNCTIONS["where"] = lambda condition, a, b: a if condition else b


@cache
def _code(formula):
    return compile(str(formula).replace("(1 - exp(", "(-expm1(").replace("time - age", "born"), "formula", "eval")


def _conjuncts(node):
    """Each comparison of a chain on its own, and with ``>`` turned into ``<``."""
    if isinstance(node, ast.BoolOp) and isinstance(node.op, ast.And):
        return {part for value in node.values for part in _conjuncts(value)}
    if not isinstance(node, ast.Compare):
        return {ast.dump(node)}
    sides, turned = [ast.dump(x) for x in (node.left, *node.comparators)], {ast.Gt: ast.Lt, ast.GtE: ast.LtE}
    links = zip(sides, map(type, node.ops), sides[1:], strict=False)
    return {(b, turned[op], a) if op in turned else (a, op, b) for a, op, b in links}


def with_condition_met(event):
    """What a ``when`` asks for is true in its own effects, even if it turns true only just after the instant."""
    met = _conjuncts(ast.parse(event["when"], mode="eval").body)

    class Meet(ast.NodeTransformer):
        def visit_Compare(self, node):
            return ast.Constant(True) if _conjuncts(node) <= met else self.generic_visit(node)

    def meet(formula):
        return ast.unparse(Meet().visit(ast.parse(str(formula), mode="eval")))

    return event | {"count": meet(event.get("count", 1)), "set": {x: meet(y) for x, y in event.get("set", {}).items()}}


@cache
def rational(number):
    """The fraction that a float was written for."""
    return Fraction(number).limit_denominator(10**6)


@cache
def _quadrature(at_birth):
    """Nodes and weights on (0, 1). Where a rate may be infinite at 0, the nodes crowd towards it."""
    nodes, weights = np.polynomial.legendre.leggauss(12 if at_birth else 3)
    nodes, power = (nodes + 1) / 2, 6 if at_birth else 1
    return list(zip((nodes**power).tolist(), (weights / 2 * power * nodes ** (power - 1)).tolist(), strict=True))


def _curve(entry, number):
    x, y = ([number(value) for value in entry[key]] for key in "xy")

    def read(at):
        right = bisect.bisect_right(x, at)
        if right in (0, len(x)) or entry.get("interpolate") == "step":
            return y[max(right - 1, 0)]
        return y[right - 1] + (y[right] - y[right - 1]) * (at - x[right - 1]) / (x[right] - x[right - 1])

    return read


def of_fish(event):
    return event["kind"] not in ("arrival", "update")


class State:
    """The fish and the shared values at one moment. Totals and derived values are worked out when first read."""

    def __init__(self, derived, names, fish):
        self.derived, self.names, self.fish = derived, names, fish
        names["abundance"] = len(fish)

    def value(self, formula, fish=None):
        code = _code(formula)
        for name in code.co_names:
            if name in self.derived and name not in self.names:
                self.names[name] = self.total(self.derived[name])
        return eval(code, self.names, fish)

    def total(self, formula):
        if formula.startswith(("sum(", "count(")):
            return sum(self.value(formula[formula.index("(") :], fish) for fish in self.fish)
        return self.value(formula)

    def subjects(self, event):
        return self.fish if of_fish(event) else [{"id": None}]


class Lake:
    def __init__(self, scenario, draws):
        self.scenario, self.traits = scenario, scenario["traits"]
        self.events = {name: with_condition_met(x) if "when" in x else x for name, x in scenario["events"].items()}
        self.exact, self.rounded = (
            FUNCTIONS
            | {name: number(x) for name, x in scenario["parameters"].items()}
            | {name: _curve(x, number) for name, x in scenario["curves"].items()}
            for number in (rational, lambda x: float(rational(x)))
        )
        self.exact["cos"] = lambda angle: round(math.cos(angle), 12)  # so that it is 0 at a quarter turn
        self.exact["uniform"] = lambda low, high: next(draws)
        environment = scenario["environment"]
        self.derived = scenario["totals"] | {name: x["formula"] for name, x in environment.items() if "formula" in x}
        self.environment = {name: x["start"] for name, x in environment.items() if "start" in x}
        self.time, self.fish, self.born, self.counts = Fraction(0), [], 0, Counter()
        self.conditions = {name: event for name, event in self.events.items() if "when" in event}
        self.held = set()  # (event, fish) whose condition has turned true, and has not lapsed since
        self.rates = {name: event for name, event in self.events.items() if event.keys() & {"rate", "pair_rate"}}
        self.rates |= {f"{name}_caught": {"kind": "jump", "rate": x["effort"]} for name, x in scenario["gears"].items()}
        drifts = {name: trait["drift"] for name, trait in self.traits.items() if "drift" in trait}
        self.clocks = ["age", *(name for name, drift in drifts.items() if drift == 1)]
        self.drifts = {name: drift for name, drift in drifts.items() if drift != 1}
        for block in scenario["initial"]:
            self.fish = self.fish + self.brood(block, self.now(), {})

    def now(self):
        return State(self.derived, self.exact | self.environment | {"time": self.time}, self.fish)

    def future(self):
        """A function that gives the state in floats some time from now, given the sizes then."""
        names = self.rounded | {name: float(x) for name, x in self.environment.items()}
        start, present = float(self.time), [{name: float(x) for name, x in fish.items()} for fish in self.fish]

        def later(wait, sizes=None):
            fish = [x | {name: x[name] + wait for name in self.clocks} for x in present]
            if sizes is not None:
                self.resize(fish, sizes)
            return State(self.derived, names | {"time": start + wait}, fish)

        return later

    def resize(self, fish, sizes):
        """Sizes never fall by drift, so a limit can be applied afterwards."""
        sizes = iter(sizes.tolist())
        for each in fish:
            for name in self.drifts:
                each[name] = min(next(sizes), self.traits[name].get("max", math.inf))

    def brood(self, origin, state, seen):
        young = []
        for _ in range(int(state.value(origin.get("count", 1), seen))):
            self.born += 1
            fish = {"id": self.born, "age": state.value(origin.get("age", 0))}
            fish["born"] = self.time - fish["age"]  # in floats, the difference of the two clocks would not stay put
            relatives = {"parent": SimpleNamespace(**seen), "mate": seen.get("mate")}
            for name, trait in self.traits.items():
                fish[name] = state.value(origin.get("traits", {}).get(name, trait.get("birth", 0)), fish | relatives)
            young.append(fish)
        return young

    def apply(self, name, subjects):
        """One event befalls all its subjects at once: each sees the state just before it."""
        event, state = self.events[name], self.now()
        changed, young, before = {}, [], dict(self.environment)
        for fish in subjects:
            seen = fish
            if "mate" in event:  # the scenario must not depend on which mate is picked
                couples = (fish | {"mate": SimpleNamespace(**x)} for x in self.fish if x is not fish)
                if not (seen := next((x for x in couples if state.value(event["mate"], x)), None)):
                    continue
            brood = self.brood(event, state, seen) if event["kind"] in ("birth", "arrival") else None
            self.counts[name] += 1 if brood is None else len(brood)
            young += brood or []
            new = {target: state.value(formula, seen) for target, formula in event.get("set", {}).items()}
            for target in new.keys() & before.keys():
                adds_up = target in _code(event["set"][target]).co_names
                self.environment[target] = new.pop(target) + adds_up * (self.environment[target] - before[target])
            changed[fish["id"]] = None if event["kind"] == "death" or event.get("dies") else fish | new
        self.fish = [x for fish in self.fish if (x := changed.get(fish["id"], fish))] + young

    def true_in(self, state):
        return {
            (name, fish["id"])
            for name, event in self.conditions.items()
            for fish in state.subjects(event)
            if state.value(event["when"], fish)
        }

    def settle(self):
        """Fire the conditions that are true now or just after, and were not before, in file order."""
        while self.conditions:
            now = self.now()
            true = self.true_in(now) | self.true_in(self.future()(SOON))
            self.held &= true
            turned = true - self.held
            if not turned:
                return
            name = next(name for name in self.conditions if any(name == event for event, _ in turned))
            subjects = [fish for fish in now.subjects(self.events[name]) if (name, fish["id"]) in turned]
            self.held |= {(name, fish["id"]) for fish in subjects}
            self.apply(name, subjects)

    def smooth_until(self, stop, later):
        """A drift may hold ``max(x, 0)``, where x reads only the time. The integrator must not step over its kink."""
        for inner in re.findall(r"max\((.*?), 0\)", " ".join(self.drifts.values())):

            def height(wait, inner=inner):
                return later(wait).value(inner)

            ends = SOON, float(stop - self.time) - SOON
            if height(ends[0]) * height(ends[1]) < 0:
                stop = self.time + Fraction(brentq(height, *ends))
        return stop

    def advance(self, stop):
        """Move to ``stop``, or to the first moment before it at which a drift bends or a condition or count changes."""
        later = self.future()
        stop = self.smooth_until(stop, later)
        span = float(stop - self.time)
        counted = [name for name, text in self.derived.items() if text.startswith("count(")]

        def slopes(wait, sizes):
            state = later(min(max(wait, SOON / 100), span - SOON / 100), sizes)
            return [state.value(drift, fish) for fish in state.fish for drift in self.drifts.values()]

        def switches(wait):
            state = later(wait, path(wait))
            return self.true_in(state), [state.value(name) for name in counted]

        start = [float(fish[name]) for fish in self.fish for name in self.drifts]
        options = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-12, "first_step": span, "dense_output": True}
        path = solve_ivp(slopes, (0, span), start, **options).sol if start else lambda wait: np.empty(0)
        early, late = SOON, span - SOON
        first = switches(early)
        self.held &= first[0]
        if switches(late) != first:
            while late - early > 1e-12:
                middle = (early + late) / 2
                early, late = (middle, late) if switches(middle) == first else (early, middle)
            span = late + 1e-12
            stop = self.time + Fraction(span)
        self.expose(lambda wait: later(wait, path(wait)), span)
        wait, self.time = stop - self.time, stop
        self.fish = [fish | {name: fish[name] + wait for name in self.clocks} for fish in self.fish]
        self.resize(self.fish, path(span))

    def expose(self, later, span):
        """Add up the rates over a stretch. A pair rate must stay put over it, as a gap between two ages does."""
        for name, event in self.rates.items():
            if "pair_rate" in event:
                now, others = self.now(), [SimpleNamespace(**fish) for fish in self.fish]
                pairs = (fish | {"other": other} for fish in self.fish for other in others if other.id != fish["id"])
                self.counts[name] += span * float(sum(now.value(event["pair_rate"], pair) for pair in pairs))
                continue
            for node, weight in _quadrature(any(fish["age"] < span for fish in self.fish)):
                state = later(max(node * span, SOON / 100))
                for fish, own in zip(state.fish, self.fish, strict=True):
                    if not own["age"]:  # only a newborn has the digits for a shorter wait
                        fish["age"] = node * span
                self.counts[name] += weight * span * sum(state.value(event["rate"], x) for x in state.subjects(event))

    def census(self):
        state = self.now()
        row = {name: state.value(name) for name in ["time", "abundance", *self.derived, *self.environment]}
        return {name: float(x) for name, x in (row | {x: self.counts[x] for x in self.events | self.rates}).items()}


def follow(scenario, draws=()):
    """The censuses of a scenario. ``draws`` are the values that its ``uniform`` draws take, in turn."""
    lake = Lake(scenario, iter(draws))
    constant = lake.now().value
    tick, duration, interval = map(constant, ("tick", scenario["run"]["duration"], scenario["run"]["census"]))
    calendar = {
        name: (constant(x.get("at", x["every"])), constant(x["every"]), constant(x.get("until", "duration")))
        for name, x in lake.events.items()
        if "every" in x
    }
    rows = []
    for time in (tick * index for index in range(int(duration / tick) + 1)):
        while lake.time < time:
            lake.advance(time)
            if lake.time < time:
                lake.settle()
        lake.settle()
        for name, (first, every, until) in calendar.items():
            if first <= time <= until and (time - first) % every == 0:
                state, event = lake.now(), lake.events[name]
                lake.apply(name, [x for x in state.subjects(event) if state.value(event.get("probability", 1), x)])
                lake.settle()
        if time % interval == 0:
            rows.append(lake.census())
    return rows
