"""Resolve the events and gears of a scenario."""

import re
from dataclasses import replace
from typing import Any

from ibm.errors import suggestion
from ibm.formula.draws import NOT_NEGATIVE, POSITIVE, PROBABILITY
from ibm.formula.tree import AGE, TIME, ZERO, Expr, reads, shared, trait, walk

from . import schema
from .names import FISH, POPULATION, Names, Place
from .origins import read_origin, read_trait_value
from .sources import Sources
from .system import Assignment, Bag, Event, Formula, Process, Settings
from .times import MAX_TIMES, read_calendar

MAX_BAG = 100

_CALENDAR_KEYS = ("at", "every", "until", "probability")
_KEYS_OF_KIND = {
    "death": (),
    "jump": (),
    "update": (),
    "birth": ("count", "traits", "mate", "dies"),
    "arrival": tuple(schema.Founders.model_fields),
}
_DAYS = {"year": 1 / 365, "month": 12 / 365, "week": 1 / 7, "day": 1.0, "hour": 24.0}


class EventReader:
    def __init__(
        self, names: Names, sources: Sources, run: Settings, traits: dict[str, Process], environment: dict[str, Process]
    ) -> None:
        self.names, self.sources, self.run, self.traits, self.environment = names, sources, run, traits, environment
        self.times_left = MAX_TIMES

    def event(self, name: str, entry: schema.Event) -> Event:
        names, key = self.names, self._key("events", name)
        timing = self._timing(key, entry)
        timing_keys = _CALENDAR_KEYS if timing == "calendar" else (timing,)
        names.only_keys(key, entry, set(schema.Event.model_fields) - set(_CALENDAR_KEYS) | set(timing_keys), timing)
        names.only_keys(key, entry, ("kind", "set", *timing_keys, *_KEYS_OF_KIND[entry.kind]), f"kind '{entry.kind}'")
        event = Event(name, entry.kind, pair=timing == "pair_rate", dies=entry.dies)
        if event.pair and (not event.per_fish or entry.mate is not None):
            names.fail(f"{key}.pair_rate", f"this key does not go with {'a mate' if event.per_fish else 'this kind'}")
        if entry.kind in ("jump", "update") and not entry.set:
            names.fail(f"{key}.set", f"this key is required: it is all that kind '{entry.kind}' does")

        prefixes = ({"other": "other"} if event.pair else {}) | ({"parent": "self"} if entry.kind == "birth" else {})
        before = replace(FISH, prefixes=prefixes) if event.per_fish else POPULATION
        effect = replace(before, prefixes=prefixes | ({} if entry.mate is None else {"mate": "other"}), draws=True)
        if timing == "calendar":
            chance = 1 if entry.probability is None else entry.probability
            probability = names.formula(f"{key}.probability", chance, before, PROBABILITY)
            times = read_calendar(names, key, entry, self.run.duration)
            self.times_left -= len(times)
            if self.times_left < 0:
                names.fail(key, f"the events have more than {MAX_TIMES:,} times on the calendar in all")
            event = replace(event, times=times, probability=probability)
        elif timing == "when":
            event = replace(event, when=self._condition(f"{key}.when", entry.when, before))
        else:
            event = replace(event, rate=names.formula(f"{key}.{timing}", getattr(entry, timing), before, NOT_NEGATIVE))
        if entry.mate is not None:
            event = replace(event, mate=self._mate(f"{key}.mate", entry.mate))
        if entry.kind in ("birth", "arrival"):
            parent = effect if entry.kind == "birth" else None
            event = replace(event, origin=read_origin(names, self.traits, self.sources, key, entry, parent))
        event = replace(event, sets=self._assignments(f"{key}.set", entry.set, effect))
        if timing == "calendar" and event.per_fish:
            self._check_simultaneous(event)
        return event

    def gear(self, name: str, entry: schema.Gear) -> Event:
        names, key = self.names, self._key("gears", name)
        parts = ("effort", "catchability", "selectivity")
        a, b, c = factors = [names.formula(f"{key}.{x}", getattr(entry, x), FISH, NOT_NEGATIVE) for x in parts]
        text = ", ".join(f"{x} = {f.text}" for x, f in zip(parts, factors, strict=True) if x in entry.model_fields_set)
        effect = replace(FISH, draws=True)
        on_keep = self._assignments(f"{key}.on_keep", entry.on_keep, effect)
        for assignment in on_keep:
            if assignment.target.op == "trait":
                names.fail(assignment.value.key, "a kept fish is gone, so on_keep can set only environment values")
        return Event(
            name,
            "gear",
            rate=Formula(key, text or "1", a.tree * b.tree * c.tree),
            probability=names.formula(f"{key}.keep", entry.keep, FISH, PROBABILITY),
            release_mortality=names.formula(f"{key}.release_mortality", entry.release_mortality, FISH, PROBABILITY),
            sets=self._assignments(f"{key}.on_release", entry.on_release, effect),
            on_keep=on_keep,
            bag=self._bag(key, entry),
        )

    def _key(self, section: str, name: str) -> str:
        if not re.fullmatch(r"\w[\w-]{0,79}", name):
            self.names.fail(f"{section}.{name[:80]}", "a name is up to 80 letters, digits, underscores and hyphens")
        return f"{section}.{name}"

    def _timing(self, key: str, entry: schema.Event) -> str:
        timings = [x for x in ("rate", "pair_rate", "when") if getattr(entry, x) is not None]
        timings += ["calendar"] if entry.at is not None or entry.every is not None else []
        if len(timings) != 1:
            found = " and ".join(timings) or "none"
            self.names.fail(key, f"an event has one timing (rate, pair_rate, when, or at/every); this has {found}")
        return timings[0]

    def _condition(self, key: str, source: Any, place: Place) -> Formula:
        formula = self.names.formula(key, source, place)
        moving = {AGE, TIME} | {trait(name) for name, process in self.traits.items() if process.moves}
        for node in walk(formula.tree):
            smooth = walk(*node.args, stop=lambda x: x.op in ("floor", "lt", "le", "curve"))
            if node.op in ("eq", "ne") and moving.intersection(smooth):
                self.names.fail(key, "a value that changes continuously may never be exactly equal; use >= or <=")
        return formula

    def _mate(self, key: str, source: Any) -> Formula:
        """Bare names are the candidate's, unless the condition speaks of it as ``mate``."""
        bare = "self" if "mate" in self.names.mentioned(key, source) else "other"
        return self.names.formula(key, source, Place(fish=bare, prefixes={"mate": "other", "parent": "self"}))

    def _assignments(self, key: str, entries: dict[str, Any], place: Place) -> tuple[Assignment, ...]:
        done: dict[Expr, Formula] = {}
        for written, source in entries.items():
            where = f"{key}.{written}"
            prefix, _, name = written.rpartition(".")
            if not prefix and name in self.environment:
                target, value = shared(name), self.names.formula(where, source, place)
            elif name not in self.names.document.traits:
                hint = suggestion(name, {*self.traits, *self.environment} - {name})
                self.names.fail(where, f"only stored traits and environment values can be set, not '{name}'{hint}")
            elif (whose := place.prefixes.get(prefix) if prefix else place.fish) is None:
                self.names.fail(
                    where, f"this event has no {repr(prefix) if prefix else 'fish'} whose trait it could set"
                )
            else:
                target, value = trait(name, whose), read_trait_value(self.names, where, name, source, place)
            if target in done:
                self.names.fail(where, "this value is set twice")
            done[target] = value
        return tuple(Assignment(target, value) for target, value in done.items())

    def _check_simultaneous(self, event: Event) -> None:
        """All fish act at one instant, so what they set together must not depend on who goes last."""
        for assignment in filter(_depends_on_order, event.sets):
            name, key = assignment.target.value, assignment.value.key
            if assignment.target.op == "trait":
                self.names.fail(key, "on the calendar several fish may pick one mate, so its traits cannot be set")
            self.names.fail(key, f"all fish set this at once; write it as {name} + change, or use kind 'update'")

    def _bag(self, key: str, entry: schema.Gear) -> Bag | None:
        names = self.names
        if entry.bag_limit is None:
            names.only_keys(key, entry, set(schema.Gear.model_fields) - {"anglers", "day"}, "a gear without bag_limit")
            return None
        day = _DAYS.get(self.run.time_unit.lower().removesuffix("s")) if entry.day is None else entry.day
        if day is None:
            names.fail(f"{key}.day", f"give the length of a day in the unit '{self.run.time_unit}'")
        if entry.anglers is None:
            names.fail(f"{key}.anglers", "a bag limit needs the number of anglers who share a day's effort")
        return Bag(
            names.whole_number(f"{key}.bag_limit", entry.bag_limit, 0, MAX_BAG),
            names.formula(f"{key}.anglers", entry.anglers, POPULATION, NOT_NEGATIVE),
            names.number(f"{key}.day", day, POSITIVE),
        )


def is_simultaneous(event: Event) -> bool:
    """Whether many fish can carry out the event at once, so that it does not matter who goes last."""
    return not any(map(_depends_on_order, event.sets))


def _depends_on_order(assignment: Assignment) -> bool:
    target, tree = assignment.target, assignment.value.tree
    if target.op == "trait":
        return target.value[0] == "other"
    return bool(reads(tree, "trait") or reads(tree, "draw") or target in walk(tree)) and change_of(assignment) is None


def change_of(assignment: Assignment) -> Expr | None:
    """``change`` if the assignment reads ``target = target + change``."""
    change, pending, found = ZERO, [(assignment.value.tree, 1.0)], 0
    while pending:
        node, sign = pending.pop()
        if node is assignment.target and sign > 0 and not found:
            found = 1
        elif node.op in ("add", "sub") and not found and assignment.target in walk(node):
            pending += [(node.args[1], sign if node.op == "add" else -sign), (node.args[0], sign)]
        else:
            change = change + node if sign > 0 else change - node
    return change if found else None
