"""Structured and interacting populations against quadrature, differential equations and numerical optima."""

import math
from dataclasses import replace

import numpy as np
import pytest
from ibm.analysis import theory
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

STOCK = theory.SteadyStock(max_weight=500, growth_rate=0.3, natural=0.4, fishing=0.4, recruitment=7)
BUDGET = theory.EnergyBudget(
    max_intake=6,
    half_saturation=1,
    growth_share=0.7,
    upkeep=0.3,
    growth_cost=0.2,
    birth_length=1.2,
    maturity_length=5,
    mortality=2,
)
SPECTRUM = theory.SizeSpectrum(growth=5, predation=0.3, egg_mass=0.5, recruitment=3)
FISHED = theory.FishedSpectrum(spectrum=SPECTRUM, fishing=0.5, gear_mass=50, max_mass=1000)
PAIR = theory.Competitors(rate=1.2, self_limitation=(1, 0.8), competition=(0.3, 0.4), harvest=(0.2, 0.3))


def area(curve, low, high, **options):
    return integrate.quad(curve, low, high, epsabs=0, epsrel=1e-10, limit=200, **options)[0]


def slope(curve, point):
    return (curve(point * (1 + 1e-5)) - curve(point * (1 - 1e-5))) / (2e-5 * point)


def test_steady_stock():
    assert STOCK.abundance == pytest.approx(area(STOCK.density, 0, 500))
    assert STOCK.number_above(80) == pytest.approx(area(STOCK.density, 80, 500))
    assert STOCK.production == pytest.approx(area(lambda w: STOCK.density(w) * STOCK.growth.growth_rate(w), 0, 500))
    assert replace(STOCK, fishing=1e9).best_min_weight() == pytest.approx(STOCK.critical_weight())
    assert replace(STOCK, fishing=0).best_min_weight() == 0
    assert replace(STOCK, natural=0).best_min_weight() == 500


def test_renewal_approaches_its_exponential():
    renewal = theory.Renewal(fecundity=lambda age: age, mortality=0.4, parents=2)
    exact = theory.linear_fecundity_births(30, slope=1, mortality=0.4, founders=100, parents=2)
    assert renewal.asymptotic_births(30, founders=100) == pytest.approx(exact)
    older = renewal.asymptotic_births(30, founder_births=lambda time: 50 * time * math.exp(-0.4 * time))
    assert older == pytest.approx(exact)
    assert renewal.generation_time() == pytest.approx(2 * math.sqrt(2))
    assert theory.linear_fecundity_births(3, slope=0, mortality=0.4, founders=100) == 0


@pytest.mark.parametrize("fecundity", [1e-4, 0.1, 0.4, 300])
def test_renewal_growth_rates_of_either_sign(fecundity):
    assert theory.Renewal(fecundity=fecundity, mortality=0.4).growth_rate() == pytest.approx(fecundity - 0.4, abs=1e-9)
    window = theory.Renewal(fecundity=lambda age: fecundity * (2 < age < 2.1), mortality=0.4, breaks=[2, 2.1])
    rate = window.growth_rate()
    assert area(lambda age: fecundity * math.exp(-(0.4 + rate) * age), 2, 2.1) == pytest.approx(1)


def test_energy_budget_against_the_renewal_equation():
    renewal = theory.Renewal(
        fecundity=lambda age: BUDGET.fecundity(BUDGET.length(age, food=2), food=2),
        mortality=2,
        breaks=[BUDGET.age(5, food=2)],
    )
    assert BUDGET.growth_rate(food=2) == pytest.approx(renewal.growth_rate())
    assert BUDGET.net_reproduction(food=2, harvest=0.5) == pytest.approx(renewal.net_reproduction(discount=0.5))
    assert area(lambda length: BUDGET.stable_density(length, food=2), 1.2, 28 / 3) == pytest.approx(1)


def test_energy_budget_when_food_is_short():
    assert BUDGET.growth_rate(food=0.5) == -2
    assert BUDGET.net_reproduction(food=0) == 0
    assert BUDGET.critical_food(harvest=50) == replace(BUDGET, maturity_length=14).maturation_food() == math.inf
    assert BUDGET.food_equilibrium(supply=1, loss=2) == (0.5, 0, 0, 0, 0)
    assert BUDGET.fast_food(0, supply=7, loss=2) == pytest.approx(3.5)


def test_food_equilibrium_balances_supply():
    state = BUDGET.food_equilibrium(supply=500, loss=50, harvest=0.3)
    surface, biomass = (
        state.births * area(lambda age, k=k: BUDGET.length(age, food=state.food) ** k * math.exp(-2.3 * age), 0, 40)
        for k in (2, 3)
    )
    assert BUDGET.fast_food(surface, supply=500, loss=50) == pytest.approx(state.food)
    assert state.biomass == pytest.approx(biomass)


def test_egg_cannibalism():
    eggs = theory.EggCannibalism(vulnerability=0.02)
    assert eggs.eaten_per_predator(1000, predators=0) == 20
    assert eggs.ricker(50, fecundity=6) == pytest.approx(300 / math.e)
    peak, steady = eggs.sibling_peak(), eggs.sibling_equilibrium(6)
    assert slope(eggs.sibling_recruits, peak.eggs) == pytest.approx(0, abs=1e-9)
    assert_allclose(eggs.sibling_recruits([0, 1e-9, steady.eggs]), [0, 1e-9, steady.eggs / 6])
    assert eggs.sibling_equilibrium(0.9) == (0, 0, 0)


@pytest.mark.parametrize("log_offspring", [0.05, 1.8, 7.9, 8.1, 12])
def test_cannibal_stability_against_polynomial_roots(log_offspring):
    # With u = 1 + s, the characteristic equation is u^-1 - ln(R0) u^-3 = 1.
    population = theory.CannibalRenewal(
        vulnerability=0.02, fecundity=math.exp(log_offspring), voracity=lambda age: age**2, mortality=1
    )
    assert population.is_stable() == (np.roots([1, -1, 0, log_offspring]).real.max() < 1)


@pytest.mark.parametrize(("share", "stable"), [(0.999, True), (1.001, False)])
def test_cannibal_stability_near_its_boundary(share, stable):
    # u^3 - u^2 + c has roots at 1 +- i when c = 2.
    fecundity = math.exp(2 * share)
    population = theory.CannibalRenewal(vulnerability=1, fecundity=fecundity, voracity=lambda age: age**2, mortality=1)
    assert population.is_stable() == stable


@pytest.mark.parametrize("predation", [0.1, 0.25, 0.3, 1.25])
def test_spectrum_integrals(predation):
    spectrum = replace(SPECTRUM, predation=predation)
    assert spectrum.abundance(2, 90) == pytest.approx(area(spectrum.density, 2, 90))
    assert spectrum.biomass(2, 90) == pytest.approx(area(lambda mass: mass * spectrum.density(mass), 2, 90))
    assert spectrum.age(90) == pytest.approx(area(lambda mass: 1 / spectrum.growth_rate(mass), 0.5, 90))
    alive = math.exp(-area(lambda age: spectrum.hazard(spectrum.bounded_mass(age, max_mass=100)), 0, 3))
    flux = spectrum.bounded_density(spectrum.bounded_mass(3, max_mass=100), max_mass=100) * slope(
        lambda age: spectrum.bounded_mass(age, max_mass=100), 3
    )
    assert flux == pytest.approx(3 * alive)
    end = spectrum.bounded_density(100, max_mass=100)
    assert (end == math.inf, end == 0) == (predation < 0.25, predation > 0.25)


@pytest.mark.parametrize("gear", ["knife_edge", "constant", "trawl", "gillnet"])
@pytest.mark.parametrize("fishing", [0.5, 0.7, 40])
def test_fished_spectrum(gear, fishing):
    fished = replace(FISHED, gear=gear, fishing=fishing)
    lost = area(lambda mass: fished.fishing_hazard(mass) / SPECTRUM.growth_rate(mass), 0.5, 60, points=[50])
    assert fished.density(60) == pytest.approx(SPECTRUM.density(60) * math.exp(-lost), rel=1e-9, abs=0)
    landed = area(lambda mass: mass * fished.fishing_hazard(mass) * fished.density(mass), 0.5, 1000, points=[50])
    assert fished.yield_rate() == pytest.approx(landed)
    best = fished.best_gear_mass()
    yields = [replace(fished, gear_mass=best * factor).yield_rate() for factor in (0.999, 1, 1.001)]
    assert max(yields) == yields[1] < fished.yield_bound()
    assert replace(fished, fishing=0).yield_rate() == 0


def test_constant_fishing_against_the_incomplete_gamma_function():
    rate, order = 0.5 / (5 * 0.25), 0.95 / 0.25
    low, high = rate * 50**0.25, rate * 1000**0.25
    gamma = special.gamma(order) * (special.gammaincc(order, low) - special.gammaincc(order, high))
    expected = 0.5 * (3 * 0.5**0.3 / 5) * math.exp(low) * gamma / (0.25 * rate**order)
    assert replace(FISHED, gear="constant").yield_rate() == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(("gear", "best"), [("trawl", 168), ("gillnet", 680)])
def test_best_net_sizes(gear, best):
    assert round(replace(FISHED, spectrum=replace(SPECTRUM, egg_mass=1), gear=gear).best_gear_mass()) == best


@pytest.mark.parametrize("gear", ["knife_edge", "constant"])
def test_collapse_of_repeat_spawners(gear):
    cycle = theory.SpectrumLifeCycle(spectrum=SPECTRUM, maturity_mass=1000, efficiency=0.01, repeat_spawning=True)
    for gear_mass in (50, 1000):
        limit = cycle.collapse_fishing(gear_mass=gear_mass, gear=gear)
        fished = replace(FISHED, gear=gear, gear_mass=gear_mass, fishing=limit)
        adults = (
            fished.density(1000) * SPECTRUM.growth_rate(1000) / (SPECTRUM.hazard(1000) + fished.fishing_hazard(1000))
        )
        assert adults * 0.01 * SPECTRUM.growth_rate(1000) / 0.5 == pytest.approx(SPECTRUM.recruitment)
    assert replace(cycle, maturity_mass=cycle.smallest_viable_mass()).growth_rate() == pytest.approx(0, abs=1e-12)
    assert replace(cycle, maturity_mass=2).recovery_time() == math.inf
    assert math.exp(cycle.growth_rate() * cycle.recovery_time()) == pytest.approx(10)


def test_competitors_settle_where_the_closed_forms_say():
    path = PAIR.path([80, 0, 3], start=[0.1, 1.5], turnover=0.5)
    assert_allclose(path.density[:2], [PAIR.equilibrium, [0.1, 1.5]])
    assert_allclose(path.covariance[0], PAIR.stationary_covariance(turnover=0.5))
    invariants = PAIR.invariants([80, 0, 3], density=path.density, production=path.production)
    assert_allclose(invariants, np.log([[0.1, 1.5]] * 3))
    assert_allclose(np.sort(np.linalg.eigvals(-np.diag(PAIR.equilibrium) @ PAIR.interaction)), PAIR.eigenvalues)
    yields = [replace(PAIR, harvest=(0.2 * k, 0.3 * k)).yield_rates for k in (0.999, 1, 1.001)]
    assert_allclose(np.diff(yields, 2, axis=0)[0] / 1e-6, PAIR.yield_curvature, rtol=1e-5)


def test_rare_competitors_vary_as_a_linear_birth_and_death_process():
    path = PAIR.path(2, start=[1e-10, 0], turnover=0.5)
    expected = theory.LinearBirthDeath(birth=1.7, death=0.5).variance(2)
    assert path.covariance[0, 0] / 1e-10 == pytest.approx(expected)


def test_school():
    school, start = theory.School(rate=1.2, coupling=[0.5, 0.3, 0.2], harvest=[0.1, 0.4, 0.2]), [0.2, 1, 0]
    times = np.array([0, 1, 4])
    path = school.path(times, start=start)
    assert_allclose(school.energy(times, growth=path.growth, production=path.production), 1.04)
    assert_allclose(school.path(60, start=start).growth, school.equilibrium)
    assert_allclose(
        replace(school, harvest=0).path(times, start=start).growth, school.unharvested_growth(times, start=start)
    )
    assert school.yield_rate < school.at_max_yield().yield_rate == pytest.approx(school.max_yield)


def test_logistic_gompertz_and_fission():
    stock = theory.LogisticStock(rate=0.8, capacity=50)
    count = stock.abundance(2, start=3, harvest=0.01)
    growth = slope(lambda time: stock.abundance(time, start=3, harvest=0.01), 2)
    assert growth == pytest.approx(0.8 * count * (1 - count / 50) - 0.01 * count**2)
    assert stock.yield_rate(stock.best_harvest) == pytest.approx(stock.max_yield)
    assert stock.abundance(1e4, start=0) == 0
    times = np.linspace(0, 12, 12001)
    for rate, deficit in [(1.5, 2), (3, 0.5), (0.7, 2)]:
        law = theory.GompertzGrowth(max_mass=40, rate=rate, log_deficit=deficit)
        peak = times[np.argmax(law.mass(times) / law.module_count(times, capacity=4))]
        assert min(law.module_mass_peak_time(), 12) == pytest.approx(peak, abs=1e-3)
    assert theory.CellFission(growth=1, division=math.log(2)).abundance(3, start=5) == pytest.approx(40)


@pytest.mark.parametrize(("birth", "death"), [(0.6, 0.4), (0.4, 0.6), (0.5, 0.5), (0, 0.5), (0.3, 0), (0, 0)])
def test_linear_birth_and_death_against_the_master_equation(birth, death):
    law, times, counts = theory.LinearBirthDeath(birth=birth, death=death, start=3), [4, 0, 1], np.arange(251)
    chances = theory.birth_death_distribution(
        times, birth=lambda n: birth * n, death=lambda n: death * n, start=3, max_count=250
    )
    assert_allclose(chances[:, 0], law.extinction_probability(times), atol=1e-12)
    assert_allclose(chances @ counts, law.mean(times))
    assert_allclose(chances @ counts**2 - law.mean(times) ** 2, law.variance(times), atol=1e-8)
    assert law.extinction_probability() == pytest.approx(law.extinction_probability(1e9))


@pytest.mark.parametrize("time", [0.5, 1e5])
def test_immigration_and_death_stay_poisson(time):
    counts = np.arange(61)
    start = stats.poisson.pmf(counts, 2)
    chances = theory.birth_death_distribution(time, birth=lambda n: 7, death=lambda n: n, start=start, max_count=60)
    assert_allclose(chances, stats.poisson.pmf(counts, 7 - 5 * math.exp(-time)), atol=1e-9)


@pytest.mark.parametrize("ricker", [False, True])
def test_depletion_recovers_the_population_that_obeys_its_model(ricker):
    effort = np.array([5.0, 9, 7, 4, 8])
    catches = []
    for days in effort:
        catches.append(0.02 * days * (1000 - sum(catches)) / (1 + ricker * 0.01 * days))
    assert_allclose(theory.leslie_depletion(catches, effort, ricker=ricker), [1000, 0.02])
    earlier = np.array([0, 5, 14, 21, 25]) + ricker * effort / 2
    assert_allclose(theory.delury_depletion(20 * effort * np.exp(-0.02 * earlier), effort, ricker=ricker), [1000, 0.02])


def test_leslie_against_least_squares():
    catches = np.array([90, 61, 70, 38])
    middle = np.array([45, 120.5, 186, 240])
    fit = optimize.curve_fit(lambda removed, size, q: q * (size - removed), middle, catches / 3, [400, 0.1])[0]
    assert_allclose(theory.leslie_depletion(catches, 3), fit, rtol=1e-6)
