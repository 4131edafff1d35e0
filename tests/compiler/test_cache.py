"""The disk cache gives the right code when it is empty, contended, damaged or cannot be written."""

import os
import subprocess
import sys

import pytest

# Compiles generated code that calls a cached runtime function, and prints what it returns.
MODEL = """
import ctypes, sys
from ibm.compiler.emit import Emitter, Routine, addresses
from ibm.formula.tree import Expr, trait

emitter = Emitter(2, ())
flow = Expr("linear_flow", (trait("x"),) * 4) + float(sys.argv[1])
emitter.add("value", Routine(value=flow), lambda leaf: "fish[0]")
kind = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int64, *[ctypes.c_void_p] * 5)
print(round(kind(addresses(emitter.source())["value"])(0, (ctypes.c_double * 1)(1), None, None, None, None), 4))
"""
FLOW = 4.4366  # 2 e - 1

RUN = """
import sys
from ibm.model.block import simulate_block
from ibm.spec.scenario import Scenario

scenario = Scenario({
    "run": {"duration": 1, "census": 1},
    "initial": [{"count": 1000}],
    "events": {"natural": {"kind": "death", "rate": f"{sys.argv[1]} * age"}},
})
print(simulate_block(scenario, 1, [0]).tables["census"]["abundance"][-1])
"""


def at_once(script, cache, arguments):
    environment = os.environ | {"IBM_CACHE_DIR": str(cache)}
    options = {"env": environment, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen([sys.executable, "-c", script, str(x)], **options) for x in arguments]
    outputs = [process.communicate() for process in processes]
    assert [process.returncode for process in processes] == [0] * len(processes), outputs
    return [float(out) for out, _ in outputs]


def test_processes_share_an_empty_cache_and_then_survive_its_damage(tmp_path):
    assert at_once(MODEL, tmp_path, [1, 2, 1]) == pytest.approx([FLOW + 1, FLOW + 2, FLOW + 1])
    entries = sorted(path for path in tmp_path.rglob("*") if path.suffix in (".nbc", ".nbi", ".py"))
    assert {path.suffix for path in entries} == {".nbc", ".nbi", ".py"}
    for path in entries:
        if path.suffix == ".py":
            path.write_text("raise SystemExit(9)")
        elif path.suffix == ".nbc" or "linear_flow" in path.name:
            path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert at_once(MODEL, tmp_path, [1]) == pytest.approx([FLOW + 1])


def test_a_cache_folder_that_cannot_be_made_is_done_without(tmp_path):
    (tmp_path / "file").write_text("kept")
    assert at_once(MODEL, tmp_path / "file" / "cache", [3]) == pytest.approx([FLOW + 3])
    assert (tmp_path / "file").read_text() == "kept"


@pytest.mark.slow
@pytest.mark.parametrize("top_too", [True, False])
def test_a_read_only_cache_is_done_without(tmp_path, top_too):
    at_once(MODEL, tmp_path, [1])
    folders = [path for path in tmp_path.rglob("*") if path.is_dir()] + [tmp_path] * top_too
    try:
        for folder in folders:
            folder.chmod(0o500)
        if os.access(folders[0], os.W_OK):
            pytest.skip("permissions do not bind this user")
        assert at_once(MODEL, tmp_path, [2]) == pytest.approx([FLOW + 2])
    finally:
        for folder in folders:
            folder.chmod(0o700)


@pytest.mark.slow
def test_processes_compile_the_whole_engine_at_once(tmp_path):
    first, second, again, third = at_once(RUN, tmp_path, [1, 4, 1, 2])
    assert first == again == at_once(RUN, tmp_path, [1])[0]
    assert [first, second, third] == pytest.approx([606.5, 135.3, 367.9], abs=62)
