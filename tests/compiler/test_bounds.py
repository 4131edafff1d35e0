"""A formula never leaves its interval bounds: as trees in NumPy, and as compiled code."""

import ctypes
import random

import numpy as np
import pytest
from fuzzing import fuzz
from hypothesis import given, settings
from hypothesis import strategies as st

from ibm.compiler.emit import Emitter, Routine, addresses, runtime
from ibm.compiler.intervals import condition_bounds, enclose, end_of, rate_bounds
from ibm.compiler.rewrite import cheapen
from ibm.formula.evaluate import evaluate
from ibm.formula.operations import OPERATIONS
from ibm.formula.tree import AGE, Expr, apply, const, trait, walk
from ibm.native.primitives import CURVES
from ibm.spec.system import Curve

X, Y, PARAMETER = trait("x"), trait("y"), Expr("parameter", value="p")
VARYING = (X, Y, AGE)
CONSTANTS = [0, 1, -1, 2, -2, 3, 0.5, -0.5, 0.25, -0.75, 0.3, 7]
SPECIAL = np.array([0, 0, 1, -1, 2, -2, 0.5, -0.5, 3, np.pi / 2, np.pi, 1e-9, -1e-9, 40, -40])
UNARY = ("neg", "not", "abs", "floor", "exp", "expm1", "log", "log1p", "log10", "sqrt", "sin", "cos", "erf")
ARITY = {op: 1 if op in UNARY else 3 if op == "where" else 2 for op in OPERATIONS}
CURVE_X, CURVE_Y = np.array([-1.0, 0, 0.5, 3]), np.array([2.0, -1, 4, 0])
LOOKUPS = {"line": Curve(CURVE_X, CURVE_Y, step=False), "stairs": Curve(CURVE_X, CURVE_Y, step=True)}
ROUNDING = 1e-12


def random_tree(rng, depth, op=None):
    if op is None and (depth == 0 or rng.random() < 0.15):
        return rng.choice([*VARYING, *VARYING, PARAMETER, const(rng.choice(CONSTANTS))])
    op = op or rng.choice([*ARITY, "add", "sub", "mul", "mul", "div", "pow"])
    args = [random_tree(rng, depth - 1) for _ in range(ARITY.get(op, 1))]
    return Expr("curve", tuple(args), op) if op in LOOKUPS else apply(op, *args)


def boxes_and_points(rng, count):
    """Per leaf, the two ends and a point between them. Zeros, thresholds and the ends themselves come up often."""

    def numbers():
        plain = rng.normal(size=count) * 10 ** rng.uniform(-1, 1, count)
        return np.where(rng.random(count) < 0.5, rng.choice(SPECIAL, count), plain)

    values = {PARAMETER: numbers()}
    for leaf in VARYING:
        first = numbers()
        pair = np.array([first, np.where(rng.random(count) < 0.3, first + rng.choice([0, 0.1], count), numbers())])
        low, high = np.sort(np.abs(pair) if leaf is AGE else pair, axis=0)
        inside = np.where(rng.random(count) < 0.5, numbers(), rng.uniform(low, high))
        values |= {end_of(leaf, 0): low, end_of(leaf, 1): high, leaf: np.clip(inside, low, high)}
    return values


def evaluate_bound(root, values):
    """As ``evaluate``, with the few operations that only bounds have."""
    known = dict(values)
    with np.errstate(all="ignore"):
        for node in walk(root):
            args = [known[arg] for arg in node.args]
            if node.op == "times":
                known[node] = np.where((args[0] == 0) | (args[1] == 0), 0.0, args[0] * args[1])
            elif node.op.endswith("_range"):
                known[node] = np.vectorize(runtime(node.op), otypes=[float, float])(*args)
            elif node.op == "item":
                known[node] = args[0][node.value]
            elif node not in known:
                known[node] = evaluate(node, known)
    return known[root]


def escapes(value, low, high, *, as_rate):
    """An end that is NaN claims nothing. A rate that is NaN must have been announced by a low end below 0."""
    with np.errstate(all="ignore"):
        slack = np.where(np.isfinite(value), ROUNDING * np.abs(value), 0)
        outside = (value + slack < low) | (value - slack > high)
        return outside | (as_rate & np.isnan(value) & (low >= 0) & (high < np.inf))


def indeterminate(tree, values):
    """Where a part is 0/0, 0 x inf, 1/-0 or the like. Bounds take such a point by the values around it."""
    known, found = dict(values), np.zeros(len(values[X]), bool)
    for node in walk(cheapen(tree)):
        known[node] = evaluate(node, known, LOOKUPS)
        if node.op in ("add", "sub", "mul", "div", "mod", "pow", "sin", "cos"):
            first, last = known[node.args[0]], known[node.args[-1]]
            if node.op != "pow":
                found |= np.isnan(known[node]) & ~np.isnan(first) & ~np.isnan(last)
            found |= (node.op == "mul") & np.isnan(known[node]) & ((first == 0) | (last == 0))
            found |= (node.op == "div") & (last == 0) & np.signbit(last)
            found |= (node.op == "pow") & (np.isneginf(first) | (first == 0) & np.signbit(first))
    return found


def assert_held(tree, values, value, low, high, *, as_rate=False):
    value, low, high, _ = np.broadcast_arrays(value, low, high, values[X])
    for i in np.flatnonzero(escapes(value, low, high, as_rate=as_rate) & ~indeterminate(tree, values))[:1]:
        where = [[float(values[k][i]) for k in (end_of(x, 0), x, end_of(x, 1))] for x in VARYING]
        pytest.fail(f"{tree} = {value[i]} is outside [{low[i]}, {high[i]}] at {where}, p = {values[PARAMETER][i]}")


def check_tree(tree, seed):
    values = boxes_and_points(np.random.default_rng(seed), 150)
    value = evaluate(cheapen(tree), values)
    ends = (evaluate_bound(end, values) for end in rate_bounds(tree, VARYING.__contains__))
    assert_held(tree, values, value, *ends, as_rate=True)
    ends = (evaluate_bound(end, values) for end in condition_bounds(tree, VARYING.__contains__))
    assert_held(tree, values, (value != 0) * 1.0, *ends)
    if enclose(tree, VARYING.__contains__).unsigned:
        assert_held(tree, values, value, 0.0, np.inf)


@settings(fuzz, max_examples=5 * fuzz.max_examples)
@given(st.integers(0, 2**32), st.integers(1, 4))
def test_a_tree_stays_within_its_bounds(seed, depth):
    check_tree(random_tree(random.Random(seed), depth), seed)


@pytest.mark.parametrize("op", ARITY)
def test_each_operation_on_plain_operands(op):
    for seed in range(25):
        check_tree(random_tree(random.Random(seed), 1, op), seed)


def test_the_check_notices_a_bound_that_is_too_low():
    values = boxes_and_points(np.random.default_rng(0), 150)
    ends = np.sin(values[end_of(X, 0)]), np.sin(values[end_of(X, 1)])
    assert escapes(np.sin(values[X]), np.minimum(*ends), np.maximum(*ends), as_rate=False).any()


def test_compiled_formulas_equal_numpy_and_stay_within_compiled_bounds():
    rng = random.Random(0)
    trees = [random_tree(rng, depth, op) for op in (*ARITY, *LOOKUPS) for depth in (1, 2)]
    leaves = [*VARYING, *(end_of(leaf, side) for leaf in VARYING for side in (0, 1)), PARAMETER]
    outputs = [x for tree in trees for x in (tree, *rate_bounds(tree, VARYING.__contains__))]
    emitter = Emitter(CURVES + 1, LOOKUPS)
    emitter.add("fill", Routine(dict(enumerate(outputs))), lambda leaf: f"fish[{leaves.index(leaf)}]", 0, hoist=False)
    prototype = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int64, *[ctypes.c_void_p] * 5)
    fill = prototype(addresses(emitter.source())["fill"])
    store, world = np.r_[6, 4, 0, 14, 4, 1, CURVE_X, CURVE_Y, CURVE_X, CURVE_Y], np.zeros(CURVES + 1, np.uint64)
    world[CURVES] = store.ctypes.data

    values = boxes_and_points(np.random.default_rng(0), 5000)
    rows, results = np.column_stack([values[leaf] for leaf in leaves]), np.empty((5000, len(trees), 3))
    for row, result in zip(rows, results, strict=True):
        fill(0, row.ctypes.data, None, None, result.ctypes.data, world.ctypes.data)
    for tree, (value, low, high) in zip(trees, results.transpose(1, 2, 0), strict=True):
        expected = np.broadcast_to(evaluate(cheapen(tree), values, LOOKUPS), value.shape)
        np.testing.assert_allclose(value, expected, rtol=1e-9, atol=1e-12, err_msg=str(tree))
        assert_held(tree, values, value, low, high, as_rate=True)


@pytest.mark.parametrize("exponent", np.arange(-4, 4.01, 0.25))
def test_cheap_powers_equal_true_ones(exponent):
    x = np.array([-3.0, -1, 0, 0.3, 1, 7, np.inf])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(evaluate(cheapen(X**exponent), {X: x}), x**exponent, rtol=1e-14)


def test_the_inlined_exponential_is_good_to_its_last_digits():
    exp, rng = runtime("exp"), np.random.default_rng(1)
    points = np.r_[rng.uniform(-750, 709, 5000), rng.normal(size=5000) * 10.0 ** rng.integers(-20, 2, 5000)]
    np.testing.assert_array_max_ulp(np.array([exp(x) for x in points]), np.exp(points), maxulp=2)
    np.testing.assert_array_equal([exp(x) for x in (0.0, -np.inf, 710.0, np.nan)], [1, 0, np.inf, np.nan])


def test_a_linear_flow_stays_within_its_range():
    rng, finite = np.random.default_rng(2), 0
    for _ in range(3000):
        ends = np.sort(rng.normal(size=(4, 1)) + rng.normal(size=(4, 2)) * (rng.random((4, 1)) < 0.6))
        ends[3] = np.sort(np.abs(ends[3]))
        x, a, b, t = rng.uniform(ends[:, 0], ends[:, 1])
        low, high = runtime("linear_flow_range")(*ends.ravel())
        assert low - 1e-9 * abs(low) <= x * np.exp(b * t) + a * np.expm1(b * t) / b <= high + 1e-9 * abs(high)
        finite += np.isfinite(high - low)
    assert finite > 1500
