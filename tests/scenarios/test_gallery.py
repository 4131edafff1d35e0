"""Every shipped scenario against its theory, and the page that shows them."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from docs.gallery.__main__ import build
from docs.gallery.beyond import daphnia_limit
from docs.gallery.catalogue import EXHIBITS
from docs.gallery.comparison import Panel, counts, means, variances
from docs.gallery.trial import Trial
from ibm.spec.files import shipped_scenarios

DOCS = Path(__file__).parents[2] / "docs"


def disagreements(panels):
    assert panels and all(panel.series for panel in panels)
    return [
        f"{panel.y_label}, {series.label}: gap over tolerance {np.round(series.gap / series.tolerance, 2)}"
        for panel in panels
        for series in panel.series
        if not series.agrees
    ]


@pytest.mark.parametrize("name", EXHIBITS)
def test_scenario_agrees_with_its_theory(name):
    exhibit = EXHIBITS[name]
    assert not disagreements(exhibit.compare(Trial(name, exhibit.quick)))


@pytest.mark.slow
@pytest.mark.parametrize("name", EXHIBITS)
def test_scenario_agrees_closely_and_not_with_a_slightly_wrong_theory(name):
    exhibit = EXHIBITS[name]
    trial = Trial(name, exhibit.strict)
    assert not disagreements(exhibit.compare(trial))
    parameter, factor = exhibit.control
    vars(trial.given)[parameter] *= factor
    assert disagreements(exhibit.compare(trial))


def test_daphnia_reference_ends_at_the_known_equilibrium():
    ends = daphnia_limit(Trial("daphnia", 1), np.array([0, 200]))[:, -1]
    assert ends == pytest.approx([2.66391083, 0.48728258, 1.15522277], rel=2e-4)


@pytest.mark.parametrize("name", shipped_scenarios())
def test_shipped_scenario_is_described_seeded_and_shown(name):
    trial = Trial(name, 1)
    assert re.fullmatch("[a-z]+(-[a-z]+)*", name)
    assert 20 < len(trial.scenario.description) <= 90
    assert trial.settings.seed >= 0
    page = "gallery.md" if name in EXHIBITS else "studies.md"
    assert name in (DOCS / "guides" / page).read_text(encoding="utf-8")


def test_rule_of_agreement():
    values = np.random.default_rng(1).normal(10, 2, (10_000, 1))  # the mean has a standard error of 0.02
    assert means("", [0], values, 10).agrees
    assert not means("", [0], values, 10.2).agrees
    assert means("", [0], values, 10.2, allowance=0.2).agrees
    assert not means("", [0], values * np.nan, 10).agrees
    assert not counts("", [0], values, 0).agrees
    assert variances("", [0], values, 4).agrees
    assert not variances("", [0], values, 4.5).agrees


def test_page_is_rebuilt_and_reports_a_disagreement(tmp_path):
    right = replace(EXHIBITS["weibull-cohort"], strict=100)
    assert build(tmp_path, {"Right": [right]})
    page = (tmp_path / "guides/gallery.md").read_text(encoding="utf-8")
    assert right.question in page and "**no**" not in page
    assert (tmp_path / re.search(r"\(\.\./(images/gallery/.*)\)", page)[1]).read_bytes().startswith(b"\x89PNG")

    wrong = replace(right, compare=lambda _: [Panel("x", "Height", [means("", [0], [[1.0], [1.0]], 2)])])
    assert not build(tmp_path, {"Wrong": [wrong]})
    assert "| Height | 1 | 50% | - | none | **no** |" in (tmp_path / "guides/gallery.md").read_text(encoding="utf-8")
