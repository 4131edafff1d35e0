import socket
import sys
import types
from importlib import metadata

import numpy as np
import pandas as pd
import pytest
from ibm.analysis.explore.controls import SEED, Slider, chosen_scenario, describe_controls
from ibm.analysis.explore.drawing import draw_series, draw_sizes
from ibm.analysis.explore.playback import MOST_STEPS, Playback
from ibm.analysis.explore.predictions import prediction_of
from matplotlib.figure import Figure

import ibm
from ibm.cli.application import execute
from ibm.spec.scenario import system_of

COHORT = ibm.Scenario(
    {
        "run": {"duration": 1.25, "census": 0.25, "seed": 3},
        "parameters": {"fish": 400, "natural": 1 / 3, "growth": "2 * 50"},
        "traits": {"length": {"birth": "uniform(low=0, high=100)", "drift": "growth"}},
        "histograms": {"age": {"edges": [0, 1]}, "length": {"from": 0, "to": 200, "bins": 4}},
        "initial": [{"count": "fish"}],
        "events": {"deaths": {"kind": "death", "rate": "natural"}},
    }
)


def positions(scenario, **moved):
    start = {key: control["value"] for key, control in describe_controls(scenario).items()}
    return start | {f"parameters.{name}": value for name, value in moved.items()}


def played(scenario, **moved):
    playback = Playback(scenario, **positions(scenario, **moved))
    while playback.running:
        playback.step()
    return playback


@pytest.mark.parametrize(
    "value", [0, 1, 2, 305, -7, 0.08, 1 / 3, -5.528, 1.2345e-9, 9.9999e-7, 123456789, 1e300, 5e-324]
)
def test_a_slider_starts_on_its_grid_at_the_exact_value(value):
    slider = Slider("x", value)
    shown = slider.describe()
    assert shown["min"] <= shown["value"] <= shown["max"]
    assert "e" not in repr(shown["step"]) or shown["step"] >= 1e-6  # JavaScript writes these without an exponent
    assert shown["value"] / shown["step"] == pytest.approx(round(shown["value"] / shown["step"]), abs=1e-8)
    assert slider.value_at(float(shown["value"])) == value
    assert slider.value_at(2 * shown["value"]) == pytest.approx(2 * value, rel=0.005, abs=0)


def test_untouched_controls_change_nothing_and_an_empty_seed_is_fresh():
    assert chosen_scenario(COHORT, positions(COHORT)).to_dict() == COHORT.to_dict()
    seeds = {system_of(chosen_scenario(COHORT, positions(COHORT) | {SEED: " "})).run.seed for _ in range(3)}
    assert len(seeds) == 3


def test_playing_gives_the_first_replicate_of_a_run_census_by_census():
    playback = played(COHORT, fish=300.0, growth="80")
    run = ibm.run(COHORT, parameters={"fish": 300, "growth": 80}, workers=1)
    assert (playback.steps, playback.time, playback.message) == (5, 1.25, "")
    pd.testing.assert_frame_equal(playback.frame.census, run.census)
    assert playback.frame.bins["count"].tolist() == run.histograms.query("time == 1.25")["count"].tolist()


def test_a_long_run_with_many_censuses_takes_few_steps():
    playback = played(COHORT.replace({"run.duration": 1e9, "run.census": 1e9 / 201}))
    assert playback.steps <= MOST_STEPS
    assert playback.time == 1e9


def test_faults_become_messages():
    assert "parameters.growth" in played(COHORT, growth="2 *").message
    assert "seed" in Playback(COHORT, **positions(COHORT) | {SEED: "soon"}).message
    stopped = played(COHORT.replace({"events.deaths.rate": "0.6 - time"}))
    assert "events.deaths.rate" in stopped.message
    assert 0 < stopped.time < 1.25
    stopped.step()
    assert not stopped.running


def test_the_pictures_hold_the_run_and_the_solution_for_the_chosen_parameters():
    playback = played(COHORT, natural=0.8)
    system, prediction = system_of(playback.chosen), prediction_of(COHORT, playback.chosen)
    assert prediction_of(COHORT, playback.chosen.replace({"run.seed": 9})) is prediction
    course, sizes = Figure().subplots(2)
    draw_series(course, system, playback.frame, prediction, "abundance")
    draw_sizes(sizes, system, playback.frame, prediction, "length", log=False)
    assert list(course.lines[0].get_ydata()) == playback.frame.census["abundance"].tolist()
    assert list(course.lines[1].get_ydata()) == pytest.approx(400 * np.exp(-0.8 * np.arange(6) / 4), rel=0.01)
    # The survivors are spread evenly from 125 to 225.
    assert sizes.lines[0].get_ydata() == pytest.approx(400 / np.e * np.array([0, 0, 0.25, 0.5]), abs=2)
    beyond = playback.frame.census["abundance"].iloc[-1] - sizes.patches[0].get_data().values.sum()
    assert sizes.texts[0].get_text() == f"fish off the axis: {beyond:.0f} above"


def test_without_the_extra_the_command_says_how_to_get_it(monkeypatch, capsys):
    def absent(name):
        raise metadata.PackageNotFoundError(name)

    monkeypatch.setattr(metadata, "version", absent)
    assert execute(["explore", "bass-pond"]) == 2
    assert 'pip install ".[explore]"' in capsys.readouterr().err


@pytest.mark.parametrize(("option", "cause"), [("--set=efort=1", "did you mean 'effort'"), ("--port=70000", "port")])
def test_bad_options_are_refused_before_anything_is_served(option, cause, capsys):
    assert execute(["explore", "bass-pond", option]) == 2
    assert cause in capsys.readouterr().err


def test_a_port_in_use_is_refused():
    pytest.importorskip("solara")
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(ibm.InputError, match="cannot listen"):
        ibm.explore(COHORT, port=taken.getsockname()[1], browser=False)


def test_a_notebook_gets_the_page_with_a_slider_for_each_number(monkeypatch):
    solara = pytest.importorskip("solara")
    with monkeypatch.context() as patch:
        patch.setattr(sys.modules["IPython"], "get_ipython", lambda: types.SimpleNamespace(kernel=object()))
        page = ibm.explore(COHORT, parameters={"fish": 50})
    _, rendered = solara.render(solara.AppLayout(children=[page]), handle_error=False)
    sliders = {x.label: x.v_model for x in rendered.find(pytest.importorskip("ipyvuetify").Slider).widgets}
    rendered.close()
    assert (sliders["fish"], sliders["natural"]) == (50, 0.333)
