"""Arguments outside a formula's domain are refused by name, and the package stays apart from the simulator."""

import ast
import math
from pathlib import Path

import pytest
from ibm.analysis import theory

from ibm.errors import InputError


def recruit(**options):
    return theory.PerRecruit(**{"natural": 0.2, "weight": lambda age: age} | options)


def chain(**options):
    return theory.birth_death_distribution(
        5, **{"birth": lambda n: n, "death": lambda n: 0, "start": 1, "max_count": 20} | options
    )


REFUSALS = {
    "survival must not rise": lambda: theory.BinomialCohort(size=5, survival=[0.4, 0.5]),
    "at most 1, not 1.2": lambda: theory.BinomialCohort(size=5, survival=[1.2]),
    "survival must be numeric": lambda: theory.BinomialCohort(size=5, survival="high"),
    "paths must hold whole": lambda: theory.BinomialCohort(size=5, survival=[0.5]).log_likelihood([2.5]),
    "one per census": lambda: theory.BinomialCohort(size=5, survival=[0.5]).log_likelihood([5, 2]),
    "in order": lambda: theory.BinomialCohort(size=5, survival=[0.5, 0.2]).conditional_mean(2, earlier=1, later=0),
    "singular": lambda: theory.BinomialCohort(size=5, survival=[1, 0.5]).gaussian(),
    "aggregation of at least 1": lambda: theory.PoissonCohort(size=5, survival=[0.5], aggregation=0.5).log_likelihood(
        [2]
    ),
    "more than 1": lambda: theory.CatchLaw(size=5, caught=0.6, survival=0.5),
    "exponent must be finite and above -1": lambda: theory.Mortality.power_law(baseline=1, coefficient=1, exponent=-1),
    "hazard must be at least 0": lambda: theory.Mortality(lambda age: 1 - age).survival(3),
    "does not converge": lambda: theory.Mortality(lambda age: 1 / age).survival(3),
    "does not converge: check": lambda: theory.Mortality(lambda age: 10 + age**-1.1).survival(3),
    "age must be finite and at least 0, not nan": lambda: theory.Mortality(1).survival(math.nan),
    "shape above 0.5": lambda: theory.TwoPhaseWeibull(natural=1, shape=0.5).overall_rates(),
    "needs maturity": lambda: recruit().spawning_potential_ratio(1),
    "no fish is ever caught": lambda: recruit(first_capture=9, max_age=8).fmax(),
    "unbounded": lambda: recruit(natural=0).f01(),
    "fishing must be": lambda: recruit().yields([1, -1]),
    "below 500": lambda: theory.VonBertalanffy(asymptote=500, rate=1).age(500),
    "nobody gives birth": lambda: theory.Renewal(fecundity=0, mortality=1).growth_rate(),
    "do not coexist": lambda: theory.Competitors(rate=1, self_limitation=(1, 1), competition=(0.5, 1.5)),
    "one for each member": lambda: theory.School(rate=1, coupling=[1, 2], harvest=[1, 2, 3]),
    "raise max_count": chain,
    "death.n. must be": lambda: chain(death=lambda n: -1),
    "add up to 0.5": lambda: chain(start=[0.2, 0.3]),
    "does not fall": lambda: theory.leslie_depletion([7, 7, 7], 3),
    "every catch must be above 0": lambda: theory.delury_depletion([7, 3, 0], 3),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusal(message):
    with pytest.raises(InputError, match=message):
        REFUSALS[message]()


def test_only_the_error_type_comes_from_the_simulator():
    imported = set()
    for source in Path(theory.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(source.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                imported.add("." * node.level + (node.module or ""))
    assert {name for name in imported if name.startswith(("ibm", ".."))} == {"ibm.errors"}
