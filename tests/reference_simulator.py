"""A slow, plain statement of the process, for the engine to be compared with. It imports nothing from ``ibm``.

A scenario is a dictionary in the shape of the file. Formulas are run by Python itself, traits are moved by small
Runge-Kutta steps, and events are found by thinning under fixed ceilings, which every rate is checked against.
It knows rates, pair rates and the calendar; totals may be read only if they sum traits without a drift.
"""

import math
from collections import Counter
from functools import cache
from types import SimpleNamespace

CEILING, PAIR_CEILING = 2.0, 0.2
LONGEST_STEP = 0.1


@cache
def _code(formula):
    return compile(str(formula), "formula", "eval")


class Pond:
    def __init__(self, scenario, rng):
        self.scenario, self.rng, self.time = scenario, rng, 0.0
        self.fish, self.counts = [], Counter()
        self.names = {name: getattr(math, name) for name in ("exp", "log", "sqrt", "sin", "cos", "pi")} | {
            "where": lambda condition, a, b: a if condition else b,
            "uniform": lambda low, high: rng.uniform(low, high),
            "gamma": lambda shape, rate: rng.gammavariate(shape, 1 / rate),
            "bernoulli": lambda p: rng.random() < p,
        }
        self.names |= {name: entry["start"] for name, entry in scenario["environment"].items()}
        self.drifts = {name: trait["drift"] for name, trait in scenario["traits"].items() if "drift" in trait}
        for block in scenario["initial"]:
            self.fish += self.brood(block, {})

    def value(self, formula, fish):
        return eval(_code(formula), self.names, fish)

    def add_up(self, formulas):
        """Each total is written ``sum(term)``."""
        return {name: sum(self.value(text[3:], fish) for fish in self.fish) for name, text in formulas.items()}

    def grow(self, fish):
        """Bring a fish up to the present."""

        def slopes(shift, along):
            moved = {name: fish[name] + shift * slope for name, slope in along.items()}
            return {"age": 1, "time": 1} | {name: self.value(x, fish | moved) for name, x in self.drifts.items()}

        steps = math.ceil((self.time - fish["time"]) / LONGEST_STEP - 1e-9)
        for left in range(steps, 0, -1):
            step = (self.time - fish["time"]) / left
            a = slopes(0, {})
            b = slopes(step / 2, a)
            c = slopes(step / 2, b)
            d = slopes(step, c)
            for name in a:
                fish[name] += step * (a[name] + 2 * b[name] + 2 * c[name] + d[name]) / 6
        return fish

    def brood(self, origin, seen):
        young = []
        for _ in range(math.floor(self.value(origin.get("count", 1), seen) + self.rng.random())):
            fish = {"age": 0.0, "time": self.time - self.value(origin.get("age", 0), {})}
            relatives = {"parent": SimpleNamespace(**seen), "mate": seen.get("other")}
            for name, trait in self.scenario["traits"].items():
                fish[name] = self.value(origin.get("traits", {}).get(name, trait.get("birth", 0)), fish | relatives)
            young.append(self.grow(fish))
        return young

    def effects(self, name, event, fish, other=None):
        """Work out an event from the present state, and return a function that carries it out."""
        if "mate" in event:
            mates = [x for x in self.fish if x is not fish and self.value(event["mate"], self.grow(x))]
            if not mates:
                return lambda: None
            other = self.rng.choice(mates)
        seen = fish | {"other": other and SimpleNamespace(**other)}
        kind, settings = event.get("kind", "gear"), event.get("set", {})
        dies, column = kind == "death" or event.get("dies", False), name
        if kind == "gear":
            kept = self.rng.random() < self.value(event["keep"], seen)
            dies = kept or self.rng.random() < event["release_mortality"]
            column, settings = f"{name}_kept" if kept else None, {} if dies else event["on_release"]
        young = self.brood(event, seen) if kind in ("birth", "arrival") else None
        new = {target: self.value(formula, seen) for target, formula in settings.items()}

        def carry_out():
            self.counts[column] += 1 if young is None else len(young)
            for target, number in new.items():
                if target in self.scenario["environment"]:
                    for each in self.fish:
                        self.grow(each)
                    self.names[target] = number
                else:
                    (other if target.startswith("other.") else fish)[target.removeprefix("other.")] = number
            self.fish = [x for x in self.fish if not (dies and x is fish)] + (young or [])

        return carry_out

    def advance(self, stop, events, read_totals):
        names = list(events)
        while True:
            size = len(self.fish)
            ceilings = [
                PAIR_CEILING * size * (size - 1) if "pair_rate" in x else CEILING * (size if of_fish(x) else 1)
                for x in events.values()
            ]
            self.time = min(stop, self.time + self.rng.expovariate(sum(ceilings)) if sum(ceilings) else stop)
            if self.time == stop:
                return
            (name,) = self.rng.choices(names, ceilings)
            event = events[name]
            chosen = self.rng.sample(self.fish, 2 if "pair_rate" in event else of_fish(event))
            fish, other, *_ = [*map(self.grow, chosen), *([] if chosen else [{"time": self.time}]), None]
            seen = fish | {"other": other and SimpleNamespace(**other)}
            rate = self.value(event.get("rate") or event.get("pair_rate") or event["effort"], seen)
            ceiling = PAIR_CEILING if other else CEILING
            assert 0 <= rate <= ceiling, (name, rate)
            if self.rng.random() * ceiling < rate:
                self.effects(name, event, fish, other)()
                self.publish(read_totals)

    def publish(self, read_totals):
        self.names |= {"abundance": len(self.fish)} | self.add_up(read_totals)

    def pulse(self, name, event):
        subjects = [self.grow(fish) for fish in self.fish] if of_fish(event) else [{"time": self.time}]
        hit = [fish for fish in subjects if self.rng.random() < self.value(event.get("probability", 1), fish)]
        for carry_out in [self.effects(name, event, fish) for fish in hit]:
            carry_out()


def of_fish(event):
    return event.get("kind") not in ("arrival", "update")


def simulate(scenario, rng):
    """The last census of one replicate."""
    pond, events = Pond(scenario, rng), scenario["events"] | scenario["gears"]
    still = {name: text for name, text in scenario["totals"].items() if not any(x in text for x in pond.drifts)}
    timed = {name: event for name, event in events.items() if "at" not in event}
    calendar = [(time, name) for name, event in events.items() for time in event.get("at", [])]
    for time, name in [*sorted(calendar, key=lambda entry: entry[0]), (scenario["run"]["duration"], None)]:
        pond.publish(still)
        pond.advance(time, timed, still)
        if name:
            pond.pulse(name, events[name])
    for fish in pond.fish:
        pond.grow(fish)
    counters = [*scenario["events"], *(f"{name}_kept" for name in scenario["gears"])]
    census = {name: pond.counts[name] for name in counters} | {x: pond.names[x] for x in scenario["environment"]}
    return census | {"abundance": len(pond.fish)} | pond.add_up(scenario["totals"])
