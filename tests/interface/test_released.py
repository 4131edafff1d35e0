"""A program written against a release keeps working. Each release-*.txt lists what it offered; never edit one."""

from pathlib import Path

import pytest
from public_surface import lost, surface

import ibm

RELEASES = sorted(Path(__file__).parent.glob("release-*.txt"))


def test_nothing_released_is_lost():
    assert RELEASES
    now = surface()
    for release in RELEASES:
        assert lost(release.read_text(encoding="utf-8").splitlines(), now) == [], release.name


def test_a_loss_in_the_package_is_seen(monkeypatch):
    before = surface()
    monkeypatch.delattr(ibm.Run, "summary")
    monkeypatch.setattr(ibm, "load", lambda path: None)
    assert [line.partition("(")[0] for line in lost(before, surface())] == ["ibm.Run.summary", "ibm.load"]


@pytest.mark.parametrize(
    ("now", "kept"),
    [
        ("f(a, b=1, *, c='x', **rest)", True),
        ("f(a, b=1, d=0, *, e=None, c='x', **rest)", True),
        ("f(a=0, b=1, c='x', **more)", True),
        ("g(a, b=1, *, c='x', **rest)", False),
        ("f", False),
        ("f(z, b=1, *, c='x', **rest)", False),
        ("f(a, d=0, b=1, *, c='x', **rest)", False),
        ("f(a, *, b=1, c='x', **rest)", False),
        ("f(a, /, b=1, *, c='x', **rest)", False),
        ("f(a, b=2, *, c='x', **rest)", False),
        ("f(a, b, *, c='x', **rest)", False),
        ("f(a, b=1, **rest)", False),
        ("f(a, b=1, *, c='x')", False),
        ("f(a, b=1, *, c='x', d, **rest)", False),
    ],
)
def test_a_signature_may_only_gain(now, kept):
    assert (lost(["f(a, b=1, *, c='x', **rest)"], [now]) == []) == kept


@pytest.mark.parametrize(
    ("now", "kept"),
    [
        (["$ ibm go", "$ ibm go --n VALUE = 1", "$ ibm go --new", "$ ibm stop !--why"], True),
        (["$ ibm go !file"], False),
        (["$ ibm go !file", "$ ibm go --n"], False),
        (["$ ibm go !file", "$ ibm go --n VALUE = 2"], False),
        (["$ ibm go !file !--new", "$ ibm go --n VALUE = 1"], False),
    ],
)
def test_a_command_may_only_gain(now, kept):
    assert (lost(["$ ibm go !file", "$ ibm go --n VALUE = 1"], now) == []) == kept
