from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from run_cases import COHORT

from ibm.cli.application import execute
from ibm.experiment import block_sizes, collector
from ibm.experiment.jobs import simulator
from ibm.spec.scenario import system_of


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
def engine(monkeypatch):
    """Put known results in the engine's place. Both functions get the system and a replicate's number.

    ``columns`` gives a dictionary of census columns, the rest being 10; ``step_bias`` gives the engine's estimate.
    """

    def install(columns=lambda system, replicate: {}, step_bias=lambda system, replicate: 0.0):
        def simulate_block(scenario, seed, replicates, **options):
            system = system_of(scenario)
            times, each = system.run.census, [columns(system, x) for x in replicates]
            census = {"replicate": np.repeat(replicates, len(times)), "time": np.tile(times, len(replicates))}
            for name in system.columns:
                census[name] = np.concatenate([np.broadcast_to(x.get(name, 10.0), len(times)) for x in each])
            others = dict.fromkeys(("histograms", "parameters"), pa.table({"replicate": list(replicates)}))
            total = sum(step_bias(system, x) for x in replicates)
            return simulator().BlockResult(len(each), {"census": pa.table(census), **others}, 0, 0, None, None, total)

        monkeypatch.setattr(simulator(), "simulate_block", simulate_block)
        monkeypatch.setattr(simulator(), "warm_up", lambda *arguments, **options: None)

    install()
    return install


@pytest.fixture
def command(capsys):
    def call(*arguments):
        status = execute([*arguments[0].split(), *arguments[1:]])
        return (status, *capsys.readouterr())

    return call
