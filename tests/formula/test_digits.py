"""Differences that cancel near zero keep their digits: compared with series in exact fractions."""

import math
import random
from fractions import Fraction

import pytest

from ibm.formula.digits import keep_digits
from ibm.formula.evaluate import evaluate
from ibm.formula.tree import AGE, ONE, Expr, apply, const

K, SIZE, OTHER = (Expr("parameter", value=name) for name in ("k", "size", "other"))
Z = K * AGE


def exp(z):
    return sum(z**n / math.factorial(n) for n in range(30))


def cos(z):
    return sum((-z * z) ** n / math.factorial(2 * n) for n in range(15))


def log1p(z):
    return -sum((-z) ** n / n for n in range(1, 50))


DECAY, GROWTH = apply("exp", -Z), apply("exp", Z)
FORMS = {
    "1 - exp(-z)": (ONE - DECAY, lambda z, s: 1 - exp(-z)),
    "exp(z) - 1": (GROWTH - 1, lambda z, s: exp(z) - 1),
    "-exp(-z) + 1": (-DECAY + 1, lambda z, s: 1 - exp(-z)),
    "-1 + exp(z)": (const(-1) + GROWTH, lambda z, s: exp(z) - 1),
    "1 - 1/exp(z)": (ONE - ONE / GROWTH, lambda z, s: 1 - exp(-z)),
    "s - s*exp(-z)": (SIZE - SIZE * DECAY, lambda z, s: s - s * exp(-z)),
    "s*exp(z) - s": (SIZE * GROWTH - SIZE, lambda z, s: s * exp(z) - s),
    "s - s/exp(z)": (SIZE - SIZE / GROWTH, lambda z, s: s - s * exp(-z)),
    "s - (s - 0)*exp(-z)": (SIZE - (SIZE - OTHER) * DECAY, lambda z, s: s - s * exp(-z)),
    "(1 - exp(-z))**3": ((ONE - DECAY) ** 3, lambda z, s: (1 - exp(-z)) ** 3),
    "1 - 0.75**z": (ONE - const(0.75) ** Z, lambda z, s: 1 - exp(z * Fraction(math.log(0.75)))),
    "log(1 + z)": (apply("log", ONE + Z), lambda z, s: log1p(z)),
    "log(z + 1)": (apply("log", Z + 1), lambda z, s: log1p(z)),
    "log(1 - z)": (apply("log", ONE - Z), lambda z, s: log1p(-z)),
    "1 - cos(z)": (ONE - apply("cos", Z), lambda z, s: 1 - cos(z)),
}


@pytest.mark.parametrize("name", FORMS)
def test_digits_are_kept_near_zero(name):
    (tree, exact), rng, worst = FORMS[name], random.Random(1), 0
    for _ in range(20):
        values = {AGE: 10 ** rng.uniform(-20, -1), K: rng.uniform(0.1, 3), SIZE: rng.uniform(1, 900), OTHER: 0.0}
        right = float(exact(Fraction(values[K] * values[AGE]), Fraction(values[SIZE])))
        assert evaluate(keep_digits(tree), values) == pytest.approx(right, rel=1e-14, abs=0)
        worst = max(worst, abs(evaluate(tree, values) / right - 1))
    assert worst > 0.01  # as it was written


def generated(rng, depth):
    if not depth:
        return rng.choice([ONE, ONE, AGE, AGE, K, SIZE, const(-1), const(2)])
    first, last = generated(rng, depth - 1), generated(rng, rng.randrange(depth))
    op = rng.choice(["add", "sub", "sub", "mul", "div", "neg", "exp", "exp", "log", "cos", "pow"])
    if op in ("neg", "exp", "log", "cos"):
        return apply(op, first)
    return apply(op, *rng.sample([first, last], 2))


def test_generated_formulas_keep_their_value():
    rng, rewritten = random.Random(2), 0
    for _ in range(5000):
        tree = generated(rng, rng.randrange(2, 4))
        values = {AGE: rng.uniform(0.1, 2), K: rng.choice([-1.0, 0.0, 0.3, 1.0]), SIZE: rng.choice([-2.0, 1.0, 2.5])}
        if keep_digits(tree) is not tree:
            rewritten += 1
            before = pytest.approx(evaluate(tree, values), rel=1e-9, abs=1e-12, nan_ok=True)
            assert evaluate(keep_digits(tree), values) == before, (tree, values)
    assert rewritten > 100
