import math

import numpy as np
import pandas as pd
import pytest
from ibm.analysis.fishery.ensemble import Ensemble
from ibm.analysis.observed.comparison import compare_with
from ibm.analysis.observed.ranks import rank_sample, rank_series, simulated_samples
from ibm.analysis.report import compare, plot_observed
from report_pages import POND
from scipy import stats

import ibm


def rejections(rank, trials=1000):
    return sum(rank().p_value <= 0.05 for _ in range(trials))


def is_five_percent(count, trials=1000):
    return stats.binomtest(count, trials, 0.05).pvalue > 0.001


@pytest.mark.parametrize("size", [15, 2000])
def test_a_true_sample_is_unusual_once_in_twenty_although_ponds_differ(size):
    generator = np.random.default_rng(1)

    def rank():
        samples = simulated_samples(generator.dirichlet([4, 8, 6, 3, 1], 40), size, generator)
        return rank_sample(samples[0], samples[1:])

    assert is_five_percent(rejections(rank))


def test_a_true_series_is_unusual_once_in_twenty_although_it_has_memory():
    generator = np.random.default_rng(2)

    def rank(shift=0):
        paths = np.exp(generator.normal(size=(40, 12)).cumsum(axis=1) / 10)
        return rank_series(paths[0] + shift, paths[1:])

    assert is_five_percent(rejections(rank))
    assert rejections(lambda: rank(0.6), 100) > 80


def test_the_same_gap_is_unusual_only_in_a_large_sample(pond, survey):
    # At time 0 ages are uniform on 0 to 4, so lengths follow from the growth curve. With 4.6 they are 15% too old.
    def lengths(size, oldest):
        ages = oldest * (np.arange(size) + 0.5) / size
        return survey("length\n" + "\n".join(map(str, 450 - 430 * np.exp(-0.4 * ages))), at=0)

    assert compare(pond, lengths(20, 4.6)).unusual is False
    assert compare(pond, lengths(2000, 4.6)).unusual is True
    assert compare(pond, lengths(2000, 4)).unusual is False


def test_other_replicates_of_the_scenario_are_seldom_unusual(pond, survey):
    ensemble = Ensemble(pond)

    def unusual(**parameters):
        census = ibm.run(POND, seed=2, replicates=40, parameters=parameters, workers=1).census
        files = (x[["time", "abundance"]].to_csv(index=False) for _, x in census.groupby("replicate"))
        return sum(compare_with(ensemble, survey(text)).unusual for text in files)

    assert unusual() <= stats.binom.ppf(0.999, 40, 0.05)
    assert unusual(natural=0.5) >= 36


def test_filters_counts_and_units(pond, survey):
    text = "Netting, May\n\nSpecies;TL in;Count\nBass;6,5;2\nbass ;8;3\nBass;12,5;5\nCarp;20;1\nBass;2;4\n"
    options = {"measure": "length", "column": "tl in", "where": {"species": "bass"}, "between": (100, math.inf)}
    found = compare(pond, survey(text, times=25, at=1, **options), psd=(200, 300))
    assert found.table.query("observed > 0").set_index("low")["observed"].to_dict() == {150: 2, 200: 3, 300: 5}
    assert found.table["simulated"].sum() == pytest.approx(10)
    assert "Measured PSD is 62.5 (95% interval 31 to 86)" in found.findings[-1]
    assert "Left out 4 measured fish outside the sizes asked for." in found.notes
    assert plot_observed(pond, found).lines[0].get_ydata().sum() == 10
    with pytest.warns(ibm.ScenarioWarning, match="--times 25.4"):
        inches = compare(pond, survey(text, at=1, **options | {"between": None}))
    assert "convert with --times" in inches.notes[0]


def test_a_series_of_catch_per_effort_with_its_errors(pond, survey):
    caught = pond.census.pivot(index="replicate", columns="time", values="rod_caught")
    cpue = (caught[[1.0, 2.0, 3.0]].diff(axis=1).mean() / 0.7).dropna()
    rows = pd.DataFrame({"Year": [2013, 2012, 2030], "rate": [2 * cpue[3], 2 * cpue[2], 1], "se": 60})
    options = {"measure": "rod_cpue", "column": "rate", "time_origin": 2010}
    exact = compare(pond, survey(rows.to_csv(index=False), **options))
    assert exact.table["simulated"].to_numpy() == pytest.approx(cpue.to_numpy())
    assert exact.p_value == 1 / 61
    assert "Left out row 4: outside the time that the run covers." in exact.notes
    assert compare(pond, survey(rows.to_csv(index=False), error="se", **options)).unusual is False


def test_too_few_replicates_give_no_judgement(survey):
    found = compare(ibm.run(POND, replicates=18, workers=1), survey("length\n1\n2\n"))
    assert found.unusual is None
    assert "Too few replicates" in found.summary
    empty = ibm.run(POND, parameters={"stocked": 0}, workers=1)
    found = compare(empty, survey("length\n100\n"))
    assert (found.surveys, found.unusual) == (0, None)
    assert "60 of 60 replicates have no such fish to sample." in found.notes
    assert plot_observed(empty, found).lines[0].get_ydata().sum() == 1


@pytest.mark.parametrize(
    ("text", "options", "says"),
    [
        ("tl\n100\n", {}, "no column names anything that the run recorded"),
        ("length\n100\n", {"measure": "lenght"}, "did you mean 'length'"),
        ("length,n\n100,3\n", {}, "pass --count 'n'"),
        ("length,Fish count\n100,3\n", {}, "pass --count 'Fish count'"),
        ("length,count\n100,1.5\n", {}, "row 2: the count 1.5 is not a whole number"),
        ("length,count\n100,0\n", {}, "no fish is left"),
        ("length,net\n100,1\n,2\n", {}, "--ignore-row 3 or --skip-missing"),
        ("length\n100\n-99\n", {}, "--na=-99"),
        ("length,kind\n100,bass\n", {"where": {"kind": "pike"}}, "the values present are 'bass'"),
        ("length\n100\n", {"between": (110, 300)}, "the nearest to 110 is 100"),
        ("length\n100\n", {"between": (300, 100)}, "the smaller first"),
        ("length\n100\n", {"at": 0.7}, "not a census time"),
        ("length\n100\n", {"times": 0}, "--times must be"),
        ("length,se\n100,1\n", {"error": "se"}, "--error does not apply to a sample"),
        ("abundance\n100\n", {}, "no column of times"),
        ("time,abundance,biomass\n1,2,3\n", {}, "choose one with --measure"),
        ("year,abundance\n2010,100\n", {}, "--time-origin"),
        ("time,abundance\n1,100\n1.2,90\n", {}, "row 3: time 1.2 is not a census time"),
        ("time,abundance\n1,100\n1,90\n", {}, "row 3: row 2 has the same time"),
        ("time,rod_harvest\n1.5,10\n", {}, "not the end of a period"),
    ],
)
def test_a_doubtful_file_is_refused_with_the_cause(pond, survey, text, options, says):
    with pytest.raises(ibm.InputError, match=says):
        compare(pond, survey(text, **options))
