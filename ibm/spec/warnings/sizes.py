"""Founders and stocked fish whose sizes do not go with the growth curve."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ibm.formula.tree import AGE, TIME, ZERO, Expr, trait, traits_read

from ..system import Assignment, FloatArray, System
from ..units import is_size, is_weight
from .finding import Finding
from .newcomers import Newcomers
from .slips import GROWTH_RATES

FAR = 2.2  # a ratio of lengths; that of inches to centimetres is 2.54
FAR_ABOVE = 4  # a hatchery's yearlings may be three times as long as wild ones


def off_the_curve(system: System) -> Iterator[Finding]:
    sizes = [
        name
        for name, x in system.traits.items()
        if x.drift and (is_size(name) or any(p.law in GROWTH_RATES for p in x.drift.parts))
    ]
    for origin in (
        [*system.initial, *(x.origin for x in system.events if x.kind == "arrival" and x.origin)] if sizes else ()
    ):
        fish = Newcomers(system, origin)
        for name in sizes:
            given = [
                x for x in origin.assignments if x.target is trait(name) and x.value.key.startswith(f"{origin.key}.")
            ]
            with np.errstate(all="ignore"):
                found = list(_Curve(fish, name).doubts(given[-1] if given else None))
            yield from found[:1]


class _Curve:
    def __init__(self, fish: Newcomers, name: str) -> None:
        self.fish, self.name, self.system = fish, name, fish.system
        self.process = self.system.traits[name]
        self.birth = fish.of(self.process.limited(self.process.start.tree), fish.at_birth)
        self.power = 3 if is_weight(name, self.system.units.get(name, "")) else 1

    def rate(self, size: FloatArray) -> FloatArray:
        """The drift at a size, on average over the seasons and the run. NaN where it reads what is not known."""
        assert self.process.drift
        shares = (np.arange(13) * 0.618 % 1).reshape(-1, *[1] * size.ndim)
        known: dict[Expr, Any] = {x: value for x, value in self.fish.values.items() if x is not AGE}
        known |= {trait(self.name): size, TIME: shares * self.system.run.duration}
        rates = self.fish.of(self.process.drift.tree, known)
        return size * np.nan if rates is None else (rates + 0 * size + 0 * shares).mean(axis=0)

    def age_at(self, size: FloatArray) -> FloatArray:
        """Infinite for a size that growth does not reach."""
        assert self.birth is not None
        gain = np.maximum(size - self.birth, 0)
        rates = self.rate(self.birth + gain * (np.arange(16)[:, None] + 0.5) / 16)
        return np.where(gain > 0, gain * (1 / np.maximum(rates, 0)).mean(axis=0), 0)

    def doubts(self, given: Assignment | None) -> Iterator[Finding]:
        fish, name, birth, origin = self.fish, self.name, self.birth, self.fish.origin
        if given is None:
            if birth is None or not is_size(name):
                return
            if fish.share((self.rate(birth / 1.2**self.power) < 0) & (self.rate(birth / 1e4) > 0)) > 0.5:
                cause = f"the {name} at birth, {np.median(birth):.4g}, is above the asymptote, so fish shrink"
                yield Finding("off-growth-curve", self.process.start.key, cause, "check the numbers and their units")
            return
        if (size := fish.of(given.value.tree)) is None or not fish.share(size > 0):
            return
        far, key, ages = FAR**self.power, given.value.key, fish.values.get(AGE)
        units = "check the unit" + ", and convert it with 'times'" * bool(origin.table)

        def off(chosen: Any, cause: str, remedy: str = units) -> Finding:
            low, high = size[chosen].min(), size[chosen].max()
            span = f"{low:.4g}" + f" to {high:.4g}" * bool(high > low)
            share = fish.share(chosen)
            who = "these fish" if share > 0.999 else "most of these fish" if share > 0.5 else "some of these fish"
            return Finding("off-growth-curve", key, f"{who} have a {name} of {span}, {cause}", remedy)

        if birth is not None and fish.share(small := (size > 0) & (size < birth / (1 if origin.table else far))) > 0.5:
            yield off(small, f"below the {name} at birth, {np.median(birth):.4g}")
        grows = self.rate(size / 1e4 if birth is None else np.maximum(birth, size / 1e4)) > 0
        for ratio, most in ((1.25, 0.5), (2, 0)):
            if fish.share(large := grows & (self.rate(size / ratio**self.power) <= 0)) > most:
                yield off(large, "far above the asymptote of their growth", "check the values and their unit")
        if origin.table and origin.key.startswith("initial") and not origin.age_given and size.max() > 1.5 * size.min():
            near, beyond = (size.max() * x**self.power for x in (10, 1e4))
            bounded = (self.rate(near + 0 * size) > 0) & (self.rate(beyond + 0 * size) <= 0)
            if bounded.all():
                yield off(size > 0, "so all are near the size at birth, and under a tenth of their asymptote")
        if birth is None or ages is None:
            return
        if origin.age.tree is not ZERO:
            above, below = self.age_at(size / FAR_ABOVE**self.power) > ages, self.age_at(size * far) < ages
            for wrong, side in ((above, "above"), (below, "below")):
                if fish.share(wrong) > 0.5 and (ages > 0).any():
                    yield off(wrong, f"far {side} the growth curve at their age", "check the units of size and age")
        elif not origin.age_given and fish.share(size > far * birth) > 0.5 and (reader := _reads_age(self.system)):
            age = float(np.median(self.age_at(size)))
            if not age <= 0.01 * self.system.run.duration:
                cause = f"these fish have a {name} of about {np.median(size):.4g} but no age, "
                cause += f"so {reader} takes them to be newborn"
                remedy = "give their age" + f", which by the growth curve is about {age:.2g}" * bool(np.isfinite(age))
                yield Finding("size-without-age", f"{origin.key}.age", cause, remedy)


def _reads_age(system: System) -> str | None:
    keys = (x.key for x in system.written if "age" in traits_read(x.tree) and not _describes_new_fish(x.key))
    return next(keys, "histograms.age" if "age" in system.histograms else None)


def _describes_new_fish(key: str) -> bool:
    return key.startswith("initial") or ".traits." in key or key.endswith(".birth")
