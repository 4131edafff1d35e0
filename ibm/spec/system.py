"""A scenario with its names resolved and its formulas parsed: what the compiler and the analysis both start from.

Derived traits, and environment values given by a formula or a file, are written out inside every tree that reads
them. So a ``trait`` node names age or a stored trait, and a ``shared`` node abundance, a total or a stored value.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ibm.formula.evaluate import evaluate
from ibm.formula.parser import Part
from ibm.formula.tree import Expr, apply, shared, trait

from .warnings.finding import Finding

FloatArray = NDArray[np.float64]


@dataclass(frozen=True)
class Formula:
    key: str  # where it stands in the file, such as events.natural.rate
    text: str
    tree: Expr
    parts: tuple[Part, ...] = field(default=(), compare=False, repr=False)  # its conditions and laws, as written


@dataclass(frozen=True)
class Settings:
    duration: float
    census: tuple[float, ...]  # increasing, from 0 to the duration
    replicates: int
    seed: int | None
    step: float  # the longest, already refined; used only where the scenario needs one
    fixed_step: bool  # it was given; if not, steps are shortened as the model needs
    refine: int
    max_fish: int
    time_unit: str


@dataclass(frozen=True)
class Process:
    """A stored trait or environment value. Its limits read nothing that changes between events."""

    start: Formula  # for a trait, its birth value; each Origin says how it applies
    drift: Formula | None = None
    noise: Formula | None = None
    min: Formula | None = None
    max: Formula | None = None
    levels: tuple[str, ...] = ()  # the value is a position in this list

    @property
    def moves(self) -> bool:
        return self.drift is not None or self.noise is not None

    def limited(self, value: Expr) -> Expr:
        value = apply("max", value, self.min.tree) if self.min else value
        return apply("min", value, self.max.tree) if self.max else value


@dataclass(frozen=True, eq=False)
class Curve:
    """A lookup table with increasing ``x``. Beyond its ends it keeps the end values."""

    x: FloatArray
    y: FloatArray
    step: bool  # each value holds until the next x; else straight lines

    def __call__(self, x: Any) -> Any:
        if not self.step:
            return np.interp(x, self.x, self.y)
        return np.where(np.isnan(x), np.nan, self.y[np.maximum(np.searchsorted(self.x, x, side="right") - 1, 0)])


@dataclass(frozen=True, eq=False)
class Histogram:
    value: Expr
    edges: FloatArray  # a bin holds low <= value < high; an open bin lies beyond each end


@dataclass(frozen=True)
class Assignment:
    target: Expr  # a trait or shared node
    value: Formula


@dataclass(frozen=True, eq=False)
class FishTable:
    columns: dict[str, FloatArray]  # read by ``column`` nodes
    counts: NDArray[np.int64]  # fish per row
    weighted: bool = False  # the counts are only relative chances of being resampled, scaled to whole numbers

    def fish(self, rows: Any = slice(None)) -> str:
        """How many fish some rows hold, in words."""
        count = self.counts[rows].sum()
        return f"{100 * count / self.counts.sum():.3g}% of the fish" if self.weighted else f"{count:,} fish"


@dataclass(frozen=True)
class Origin:
    """How new fish are made.

    Draw ``age``. Apply ``at_birth`` (every stored trait) in order, at age 0 and the time of birth. Follow the drifts
    to ``age``, with shared values as they are now. Apply ``at_age`` in order. Each value is held within its limits
    when set. In these formulas "self" is the new fish.
    """

    key: str
    count: Formula | None  # for a birth, "self" here is the parent; None: each fish of the table once
    age: Formula
    at_birth: tuple[Assignment, ...]
    at_age: tuple[Assignment, ...] = ()
    table: FishTable | None = None  # with a count, its fish are resampled with replacement
    age_given: bool = False  # by the block or its table; else it is 0, or inferred

    @property
    def assignments(self) -> tuple[Assignment, ...]:
        return (*self.at_birth, *self.at_age)


@dataclass(frozen=True)
class Bag:
    """A catch goes to one of the day's anglers at random, and is released if that angler's bag is full."""

    limit: int
    anglers: Formula
    day: float


@dataclass(frozen=True)
class Event:
    """An event or a gear. Exactly one of ``rate``, ``when`` and ``times`` gives its timing."""

    name: str
    kind: str  # death, jump, birth, arrival, update or gear
    rate: Formula | None = None
    pair: bool = False  # the rate is per ordered pair
    when: Formula | None = None
    times: tuple[float, ...] | None = None
    probability: Formula | None = None  # on the calendar: that it happens; for a gear: that the fish is kept
    sets: tuple[Assignment, ...] = ()  # for a gear, on release
    origin: Origin | None = None
    mate: Formula | None = None  # "other" is the candidate, who is never the parent
    dies: bool = False
    release_mortality: Formula | None = None
    on_keep: tuple[Assignment, ...] = ()
    bag: Bag | None = None

    @property
    def key(self) -> str:
        return f"{'gears' if self.kind == 'gear' else 'events'}.{self.name}"

    @property
    def per_fish(self) -> bool:
        return self.kind not in ("arrival", "update")

    def effect_formulas(self) -> Iterator[Formula]:
        """Every formula that is read at the instant of the event."""
        optional = [self.probability, self.mate, self.release_mortality, self.bag and self.bag.anglers]
        assignments = [*self.sets, *self.on_keep]
        if self.origin:
            optional += [self.origin.count, self.origin.age]
            assignments += self.origin.assignments
        yield from (formula for formula in optional if formula)
        yield from (assignment.value for assignment in assignments)


@dataclass(frozen=True)
class System:
    """Events on the calendar apply to all fish at once. When such an event sets an environment value, its formula
    either reads no fish, draw or that value, and is applied once if any fish is hit; or it is the value plus a
    change, and the changes of all fish add up."""

    name: str  # the file, as messages call it
    description: str
    run: Settings
    parameters: dict[str, Formula]  # each after those that it reads
    values: dict[str, float]  # of the parameters that are not random
    traits: dict[str, Process]
    derived: dict[str, Formula]
    totals: dict[str, Formula]  # each after those that it reads
    environment: dict[str, Process]
    forcing: dict[str, Formula]  # environment values given by a formula or a file
    correlations: dict[tuple[str, str], float]  # between two noises, in both orders
    curves: dict[str, Curve]
    histograms: dict[str, Histogram]
    initial: tuple[Origin, ...]
    events: tuple[Event, ...]  # in file order, then the gears
    units: dict[str, str]  # of traits, environment values and census columns, where known
    columns: tuple[str, ...]  # of the census, after replicate and time
    notes: tuple[str, ...] = field(default=())  # what the user should know about how the input was read
    findings: tuple[Finding, ...] = ()  # the warnings that only the reading of it could show
    written: tuple[Formula, ...] = ()  # all that the file writes, also where it only gives a number such as a time

    @property
    def weight(self) -> Expr | None:
        """The trait that yield and production are measured in."""
        if "weight" in self.derived:
            return self.derived["weight"].tree
        stored = self.traits.get("weight")
        return Expr("trait", value=("self", "weight")) if stored and not stored.levels else None

    @property
    def origins(self) -> tuple[Origin, ...]:
        return (*self.initial, *(event.origin for event in self.events if event.origin))

    def formulas(self) -> Iterator[Formula]:
        """Every formula of the scenario, some more than once."""
        parts: list[Formula | None] = []
        for section in (self.parameters, self.derived, self.totals, self.forcing):
            parts += section.values()
        for process in (*self.traits.values(), *self.environment.values()):
            parts += [process.start, process.drift, process.noise, process.min, process.max]
        for event in self.events:
            parts += [event.rate, event.when, *event.effect_formulas()]
        for origin in self.initial:
            parts += [origin.count, origin.age, *(assignment.value for assignment in origin.assignments)]
        return (part for part in parts if part)

    def given_values(self) -> Iterator[tuple[Expr, Expr]]:
        """Each stored trait, stored environment value and total, with each formula that it may get its value from."""
        for leaf, processes in ((trait, self.traits), (shared, self.environment)):
            for name, process in processes.items():
                yield from ((leaf(name), part.tree) for part in (process.start, process.min, process.max) if part)
        yield from ((shared(name), formula.tree) for name, formula in self.totals.items())
        assignments = [x for origin in self.origins for x in origin.assignments]
        for x in assignments + [x for event in self.events for x in (*event.sets, *event.on_keep)]:
            yield (trait(x.target.value[1]) if x.target.op == "trait" else x.target), x.value.tree

    def evaluate(self, tree: Expr, values: dict[Expr, Any] | None = None) -> Any:
        """The value of a tree, given whatever it reads besides curves and the parameters that are not random."""
        fixed = {Expr("parameter", value=name): np.float64(value) for name, value in self.values.items()}
        return evaluate(tree, fixed | (values or {}), self.curves)


def counter_columns(event: Event, *, weighed: bool) -> list[str]:
    """The running counts that an event or gear adds to the census."""
    if event.kind == "gear":
        endings = ["caught", "kept", "release_deaths", *(["yield"] if weighed else [])]
        return [f"{event.name}_{ending}" for ending in endings]
    return [event.name, *([f"{event.name}_parent_deaths"] if event.dies else [])]
