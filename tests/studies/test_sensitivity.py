"""Sobol and Morris indices against functions whose indices are known."""

import math
import sys

import numpy as np
import pytest
from ibm.analysis.studies.sensitivity.indices import design, sobol_indices
from known_populations import BIRTH_DEATH, within

import ibm

# Ishigami and Homma's function, plus noise whose phase turns so fast that shared random numbers do not cancel it.
ISHIGAMI = {
    "run": {"duration": 1, "seed": 1},
    "parameters": {"x": 0, "y": 0, "z": 0, "loudness": 3},
    "environment": {
        "outcome": {
            "start": "sin(x) + 7 * sin(y)**2 + 0.1 * z**4 * sin(x)"
            " + loudness * sqrt(2) * cos(1000 * (x + y + z) + uniform(low=0, high=2 * pi))"
        }
    },
}
RANGES = dict.fromkeys("xyz", (-math.pi, math.pi))
OF_X, OF_Y, OF_XZ = (1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * math.pi**8 / 225
VARIANCE = OF_X + OF_Y + OF_XZ
FIRST, TOTAL = np.array([[OF_X, OF_Y, 0], [OF_X + OF_XZ, OF_Y, OF_XZ]]) / VARIANCE


@pytest.mark.parametrize("samples", [64, pytest.param(1024, marks=pytest.mark.slow)])
def test_sobol_indices_of_a_noisy_ishigami_function(samples):
    study = ibm.sensitivity(ISHIGAMI, vary=RANGES, column="outcome", samples=samples, replicates=2)
    table = study.indices.sort_values("parameter")
    print(table.to_string(), study.noise.to_string())
    assert within(table, "first", FIRST).all()
    assert within(table, "total", TOTAL).all()
    assert within(study.noise, "variance", [VARIANCE, 9]).all()
    assert within(study.noise.iloc[1], "share", 9 / (9 + VARIANCE))


def test_noise_is_taken_out_of_the_indices():
    random = np.random.default_rng(1)
    x, y, z = design("sobol", RANGES, 8192, 1).transpose(2, 0, 1)
    runs = np.sin(x) + 7 * np.sin(y) ** 2 + 0.1 * z**4 * np.sin(x) + 4 * random.normal(size=(2, *x.shape))
    table, _ = sobol_indices(RANGES, runs, runs.var(axis=0, ddof=1), random)
    assert within(table, "first", FIRST).all()
    assert within(table, "total", TOTAL).all()
    assert not within(table, "total", table["total_with_noise"]).any()


@pytest.mark.slow
def test_sobol_indices_of_a_cohort():
    """The mean is start times survival: a product of independent factors."""
    ranges = {"start": (50, 150), "death": (0.1, 0.9)}
    study = ibm.sensitivity(BIRTH_DEATH, vary=ranges, parameters={"birth": 0}, time=1.5, samples=64)
    mean, square = ((math.exp(-0.1 * t) - math.exp(-0.9 * t)) / (0.8 * t) for t in (1.5, 3))
    alone = np.array([100**2 * (square - mean**2), 100**2 / 12 * mean**2])
    variance = 100**2 * (13 / 12 * square - mean**2)
    assert study.indices["parameter"].tolist() == ["death", "start"]
    assert within(study.indices, "first", alone / variance).all()
    assert within(study.indices, "total", 1 - alone[::-1] / variance).all()
    assert within(study.noise.iloc[0], "variance", variance)


def test_morris_effects_of_a_plane_and_the_floor_that_noise_sets():
    noise = "loudness * cos(1000 * (x + y + z) + uniform(low=0, high=2 * pi))"
    plane = {"environment.outcome.start": f"2 * x - 5 * y + {noise}"}
    options = {"vary": {"x": (0, 3), "y": (1, 4), "z": (0, 1)}, "column": "outcome", "method": "morris"}
    quiet = ibm.sensitivity(ISHIGAMI, parameters=plane | {"loudness": 0}, samples=4, **options).indices
    assert quiet["mu"].tolist() == pytest.approx([-15, 6, 0])
    assert quiet["mu_star"].tolist() == pytest.approx([15, 6, 0])
    assert quiet["noise"].tolist() == pytest.approx([0, 0, 0], abs=1e-9)
    loud = ibm.sensitivity(ISHIGAMI, parameters=plane, samples=40, **options).indices
    assert within(loud.iloc[2], "mu_star", loud["noise"].iloc[2])
    assert loud["noise"].iloc[2] > 0.5


def test_an_outcome_that_never_varies_has_no_indices(tmp_path):
    study = ibm.sensitivity(BIRTH_DEATH, vary={"death": (1, 2)}, time=0, samples=4, out=tmp_path)
    assert study.indices["total"].isna().all()
    assert "same in every run" in study.findings[0]


def test_an_undefined_outcome_names_the_point():
    scenario = BIRTH_DEATH.to_dict() | {"totals": {"mean_age": "mean(age)"}}
    with pytest.raises(ibm.RunError, match="mean_age is undefined in too many replicates at death = "):
        ibm.sensitivity(scenario, vary={"death": (5, 9)}, column="mean_age", samples=4)


def test_a_missing_salib_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "SALib.sample", None)
    with pytest.raises(ibm.InputError, match=r"\.\[sensitivity\]"):
        ibm.sensitivity(BIRTH_DEATH, vary={"death": (1, 2)})
