from pathlib import Path

import pytest
from run_cases import COHORT

from ibm.cli.application import execute
from ibm.experiment import block_sizes, collector


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("cohort.toml").write_text(COHORT)


@pytest.fixture
def small_parts(monkeypatch):
    """Blocks of a few replicates, each written at once."""
    monkeypatch.setattr(block_sizes, "MOST_FISH", 80)
    monkeypatch.setattr(collector, "HOLD_SECONDS", -1)


@pytest.fixture
def command(capsys):
    def call(*arguments):
        status = execute([*arguments[0].split(), *arguments[1:]])
        return (status, *capsys.readouterr())

    return call
