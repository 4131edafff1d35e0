"""Every sampler against SciPy, from tiny arguments to huge ones."""

import numba
import numpy as np
import pytest
from engine.trials import LEAST_P, assert_law, assert_mean
from scipy import stats

from ibm.compiler.emit import runtime
from ibm.engine.state.streams import ENVIRONMENT_STREAM, FISH_STREAM, stream_seeds
from ibm.formula.draws import DRAWS
from ibm.native.primitives import floats_at

_normal, _lognormal, _gamma, _exponential, _uniform, _beta, _bernoulli, _binomial, _poisson, _negative_binomial = (
    runtime(f"draw_{name}") for name in DRAWS
)


@numba.njit
def _fill(which, address, a, b, out):
    world = floats_at(address)
    for i in range(len(out)):
        if which == 0:
            out[i] = _normal(world, a, b)
        elif which == 1:
            out[i] = _lognormal(world, a, b)
        elif which == 2:
            out[i] = _gamma(world, a, b)
        elif which == 3:
            out[i] = _exponential(world, a)
        elif which == 4:
            out[i] = _uniform(world, a, b)
        elif which == 5:
            out[i] = _beta(world, a, b)
        elif which == 6:
            out[i] = _bernoulli(world, a)
        elif which == 7:
            out[i] = _binomial(world, a, b)
        elif which == 8:
            out[i] = _poisson(world, a)
        else:
            out[i] = _negative_binomial(world, a, b)


def draws(name, a, b=0, *, size=100_000, world=None):
    world, out = stream_seeds(1, [0], FISH_STREAM) if world is None else world, np.empty(size)
    _fill(list(DRAWS).index(name), np.uint64(world.ctypes.data), float(a), float(b), out)
    return out


def fit(sample, law, edges):
    """The chi-squared p-value over the bins that end at these edges."""
    seen = np.bincount(np.searchsorted(edges, sample), minlength=len(edges) + 1)
    expected = len(sample) * np.diff(np.r_[0, law.cdf(edges), 1])
    assert not seen[expected == 0].any()
    return stats.chisquare(seen[expected > 0], expected[expected > 0]).pvalue


CONTINUOUS = [
    ("normal", (3, 2), stats.norm(3, 2)),
    ("lognormal", (3, 0.5), stats.lognorm(0.5, scale=3)),
    ("exponential", (4,), stats.expon(scale=0.25)),
    ("uniform", (-1, 3), stats.uniform(-1, 4)),
    *(("gamma", (shape, 2), stats.gamma(shape, scale=0.5)) for shape in (0.02, 0.5, 1, 1.01, 7, 1e6, 1e12)),
    *(("beta", pair, stats.beta(*pair)) for pair in ((0.05, 2), (0.5, 0.5), (1, 1), (2, 5), (1e5, 3), (1e7, 1e7))),
]
DISCRETE = [
    ("bernoulli", (0.3,), stats.bernoulli(0.3)),
    *(("poisson", (mean,), stats.poisson(mean)) for mean in (0.01, 1, 15.9, 16.1, 19, 40, 1000, 1e9)),
    *(
        ("binomial", pair, stats.binom(*pair))
        for pair in (
            (1, 0.5),
            (10, 0.3),
            (25, 0.5),
            (26, 0.51),
            (100, 0.97),
            (1000, 0.2),
            (10**12, 1e-12),
            (10**9, 0.6),
        )
    ),
    *(
        ("negative_binomial", (mean, size), stats.nbinom(size, size / (size + mean)))
        for mean, size in ((3, 0.05), (3, 2), (500, 1), (20, 1e6))
    ),
]


def _names(cases):
    return [f"{name}{arguments}" for name, arguments, _ in cases]


@pytest.mark.parametrize(("name", "arguments", "law"), CONTINUOUS, ids=_names(CONTINUOUS))
def test_continuous_laws(name, arguments, law):
    edges = law.ppf(np.r_[0.001, np.linspace(0.02, 0.98, 49), 0.999])
    sample = draws(name, *arguments)
    assert fit(sample, law, edges) > LEAST_P
    assert_mean(sample, law.mean())


@pytest.mark.parametrize(("name", "arguments", "law"), DISCRETE, ids=_names(DISCRETE))
def test_discrete_laws(name, arguments, law):
    sample = draws(name, *arguments)
    assert (sample == np.floor(sample)).all()
    assert fit(sample, law, np.unique(law.ppf(np.r_[0.001, np.linspace(0.02, 0.98, 49), 0.999]))) > LEAST_P
    assert_mean(sample, law.mean())


@pytest.mark.parametrize(
    ("name", "arguments", "law", "tail"),
    [("normal", (0, 1), stats.halfnorm(), 3.6541528853610088), ("exponential", (1,), stats.expon(), 7.69711747013105)],
)
def test_ziggurats_in_every_layer_and_in_the_tail(name, arguments, law, tail):
    signed = draws(name, *arguments, size=6_000_000)
    sample, edges = np.abs(signed), np.linspace(0, 1.15 * tail, 300)[1:]
    assert fit(sample, law, edges) > LEAST_P > fit(1.005 * sample, law, edges)
    assert_mean(sample > tail, law.sf(tail))
    assert_law(sample[sample > tail], lambda x: 1 - law.sf(x) / law.sf(tail))
    assert_mean((sample[1:] - law.mean()) * (sample[:-1] - law.mean()), 0)
    assert name != "normal" or abs(np.sign(signed[sample > tail]).sum()) < 4 * np.sqrt((sample > tail).sum())


@pytest.mark.parametrize(
    ("name", "arguments", "value"),
    [
        ("normal", (3, 0), 3),
        ("lognormal", (0, 1), 0),
        ("uniform", (2, 2), 2),
        ("bernoulli", (0,), 0),
        ("bernoulli", (1,), 1),
        ("binomial", (0, 0.5), 0),
        ("binomial", (10**9, 0), 0),
        ("binomial", (10**9, 1), 10**9),
        ("poisson", (0,), 0),
        ("negative_binomial", (0, 1), 0),
        ("gamma", (1e-300, 1), 0),
    ],
)
def test_degenerate_arguments(name, arguments, value):
    assert (draws(name, *arguments, size=1000) == value).all()


def test_a_beta_of_tiny_shapes_is_a_coin():
    assert_mean(draws("beta", 1e-9, 3e-9), 0.25)


@pytest.mark.parametrize("name", DRAWS)
def test_arguments_out_of_range_give_nan(name):
    for position, allowed in enumerate(DRAWS[name].values()):
        for bad in (np.nan, *(x for x in (-1, 0, 0.5, 2) if not allowed.holds(x))):
            arguments = [bad if k == position else 1 for k in range(2)]
            assert np.isnan(draws(name, *arguments, size=3)).all(), arguments


def test_neighbouring_seeds_replicates_and_streams_are_unrelated():
    keys = [(seed, stream) for seed in (0, 1, 2**63 - 1) for stream in (FISH_STREAM, ENVIRONMENT_STREAM)]
    states = np.array([stream_seeds(seed, np.arange(4000), stream) for seed, stream in keys])
    assert len(np.unique(states.view(np.uint64))) == states.size
    first = np.array([[draws("normal", 0, 1, size=1, world=row[k : k + 1])[0] for k in range(4000)] for row in states])
    assert_law(first.ravel(), stats.norm.cdf)
    assert_mean((first[:, 1:] * first[:, :-1]).ravel(), 0)
    assert_mean((first[1:] * first[:-1]).ravel(), 0)
