import numpy as np
import pandas as pd
import pytest
from checks.census_doctoring import paths_of, scenario, with_census, with_paths
from ibm.analysis import aggregate
from ibm.analysis.aggregate import censuses
from scipy import stats

import ibm
from ibm.store.moments import Moments

FISHED = scenario(
    size=40,
    duration=6,
    census=0.25,
    traits={"weight": {"birth": "uniform(low=1, high=3)"}},
    totals={"mean_weight": "mean(weight)"},
    histograms={"weight": {"edges": [1, 1.5, 3]}},
    gears={"net": {"effort": 0.2}},
)


@pytest.fixture(scope="module")
def run():
    whole = ibm.run(FISHED, replicates=400, seed=1)
    return with_census(whole, whole.census, parts=7)


@pytest.fixture(scope="module")
def cohort():
    return ibm.run(scenario(size=500), replicates=200, seed=1)


def test_moments_keep_their_digits_across_blocks():
    values = np.random.default_rng(1).gamma(0.5, size=(500, 2))
    moments = Moments(np.array_split(values + 1e8, [1, 3, 200]))
    second, fourth = (stats.moment(values, x) for x in (2, 4))
    np.testing.assert_allclose(moments.variance, values.var(axis=0, ddof=1), rtol=1e-6)
    np.testing.assert_allclose(moments.variance_se, np.sqrt((fourth - second**2) / 500), rtol=0.01)


def test_summary_matches_pandas_and_leaves_out_undefined_values(run):
    found = aggregate.summary(run, "mean_weight").set_index("time")
    expected = run.census.groupby("time")["mean_weight"].agg(["count", "mean", "var", "sem", "min"])
    assert expected["count"].iloc[-1] < 400
    np.testing.assert_allclose(found[["replicates", "mean", "variance", "mean_se", "min"]], expected)


@pytest.mark.parametrize("held", [10**7, 4000])
def test_quantiles_are_exact_however_little_is_held(run, monkeypatch, held):
    monkeypatch.setattr(censuses, "HELD", held)
    found = aggregate.quantiles(run, ["abundance", "mean_weight"], probabilities=[0, 0.3, 1])
    for column, rows in found.groupby("column"):
        np.testing.assert_allclose(rows["value"], run.census.groupby("time")[column].quantile([0, 0.3, 1]))
    assert ((found["low"] <= found["value"]) & (found["value"] <= found["high"])).all()


def test_standard_errors_match_the_scatter_of_estimates(run):
    """Each census time holds an independent sample of a skewed law."""
    random, rows = np.random.default_rng(2), []
    for _ in range(12):
        drawn = with_census(run, run.census.assign(mean_weight=random.exponential(size=len(run.census))))
        table = aggregate.summary(drawn, "mean_weight")
        matrix = aggregate.covariance(drawn, [("mean_weight", x) for x in table["time"]])
        median = aggregate.quantiles(drawn, "mean_weight", probabilities=[0.5])
        rows.append(table.join(median[["value", "se", "low", "high"]]).assign(c=matrix.value[0], c_se=matrix.se[0])[1:])
    found = pd.concat(rows)
    for value, se in (
        ("mean", "mean_se"),
        ("variance", "variance_se"),
        ("sd", "sd_se"),
        ("value", "se"),
        ("c", "c_se"),
    ):
        assert found[se].mean() == pytest.approx(found[value].std(), rel=0.17), value
    assert ((found["low"] < np.log(2)) & (np.log(2) < found["high"])).mean() > 0.91


def test_covariance_matches_pandas(run):
    entries = [("abundance", 1), ("net_kept", 3), ("mean_weight", 6)]
    table = pd.DataFrame({name: paths_of(run, name)[:, 4 * time] for name, time in entries})
    np.testing.assert_allclose(aggregate.covariance(run, entries).value, table.cov())


def assert_near(table, name, expected, slack=0.0):
    assert np.all(np.abs(table[name] - expected) <= 4 * table[f"{name}_se"] + slack + 1e-9), name


def test_demographic_tables_match_the_closed_forms(run):
    life, catch = aggregate.life_table(run), aggregate.catch_table(run)
    alive, dying = np.exp(-0.6 * life["start"]), 1 - np.exp(-0.15)
    assert_near(life, "survivorship", alive)
    assert_near(life, "mortality", dying)
    assert_near(life, "hazard", 0.6, 0.002)
    assert_near(life, "net_kept_rate", 0.2, 0.001)
    assert_near(life, "life_expectancy", (1 - np.exp(-0.6 * (6 - life["start"]))) / 0.6, 0.004)
    assert life["mortality_se"][0] == pytest.approx(np.sqrt(dying * (1 - dying) / 16_000), rel=0.15)
    assert_near(catch, "net_kept", 40 * alive * dying / 3)
    assert_near(catch, "net_yield", 80 * alive * dying / 3)
    assert_near(catch, "production", 0)
    spectrum = aggregate.size_spectrum(run, "weight").query("time == 1")
    assert_near(spectrum, "share", [0, 0.25, 0.75, 0])
    assert_near(spectrum[1:3], "density", 20 * np.exp(-0.6))


def test_a_closed_cohort_is_binomial_and_the_poisson_error_is_shown(cohort):
    ranking = aggregate.rank_cohorts(cohort)
    assert ranking.best == "binomial" and ranking.models["delta_bic"][1] > 10
    last = ranking.variances.iloc[-1]
    assert last["poisson_error"] == pytest.approx(np.exp(2) - 1, rel=0.04)
    assert abs(last["observed"] - last["binomial"]) < 4 * last["observed_se"] < last["poisson"] - last["observed"]


def test_the_other_laws_win_on_their_own_data(cohort):
    random, survival = np.random.default_rng(3), np.exp(-0.2 * np.arange(11))
    deaths = random.poisson(-5000 * np.diff(survival, prepend=1), (200, 11))
    assert aggregate.rank_cohorts(with_paths(cohort, 5000 - deaths.cumsum(axis=1))).best == "poisson"
    shocks = np.c_[np.zeros(200), random.normal(0, 0.04, (200, 10))].cumsum(axis=1)
    assert aggregate.rank_cohorts(with_paths(cohort, 1e5 * survival * np.exp(shocks))).best == "lognormal"


def test_a_sweep_is_read_one_point_at_a_time():
    sweep = ibm.sweep(scenario(size=5), vary={"size": [5, 9], "run.duration": [2, 4]}, replicates=3, seed=1)
    for point, size, duration in sweep.points[["point", "size", "run.duration"]].to_numpy():
        found = aggregate.summary(sweep, "abundance", point=point)
        assert (found["mean"][0], found["time"].iloc[-1]) == (size, duration)
    with pytest.raises(ibm.InputError, match="point="):
        aggregate.summary(sweep)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda run: aggregate.summary(run, "abundanse"), "did you mean 'abundance'"),
        (lambda run: aggregate.covariance(run, [("abundance", 0.3)]), "nearest is 0.25"),
        (lambda run: aggregate.quantiles(run, probabilities=[50]), "between 0 and 1"),
        (lambda run: aggregate.size_spectrum(run, "length"), "no histogram"),
        (lambda run: aggregate.summary(with_census(run, run.census.drop(index=30))), "replicate 1 has 24 rows"),
        (lambda run: aggregate.summary(with_census(run, run.census.replace({"time": {1.0: 2.0}}))), "same row twice"),
    ],
)
def test_bad_input_is_named(run, call, message):
    with pytest.raises(ibm.InputError, match=message):
        call(run)
