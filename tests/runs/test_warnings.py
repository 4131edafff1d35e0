import json
import pickle
import shutil
import warnings
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from report_pages import MARKUP, Shown

import ibm

pytestmark = [pytest.mark.usefixtures("engine"), pytest.mark.filterwarnings("error::ibm.ScenarioWarning")]

POND = {
    "run": {"duration": 2, "census": 1, "replicates": 20, "seed": 1},
    "parameters": {"sigma": 0.1, "natural": 0.2},
    "traits": {"length": {"birth": 1, "noise": "sigma * length"}, "weight": {"formula": "length**3"}},
    "environment": {"heat": {"noise": 1}, "warm": {"formula": "heat + 10"}, "food": {"drift": "heat"}},
    "totals": {"biomass": "sum(weight)"},
    "initial": [{"count": 10}],
    "events": {"died": {"kind": "death", "rate": "natural"}},
}


def pond(when=None, name="pond.toml", **changes):
    events = POND["events"] | ({"left": {"kind": "death", "when": when}} if when else {})
    scenario = ibm.Scenario(POND | {"events": events}, name=name).replace(changes)
    Path("pond.toml").write_text(scenario.to_toml())
    return scenario


def warned(call, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = call(*arguments, **options)
    return result, [x for x in caught if x.category is ibm.ScenarioWarning]


@pytest.mark.parametrize(("when", "read"), [("length > 2", "length"), ("weight > 8", "length"), ("warm > 12", "heat")])
def test_a_condition_on_noise_is_warned_of(when, read):
    found, (warning,) = warned(ibm.check, pond(when))
    assert found.warnings == (str(warning.message),)
    assert found.warnings[0].startswith(f"pond.toml, events.left.when: '{read}' has noise")
    assert all(x in found.warnings[0] for x in ("run.refine", "--step-bias", "a rate"))
    assert warning.filename == __file__
    copy = pickle.loads(pickle.dumps(warning.message))
    assert (copy.name, copy.key) == ("noisy-condition", "events.left.when")


@pytest.mark.parametrize(
    ("when", "changes"),
    [
        ("age > 1", {}),
        ("biomass > 20", {}),
        ("food > 1", {}),
        ("length > 2", {"sigma": 0}),
        ("length > 2", {"run.accept": ["noisy-condition"]}),
    ],
)
def test_other_conditions_are_not(when, changes):
    assert ibm.run(pond(when, **changes)).info["warnings"] == []


def test_a_noise_of_random_size_counts():
    assert warned(ibm.check, pond("length > 2", sigma="uniform(low=0, high=1)"))[1]


def test_no_shipped_scenario_is_warned_of():
    assert [x for name in ibm.list_scenarios() for x in ibm.check(name).warnings] == []


@pytest.mark.parametrize(
    ("accept", "message"),
    [(["coarse_step"], "did you mean 'coarse-step'"), ([[1]], "the warnings are"), ("coarse-step", "expected a list")],
)
def test_only_known_warnings_are_accepted(accept, message):
    with pytest.raises(ibm.InputError, match=f"pond.toml, run.accept.*{message}"):
        pond(**{"run.accept": accept})


@pytest.mark.parametrize(
    "line",
    [
        "check pond.toml",
        "check pond.toml --step-bias",
        "run pond.toml",
        "sweep pond.toml --vary sigma=0,0.1,0.2 --set run.accept=['coarse-step']",
        "export pond.toml --table census",
        "predict pond.toml --out pond.toml",
    ],
)
def test_each_command_prints_a_warning_once(command, line):
    pond("length > 2")
    for _ in range(2):
        _, printed, errors = command(line)
        assert "warning:" not in printed
        (found,) = [x for x in errors.splitlines() if x.startswith("warning:")]
        assert found.startswith("warning: pond.toml, events.left.when: ")


def test_a_warning_made_an_error_leaves_the_old_run():
    ibm.run(pond(), out="a")
    with pytest.raises(ibm.ScenarioWarning):
        ibm.run(pond("length > 2"), out="a", overwrite=True)
    assert ibm.load("a").info["complete"]


@pytest.mark.parametrize(("changes", "remedy"), [({}, "raise run.refine"), ({"run.step": 0.5}, "leave run.step out")])
@pytest.mark.parametrize("workers", [1, 3])
def test_a_coarse_step_is_judged_by_the_mean_over_replicates(engine, small_parts, changes, remedy, workers):
    engine(step_bias=lambda system, replicate: 0.098 * (replicate == 3))
    assert ibm.run(pond(**changes), workers=workers).info["step_bias"] == 0.0049
    engine(step_bias=lambda system, replicate: 0.102 * (replicate == 3))
    run, (warning,) = warned(ibm.run, pond(**changes), workers=workers, out="a")
    text = str(warning.message)
    assert text.startswith("pond.toml, run.step: ") and "0.51%" in text and remedy in text
    assert run.info["warnings"] == [{"name": "coarse-step", "key": "run.step", "message": text}]
    assert [str(x.message) for x in warned(ibm.load, "a")[1]] == [text]
    assert not ibm.run(pond(**changes, **{"run.accept": ["coarse-step"]})).info["warnings"]


@pytest.mark.parametrize("estimate", ["nan", "inf"])
def test_an_estimate_that_overflows_warns(engine, estimate):
    engine(step_bias=lambda system, replicate: float(estimate))
    run, (warning,) = warned(ibm.run, pond())
    assert "100% or more" in str(warning.message)
    assert run.info["step_bias"] == 1


def test_a_resume_counts_each_replicate_once(engine, small_parts):
    engine(step_bias=lambda system, replicate: 0.012 * (replicate < 20))
    warned(ibm.run, pond(), out="a")
    min(Path("a/histograms").iterdir()).write_text("damaged")
    for _ in range(2):  # the second has nothing to simulate
        run, caught = warned(ibm.run, "a", resume=True, replicates=40)
        assert (run.info["step_bias"], len(run.info["warnings"]), len(caught)) == (0.006, 1, 1)
    assert not ibm.run("a", resume=True, parameters={"run.accept": ["coarse-step"]}).info["warnings"]
    run = ibm.run(pond(), out="a", resume=True, replicates=60)
    assert (run.info["step_bias"], run.info["warnings"]) == (0.004, [])


def test_parts_without_an_estimate_do_not_dilute_it(engine):
    ibm.run(pond(), out="a")
    for file in Path("a/census").iterdir():
        pq.write_table(pq.read_table(file).replace_schema_metadata({"events": "0", "proposals": "0"}), file)
    engine(step_bias=lambda system, replicate: 0.006)
    assert warned(ibm.run, "a", resume=True, replicates=30)[0].info["step_bias"] == 0.006


def test_a_run_of_the_first_release_has_none_and_a_damaged_list_is_refused():
    shutil.copytree(Path(__file__).parent / "format-1", "old")
    info = ibm.load("old").info
    assert "warnings" not in info
    assert ibm.run("old", resume=True).info["warnings"] == []
    Path("old/run.json").write_text(json.dumps(info | {"warnings": ["text"]}))
    with pytest.raises(ibm.InputError, match=r"run\.json, warnings"):
        ibm.load("old")


def test_a_sweep_is_judged_by_point_and_its_report_shows_the_warning(engine):
    engine(step_bias=lambda system, replicate: system.values["natural"] / 100)
    _, (warning,) = warned(ibm.sweep, pond(name=MARKUP), vary={"natural": [0, 0.01, 0.7, 0.6]}, out="a")
    assert "0.7% at point 2 (natural = 0.7)" in str(warning.message)
    assert "1 more point" in str(warning.message)
    report, (_,) = warned(ibm.report, "a", show="abundance")
    assert str(warning.message) in Shown(report).text


def test_a_study_keeps_and_shows_its_warnings(engine):
    engine(
        lambda system, replicate: {"abundance": system.values["natural"] + replicate % 3},
        lambda system, replicate: 0.006 * (system.values["natural"] > 0.9),
    )
    options = {"vary": {"natural": (0, 1), "sigma": (0.1, 0.2)}, "method": "morris", "samples": 8, "replicates": 2}
    study, caught = warned(ibm.sensitivity, pond("length > 2", sigma=0), out="a", **options)
    assert [x.message.name for x in caught] == ["noisy-condition", "coarse-step"]
    assert [x["message"] for x in study.info["warnings"]] == [str(x.message) for x in caught]
    report, again = warned(ibm.report, "a")
    assert len(again) == 2
    assert all(str(x.message) in Shown(report).text for x in caught)
