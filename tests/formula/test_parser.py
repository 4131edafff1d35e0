import contextlib
import math

import numpy as np
import pytest
from fuzzing import fuzz
from hypothesis import assume, given
from hypothesis import strategies as st

from ibm.formula.evaluate import evaluate
from ibm.formula.parser import FUNCTIONS, Scope, parse
from ibm.formula.syntax import FormulaError
from ibm.formula.tree import reads, trait

SCOPE = Scope(lambda prefix, name: trait(name), levels={"sex": ("f", "m")}, draws="test")


def value(text, x=3.0):
    return float(evaluate(parse(text, SCOPE), {trait("x"): np.float64(x), trait("sex"): 1.0}))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x**2", -9),
        ("2**x**2", 512),
        ("-x % 2", 1),
        ("1 < x <= 3", 1),
        ("1 < x < 2", 0),
        ("x and 5", 1),
        ("0 or x", 1),
        ("not x", 0),
        ("True + (x > 1)", 2),
        ("min(4, x, 7) + max(x, 1)", 6),
        ("where(x > 5, log(-x), floor(x / 2))", 1),
        ("log10(1000) + cos(pi) + sqrt(abs(-x - 1))", 4),
        ("erf(x / 3)", 0.8427007929),
        ("sex == 'm'", 1),
        ("'m' != sex", 0),
        ("x +\n\t1", 4),
    ],
)
def test_meaning(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os')", "unknown function"),
        ("x.real", "a dot is allowed only"),
        ("[x][0]", "not allowed"),
        ("(lambda: 1)()", "not allowed"),
        ("f'{x}'", "not allowed"),
        ("(x := 1)", "not allowed"),
        ("min(*x)", "takes 2 arguments"),
        ("1j", "not allowed"),
        ("x ^ 2", r"write a power as \*\*"),
        ("0,5", "decimals with a point"),
        ("1 if x else 2", "write where"),
        ("9**9**9**9", "overflows"),
        ("1" * 400, "overflows"),
        ("log(-1)", "not a number"),
        ("normal(1, 2)", "takes keywords"),
        ("normal(mean=1)", "'sd' is missing"),
        ("normal(mean=1, sigma=2)", "unknown or repeated keyword 'sigma'"),
        ("sum(x)", r"under \[totals\]"),
        ("sex + 1", "has levels"),
        ("sex < 'm'", "no order"),
        ("sex == 'male'", "not one of the levels"),
        ("x # why", "comment"),
        ("x\0", "U.0000"),
        (" ", "empty"),
        ("x+" * 1001, "the limit is 2,000"),
        ("(" * 500 + "x" + ")" * 500, "nested"),
        ("-" * 1990 + "x", "nested"),
    ],
    ids=lambda x: x[:20].encode("unicode_escape").decode(),
)
def test_refusal(text, cause):
    with pytest.raises(FormulaError, match=cause):
        parse(text, SCOPE)


def test_equal_draws_in_one_formula_are_independent():
    assert len(reads(parse("normal(mean=0, sd=1) - normal(mean=0, sd=1)", SCOPE), "draw")) == 2


def _combine(parts):
    binary = st.tuples(parts, st.sampled_from(["+", "-", "*", "/", "<", ">=", "==", "!="]), parts)
    return st.one_of(
        binary.map(lambda x: f"({' '.join(x)})"),
        parts.map("(-{})".format),
        parts.map("(not {})".format),
        parts.map("({})**2".format),
        st.tuples(st.sampled_from(["min", "max"]), parts, parts).map(lambda x: "{}({}, {})".format(*x)),
    )


@fuzz
@given(
    st.recursive(st.sampled_from(["x", "0.0", "1.0", "2.5"]), _combine, max_leaves=12), st.sampled_from([-2, 0, 1, 7])
)
def test_folding_keeps_the_value_that_python_gives(text, x):
    try:
        expected = float(eval(text, {"x": float(x)}))
    except ArithmeticError:
        assume(False)
    assume(math.isfinite(expected))
    assert value(text, x) == pytest.approx(expected, rel=1e-12)


PIECES = "x sex other. 'f' ( ( ) ) , = ** % - < == not and or 0 1e308 mean= sd= l50= * é \\"
TOKENS = [*FUNCTIONS, *PIECES.split()]


@fuzz
@given(st.lists(st.sampled_from(TOKENS), max_size=12).map(" ".join) | st.text(st.characters(), max_size=20))
def test_any_text_gives_a_tree_or_a_message(text):
    with contextlib.suppress(FormulaError):
        parse(text, SCOPE, levels=("f", "m"))
    try:
        assert parse(text, SCOPE) is parse(text, SCOPE)
    except FormulaError as error:
        assert error.describe(text).startswith(error.cause)
