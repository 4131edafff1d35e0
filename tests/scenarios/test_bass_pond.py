"""The claims that scenarios/bass-pond.toml makes about itself."""

import numpy as np
import pytest

import ibm

SETTLED = 15  # years


@pytest.fixture(scope="module")
def pond():
    return ibm.run("bass-pond", replicates=6, workers=1, record=["events", "fish"])


def final_abundance(years, **parameters):
    scenario = ibm.Scenario.from_file("bass-pond").replace({"run.duration": years} | parameters)
    return ibm.run(scenario, replicates=4, workers=1).census.query("time == @years")["abundance"].mean()


def test_persists_at_about_seventy_bass_a_hectare(pond):
    assert pond.census["abundance"].between(400, 1000).all()
    assert pond.census.query("time >= @SETTLED")["abundance"].mean() / 10 == pytest.approx(70, abs=5)


def test_size_structure_is_believable(pond):
    assert 40 <= pond.census.query("time >= @SETTLED")["psd"].mean() <= 70
    # Below stock size, then stock, quality, preferred, memorable and trophy (Gabelhouse 1984).
    classes = np.histogram(pond.fish.query("time >= @SETTLED")["length"], [0, 200, 300, 380, 510, 630, np.inf])[0]
    assert np.all(np.diff(classes) < 0)
    assert classes[4] > 0 and classes[5] < 0.002 * classes.sum()


def test_anglers_take_a_fifth_of_the_legal_fish(pond):
    """As a tagging study would find: the share of those legal at the turn of a year that are kept during it."""
    tagged = pond.fish.query("@SETTLED <= time < 30 and length >= 305")
    kept = pond.events.query("outcome == 'kept'").assign(time=lambda x: np.floor(x["time"]), id=lambda x: x["fish"])
    returned = tagged.merge(kept, on=["replicate", "time", "id"])
    assert kept["length"].min() >= 305
    assert 0.18 <= len(returned) / len(tagged) <= 0.22


def test_cannibalism_regulates_the_stock():
    usual = final_abundance(20)
    assert final_abundance(6, attack=0) > 10 * usual
    # Attack scales every meeting, so in the mean field the stock is inversely proportional to it.
    assert final_abundance(20, attack=0.16) == pytest.approx(usual / 2, rel=0.15)
