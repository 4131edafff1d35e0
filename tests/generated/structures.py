"""The formulas of generated scenarios. Every number is a parameter, so one compiled structure serves many settings.

The family decides what may meet what, so that the right answer never hangs on an integrator's last digit:

- ``clocks``: conditions read ages, dates, stages and counts of them. Any event may come from a condition.
- ``sizes``: conditions also read sizes. These cross between ticks, so fish are born on the calendar only.
- ``feedback``: growth reads what the fish change, so the run has steps, and no decision reads a size.
- ``chance``: as ``clocks``, but fish also die, breed and are caught at random.
"""

import random

FAMILIES = ["clocks", "sizes", "clocks", "feedback", "sizes", "clocks", "chance", "clocks", "sizes", "clocks"]

# {ge} is > or >=, and {le} is < or <=.
DATES = [
    "opens {le} time % period {le} closes",
    "time % period {ge} opens",
    "time {ge} date",
    "temperature {ge} 12",
    "floor((time % period) / tick) == month",
    "flow(time) {ge} 2",
    "time % period >= opens and time % period <= opens",
]
AGES = [
    "age {ge} adult",
    "age {ge} adult",
    "adult {le} age {le} old",
    "age % period {ge} opens",
    "floor(age / period) >= 1",
    "time - age {ge} first",
    "schedule(age) {ge} 2",
]
STAGES = ["stage == 1", "stage == 0", "lake == 1"]
CROWDS = [
    "abundance {ge} crowd",
    "abundance {le} crowd",
    "adults {ge} few",
    "adults {le} few",
    "gate == 1",
    "exposed > 0",
]
SIZES = ["length {ge} big", "length {ge} big", "gonad >= 1"]
OWN_READINGS = ["age / year", "(age {ge} adult)", "floor(age / tick)", "(age == adult)", "length / big", "stage"]
SHARED_READINGS = ["abundance", "adults", "exposed", "biomass", "gate", "(time % period) / year", "flow(time)"]
STEADY_GROWTH = ["k * (linf - length)", "k * (1 + stage) * (linf - length)", "k * length * (1 - length / linf)"]
SEASONAL_GROWTH = [
    "k * where(opens <= time % period < closes, boost, 1) * (linf - length)",
    "k * max(temperature - 8, 0) / 5 * (linf - length)",
    "k * warmth(time) * (linf - length)",
    "k * flow(time) / 2 * (linf - length)",
    "k * where(age < adult, boost, 1) * weather * (linf - length)",
]
FED_GROWTH = [
    "k * linf / where(stage == 1, ripe, abundance - ripe)",
    "k * (1 + gate) * (linf - length) / (1 + adults)",
    "k * (linf - length) / (1 + exposed)",
]
OWN_RATES = [
    "(age / period)**-power",
    "(1 - exp(-age / period))**-power",
    "(age {ge} adult) * temperature / 12",
    "(opens <= time % period < closes) * 3",
    "schedule(age) * warmth(time) / 2",
    "weather * (1 + stage) * length / linf",
]
SHARED_RATES = ["exposed", "adults * (age < adult)", "gate * 2", "3 / (1 + adults)", "exposed * (lake == 0)"]
PAIR_RATES = [
    "(other.age - age {ge} spacing)",
    "(other.age - age {le} spacing) * (lake == other.lake)",
    "(other.age == age + spacing) * 3",
    "(abs(age - other.age) {ge} spacing) * (1 + other.stage)",
]


def family_of(index):
    return FAMILIES[index % len(FAMILIES)]


class Structure:
    def __init__(self, index):
        self.rng, self.family = random.Random(f"structure {index}"), family_of(index)
        self.interacting = self.family == "feedback" or index % 3 != 2
        self.quiet = index % 16 == 2 and self.family == "sizes"  # no other event breaks up a fish's growth
        self.has_rates = index % 4 in (0, 3) or self.family == "chance"

    def pick(self, *pools):
        """A pool at random, then a formula from it."""
        text = self.rng.choice(self.rng.choice([pool for pool in pools if pool]))
        return text.format(ge=self.rng.choice([">", ">="]), le=self.rng.choice(["<", "<="]))

    def shared(self, pool):
        return pool if self.interacting else []

    def condition(self, kind, size=False):
        """At most one part changes between ticks, and only one way, so that a condition turns once in a tick."""
        if kind in ("arrival", "update"):
            parts = [self.pick(["large {ge} few"] if size else self.shared(CROWDS) or DATES), self.pick(DATES)]
        else:
            parts = [self.pick(SIZES if size else AGES), self.pick(DATES, DATES, STAGES, self.shared(CROWDS))]
        if kind == "death" and not size:
            parts[0] = self.pick(["age {ge} old", "time {ge} date and age {ge} adult and lake == 0"])
        joint = " or " if kind != "death" and self.rng.random() < 0.15 else " and "
        return joint.join(f"({part})" for part in parts[: self.rng.choice([1, 2, 2])])

    def effects(self, kind, on_calendar):
        """Conditions only raise `stage` and `gate`, so no chain of them is endless. The ledgers show what was read."""
        effects, own = {}, kind not in ("arrival", "update")
        reading = f"{self.pick(OWN_READINGS if own else ['1'])} + {self.pick(self.shared(SHARED_READINGS) or ['1'])}"
        if self.interacting or not own:
            effects["ledger"] = f"ledger + {reading}"
        elif kind != "death":
            effects["diary"] = f"diary + {reading}"
        if kind == "jump":
            effects["stage"] = "1 - stage" if on_calendar else "1"
            if on_calendar and self.rng.random() < 0.5:
                effects |= self.rng.choice([{"lake": "1 - lake"}, {"length": "length * 9 / 10"}])
        if self.interacting and self.rng.random() < 0.6:
            effects["gate"] = ("0" if own else "1 - gate") if on_calendar else "1"
        return effects

    def event(self, kind, timing):
        event = {"kind": kind, **timing, "set": self.effects(kind, "every" in timing)}
        if kind == "birth":
            event["count"] = "(generation < generations) * (broods < most_broods)"
            event["count"] += self.pick(["", " * (age {ge} adult)"])
            event["set"]["broods"] = "broods + (age >= adult)" if "adult" in event["count"] else "broods + 1"
            event["traits"] = {"generation": "parent.generation + 1", "lake": "parent.lake"}
            event["dies"] = self.rng.random() < 0.2
            if self.interacting and self.rng.random() < 0.4:
                event["mate"] = self.pick(["mate.lake == lake and mate.age {ge} adult"])
                event["traits"]["lake"] = "1 - mate.lake"
        if kind == "arrival" and "when" in timing:
            event["count"], event["set"]["strays"] = "strays < 3", "strays + 1"
        return event

    def events(self):
        sized = self.family == "sizes"
        kinds = ["death", "jump", "update"] + ([] if sized else ["birth", "birth", "arrival"])
        events = {}
        for place, kind in enumerate(["jump" if sized else "death", *self.rng.sample(kinds, 2)]):
            size = sized and (place == 0 or self.rng.random() < 0.5) and (self.interacting or kind != "update")
            events[f"{kind}_{place}"] = self.event(kind, {"when": self.condition(kind, size)})
        if self.rng.random() < 0.3:
            events["moult"] = self.event("jump", {"when": self.pick(["timer {ge} spacing"])})
            events["moult"]["set"]["timer"] = "0"
        events = dict(self.rng.sample(list(events.items()), len(events)))
        events["stocking"] = self.event("arrival", {"at": "first", "every": "spacing", "until": "last"})
        events["stocking"] |= {"count": "batch", "traits": {"lake": self.pick(["0", "1", "time % period >= opens"])}}
        for place, kind in enumerate(self.rng.sample(["death", "jump", "birth", "update"], 2)):
            timing = {"at": f"start_{place}", "every": f"every_{place}"}
            timing["probability"] = self.condition(kind, sized and kind != "update" and self.rng.random() < 0.4)
            events[f"yearly_{kind}"] = self.event(kind, timing)
        return events

    def add_rates(self, scenario):
        """Events that only mark a fish, so that they are Poisson given the rest."""
        mark, events = {"marks": "marks + 1"}, scenario["events"]
        shared = self.shared(SHARED_RATES + ["large", "large * (length < big)"] * (self.family == "sizes"))
        own = OWN_RATES[:-1] if self.family == "feedback" else OWN_RATES
        events["sighting"] = {"kind": "jump", "rate": f"often * {self.pick(shared or own)}", "set": mark}
        scenario["gears"]["rod"] = {"effort": f"often * {self.pick(own)}", "keep": 0, "on_release": mark}
        if self.interacting:
            events["meeting"] = {"kind": "jump", "pair_rate": f"often / 3 * {self.pick(PAIR_RATES)}", "set": mark}
        scenario["traits"]["marks"] = {"birth": 0}

    def add_chance(self, scenario):
        """The same events, made rare and given effects."""
        events, rod = scenario["events"], scenario["gears"]["rod"]
        events["sighting"] = self.event(self.rng.choice(["birth", "jump"]), {"rate": events["sighting"]["rate"]})
        events["natural"] = self.event("death", {"rate": f"often * {self.pick(OWN_RATES)}"})
        rod |= {"keep": self.pick(AGES), "release_mortality": 0.2, "on_release": {"stage": "1 - stage"}}
        if self.interacting:
            rod["on_keep"] = {"gate": "1 - gate", "ledger": "ledger + biomass"}
            events["meeting"] |= {"kind": "death", "set": {"other.stage": "1", "gate": "1"}}

    def scenario(self):
        events = self.events()
        if self.quiet:
            events = {"stocking": events["stocking"] | {"set": {}}}
        pools = {"feedback": [FED_GROWTH], "chance": [STEADY_GROWTH]}.get(self.family)
        pools = pools or [STEADY_GROWTH, SEASONAL_GROWTH, SEASONAL_GROWTH]
        traits = {"length": {"birth": "20 * mm", "drift": self.pick(*pools)}}
        traits |= {name: {"birth": 0} for name in ("stage", "lake", "generation", "broods", "diary")}
        if "gonad" in str(events):
            traits["gonad"] = {"birth": 0, "drift": "ripening * (1 + cos(2 * pi * time / period))", "max": 1}
        if "moult" in events:
            traits["timer"] = {"birth": 0, "drift": 1}
        scenario = {
            "format": 1,
            "run": {"duration": "duration", "census": "interval"},
            "traits": traits,
            "totals": {
                "biomass": "sum((length / big)**3)",
                "adults": self.pick(["count(age {ge} adult)"]),
                "ripe": "count(stage == 1)",
                "exposed": self.pick(["sum(gate * (1 + lake))", "sum(gate * (stage == 0))", "sum(gate + stage)"]),
                "diaries": "sum(diary)",
                "ages": "sum(age / year)",
            },
            "environment": {name: {"start": 0} for name in ("gate", "ledger", "strays")},
            "initial": [
                {
                    "count": f"founders_{block}",
                    "age": f"age_{block}",
                    "traits": {"length": f"length_{block}", "lake": block}
                    | {
                        name: x for name, x in {"gonad": f"length_{block} / linf", "timer": 0}.items() if name in traits
                    },
                }
                for block in (0, 1)
            ],
            "events": events,
            "gears": {},
        }
        scenario["environment"]["temperature"] = {"formula": "12 - 9 * cos(2 * pi * time / period)"}
        if self.family == "sizes":
            scenario["totals"]["large"] = "count(length >= big)"
            if self.interacting:  # a crossing that leaves the fish as it was
                maturing = {"kind": "jump", "when": "length >= big", "set": {"ledger": "ledger + 1"}}
                scenario["events"] = events = {"maturing": maturing} | events
        if self.family == "feedback":  # never true, but a total carried on past its kink would make it so
            scenario["totals"]["grown"] = "sum(min(age / adult, 1))"
            events["alarm"] = {"kind": "update", "when": "1000 * (grown - abundance) > 1", "set": {"gate": "1"}}
        if self.has_rates:
            self.add_rates(scenario)
        if self.family == "chance":
            self.add_chance(scenario)
        if "weather" in str(scenario):
            scenario["environment"]["weather"] = {"start": 1}
            draw = {"weather": "uniform(low=0.5, high=1.5)"}
            events["forecast"] = {"kind": "update", "every": "interval", "set": draw}
        return scenario
