"""The rule for equal values, against exact arithmetic in fractions."""

import math
import operator
import random
from fractions import Fraction

import numpy as np
import pytest

from ibm.formula.tree import AGE, TIME, Expr, apply, const, trait
from ibm.spec.scenario import as_scenario, system_of
from ibm.spec.ties import Ties
from ibm.spec.times import tidy

OTHER_AGE, LENGTH, RECORDED = trait("age", "other"), trait("length"), trait("recorded")
EXACT = {"add": operator.add, "sub": operator.sub, "mul": operator.mul, "div": operator.truediv, "mod": operator.mod}
EXACT |= {"min": min, "max": max}
COMPARISONS = {"lt": operator.lt, "le": operator.le, "eq": operator.eq, "ne": operator.ne}
YEARS = [Fraction(1), Fraction(12), Fraction(1461, 4), Fraction(1, 10)]


def system(duration=1, census=None, **sections):
    return system_of(as_scenario({"run": {"duration": duration, "census": census or duration}, **sections}))


SYSTEM = system(
    traits={"length": {"birth": 0.5}, "recorded": {"birth": 0}, "tag": {"birth": 0}},
    curves={"grade": {"x": [k / 12 for k in range(60)], "y": list(range(60)), "interpolate": "step"}},
    events={"mark": {"kind": "jump", "rate": 1, "set": {"recorded": "age", "tag": "tag + 1"}}},
)
TIES = Ties(SYSTEM)


def fish(rng, year):
    """Exact values on a calendar, and those that a run would hold: its ages are differences of rounded times."""
    tick = year / rng.choice([10, 12, 52, 365])
    now = rng.randrange(10, int(100 * year / tick))
    time, born, other = (tick * (now - k) for k in (0, rng.randrange(min(now, 50)), rng.randrange(min(now, 50))))
    inches = rng.randrange(1, 40)
    exact = {TIME: time, AGE: time - born, OTHER_AGE: time - other, LENGTH: inches * Fraction("25.4")}
    time, born, other = (tidy(float(x)) for x in (time, born, other))
    return exact, {TIME: time, AGE: time - born, OTHER_AGE: time - other, LENGTH: inches * 25.4}


def formula(rng, exact, year, depth):
    """A tree and its exact value."""
    if not depth:
        return rng.choice(list(exact.items()))
    op = rng.choice([*EXACT, "floor"])
    tree, value = formula(rng, exact, year, depth - 1)
    if op == "floor":
        return apply("floor", tree * float(12 / year)), math.floor(value * 12 / year)
    if op in ("add", "sub", "min", "max") and rng.random() < 0.6:
        other, amount = formula(rng, exact, year, rng.randrange(depth))
    else:
        amount = Fraction(rng.randrange(1, 13), rng.choice([1, 3, 10, 12])) * (1 if op in ("mul", "div") else year)
        other = const(float(amount))
    return apply(op, tree, other), EXACT[op](value, amount)


@pytest.mark.parametrize("year", YEARS, ids=str)
def test_generated_comparisons_mean_what_they_would_in_exact_arithmetic(year):
    rng, spoilt = random.Random(1), 0
    for _ in range(400):
        exact, values = fish(rng, year)
        tree, value = formula(rng, exact, year, rng.randrange(4))
        level = value + rng.choice([0, 0, 0, -1, 1]) * max(year, 1) * Fraction(1, 10**5)
        op, order = rng.choice(list(COMPARISONS)), rng.choice([1, -1])
        condition = apply(op, *(tree, const(float(level)))[::order])
        right = COMPARISONS[op](*(value, level)[::order])
        assert SYSTEM.evaluate(TIES.resolve(condition), values) == right, (condition, values)
        spoilt += SYSTEM.evaluate(condition, values) != right
    assert spoilt > 40  # without the rule


@pytest.mark.parametrize("year", YEARS, ids=str)
def test_generated_products_and_ratios_tie_too(year):
    rng = random.Random(2)
    for _ in range(100):
        exact, values = fish(rng, year)
        x, y = rng.sample([x for x in exact if exact[x]], 2)
        power = rng.choice([2, 3])
        for tree, value in ((x * y, exact[x] * exact[y]), (x / y, exact[x] / exact[y]), (x**power, exact[x] ** power)):
            for scale, equal in ((1, 1), (1.0001, 0)):
                condition = TIES.resolve(apply("eq", tree, float(value) * scale))
                assert SYSTEM.evaluate(condition, values) == equal, (tree, values)


def test_bins_and_step_curves_open_at_a_birthday():
    months = np.arange(50)
    values = {TIME: 71.3, AGE: 71.3 - np.array([tidy(71.3 - k / 12) for k in months])}
    curve = Expr("curve", (AGE,), "grade")
    assert (SYSTEM.evaluate(curve, values) != months).any()
    assert (SYSTEM.evaluate(TIES.resolve(curve), values) == months).all()
    assert (np.searchsorted(months / 12, SYSTEM.evaluate(TIES.binned(AGE), values), "right") - 1 == months).all()


@pytest.mark.parametrize("age", [0.0, 1e-15])
def test_the_reciprocal_of_a_newborn_age_is_large(age):
    for tree in (const(1) / AGE, AGE**-0.5):
        assert SYSTEM.evaluate(TIES.resolve(apply("lt", 5, tree)), {AGE: age, TIME: 30.0}) == 1


def test_a_stored_age_keeps_its_tie():
    assert SYSTEM.evaluate(TIES.resolve(apply("eq", RECORDED, 1 / 3)), {RECORDED: tidy(50 + 1 / 3) - 50}) == 1


def test_whole_numbers_and_one_clock_in_a_rate_are_left_alone():
    counted, aged, gap = apply("le", 2, trait("tag")), apply("le", 2, AGE), apply("le", 1, OTHER_AGE - AGE)
    assert TIES.resolve(counted) is counted
    assert TIES.resolve(aged, instant=False) is aged
    assert SYSTEM.evaluate(TIES.resolve(gap, instant=False), {TIME: 2.3, OTHER_AGE: 2.3 - 0.3, AGE: 1.0}) == 1


@pytest.mark.parametrize("value", [math.inf, -math.inf, math.nan, 0.0])
def test_values_that_are_not_finite_compare_as_before(value):
    for op in COMPARISONS:
        for pair in ((LENGTH, const(1.5)), (const(1.5), LENGTH), (LENGTH, const(math.inf)), (AGE, LENGTH)):
            tree, values = apply(op, *pair), {LENGTH: value, AGE: 1.0, TIME: 1.0}
            assert SYSTEM.evaluate(TIES.resolve(tree), values) == SYSTEM.evaluate(tree, values), tree


@pytest.mark.parametrize("year", YEARS, ids=str)
def test_equal_dates_are_one_number(year):
    series = {f"e{i}": (Fraction(i, 7), Fraction(1, n)) for i, n in enumerate([3, 7, 12, 21, 52, 84])}
    events = {
        name: {"kind": "arrival", "at": f"{start * year}", "every": f"{every * year}"}
        for name, (start, every) in series.items()
    }
    loaded = system(f"{30 * year}", f"{year / 42}", events=events)
    exact = [start + k * every for start, every in series.values() for k in range(int((30 - start) / every) + 1)]
    exact += [Fraction(k, 42) for k in range(30 * 42 + 1)]
    found = [time for event in loaded.events for time in event.times] + list(loaded.run.census)
    assert len(set(zip(exact, found, strict=True))) == len(set(exact)) == len(set(found))
    assert [x.times for x in system(f"{30 * year}", events=events).events] == [x.times for x in loaded.events]
