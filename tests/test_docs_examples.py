"""Run the manual's examples as a reader would: each page from top to bottom, in an empty folder.

Python blocks share their names, lines that start with ``ibm`` are commands, and a block that follows "`NAME.toml`:" or
"`NAME.csv`:" is saved as that file. A ``text`` block must be part of what the example above it printed, but for the
digits, which may differ between processors.
"""

import importlib
import inspect
import re
import runpy
import shlex
from pathlib import Path

import pytest
import typer.main

import ibm
from ibm.cli.application import application, execute

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(?:`([\w.-]+\.(?:toml|csv))`:\n\n)?^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
REFERENCE = (ROOT / "docs/reference/python.md").read_text(encoding="utf-8")
STUDIES = (ROOT / "docs/guides/studies.md").read_text(encoding="utf-8")


def blocks(page):
    return BLOCK.findall((ROOT / page).read_text(encoding="utf-8"))


def commands(block):
    lines = re.findall(r"^(?:\$ )?ibm (.*)", block.replace("\\\n", " "), re.MULTILINE)
    return [shlex.split(line, comments=True) for line in lines]


def without_numbers(text):
    return " ".join(re.sub(r"-?\d[\d,.]*(e[-+]?\d+)?", "#", text).split())


@pytest.fixture
def follow(tmp_path, monkeypatch, capsys):
    """The explorer would wait for Ctrl+C, so here it only reads its scenario; tests/explore opens the page."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        ibm, "explore", lambda scenario, parameters=None, **_: ibm.check(scenario, parameters=parameters)
    )

    def follow(page):
        names, printed, examples = {"__name__": "example"}, "", 0
        for file, language, block in blocks(page):
            if file:
                Path(file).write_text(block, encoding="utf-8")
            elif language == "text":
                assert without_numbers(block) in without_numbers(printed)
            elif language == "python" or commands(block):
                if language == "python":
                    exec(compile(block, page, "exec"), names)
                for arguments in commands(block):
                    assert execute(arguments) == 0, (arguments, capsys.readouterr().err)
                printed, examples = capsys.readouterr().out, examples + 1
        assert examples, f"{page} has no examples"
        return names

    return follow


@pytest.mark.parametrize(
    "page",
    [
        "docs/guides/explorer.md",
        "docs/reference/python.md",
        "docs/methods/continuum.md",
        "docs/methods/validation.md",
        pytest.param("README.md", marks=pytest.mark.slow),
    ],
)
def test_examples_run(page, follow):
    follow(page)


@pytest.mark.filterwarnings("ignore:.*iterations.*:DeprecationWarning")
def test_mesa_examples_do_what_they_say(follow):
    names = follow("docs/guides/mesa.md")
    assert len({row["angling_yield"] for row in names["rows"]}) == 6
    assert list(names["surveys"]) == [year + 0.75 for year in range(8)]
    assert names["pond"].state["abundance"] == names["pond"].census["abundance"].iloc[-1] - 20


@pytest.mark.slow
def test_the_tutorial_supports_its_decision(follow):
    follow("docs/guides/tutorial.md")
    for folder, affordable in (("runs/limits", [254, 305, 356]), ("runs/doubt", [254, 305])):
        means = ibm.load(folder).census.query("time == 15").groupby("min_length").mean()
        assert list(means.index[means["rod_yield"] > 0.9 * means["rod_yield"][254]]) == affordable
        assert means["big"][305] > 1.4 * means["big"][254]


@pytest.mark.parametrize("page", ["README.md", "docs/guides/tutorial.md"])
def test_the_commands_of_slow_pages_have_the_options_shown(page):
    known = typer.main.get_command(application()).commands
    for name, *arguments in (x for _, _, block in blocks(page) for x in commands(block) if not x[0].startswith("-")):
        if "--help" not in arguments:
            known[name].make_context(name, arguments)


@pytest.mark.parametrize("module", ["aggregate", "checks", "continuum", "fishery", "report", "studies"])
def test_the_reference_has_every_name_of_the_analysis(module):
    names = set(importlib.import_module(f"ibm.analysis.{module}").__all__) - set(ibm.__all__)
    assert [name for name in names if f"`{name}`" not in REFERENCE] == []


def test_the_reference_has_every_public_name_and_no_other():
    assert set(re.findall(r"`ibm\.([a-zA-Z]\w*)", REFERENCE)) == set(ibm.__all__)
    members = [name for kind in (ibm.Scenario, ibm.Run) for name in vars(kind) if not name.startswith("_")]
    assert [name for name in members if f"`.{name}" not in REFERENCE] == []
    for name, arguments in re.findall(r"`ibm\.(\w+)\((.*?)\)`", REFERENCE):
        assert set(re.findall(r"\w+", arguments)) <= set(inspect.signature(getattr(ibm, name)).parameters), name


@pytest.mark.parametrize("script", re.findall(r"^python (\S+)$", STUDIES, re.MULTILINE))
def test_a_worked_study_finds_what_it_imports(script, monkeypatch):
    """The studies take minutes, so they are only loaded."""
    monkeypatch.syspath_prepend((ROOT / script).parent)
    assert callable(runpy.run_path(str(ROOT / script))["publish"])
