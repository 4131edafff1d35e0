import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = ["cli", "experiment", "store", "model", "engine", "compiler", "spec", "formula"]


def imported_packages(folder):
    found = set()
    for path in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                found |= {f"{node.module}.{alias.name}" for alias in node.names}
    return {name.split(".")[1] for name in found if name.startswith("ibm.")}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    packages = imported_packages(ROOT / "ibm" / layer)
    assert packages
    assert not packages & {"analysis", *LAYERS[: LAYERS.index(layer)]}


@pytest.mark.parametrize("judge", ["theory", "continuum", "checks"])
def test_the_theory_shares_no_code_with_the_engine(judge):
    assert not imported_packages(ROOT / "analysis" / judge) & {"engine", "model"}
