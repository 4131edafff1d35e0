"""Imports point down the design's lists, at every depth, and no two modules need each other."""

import ast
import graphlib
import re
from functools import cache
from itertools import pairwise
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = {
    "ibm": ["analysis", "cli", "experiment", "store", "model", "engine", "compiler", "native", "spec", "formula"],
    "ibm.engine": ["host", "calendar", "independent", "coupled", "events", "timing", "growth", "state"],
    "ibm.analysis": [
        *("commands", "explore", "studies", "report", "observed", "export", "fishery"),
        *("checks", "aggregate", "continuum", "theory"),
    ],
    "ibm.analysis.continuum": ["step", "grid", "model"],
}


def name_of(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return ".".join(parts if parts[0] == "ibm" else ("ibm", *parts)).removesuffix(".__init__")


FILES = {name_of(path): path for top in ("ibm", "analysis") for path in sorted((ROOT / top).rglob("*.py"))}


def named_in(node, package):
    if isinstance(node, ast.Import):
        return [alias.name for alias in node.names]
    if isinstance(node, ast.ImportFrom):
        base = package.rsplit(".", node.level - 1)[0] if node.level else ""
        module = ".".join(filter(None, [base, node.module]))
        return [x if (x := f"{module}.{alias.name}") in FILES else module for alias in node.names]
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "import_module":
        return [arg.value for arg in node.args[:1] if isinstance(arg, ast.Constant)]
    return []


@cache
def imports(module):
    """Those inside functions too, and those by ``import_module``."""
    path = FILES[module]
    package = module if path.stem == "__init__" else module.rpartition(".")[0]
    nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    return {name for node in nodes for name in named_in(node, package) if name in FILES} - {module}


def inside(module, package):
    return module == package or module.startswith(f"{package}.")


def crossings(lower, upper):
    return [(x, y) for x in FILES if inside(x, lower) for y in imports(x) if inside(y, upper)]


@pytest.mark.parametrize("package", LAYERS)
def test_imports_point_down(package):
    layers = [f"{package}.{name}" for name in LAYERS[package]]
    assert set(layers) <= FILES.keys()
    assert any(crossings(upper, lower) for upper, lower in pairwise(layers))
    assert [x for i, lower in enumerate(layers) for upper in layers[:i] for x in crossings(lower, upper)] == []


@pytest.mark.parametrize("package", LAYERS)
def test_every_subfolder_has_a_place_in_the_layers(package):
    folders = {x for x, path in FILES.items() if path.stem == "__init__" and x.rpartition(".")[0] == package}
    assert folders - {"ibm.scenarios"} <= {f"{package}.{name}" for name in LAYERS[package]}


def test_the_parts_of_the_solver_do_not_import_its_drivers():
    solver = "ibm.analysis.continuum"
    parts = [f"{solver}.{name}" for name in LAYERS[solver]]
    assert [x for part in parts for x in crossings(part, solver) if not any(inside(x[1], y) for y in parts)] == []


def test_there_is_no_circle():
    graphlib.TopologicalSorter({module: imports(module) for module in FILES}).prepare()


@pytest.mark.parametrize("judge", ["theory", "continuum", "checks"])
def test_the_theory_shares_no_code_with_the_engine(judge):
    assert [x for y in ("engine", "model") for x in crossings(f"ibm.analysis.{judge}", f"ibm.{y}")] == []


def test_only_one_folder_reaches_into_numba():
    hooks = re.compile(r"\b(numba\.(core|extending)|llvmlite)\b|from numba import .*\b(core|extending)\b")
    reaching = {x for x, path in FILES.items() if hooks.search(path.read_text(encoding="utf-8"))}
    assert reaching and all(inside(module, "ibm.native") for module in reaching)
