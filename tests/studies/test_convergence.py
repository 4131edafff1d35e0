"""The gaps to theory, against the master equation and against models where the theory is exact."""

import numpy as np
import pytest
from ibm.analysis.studies.convergence.gaps import distance
from ibm.analysis.studies.convergence.scaling import exponent, smallest_size
from ibm.analysis.studies.intervals import Interval
from known_populations import BIRTH_DEATH, LOGISTIC, logistic_chances, within

import ibm

TIMES = np.arange(1, 11) / 2


@pytest.fixture(scope="module")
def study():
    return ibm.converge(LOGISTIC, vary={"size": [15, 30, 60]}, replicates=6000, tolerance=0.02)


def exact_gaps(size):
    """The PDE stays at the size, where the Gaussian variance is 2 size (1 - exp(-2 t))."""
    chances = logistic_chances(TIMES, size)
    gaps = np.arange(chances.shape[1]) - size
    bias, square = chances @ gaps, chances @ gaps**2
    sd, gaussian = np.sqrt(square - bias**2), np.sqrt(-2 * size * np.expm1(-2 * TIMES))
    relative = {"gap": np.sqrt(square) / size, "bias": bias / size, "fluctuation": sd / size}
    relative["sd_gap"] = (sd - gaussian) / np.sqrt(np.mean(gaussian**2))
    return {name: np.sqrt(np.mean(values**2)) for name, values in relative.items()}


def test_gaps_match_the_master_equation(study):
    for row in study.gaps.to_dict("records"):
        for name, truth in exact_gaps(int(row["value"])).items():
            assert within(row, name, truth), (name, row)
        assert row["coverage"] == pytest.approx(0.95, abs=0.02)


def test_exponents_are_near_a_half_and_one(study):
    table = study.exponents.set_index("measure")
    assert table.loc["fluctuation", "exponent"] == pytest.approx(-0.5, abs=0.04)
    assert table.loc["bias", "exponent"] == pytest.approx(-1, abs=0.25)


def test_smallest_population_matches_the_master_equation(study):
    table = study.smallest.set_index("measure")
    assert within(table.loc["bias"], "population", next(n for n in range(30, 60) if exact_gaps(n)["bias"] < 0.02))
    assert table.loc["gap", "finding"] == "not met at the largest size"


def test_no_bias_is_found_where_the_mean_is_exact():
    found = ibm.converge(BIRTH_DEATH, vary={"start": [4, 20, 40]})
    assert found.gaps["replicates"].tolist() == [10_000, 2000, 1000]
    assert within(found.gaps, "bias", 0).all()
    assert within(found.exponents.iloc[0], "exponent", -0.5)
    assert np.isnan(found.exponents["exponent"].iloc[1])
    assert "at any size" in found.findings[-1]


def test_a_parameter_that_does_not_scale_the_population_is_refused():
    with pytest.raises(ibm.InputError, match="vary a parameter that scales it"):
        ibm.converge(BIRTH_DEATH, vary={"death": [1, 1.01]})


@pytest.mark.parametrize("truth", [0, 0.1, 0.5])
def test_distance_covers_the_truth_however_loud_the_noise(truth):
    random, covered = np.random.default_rng(1), 0
    for _ in range(100):
        noise = 0.05 * random.normal(size=(201, 10)).cumsum(axis=1)
        seen = truth + noise[0]
        found = distance(np.vstack([seen, seen + noise[1:]]), 0)
        covered += found.low <= truth <= found.high
    assert covered >= 88


def test_the_fit_stops_at_the_first_gap_that_is_lost_in_noise():
    sizes, gaps = np.array([10, 100, 1000, 10_000.0]), np.array([0.1, 0.01, 0.001, 0.005])
    slope, used = exponent(sizes, Interval(gaps, gaps * [0.9, 0.9, 0, 0.9], gaps * 1.1))
    assert (slope.estimate, used) == (pytest.approx(-1), 2)


def test_the_smallest_size_interpolates_a_power_law():
    sizes = np.array([10, 100, 1000.0])
    gaps = Interval(*(factor / np.sqrt(sizes) for factor in (1, 0.9, 1.1)))
    assert smallest_size(sizes, gaps, 0.05) == (pytest.approx((400, 324, 484)), "found")
    assert smallest_size(sizes, gaps, 0.5)[1] == "met at every size tried"
