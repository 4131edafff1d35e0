"""Small scenarios in which features meet. Each file states its right values, as ``# run: column@time = value``."""

import re
from pathlib import Path

import pytest
from engine.trials import SIGMAS, Trial

from ibm.model.block import program_of
from ibm.spec.scenario import Scenario, system_of

FILES = sorted(Path(__file__).with_name("pitfalls").glob("*.toml"))
CLAIM = re.compile(r"(\w+)(?:@([\d.]+))? = ([\d.]+)(?: within ([\d.]+)%)?")


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_the_right_value_on_either_loop(path):
    claims = CLAIM.findall(re.search(r"^# run: (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)[1])
    scenario = Scenario.from_file(path)
    run = system_of(scenario).run
    assert claims
    for coupled in {True, program_of(scenario).coupled}:
        trial = Trial(scenario, run.replicates, coupled=coupled, seed=20 if run.seed is None else run.seed)
        assert trial.result.step_bias < 0.005 * run.replicates
        for column, time, right, percent in claims:
            sample = trial.at(float(time or run.duration))[column]
            allowed = SIGMAS * (sample.sem() if len(sample) > 1 else 0) + float(percent or 1e-4) / 100 * float(right)
            assert sample.mean() == pytest.approx(float(right), rel=0, abs=allowed), (column, coupled)
