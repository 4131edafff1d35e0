"""``analysis/`` and ``scenarios/`` lie beside ``ibm/`` in a clone, and must be found inside it in any install."""

import ast
import fnmatch
import importlib
import os
import runpy
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from types import ModuleType, SimpleNamespace

import pytest

import ibm

ROOT = Path(__file__).parents[2]
SOURCES = ["ibm", "analysis", "scenarios"]
FIND = """
import importlib.util
for name in ("ibm.errors", "ibm.analysis.theory", "ibm.scenarios"):
    print(importlib.util.find_spec(name).origin)
"""


@pytest.fixture
def clone(tmp_path):
    for folder in SOURCES:
        shutil.copytree(ROOT / folder, tmp_path / "clone" / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for file in ("setup.py", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / file, tmp_path / "clone")
    return (tmp_path / "clone").resolve()


def output(*command, cwd):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def build_script(clone):
    return SimpleNamespace(**runpy.run_path(str(clone / "setup.py")))


def found_in(clone):
    return [str(clone / file) for file in ("ibm/errors.py", "analysis/theory/__init__.py", "scenarios/__init__.py")]


@pytest.mark.parametrize("options", [["-S"], []], ids=["nothing installed", "another copy installed"])
def test_a_clone_imports_its_own_parts(clone, options):
    assert output(sys.executable, *options, "-c", FIND, cwd=clone).splitlines() == found_in(clone)


def test_the_links_of_an_editable_install_show_one_package_and_follow_the_clone(clone, tmp_path):
    if not build_script(clone).link_as_installed(tmp_path / "links"):
        pytest.skip("this system allows no links")
    for file in ("py.typed", "__init__.py", "spec/scenario.py", "analysis/theory/growth.py"):
        assert (tmp_path / "links/ibm" / file).is_file()
    (clone / "ibm/added_later.py").touch()
    found = output(sys.executable, "-S", "-c", f"import ibm.added_later{FIND}", cwd=tmp_path / "links")
    assert found.splitlines() == found_in(clone)


def test_an_editable_install_does_without_links(clone, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError("a required privilege is not held")

    monkeypatch.setattr(Path, "symlink_to", refuse)
    assert not build_script(clone).link_as_installed(tmp_path / "links")
    assert not (tmp_path / "links").exists()


def test_every_source_file_ships(clone):
    (clone / "analysis/added/later").mkdir(parents=True)
    (clone / "analysis/added/later/page.html").touch()
    packages = build_script(clone).packages()
    settings = tomllib.loads((clone / "pyproject.toml").read_text(encoding="utf-8"))
    patterns = ["*.py", *settings["tool"]["setuptools"]["package-data"]["*"]]
    for file in (file.relative_to(clone) for folder in SOURCES for file in (clone / folder).rglob("[!.]*.*")):
        package = ".".join(file.parent.parts)
        assert (package if file.parts[0] == "ibm" else f"ibm.{package}") in packages
        assert any(fnmatch.fnmatch(file.name, pattern) for pattern in patterns), file


def test_type_checkers_are_shown_what_each_public_name_is():
    tree = ast.parse((ROOT / "ibm/__init__.py").read_text(encoding="utf-8"))
    [block] = [node for node in tree.body if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"]
    homes = {alias.asname: node.module for node in block.body for alias in node.names}
    assert sorted(homes) == ibm.__all__
    for name, home in homes.items():
        value = getattr(ibm, name)
        assert value is getattr(importlib.import_module(home), name) and not isinstance(value, ModuleType)


@pytest.mark.slow
@pytest.mark.parametrize("options", [[], ["--editable"]], ids=["plain", "editable"])
def test_a_real_install_runs_and_is_typed(clone, tmp_path, options):
    """The new environment borrows this one's libraries. pip needs its index, for setuptools."""
    pytest.importorskip("mypy")
    output(sys.executable, "-m", "venv", "--without-pip", "venv", cwd=tmp_path)
    python = tmp_path / "venv" / ("Scripts" if os.name == "nt" else "bin") / "python"
    output(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", *options, ".", cwd=clone)
    [site] = (tmp_path / "venv").rglob("site-packages")
    (site / "libraries.pth").write_text("\n".join(path for path in sys.path if path.endswith("site-packages")))
    script = "import ibm, ibm.analysis.theory\nibm.check('bass-pond')\nverb = ibm.predict\n"
    for folder in (clone, tmp_path):
        output(python, "-c", script, cwd=folder)
        (folder / "user.py").write_text(f"{script}reveal_type(verb)\n")
        shown = output(python, "-m", "mypy", "--cache-dir", tmp_path / "cache", "user.py", cwd=folder)
        assert "tolerance: float" in shown
