"""The three commands as users meet them: what they print and write, and what they refuse."""

import json
import shlex

import pandas as pd
import pytest
from known_populations import BIRTH_DEATH

import ibm
from ibm.cli.application import execute


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "pond.toml").write_text(BIRTH_DEATH.to_toml())

    def call(line):
        verb, *options = shlex.split(line)
        return execute([verb, "pond.toml", *options]), *capsys.readouterr()

    return call


@pytest.mark.parametrize(
    ("line", "table", "words"),
    [
        ("viability --threshold 2,1 --vary start=5,40 --rare --paths 200", "risk", "falling to 2 fish or fewer"),
        ("converge --vary start=5,20,80 --replicates 50", "gaps", "The fluctuation scales as"),
        ("sensitivity --vary start=5:50 --vary death=0.8:1.2 --samples 8", "indices", "replicate noise"),
        ("sensitivity --vary start=5:50 --method morris --samples 4", "indices", "mean absolute effect"),
    ],
)
def test_a_study_prints_a_table_and_writes_its_folder(command, tmp_path, line, table, words):
    status, printed, _ = command(f"{line} --seed 7 --set birth=0.7 --workers 2")
    (folder,) = (tmp_path / "runs").iterdir()
    assert status == 0
    assert words in printed
    assert "95% interval" in printed
    assert len(pd.read_parquet(folder / table))
    assert json.loads((folder / "study.json").read_text())["info"]["seed"] == 7
    assert ibm.Scenario.from_file(folder / "scenario.toml").parameters["birth"] == 0.7
    page = (folder / "report.html").read_text("utf-8")
    assert "<img" in page
    assert execute(["report", str(folder), "--out", "again.html"]) == 0
    assert (tmp_path / "again.html").read_text("utf-8") == page


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("viability --threshold -1", "threshold: expected a whole number"),
        ("viability --threshold many", "threshold: expected a whole number"),
        ("viability --risk 5", "risk must be a fraction"),
        ("viability --replicates 1", "replicates: expected a whole number from 10"),
        ("viability --vary strat=1,2", "did you mean 'start'"),
        ("viability --vary start=1,2 --set start=3", "both set and varied"),
        ("viability --out pond.toml", "overwrites nothing"),
        ("viability --out .", "overwrites nothing"),
        ("viability --out pond.toml/inside", "cannot write"),
        ("converge --vary start=10", "different numbers"),
        ("converge --vary start=10,nan", "different numbers"),
        ("converge --vary start=1,2 --vary birth=1,2", "exactly one parameter"),
        ("converge --vary start=1,2 --column abundanse", "did you mean 'abundance'"),
        ("converge --vary run.seed=1,2", "cannot be varied"),
        ("sensitivity --vary death=2:1", "lowest and a higher"),
        ("sensitivity --vary death=1,2", "lowest and a higher"),
        ("sensitivity --vary death=1:2 --samples 100", "such as 128"),
        ("sensitivity --vary death=1:2 --time 9", "within the run"),
        ("sensitivity --vary death=1:2 --method fast", "'sobol' or 'morris'"),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(command, tmp_path, line, cause):
    status, printed, complaint = command(line)
    assert (status, printed) == (2, "")
    assert cause in complaint
    assert [path.name for path in tmp_path.iterdir()] == ["pond.toml"]


def test_a_fault_names_the_size_that_met_it(command):
    status, _, complaint = command("viability --vary start=5,500 --set run.max_fish=200 --replicates 10")
    assert status == 3
    assert complaint.startswith("At start = 500: ")


def test_a_damaged_study_is_explained(tmp_path):
    ibm.viability(BIRTH_DEATH, replicates=10, out=tmp_path)
    (tmp_path / "risk" / "part-0.parquet").write_bytes(b"not a table")
    with pytest.raises(ibm.InputError, match="cannot read the study"):
        ibm.report(tmp_path)


def assert_same(one, other):
    for name, table in one.tables.items():
        pd.testing.assert_frame_equal(table, other.tables[name], check_exact=True)


def test_the_recorded_seed_repeats_a_study_on_any_number_of_workers():
    options = {"rare": True, "paths": 400, "parameters": {"run.seed": None, "death": "uniform(low=0.1, high=0.2)"}}
    first = ibm.viability(BIRTH_DEATH, workers=1, **options)
    assert_same(first, ibm.viability(first.scenario, rare=True, paths=400, workers=3))


@pytest.mark.slow
def test_dask_gives_the_same_tables():
    from distributed import Client

    options = {"rare": True, "paths": 200, "replicates": 100}
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=2, threads_per_worker=1, **loopback) as client:
        remote = ibm.viability(BIRTH_DEATH, scheduler=client, **options)
    assert_same(remote, ibm.viability(BIRTH_DEATH, **options))


@pytest.mark.parametrize("name", ["small-pond", "leslie-depletion"])
def test_the_scenarios_of_the_worked_studies_run(name):
    census = ibm.run(name, replicates=3).census
    assert (census.query("time == 0")["abundance"] > 0).all()
    assert census["abundance"].nunique() > 3
