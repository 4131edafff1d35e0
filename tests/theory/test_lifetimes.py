"""Lifetime laws and reference points against quadrature, textbook formulas and other tools' published numbers."""

import math

import numpy as np
import pytest
from ibm.analysis import theory
from ibm.analysis.theory import Mortality, PerRecruit, TwoPhaseWeibull
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special

LAWS = {
    "steps": Mortality.steps(ages=[0, 0.7, 3], hazards=[2, 0, 0.3]),
    "power": Mortality.power_law(baseline=0.2, coefficient=0.5, exponent=-0.5),
    "hyperbolic": Mortality.hyperbolic(initial=2, decline=0.6),
    "flat hyperbolic": Mortality.hyperbolic(initial=2, decline=0),
    "beverton-holt": Mortality.beverton_holt(newborn=3, adult=0.4, decline=1.2),
    "flat beverton-holt": Mortality.beverton_holt(newborn=3, adult=0.4, decline=0),
    "sparholt": Mortality.sparholt(newborn=3, adult=0.4, decline=1.2),
    "flat sparholt": Mortality.sparholt(newborn=3, adult=0.4, decline=0),
    "gumbel": Mortality.gumbel(mode=4, scale=2),
    "frechet": Mortality.frechet(coefficient=2, shape=2.5),
    "scaled": Mortality.sparholt(newborn=3, adult=0.4, decline=1.2).scaled(0.3),
    "weibull": TwoPhaseWeibull(natural=0.4, fishing=0.6, shape=0.8, first_capture=1.5),
    "late weibull": TwoPhaseWeibull(natural=1, fishing=0.6, shape=1.3, first_capture=4.2),
    "weibull with no natural deaths": TwoPhaseWeibull(natural=0, fishing=0.6, shape=0.7, first_capture=1.5),
}


@pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)
def test_closed_forms_match_the_integrated_hazard(law):
    ages, shares = np.array([0, 0.3, 2, 4]), np.array([0.01, 0.5, 0.95])
    numerical = Mortality(lambda age: law.hazard(age), breaks=law.breaks)
    assert_allclose(law.survival(ages), numerical.survival(ages), rtol=1e-9)
    assert_allclose(law.survival(law.quantile(shares)), 1 - shares, rtol=1e-10)
    for age, residual in zip(ages, law.residual_life(ages), strict=True):
        near = integrate.quad(law.survival, age, 9, points=law.breaks)[0]
        assert residual * law.survival(age) == pytest.approx(near + integrate.quad(law.survival, 9, np.inf)[0])


@pytest.mark.parametrize("hazard", [1e-7, 0.4, 1e7])
def test_no_time_scale_is_assumed(hazard):
    law = Mortality(lambda age: hazard)
    assert law.life_expectancy() * hazard == pytest.approx(1, rel=1e-10)
    assert law.median_survival() * hazard == pytest.approx(math.log(2), rel=1e-10)


@pytest.mark.parametrize(("initial", "expected"), [(3, 0.5), (1.01, 100), (1, math.inf), (0.5, math.inf)])
def test_heavy_tails(initial, expected):
    assert Mortality.hyperbolic(initial=initial, decline=1).life_expectancy() == pytest.approx(expected)


def test_lives_that_end_at_a_maximum_age_or_never():
    cut = Mortality(0.1, max_age=3)
    assert cut.life_expectancy() == pytest.approx(10 * (1 - math.exp(-0.3)))
    assert (cut.median_survival(), cut.survival(3)) == (3, 0)
    immortal = Mortality.sparholt(newborn=0.5, adult=0, decline=1)
    assert immortal.median_survival() == immortal.life_expectancy() == math.inf


def test_a_pole_at_the_maximum_age():
    uniform = Mortality(lambda age: 1 / (7 - age), max_age=7)
    assert_allclose([uniform.life_expectancy(), uniform.median_survival(), uniform.residual_life(6)], [3.5, 3.5, 0.5])
    assert PerRecruit(natural=uniform, weight=lambda age: age).mean_weight_at_death(0) == pytest.approx(3.5)


def test_a_jump_that_is_not_declared():
    law = Mortality(lambda age: 0.2 + 0.5 * (age > 1.7))
    assert law.life_expectancy() == pytest.approx((1 - math.exp(-0.34)) / 0.2 + math.exp(-0.34) / 0.7)


def test_residual_life_where_survival_underflows():
    assert TwoPhaseWeibull(natural=1, shape=2).residual_life(40) == pytest.approx(special.erfcx(40) * np.pi**0.5 / 2)


@pytest.mark.parametrize(
    ("hazard", "max_age", "reason"),
    [
        (lambda age: 1e-4, math.inf, "finite length"),
        (lambda age: 0.2 + 0.5 * age**-0.99, math.inf, "finite length"),
        (lambda age: 0.1 / (1 + age), math.inf, "finite length"),
        (lambda age: 1 / ((3 + age) * math.log(3 + age)), math.inf, "finite length"),
        (lambda age: math.exp(age), math.inf, "finite length"),
        (lambda age: 0.3 + 0.3 * math.sin(2 * math.pi * age), math.inf, "finite length"),
        (lambda age: 1 / (7 - age), 7, "finite length"),
        (lambda age: 0.2 + 0.5 / age, math.inf, "infinite from birth"),
        (lambda age: age**-1.5, math.inf, "infinite from birth"),
        (lambda age: (1 + age) ** -1.01, math.inf, "never dies"),
        (lambda age: 0.4 * (age < 5), math.inf, "0.135 never dies"),
        (lambda age: (4 - age) ** -0.5, 4, "0.0183 never dies"),
        (lambda age: 0.0, math.inf, "1 never dies"),
        (lambda age: 1 - 0.1 * age, math.inf, "hazard is -"),
    ],
)
def test_admissibility(hazard, max_age, reason):
    verdict = theory.hazard_admissibility(hazard, max_age=max_age)
    assert reason in verdict.reason
    assert bool(verdict) == (reason == "finite length")


def threadfin(**options):
    """Nemipterus marginatus, the example of TropFishR."""
    weight = theory.VonBertalanffy(asymptote=286, rate=0.37, age_zero=-0.2).size
    return PerRecruit(**{"natural": 1.1, "weight": weight, "recruitment_age": 0.4, "first_capture": 1} | options)


def beverton_holt_yield(fishing):
    terms = (c * np.exp(-k * 0.37 * 1.2) / (fishing + 1.1 + k * 0.37) for k, c in enumerate([1, -3, 3, -1]))
    return fishing * 286 * math.exp(-1.1 * 0.6) * sum(terms)


def test_yield_per_recruit_of_tropfishr():
    assert_allclose(threadfin().yields([0.5, 1, 2, 3]), [5.7861543, 7.3193356, 7.9145515, 7.8824941], atol=5e-8, rtol=0)
    assert threadfin().fmax() == pytest.approx(2.2787, abs=5e-5)


def test_reference_points_against_the_beverton_holt_formula():
    def slope(fishing):
        return beverton_holt_yield(fishing + 1e-20j).imag / 1e-20

    stock = threadfin(maturity=1)
    assert stock.fmax() == pytest.approx(optimize.brentq(slope, 1, 5), rel=1e-9)
    assert slope(stock.f01()) == pytest.approx(slope(0) / 10, rel=1e-9)
    assert stock.yields(1e6) == pytest.approx(beverton_holt_yield(1e6))
    # Maturing at first capture makes the spawning biomass the fishable one.
    f40 = stock.fishing_for_spawning_ratio(0.4)
    assert beverton_holt_yield(f40) / f40 / slope(0) == pytest.approx(0.4)
    assert stock.spawning_potential_ratio(2) == pytest.approx(beverton_holt_yield(2) / 2 / slope(0))
    assert threadfin(selectivity=1e-6).fmax() == pytest.approx(1e6 * stock.fmax())


def test_reference_points_that_do_not_exist():
    late = threadfin(first_capture=3, maturity=1)
    assert late.fmax() == late.fishing_for_spawning_ratio(0.1) == math.inf
    assert threadfin(weight=lambda age: 2).fmax() == math.inf


def test_fmax_takes_the_higher_of_two_peaks():
    stock = PerRecruit(
        natural=0.1, weight=lambda age: age**3, selectivity=lambda age: 1 if age > 4 else 1e-3, max_age=12, breaks=[4]
    )
    assert stock.yields(stock.fmax()) >= stock.yields(np.geomspace(0.01, 1e4, 80)).max()


LENGTH = theory.VonBertalanffy(asymptote=592, rate=0.2, age_zero=-0.3, exponent=1)


def bass(**options):
    return PerRecruit(
        natural=-math.log(0.7), weight=lambda age: 10**-5.528 * LENGTH.size(age) ** 3.273, max_age=15, **options
    )


@pytest.mark.parametrize(
    ("limit", "grams", "kept"),
    [(254, 11774.49, 20.4786), (305, 12149.18, 15.2958), (356, 11617.57, 10.7878), (406, 10047.23, 7.0510)],
)
def test_minimum_lengths_of_rfams(limit, grams, kept):
    stock = bass(first_capture=LENGTH.age(limit))
    assert 100 * stock.yields(-math.log(0.7)) == pytest.approx(grams, abs=0.005)
    assert 100 * stock.catch(-math.log(0.7)) == pytest.approx(kept, abs=5e-5)


def test_slot_limit_of_rfams():
    ages, hazards = LENGTH.age([200, 250, 325]), -np.log1p(-np.array([0, 0.25, 0.6, 0.15]))
    stock = bass(selectivity=lambda age: hazards[np.searchsorted(ages, age)], breaks=ages)
    assert 100 * stock.yields(1) == pytest.approx(9587.85, abs=0.005)


def test_arbitrary_functions_against_an_ode():
    def natural(age):
        return 0.2 + 1 / (1 + age)

    def selectivity(age):
        return special.expit(3 * (age - 2))

    def change(age, state):
        alive, hazard = state[0], natural(age) + 0.7 * selectivity(age)
        spawning = special.expit(age - 3) * age**3
        return alive * np.array([-hazard, 0.7 * selectivity(age) * age**2, age**2, spawning, hazard * age**2])

    alive, *expected = integrate.solve_ivp(change, (0.5, 8), [1, 0, 0, 0, 0], rtol=1e-11, atol=1e-13).y[:, -1]
    expected[-1] += 64 * alive
    stock = PerRecruit(
        natural=natural,
        weight=lambda age: age**2,
        selectivity=selectivity,
        maturity=lambda age: special.expit(age - 3),
        fecundity=lambda age: age**3,
        recruitment_age=0.5,
        max_age=8,
    )
    found = [stock.yields(0.7), stock.biomass(0.7), stock.spawning(0.7), stock.mean_weight_at_death(0.7)]
    assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.parametrize("shape", [0.6, 1, 2.5])
def test_weibull_overall_rates_against_quadrature(shape):
    law = TwoPhaseWeibull(natural=0.4, fishing=0.6, shape=shape, first_capture=1.5)
    assert_allclose(law.overall_rates(), law.per_recruit(lambda age: 1).overall_rates(0.6), rtol=1e-8)
    assert law.catch_law(size=1, start=0, end=1).mean[0] == 0


@pytest.mark.parametrize(("natural", "fishing", "first_capture"), [(3, 0, 0), (0.6, 3, 1), (0.9, 0.3, 2), (1, 9, 5)])
def test_critical_age_is_the_highest_point_of_biomass(natural, fishing, first_capture):
    law = TwoPhaseWeibull(natural=natural, fishing=fishing, shape=0.5, first_capture=first_capture)
    weight = theory.VonBertalanffy(asymptote=1, rate=0.2, age_zero=-2.5).size
    ages = np.linspace(0, 20, 4001)
    assert law.critical_age(weight) == pytest.approx(ages[np.argmax(weight(ages) * law.survival(ages))], abs=0.005)


def test_critical_age_at_a_constant_hazard():
    assert threadfin().critical_age() == pytest.approx(-0.2 + math.log(1 + 3 * 0.37 / 1.1) / 0.37, rel=1e-9)
    assert threadfin(max_age=1.2).critical_age() == 1.2
