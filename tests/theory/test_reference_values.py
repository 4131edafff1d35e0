"""Every row of reference_values.json, each of which was computed by a route other than the closed form."""

import json
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from ibm.analysis import theory

ROWS = json.loads(Path(__file__).with_name("reference_values.json").read_text(encoding="utf-8"))


def jumps(p):
    return theory.JumpDiffusion(
        start=p.z0, drift=p.m, variance_rate=p.s, jump_rate=p.jump_rate, jump_mean=p.jump_mean, jump_variance=p.jump_var
    )


def stock(p):
    return theory.SteadyStock(max_weight=p.zinf, growth_rate=p.K, natural=p.mu, fishing=p.f, recruitment=p.R)


def catchability(p):
    return theory.GammaCatchability(shape=p.n, rate=p.alpha, effort=p.E, natural=p.mu)


def beverton_holt(p):
    return theory.Mortality.beverton_holt(newborn=p.Z0, adult=p.Za, decline=p.alpha)


def cohort(law, p, censuses=None, **options):
    return law(size=p.N0, survival=theory.Mortality(p.Z).survival(censuses or [p.s, p.t]), **options)


def binomial(p):
    return cohort(theory.BinomialCohort, p)


def gaussian(p):
    return cohort(theory.BinomialCohort, p, p.ages).gaussian()


def catch(p):
    return theory.CatchLaw.constant_rates(size=p.n, fishing=p.F, natural=p.M, duration=p.dt)


def weibull(p):
    return theory.TwoPhaseWeibull(natural=p.M, fishing=p.F, shape=p.alpha, first_capture=p.tc)


def weight(p):
    return theory.VonBertalanffy(asymptote=p.Winf, rate=p.k, age_zero=p.t0, exponent=p.b).size


def recruit(p):
    return weibull(p).per_recruit(weight(p), recruitment_age=p.tr)


def budget(p):
    return theory.EnergyBudget(
        max_intake=p.delta,
        half_saturation=p.xh,
        growth_share=p.kappa,
        upkeep=p.lam,
        growth_cost=p.eta,
        birth_length=p.lb,
        maturity_length=p.lm,
        mortality=p.mu,
    )


def food_equilibrium(p):
    return budget(p).food_equilibrium(supply=p.a0, loss=p.a1, harvest=p.h)


def eggs(p):
    return theory.EggCannibalism(vulnerability=p.theta)


def cannibals(p):
    return theory.CannibalRenewal(vulnerability=p.theta, fecundity=lambda age: p.b0 * age, voracity=p.k, mortality=p.nu)


def spectrum(p):
    return theory.SizeSpectrum(growth=p.A, exponent=p.b, predation=p.a, egg_mass=p.x0, recruitment=p.R)


def fished(p, gear, **shape):
    fishing = p.muF if gear == "constant" else p.aF
    return theory.FishedSpectrum(
        spectrum=spectrum(p), gear=gear, fishing=fishing, gear_mass=p.xF, max_mass=p.xinf, **shape
    )


def life_cycle(p, **options):
    return theory.SpectrumLifeCycle(spectrum=spectrum(p), maturity_mass=p.xm, efficiency=p.eps, **options)


def competitors(p, harvest=None):
    return theory.Competitors(
        rate=p.lam, self_limitation=(p.g1, p.d1), competition=(p.g2, p.d2), harvest=harvest or (p.e1, p.e2)
    )


def best_harvest(p):
    return competitors(p, (1, p.k)).at_max_yield()


def first_invariant(p):
    path = competitors(p).path(p.t, start=p.N0)
    return competitors(p).invariants(p.t, density=path.density, production=path.production + p.X0)[0]


def covariance(p):
    return competitors(p).stationary_covariance(turnover=p.d0)


def logistic(p):
    return theory.LogisticStock(rate=p.r, capacity=p.K)


def gompertz(p):
    return theory.GompertzGrowth(max_mass=p.a, rate=p.r, log_deficit=p.c)


def school(p):
    return theory.School(rate=p.lam, coupling=p.alpha, harvest=p.e)


def energy(p):
    path = school(p).path(p.t, start=p.F0)
    return school(p).energy(p.t, growth=path.growth, production=path.production + p.y0)


# Arguments that a constructor needs but on which the rows that omit them do not depend.
UNUSED = {"R": 1, "Winf": 1, "kappa": 0.5, "lam": 1, "eta": 1, "lb": 1, "lm": 2, "mu": 1, "xF": 1, "xm": 1, "e": 0}

ROUTES = {
    "J1 mean trait of survivors (normal jumps)": lambda p: jumps(p).mean(p.a),
    "J1 trait variance of survivors": lambda p: jumps(p).variance(p.a),
    "J2 weight at age": lambda p: theory.VonBertalanffy(asymptote=p.zinf, rate=p.K).size(p.a),
    "J2 age at weight": lambda p: theory.VonBertalanffy(asymptote=p.zinf, rate=p.K).age(p.z),
    "J3 density n(z)": lambda p: stock(p).density(p.z),
    "J3 biomass W": lambda p: stock(p).biomass,
    "J4 catch per unit effort C(t), N0=1": lambda p: catchability(p).catch_per_effort(p.t),
    "J4 surviving fraction": lambda p: catchability(p).survival(p.t),
    "J4 catchability variance of survivors": lambda p: catchability(p).variance(p.t),
    "J5 EV(z0)": lambda p: stock(p).release_value(p.z0),
    "J6 optimal minimum size z*": lambda p: stock(p).best_min_weight(),
    "J6 yield per recruit at z*": lambda p: stock(p).yield_per_recruit(stock(p).best_min_weight()),
    "J7 birth rate B(t), newborn founders": lambda p: theory.linear_fecundity_births(
        p.t, slope=p.b, mortality=p.mu, founders=p.N0, parents=p.p
    ),
    "J7 growth rate r": lambda p: theory.Renewal(
        fecundity=lambda age: p.b * age, mortality=p.mu, parents=p.p
    ).growth_rate(),
    "J8 steady production rate": lambda p: stock(p).production,
    "J8 steady yield rate": lambda p: stock(p).yield_rate,
    "F1 S(t), hazard Ma+B*t^c": lambda p: theory.Mortality.power_law(
        baseline=p.Ma, coefficient=p.B, exponent=p.c
    ).survival(p.t),
    "F1 S(t), hazard a+b/(r+t)": lambda p: theory.Mortality.hyperbolic(
        baseline=p.a, initial=p.b / p.r, decline=1 / p.r
    ).survival(p.t),
    "F1 fraction that never dies, hazard exp(a-b*t)": lambda p: (
        theory.hazard_admissibility(lambda age: np.exp(p.a - p.b * age)).immortal_fraction
    ),
    "F2 S(t)": lambda p: beverton_holt(p).survival(p.t),
    "F2 hazard Z(t)": lambda p: beverton_holt(p).hazard(p.t),
    "F2 S(t2)/S(t1)": lambda p: beverton_holt(p).survival(p.t2, since=p.t1),
    "F3 S(t)": lambda p: theory.Mortality.sparholt(newborn=p.Z0, adult=p.Za, decline=p.alpha).survival(p.t),
    "F4 Gumbel S(t)": lambda p: theory.Mortality.gumbel(mode=p.x, scale=p.b).survival(p.t),
    "F4 Frechet S(t)": lambda p: theory.Mortality.frechet(coefficient=p.Z, shape=p.alpha).survival(p.t),
    "F5 cov(N(s),N(t))": lambda p: binomial(p).covariance[0, 1],
    "F5 var(N(t) | N(s)=n)": lambda p: binomial(p).conditional_variance(p.n, earlier=0, later=1),
    "F5 mean conditional variance": lambda p: binomial(p).gaussian().step_variance[1],
    "F6 Poisson cov(N(s),N(t))": lambda p: cohort(theory.PoissonCohort, p).covariance[0, 1],
    "F6 v(t), aggregation a(t)=1+c*S(t)": lambda p: cohort(
        theory.PoissonCohort, p, [p.t], aggregation=lambda alive: 1 + p.c * alive
    ).variance[0],
    "F7 cov(N(s),N(t))": lambda p: cohort(theory.LognormalCohort, p, noise=p.b, ages=[p.s, p.t]).covariance[0, 1],
    "F8 mean catch": lambda p: catch(p).mean[0],
    "F8 catch variance": lambda p: catch(p).covariance[0, 0],
    "F8 cov(catch, survivors)": lambda p: catch(p).covariance[0, -1],
    "F9 determinant": lambda p: gaussian(p).determinant,
    "F9 precision entry (1,2), counting from 1": lambda p: gaussian(p).precision[0, 1],
    "F9 precision entry (2,2), counting from 1": lambda p: gaussian(p).precision[1, 1],
    "F10 S(t)": lambda p: weibull(p).survival(p.t),
    "F10 catch probability in [t1,t2] if alive at t1": lambda p: (
        weibull(p).catch_law(size=1, start=p.t1, end=p.t2).mean[0]
    ),
    "F11 lifetime quantile": lambda p: weibull(p).quantile(p.p),
    "F12 mean residual life (t=0: life expectancy)": lambda p: weibull(p).residual_life(p.t),
    "F13 critical age": lambda p: weibull(p).critical_age(weight(p)),
    "F14 M1": lambda p: theory.TwoPhaseWeibull.matching_coefficient(p.M0, shape=p.alpha),
    "F14 M2": lambda p: theory.TwoPhaseWeibull.matching_coefficient(p.M0, shape=p.alpha, match="overall_rate"),
    "F15 Fbar": lambda p: weibull(p).overall_rates().fishing,
    "F15 Zbar": lambda p: weibull(p).overall_rates().total,
    "F15 probability of being caught": lambda p: weibull(p).overall_rates().exploitation,
    "F16 yield per recruit": lambda p: recruit(p).yields(p.F),
    "F16 variance of one recruit's yield": lambda p: recruit(p).yield_variance(p.F),
    "F17 biomass per recruit": lambda p: recruit(p).biomass(p.F),
    "F17 mean weight at death": lambda p: recruit(p).mean_weight_at_death(p.F),
    "G1 length at age": lambda p: budget(p).length(p.a, food=p.x),
    "G1 fecundity at age": lambda p: budget(p).fecundity(budget(p).length(p.a, food=p.x), food=p.x),
    "G2 normalised stable density psi(l)": lambda p: budget(p).stable_density(p.l, food=p.x),
    "G2 mean length": lambda p: budget(p).stable_mean_length(food=p.x),
    "G3 R0": lambda p: budget(p).net_reproduction(food=p.x),
    "G3 growth rate r": lambda p: budget(p).growth_rate(food=p.x),
    "G4 critical food density xc": lambda p: budget(p).critical_food(),
    "G4 food density y below which nobody matures": lambda p: budget(p).maturation_food(),
    "G5 recruitment rate": lambda p: eggs(p).recruits(p.b, predators=p.p),
    "G5 consumption per predator": lambda p: eggs(p).eaten_per_predator(p.b, predators=p.p),
    "G6 equilibrium p*": lambda p: cannibals(p).equilibrium().predators,
    "G6 equilibrium egg rate b*": lambda p: cannibals(p).equilibrium().eggs,
    "G7 B(t)/B(0) in the fission model, g=c*w": lambda p: theory.fission_biomass(p.t, growth=p.c, mortality=p.mu),
    "G7 P/B under the stable length distribution": lambda p: budget(p).turnover(food=p.x),
    "G8 quasi-steady food density": lambda p: budget(p).fast_food(p.I, supply=p.a0, loss=p.a1),
    "G8 equilibrium birth rate": lambda p: food_equilibrium(p).births,
    "G8 equilibrium yield": lambda p: food_equilibrium(p).yield_rate,
    "G9 recruitment rate": lambda p: eggs(p).sibling_recruits(p.b),
    "G9 equilibrium b*": lambda p: eggs(p).sibling_equilibrium(p.R0).eggs,
    "G10 birth length that MINIMISES r": lambda p: budget(p).worst_birth_length(food=p.x),
    "G10 r for a small egg": lambda p: budget(p).growth_rate(food=p.x),
    "G11 stable mean size": lambda p: theory.CellFission(growth=p.v, division=p.d).stable_mean,
    "G11 stable size variance": lambda p: theory.CellFission(growth=p.v, division=p.d).stable_variance,
    "A1 n(x)": lambda p: spectrum(p).density(p.x),
    "A1 biomass in [x,c*x]": lambda p: spectrum(p).biomass(p.x, p.c * p.x),
    "A2 weight at age": lambda p: spectrum(p).mass(p.t),
    "A2 biomass per newborn at age t": lambda p: spectrum(p).cohort_biomass(p.t),
    "A2 exact biomass of ages [t,t+dt]": lambda p: spectrum(p).biomass(*spectrum(p).mass([p.t, p.t + p.dt])),
    "A3 fished n(x)": lambda p: fished(p, "knife_edge").density(p.x),
    "A3 yield": lambda p: fished(p, "knife_edge").yield_rate(),
    "A3 best xF": lambda p: fished(p, "knife_edge").best_gear_mass(),
    "A4 fished n(x)": lambda p: fished(p, "constant").density(p.x),
    "A4 yield": lambda p: fished(p, "constant").yield_rate(),
    "A5 trawl yield": lambda p: fished(p, "trawl", steepness=p.u).yield_rate(),
    "A5 gillnet yield": lambda p: fished(p, "gillnet", width=p.sigma).yield_rate(),
    "A6 r, spawn once": lambda p: life_cycle(p).growth_rate(),
    "A6 r, adults keep spawning": lambda p: life_cycle(p, repeat_spawning=True).growth_rate(),
    "A7 smallest viable xm, spawn once": lambda p: life_cycle(p).smallest_viable_mass(),
    "A7 collapse aF, spawn once": lambda p: life_cycle(p).collapse_fishing(gear_mass=p.xF),
    "A7 collapse muF, spawn once": lambda p: life_cycle(p).collapse_fishing(gear_mass=p.xF, gear="constant"),
    "A8 survival from egg to xm": lambda p: spectrum(p).survival(p.xm),
    "A8 fitness R0": lambda p: life_cycle(p).net_reproduction(),
    "A9 weight at age": lambda p: spectrum(p).bounded_mass(p.t, max_mass=p.xinf),
    "A9 n(x)": lambda p: spectrum(p).bounded_density(p.x, max_mass=p.xinf),
    "R1 N1*": lambda p: competitors(p).equilibrium[0],
    "R1 N2*": lambda p: competitors(p).equilibrium[1],
    "R2 u*": lambda p: best_harvest(p).harvest[0],
    "R2 maximum Y1": lambda p: best_harvest(p).yield_rates[0],
    "R2 Y1''(u*)": lambda p: best_harvest(p).yield_curvature[0] / best_harvest(p).harvest[0] ** 2,
    "R3 slow eigenvalue": lambda p: competitors(p).eigenvalues[-1],
    "R4 best e": lambda p: logistic(p).best_harvest,
    "R4 maximum yield": lambda p: logistic(p).max_yield,
    "R4 inflection e": lambda p: logistic(p).inflection_harvest,
    "R5 mass m(t)": lambda p: gompertz(p).mass(p.t),
    "R5 N(t)": lambda p: gompertz(p).module_count(p.t, capacity=p.K),
    "R5 limit of m/N": lambda p: gompertz(p).final_module_mass(capacity=p.K),
    "R6 net growth y(t)": lambda p: p.y0 + logistic(p).net_growth(p.t, start=p.N0),
    "R7 F_1*": lambda p: school(p).equilibrium[0],
    "R7 slow eigenvalue": lambda p: school(p).eigenvalues[-1],
    "R7 unharvested F_1(t)": lambda p: school(p).unharvested_growth(p.t, start=p.F0)[0],
    "R8 best multiplier u in e=u*v": lambda p: replace(school(p), harvest=p.v).at_max_yield().harvest[0] / p.v[0],
    "R8 school MSY": lambda p: school(p).max_yield,
    "R9 scalar curvature": lambda p: school(p).curvature(p.y),
    "R9 growth energy at time t": energy,
    "R10 first invariant at time t": first_invariant,
    "R11 stationary V11 (count covariance / Omega)": lambda p: covariance(p)[0, 0],
    "R11 stationary V12 (count covariance / Omega)": lambda p: covariance(p)[0, 1],
    "R11 stationary V22 (count covariance / Omega)": lambda p: covariance(p)[1, 1],
}


def label(row):
    return f"{row['id']} {row['quantity']}"


@pytest.mark.parametrize("row", ROWS, ids=label)
def test_reference_value(row):
    computed = ROUTES[label(row)](SimpleNamespace(**UNUSED | row["inputs"]))
    assert isinstance(computed, float)
    assert computed == pytest.approx(row["value"], rel=1e-9, abs=0)


def test_every_row_and_every_label_is_covered():
    assert len(ROWS) == 129
    assert {label(row) for row in ROWS} == set(ROUTES)
    counts = {"J": 8, "F": 17, "G": 11, "A": 9, "R": 11}
    assert {row["id"] for row in ROWS} == {f"{paper}{n + 1}" for paper, count in counts.items() for n in range(count)}
