"""Each named law against the survival or growth curve that defines it, by quadrature."""

from math import exp, log

import numpy as np
import pytest
from scipy.integrate import quad

from ibm.formula.evaluate import evaluate
from ibm.formula.laws import LAWS, RANGES
from ibm.formula.parser import Scope, parse
from ibm.formula.syntax import FormulaError
from ibm.formula.tree import AGE


def law(text):
    tree = parse(text, Scope(lambda prefix, name: AGE))
    return lambda x: float(evaluate(tree, {AGE: np.float64(x)}))


SURVIVAL = {
    "weibull(x, coefficient=0.7, shape=0.4)": lambda t: exp(-0.7 * t**0.4),
    "two_phase_weibull(x, natural=0.3, fishing=0.8, shape=0.6, start=1)": lambda t: exp(
        -0.3 * t**0.6 - 0.8 * max(t**0.6 - 1, 0)
    ),
    "power_hazard(x, adult=0.2, b=0.5, c=-0.3)": lambda t: exp(-0.2 * t - 0.5 * t**0.7 / 0.7),
    "hyperbolic_hazard(x, a=1.5, b=0.4)": lambda t: (1 + 0.4 * t) ** (-1.5 / 0.4),
    "shifted_hazard(x, adult=0.2, b=0.9, shift=0.3)": lambda t: exp(-0.2 * t) * (0.3 / (0.3 + t)) ** 0.9,
    "beverton_holt(x, newborn=4, adult=0.3, alpha=0.8)": lambda t: (0.3 / (4 * exp(0.8 * t) - 3.7)) ** (0.3 / 0.8),
    "chen_watanabe(x, newborn=4, adult=0.3)": lambda t: 0.3 / (4 * exp(0.3 * t) - 3.7),
    "sparholt(x, newborn=4, adult=0.3, alpha=2)": lambda t: exp(-0.3 * t - 3.7 * (1 - exp(-2 * t)) / 2),
    "gumbel(x, location=3, scale=2)": lambda t: exp(-exp(-3 / 2) * (exp(t / 2) - 1)),
    "frechet(x, coefficient=0.8, shape=1.7)": lambda t: 1 - exp(-0.8 * t**-1.7),
}
SIZE = {
    "von_bertalanffy(x, linf=600, k=0.2)": lambda t: 600 - 560 * exp(-0.2 * t),
    "von_bertalanffy_weight(x, winf=900, k=0.3)": lambda t: 900 * (1 - exp(-0.3 * t)) ** 3,
    "von_bertalanffy_weight(x, winf=900, k=0.3, b=4)": lambda t: 900 * (1 - 0.9 * exp(-0.3 * t)) ** 4,
    "power_growth(x, a=5, b=0.75)": lambda t: (2**0.25 + 0.25 * 5 * t) ** 4,
    "gompertz(x, limit=900, r=0.4)": lambda t: 900 * exp(-5 * exp(-0.4 * t)),
    "logistic_growth(x, limit=900, r=0.4)": lambda t: 900 / (1 + 50 * exp(-0.4 * t)),
}
POINTS = {
    "length_at_age(x, linf=600, k=0.2, t0=-1)": {-1: 0, log(2) / 0.2 - 1: 300},
    "weight_at_age(x, winf=800, k=0.2)": {0: 0, log(2) / 0.2: 100},
    "logistic(x, l50=250, l95=300)": {200: 0.05, 250: 0.5, 300: 0.95, -1e6: 0, 1e6: 1},
    "knife_edge(x, at=3)": {2.999: 0, 3: 1},
    "slot(x, low=3, high=5)": {2.999: 0, 3: 1, 4.999: 1, 5: 0},
    "trawl(x, x50=50)": {0: 0, 50: 0.5, 100: 8 / 9},
    "gillnet(x, peak=50)": {0: 0, 50: 1, 50 * exp(1.5): exp(-1), 50 * exp(-3): exp(-4)},
    "frechet(x, coefficient=1, shape=10)": {0: 0, 100: 0.1},
    "logistic(0, l50=250, l95=250.5)": {0: 0},
}


@pytest.mark.parametrize("text", SURVIVAL)
@pytest.mark.parametrize("age", [0.3, 2, 7])
def test_a_hazard_integrates_to_its_survival(text, age):
    cumulative = quad(law(text), 0, age, points=[min(1, age / 2)])[0]
    assert cumulative == pytest.approx(-log(SURVIVAL[text](age)), rel=1e-6)


@pytest.mark.parametrize("text", SIZE)
def test_a_growth_rate_takes_the_right_time_between_two_sizes(text):
    rate, size = law(text), SIZE[text]
    assert quad(lambda x: 1 / rate(x), size(0.5), size(6))[0] == pytest.approx(5.5, rel=1e-7)


@pytest.mark.parametrize("text", POINTS)
def test_known_points(text):
    assert [law(text)(x) for x in POINTS[text]] == pytest.approx(list(POINTS[text].values()), rel=1e-7, abs=1e-12)


def test_every_law_is_tested_and_has_ranges_only_for_its_keywords():
    assert {text.partition("(")[0] for text in (*SURVIVAL, *SIZE, *POINTS)} == set(LAWS)
    assert all(ranges.keys() <= LAWS[name].keywords.keys() for name, ranges in RANGES.items())


@pytest.mark.parametrize(
    "text",
    [
        "power_hazard(x, adult=1, b=1, c=-1)",
        "weibull(x, coefficient=1, shape=0)",
        "shifted_hazard(x, adult=1, b=1, shift=0)",
    ],
)
def test_a_hazard_without_a_finite_integral_is_refused(text):
    with pytest.raises(FormulaError, match="must be above"):
        law(text)
